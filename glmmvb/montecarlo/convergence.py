"""R-hat and the effective sample size of Markov chains, after Vehtari and others (2021).

Both come from the normal scores of split chains, so no monotone transform changes them. Each is the worse of
two: for the values, which governs a mean, and for their distances from the median, which governs an SD.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from glmmvb._arrays import Floats, slices
from glmmvb._lazy import special


class Mixing(NamedTuple):
    """Each (k,)."""

    effective: Floats
    r_hat: Floats


def _normal_scores(values: Floats) -> Floats:
    """Along the last axis."""
    count, scores = values.shape[-1], np.empty(values.shape)
    table = special().ndtri((np.arange(count) + 0.625) / (count + 0.25))
    np.put_along_axis(scores, np.argsort(values, axis=-1), table[None], axis=-1)
    return scores


def _of_scores(scores: Floats) -> Mixing:
    """For (k, chains, iterations)."""
    _, chains, n = scores.shape
    means = scores.mean(axis=2)
    spectrum = np.fft.rfft(scores - means[:, :, None], 2 * n)
    covariances = np.fft.irfft(np.mean(spectrum.real**2 + spectrum.imag**2, axis=1))[:, :n] / n
    within = covariances[:, :1] * n / (n - 1)
    whole = covariances[:, :1] + means.var(axis=1, ddof=1)[:, None]
    correlations = 1 - (within - covariances) / whole
    correlations[:, 0] = 1.0
    # Geyer's rule: sums of neighbouring lags count while they are positive, and may not rise.
    pairs = correlations[:, : n // 2 * 2].reshape(len(scores), -1, 2).sum(axis=2)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1
    return Mixing(chains * n / np.maximum(time, 1 / np.log10(chains * n)), np.sqrt(whole / within)[:, 0])


def _mixing(draws: Floats) -> Mixing:
    half, chains, k = len(draws) // 2, *draws.shape[1:]
    values = draws[len(draws) - 2 * half :].T.reshape(k, -1)
    folded = np.abs(values - np.median(values, axis=1, keepdims=True))
    bulk, spread = (
        _of_scores(_normal_scores(each).reshape(k, 2 * chains, half)) for each in (values, folded)
    )
    return Mixing(np.minimum(bulk.effective, spread.effective), np.maximum(bulk.r_hat, spread.r_hat))


def mixing(draws: Floats) -> Mixing:
    """Of `draws` (iterations, chains, k), at least four iterations long."""
    parts = [_mixing(draws[:, :, at]) for at in slices(draws.shape[2], 1_000_000 // draws[:, :, 0].size)]
    return Mixing(*map(np.concatenate, zip(*parts)))
