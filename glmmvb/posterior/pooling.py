"""One posterior of the globals from those of several imputed copies of the data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from glmmvb.posterior.draws import Posterior


def pooled_posterior(parts: Sequence[Posterior]) -> Posterior:
    """Their equal mixture, on the first one's columns, with the variance of Rubin's rules.

    A mixture of m has (m - 1) / m times the variance B between their means, and the rules allow (m + 1) / m
    for having only m. So each draw also moves at random along its own part's distance from the centre.
    """
    parameters, count, rng = parts[0].parameters, len(parts), np.random.default_rng(0)
    draws = [part.theta_in(parameters) for part in parts]
    means = np.array([part.weights @ theta for part, theta in zip(parts, draws)])
    for part, theta, distance in zip(parts, draws, means - means.mean(axis=0)):
        noise = rng.normal(size=len(theta))
        noise -= part.weights @ noise
        theta += np.outer(noise * np.sqrt(2 / max(count - 1, 1) / (part.weights @ noise**2)), distance)
    weights = np.concatenate([part.weights for part in parts]) / count
    return Posterior(np.vstack(draws), parameters, weights, normal=False)
