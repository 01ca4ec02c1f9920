"""Everyday designs on which a prior or a shortcut can invent variance, or lose it. No fit here may warn."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.agreement import assert_near
from oracles.likelihoods import family_arguments
from oracles.simulation import simulate
from plans import KASS_NATARAJAN, NO_CHAINS, fit_with

from benchmarks import calibration_designs as designs
from benchmarks.accuracy import AGREEMENT, nuts_errors
from glmmvb import Control, ConvergenceWarning, Prior, compare, glmer_vb, inference, lmer_vb


def covers(fit, name, value):
    return fit.posterior().loc[name, "lower"] < value < fit.posterior().loc[name, "upper"]


def test_a_large_intercept_sd_does_not_lift_the_slopes():
    fits = [lmer_vb("y ~ t + (t | g)", designs.growth(number)) for number in range(20)]
    tables = pd.concat([fit.posterior() for fit in fits]).groupby(level=0)
    assert sum(covers(fit, "sd_t|g", 0.2) for fit in fits) >= 17
    assert tables["lower"].min()["t"] > 0
    assert tables["mean"].mean()["sd_t|g"] == pytest.approx(0.2, abs=0.03)
    assert tables["sd"].mean()["t"] == pytest.approx(0.047, abs=0.005)
    assert compare(fits[0].update("y ~ t + (1 | g)"), fits[0]).index[0] == "y ~ t + (t | g)"


def test_a_gauge_studys_tiny_components_stay_tiny():
    fit = lmer_vb("y ~ (1 | part) + (1 | rater) + (1 | part:rater)", designs.gauge(0, effect=0))
    assert covers(fit, "sd_(Intercept)|part:rater", 0.02)
    assert fit.posterior().loc["sd_(Intercept)|part:rater", "upper"] < 0.04


@pytest.mark.long
def test_slopes_that_do_not_vary_do_not_widen_the_effect():
    fits = (lmer_vb("y ~ a + (a | subject) + (a | item)", designs.maximal(number)) for number in range(3))
    assert np.mean([fit.posterior().loc["a", "sd"] for fit in fits]) <= 0.019


@pytest.mark.parametrize("number", range(3))
@pytest.mark.long
def test_an_sd_of_zero_among_four_has_an_interval_from_near_zero(number):
    fit = lmer_vb("y ~ a*b + (a*b | g)", designs.zero_sds(number), prior=Prior(covariance="huang-wand"))
    assert fit.posterior().loc["sd_a|g", "lower"] < 0.15


@pytest.mark.parametrize("prior", [None, KASS_NATARAJAN], ids=["default", "kass-natarajan"])
@pytest.mark.parametrize("weight", [1e-9, 1e4, 1e6])
def test_gaussian_weights_are_relative(load, weight, prior):
    model = "Reaction ~ Days + (1 | Subject)", load("sleepstudy")
    plain, scaled = (lmer_vb(*model, weights=np.full(180, each), prior=prior) for each in (1, weight))
    table = scaled.posterior()
    table.loc["sigma"] /= np.sqrt(weight)
    assert table.loc["Days", "sd"] == pytest.approx(0.81, abs=0.01)
    assert_near(table, plain.posterior(), 0.01, 0.01, 0.1)
    assert scaled.log_evidence == pytest.approx(plain.log_evidence, abs=1e-3)


def test_the_default_prior_ignores_a_covariates_unit_and_origin(load):
    data = load("sleepstudy").eval("hour = 24 * Days + 5000")
    days, hours = (lmer_vb(f"Reaction ~ {t} + ({t} | Subject)", data) for t in ("Days", "hour"))
    assert_allclose(hours.predict(interval="credible"), days.predict(interval="credible"), rtol=1e-3)


def with_effects(groups, sds, seed=0):
    """A Gaussian model with an intercept for each factor, and the effects."""
    rng = np.random.default_rng(seed)
    effects = {name: rng.normal(0, sd, codes.max() + 1) for (name, codes), sd in zip(groups.items(), sds)}
    y = rng.normal(sum(effects[name][codes] for name, codes in groups.items()))
    return ("y ~ " + " + ".join(f"(1 | {name})" for name in groups), {**groups, "y": y}, "gaussian"), effects


def brands(rows=80_000, users=4000, items=2400, moved=0.0):
    rng = np.random.default_rng(1)
    item = rng.integers(items, size=rows)
    brand = np.where(rng.random(rows) < moved, rng.integers(items // 8, size=rows), item // 8)
    return with_effects(
        {"user": rng.integers(users, size=rows), "item": item, "coarse": brand}, (0.5, 0.5, 0.15)
    )


def districts(rows=62_400):
    pupil, year = np.arange(rows), np.random.default_rng(1).integers(8, size=rows)
    groups = {"coarse": pupil // 120, "school": pupil // 30, "room": pupil // 10, "year": year}
    return with_effects(groups, (0.15, 0.5, 0.3, 0.3))


@pytest.mark.parametrize("design", [brands, districts])
def test_a_coarse_factor_keeps_its_variance_past_the_largest_block(design):
    model, effects = design()
    fit = glmer_vb(*model)
    units = fit.ranef_table().query("group == 'coarse'")
    assert covers(fit, "sd_(Intercept)|coarse", 0.15)
    assert 0.91 < np.mean((units.lower < effects["coarse"]) & (effects["coarse"] < units.upper)) < 0.99


@pytest.mark.parametrize(
    "model", [brands(8000, 400, 240)[0], brands(8000, 400, 240, 0.03)[0], districts(24_000)[0]], ids=range(3)
)
def test_both_sides_of_the_largest_block_give_one_posterior(model):
    exact, families = (
        fit_with(replace(NO_CHAINS, most_sampled_effects=0, largest_block=n), *model) for n in (2500, 60)
    )
    assert_near(families.posterior(), exact.posterior())
    assert families.log_evidence == pytest.approx(exact.log_evidence, abs=1)


@pytest.mark.parametrize(("block", "served"), [(60, True), (7, False)])
def test_small_blocks_on_trial_hand_over_if_they_miss_much(block, served, monkeypatch):
    model, plan = brands(24_000, 600, 496)[0], replace(NO_CHAINS, most_sampled_effects=0)
    exactness, infer = [], inference.infer
    monkeypatch.setattr(
        inference, "infer", lambda *given: exactness.append(given[1].blocks.exact) or infer(*given)
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        tried, exact = (fit_with(replace(plan, trial_block=size), *model) for size in (block, 2500))
    assert exactness == [False, *[True] * (not served), True]
    assert_near(tried.posterior(), exact.posterior(), 0.02, 0.02, 0.04)
    assert_allclose(tried.ranef_table()["sd"], exact.ranef_table()["sd"], rtol=0.03)
    assert served or len(tried.trace) == len(exact.trace)


def test_links_that_no_block_holds_are_measured_and_go_to_the_chains_or_else_warn():
    model, plan = brands(2000, 100, 80)[0], replace(NO_CHAINS, most_sampled_effects=0, largest_block=1)
    for control in (Control(), Control(refine=False)):
        with pytest.warns(ConvergenceWarning, match="depend strongly on each other"):
            fit_with(plan, *model, control=control)
    chains = fit_with(replace(plan, slow_chains=np.inf), *model, control=Control(effective_draws=500))
    assert chains.r_hat < 1.02
    assert_near(
        chains.posterior(), fit_with(replace(plan, largest_block=2500), *model).posterior(), 0.2, 0.1, 0.4
    )


@pytest.mark.parametrize(
    ("kind", "terms", "sd"),
    [("gaussian", "(x1 | g)", 0.0), ("poisson", "(x1 | g)", 0.6), ("logit", "(1 | g)", 0.1)],
)
def test_many_clusters_with_a_variance_near_zero_need_no_sampling(kind, terms, sd):
    model = f"y ~ x1 + {terms}", simulate(kind, 600, 4, sd=sd), family_arguments(kind)["family"]
    fit, sampled = (
        fit_with(plan, *model)
        for plan in (
            replace(NO_CHAINS, quick_importance=0, bounded_saving=0),
            replace(NO_CHAINS, few_clusters=1000),
        )
    )
    assert fit.effective_draws is None and not fit._state.posterior.normal and sampled.effective_draws > 500
    assert (np.array(nuts_errors(fit.posterior(), sampled.posterior())) < AGREEMENT).all()
    assert fit.log_evidence == pytest.approx(sampled.log_evidence, abs=0.2)
    assert_near(
        *(each.ranef_table().set_index(["group", "unit", "term"]) for each in (fit, sampled)), 0.2, 0.2, 0.6
    )


def test_a_variance_near_zero_does_not_magnify_rounding():
    frame = simulate("poisson", 600, 4, sd=0.6)
    plan = replace(NO_CHAINS, quick_importance=0, bounded_saving=0)
    nudged = (frame.assign(x1=frame.x1 + nudge) for nudge in (0, 1e-13))
    fits = (fit_with(plan, "y ~ x1 + (x1 | g)", each, "poisson") for each in nudged)
    assert_allclose(*(fit.posterior()["mean"] for fit in fits), atol=1e-5)


@pytest.mark.long
def test_three_factors_with_slopes_that_all_vary():
    rng, (viewer, clip, second) = np.random.default_rng(0), np.indices((60, 20, 20)).reshape(3, -1)
    y = rng.normal(size=len(clip))
    for unit in (viewer, clip, 20 * viewer + clip):
        level, slope = rng.normal(0, [1, 0.1], (unit.max() + 1, 2))[unit].T
        y += level + slope * second
    terms = "(second | viewer:clip) + (second | clip) + (second | viewer)"
    fit = lmer_vb(f"y ~ second + {terms}", {"viewer": viewer, "clip": clip, "second": second, "y": y})
    assert all(covers(fit, f"sd_second|{group}", 0.1) for group in ("viewer:clip", "clip", "viewer"))


def test_the_prior_is_said_to_matter_only_where_another_moves_a_figure(load):
    assert "prior matters" not in repr(
        glmer_vb("y ~ Base*Trt + Age + Visit + (1 + Visit | id)", load("epilepsy"), "poisson")
    )
    model = "y ~ x1 + (1 | g)", simulate("gaussian", 3, 30, sd=2), "gaussian"
    fit = glmer_vb(*model, control=Control(effective_draws=8000))
    (found,) = (each.values for each in fit._state.outcome.findings if each.code == "prior_matters")
    assert "sd_(Intercept)|g" in found["names"] and not {"x1", "sigma"} & set(found["names"])
    assert "The prior matters for sd_(Intercept)|g" in repr(fit)
    scales = (times * 2.5 * model[1].y.std() for times in (0.5, 2))
    uppers = np.array(
        [
            fit.update(prior=Prior(covariance="half-t", scale=s)).confint().upper["sd_(Intercept)|g"]
            for s in scales
        ]
    )
    lower, upper = fit.confint().loc["sd_(Intercept)|g"]
    assert found["share"] == pytest.approx(np.abs(uppers - upper).max() / (upper - lower), rel=0.2)
