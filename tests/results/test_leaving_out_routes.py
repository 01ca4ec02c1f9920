"""The arithmetic of leaving units out, against SciPy, and each of its shortcuts against the long way."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.simulation import simulate
from plans import NO_CHAINS, fit_with
from scipy import interpolate, special, stats

from benchmarks.leave_out import FORMULA, Study
from glmmvb import glmer_vb
from glmmvb.diagnostics import joint_draws, lines, replicates, shapes, simulation, unit_likelihood
from glmmvb.diagnostics.cells import Cells
from glmmvb.diagnostics.reweighting import Stage
from glmmvb.kernels.replicates import mixture_tail
from glmmvb.variational.clusters import held_whole

PROFILE = replace(NO_CHAINS, most_sampled_effects=0)


def checks_of(fit):
    return fit._state.outcome.checks


@pytest.mark.parametrize("draws", [1, 19])
def test_a_sparse_factor_fills_in_and_solves_as_a_dense_one(draws, monkeypatch):
    monkeypatch.setattr(lines, "_CALL", 500)
    rng, m = np.random.default_rng(0), 30
    roots = rng.standard_normal((draws, m, m)) * (rng.random((m, m)) < 0.06)
    matrices, right = roots @ roots.swapaxes(1, 2) + np.eye(m), rng.standard_normal((m, 2, draws))
    pattern = lines.Pattern(*(places := np.nonzero(matrices[0])), m)
    found = lines.Factorized(pattern, pattern.placing(*places) @ matrices[:, *places].T)
    dense = np.linalg.cholesky(matrices)
    assert np.count_nonzero(np.tril(matrices[0])) < len(pattern) == np.count_nonzero(dense[0])
    assert_allclose(found.log_pivots.T, 2 * np.log(np.einsum("sii->si", dense)), atol=1e-12)
    wanted = np.linalg.solve(matrices, right.transpose(2, 0, 1))
    assert_allclose(found.solve(right).transpose(2, 0, 1), wanted, atol=1e-12)
    assert_allclose(lines.log_determinants(matrices.T[None].copy())[0], np.linalg.slogdet(matrices)[1])


@pytest.mark.parametrize("shift", [-35.0, -9.0, -0.3, 2.0, 60.0])
def test_a_mixture_has_its_tail_however_small(shift):
    rng = np.random.default_rng(0)
    points, masses, own = rng.uniform(-1, 1, 16), rng.dirichlet(np.ones(16), 2), rng.integers(2, size=5)
    shifts, (stretches, sds, weights) = shift + rng.random(5), rng.uniform(1, 1.3, (3, 5))
    chances = special.ndtr((shifts[:, None] + stretches[:, None] * points) / sds[:, None])
    found = mixture_tail(points, masses, own, shifts, stretches, sds, weights)
    assert_allclose(found, weights @ np.sum(masses[own] * chances, axis=1), rtol=1e-8)


@pytest.mark.parametrize("count", [4, 11])
def test_the_spline_is_scipys(count):
    knots, values = np.random.default_rng(0).uniform(0.2, 2, (2, count)).cumsum(axis=1)
    points = np.linspace(knots[0], knots[-1], 50)
    assert_allclose(shapes._spline(knots, values, points), interpolate.CubicSpline(knots, values)(points))


@pytest.mark.parametrize("slope", ["1", "x1", "x1 + I(x1^2)"])
@pytest.mark.filterwarnings("ignore::glmmvb.errors.ConvergenceWarning")
def test_gaussian_cells_have_their_conditional_density_by_either_way(slope):
    data = simulate("gaussian", 14, 9, r=2, items=5)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(data))
    checks = checks_of(
        fit_with(PROFILE, f"y ~ x1 + ({slope} | g) + (1 | item)", data, "gaussian", weights=weights)
    )
    ((shard, locals_),), grouping = checks.density.read(held_whole), checks.grouping(1)
    cells = Cells(shard, locals_, checks.density.integrand, grouping, grouping.marking(np.array([0, 3])))
    draws, model = checks._joint().first(32).draws[:11], checks.density.model
    found = unit_likelihood._normal_values(cells, draws)
    assert_allclose(found, unit_likelihood._quadrature_values(cells, draws), atol=1e-8)

    sigma, root = np.exp(model.psi(draws.hyper)[10, 0]), model.parameters.root(draws.hyper[10], 0)
    residuals = shard.y - shard.base_means(draws.gamma, model.layout.p)[10]

    def density(rows):
        spread, sds = shard.Z[rows] @ root, sigma / np.sqrt(shard.size[rows])
        normal = stats.multivariate_normal(cov=spread @ spread.T + np.diag(sds**2))
        return normal.logpdf(residuals[rows]) - stats.norm.logpdf(0, 0, sds).sum()

    for cell, place in enumerate(cells.touched[cells.clusters]):
        rows = np.arange(*shard.starts[place : place + 2])
        others = np.setdiff1d(rows, cells.rows[cells.of_rows == cell])
        assert found[cell, 10] == pytest.approx(density(rows) - density(others))


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "ordinal"])
def test_jeffreys_prior_at_the_mean_serves_draws_that_hardly_differ(family, monkeypatch):
    data = simulate("poisson", 400, 8)
    if family == "negative_binomial":
        data["y"] = np.random.default_rng(0).negative_binomial(2, 2 / (2.5 + data["y"]))
    if family == "ordinal":
        data["y"] = data["y"].clip(0, 3)
    checks, found = checks_of(glmer_vb("y ~ x1 + (1 | g)", data, family)), []
    for limit in (replicates._STEADY, 0.0):
        monkeypatch.setattr(replicates, "_STEADY", limit)
        found.append(checks.simulated(0, np.arange(20), leave_out=True).z)
    assert 0 < np.abs(found[0] - found[1]).max() < 0.005


def test_a_stage_that_extends_the_first_gives_what_it_would_alone():
    checks = checks_of(glmer_vb(FORMULA, Study("binomial", False, (8, 20), 6, (0.7, 0.8)).draw(), "binomial"))
    sampled, codes = checks.refinement.sampled, np.arange(8)
    staged, alone = (checks._simulation(0)[0] for _ in range(2))
    staged.reweighting(Stage(sampled[:300], np.inf, extended=True), codes)
    assert np.isnan(staged.found).all()
    tables = [each.reweighting(Stage(sampled, None), codes) for each in (staged, alone)]
    assert_allclose(*(table["density"] for table in tables))
    assert_allclose(staged.found, alone.found)


def test_the_shared_noise_is_the_same_from_a_dense_or_a_sparse_root(monkeypatch):
    fit = fit_with(PROFILE, FORMULA, Study("gaussian", False, (20, 30), 6, (0.8, 0.8)).draw(), "gaussian")
    monkeypatch.setattr(joint_draws, "_CALL", 5000)
    found = []
    for share in (1e-9, 2.0):
        monkeypatch.setattr(joint_draws, "_DENSE", share)
        found.append(checks_of(fit)._joint().first(1024).draws.gamma[:, 2:])
    assert_allclose(*found, atol=1e-5)
    effects = fit._state.posterior.factors[0]
    assert_allclose(found[0].mean(axis=0), effects.mean[:, 0], atol=1e-6)
    assert_allclose(found[0].var(axis=0), effects.cov[:, 0, 0], rtol=0.15)


def test_a_series_is_judged_alike_by_weighted_or_by_resampled_draws(monkeypatch):
    data = Study("gaussian", True, (60, 360), 2, (0.5, 0.5)).draw().assign(week=lambda rows: rows["b"] // 60)
    data["y"] += np.random.default_rng(1).standard_normal((6, 60)).cumsum(axis=0).ravel().repeat(2)
    checks, found = checks_of(fit_with(PROFILE, "y ~ x + ar1(0 + factor(week) | a)", data, "gaussian")), []
    draws = len(checks._simulation(0)[1].first().sampled.draws)
    for count in (10**4, draws - 1):
        monkeypatch.setattr(simulation, "_MESSAGE_DRAWS", (count, count))
        found.append(checks.simulated(0, np.arange(10), leave_out=True).p)
    assert 0 < np.abs(found[0] - found[1]).max() < 0.01
