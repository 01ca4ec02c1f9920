"""No file of a folder is passed over unnamed, and none is read that is no longer part of its table."""

import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest

from glmmvb import DataError, GlmmvbWarning, build_design
from glmmvb.cli import main
from glmmvb.sources.chunks import read_chunks
from glmmvb.sources.tables import read_table

MODEL = "y ~ Base + Trt + (1 | id)"


@pytest.fixture
def frame(load):
    return load("epilepsy")


def test_parquet_files_are_read_without_an_extension(frame, tmp_path, opened):
    for at, name in enumerate(["000000_0", "000001_0", "part-2.c000", "rest.parquet"]):
        frame[at * 60 : (at + 1) * 60].to_parquet(tmp_path / name)
    for name in ("_SUCCESS", "_committed_1", ".000000_0.crc", "README.md"):
        (tmp_path / name).write_text("")
    np.testing.assert_array_equal(opened(MODEL, tmp_path).design.y, frame.y)
    with pytest.warns(GlmmvbWarning, match="Dask does not read '000000_0', '000001_0', 'part-2.c000'"):
        opened("y ~ (1 | id)", dd.read_parquet(tmp_path))


@pytest.mark.parametrize(
    "name", ["b.csv.bz2", "b.xls", "part-00001", "_b.csv", "a.rds", "a.parquet.bak", "old/b.json", "link"]
)
def test_a_file_that_is_passed_over_is_named(name, frame, tmp_path):
    (folder := tmp_path / "data").mkdir()
    frame.to_csv(folder / "a.csv")
    (folder / name).parent.mkdir(exist_ok=True)
    if name == "link":
        (folder / name).symlink_to(tmp_path, target_is_directory=True)
    else:
        (frame.to_parquet if "parquet" in name else frame.to_csv)(folder / name)
    for read in (read_table, lambda path: next(read_chunks(path))):
        with pytest.warns(GlmmvbWarning, match=f"were not read: '{name}'"):
            assert len(read(folder)) == 236
    (folder / "a.csv").unlink()
    with pytest.raises(DataError, match=name):
        read_table(folder)


def test_files_that_may_be_copies_get_a_warning(frame, tmp_path):
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_parquet(tmp_path / "a.parquet")
    with pytest.warns(GlmmvbWarning, match="'a.csv', 'a.parquet' were read"):
        assert len(read_table(tmp_path)) == 472


@pytest.mark.parametrize(
    ("kind", "mark"),
    [
        ("Iceberg", "metadata/v1.metadata.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
        ("Delta", "_delta_log/0.json"),
    ],
)
def test_a_versioned_table_is_never_read_as_a_folder(kind, mark, frame, tmp_path, capsys):
    table = tmp_path / "table"
    for path in (table / mark, table / "data" / "0.parquet"):
        path.parent.mkdir(parents=True)
        frame.to_parquet(path)
    lazy = dd.read_parquet(table / "data"), dd.read_parquet(table / "data" / "*.parquet")
    for data in (tmp_path, table / "data", *lazy):
        with pytest.raises(DataError, match=f"table is a table in the {kind} format"):
            build_design(MODEL, data, "poisson")
    assert main(["fit", MODEL, str(table), "--family", "poisson"]) == 2
    assert kind in capsys.readouterr().err
    assert len(read_table(table / "data" / "0.parquet")) == 236


@pytest.mark.parametrize("ordered", [False, True])
def test_a_polars_factor_keeps_its_reference_level_in_any_file(ordered, frame, tmp_path, opened):
    kind = pl.Enum(["c", "a", "b"]) if ordered else pl.Categorical
    table = pl.from_pandas(frame).with_columns(
        site=pl.Series(np.array(["b", "c", "a"])[frame.index % 3], dtype=kind)
    )
    table.write_parquet(tmp_path / "a.parquet", row_group_size=100)
    table.write_parquet(tmp_path / "b.parquet", use_pyarrow=True)
    table.write_ipc(tmp_path / "c.feather")
    for data in (table, table.to_arrow(), *tmp_path.iterdir(), dd.read_parquet(tmp_path / "a.parquet")):
        names = opened("y ~ site + (1 | id)", data).design.fixed_names
        assert names[1:] == (["sitea", "siteb"] if ordered else ["siteb", "sitec"])
