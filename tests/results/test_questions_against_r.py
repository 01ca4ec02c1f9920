"""Simple slopes and proportional weights against emmeans, and R² against its formulas at lme4's estimates.

`questions_in_r.R` wrote the figures.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.families import KINDS
from results.beside_r import at_estimates, beside_r, gaps
from results.example_fits import example, of_kind, quietly, table
from scipy import special

import glmmvb
from glmmvb import ArgumentError, DataError, GlmmvbWarning

MODELS = json.loads(Path(__file__).with_name("questions_in_r.json").read_text(encoding="utf-8"))["models"]
ASKED = [name for name, model in MODELS.items() if model["asks"]]


@cache
def fitted(name):
    model = MODELS[name]
    return quietly(model["formula"], table(model["data"]), model["family"], **(model["options"] or {}))


@pytest.mark.parametrize("name", ASKED)
def test_the_slopes_and_weights_are_those_of_emmeans(name):
    fit = at_estimates(fitted(name), MODELS[name])
    for question in MODELS[name]["asks"]:
        for part in beside_r(fit, question):
            assert gaps(*part).max() < 1e-4, question


@pytest.mark.parametrize("name", ASKED)
def test_the_answers_differ_only_as_the_fits_do(name):
    """With 15 herds, lme4's limits are a quarter narrower, as they take the SD to be known."""
    for question in MODELS[name]["asks"]:
        for part in beside_r(fitted(name), question):
            assert (gaps(*part) < [0.2, 0.3, 0.3]).all()


@pytest.mark.parametrize("name", MODELS)
def test_r2_is_nakagawas(name):
    found = fitted(name).r2()
    assert list(found.index) == ["marginal", "conditional"]
    assert (abs(found["mean"] - MODELS[name]["r2"]) <= 0.75 * found["sd"] + 1e-9).all()


def test_r2_is_the_formula_in_each_draw():
    fit, days = example("sleep"), table("sleepstudy")["Days"].to_numpy()
    _, slope, first, second, rho, sigma = fit.draws(40_000).to_numpy().T
    fixed = slope**2 * days.var(ddof=1)
    units = first**2 + 2 * rho * first * second * days.mean() + second**2 * np.mean(days**2)
    shares = np.array([fixed, fixed + units]) / (fixed + units + sigma**2)
    assert_allclose(
        fit.r2()[["mean", "sd"]], np.transpose([shares.mean(axis=1), shares.std(axis=1)]), atol=0.002
    )


@pytest.mark.parametrize("name", KINDS)
def test_r2_of_each_family_agrees_with_its_icc(name):
    """Both divide one variance: without the fixed effects' share, the rest of R² is the units'."""
    fit, _ = of_kind(KINDS[name])
    marginal, conditional = fit.r2(median=True)["median"]
    assert 0 < marginal < conditional < 1
    assert (conditional - marginal) / (1 - marginal) == pytest.approx(
        fit.icc(median=True)["median"].item(), abs=0.02
    )


def test_a_beta_binomials_residual_has_the_betas_variance():
    kind = KINDS["beta_binomial"]
    frame = kind.simulate(60, 10)
    fit = quietly(f"{kind.response} ~ x + (1 | g)", frame, **kind.arguments)
    draws, share = fit.draws(), frame.y.sum() / frame.n.sum()
    logits = special.logit(np.random.default_rng(0).beta(*np.outer([share, 1 - share], draws["phi"])))
    units = draws["sd_(Intercept)|g"] ** 2
    assert fit.icc()["mean"].item() == pytest.approx(
        np.mean(units / (units + logits.var() + np.pi**2 / 3)), rel=0.05
    )


def test_without_units_or_with_only_a_residual_the_two_are_one():
    sleep = table("sleepstudy")
    plain = quietly("Reaction ~ Days", sleep, "gaussian").r2()
    assert plain["mean"].to_numpy() == pytest.approx(sleep.Reaction.corr(sleep.Days) ** 2, abs=0.01)
    visits = sleep[sleep.Days % 3 == 0]
    repeated = quietly(
        "Reaction ~ Days + cs(0 + factor(Days) | Subject)", visits, "gaussian", dispformula="~ 0"
    ).r2()
    assert_allclose(repeated.loc["marginal"], repeated.loc["conditional"])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_slope_does_not_depend_on_the_units(unit):
    frame = table("sim_field").assign(z=lambda rows: (rows.x - rows.x.mean()) * unit)
    fit = quietly("y ~ b*poly(z, 3, raw = FALSE) + (1 | block)", frame, "gaussian")
    ends = fit.emmeans("z", by="b", at={"z": [1e-3 * unit, -1e-3 * unit]}).contrasts["mean"]
    assert_allclose(fit.emtrends("b", "z").means["mean"] * unit, ends / 2e-3, rtol=1e-4)


def test_a_saved_fit_has_slopes_and_says_what_needs_its_rows(tmp_path):
    fitted("curved").save(tmp_path / "fit.zip")
    loaded = glmmvb.load(tmp_path / "fit.zip")
    assert_allclose(
        loaded.emtrends("b", "area").means, fitted("curved").emtrends("b", "area").means, rtol=1e-5
    )
    for call in (loaded.r2, lambda: loaded.emmeans("a", weights="proportional")):
        with pytest.raises(DataError, match="data=True"):
            call()


@pytest.mark.parametrize(
    ("formula", "variable", "message"),
    [
        ("y ~ a + b", "b", "b is a factor, so it has no slope"),
        ("y ~ a + factor(dose)", "dose", "dose is a factor"),
        ("y ~ a + cut(x, 3)", "x", "changes by jumps"),
        ("y ~ a + I(x > 1)", "x", "changes by jumps"),
        ("y ~ a + floor(dose)", "dose", "changes by jumps"),
        ("y ~ a + offset(x)", "x", "only in an offset"),
        ("y ~ a + x", "z", "not a predictor"),
    ],
)
def test_what_has_no_slope_is_refused(formula, variable, message):
    with pytest.raises(ArgumentError, match=message):
        quietly(formula, table("sim_field"), "gaussian").emtrends("a", variable)


def test_a_broken_stick_has_a_slope_on_each_side():
    fit = quietly("y ~ x + pmax(x - 1, 0)", table("sim_field"), "gaussian")
    slopes = fit.emtrends("x", "x", at={"x": [0, 2]}).means["mean"]
    assert_allclose(slopes, fit.fixef().iloc[1:].cumsum(), rtol=1e-6)


def test_a_slope_that_is_aliased_is_nan():
    with pytest.warns(GlmmvbWarning, match="dropped as aliased"):
        assert example("aliased").emtrends("Trt", "Visit").means.isna().all(axis=None)


def test_other_weights_are_refused():
    with pytest.raises(ArgumentError, match="'equal', 'proportional'"):
        example("E").emmeans("Trt", weights="cells")


@pytest.mark.parametrize(
    ("kind", "pairs"),
    [
        ("trt.vs.ctrl", [(2, 1), (3, 1), (4, 1)]),
        ("revpairwise", [(2, 1), (3, 1), (3, 2), (4, 1), (4, 2), (4, 3)]),
    ],
)
def test_contrasts_have_rs_names_and_order(kind, pairs):
    found = example("cbpp").emmeans(f"{kind} ~ period")
    means = found.means["mean"].to_numpy()
    assert list(found.contrasts.index) == [f"{a} - {b}" for a, b in pairs]
    assert_allclose(found.contrasts["mean"], [means[a - 1] - means[b - 1] for a, b in pairs])
