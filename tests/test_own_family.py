"""A family that the package has never heard of, defined here in one place, is a full citizen."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.agreement import assert_near
from oracles.differences import jacobian
from oracles.grids import grid_for, log_exponential_prior, summarize
from oracles.simulation import simulate
from plans import fit_with
from scipy import special, stats

from glmmvb import ArgumentError, Control, DataError, Prior, compare, glmer_vb
from glmmvb.families.base import Family, Support
from glmmvb.families.further import Dispersion
from glmmvb.families.links import IDENTITY, LOG
from glmmvb.kernels.rowwise import RowFunction, exp, log, softplus, where
from glmmvb.policy import Plan
from glmmvb.samplers import newton


def gamma_row(y, size, eta, psi):
    weight, ratio = size * exp(psi[0]), y * exp(-eta)
    value, g = weight * (log(where(y > 0.0, y, 1.0)) - eta - ratio), weight * (ratio - 1.0)
    return value, g, weight * ratio, value, value, g


class Gamma(Family):
    name = "gamma"
    link = LOG
    row_function = RowFunction(gamma_row, sharpness=2.4)
    support = Support(lambda y: y <= 0, "must be positive")
    further = (Dispersion("shape", power=-0.5),)

    def start(self, y, size):
        return np.log(y)

    def constants(self, y, size):
        return -size * np.log(y)

    def normalizer(self, tally, psi):
        k = np.exp(psi[:, 0])
        return tally[1].sum() * (k * psi[:, 0] - special.gammaln(k))

    def normalizer_derivatives(self, tally, psi):
        k = np.exp(psi)
        first = k * (psi + 1 - special.digamma(k))
        return tally[1].sum() * first, tally[1].sum() * (first + k - k**2 * special.zeta(2, k))[:, None]

    def variance(self, mean, size, further):
        return mean**2 / further["shape"]

    def sample(self, rng, mean, size, further):
        return rng.gamma(further["shape"], mean / further["shape"])

    def cdf(self, y, mean, size, further):
        return special.gammainc(further["shape"], y * further["shape"] / mean)

    def deviance(self, y, mean, size, further):
        return 2 * size * (y / mean - 1 - np.log(y / mean))

    def latent_variance(self, mean, further):
        return special.zeta(2, further["shape"]) + 0 * mean


PRIOR = Prior(autoscale=False, beta_variance=25, df=3, scale=0.8)


def costs(clusters=12, rows=6, seed=0, **options):
    frame, rng = simulate("gaussian", clusters, rows, seed=seed, **options), np.random.default_rng(seed)
    eta = 1 + 0.4 * frame.x1 + rng.normal(0, 0.6, clusters)[frame.g]
    return frame.assign(y=rng.gamma(3, np.exp(eta) / 3))


@pytest.fixture(scope="module")
def frame():
    return costs()


@pytest.fixture(scope="module")
def fit(frame):
    return glmer_vb("y ~ 1 + (1 | g)", frame, Gamma(), prior=PRIOR)


@pytest.fixture(scope="module")
def brute(frame, fit):
    """The grid's points, log densities and volume; each cluster's log-likelihood, and its mean response."""
    points, volume = grid_for(fit, 2, 23)
    (beta, log_sd, log_shape), eta = points.T[:, :, None], np.linspace(-4, 6, 161)
    shape, parts, means = np.exp(log_shape), [], []
    effects = stats.norm.logpdf(eta, beta, np.exp(log_sd)) + np.log(eta[1] - eta[0])
    for _, y in frame.groupby("g").y:
        # SciPy's density, summed over the cluster's rows through their sufficient statistics.
        rows = len(y) * stats.gamma.logpdf(y.mean(), shape, scale=np.exp(eta) / shape)
        joint = effects + rows + (shape - 1) * np.log(y / y.mean()).sum()
        parts.append(special.logsumexp(joint, axis=1))
        means.append(special.softmax(joint, axis=1) @ np.exp(eta))
    prior = stats.norm.logpdf(beta, 0, 5) + log_exponential_prior(log_shape, -0.5)
    prior += stats.invgamma.logpdf(np.exp(2 * log_sd), 1.5, scale=0.4) + np.log(2) + 2 * log_sd
    return points, prior[:, 0] + np.sum(parts, axis=0), volume, np.array(parts), np.array(means)


def test_its_posterior_is_that_of_brute_force(fit, brute):
    points, density, volume = brute[:3]
    values = np.column_stack([points[:, 0], np.exp(points[:, 1:])])
    table, evidence = summarize(values, density, volume, ["(Intercept)", "sd_(Intercept)|g", "shape"])
    assert_near(fit.posterior(), table, 0.05, 0.04, 0.15)
    assert fit.log_evidence == pytest.approx(evidence, abs=0.03)


def test_its_predictions_are_those_of_brute_force(fit, brute):
    found = fit.predict({"g": range(12)}, type="response", interval="credible")
    assert_allclose(found["fit"], brute[4] @ special.softmax(brute[1]), rtol=0.01)
    assert (found["lower"] < found["fit"]).all() and (found["fit"] < found["upper"]).all()


def test_its_cross_validation_is_that_of_brute_force(fit, brute):
    _, density, _, parts, _ = brute
    wanted = special.logsumexp(density) - special.logsumexp(density - parts, axis=1)
    assert compare(fit)["elpd"].iloc[0] == pytest.approx(wanted.sum(), abs=0.1)


def test_cross_validation_finds_its_divergent_unit():
    frame = costs(25, 8)
    frame.loc[frame.g == 7, "y"] *= 40
    found = glmer_vb("y ~ x1 + (1 | g)", frame, Gamma()).conflict(method="cv")
    assert found.p.idxmin() == 7 and found.p[7] < 0.001
    assert (found.p.drop(7) > 0.05).mean() > 0.9


def test_all_else_after_a_fit_works(fit, frame):
    assert "gamma ( log )" in str(fit.summary()) and "shape" in str(fit.summary())
    assert (fit.simulate(3) % 1 > 0).all(axis=None)
    assert list(fit.check()["verdict"]) == ["ok"]
    shape = np.exp(np.log(fit.draws()["shape"]).mean())
    wanted = stats.norm.ppf(stats.gamma.cdf(frame.y, shape, scale=fit.fitted() / shape))
    assert_allclose(fit.residuals("quantile"), wanted, atol=0.01)
    assert (
        fit.update(". ~ . + x1").emmeans("x1", at={"x1": [0, 1]}, type="response").contrasts["upper"].iloc[0]
        < 1
    )
    assert 0 < fit.icc()["mean"].iloc[0] < 1


@pytest.mark.parametrize(
    ("terms", "options"),
    [("(x1 | g)", {}), ("(1 | g) + (1 | item)", {}), ("(1 | g)", {"method": "sncvmp"})],
)
def test_it_takes_slopes_several_factors_and_mini_batches(terms, options):
    table = glmer_vb(f"y ~ x1 + {terms}", costs(300, items=8), Gamma(), **options).posterior()
    errors = (table["mean"] - pd.Series({"x1": 0.4, "sd_(Intercept)|g": 0.6, "shape": 3})) / table["sd"]
    assert errors.dropna().abs().max() < 3


def test_it_is_fitted_from_disk(frame, fit, tmp_path):
    frame.to_parquet(path := tmp_path / "costs.parquet")
    streamed = glmer_vb(fit.formula, path, Gamma(), prior=PRIOR, control=Control(memory_limit="1kB"))
    assert_near(streamed.posterior(), fit.posterior(), 1e-4, 1e-4, 1e-4)


def test_what_it_cannot_do_is_refused(frame, fit, tmp_path):
    with pytest.raises(DataError, match="a gamma response must be positive"):
        glmer_vb(fit.formula, frame.assign(y=frame.y.round()), Gamma())
    with pytest.raises(ArgumentError, match="gamma family cannot be saved"):
        fit.save(tmp_path / "fit.zip")
    with pytest.raises(ArgumentError, match="not the gamma family"):
        fit.predict(type="response", interval="prediction")
    with pytest.raises(ArgumentError, match="not the gamma family"):
        fit.plot("funnel")


def skew_logistic_row(y, size, eta, psi):
    inverse, a = exp(-psi[0]), exp(psi[1])
    z = (y - eta) * inverse
    plus, share, bend = softplus(-z)
    d, c = size * ((a + 1.0) * share - 1.0), size * (a + 1.0) * bend
    value, tail, lean = size * (psi[1] - psi[0] - z - (a + 1.0) * plus), size * a * plus, size * a * share
    in_eta = value, -d * inverse, c * inverse * inverse
    in_psi = -size - z * d, size - tail, z * (d - z * c), -lean * z, -tail
    return in_eta + in_psi + ((d - c * z) * inverse, -lean * inverse)


class SkewLogistic(Gamma):
    """Two further predictors, all of whose likelihood is in the row function. Only fitting is defined."""

    name = "skew_logistic"
    link = IDENTITY
    row_function = RowFunction(skew_logistic_row, sharpness=2.0)
    support = Support()
    further = (Dispersion("scale"), Dispersion("skew"))
    constants, normalizer = Family.constants, Family.normalizer
    normalizer_derivatives = Family.normalizer_derivatives

    def start(self, y, size):
        return y


def skewed(clusters, rows, sd):
    frame, rng = simulate("gaussian", clusters, rows), np.random.default_rng(3)
    eta = 0.5 * frame.x1 + rng.normal(0, sd, clusters)[frame.g]
    return frame.assign(y=stats.genlogistic.rvs(0.5, eta, 0.7, random_state=rng))


def test_two_further_predictors_against_brute_force():
    frame = skewed(20, 8, 0.0)
    fit = glmer_vb("y ~ 1", frame, SkewLogistic(), prior=Prior(autoscale=False, beta_variance=25))
    points, volume = grid_for(fit, 2, 31, 8)
    beta, log_scale, log_skew = points.T
    density = stats.genlogistic.logpdf(frame.y.to_numpy()[:, None], np.exp(log_skew), beta, np.exp(log_scale))
    density = density.sum(axis=0) + stats.norm.logpdf(beta, 0, 5)
    density += log_exponential_prior(log_scale, 1) + log_exponential_prior(log_skew, 1)
    values = np.column_stack([beta, np.exp(points[:, 1:])])
    table, evidence = summarize(values, density, volume, ["(Intercept)", "scale", "skew"])
    assert_near(fit.posterior(), table, 0.05, 0.04, 0.15)
    assert fit.log_evidence == pytest.approx(evidence, abs=0.03)


def test_two_further_predictors_beside_a_random_term():
    model = "y ~ x1 + (1 | g)", skewed(600, 8, 0.8), SkewLogistic()
    fit, sampled = (fit_with(Plan(few_clusters=few), *model) for few in (200, 1000))
    assert fit.effective_draws is None and sampled.effective_draws > 500
    assert_near(fit.posterior(), sampled.posterior(), 0.1, 0.07, 0.2)
    truth = np.array([0, 0.5, 0.8, 0.7, 0.5])
    z = (fit.posterior()["mean"] - truth) / fit.posterior()["sd"]
    assert (abs(z) < stats.norm.isf(0.005 / 2 / len(z))).all()  # Bonferroni, at a level of 0.5%

    density, theta = fit._state.outcome.checks.refinement.density, fit._state.posterior.moments[0]
    found = newton.expand(density, theta, np.eye(5))
    wanted = jacobian(lambda at: newton.expand(density, at, np.eye(5)).gradient, theta, 1e-4)
    assert_allclose(-np.linalg.inv(found.cov), wanted, atol=2e-3 * np.abs(wanted).max())
