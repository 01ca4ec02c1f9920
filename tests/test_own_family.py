"""A family that the package has never heard of, defined here in one place, is a full citizen."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.agreement import assert_near
from oracles.grids import grid_for, log_exponential_prior, summarize
from oracles.simulation import simulate
from scipy import special, stats

from glmmvb import ArgumentError, Control, DataError, Prior, compare, glmer_vb
from glmmvb.families.base import Family, Support
from glmmvb.families.further import Dispersion
from glmmvb.families.links import LOG
from glmmvb.kernels.rowwise import exp


class Weibull(Family):
    """Its `mean` is the scale."""

    name = "weibull"
    link = LOG
    support = Support(lambda y: y <= 0, "must be positive")
    further = (Dispersion("shape", power=-1.0, curvature_power=2.0),)
    plain_mean = False

    def working(self, y):
        return np.log(y)

    def log_density(self, y, size, eta, psi):
        z = exp(psi[0]) * (y - eta)
        return psi[0] + z - exp(z) - y

    def sharpness(self, psi):
        return 2.4 * exp(psi[0])

    def start(self, y, size):
        return y

    def expected(self, mean, size, further):
        return mean * special.gamma(1 + 1 / further["shape"])

    def variance(self, mean, size, further):
        return mean**2 * special.gamma(1 + 2 / further["shape"]) - self.expected(mean, size, further) ** 2

    def sample(self, rng, mean, size, further):
        return mean * rng.weibull(further["shape"], mean.shape)

    def cdf(self, y, mean, size, further):
        return -np.expm1(-((np.maximum(y, 0) / mean) ** further["shape"]))

    def latent_variance(self, mean, further):
        return np.pi**2 / 6 / further["shape"] ** 2 + 0 * mean


PRIOR = Prior(autoscale=False, beta_variance=25, covariance="kass-natarajan", df=3, scale=0.8)


def costs(clusters=12, rows=4, seed=0, **options):
    frame, rng = simulate("gaussian", clusters, rows, seed=seed, **options), np.random.default_rng(seed)
    eta = 1 + 0.4 * frame.x1 + rng.normal(0, 0.6, clusters)[frame.g]
    return frame.assign(y=np.exp(eta) * rng.weibull(2, len(eta)))


@pytest.fixture(scope="module")
def frame():
    return costs()


@pytest.fixture(scope="module")
def fit(frame):
    return glmer_vb("y ~ 1 + (1 | g)", frame, Weibull(), prior=PRIOR)


@pytest.fixture(scope="module")
def brute(frame, fit):
    """The grid's points, log densities and volume; each cluster's log-likelihood, and its mean response."""
    points, volume = grid_for(fit, 2, 23)
    (beta, log_sd, log_shape), eta = points.T[:, :, None], np.linspace(-3, 5, 101)
    shape, parts, means = np.exp(log_shape), [], []
    effects = stats.norm.logpdf(eta, beta, np.exp(log_sd)) + np.log(eta[1] - eta[0])
    for _, y in frame.groupby("g").y:
        joint = effects + sum(stats.weibull_min.logpdf(each, shape, scale=np.exp(eta)) for each in y)
        parts.append(special.logsumexp(joint, axis=1))
        means.append(special.softmax(joint, axis=1) @ np.exp(eta) * special.gamma(1 + 1 / shape[:, 0]))
    prior = stats.norm.logpdf(beta, 0, 5) + log_exponential_prior(log_shape, -1)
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
    found = glmer_vb("y ~ x1 + (1 | g)", frame, Weibull()).conflict(method="cv")
    assert found.p.idxmin() == 7 and found.p[7] < 0.001
    assert (found.p.drop(7) > 0.05).mean() > 0.9


def test_all_else_after_a_fit_works(fit, frame):
    assert "weibull ( log )" in str(fit.summary()) and "shape" in str(fit.summary())
    assert (fit.simulate(3) % 1 > 0).all(axis=None)
    assert set(fit.check()["verdict"]) == {"ok"}
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.1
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
    table = glmer_vb(f"y ~ x1 + {terms}", costs(300, items=8), Weibull(), **options).posterior()
    errors = (table["mean"] - pd.Series({"x1": 0.4, "sd_(Intercept)|g": 0.6, "shape": 2})) / table["sd"]
    assert errors.dropna().abs().max() < 3


def test_it_is_fitted_from_disk(frame, fit, tmp_path):
    frame.to_parquet(path := tmp_path / "costs.parquet")
    streamed = glmer_vb(fit.formula, path, Weibull(), prior=PRIOR, control=Control(memory_limit="1kB"))
    assert_near(streamed.posterior(), fit.posterior(), 1e-4, 1e-4, 1e-4)


def test_what_it_cannot_do_is_refused(frame, fit, tmp_path):
    with pytest.raises(DataError, match="a weibull response must be positive"):
        glmer_vb(fit.formula, frame.assign(y=frame.y.round()), Weibull())
    with pytest.raises(ArgumentError, match="weibull family cannot be saved"):
        fit.save(tmp_path / "fit.zip")
