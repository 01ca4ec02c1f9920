"""The prior densities, against SciPy and numerical integration."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.differences import derivative, jacobian
from scipy import integrate, special, stats

from glmmvb.covariances.base import TermCovariance
from glmmvb.covariances.priors import HuangWand, InverseWishart
from glmmvb.covariances.unstructured import Unstructured
from glmmvb.families.further import Dispersion
from glmmvb.model.model import BetaPrior
from glmmvb.whitening import Whitening


def positive_definite(r, seed):
    half = np.random.default_rng(seed).normal(size=(r, r + 3))
    return half @ half.T / (r + 3)


def structure(r, prior=None):
    return Unstructured(Whitening(np.eye(r), np.zeros(r)), prior)


def covariance(coordinates, r):
    root = structure(r).root(coordinates)
    return root @ root.T


def log_jacobian(coordinates, r, to_user):
    """Of the map from the coordinates to the distinct entries of the user's covariance."""
    entries = np.tril_indices(r)
    return np.linalg.slogdet(
        jacobian(lambda at: (to_user @ covariance(at, r) @ to_user.T)[entries], coordinates)
    )[1]


@pytest.mark.parametrize("r", [1, 2, 4])
def test_log_cholesky_coordinates(r):
    D = positive_definite(r, 0)
    coordinates = structure(r).coordinates(D)
    assert len(coordinates) == structure(r).count
    assert_allclose(covariance(coordinates, r), D)
    assert_allclose(
        TermCovariance(structure(r), coordinates).tangents,
        jacobian(lambda at: covariance(at, r), coordinates),
        atol=1e-8,
    )


def test_the_normal_prior():
    rng = np.random.default_rng(0)
    prior, beta = BetaPrior(rng.normal(size=3), rng.normal(size=(3, 3))), rng.normal(size=(5, 3))
    law = stats.multivariate_normal(prior.mean, np.linalg.inv(prior.root.T @ prior.root))
    assert_allclose(prior.log_density(beta), law.logpdf(beta))
    assert_allclose(prior.gradient(beta[0]), jacobian(law.logpdf, beta[0]), atol=1e-7)


@pytest.mark.parametrize(("r", "df"), [(1, 1), (1, 4.5), (2, 2), (3, 3), (4, 7.5)])
def test_the_inverse_wishart(r, df):
    scale, D = positive_definite(r, 1), positive_definite(r, 2)
    at = structure(len(D)).coordinates(D)
    wanted = stats.invwishart.logpdf(D, df, scale) + log_jacobian(at, r, np.eye(r))
    assert_allclose(
        structure(r, InverseWishart(df, scale)).log_prior(np.stack([at, at])), [wanted] * 2, atol=1e-7
    )


@pytest.mark.parametrize("nu", [1, 2, 5.5])
def test_huang_wand_gives_one_sd_a_half_t(nu):
    coordinate = np.linspace(-6, 6, 13)
    sd = 0.3 * np.exp(coordinate)
    found = structure(1, HuangWand(nu, np.array([[2.5 / 0.3]]))).log_prior(coordinate[:, None])
    assert_allclose(found, stats.t.logpdf(sd, nu, scale=2.5) + np.log(2 * sd))


@pytest.mark.parametrize("nu", [2, 3.5])
def test_huang_wand_is_its_mixture_of_inverse_wisharts(nu):
    scales, to_user, D = np.array([2.5, 0.7]), np.array([[1.0, -0.6], [0.0, 1.7]]), positive_definite(2, 3)
    log_a = np.linspace(-5, 9, 36)
    a = np.exp(np.stack(np.meshgrid(log_a, log_a), axis=-1).reshape(-1, 2))
    given = [stats.invwishart.logpdf(to_user @ D @ to_user.T, nu + 1, np.diag(2 * nu / each)) for each in a]
    mixing = np.sum(stats.invgamma.logpdf(a, 0.5, scale=scales**-2) + np.log(a * 0.4), axis=1)
    at = structure(len(D)).coordinates(D)
    wanted = special.logsumexp(given + mixing) + log_jacobian(at, 2, to_user)
    assert structure(2, HuangWand(nu, np.linalg.inv(to_user) * scales)).log_prior(at) == pytest.approx(
        wanted, abs=1e-4
    )


@pytest.mark.parametrize(
    "prior",
    [
        InverseWishart(4, positive_definite(3, 4)),
        HuangWand(2, positive_definite(3, 5)),
    ],
)
def test_the_expected_scale_is_the_slope_of_the_log_kernel(prior):
    Lambda = positive_definite(3, 6)
    slope = jacobian(lambda flat: prior.log_kernel(flat.reshape(3, 3), 0.0), Lambda.ravel()).reshape(3, 3)
    assert_allclose(prior.scale(Lambda), -2 * slope, atol=1e-7)


@pytest.mark.parametrize("power", [1, -0.5])
def test_the_dispersion_prior_is_exponential(power):
    log_density, psi = partial(Dispersion("phi", power).log_prior, scale=1.7), np.linspace(-3, 3, 7)
    found, power_of = log_density(psi), np.exp(power * psi)
    assert_allclose(found[0], stats.expon.logpdf(power_of, scale=1.7) + np.log(abs(power) * power_of))
    assert_allclose(found[1:], derivative(log_density, psi)[:2], atol=1e-8)
    grid = np.linspace(-60, 60, 4001)
    assert integrate.trapezoid(np.exp(log_density(grid)[0]), grid) == pytest.approx(1)
