"""Exact posteriors of small models, by sums over fine grids."""

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.interpolate import CubicSpline

from oracles.likelihoods import log_likelihood
from oracles.priors import default_priors, log_dispersion_density, log_sd_density, sizes

DISPERSIONS = {"gaussian": "sigma", "negative_binomial": "theta"}


def summarize(axis, mass, transform):
    """From the mass at each point of an even grid, whose log is smooth."""
    assert max(mass[0], mass[-1]) < 1e-4, "the grid is too narrow"
    fine = np.linspace(axis[0], axis[-1], 4001)
    mass = np.exp(CubicSpline(axis, np.log(mass + 1e-100))(fine))
    mass, values = mass / mass.sum(), transform(fine)
    lower, upper = np.interp([0.025, 0.975], np.cumsum(mass) - mass / 2, values)
    return {
        "mean": mass @ values,
        "sd": np.sqrt(np.cov(values, aweights=mass, ddof=0)),
        "lower": lower,
        "upper": upper,
    }


def integrate(design, kind, rough, covariance="kass-natarajan"):
    """The estimate table, log p(y), and the effects' means and SDs of `y ~ 1 + (1 | g)` or `y ~ x + (1 | g)`.

    `rough` is an estimate table that only places the grids, which are checked to hold the whole posterior.
    """
    priors, (term,), p = default_priors(design, kind), design.terms, len(design.fixed_names)

    def around(row, reach, count):
        return rough["mean"].iloc[row] + rough["sd"].iloc[row] * np.linspace(-reach, reach, count)

    # The likelihood depends on the intercept and an effect only through their sum, `level`.
    intercept, reach = around(0, 12, 37), max(40 * rough["sd"].iloc[0], 6 * rough["mean"].iloc[p])
    step = rough["sd"].iloc[0] / 3 if len(term.levels) < 100 else 0.04
    level = rough["mean"].iloc[0] + step * np.arange(-(reach // step), reach // step + 1)
    slope = around(1, 7, 17) if p == 2 else np.zeros(1)
    low, high = np.log(rough[["lower", "upper"]].iloc[p])
    # A half-t prior lets the SD come close to 0.
    depth, count = (1.2 * (high - low), 32) if covariance == "kass-natarajan" else (6, 80)
    log_sd = np.linspace(low - depth, high + min(2.5, 1.6 * (high - low)), count)
    psi, dispersed = np.zeros(1), kind in DISPERSIONS
    if dispersed:
        # Large values of theta all look alike, which leaves it a long tail.
        reach = 1 if kind == "gaussian" else 6
        low, high = np.log(rough[["lower", "upper"]].iloc[-1])
        psi = np.linspace(2 * low - high, high + reach * (high - low), round(9 * (2 + reach)))

    likelihood = np.zeros((len(term.levels), len(slope), len(psi), len(level)))
    for code, y, size, x, offset in zip(
        term.codes, design.y, sizes(design, kind), design.X[:, -1], design.offset
    ):
        eta = level + x * slope[:, None, None] + offset
        likelihood[code] += log_likelihood(kind, y, size, eta, np.exp(psi)[:, None])
    peaks = likelihood.max(axis=-1, keepdims=True)
    # The floors keep the products clear of subnormal numbers, which are slow.
    likelihood = np.exp(likelihood - peaks) + 1e-100
    effect = np.repeat(level[:, None] - intercept, len(log_sd), axis=1)
    mixing = step * stats.norm.pdf(effect, scale=np.tile(np.exp(log_sd), len(intercept))) + 1e-100
    mixing /= np.maximum(mixing.sum(axis=0), 1)  # for an SD under the grid's step
    marginal = likelihood @ mixing

    beta = np.stack(np.meshgrid(intercept, slope), axis=-1)[..., :p]
    joint = np.sum(np.log(marginal) + peaks, axis=0).reshape(
        len(slope), len(psi), len(intercept), len(log_sd)
    )
    joint += (
        stats.multivariate_normal(priors.beta_mean, priors.beta_cov)
        .logpdf(beta)
        .reshape(len(slope), 1, -1, 1)
    )
    joint += log_sd_density(priors, covariance)(log_sd)
    if dispersed:
        joint += log_dispersion_density(priors, kind, psi)[:, None, None]
    mass = np.exp(joint - joint.max())
    axes = [(2, intercept, np.array), (0, slope, np.array), (3, log_sd, np.exp), (1, psi, np.exp)]
    axes = [each for each in axes if len(each[1]) > 1]
    evidence = joint.max() + np.log(mass.sum() * np.prod([axis[1] - axis[0] for _, axis, _ in axes]))
    mass /= mass.sum()
    table = [summarize(axis, mass.sum(tuple({0, 1, 2, 3} - {at})), transform) for at, axis, transform in axes]
    first, second = (
        np.sum(
            likelihood @ (mixing * effect**k) / marginal * mass.reshape(marginal.shape[1:]), axis=(1, 2, 3)
        )
        for k in (1, 2)
    )
    return pd.DataFrame(table, rough.index), evidence, (first, np.sqrt(second - first**2))


def cluster_integrals(rows, beta, D, dispersion, centres, covs, count):
    """Each cluster's log p(y_i | theta), and its effects' mean, covariance and third central moment.

    The grid has `count` even steps an axis, out to 8 of the rough `covs`' SDs from `centres`.
    """
    r, axis, found = len(D), np.linspace(-8, 8, count), []
    grid = np.stack(np.meshgrid(*[axis] * r), axis=-1).reshape(-1, r)
    for i, (centre, root) in enumerate(zip(centres, np.linalg.cholesky(covs))):
        own, u = rows.cluster == i, centre + grid @ root.T
        eta = rows.offset[own] + rows.X[own] @ beta + u @ rows.Z[own].T
        values = log_likelihood(rows.kind, rows.y[own], rows.size[own], eta, dispersion).sum(axis=1)
        values += (
            stats.multivariate_normal(cov=D).logpdf(u) + np.log(np.diag(root) * (axis[1] - axis[0])).sum()
        )
        weights = special.softmax(values)
        gaps = u - weights @ u
        found.append((special.logsumexp(values), weights @ u, gaps.T * weights @ gaps, weights @ gaps**3))
    return tuple(map(np.array, zip(*found)))


def gaussian_two_factors(design, rough, covariance="kass-natarajan"):
    """The estimate table and log p(y) of `y ~ 1 + (1 | a) + (1 | b)` with a Gaussian response.

    Given the three SDs, y is normal. `rough` places their grids.
    """
    priors, n = default_priors(design, "gaussian"), len(design.y)
    lows, highs = np.log(rough[["lower", "upper"]].to_numpy()[1:].T)
    axes = [np.linspace(1.8 * low - 0.8 * high, 2.3 * high - 1.3 * low, 21) for low, high in zip(lows, highs)]
    C = np.hstack([design.X, *(np.eye(len(term.levels))[term.codes] for term in design.terms)])
    y, counts = design.y - priors.beta_mean[0], [1, *(len(term.levels) for term in design.terms)]
    joint, means, variances = np.empty((3, 21, 21, 21))
    noise = np.exp(2 * axes[2])[:, None]
    for i, j in np.ndindex(21, 21):
        sds = np.repeat([np.sqrt(priors.beta_cov[0, 0]), np.exp(axes[0][i]), np.exp(axes[1][j])], counts)
        values, vectors = np.linalg.eigh(C.T @ C * np.outer(sds, sds))
        pull = y @ C * sds @ vectors
        squares = (y @ y - np.sum(pull**2 / (values + noise), axis=1)) / noise[:, 0]
        joint[i, j] = (
            -(n * np.log(2 * np.pi * noise[:, 0]) + np.log1p(values / noise).sum(axis=1) + squares) / 2
        )
        means[i, j] = priors.beta_mean[0] + pull / (values + noise) @ vectors[0] * sds[0]
        variances[i, j] = noise / (values + noise) @ (vectors[0] * sds[0]) ** 2
    first, second = (log_sd_density(priors, covariance, term)(axes[term]) for term in range(2))
    joint += first[:, None, None] + second[:, None] + log_dispersion_density(priors, "gaussian", axes[2])
    mass, intercept = (
        special.softmax(joint),
        rough["mean"].iloc[0] + rough["sd"].iloc[0] * np.linspace(-9, 9, 61),
    )
    density = stats.norm.pdf(intercept[:, None], means.ravel(), np.sqrt(variances.ravel())) @ mass.ravel()
    table = [summarize(intercept, density / density.sum(), np.array)]
    table += [summarize(axis, mass.sum(tuple({0, 1, 2} - {at})), np.exp) for at, axis in enumerate(axes)]
    return pd.DataFrame(table, rough.index), special.logsumexp(joint) + sum(
        np.log(axis[1] - axis[0]) for axis in axes
    )


def binomial_cross_validation(design):
    """Each row's P(its predicted logit >= its own), for one binomial row a unit and no covariate.

    The prediction is from the exact posterior without that row, under the prior of the whole data.
    The row's own rate is the beta distribution that Jeffreys' prior gives.
    """
    priors, y, size = default_priors(design, "logit"), design.y[:, None], design.trials[:, None]
    level = special.logit(y.sum() / size.sum()) + np.linspace(-4, 4, 401)
    intercept, log_sd = (axis.ravel() for axis in np.meshgrid(level[140:261:2], np.linspace(-3.5, 1, 40)))
    law = stats.norm(intercept, np.exp(log_sd))
    own = np.log(np.exp(log_likelihood("logit", y, size, level)) @ law.pdf(level[:, None]) + 1e-300)
    prior = stats.norm.logpdf(intercept, scale=priors.beta_cov[0, 0] ** 0.5) + log_sd_density(
        priors, "kass-natarajan"
    )(log_sd)
    without = special.softmax(prior + own.sum(axis=0) - own, axis=1)
    replicate = special.softmax(log_likelihood("logit", y + 0.5, size + 1, level), axis=1)
    return np.sum(replicate @ law.sf(level[:, None]) * without, axis=1)
