"""Moments, quantiles and resampling of weighted draws."""

from __future__ import annotations

import numpy as np

from glmmvb._arrays import Floats, Ints


def normalized(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def log_mean_exp(values: Floats) -> Floats:
    """The log of the mean of exp(values) along the last axis."""
    top = values.max(axis=-1)
    return top + np.log(np.mean(np.exp(values - top[..., None]), axis=-1))


def effective_size(weights: Floats) -> float:
    return 1 / float(weights @ weights)


def tail_size(values: Floats, weights: Floats) -> float:
    """The fewest effective draws behind the 5% or 95% quantile of a column of `values` (S, k)."""
    ordered = weights[np.argsort(values.T)]
    below, squares = np.cumsum(ordered, axis=1) - ordered / 2, ordered * ordered
    tails = np.concatenate([np.sum(squares * tail, axis=1) for tail in (below < 0.05, below > 0.95)])
    return 0.05 * 0.95 / float(0.9 * tails.max() + 0.05**2 * (weights @ weights))


def tempered(log_weights: Floats, size: float) -> Floats:
    """The weights, flattened as far as needed for an effective `size`."""
    finite = np.isfinite(log_weights)
    for power in 0.6 ** np.arange(40):
        weights = normalized(np.where(finite, power * log_weights, -np.inf))
        if effective_size(weights) >= min(size, 0.9 * finite.sum()):
            break
    return weights


def weighted_moments(draws: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean (d,) and covariance (d, d) of `draws` (S, d)."""
    mean = weights @ draws
    centred = draws - mean
    return mean, (centred.T * weights) @ centred


def weighted_quantiles(values: Floats, weights: Floats, probabilities: Floats) -> Floats:
    """(len(probabilities), k) quantiles of the columns of `values` (S, k)."""
    quantiles = np.empty((len(probabilities), values.shape[1]))
    for k, column in enumerate(values.T):
        order = np.argsort(column)
        ordered = weights[order]
        quantiles[:, k] = np.interp(probabilities, np.cumsum(ordered) - ordered / 2, column[order])
    return quantiles


def resample(weights: Floats, n: int, offset: float = 0.5) -> Ints:
    """Indexes of n draws by systematic resampling; `offset` is uniform on (0, 1)."""
    return np.minimum(np.searchsorted(np.cumsum(weights), (np.arange(n) + offset) / n), len(weights) - 1)


def pareto_k(log_weights: Floats) -> float:
    """The shape of a generalized Pareto fitted to the largest weights, by Zhang and Stephens' estimator.

    Above 0.7 the weighted averages are not to be trusted.
    """
    count = int(min(0.2 * len(log_weights), 3 * np.sqrt(len(log_weights))))
    top = np.exp(np.sort(log_weights)[-count - 1 :] - log_weights.max())
    excess = top[1:] - top[0]
    quartile = excess[int(count / 4 + 0.5) - 1]
    if quartile <= 1e-250:
        return -np.inf if excess[-1] < 0.5 else np.inf
    points = 30 + int(np.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = normalized(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    # Ten imaginary weights with shape 0.5 steady the estimate.
    return float((np.log1p(-rate * excess).sum() + 5) / (count + 10))
