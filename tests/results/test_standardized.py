"""The table that units are profiled by, its funnel, and units that are too small to test."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.likelihoods import family_arguments, inverse_link
from oracles.simulation import response, simulate
from plans import NO_CHAINS, fit_with
from scipy import special, stats

import glmmvb
from benchmarks.calibration_hospitals import Hospitals
from glmmvb import ArgumentError, DataError, glmer_vb
from glmmvb.policy import Plan
from glmmvb.results.plots.funnel import funnel_of

QUICK = Plan(**{**vars(NO_CHAINS), "most_sampled_effects": 0, "elpd_work": 0})
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
COLUMNS = [
    "n",
    "observed",
    "expected",
    "ratio",
    "mean",
    "sd",
    "lower",
    "upper",
    "rate",
    "rate_lower",
    "rate_upper",
]


def by_hand(fit, data, kind, group, nested=()):
    """Each unit's predicted and expected totals at some draws, from every row."""
    draws = fit.draws(1500, effects=True)

    def effects(name):
        return draws[[f"(Intercept)|{name}[{level}]" for level in data[name]]].to_numpy()

    def totals(averaged):
        eta = draws["(Intercept)"].to_numpy()[:, None] + np.outer(draws["x1"], data["x1"])
        eta = eta + sum(effects(name) for name in fit.ngroups if name not in averaged)
        sd = np.sqrt(sum(draws[[f"sd_(Intercept)|{name}"]].to_numpy() ** 2 for name in averaged))
        means = sum(w * inverse_link(kind, eta + x * sd) for x, w in zip(NODES, WEIGHTS / WEIGHTS.sum()))
        return means @ pd.get_dummies(data[group]).to_numpy(float)

    return totals(nested), totals((*nested, group))


@pytest.mark.parametrize(
    ("kind", "group", "terms"),
    [
        ("logit", "site", "(1 | site) + (1 | g)"),
        ("logit", "g", "(1 | site) + (1 | g)"),
        ("cloglog", "item", "(1 | item) + (1 | g)"),
        ("poisson", "site", "(1 | site) + (1 | g)"),
    ],
)
def test_the_table_is_that_of_every_row_at_every_draw(kind, group, terms):
    data = simulate(kind, 60, 6, sd=0.9, items=12).assign(site=lambda frame: frame["g"] % 15)
    fit = glmer_vb(f"y ~ x1 + {terms}", data, **family_arguments(kind))
    table, (predicted, expected) = (
        fit.standardized(group),
        by_hand(fit, data, kind, group, ["g"] * (group == "site")),
    )
    ratios = predicted / expected
    assert list(table) == COLUMNS and table.index.name == group
    assert_allclose(table["observed"], data.groupby(group)["y"].sum())
    assert_allclose(table["expected"], expected.mean(axis=0), rtol=0.04)
    assert_allclose(table["ratio"] * table["expected"], table["observed"])
    wanted = np.array([ratios.mean(axis=0), *np.quantile(ratios, [0.025, 0.975], axis=0)])
    errors = np.abs(table[["mean", "lower", "upper"]].T - wanted) / ratios.std(axis=0)
    assert errors.loc["mean"].max() < 0.12 and errors.mean(axis=None) < 0.1
    assert_allclose(table["rate_upper"], table["upper"] * data["y"].mean())


def test_a_gaussian_response_gets_differences(load):
    data = load("sleepstudy")
    fit = glmer_vb("Reaction ~ Days + (Days | Subject)", data, "gaussian")
    table, effects = fit.standardized(level=0.5), fit.ranef()["Subject"]
    assert_allclose(table["observed"], data.groupby("Subject")["Reaction"].mean())
    assert_allclose(table["expected"], fit.fixef() @ [1, 4.5], atol=0.3)
    assert_allclose(table["difference"], table["observed"] - table["expected"])
    assert_allclose(table["mean"], effects @ [1, 4.5], atol=0.5)
    assert_allclose(table["upper"] - table["lower"], 1.35 * table["sd"], rtol=0.08)
    assert_allclose(table["rate"], table["mean"] + data["Reaction"].mean())


