"""A fit measures its own accuracy, and says when it is poor."""

import numpy as np
import pytest
from oracles.agreement import assert_near
from oracles.simulation import response, simulate
from pandas.testing import assert_frame_equal
from scipy import stats

from glmmvb import Control, ConvergenceWarning, glmer_vb
from glmmvb.monitor import Monitor
from glmmvb.montecarlo.weighted import pareto_k
from glmmvb.samplers import importance
from glmmvb.samplers.density import Density


def fit(**control):
    return glmer_vb("y ~ x1 + (1 | g)", simulate("poisson", 15), "poisson", control=Control(**control))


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
    with pytest.warns(ConvergenceWarning, match="accuracy is in doubt.*Pareto k"):
        poor = fit()
    assert poor.pareto_k > 0.7
    assert sum(counts) > 2 * sum(usual)
    assert "accuracy is in doubt" in str(poor.summary())


def test_useless_weights_leave_the_variational_fit(monkeypatch):
    spoil_weights(monkeypatch, 5)
    with pytest.warns(ConvergenceWarning, match="refinement failed"):
        failed = fit()
    assert failed.log_evidence is None
    assert_frame_equal(failed.posterior(), fit(refine=False).posterior())


def test_time_that_ends_during_the_refinement_brings_a_warning(monkeypatch):
    def tick(monitor, stage, bound=None):
        if stage == "refining":
            monitor._max_time = 0

    monkeypatch.setattr(Monitor, "tick", tick)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        assert fit(max_time=600).log_evidence is None


def test_the_rule_is_not_made_finer_once_the_time_is_spent(monkeypatch):
    recheck, sizes = importance.recheck_rule, []

    def both_ways(target, sampled, monitor, plan):
        rules = [recheck(target, sampled, each, plan)[0] for each in (Monitor(1, max_time=0), monitor)]
        sizes.extend(rule.size for rule in (target.integrand.rule, *rules))
        return target.integrand.rule, 0.0

    monkeypatch.setattr(importance, "recheck_rule", both_ways)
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
    usual = fit()
    other = usual.update(method=method, control=Control(**control, refine=True))
    assert_near(other.posterior(), usual.posterior(), 0.05, 0.05, 0.15)
    assert_frame_equal(usual.posterior(variational=True), fit(refine=False).posterior())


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


def test_many_nested_units_with_few_events_are_sampled_and_crossed_ones_warn():
    rng, rows = np.random.default_rng(0), np.arange(1600)
    data = {"pair": rows // 2, "nested": rows // 4, "crossed": rng.integers(400, size=1600)}
    eta = rng.normal(-1, 0.5, 800)[data["pair"]]
    for name in ("nested", "crossed"):
        data[f"y_{name}"] = rng.poisson(np.exp(eta + rng.normal(0, 0.9, 400)[data[name]]))
    assert glmer_vb("y_nested ~ (1 | pair) + (1 | nested)", data, "poisson").effective_draws > 200
    with pytest.warns(ConvergenceWarning, match="many units with few events each"):
        glmer_vb("y_crossed ~ (1 | pair) + (1 | crossed)", data, "poisson")
