"""`conflict()`: sides, screening, adjustment and caching."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from plans import KASS_NATARAJAN
from results.example_fits import E, data_of, example, quietly
from scipy import stats

from glmmvb import ArgumentError, Fit, glmer_vb
from glmmvb.results.units.conflict import adjust


class Spy:
    """Real checks, which note what they are asked and can refuse."""

    def __init__(self, fit, refusal=None):
        self.checks, self.asked, self.reason = fit._state.outcome.checks, [], refusal
        self.fit = Fit(replace(fit._state, outcome=replace(fit._state.outcome, checks=self)))

    def refusal(self, factor):
        return self.reason

    def simulated(self, factor, codes, *, leave_out):
        self.asked += codes.tolist()
        return self.checks.simulated(factor, codes, leave_out=leave_out)


@given(st.lists(st.floats(0, 1) | st.just(np.nan), min_size=1, max_size=30).map(np.array))
def test_the_adjustment_is_scipys(p):
    known = ~np.isnan(p)
    assert np.isnan(adjust(p)[~known]).all()
    np.testing.assert_allclose(adjust(p)[known], stats.false_discovery_control(p[known]), atol=1e-300)


def test_bristol_stands_out_only_once_it_is_rechecked():
    fit = example("bristol").update(prior=KASS_NATARAJAN)
    auto, message = fit.conflict(), fit.conflict(method="message")
    assert list(auto.columns) == ["n", "z", "p", "p_adjusted", "method"]
    assert auto.index.tolist() == list(range(1, 13)) and auto.index.name == "hospital"
    assert message.loc[1, "p_adjusted"] == pytest.approx(0.12, abs=0.03)
    assert auto.loc[1, "p_adjusted"] == pytest.approx(0.02, abs=0.015)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_auto_is_cv_where_the_message_is_small(alternative):
    auto, message, cv = (example("E").conflict(alternative, method) for method in ("auto", "message", "cv"))
    small = message["p"] < 0.1
    assert small.any()
    assert auto["method"].tolist() == np.where(small, "cv", "message").tolist()
    np.testing.assert_allclose(auto["p"], np.where(small, cv["p"], message["p"]))
    np.testing.assert_allclose(auto["p_adjusted"], stats.false_discovery_control(auto["p"]))


@pytest.mark.parametrize("method", ["message", "cv", "full"])
def test_one_sided_p_values_are_normal_tails(method):
    greater, less = (example("bristol").conflict(side, method) for side in ("greater", "less"))
    np.testing.assert_allclose(greater["p"], stats.norm.sf(greater["z"]), atol=1e-6)
    np.testing.assert_allclose(greater["p"] + less["p"], 1)
    assert greater["p"].idxmin() == 1


def test_auto_rechecks_the_hundred_most_extreme_once():
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(2000), 3)
    spy = Spy(
        quietly(
            "y ~ (1 | g)", {"g": unit, "y": rng.normal(size=2000)[unit] + rng.normal(size=6000)}, "gaussian"
        )
    )
    table, message = spy.fit.conflict(), spy.fit.conflict(method="message")
    spy.fit.summary()
    assert (message["p"] < 0.1).sum() > 150
    assert sorted(spy.asked) == sorted(message["p"].nsmallest(100).index)
    assert table.index[table["method"] == "cv"].tolist() == sorted(spy.asked)


def test_auto_is_the_message_where_cv_cannot_serve():
    assert set(example("plain").conflict()["method"]) == {"message"}
    spy = Spy(example("E"), "No such luck.")
    assert set(spy.fit.conflict()["method"]) == {"message"}
    with pytest.raises(ArgumentError, match="No such luck"):
        spy.fit.conflict(method="cv")


@pytest.mark.parametrize("units", [[25, 10], (25.0, 10.0), ["25", "10"], np.array([25, 10]), [25, "10"]])
def test_units_select_rows_and_leave_the_adjustment_alone(units):
    assert_frame_equal(example("E").conflict(units=units), example("E").conflict().loc[[25, 10]])


def test_one_unit_or_none():
    assert example("E").conflict(units=10).index.tolist() == [10]
    assert example("owls").conflict(units="Oleyes").index.tolist() == ["Oleyes"]
    assert example("owls").conflict(units=[]).empty


def test_a_unit_with_no_weight_is_not_tested():
    frame = data_of("E")
    fit = quietly(E, frame, "poisson", weights=(frame["id"] != 7).astype(float))
    for method in ("auto", "cv"):
        table = fit.conflict(method=method)
        assert table.loc[7, "n"] == 0 and table.loc[7, ["z", "p", "p_adjusted"]].isna().all()
        assert table.drop(7).notna().all(axis=None)
    assert fit.ngroups == {"id": 58} and " of 58, 2.9 expected" in str(fit.summary())


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("slopes", {"alternative": "greater"}, "one effect a unit"),
        ("independent", {"alternative": "less"}, "one effect a unit"),
        ("E", {"alternative": "cv"}, "alternative must be"),
        ("E", {"method": "loo"}, "method must be"),
        ("E", {"units": [10, 99]}, "id has no level '99'"),
        ("E", {"group": "ID"}, "Unknown group 'ID'"),
        ("crossed", {}, "several grouping factors.*'plate', 'sample'"),
    ],
)
def test_bad_arguments(name, arguments, words):
    with pytest.raises(ArgumentError, match=words):
        example(name).conflict(**arguments)


def test_a_unit_that_no_grid_holds_keeps_its_message_whatever_the_order_of_the_rows():
    rng, unit = np.random.default_rng(0), np.arange(400) // 10
    data = pd.DataFrame({"unit": unit, "x": rng.normal(size=400)})
    data["y"] = rng.poisson(np.exp(1 + rng.normal(0, 0.5, (2, 40))[:, unit].T @ [1, 0.2] + 0.2 * data["x"]))
    # With no events, two nearly equal values at the edge leave the slope almost free.
    data.loc[:9, ["x", "y"]] = np.column_stack([[*np.linspace(-1, 1, 8), 1.25, 1.26], np.zeros(10)])
    fits = [glmer_vb("y ~ x + (1 + x | unit)", rows, "poisson") for rows in (data, data[::-1])]
    for method in ("auto", "cv", "full"):
        first, second = (fit.conflict(method=method) for fit in fits)
        np.testing.assert_allclose(first["z"], second["z"], atol=0.01)
        assert first.loc[0, "method"] == "message" and first.loc[0, "p"] < 0.05
        assert method == "auto" or (first["method"][1:] == method).all()
