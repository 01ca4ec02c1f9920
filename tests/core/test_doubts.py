"""A fit measures its own accuracy, and says when it is poor."""

import numpy as np
import pytest
from oracles.agreement import assert_near
from oracles.integration import integrate
from oracles.simulation import response, simulate
from pandas.testing import assert_frame_equal
from plans import KASS_NATARAJAN, NO_CHAINS, fit_with
from scipy import stats

from glmmvb import Control, ConvergenceWarning, build_design, glmer_vb
from glmmvb.monitor import Monitor
from glmmvb.montecarlo.weighted import pareto_k, tail_size
from glmmvb.samplers import importance
from glmmvb.samplers.density import Density


def fit(plan=None, **control):
    return fit_with(plan, "y ~ x1 + (1 | g)", simulate("poisson", 15), "poisson", control=Control(**control))


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.7, 1.2])
def test_pareto_k_finds_the_shape_of_a_tail(shape):
    weights = stats.genpareto.ppf((np.arange(20_000) + 0.5) / 20_000, shape)
    assert pareto_k(np.log(weights) + 500) == pytest.approx(shape, abs=0.05)


def test_the_summary_of_an_unrefined_fit_says_so():
    assert "not refined" in str(fit(refine=False).summary())
    assert "not refined" not in str(fit().summary())


def test_good_weights_are_kept_on_the_fit():
    good = fit()
    assert good.effective_draws > 500
    assert good.pareto_k < 0.7
    assert "in doubt" not in str(good.summary())


def spoil_weights(monkeypatch, shape):
    """Multiply each batch's importance weights by quantiles of a Pareto with this shape."""
    original, counts = Density.log_density, []

    def log_density(target, draws):
        counts.append(len(draws))
        tail = (np.random.default_rng(len(counts)).permutation(len(draws)) + 0.5) / len(draws)
        return original(target, draws) - shape * np.log(tail)

    monkeypatch.setattr(Density, "log_density", log_density)
    return counts


def test_a_poor_pareto_k_brings_more_draws_and_then_a_warning(monkeypatch):
    usual = spoil_weights(monkeypatch, 0)
    fit()
    monkeypatch.undo()
    counts = spoil_weights(monkeypatch, 0.9)
    with pytest.warns(ConvergenceWarning, match='accuracy is in doubt.*Pareto k.*"mcmc" would settle'):
        poor = fit(NO_CHAINS)
    assert poor.pareto_k > 0.7
    assert sum(counts) > 2 * sum(usual)
    assert "accuracy is in doubt" in str(poor.summary())


@pytest.mark.parametrize("shape", [0.9, 5])
def test_chains_take_over_from_poor_weights_and_the_fit_stays_quiet(shape, monkeypatch):
    usual = fit()
    spoil_weights(monkeypatch, shape)
    chained = fit()
    assert usual.r_hat is None and chained.r_hat < 1.01 and chained.pareto_k is None
    assert_near(chained.posterior(), usual.posterior())


def test_the_effective_draws_are_the_fewest_in_any_tail():
    values, weights = np.column_stack([np.arange(2000.0), -np.arange(2000.0) % 7]), np.ones(2000)
    assert tail_size(values, weights / 2000) == pytest.approx(2000, rel=0.01)
    # Five draws stand for the lowest hundred.
    weights[:100] = np.resize([20, *[0] * 19], 100)
    assert tail_size(values, weights / 2000) == pytest.approx(2000 / 19, rel=0.05)


def test_useless_weights_leave_the_variational_fit(monkeypatch):
    spoil_weights(monkeypatch, 5)
    with pytest.warns(ConvergenceWarning, match="refinement failed"):
        failed = fit(NO_CHAINS)
    assert failed.log_evidence is None
    assert_frame_equal(failed.posterior(), fit(refine=False).posterior())


def test_time_that_ends_during_the_refinement_brings_a_warning(monkeypatch):
    def tick(monitor, stage, bound=None):
        if stage == "refining":
            monitor._max_time = 0

    monkeypatch.setattr(Monitor, "tick", tick)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        assert fit(max_time=600).log_evidence is None


def test_the_rule_is_made_finer_only_within_its_budget(monkeypatch):
    choose, sizes = importance.tail_rule, []

    def both_ways(target, sampled, most_effort):
        rules = [choose(target, sampled, most)[0] for most in (0, most_effort)]
        sizes.extend(rule.size for rule in (target.integrand.rule, *rules))
        return target.integrand.rule, 0.0

    monkeypatch.setattr(importance, "tail_rule", both_ways)
    data = simulate("logit", 12, 6, sd=2.5, seed=2, trials=2)
    glmer_vb(f"{response('logit')} ~ x1 + (1 | g)", data, "binomial")
    assert sizes[0] == sizes[1] < sizes[2]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ncvmp"},
        {"method": "sncvmp"},
        {"parametrization": "centered"},
        {"parametrization": "partial", "retune": False},
    ],
    ids=str,
)
def test_every_variational_fit_refines_to_one_posterior(options):
    method, control = (
        options.get("method", "auto"),
        {name: options[name] for name in options if name != "method"},
    )
    usual = fit().update(prior=KASS_NATARAJAN)
    other = usual.update(method=method, control=Control(**control, refine=True))
    assert_near(other.posterior(), usual.posterior(), 0.05, 0.05, 0.15)
    assert_frame_equal(
        usual.posterior(variational=True), usual.update(control=Control(refine=False)).posterior()
    )


@pytest.mark.parametrize("method", ["ncvmp", "sncvmp"])
@pytest.mark.parametrize("parametrization", ["partial", "centered"])
def test_a_parametrization_that_shrinks_an_sd_says_so(parametrization, method):
    data = simulate("poisson", 40).assign(year=lambda rows: 2000 + rows.x1)
    arguments, control = ("y ~ year + (1 | g)", data, "poisson"), Control(parametrization=parametrization)
    with pytest.warns(ConvergenceWarning, match=r"does not suit this model: the SDs of .*year"):
        narrow = glmer_vb(*arguments, method=method, control=control)
    joint = glmer_vb(*arguments, method=method)
    assert narrow.posterior().sd["year"] < 0.25 * joint.posterior().sd["year"]
    assert "does not suit" in str(narrow.summary())


@pytest.mark.parametrize("name", ["nested", "crossed"])
def test_many_units_with_few_events_go_to_the_chains_or_else_warn(name):
    rng, rows = np.random.default_rng(0), np.arange(1600)
    data = {"pair": rows // 2, name: rows // 4 if name == "nested" else rng.integers(400, size=1600)}
    eta = rng.normal(-1, 0.5, 800)[data["pair"]] + rng.normal(0, 0.9, 400)[data[name]]
    model = f"y ~ (1 | pair) + (1 | {name})", {**data, "y": rng.poisson(np.exp(eta))}, "poisson"
    assert glmer_vb(*model, control=Control(effective_draws=200)).r_hat < 1.05
    with pytest.warns(ConvergenceWarning, match="many effects that have few events each.*mcmc"):
        fit_with(NO_CHAINS, *model)


def test_tiny_clusters_with_a_large_sd_are_not_cut_short_by_the_quadrature():
    """The variational SD is far too low here, and a rule chosen there would put a wall above it."""
    model = "y ~ 1 + (1 | g)", simulate("probit", 300, 2, sd=3), "binomial"
    fit = glmer_vb(*model, link="probit")
    wanted = integrate(build_design(*model, link="probit"), "probit", fit.posterior(), "half-t")[0]
    assert_near(fit.posterior(), wanted)