def test_a_rate_is_per_trial_or_per_unit_of_exposure_and_a_unit_with_no_weight_has_none(tmp_path):
    data = simulate("logit", 12, 3, trials=30)
    table = glmer_vb(f"{response('logit')} ~ (1 | g)", data, "binomial").standardized()
    assert_allclose(table["rate"], table["mean"] * data["y"].sum() / data["n"].sum())
    data = simulate("poisson", 12, 3).assign(years=2.5)
    fit = glmer_vb("y ~ offset(log(years)) + (1 | g)", data, "poisson", weights=data["g"] != 4)
    table = fit.standardized()
    assert_allclose(table["rate"], table["mean"] * data["y"][data["g"] != 4].mean() / 2.5)
    assert table.loc[4, "n"] == 0 and table.loc[4].drop("n").isna().all()
    fit.save(tmp_path / "fit.zip")
    with pytest.raises(DataError, match=r"standardized\(\) needs the data"):
        glmmvb.load(tmp_path / "fit.zip").standardized()
    with pytest.raises(ArgumentError, match="level"):
        fit.standardized(level=95)


def test_identical_hospitals_expect_the_same_and_stay_in_the_funnel():
    rng, patient = np.random.default_rng(0), np.arange(6000) // 2
    eta = -3 + rng.normal(0, 0.15, 30)[patient // 100] + rng.normal(0, 1.5, 3000)[patient]
    data = pd.DataFrame(
        {"y": rng.binomial(1, special.expit(eta)), "hospital": patient // 100, "patient": patient % 100}
    )
    fit = fit_with(QUICK, "y ~ 1 + (1 | hospital/patient)", data, "binomial")
    expected, funnel = (
        fit.standardized("hospital")["expected"],
        funnel_of(fit._state, fit._state.factor("hospital")),
    )
    assert expected.sum() == pytest.approx(data["y"].sum(), rel=0.02)
    assert_allclose(expected, expected.mean(), rtol=1e-6)
    assert_allclose(funnel.x, expected)
    assert np.sum(funnel.excess() > 1) <= 2


@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_the_funnel_allows_for_the_units_that_are_nested(family):
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(1000), rng.integers(3, 9, 1000))
    g = np.repeat(np.arange(len(site)), 3)
    eta = rng.normal(0, 0.3, 1000)[site[g]] + rng.normal(0, 0.7, len(site))[g]
    y = {"poisson": rng.poisson(3 * np.exp(eta)), "binomial": rng.binomial(10, special.expit(eta - 1))}
    data = pd.DataFrame({"y": y.get(family, rng.normal(eta)), "site": site[g], "g": g})
    formula = f"{'cbind(y, 10 - y)' if family == 'binomial' else 'y'} ~ (1 | site) + (1 | g)"
    fit = glmer_vb(formula, data, family, method="ncvmp")
    assert np.mean(funnel_of(fit._state, 0).excess() > 1) == pytest.approx(0.05, abs=0.02)


@cache
def small_patients():
    data = Hospitals(30, (200, 200), -2.5, (0.3, 0.8)).draw(0)
    return fit_with(QUICK, "y ~ risk + (1 | patient) + (1 | hospital)", data, "binomial")


def test_the_summary_leads_with_the_hospitals_and_lists_no_tiny_patient():
    fit = small_patients()
    text, patients = str(fit.summary()), fit.conflict(group="patient")
    assert text.index("Divergent units of hospital") < text.index("of patient: none can be tested")
    assert "cv" in set(fit.conflict(group="hospital")["method"])
    assert set(patients["method"]) == {"message"} and np.mean(patients["p"] < 0.05) <= 0.05
    assert_allclose(patients["p"], 2 * stats.norm.sf(patients["z"].abs()))


def test_a_saved_fit_knows_its_tiny_units(tmp_path):
    small_patients().save(tmp_path / "fit.zip")
    assert str(glmmvb.load(tmp_path / "fit.zip").summary()) == str(small_patients().summary())


@pytest.mark.parametrize(
    ("family", "rows", "mean"), [("binomial", 1, 0.12), ("binomial", 10, 0.015), ("poisson", 2, 0.06)]
)
def test_one_event_is_no_finding_where_one_unit_in_ten_has_one(family, rows, mean):
    rng, g = np.random.default_rng(0), np.arange(600 * rows) // rows
    y = rng.binomial(1, mean, len(g)) if family == "binomial" else rng.poisson(mean, len(g))
    fit = glmer_vb(
        "y ~ (1 | g) + (1 | other)",
        {"y": y, "g": g, "other": g // 2 * 2 + rng.integers(0, 2, len(g))},
        family,
        method="ncvmp",
    )
    for group in ("g", "other"):
        assert np.mean(fit.conflict(group=group)["p"] < 0.05) < 0.065
