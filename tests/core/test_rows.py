"""Each family's row function and its expectation under a normal eta."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import likelihoods
from oracles.differences import derivative
from oracles.likelihoods import KINDS, LINKS

from glmmvb.families import FAMILIES
from glmmvb.kernels import rows

FAMILY = {
    family.link.name if family.has_trials else family.name: family
    for family in FAMILIES
    if family.classical and family.plain_mean
}
PSI = 0.4


def cases(kind, means, sds=(0.0,)):
    """y, size, mean and variance, for every combination."""
    pairs = [(0, 1), (1, 1), (3, 7)] if kind in LINKS else [(0, 1), (1, 1), (9, 1), (4, 2.5)]
    return np.array([(*pair, m, s**2) for s, pair, m in itertools.product(sds, pairs, means)], dtype=float).T


def evaluate(kind, y, size, mean, variance=None, psi=PSI):
    work, n = FAMILY[kind].loops.work_array(len(y)), len(y)
    work[:] = 0.0
    work[rows.Y, :n], work[rows.SIZE, :n], work[rows.MEAN, :n] = y, size, mean
    work[rows.VARIANCE, :n] = np.nan if variance is None else variance
    FAMILY[kind].loops.evaluate(work, n, np.full(len(FAMILY[kind].further), psi), at_mean=variance is None)
    return work[:, :n]


def left_out(kind, y, size, psi=PSI):
    """What the family adds to each row's value."""
    family, each = FAMILY[kind], zip(y[:, None], size[:, None])
    return np.array(
        [
            family.constants(*row)[0] + family.normalizer(family.tally(*row), np.array([[psi]]))[0]
            for row in each
        ]
    )


