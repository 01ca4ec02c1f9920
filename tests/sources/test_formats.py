"""SPSS, SAS, R, Feather and Delta: what other programs wrote gives the design that its CSV file does."""

import gzip
import json
import sys
from pathlib import Path

import deltalake
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pytest
import rdata

from glmmvb import build_design
from glmmvb.errors import DataError, GlmmvbWarning, MissingExtraError
from glmmvb.sources.chunks import read_chunks
from glmmvb.sources.tables import read_table

FILES = Path(__file__).parent / "files"
ARMS = ["placebo", "low", "high"]
MODEL = "y ~ x + age + region + as.numeric(seen) + {} + (1 | id)"
NAMED = "factor(arm, labels = c('placebo', 'low', 'high'))"
STORED = ["trial.sav", "trial.sas7bdat", "trial.xpt", "trial.rds", "trial.RData"]


@pytest.fixture(scope="module")
def trial():
    frame = pl.read_csv(FILES / "trial.csv", try_parse_dates=True, null_values="NA")
    regions = [line.split(",")[5] for line in (FILES / "trial.csv").read_text().splitlines()[1:]]
    return frame.with_columns(region=pl.Series([cell[1:-1] if '"' in cell else None for cell in regions]))


def check_trial(found, labelled):
    wanted = build_design(MODEL.format(NAMED), FILES / "trial.csv", "poisson")
    assert len(found.y) == 54
    assert found.fixed_names[:6] == wanted.fixed_names[:6]
    assert not labelled or found.fixed_names[6:] == ["armlow", "armhigh"]
    for name in ("rows", "y", "X"):
        np.testing.assert_allclose(getattr(found, name), getattr(wanted, name), rtol=1e-14)
    assert found.terms[0].levels.equals(wanted.terms[0].levels)
    np.testing.assert_array_equal(found.terms[0].codes, wanted.terms[0].codes)


@pytest.mark.parametrize("name", STORED)
def test_a_statistical_programs_file(name, opened):
    labelled = name != "trial.xpt"
    check_trial(opened(MODEL.format("arm" if labelled else NAMED), FILES / name).design, labelled)


def test_a_file_that_sas_itself_wrote(tmp_path):
    (tmp_path / "iris").write_bytes(gzip.decompress((FILES / "iris.sas7bdat.gz").read_bytes()))
    found = build_design("Sepal_Length ~ Petal_Width + (1 | Species)", tmp_path / "iris", "gaussian")
    wanted = build_design("Sepal.Length ~ Petal.Width + (1 | Species)", FILES / "iris.csv", "gaussian")
    np.testing.assert_allclose(np.c_[found.y, found.X], np.c_[wanted.y, wanted.X], rtol=1e-14)
    np.testing.assert_array_equal(found.terms[0].codes, wanted.terms[0].codes)


