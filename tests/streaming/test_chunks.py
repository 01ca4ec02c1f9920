"""Chunks, and their copies in a scratch folder, hold what a reading of the whole gives."""

import datetime
import decimal
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from glmmvb import DataError
from glmmvb.sources import chunks, text_chunks
from glmmvb.sources.tables import read_table
from glmmvb.streaming.scratch import Scratch
from glmmvb.streaming.shelf import Shelf
from glmmvb.streaming.spool import Spool


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    for name, value in (("CHUNK_BYTES", 300), ("SAMPLE_BYTES", 300), ("CHUNK_ROWS", 7)):
        monkeypatch.setattr(chunks, name, value)


def select(names):
    return names, ["id"]


def values(frames):
    """Each column's cells, of which the type tells 7 from "7"."""
    found = {}
    for frame in frames:
        for name, column in frame.items():
            found.setdefault(name, []).extend(None if pd.isna(cell) else cell for cell in column.tolist())
    return found


def outcome(read):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return values(read()), {str(found.message) for found in caught}
        except DataError as error:
            return str(error)


def assert_same(path):
    whole = outcome(lambda: [read_table(path, select)])
    assert outcome(lambda: chunks.read_chunks(path, select)) == whole
    return whole


CELLS = [
    *("7", "007", "7.0", "1.1", "1.10", "-3", "1,5", "1,234", "1.234,5", "1e3", "12345678901234567"),
    *("", "NA", "null", "TRUE", "false", "a", " b ", "5%", "#REF!", "01/02/2020", "25/02/2020", "2020-01-31"),
]
RUNS = st.lists(st.tuples(st.sampled_from(CELLS), st.sampled_from([1, 45])), min_size=1, max_size=3)


