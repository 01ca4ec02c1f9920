"""The evidence from the chains' draws, by Meng and Wong's bridge sampling.

The positions are near normal, so a normal overlaps them even in a thousand dimensions.
"""

from __future__ import annotations

import math

import numpy as np

from glmmvb._arrays import LANES, Floats
from glmmvb._lazy import special
from glmmvb.samplers.chains.hamiltonian import ChainState, LogDensity
from glmmvb.samplers.chains.run import ChainDraws

_LARGEST_ERROR = 0.25
_MOST_ITERATIONS = 160


def _solve(posterior: Floats, proposal: Floats) -> tuple[float, float]:
    """From as many log ratios of the density to the normal's under each: the estimate, and the overlap."""
    expit, low, high = special().expit, posterior.min() - 50, posterior.max() + 50
    for _ in range(60):
        middle = (low + high) / 2
        overlap = expit(middle - posterior).mean()
        low, high = (middle, high) if expit(proposal - middle).mean() > overlap else (low, middle)
    return float(middle), float(overlap)


def log_evidence(
    density: LogDensity, sample: ChainDraws, leading: int, rng: np.random.Generator
) -> float | None:
    """None where the overlap is too slight. The normal's covariance is dense in the `leading` positions."""
    half = len(sample.positions) // 2
    first, chosen = sample.positions[:half], slice(half, None, -(-half // _MOST_ITERATIONS))
    mean, sds = first.mean(axis=(0, 2), dtype=float)[:, None], first.std(axis=(0, 2), dtype=float)[:, None]
    if not (sds > 0).all() or leading > half * LANES / 4:
        return None
    white = np.hstack(list((first[:, :leading] - mean[:leading]) / sds[:leading]))
    root = np.linalg.cholesky(white @ white.T / white.shape[1] + 1e-9 * np.eye(leading))
    inverse, volume = np.linalg.inv(root), np.log(sds).sum() + np.log(root.diagonal()).sum()
    posterior, proposal = [], []
    for x, value in zip(sample.positions[chosen], sample.values[chosen]):
        z = (x - mean) / sds
        z[:leading] = inverse @ z[:leading]
        posterior.append(value + 0.5 * np.sum(z * z, axis=0))
        z = rng.standard_normal(x.shape)
        half_square, z[:leading] = 0.5 * np.sum(z * z, axis=0), root @ z[:leading]
        proposal.append(ChainState.at(density, mean + sds * z).value + half_square)
    estimate, overlap = _solve(np.ravel(posterior), np.ravel(proposal))
    # The estimate's variance is (1 / overlap - 2) / n, for n independent draws of each kind.
    if not overlap * (2 + _LARGEST_ERROR**2 * min(np.size(posterior), sample.effective)) > 1:
        return None
    return estimate + float(volume) + 0.5 * len(mean) * math.log(2 * math.pi)
