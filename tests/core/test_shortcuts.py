"""Each route that saves time gives the answer of the route that does not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.agreement import assert_near, assert_same
from oracles.simulation import response, simulate
from plans import KASS_NATARAJAN, NO_CHAINS, fit_with

from benchmarks.accuracy import AGREEMENT, nuts_errors
from glmmvb import Control, ConvergenceWarning, GlmmvbWarning, Prior, glmer_vb, lmer_vb
from glmmvb.policy import Plan


@pytest.mark.parametrize(("kind", "family"), [("logit", "binomial"), ("gaussian", "gaussian")])
def test_condensed_clusters_give_the_posterior_of_their_rows(kind, family):
    large, small = simulate(kind, 8, 600, trials=4 if kind == "logit" else 1), simulate(kind, 3, 4, seed=1)
    data, fits = pd.concat([large, small.assign(g=small.g + 8)]), []
    for work in (0, np.inf):
        fits.append(fit_with(Plan(condensed_work=work), f"{response(kind)} ~ x1 + w + (1 | g)", data, family))
    checks = [fit._state.outcome.checks for fit in fits]
    assert [each.refinement.condensed is None for each in checks] == [False, True]
    assert_near(fits[0].posterior(), fits[1].posterior(), 0.01, 0.01, 0.05)
    assert fits[0].log_evidence == pytest.approx(fits[1].log_evidence, abs=0.02)
    assert_allclose(checks[0].leave_one_out(0), checks[1].leave_one_out(0), atol=0.02)


def test_entangled_variances_go_to_the_chains_or_else_warn():
    model = "y ~ x1 + (x1 | g) + (x1 | item)", simulate("gaussian", 60, 10, r=2, items=60), "gaussian"
    assert "Markov chains" in repr(glmer_vb(*model, control=Control(effective_draws=200)))
    with pytest.warns(ConvergenceWarning, match="hardly tell some of the variances apart"):
        assert "integrating over the variances" in repr(fit_with(NO_CHAINS, *model))


@pytest.mark.parametrize("sds", [(0.5, 0.4), (0.5, 0.0), (0.0, 0.4)], ids=str)
def test_the_profile_follows_an_sd_to_zero_and_into_its_long_tail(sds):
    rng, (g, item) = np.random.default_rng(1), np.indices((60, 7)).reshape(2, -1)
    y = rng.normal(0, sds[0], 60)[g] + rng.normal(0, sds[1], 7)[item] + rng.normal(size=len(g))
    model = "y ~ 1 + (1 | g) + (1 | item)", {"g": g, "item": item, "y": y}, "gaussian"
    fit = fit_with(replace(NO_CHAINS, most_sampled_effects=0), *model)
    sampled = glmer_vb(*model, control=Control(effective_draws=3000))
    assert "over the variances" in repr(fit)
    assert (np.array(nuts_errors(fit.posterior(), sampled.posterior())) < AGREEMENT).all()
    assert fit.log_evidence == pytest.approx(sampled.log_evidence, abs=0.1)


@pytest.fixture(scope="module")
def large():
    data = simulate("poisson", 9450, 5)
    return data, glmer_vb("y ~ x1 + w + (1 | g)", data, "poisson")


def test_a_start_on_a_subsample_ends_at_the_same_fit_in_fewer_sweeps(large):
    data, fit = large
    plain = fit_with(Plan(head_start_rows=np.inf), fit.formula, data, "poisson")
    assert_same(fit, plain)
    assert len(fit.trace) < len(plain.trace)


def test_an_update_starts_nearer_and_agrees_with_a_new_fit(large):
    data, fit = large
    updated = glmer_vb(fit.formula, data[data.g < 9000], "poisson").update(data=data)
    assert_same(updated, fit)
    assert len(updated.trace) <= len(fit.trace)
    assert_near(updated.posterior(variational=True), fit.posterior(variational=True), 0.02, 0.01, 0.05)


def test_an_update_to_another_model_does_not_start_from_the_old_one(large):
    data, fit = large
    control = Control(refine=False)
    assert_same(
        fit.update(". ~ . - w", control=control),
        glmer_vb("y ~ x1 + (1 | g)", data, "poisson", control=control),
    )


def test_a_vague_prior_in_the_wrong_units_is_reported(load):
    data = load("sleepstudy").eval("Reaction = Reaction * 1e4")
    with pytest.warns(GlmmvbWarning, match="prior conflicts with the data"):
        lmer_vb("Reaction ~ Days + (1 | Subject)", data, prior=Prior(autoscale=False), method="ncvmp")


def test_a_tiny_prior_scale_on_a_poorly_known_sd_is_reported():
    data = simulate("negative_binomial", 12, 4, sd=0.05).eval("y = y * 100_000")
    with pytest.warns(GlmmvbWarning, match="prior largely decides an SD of g"):
        glmer_vb("y ~ x1 + (1 | g)", data, "negative_binomial", prior=KASS_NATARAJAN)


def test_a_tiny_prior_scale_that_lines_the_units_up_is_reported():
    # Huge counts fix each unit's line. A treatment of one unit is then free to put all three in a row.
    intercepts, slopes = np.array([-1.8, -2.0, -2.4]), np.array([-0.2, 0.1, -0.6])
    data = pd.DataFrame({"g": np.repeat([0, 1, 2], 8), "x": np.tile(np.linspace(-1, 1, 8), 3)})
    data = data.assign(treated=1 * (data.g == 2), y=np.exp(17 + intercepts[data.g] + slopes[data.g] * data.x))
    model = "y ~ x + treated + (x | g)", data.assign(y=data.y.round()), "poisson"
    with pytest.warns(GlmmvbWarning, match="prior largely decides an SD of g"):
        fit = glmer_vb(*model, prior=KASS_NATARAJAN)
    in_line = np.polyval(np.polyfit(slopes[:2], intercepts[:2], 1), slopes[2])
    assert fit.posterior()["mean"]["treated"] == pytest.approx(intercepts[2] - in_line, abs=0.01)


@pytest.mark.long
def test_a_column_far_from_zero_is_reported_under_the_prior_on_raw_columns_alone():
    model = "y ~ year + (year | g)", simulate("gaussian", 30, r=2).eval("year = 20_000 + x1"), "gaussian"
    assert glmer_vb(*model).posterior()["lower"]["sd_year|g"] > 0.2
    with pytest.warns(GlmmvbWarning, match="prior largely decides an SD of g"):
        glmer_vb(*model, prior=Prior(covariance="huang-wand"))


def test_a_raw_prior_that_outweighs_the_data_is_reported():
    data = simulate("poisson").eval("x1 = x1 * 1e-6")
    with pytest.warns(GlmmvbWarning, match="prior largely decides a coefficient"):
        glmer_vb("y ~ x1 + (1 | g)", data, "poisson", prior=Prior(autoscale=False))


def test_visiting_a_block_by_column_changes_nothing():
    data, fits = simulate("poisson", 40, r=2, items=9), []
    for largest in (0, 1000):
        fits.append(
            fit_with(
                Plan(cached_block=largest),
                "y ~ x1 + (x1 | g) + (x1 | item)",
                data,
                "poisson",
                control=Control(refine=False),
            )
        )
    assert_allclose(fits[0].posterior(), fits[1].posterior(), rtol=1e-7)


@pytest.mark.parametrize("terms", ["(1 | g) + (1 | item)", "(1 | school/g)"])
def test_the_proposals_shortcuts_change_nothing(terms):
    """Its knots, and LAPACK for large blocks."""
    model = f"y ~ x1 + {terms}", simulate("poisson", 40, items=9), "poisson"
    usual = glmer_vb(*model)
    assert_near(
        usual.posterior(), fit_with(Plan(knots=10**6, lapack_block=0), *model).posterior(), 0.01, 0.01, 0.05
    )


def test_the_rule_for_few_clusters_serves_the_tail_of_their_sd():
    model = "y ~ x1 + (x1 | g)", simulate("logit", 10, 12, r=2, sd=3, seed=1), "binomial"
    usual = glmer_vb(*model, prior=KASS_NATARAJAN)
    chains = usual.update(method="mcmc", control=Control(effective_draws=4000))
    assert (np.array(nuts_errors(usual.posterior(), chains.posterior())) < AGREEMENT).all()
    with pytest.warns(ConvergenceWarning, match="upper limits"):
        fit_with(
            replace(NO_CHAINS, work_limit=0),
            *model,
            prior=KASS_NATARAJAN,
            control=Control(effective_draws=100),
        )
