"""A posterior of a few parameters, by summing over a grid."""

import numpy as np
import pandas as pd
from scipy import special


def grid_around(centre, cov, points, reach=6.5):
    """A grid along the axes of that normal, and the log volume of a cell. The steps are never aligned."""
    steps, k = np.linspace(-reach, reach, points), len(centre)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(k, k)))[0]
    root = np.linalg.cholesky(cov) @ turn
    nodes = np.stack(np.meshgrid(*[steps] * k), axis=-1).reshape(-1, k)
    nodes = nodes[np.linalg.norm(nodes, axis=1) <= reach]
    return centre + nodes @ root.T, k * np.log(steps[1] - steps[0]) + np.linalg.slogdet(root)[1]


def grid_for(fit, logged, points, reach=6.5):
    """Placed by the fit's draws, with the last `logged` parameters on the log scale."""
    draws = fit.draws().to_numpy(copy=True)
    draws[:, draws.shape[1] - logged :] = np.log(draws[:, draws.shape[1] - logged :])
    return grid_around(draws.mean(axis=0), np.atleast_2d(np.cov(draws.T)), points, reach)


def summarize(values, log_density, log_volume, names):
    """An estimate table of `values` (points, k), and the log evidence."""
    weights, rows = special.softmax(log_density), []
    for column in values.T:
        order, mean = np.argsort(column), weights @ column
        shares = np.cumsum(weights[order]) - weights[order] / 2
        limits = np.interp([0.025, 0.975], shares, column[order])
        rows.append([mean, np.sqrt(weights @ (column - mean) ** 2), *limits])
    table = pd.DataFrame(rows, names, ["mean", "sd", "lower", "upper"])
    return table, special.logsumexp(log_density) + log_volume


def log_exponential_prior(log_value, power, scale=1.0):
    """Of a log, where the value to that power is exponential with mean `scale`."""
    return np.log(abs(power) / scale) + power * log_value - np.exp(power * log_value) / scale
