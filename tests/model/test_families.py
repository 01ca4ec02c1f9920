"""What a classical family knows outside the kernels, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles.differences import derivative
from oracles.likelihoods import LINKS, distribution, log_likelihood
from scipy import optimize

from glmmvb.errors import ArgumentError
from glmmvb.families import FAMILIES, find_family
from glmmvb.families.base import merge_tally


def kind(family):
    return family.link.name if family.has_trials else family.name


def further(family, value):
    return {predictor.name: value for predictor in family.further}


pytestmark = pytest.mark.parametrize(
    "family", [each for each in FAMILIES if each.classical and each.plain_mean], ids=kind
)
ETA, Y, DISPERSION = np.array([-2, -0.5, 0.3, 1.0]), np.array([0, 1, 3, 5.0]), 1.6


def sizes(family):
    return np.array([1, 2, 4, 5.0]) if kind(family) in (*LINKS, "gaussian") else np.ones(4)


def test_moments_and_distribution_function(family):
    size, mean = sizes(family), family.link.mean(ETA)
    law = distribution(kind(family), size, ETA, DISPERSION)
    assert_allclose(family.expected(mean, size, {}), law.mean())
    assert_allclose(family.variance(mean, size, further(family, DISPERSION)), law.var())
    for y in (Y - 1, Y, Y + 3):
        assert_allclose(family.cdf(y, mean, size, further(family, DISPERSION)), law.cdf(y), atol=1e-13)


def test_samples_follow_the_distribution(family):
    size, mean = sizes(family), np.tile(family.link.mean(ETA), (20_000, 1))
    draws = family.sample(np.random.default_rng(0), mean, size, further(family, DISPERSION))
    for y in (Y / 2, Y):
        assert_allclose(
            (draws <= y).mean(axis=0), distribution(kind(family), size, ETA, DISPERSION).cdf(y), atol=0.015
        )


def test_the_deviance_is_twice_the_gap_to_the_best_eta(family):
    size, dispersion = np.array([1, 2, 4, 5.0]), 1.0 if family.quadratic else DISPERSION

    def loss(eta, y, size):
        return -log_likelihood(kind(family), y, size, eta, dispersion)

    best = [optimize.minimize_scalar(loss, bounds=(-30, 30), args=row).fun for row in zip(Y, size)]
    assert_allclose(
        family.deviance(Y, family.link.mean(ETA), size, further(family, dispersion)),
        2 * (loss(ETA, Y, size) - best),
        atol=1e-6,
    )


def test_the_normalizer_has_its_derivatives_and_adds_over_chunks(family):
    y, size, psi = np.array([0, 3, 3, 40, 1, 3.0]), np.array([1, 2, 0.5, 1, 1, 3]), np.array([-4, 0, 2, 7.0])
    tally, psi = family.tally(y, size), psi[:, None]
    slopes, bends = family.normalizer_derivatives(tally, psi)
    assert_allclose(slopes[:, 0], derivative(lambda at: family.normalizer(tally, at), psi), atol=1e-6)
    wanted = derivative(lambda at: family.normalizer_derivatives(tally, at)[0], psi)
    assert_allclose(bends[:, 0], wanted, atol=1e-6)
    joined = merge_tally(np.hstack([family.tally(y[:2], size[:2]), family.tally(y[2:], size[2:])]))
    assert_allclose(family.normalizer(joined, psi), family.normalizer(tally, psi))


def test_the_link_has_its_inverse_and_slope(family):
    link = family.link
    assert_allclose(link.eta(link.mean(ETA)), ETA)
    assert_allclose(link.slope(link.mean(ETA)), derivative(link.mean, ETA), rtol=1e-6)


def test_a_row_escapes_where_its_likelihood_has_no_peak(family):
    size = sizes(family)
    steps = np.diff(
        log_likelihood(kind(family), Y, size, np.linspace(-9, 9, 50)[:, None], DISPERSION), axis=0
    )
    assert_array_equal(
        family.separation_sign(Y, size), 1 * (steps >= 0).all(axis=0) - (steps <= 0).all(axis=0)
    )
    assert np.isfinite(family.start(Y, size)).all()


def test_it_is_found_by_name_and_link(family):
    assert find_family(family.name, family.link.name) is family
    with pytest.raises(ArgumentError, match=f"no link 'sqrt'.*{family.link.name}"):
        find_family(family.name, "sqrt")
    with pytest.raises(ArgumentError, match=f"Unknown family 'tweedie'.*{family.name}"):
        find_family("tweedie")


def test_the_normalizer_of_many_draws_and_many_distinct_responses(family):
    tally, psi = family.tally(np.arange(3000.0), np.ones(3000)), np.linspace(-3, 8, 700)[:, None]
    one_by_one = [family.normalizer(tally, at[None])[0] for at in psi]
    assert_allclose(family.normalizer(tally, psi), one_by_one, rtol=1e-12)
