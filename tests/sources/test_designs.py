"""From a file or table to a model's arrays."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from glmmvb.errors import DataError, GlmmvbWarning
from glmmvb.formula.design import make_design, parse
from glmmvb.sources.tables import read_table

OWLS = "SiblingNegotiation ~ FoodTreatment*SexParent + ArrivalTime + offset(log(BroodSize)) + (1 | Nest)"


def design(text, data):
    formula = parse(text)
    frame = read_table(data, lambda names: (formula.columns(names), formula.label_columns))
    return make_design(formula, frame, "poisson")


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
