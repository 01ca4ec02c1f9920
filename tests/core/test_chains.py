"""The chains' density against the model written out plainly, and their draws against what is known."""

from functools import cache

import arviz
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.agreement import assert_near
from oracles.likelihoods import KINDS, family_arguments, log_likelihood
from oracles.simulation import response, simulate
from oracles.structured import pedigree
from pandas.testing import assert_frame_equal
from plans import STREAMING, fit_with
from scipy import signal, stats

import glmmvb
from glmmvb import ArgumentError, Control, ConvergenceWarning, Prior, glmer_vb
from glmmvb.monitor import Monitor
from glmmvb.montecarlo.convergence import mixing
from glmmvb.policy import Plan
from glmmvb.samplers.chains import hamiltonian, sampler
from glmmvb.samplers.chains.target import Target
from glmmvb.samplers.density import log_prior

MODELS = [
    *((kind, "(x1 | g)", "half-t", True) for kind in KINDS),
    ("poisson", "x2", "half-t", True),
    ("logit", "(x1 + x2 | g) + (1 | item)", "kass-natarajan", True),
    ("gaussian", "(x1 || g) + (x2 | item) + (1 | school)", "huang-wand", True),
    ("poisson", "(x1 | g) + (x1 + x2 | school)", "half-t", False),
    ("poisson", "cs(0 + t | g) + diag(1 + x1 | item, hom=TRUE)", "half-t", True),
    ("poisson", "ar1(0 + t | g, hom=FALSE)", "half-t", True),
    ("logit", "(1 | g) + ar1(0 + t | g)", "half-t", True),
    ("gaussian", "ar1(0 + t | g) + ar1(0 + t | school) + (1 | item)", "half-t", True),
    ("logit", "(1 | animal) + (1 | item)", "half-t", True),
    ("gaussian", "(x1 | animal) + ar1(0 + t | school)", "half-t", True),
]


@pytest.fixture(scope="module", params=MODELS, ids=str)
def placed(request, inside):
    """A small fit with its `target`, and positions `x` away from the variational fit."""
    kind, terms, covariance, exact = request.param
    frame = simulate(kind, 12, 5, r=2, trials=2, items=9)
    frame["t"], A = pd.Categorical(frame.groupby("g").cumcount() % 5), pedigree(14, 4)
    frame["animal"] = A.index[2 + pd.factorize(frame.g)[0]]
    options = {
        "prior": Prior(covariance=covariance),
        "covariances": {"animal": A} if "animal" in terms else None,
    }
    seen = inside(kind, f"x1 + offset(x4) + {terms}", frame, exact=exact, **options)
    state = seen.run.at(seen.reached.globals, seen.reached.states, keep_rows=True)
    seen.model, seen.target = state.globals.model, Target(state.globals, [(seen.shard, *state.states)], 20)
    seen.x = np.random.default_rng(0).normal(0, 0.4, (seen.target.size, 8))
    seen.x[seen.model.layout.p : seen.target.leading] += seen.model.parameters.positions(state.globals.hyper)[
        :, None
    ]
    return seen


def slopes(function, x):
    """(positions, ..., chains)"""
    return (
        np.array([function(x + step) - function(x - step) for step in 1e-5 * np.eye(len(x))[:, :, None]])
        / 2e-5
    )


def natural(placed, x):
    """gamma, h and the clusters' effects: (size, chains)."""
    draws = placed.target.globals_at(x[None])
    placed.target(x, np.empty_like(x), False)
    return np.vstack([draws.gamma.T, draws.hyper.T, placed.target._effects])