@settings(max_examples=80, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(runs=RUNS, name=st.sampled_from(["id", "x"]), blank=st.booleans())
def test_any_column_is_typed_as_a_whole(tmp_path, runs, name, blank):
    # The first rows settle the decimal mark, whatever the size of a block.
    lines = [f'0.5,0.25,"{cell}"\n' for cell, count in runs for _ in range(count)]
    lines.insert(len(lines) // 2, "\n" * blank)
    (path := tmp_path / "table.csv").write_text(f"u,v,{name}\n" + "".join(lines))
    assert_same(path)


@pytest.mark.parametrize(
    ("name", "last", "expected"),
    [
        ("id", "007", "007"),
        ("id", "NA", None),
        ("x", "null", None),
        ("x", "lost", "line 202"),
        ("x", "1.5", 1.5),
    ],
)
def test_a_late_cell_counts_when_the_tally_is_full(name, last, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(text_chunks, "MOST_TALLIED", 20)
    (path := tmp_path / "table.csv").write_text(
        f"u,{name}\n" + "".join(f"1,{c}\n" for c in [*range(200), last])
    )
    found = assert_same(path)
    assert expected in found if isinstance(found, str) else found[0][name][-1] == expected


def test_many_decimal_ids_stay_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(text_chunks, "MOST_TALLIED", 20)
    ids = [f"{at}.1" for at in range(200)] + ["150.10"]
    (path := tmp_path / "table.csv").write_text("u,id\n" + "".join(f"1,{cell}\n" for cell in ids))
    assert assert_same(path)[0]["id"] == ids


def test_mixed_encodings_are_refused(tmp_path):
    (path := tmp_path / "table.csv").write_bytes(("u,v\n1,é\n" + "1,a\n" * 300).encode() + b"1,\xe9\n")
    with pytest.raises(DataError, match="table.csv, counting from line .*encoding"):
        list(chunks.read_chunks(path))


def test_a_folder_is_typed_as_a_whole(tmp_path):
    contents = {"k=1/a": "7,1\n" * 200, "k=1/b": "", "k=02/c": "007,\n" * 3, "k=2/d": ",2.5\n" * 200}
    for name, body in contents.items():
        (tmp_path / "data" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "data" / f"{name}.csv").write_text("id,x\n" + body)
    assert set(assert_same(tmp_path / "data")[0]["id"]) == {"7", "007", None}


@pytest.mark.parametrize(("key", "expected"), [("EU", ["EU", "NA", None]), ("7", [7, None, None])])
def test_a_partition_named_na_is_missing_only_among_numbers(key, expected, tmp_path):
    for name in (key, "NA", "__HIVE_DEFAULT_PARTITION__"):
        (folder := tmp_path / "data" / f"region={name}").mkdir(parents=True)
        (folder / "part.csv").write_text("id,x\n1,2\n")
    assert assert_same(tmp_path / "data")[0]["region"] == expected


def test_categories_keep_the_order_of_the_whole(tmp_path):
    def table(*levels):
        return pa.table({"f": pd.Categorical(levels * 5, levels), "id": [None] * 9 + [2**60 + 1]})

    (folder := tmp_path / "data").mkdir()
    with pq.ParquetWriter(folder / "a.parquet", table("z", "b").schema) as writer:
        writer.write_table(table("z", "b"))
        writer.write_table(table("y", "z"))
    pq.write_table(table("c", "a"), folder / "b.parquet")
    for path in (folder, folder / "a.parquet"):
        assert_same(path)
        levels = list(read_table(path)["f"].cat.categories)
        assert all(list(chunk["f"].cat.categories) == levels for chunk in chunks.read_chunks(path))


def test_a_wide_file_comes_in_shorter_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 5000)
    monkeypatch.setattr("glmmvb.sources.arrow_files._CHUNK_CELLS", 6000)
    pd.DataFrame(np.ones((5000, 3)), columns=list("abc")).to_parquet(tmp_path / "wide.parquet")
    assert list(map(len, chunks.read_chunks(tmp_path / "wide.parquet"))) == [2000, 2000, 1000]


def test_a_spool_gives_back_every_type():
    columns = {
        "small": [1, 2, 3],
        "negative": [-1, 2**62, 0],
        "float": [0.5, np.nan, np.inf],
        "truth": [True, False, True],
        "masked": pd.array([2**60 + 1, None, 3], dtype="Int64"),
        "masked truth": pd.array([True, None, False]),
        "arrow": pd.array([1.5, None, 2], dtype="double[pyarrow]"),
        "text": ["é\0", None, "007"],
        "arrow text": pd.array(["", "é", None], dtype="string[pyarrow]"),
        "no text": pd.array([None] * 3, dtype="string[pyarrow]"),
        "binary": [b"\0\xff", np.nan, b""],
        "decimal": [decimal.Decimal("1.50"), np.nan, decimal.Decimal("-2e30")],
        "long": pd.Series([2**70, np.nan, 1], dtype=object),
        "local time": pd.to_datetime(["2020-01-01", None, "2021-07-01"])
        .tz_localize("Asia/Tokyo")
        .as_unit("s"),
        "object": pd.Series(["a", np.nan, "a"], dtype=object),
        "nothing": pd.Series([np.nan] * 3, dtype=object),
        "category": pd.Categorical(["b", None, "a"], ["b", "c", "a"], ordered=True),
        "time": pd.to_datetime(["2020-01-01", None, "2021-01-01"]),
        "zoned": pd.to_datetime(["2020-01-01", None, "2021-01-01"], utc=True),
        "other": [datetime.date(2020, 1, 1), np.nan, decimal.Decimal("1.5")],
    }
    frame = pd.DataFrame(columns)
    with Scratch() as scratch:
        found = list((spool := Spool(Shelf(scratch), [frame, frame[:1], frame[:1]], 2)).frames(2))
    assert list(map(len, found)) == [2, 2, 1]
    held = {name for name, column in spool._stored[0].items() if isinstance(column.distinct, np.ndarray)}
    assert held == {"nothing", "other"}
    expected = pd.concat([frame, frame[:1], frame[:1]], ignore_index=True)
    pd.testing.assert_frame_equal(pd.concat(found, ignore_index=True), expected)
