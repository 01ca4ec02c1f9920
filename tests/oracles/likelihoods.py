"""Row log-likelihoods, their derivatives in eta, and their expectations under a normal eta.

`size` is a binomial row's trials and any other row's weight. `dispersion` is sigma or theta.
"""

import numpy as np
from scipy import optimize, special, stats

LINKS = ("logit", "probit", "cloglog")
KINDS = ("poisson", *LINKS, "negative_binomial", "gaussian")


def family_arguments(kind):
    """`glmer_vb`'s arguments for one of KINDS."""
    return {"family": "binomial", "link": kind} if kind in LINKS else {"family": kind}


def _log_chances(link, eta):
    """Of a success and of a failure."""
    if link == "logit":
        return special.log_expit(eta), special.log_expit(-eta)
    if link == "probit":
        return special.log_ndtr(eta), special.log_ndtr(-eta)
    rate = np.exp(np.clip(eta, -700, 700))
    return np.log(-np.expm1(-rate)), -rate


def inverse_link(kind, eta):
    if kind in LINKS:
        return np.exp(_log_chances(kind, eta)[0])
    return eta if kind == "gaussian" else np.exp(eta)


def distribution(kind, size, eta, dispersion=1.0):
    """SciPy's distribution of the response. It ignores the weight of a count."""
    mean = inverse_link(kind, eta)
    if kind in LINKS:
        return stats.binom(np.asarray(size, dtype=int), mean)
    if kind == "gaussian":
        return stats.norm(mean, dispersion / np.sqrt(size))
    if kind == "poisson":
        return stats.poisson(mean)
    return stats.nbinom(dispersion, dispersion / (dispersion + mean))


def log_likelihood(kind, y, size, eta, dispersion=1.0):
    """With every constant, in forms that hold far into the tails."""
    gammaln = special.gammaln
    if kind in LINKS:
        success, failure = _log_chances(kind, eta)
        return gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1) + y * success + (size - y) * failure
    if kind == "poisson":
        return size * (y * eta - np.exp(eta) - gammaln(y + 1))
    if kind == "gaussian":
        return 0.5 * (np.log(size / (2 * np.pi * dispersion**2)) - size * ((y - eta) / dispersion) ** 2)
    success, failure = _log_chances("logit", eta - np.log(dispersion))
    ways = gammaln(y + dispersion) - gammaln(dispersion) - gammaln(y + 1)
    return size * (ways + y * success + dispersion * failure)


def slopes(kind, y, size, eta, dispersion=1.0):
    """g and f: the first derivative in eta, and minus the second."""
    if kind == "poisson":
        return size * (y - np.exp(eta)), size * np.exp(eta)
    if kind == "gaussian":
        return size * (y - eta) / dispersion**2, size / dispersion**2 + 0 * eta
    if kind == "negative_binomial":
        return slopes("logit", size * y, size * (y + dispersion), eta - np.log(dispersion))
    if kind == "logit":
        return y - size * special.expit(eta), size * special.expit(eta) * special.expit(-eta)
    success, failure = _log_chances(kind, eta)
    if kind == "probit":
        up, down = (np.exp(-(eta**2) / 2 - part) / np.sqrt(2 * np.pi) for part in (success, failure))
        return y * up - (size - y) * down, y * up * (up + eta) + (size - y) * down * (down - eta)
    rate, up = -failure, np.exp(eta + failure - success)
    return y * up - (size - y) * rate, y * up * (up + rate - 1) + (size - y) * rate


def expectations(kind, y, size, mean, variance, dispersion=1.0, nodes=49):
    """E of the log-likelihood, g and f for each row, by the trapezoid rule."""
    x = np.linspace(-9, 9, nodes)
    weights = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    at = y[:, None], size[:, None], mean[:, None] + np.sqrt(variance)[:, None] * x, dispersion
    return tuple(values @ weights for values in (log_likelihood(kind, *at), *slopes(kind, *at)))


def adaptive_gauss_hermite(order, mean, sd, nodes=40):
    """Tan and Nott's B^(order): E of that derivative of log(1 + exp(eta)), by Liu and Pierce's rule."""

    def log_integrand(x):
        eta = mean + sd * x
        success, failure = special.log_expit(eta), special.log_expit(-eta)
        return (np.log(-failure), success, success + failure)[order] - x**2 / 2

    mode = optimize.minimize_scalar(lambda x: -log_integrand(x), bounds=(-12, 12), method="bounded").x
    width = (-np.diff(log_integrand(mode + np.array([-1e-3, 0, 1e-3])), 2)[0] / 1e-6) ** -0.5
    x, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return width * weights @ np.exp(log_integrand(mode + width * x) + x**2 / 2) / np.sqrt(2 * np.pi)
