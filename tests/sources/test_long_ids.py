"""An id keeps all its digits, or the user is told that it has not."""

import io
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import glmmvb
from glmmvb import DataError, GlmmvbWarning, build_design
from glmmvb.cli import main

MODEL = "y ~ Base + (1 | id)"
LONG = 10**17


@pytest.fixture
def frame(load):
    return load("epilepsy")[["id", "y", "Base"]]


def with_decimals(frame, ids, scale=0):
    return pa.table({**frame, "id": pa.array([Decimal(n) for n in ids], pa.decimal128(38, scale))})


def units(design):
    return [int(level) for level in design.terms[0].levels[design.terms[0].codes]]


@pytest.mark.parametrize(("start", "scale"), [(LONG, 0), (-LONG, 4), (10**30, 0)])
def test_decimal_ids_on_every_route(start, scale, frame, tmp_path, opened):
    ids = [start + unit for unit in frame.id.tolist()]
    table = with_decimals(frame, ids, scale)
    pq.write_table(table, path := tmp_path / "a.parquet")
    pandas = (
        table.to_pandas(),
        table.to_pandas(types_mapper=pd.ArrowDtype),
        table.to_pandas().astype({"id": "category"}),
    )
    for data in (path, table, pl.from_arrow(table), table.to_pydict(), *pandas, dd.read_parquet(path)):
        assert units(opened(MODEL, data).design) == ids


@pytest.mark.parametrize("kinds", [("float64", "int64"), ("int64", "uint64"), ("short", "decimal")])
def test_a_folders_files_may_store_their_ids_differently(kinds, frame, tmp_path, opened):
    start = {"int64": LONG, "uint64": 2**63, "decimal": 10**30}[kinds[1]]
    ids = [unit + start * (unit > 25) for unit in frame.id.tolist()]
    for kind, rows in zip(kinds, (slice(100), slice(100, None))):
        part = with_decimals(frame[rows], ids[rows])
        part = part.set_column(0, "id", part["id"].cast(kind)) if kind[-1] == "4" else part
        pq.write_table(part, tmp_path / f"{rows.start or 0}.parquet")
    assert units(opened(MODEL, tmp_path).design) == ids


@given(
    st.lists(
        st.integers(-(10**25), 10**25) | st.integers(-LONG - 9, -LONG), min_size=2, max_size=5, unique=True
    ),
    st.data(),
)
def test_whole_numbers_of_any_type_beside_a_gap_stay_apart(ids, data):
    cells = [data.draw(st.sampled_from([int, Decimal]))(unit) for unit in ids]
    frame = pd.DataFrame({"id": pd.Series([*cells, None], dtype=object), "y": range(len(ids) + 1)})
    assert units(build_design("y ~ (1 | id)", frame, "poisson")) == ids


def test_long_decimals_are_still_numbers_as_predictors(frame):
    table = with_decimals(frame, [unit * 10**20 for unit in frame.id.tolist()])
    np.testing.assert_allclose(build_design("y ~ id", table, "poisson").X[:, 1], frame.id * 1e20)


def test_ids_that_floats_have_rounded_get_a_warning(frame, tmp_path, opened):
    short = frame.assign(id=(frame.id + 10**8).astype(np.float32))
    short.to_stata(tmp_path / "a.dta")
    for data in (frame.assign(id=frame.id + 1e17), short, tmp_path / "a.dta", dd.from_pandas(short, 2)):
        with pytest.warns(GlmmvbWarning, match="id is stored as (32|64)-bit floating-point numbers"):
            opened(MODEL, data)


def test_ids_that_a_spreadsheet_has_rounded(frame, tmp_path):
    frame.assign(id=frame.id + 123456789012345678).to_excel(tmp_path / "a.xlsx")
    with pytest.raises(DataError, match="rounded this id"):
        build_design(MODEL, tmp_path / "a.xlsx", "poisson")
    frame.assign(id=frame.id // 10 * 1000 + 123456789012345000).to_csv(tmp_path / "a.csv")
    with pytest.warns(GlmmvbWarning, match="only zeros after its 15th digit"):
        build_design(MODEL, tmp_path / "a.csv", "poisson")


def test_a_saved_fit_and_its_predictions_keep_the_digits(frame, tmp_path, capsys):
    table = with_decimals(frame, ids := [LONG + unit for unit in frame.id.tolist()])
    pq.write_table(table, tmp_path / "a.parquet")
    glmmvb.glmer_vb(MODEL, table, "poisson", method="ncvmp").save(tmp_path / "fit.zip", data=True)
    fit = glmmvb.load(tmp_path / "fit.zip")
    assert main(["predict", str(tmp_path / "fit.zip"), str(tmp_path / "a.parquet"), "--keep", "id"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert found["id"].tolist() == ids
    np.testing.assert_allclose(found["fit"], fit.predict())
    with pytest.raises(DataError, match="cannot hold all its digits"):
        fit.predict(frame.assign(id=np.array(ids, dtype=float)), allow_new_levels=True)
