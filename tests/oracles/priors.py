"""The default priors, worked out in the user's own units from a design."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, stats

from oracles.differences import derivative
from oracles.likelihoods import LINKS, inverse_link, log_likelihood, slopes


def sizes(design, kind):
    return np.array(design.trials if kind in LINKS else design.weights)


@dataclass
class Priors:
    beta_mean: np.ndarray
    beta_cov: np.ndarray
    df: list
    scales: list
    """Each term's inverse Wishart scale."""
    unit: float
    """sd(y) for a Gaussian response, else 1."""
    sigma_scale: float = 1.0
    """That, times the root of the mean weight."""


def _glm_weights(design, kind, beta_cov):
    X, y, size = design.X, design.y, sizes(design, kind)
    if kind == "gaussian":
        root = np.sqrt(size)
        squares = np.linalg.lstsq(X * root[:, None], (y - design.offset) * root, rcond=None)[1][0]
        return size * (len(y) - X.shape[1]) / squares
    kind, precision = "poisson" if kind == "negative_binomial" else kind, np.linalg.inv(beta_cov)

    def rows(function, beta):
        return function(kind, y, size, X @ beta + design.offset)

    beta = optimize.minimize(
        lambda beta: beta @ precision @ beta / 2 - rows(log_likelihood, beta).sum(),
        np.zeros(X.shape[1]),
        jac=lambda beta: precision @ beta - rows(slopes, beta)[0] @ X,
        hess=lambda beta: precision + X.T * rows(slopes, beta)[1] @ X,
        method="trust-exact",
    ).x
    eta = X @ beta + design.offset
    mean = inverse_link(kind, eta)
    change = derivative(lambda at: inverse_link(kind, at), eta)
    return size * change**2 / (mean * (1 - mean) if kind in LINKS else mean)


def default_priors(design, kind, *, autoscale=True):
    """A vague normal on beta, and Kass and Natarajan's IW(r, r R) on each covariance."""
    X, size, gaussian = design.X, sizes(design, kind), kind == "gaussian"
    unit = np.sqrt(np.cov(design.y, aweights=size, ddof=0) * len(X) / (len(X) - 1)) if gaussian else 1.0
    mean, cov = np.zeros(X.shape[1]), 1000 * np.eye(X.shape[1])
    if autoscale:
        cov = 1000 * unit**2 * np.linalg.inv(X.T * size @ X / size.sum())
        level = np.average(design.y - design.offset, weights=size) * gaussian
        mean = np.linalg.lstsq(X, np.full(len(X), level), rcond=None)[0]
    weights, scales = _glm_weights(design, kind, cov), []
    for term in design.terms:
        Z = np.array(term.Z)
        values, vectors = linalg.eigh(Z.T * weights @ Z / len(term.levels), Z.T * size @ Z / size.sum())
        variances = np.minimum(1 / values, 1 if autoscale and not gaussian else np.inf)
        scales.append(len(values) * (vectors * variances) @ vectors.T)
    return Priors(
        mean, cov, [len(scale) for scale in scales], scales, float(unit), unit * np.sqrt(size.mean())
    )


def log_sd_density(priors, covariance, term=0):
    """The prior of a random intercept's log SD, as a function."""
    if covariance in ("half-t", "huang-wand"):
        return lambda at: stats.t.logpdf(np.exp(at), 2, scale=2.5 * priors.unit) + np.log(2) + at
    variance = stats.invgamma(priors.df[term] / 2, scale=priors.scales[term][0, 0] / 2)
    return lambda at: variance.logpdf(np.exp(2 * at)) + np.log(2) + 2 * at


def log_dispersion_density(priors, kind, psi):
    """sigma is exponential with mean sd(y), and 1 / sqrt(theta) with mean 1."""
    if kind == "gaussian":
        return stats.expon.logpdf(np.exp(psi), scale=priors.sigma_scale) + psi
    return stats.expon.logpdf(np.exp(-psi / 2)) - psi / 2 - np.log(2)