@pytest.mark.parametrize("name", STORED)
@pytest.mark.parametrize("lost", [160, 333])
def test_a_file_that_is_cut_short_is_refused(name, lost, tmp_path):
    content = (FILES / name).read_bytes()
    (tmp_path / name).write_bytes(content[: -lost if "sas7" not in name else len(content) // 2 + lost])
    with pytest.raises(DataError, match=f"{name} is not a readable"):
        read_table(tmp_path / name)


def test_a_transport_file_of_two_tables_is_refused(tmp_path):
    content = (FILES / "trial.xpt").read_bytes()
    (tmp_path / "both.xpt").write_bytes(content + content[240:])
    with pytest.raises(DataError, match="holds 2 tables"):
        read_table(tmp_path / "both.xpt")


def test_rs_types(read):
    wanted = {
        "long": [900000000000000001, None, 900000000000000002],
        "truth": [True, None, False],
        "time": [pd.Timestamp("2024-01-02 03:04:05"), None, pd.Timestamp("2024-01-02 03:05:05")],
        "span": [pd.Timedelta(days=7), None, pd.Timedelta(days=14)],
        "latin": ["Zürich", None, "Genève"],
        "counted": [1, 2, 3],
        "spelled": ["4", "5", "6"],
        "gaps": ["b", "<NA>", "a"],
        "sorted": [pd.Timestamp(2024, month, 1) for month in (1, 2, 3)],
    }
    found = read(FILES / "kinds.rds", list(wanted))
    assert found.astype(object).where(found.notna(), None).to_dict("list") == wanted
    with pytest.raises(DataError, match="'nested' holds a list"):
        read(FILES / "kinds.rds", ["nested"])
    with pytest.raises(DataError, match="holds no data frame"):
        read(FILES / "list.rds")


def test_a_workspace_with_two_tables_says_which_was_read(tmp_path, read):
    rdata.write_rda(
        tmp_path / "a.rda", {name: pd.DataFrame({"y": [y]}) for name, y in (("raw", 1), ("new", 2))}
    )
    with pytest.warns(GlmmvbWarning, match="only data frame 'raw' was read, though 'new'"):
        assert read(tmp_path / "a.rda")["y"].tolist() == [1]


@pytest.mark.filterwarnings("ignore:.*[Ff]eather")
@pytest.mark.parametrize("form", ["file", "compressed", "stream", "version 1"])
def test_feather(form, trial, tmp_path, opened):
    path = tmp_path / "trial.feather"
    named = trial.with_columns(pl.col("arm").replace_strict([1, 2, 3], ARMS, return_dtype=pl.Enum(ARMS)))
    if form == "version 1":
        pyarrow.feather.write_feather(named.to_pandas(), path, version=1)
    else:
        write = named.write_ipc_stream if form == "stream" else named.write_ipc
        write(path, compression="zstd" if form == "compressed" else "uncompressed")
    check_trial(opened(MODEL.format("arm"), path).design, True)


def write_delta(folder, frames, **features):
    """Polars writes the files, and the log follows the protocol's text. Each version replaces the last."""
    (folder / "_delta_log").mkdir(parents=True)
    types = {pl.Int64: "long", pl.Float64: "double", pl.String: "string", pl.Date: "date"}
    fields = [
        {"name": n, "type": types[t], "nullable": True, "metadata": {}} for n, t in frames[0].schema.items()
    ]
    about = {
        "id": "1",
        "format": {"provider": "parquet", "options": {}},
        "partitionColumns": [],
        "configuration": {},
    }
    actions = [
        {"protocol": {"minReaderVersion": 1, "minWriterVersion": 2} | features},
        {"metaData": about | {"schemaString": json.dumps({"type": "struct", "fields": fields})}},
    ]
    for version, frame in enumerate(frames):
        frame.write_parquet(path := folder / f"part{version}.parquet")
        file = {"path": path.name, "dataChange": True, "partitionValues": {}, "size": path.stat().st_size}
        actions.append({"add": file | {"modificationTime": 0}})
        (folder / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))
        actions = [{"remove": file}]
    return folder


VECTORS = {
    "minReaderVersion": 3,
    "minWriterVersion": 7,
    "readerFeatures": ["deletionVectors"],
    "writerFeatures": ["deletionVectors"],
}


@pytest.mark.parametrize("features", [{}, VECTORS], ids=["plain", "deletion vectors"])
def test_a_delta_table_gives_its_last_version(features, trial, tmp_path, opened):
    table = write_delta(tmp_path / "a table", [trial.with_columns(y=pl.col("y") + 1), trial], **features)
    check_trial(opened(MODEL.format(NAMED), table).design, False)


def test_a_partitioned_delta_table_after_an_update(load, tmp_path, opened):
    frame = load("epilepsy")
    deltalake.write_deltalake(tmp_path, pa.Table.from_pandas(frame), partition_by=["Trt"])
    deltalake.DeltaTable(tmp_path).update({"y": "y + 1"}, predicate="id <= 40")
    design = opened("y ~ Base + Trt + (1 | id)", tmp_path).design
    assert (len(design.y), design.y.sum(), design.X[:, 2].sum()) == (
        236,
        frame.y.sum() + 160,
        frame.Trt.sum(),
    )
    with pytest.raises(DataError, match="a table in the Delta format"):
        read_table(tmp_path / "Trt=1")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("trial.sav", "pyreadstat", "spss"),
        ("trial.xpt", "pyreadstat", "sas"),
        ("trial.rds", "rdata", "r"),
        ("", "deltalake", "delta"),
    ],
)
def test_a_missing_extra_gives_its_command(name, module, extra, monkeypatch, tmp_path):
    (tmp_path / "_delta_log").mkdir()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=rf'pip install "?{module}.*\.\[{extra}\]'):
        read_table(FILES / name if name else tmp_path)


@pytest.mark.parametrize("name", ["a.feather", "delta"])
def test_a_long_table_comes_in_chunks(name, tmp_path, monkeypatch):
    monkeypatch.setattr("glmmvb.sources.chunks.CHUNK_ROWS", 40_000)
    table, path = pl.DataFrame({"x": np.arange(150_000), "y": np.arange(150_000) / 2}), tmp_path / name
    table.write_ipc(path) if path.suffix else write_delta(path, [table])
    chunks = list(read_chunks(path, lambda _: (["y"], [])))
    assert max(map(len, chunks)) == 40_000
    np.testing.assert_array_equal(pd.concat(chunks), table.select("y"))