def test_every_family_is_covered():
    assert set(FAMILY) == set(KINDS)


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_is_scipys(kind):
    y, size, eta, _ = cases(kind, np.linspace(-4, 2, 13))
    law = likelihoods.distribution(kind, size, eta, np.exp(PSI))
    wanted = law.logpdf(y) if kind == "gaussian" else law.logpmf(y) * (1 if kind in LINKS else size)
    assert_allclose(evaluate(kind, y, size, eta)[rows.VALUE] + left_out(kind, y, size), wanted, atol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_values_and_slopes_hold_far_into_the_tails(kind):
    y, size, eta, _ = cases(kind, [-250, -100, -38, *np.linspace(-20, 20, 81), -1e-9, -1.3863, 38, 100, 250])
    found, at = evaluate(kind, y, size, eta), (y, size, eta, np.exp(PSI))
    g, f = likelihoods.slopes(kind, *at)
    value = found[rows.VALUE] + left_out(kind, y, size)
    assert_allclose(value, likelihoods.log_likelihood(kind, *at), rtol=1e-11, atol=1e-11)
    assert_allclose(found[rows.G], g, rtol=1e-9, atol=1e-11)
    assert_allclose(found[rows.F], f, rtol=1e-6, atol=1e-11)
    assert (found[rows.F] >= 0).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_row_function_gives_the_same_on_numpy_arrays(kind):
    y, size, eta, _ = cases(kind, np.linspace(-30, 30, 61))
    plain = FAMILY[kind].row_function.point(y, size, eta, (PSI,))
    assert_allclose(evaluate(kind, y, size, eta)[rows.VALUE :], plain, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_no_eta_gives_nan(kind):
    y, size, eta, _ = cases(kind, [-1e6, -800, 800, 1e6])
    for variance in (None, 1.0, 1e4):
        assert not np.isnan(evaluate(kind, y, size, eta, variance)[[rows.VALUE, rows.G, rows.F]]).any()


@pytest.mark.parametrize("variance", [None, 0.04, 1.0])
@pytest.mark.parametrize("kind", KINDS)
def test_slopes_in_eta_match_finite_differences(kind, variance):
    y, size, eta, _ = cases(kind, np.linspace(-5, 3, 12))
    found, change = (
        evaluate(kind, y, size, eta, variance),
        derivative(lambda m: evaluate(kind, y, size, m, variance), eta),
    )
    assert_allclose(found[rows.G], change[rows.VALUE], rtol=1e-5, atol=1e-6)
    assert_allclose(found[rows.F], -change[rows.G], rtol=1e-5, atol=1e-6)
    if variance:
        # These two only extrapolate small steps, and come from the rule that serves f.
        assert_allclose(found[rows.F_SLOPE], change[rows.F], rtol=0.01, atol=0.01)
        assert_allclose(found[rows.F_BEND], change[rows.F_SLOPE], rtol=0.02, atol=0.02)


@pytest.mark.parametrize("variance", [None, 0.5])
@pytest.mark.parametrize("kind", ["negative_binomial", "gaussian"])
def test_slopes_in_the_dispersion_match_finite_differences(kind, variance):
    at = (*cases(kind, np.linspace(-5, 5, 11))[:3], variance)
    for psi in (-2.0, PSI, 6.0):
        found, change = evaluate(kind, *at, psi), derivative(lambda psi: evaluate(kind, *at, psi), psi)
        wanted = change[[rows.VALUE, rows.FURTHER, rows.G]]
        assert_allclose(
            found[rows.FURTHER :],
            wanted,
            rtol=1e-5,
            atol=1e-6 * (1 + np.exp(psi)),
        )


@pytest.mark.parametrize("kind", KINDS)
def test_expectations_match_a_fine_grid(kind):
    # Eight rows share a table or a rule, chosen by the most extreme: the far means get calls of their own.
    # The rules end at 5.4 SDs, which tells first on the exponential tail of cloglog.
    widest, error = {"poisson": (3, 1e-8), "cloglog": (2, 3e-4)}.get(kind, (25, 1e-4))
    sds = [1e-13, 1e-6, *np.geomspace(0.02, widest, 30)]
    for sd, means in itertools.product(
        sds, ([-8.03, -3.2, -1.06, 0, 0.7, 2.19, 5.3], [-23.3, 22.1], [-30, 0.5, 30])
    ):
        y, size, mean, variance = cases(kind, means, [sd])
        wanted = np.array(likelihoods.expectations(kind, y, size, mean, variance, np.exp(PSI), nodes=801))
        found = evaluate(kind, y, size, mean, variance)[[rows.VALUE, rows.G, rows.F]]
        found[0] += left_out(kind, y, size)
        trials = size * (y + 2 if kind == "negative_binomial" else 1)
        assert_allclose(found / trials, wanted / trials, rtol=error, atol=error, err_msg=f"SD {sd}")


@pytest.mark.parametrize("sd", [0.05, 0.5, 1.0, 2.0, 4.0])
def test_logistic_expectations_match_adaptive_gauss_hermite(sd):
    means = np.array([-20.1, -12, -6.3, -2, 0, 1.05, 6, 12.7, 20, -30])
    found = evaluate("logit", np.zeros(10), np.ones(10), means, sd**2)
    for order, values in enumerate([-found[rows.VALUE], -found[rows.G], found[rows.F]]):
        wanted = [likelihoods.adaptive_gauss_hermite(order, mean, sd, 100) for mean in means]
        assert_allclose(values, wanted, atol=2e-5)
        # With rare events the relative error counts, in the tail where the mass is.
        if sd <= 2:
            assert_allclose(values, wanted, rtol=1e-3)


def test_a_row_does_not_depend_on_its_neighbours():
    y, size, mean, variance = cases("logit", [-2, 0.5, 3], [0.01, 0.3, 1, 5])
    order = np.random.default_rng(0).permutation(len(y))
    mixed = evaluate("logit", y[order], size[order], mean[order], variance[order])
    lines = [rows.VALUE, rows.G, rows.F]
    assert_allclose(mixed[lines], evaluate("logit", y, size, mean, variance)[lines][:, order], atol=1e-4)
