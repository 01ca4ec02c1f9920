"""Summaries of units' effects, gathered shard by shard into `UnitEffects`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints, batch_cholesky, batch_outer
from glmmvb._lazy import sparse
from glmmvb.posterior.draws import UnitEffects


@dataclass(frozen=True)
class UnitBatch:
    """Some levels of one factor, with the fields of `UnitEffects`."""

    codes: Ints
    mean: Floats
    own_cov: Floats
    """What neither theta nor the shared noise explains."""
    slope: Floats
    third: Floats | None = None
    """(n, r): the third central moments of that part."""
    shared_cov: Floats | float = 0.0
    """What the shared noise explains."""
    loading: Any = None


def _noise_skew(roots: Floats, third: Floats) -> Floats:
    """The skewness of each noise component that gives `roots` times the noise these third moments."""
    skew, cubes = np.zeros_like(third), roots * roots * roots
    for a in range(third.shape[1]):
        rest = third[:, a] - np.einsum("nk,nk->n", cubes[:, a], skew)
        skew[:, a] = np.clip(rest / np.where(cubes[:, a, a] > 0, cubes[:, a, a], np.inf), -2, 2)
    return skew


def gather_units(batches: list[UnitBatch], seen: Bools, theta_cov: Floats) -> UnitEffects:
    """Empties `batches` as it goes, to hold each unit once."""
    levels, (r, d) = len(seen), batches[0].slope.shape[1:]
    mean, skew, slope = np.zeros((levels, r)), np.zeros((levels, r)), np.zeros((levels, r, d))
    cov, root, loadings = np.zeros((levels, r, r)), np.zeros((levels, r, r)), []
    while batches:
        batch = batches.pop()
        codes, own_root = batch.codes, batch_cholesky(batch.own_cov) if batch.own_cov.any() else batch.own_cov
        scaled = (batch.slope.reshape(-1, d) @ theta_cov).reshape(-1, r, d)
        mean[codes], slope[codes], root[codes] = batch.mean, batch.slope, own_root
        cov[codes] = batch.own_cov + batch.shared_cov + batch_outer(scaled, batch.slope)
        if batch.third is not None:
            skew[codes] = _noise_skew(own_root, batch.third)
        if batch.loading is not None:
            part, rows = batch.loading.tocoo(), (codes[:, None] * r + np.arange(r)).ravel()
            loadings.append((part.data.astype(np.float32), rows[part.row], part.col))
            shape = levels * r, part.shape[1]
    loading = None
    if loadings:
        values, rows, columns = map(np.concatenate, zip(*loadings))
        loading = sparse().csr_matrix((values, (rows, columns)), shape=shape)
    return UnitEffects(seen, mean, cov, slope, root, skew, loading)


def further_batch(columns: Ints, mean: Floats, slope: Floats, shared_cov: Floats) -> UnitBatch:
    """A further factor's units, from b's `mean` (G,) and `slope` (G, d). Their noise is all shared."""
    codes = np.flatnonzero(columns[:, 0] >= 0)
    own = columns[codes]
    loading = sparse().csr_matrix(
        (np.ones(own.size), own.ravel(), np.arange(own.size + 1)), (own.size, len(mean))
    )
    return UnitBatch(codes, mean[own], np.zeros_like(shared_cov), slope[own], None, shared_cov, loading)