def plain_density(placed, x):
    layout, shard, draws = placed.model.layout, placed.shard, placed.target.globals_at(x[None])
    effects = natural(placed, x)[len(x) - layout.clusters * layout.r :].T.reshape(
        8, layout.clusters, layout.r
    )
    psi, values = placed.model.psi(draws.hyper), log_prior(placed.model, draws) - placed.model.constant
    values -= layout.family.normalizer(placed.model.tally, psi)
    for chain, (base, u) in enumerate(zip(shard.base_means(draws.gamma, layout.p), effects)):
        eta = base + np.sum(shard.Z * shard.per_row(u), axis=1)
        values[chain] += log_likelihood(placed.kind, shard.y, shard.size, eta, np.exp(psi[chain].sum())).sum()
        if layout.r:
            root = layout.parameters.root(draws.hyper[chain], layout.lead)
            values[chain] += stats.multivariate_normal.logpdf(u, cov=root @ root.T).sum()
    return values


def test_the_density_is_the_models_with_its_jacobian(placed):
    volume = np.linalg.slogdet(slopes(lambda x: natural(placed, x), placed.x).T)[1]
    found = placed.target(placed.x, np.empty_like(placed.x), True)
    assert_allclose(found, plain_density(placed, placed.x) + volume, atol=1e-5)


def test_the_gradient_matches_finite_differences(placed):
    gradient, spare = np.empty_like(placed.x), np.empty_like(placed.x)
    placed.target(placed.x, gradient, False)
    assert_allclose(gradient, slopes(lambda x: placed.target(x, spare, True), placed.x), rtol=1e-5, atol=1e-5)


def test_rescaling_has_the_odds_of_its_map(placed):
    logs, target = np.linspace(-0.4, 0.4, 8), placed.target
    moved, odds = target.ray(placed.x)(logs)
    before, after = (target.globals_at(x[None]) for x in (placed.x, moved.x))
    assert_allclose(after.gamma, before.gamma * np.exp(logs)[:, None], atol=1e-9)
    volume = np.linalg.slogdet(slopes(lambda x: target.ray(x)(logs)[0].x, placed.x).T)[1]
    assert_allclose(odds, moved.value - target(placed.x, np.empty_like(placed.x), True) + volume, atol=1e-5)


@pytest.mark.parametrize("rho", [0.0, 0.6, 0.9])
def test_effective_draws_and_r_hat_against_arviz(rho):
    draws = signal.lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(8, 2000)))
    effective, r_hat = mixing(np.exp(draws).T[:, :, None])
    assert effective[0] == pytest.approx(float(arviz.ess(draws)), rel=0.1)
    assert r_hat[0] == pytest.approx(float(arviz.rhat(np.exp(draws))), abs=1e-3)
    draws[0] *= 3
    assert mixing(draws.T[:, :, None]).r_hat[0] > 1.05


MODEL = "y ~ x1 + w + (x1 | g) + (1 | item)"
DATA = simulate("poisson", 40, 10, r=2, items=12)


def by_chains(plan=None, **control):
    return fit_with(plan, MODEL, DATA, "poisson", method="mcmc", control=Control(**control))


@cache
def both():
    return by_chains(effective_draws=4000), glmer_vb(MODEL, DATA, "poisson")


def test_all_that_follows_a_fit_is_the_same_from_chains_and_from_weights():
    chains, weights = both()
    assert chains.effective_draws >= 4000 and chains.r_hat < 1.01 and weights.r_hat is None
    assert_near(chains.posterior(), weights.posterior())
    effects = [fit.ranef_table().set_index(["group", "unit", "term"]) for fit in (chains, weights)]
    assert_near(*effects)
    assert_near(*(fit.emmeans("x1", at={"x1": [0, 1]}).contrasts for fit in (chains, weights)))
    found, wanted = (fit.predict(interval="credible") for fit in (chains, weights))
    assert (found - wanted).div(wanted.upper - wanted.lower, axis=0).abs().max(axis=None) < 0.075
    assert_allclose(*(fit.conflict(method="cv", group="g").p for fit in (chains, weights)), atol=0.02)
    table = glmmvb.compare(chains, weights, names=["chains", "weights"])
    assert np.ptp(table.elpd) < 0.5 and np.ptp(table.log_evidence) < 0.15


