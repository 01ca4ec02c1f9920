"""The refinement's integrals over each cluster's effects, and their derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.differences import jacobian
from oracles.integration import cluster_integrals
from oracles.simulation import simulate
from oracles.variational import shard_rows

from glmmvb.kernels.quadrature import MOMENTS
from glmmvb.policy import Plan
from glmmvb.samplers import density, newton, rules
from glmmvb.samplers.conditional import Conditional
from glmmvb.samplers.density import Density, Draws, Integrand

ONE_FACTOR = [
    ("logit", "(1 | g)", 6),
    ("probit", "(x1 | g)", 6),
    ("cloglog", "(1 | g)", 6),
    ("poisson", "(x1 + x2 | g)", 6),
    ("poisson", "(x1 || g)", 6),
    ("negative_binomial", "(x1 | g)", 6),
    ("gaussian", "(x1 | g)", 6),
    # The kernel takes clusters this long in pieces.
    ("negative_binomial", "(1 | g)", 150),
]
SEVERAL = [("logit", "(x1 | g) + (x2 | item)", 6), ("gaussian", "(1 | g) + (1 | item)", 6)]


def name(case):
    return "-".join(map(str, case))


@pytest.fixture(scope="module", params=ONE_FACTOR + SEVERAL, ids=name)
def fitted(request, inside):
    """A fit with its `density` on a fine rule, and a `theta` away from the variational mean."""
    kind, terms, rows = request.param
    seen = inside(kind, f"x1 + w + {terms}", simulate(kind, 10, rows, r=2, trials=3, items=4))
    seen.reached = seen.run.at(seen.reached.globals, seen.reached.states, keep_rows=True)
    state = seen.reached.globals
    rule = rules.rule(state.model.layout.r, 5)
    seen.density = Density(seen.run.source, seen.reached.states, Integrand(state.model, rule, state.psi))
    theta = np.concatenate([state.mean, state.hyper])
    seen.theta = theta + 0.15 * np.random.default_rng(0).normal(size=len(theta))
    return seen


def draws(fitted, *thetas):
    count = len(fitted.reached.globals.mean)
    return Draws(np.array(thetas)[:, :count], np.array(thetas)[:, count:])


def log_density(fitted):
    return lambda theta: fitted.density.log_density(draws(fitted, theta))[0]


def test_integrals_and_moments_match_a_grid(fitted):
    model, shard, (locals_,) = fitted.density.model, fitted.shard, fitted.reached.states
    layout, both = model.layout, draws(fitted, 0.9 * fitted.theta, fitted.theta)
    found = density.integrate(shard, locals_, fitted.density.integrand, both, MOMENTS)
    D, psi = np.linalg.inv(model.parameters.precision(both.hyper[1], layout.lead)), model.psi(both.hyper)[1:]
    rough = locals_.effects, 1.5 * np.linalg.inv(locals_.precision), {1: 101, 2: 41, 3: 23}[layout.r]
    rows = shard_rows(shard, layout.p, fitted.kind)
    values, mean, cov, third = cluster_integrals(rows, both.gamma[1], D, np.exp(psi.sum()), *rough)
    left_out = model.constant + layout.family.normalizer(model.tally, psi)[0]
    assert found.values[1].sum() + left_out == pytest.approx(values.sum(), abs=1e-4)
    assert_allclose(
        density.cluster_values(shard, locals_, fitted.density.integrand, both), found.values, atol=1e-6
    )
    for moment, wanted in ((found.mean, mean), (found.cov, cov), (found.third, third)):
        assert_allclose(moment[1], wanted, atol=1e-4)


def test_the_slope_in_gamma_matches_finite_differences(fitted):
    point = draws(fitted, fitted.theta)
    slope = fitted.density.read(density.shard_slopes, point).gamma + density.prior_gradient(
        fitted.density.model, point
    )
    assert_allclose(slope[0], jacobian(log_density(fitted), fitted.theta)[: slope.size], rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("fitted", ONE_FACTOR, ids=name, indirect=True)
def test_newtons_expansion_matches_finite_differences(fitted):
    state = fitted.reached.globals
    theta = 0.2 * fitted.theta + 0.8 * np.concatenate([state.mean, state.hyper])

    def expand(theta):
        return newton.expand(fitted.density, theta, np.eye(len(theta)), keep_units=True)

    found = expand(theta)
    assert found.concave
    assert found.value == pytest.approx(log_density(fitted)(theta), abs=1e-6)
    assert_allclose(found.gradient, jacobian(log_density(fitted), theta), rtol=1e-4, atol=1e-3)
    assert_allclose(
        -np.linalg.inv(found.cov), jacobian(lambda at: expand(at).gradient, theta, 1e-4), rtol=1e-3, atol=5e-3
    )
    slopes = jacobian(lambda at: expand(at).units[0].mean, theta, 1e-4)
    assert_allclose(found.units[0].slope, slopes.transpose(1, 2, 0), atol=1e-3)


@pytest.mark.parametrize(
    "fitted", [case for case in ONE_FACTOR + SEVERAL if case[0] == "gaussian"], ids=name, indirect=True
)
def test_the_proposal_for_gamma_is_exact_for_a_gaussian_response(fitted):
    points = draws(fitted, *[fitted.theta] * 6)
    ((_, normal),) = Conditional(fitted.density, fitted.reached, Plan()).given(points.hyper)
    z = np.random.default_rng(0).normal(size=points.gamma.shape)
    proposed = Draws(normal.gamma(z), points.hyper)
    assert np.ptp(fitted.density.log_density(proposed) + np.sum(z**2, axis=1) / 2) < 0.01


def assert_normal_moments(rule, error, fourth_error=None):
    nodes, weights = rule[:-1], np.exp(rule[-1] - np.sum(rule[:-1] ** 2, axis=0) / 2)
    assert weights.sum() == pytest.approx(1)
    assert_allclose(nodes**3 @ weights, 0, atol=1e-10)
    assert_allclose(nodes * weights @ nodes.T, np.eye(len(nodes)), atol=error)
    if fourth_error is not None:
        assert_allclose(nodes**2 * weights @ nodes.T**2, 1 + 2 * np.eye(len(nodes)), rtol=fourth_error)


@pytest.mark.parametrize("r", [1, 2, 3, 4, 5, 7, 10, 12, 22, 23])
def test_every_rule_has_the_normals_moments(r):
    for rung in range(rules.rungs(r)):
        assert_normal_moments(rules.rule(r, rung), 2e-3, 0.01 if r <= 22 else None)
        if (lopsided := rules.lopsided(r, rung)) is not None:
            assert_normal_moments(lopsided, 1e-12, 0.01)
    assert_normal_moments(rules.exact_rule(r, 3), 1e-10)
    assert_normal_moments(rules.exact_rule(r, 5), 1e-10, 1e-10 if r <= 22 else 0.5)


@pytest.mark.parametrize("r", [3, 6, 9, 16])
def test_few_corners_give_every_moment_of_degree_four(r):
    rule, directions = rules.exact_rule(r, 5), np.random.default_rng(r).normal(size=(20, r))
    weights = np.exp(rule[-1] - np.sum(rule[:-1] ** 2, axis=0) / 2)
    assert_allclose((directions @ rule[:-1]) ** 4 @ weights, 3 * np.sum(directions**2, axis=1) ** 2)


@pytest.mark.parametrize("r", [1, 2, 3, 4, 5])
def test_every_rule_has_the_exact_variance(r):
    for rung in range(rules.rungs(r)):
        *nodes, log_weights = rules.rule(r, rung)
        weights = np.exp(log_weights - 0.5 * np.sum(np.square(nodes), axis=0))
        assert_allclose(weights * np.array(nodes) @ np.transpose(nodes), np.eye(r), atol=1e-12)
