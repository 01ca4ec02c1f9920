"""From a file or table to a model's arrays."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from glmmvb import datasets
from glmmvb.errors import DataError, GlmmvbWarning
from glmmvb.families import find_family
from glmmvb.formula.learning.learn import make_design
from glmmvb.formula.parsed import parse
from glmmvb.sources.chunks import read_chunks
from glmmvb.sources.tables import read_table

OWLS = "SiblingNegotiation ~ FoodTreatment*SexParent + ArrivalTime + offset(log(BroodSize)) + (1 | Nest)"


def design(text, data):
    formula = parse(text)
    frame = read_table(data, lambda names: (formula.columns(names), formula.label_columns))
    return make_design(formula, frame, find_family("poisson"))[1]


@pytest.fixture
def saved(tmp_path):
    def saved(frame):
        frame.to_csv(tmp_path / "table.csv", index=False, sep=";", decimal=",", na_rep=".")
        return tmp_path / "table.csv"

    return saved


def test_every_source_gives_one_design(load, saved):
    owls = load("owls")
    owls.loc[0, "Nest"] = owls.loc[1, "SexParent"] = owls.loc[2, "SiblingNegotiation"] = np.nan
    expected = design(OWLS, owls)
    coded = pa.Table.from_pandas(owls.astype({"SexParent": "category"}))
    for data in (saved(owls), pl.from_pandas(owls), coded, owls.to_dict("list")):
        found = design(OWLS, data)
        assert (found.fixed_names, found.rows.tolist()) == (expected.fixed_names, list(range(3, len(owls))))
        for name in ("y", "X", "offset"):
            np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
        assert found.terms[0].levels[found.terms[0].codes].tolist() == owls["Nest"][3:].tolist()


def test_padded_ids_stay_as_typed(load, saved):
    epilepsy = load("epilepsy")
    found = design("y ~ Base + (1 | id)", saved(epilepsy.assign(id=epilepsy["id"].map("{:03}".format))))
    assert found.terms[0].levels[6] == "007"


def test_labels_that_differ_in_case_get_a_warning(load, saved):
    owls = load("owls")
    owls.loc[:40:2, "Nest"] = owls["Nest"].str.upper()
    with pytest.warns(GlmmvbWarning, match="AUTAVAUXTV"):
        design(OWLS, saved(owls))


def test_a_date_predictor_says_how_to_use_it(load, saved):
    epilepsy = load("epilepsy")
    path = saved(epilepsy.assign(seen=epilepsy["period"].map("2024-0{}-15".format)))
    for data in (path, pl.from_pandas(read_table(path)).cast({"seen": pl.Date})):
        with pytest.raises(DataError, match="seen.*date.*days"):
            design("y ~ seen + (1 | id)", data)
    assert len(design("y ~ factor(seen) + (1 | id)", path).fixed_names) == 4


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table, dict])
def test_a_stray_word_in_memory_is_no_factor_either(table, load):
    columns = load("epilepsy").astype({"Base": str}).to_dict("list")
    columns["Base"][5] = "lost"
    with pytest.raises(DataError, match="Base.*lost"):
        design("y ~ Base + (1 | id)", table(columns))


@pytest.mark.parametrize(
    "terms",
    [
        "I(code %in% c('01', '10')) + (1 | id)",
        "ifelse(code == '02', 1, 0) + (1 | id)",
        "as.numeric(as.character(code)) + (1 | id)",
        "I(id != '3.9') + (1 | id)",
        "(1 | paste(Trt, id))",
        "(1 | as.character(id))",
    ],
)
def test_a_column_that_is_used_as_text_stays_as_typed(terms, tmp_path):
    frame = datasets.load("epilepsy")
    frame["code"] = np.array(["01", "02", "10", "11"])[frame.id % 4]
    frame["id"] = [f"{unit // 20 + 1}.{unit % 20 + 1}" for unit in frame.id]
    frame.to_csv(path := tmp_path / "visits.csv", index=False)
    found, wanted = design(f"y ~ {terms}", path), design(f"y ~ {terms}", frame)
    np.testing.assert_array_equal(found.X, wanted.X)
    assert len(found.terms[0].levels) == 59


@pytest.mark.parametrize("name", ["doses.csv", "doses.xlsx"])
def test_a_lone_column_keeps_its_missing_values(name, tmp_path):
    frame, path = pd.DataFrame({"dose": [1.5, np.nan, 2.5, np.nan, np.nan, 4]}), tmp_path / name
    (frame.to_csv if name.endswith("csv") else frame.to_excel)(path, index=False)
    pd.testing.assert_frame_equal(read_table(path), frame, check_column_type=False)


@pytest.mark.parametrize(
    ("first", "second", "wanted"),
    [
        (["low", "high"], ["none", "low", "high"], ["none", "low", "high"]),
        (["b", "c"], ["a", "c"], ["a", "b", "c"]),
        (["z", "b"], ["a", "b"], ["z", "b", "a"]),
    ],
)
def test_the_first_file_does_not_decide_the_reference_level(first, second, wanted, tmp_path):
    for at, levels in enumerate((first, second)):
        pd.DataFrame({"dose": pd.Categorical(levels, levels)}).to_parquet(tmp_path / f"part{at}.parquet")
    for frame in (read_table(tmp_path), *read_chunks(tmp_path)):
        assert list(frame.dose.cat.categories) == wanted


def test_an_empty_label_gets_a_warning():
    frame = datasets.load("epilepsy").astype({"id": str})
    frame.loc[:5, "id"] = ""
    with pytest.warns(GlmmvbWarning, match="id has an empty label"):
        design("y ~ Trt + (1 | id)", frame)
