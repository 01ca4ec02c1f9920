"""Tables in memory: Polars, Arrow and dicts."""

import datetime
import decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from glmmvb.errors import DataError
from glmmvb.sources.tables import read_table


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


TABLES = {
    "Polars": pl.from_pandas,
    "lazy Polars": lambda f: pl.from_pandas(f).lazy(),
    "Arrow": arrow,
    "chunked Arrow": lambda f: pa.concat_tables([arrow(f[:50]), arrow(f[50:])]),
    "Arrow batch": lambda f: pa.RecordBatch.from_pandas(f),
    "Dask": lambda f: dd.from_pandas(f, npartitions=3),
    "lists": lambda f: f.to_dict("list"),
    "arrays": lambda f: {name: column.to_numpy() for name, column in f.items()},
    "Series": lambda f: dict(f.items()),
    "dicts": lambda f: f.to_dict(),
    "Polars Series": lambda f: pl.from_pandas(f).to_dict(),
    "Arrow arrays": lambda f: {name: pa.array(column) for name, column in f.items()},
}


@pytest.mark.parametrize("kind", TABLES)
def test_each_table_gives_the_pandas_one(kind, load, read, same):
    owls = load("owls")
    owls.loc[1, "Nest"] = owls.loc[2, "ArrivalTime"] = np.nan
    same(read(TABLES[kind](owls)), owls)
    same(read(TABLES[kind](owls), ["BroodSize", "Nest"]), owls[["Nest", "BroodSize"]])


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table, dict])
def test_long_ids_stay_exact_beside_a_null(table, read):
    found = read(table({"id": [2**53 + 1, None, 2**53]}))["id"]
    assert found.isna().tolist() == [False, True, False]
    assert found.dropna().tolist() == [2**53 + 1, 2**53]


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_other_types(table, read):
    day, amount = datetime.date(2024, 1, 2), decimal.Decimal("1.25")
    found = read(table({"b": [True, None], "d": [day, None], "m": [amount, None], "e": [None, None]}))
    assert found.iloc[1].isna().all()
    assert (found["b"][0], pd.Timestamp(found["d"][0]), found["m"][0]) == (True, pd.Timestamp(day), 1.25)


def test_declared_levels_keep_their_order(read):
    levels, values = ["low", "high"], ["high", None, "low"]
    dictionary = arrow(pd.DataFrame({"x": pd.Categorical(values, levels)}))
    for table in (pl.DataFrame({"x": pl.Series(values, dtype=pl.Enum(levels))}), dictionary):
        found = read(table)["x"].cat
        assert (found.categories.tolist(), found.codes.tolist()) == (levels, [1, -1, 0])


def test_a_null_in_a_parquet_dictionary_stays_missing(tmp_path, read):
    frame = pd.DataFrame({"x": pd.Categorical(["high", None, "low"], ["low", "high"])})
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=2)
    pd.testing.assert_frame_equal(read(tmp_path / "a.parquet"), frame)


def test_integers_wider_than_numpys(read):
    assert read(pl.DataFrame({"id": pl.Series([2**70, 1], dtype=pl.Int128)}))["id"].tolist() == [2**70, 1]


def test_a_masked_value_is_missing(read):
    assert read({"x": np.ma.array([1.0, 2.0], mask=[False, True])})["x"].isna().tolist() == [False, True]


def test_a_pandas_frame_is_not_copied(load):
    frame = load("epilepsy")
    assert read_table(frame) is frame


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "not a NoneType"),
        (np.ones((3, 2)), "not a ndarray"),
        (pl.Series([1]), "not a Series"),
        ({"y": [1, 2], "x": [1]}, "'x' has 1 values, but 'y' has 2"),
        ({"y": [1, 2], "x": 1}, "'x' must be a sequence"),
        ({"y": np.ones((2, 2))}, "'y' must be a sequence"),
        ({"y": pd.Series([1, 2]), "x": pd.Series([1, 2], index=[1, 0])}, "different indexes"),
        ({"y": {"a": 1, "b": 2}, "x": {"b": 1, "a": 2}}, "different indexes"),
        (pl.DataFrame({"y": [[1], [2]]}), "'y' holds a List"),
        (pa.table([[1], [2]], names=["y", "y"]), "2 columns named 'y'"),
        (pl.LazyFrame({"y": ["a"]}).cast({"y": pl.Int64}), "query failed"),
    ],
)
def test_bad_tables(data, message):
    with pytest.raises(DataError, match=message):
        read_table(data)
