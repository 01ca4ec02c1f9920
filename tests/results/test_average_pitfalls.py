"""Averages that an analyst would take for something else say so, and sound ones stay quiet."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from results.example_fits import quietly

import glmmvb
from glmmvb import ArgumentError, DataError, GlmmvbWarning

pytestmark = pytest.mark.filterwarnings("error::glmmvb.GlmmvbWarning")


@cache
def survey():
    """The large cells have the high risks, and two states were not sampled."""
    rng = np.random.default_rng(0)
    state, old = np.indices((12, 2)).reshape(2, -1)
    census = pd.DataFrame({"state": [f"S{each}" for each in state], "old": old, "n": 20 + 200 * old})
    risk = 1 / (1 + np.exp(2 - 2 * old - rng.normal(0, 0.6, 12)[state]))
    sample = census.assign(y=rng.binomial(census.n, risk), spare=1).iloc[:20]
    return quietly("cbind(y, n - y) ~ old + (1 | state)", sample, "binomial"), sample, census


def test_rows_of_unequal_trials_warn_where_that_matters():
    fit, sample, _ = survey()
    with pytest.warns(GlmmvbWarning, match="counting their trials"):
        by_row = fit.average_predictions()
    assert_allclose(fit.average_predictions(weights=1), by_row)
    assert fit.average_predictions(weights="n")["mean"].item() == pytest.approx(
        sample.y.sum() / sample.n.sum(), 0.01
    )
    assert len(fit.average_predictions(by="old")) == 2


def test_an_effect_in_a_census_keeps_its_units():
    fit, _, census = survey()
    options = {"weights": "n", "re_form": None, "allow_new_levels": True}
    young, old = (
        fit.average_predictions(census.assign(old=value), **options)["mean"].item() for value in (0, 1)
    )
    assert fit.average_effects("old", newdata=census, **options)["mean"].item() == pytest.approx(old - young)


def test_a_population_effect_by_unit_warns():
    fit = survey()[0]
    with pytest.warns(GlmmvbWarning, match="only chooses the rows"):
        assert fit.average_effects("old", by="state")["mean"].round(9).nunique() == 1
    assert fit.average_effects("old", by="state", re_form=None)["mean"].nunique() == 10


def test_a_census_with_other_labels_warns():
    fit, _, census = survey()
    with pytest.warns(GlmmvbWarning, match="no weight on the fitted 'S1'"):
        fit.average_predictions(census.replace({"S1": "State 1"}), weights="n", allow_new_levels=True)
    assert len(fit.average_predictions(census.iloc[16:], weights="n", allow_new_levels=True)) == 1


def test_any_prediction_warns_of_a_label_in_another_case():
    with pytest.warns(GlmmvbWarning, match="'s3 '.*letter case"):
        survey()[0].predict({"state": ["s3 ", "S4", "new"], "old": 0}, allow_new_levels=True)


def test_a_ratio_of_a_transformed_response_is_refused():
    sample = survey()[1]
    with pytest.raises(ArgumentError, match="lognormal"):
        quietly("log(y + 1) ~ old", sample, "gaussian").average_effects("old", scale="ratio")
    scaled = quietly("I((y + 0) / 10) ~ state", sample.assign(y=sample.y + 2000), "gaussian")
    assert len(scaled.average_effects("state", scale="ratio")) == 9


def test_slips_are_told_what_to_write(tmp_path):
    fit = survey()[0]
    with pytest.raises(ArgumentError, match='by="state"'):
        fit.average_predictions("state")
    with pytest.raises(ArgumentError, match="It takes"):
        glmmvb.table(fit, digits=2)
    fit.save(tmp_path / "rows.zip", data=True)
    with pytest.raises(DataError, match="only the columns of its model"):
        glmmvb.load(tmp_path / "rows.zip").average_predictions(by="spare")
    fit.save(tmp_path / "bare.zip")
    bare = glmmvb.load(tmp_path / "bare.zip")
    for call, ending in (bare.r2, r"to keep it\.$"), (bare.average_predictions, r"as newdata\.$"):
        with pytest.raises(DataError, match=ending):
            call()
