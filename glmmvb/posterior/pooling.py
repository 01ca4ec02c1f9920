"""One posterior of the globals from those of several imputed copies of the data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.posterior.draws import Posterior


def pooled_posterior(parts: Sequence[Posterior]) -> Posterior:
    """On the first one's columns."""
    parameters, weights = parts[0].parameters, [part.weights for part in parts]
    theta = widened_mixture([part.theta_in(parameters) for part in parts], weights)
    return Posterior(theta, parameters, np.concatenate(weights) / len(parts), normal=False)


def widened_mixture(parts: Sequence[Floats], weights: Sequence[Floats]) -> Floats:
    """The parts' weighted draws (draws, figures), stacked, with the variance of Rubin's rules.

    A mixture of m has (m - 1) / m times the variance B between their means, and the rules allow (m + 1) / m
    for having only m. So each draw also moves at random along its own part's distance from the centre.
    """
    rng, moved = np.random.default_rng(0), []
    means = np.array([own @ draws for draws, own in zip(parts, weights)])
    for draws, own, distance in zip(parts, weights, means - means.mean(axis=0)):
        noise = rng.normal(size=len(draws))
        noise -= own @ noise
        moved.append(
            draws + np.outer(noise * np.sqrt(2 / max(len(parts) - 1, 1) / (own @ noise**2)), distance)
        )
    return np.vstack(moved)