def test_a_saved_fit_keeps_its_chains_figures(tmp_path):
    both()[0].save(tmp_path / "fit.zip")
    loaded = glmmvb.load(tmp_path / "fit.zip")
    assert (loaded.r_hat, loaded.effective_draws) == (both()[0].r_hat, both()[0].effective_draws)
    assert str(loaded.summary()) == str(both()[0].summary())
    assert "R-hat: 1.00" in repr(loaded) and "Divergences: " in repr(loaded)


def test_the_seed_decides_the_draws_and_threads_do_not():
    plan = Plan(part_rows=100)
    first, again, other = (
        by_chains(plan, effective_draws=100, seed=seed, threads=threads)
        for seed, threads in ((1, 1), (1, 2), (2, 1))
    )
    assert_frame_equal(first.posterior(), again.posterior(), check_exact=True)
    assert not first.posterior().equals(other.posterior())
    assert 100 <= first.effective_draws < 1000


@pytest.mark.parametrize("wanted", [100, 5000])
def test_weighted_draws_stop_at_the_effective_draws_too(wanted):
    fit = glmer_vb("y ~ x1 + (1 | g)", DATA, "poisson", control=Control(effective_draws=wanted))
    assert fit.r_hat is None and wanted <= fit.effective_draws < 4 * wanted


def test_rescaling_leaves_the_posterior_as_it_is(monkeypatch):
    model = f"{response('logit')} ~ x1 + (1 | g)", simulate("logit", 25, 3, sd=1.0)
    monkeypatch.setattr(hamiltonian, "_STEPS_A_RESCALING", 0.2)
    chains = glmer_vb(
        *model, **family_arguments("logit"), method="mcmc", control=Control(effective_draws=3000)
    )
    assert_near(chains.posterior(), glmer_vb(*model, **family_arguments("logit")).posterior(), 0.1, 0.1, 0.4)


def test_chains_that_do_not_mix_say_so(monkeypatch):
    monkeypatch.setattr(Plan, "chain_budget", lambda self, usual, asked: usual / 12)
    with pytest.warns(ConvergenceWarning, match="chains mixed slowly.*firmer prior"):
        assert not by_chains(Plan(enough_draws=1000)).converged


def test_divergences_are_counted_and_many_bring_a_warning(monkeypatch):
    monkeypatch.setattr(hamiltonian, "_DIVERGENT", 0.0)
    with pytest.warns(ConvergenceWarning, match="trajectories diverged"):
        assert "Divergences: 0" not in repr(by_chains(effective_draws=100))


@pytest.mark.parametrize(("ticks", "message"), [(5, "no time to refine"), (110, "Raise max_time")])
def test_the_chains_stop_when_the_time_is_spent(ticks, message, monkeypatch):
    stages = []

    def tick(monitor, stage, bound=None):
        stages.append(stage)
        monitor._max_time *= stages.count("sampling") < ticks

    monkeypatch.setattr(Monitor, "tick", tick)
    with pytest.warns(ConvergenceWarning, match=message):
        by_chains(max_time=600)
    assert stages.count("sampling") == ticks


def test_the_evidence_is_left_out_where_the_bridge_cannot_tell(monkeypatch):
    evidence = sampler.log_evidence
    monkeypatch.setattr(
        sampler, "log_evidence", lambda target, *rest: evidence(lambda *x: target(*x) - 1e3, *rest)
    )
    fit = by_chains(effective_draws=200)
    assert fit.log_evidence is None and "Log evidence" not in repr(fit)


def test_data_in_pieces_is_gathered_if_it_fits_and_refused_if_not(tmp_path):
    options = {"method": "mcmc", "control": Control(memory_limit="1kB")}
    DATA.to_parquet(small := tmp_path / "small.parquet")
    assert_near(
        fit_with(STREAMING, MODEL, small, "poisson", **options).posterior(), both()[0].posterior(), sd=0.1
    )
    simulate("poisson", 2000).to_parquet(large := tmp_path / "large.parquet")
    with pytest.raises(ArgumentError, match="mcmc.*memory_limit"):
        fit_with(STREAMING, "y ~ x1 + (1 | g)", large, "poisson", **options)
