"""Seeded standard noise: Sobol points, and normals that are a function of a key."""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb._lazy import special
from glmmvb.montecarlo.sobol import sobol_points

_POOL_BITS = 16
_LARGEST_SKEW = 2.0


@lru_cache(maxsize=16)
def sobol_normals(n: int, d: int, seed: int) -> Floats:
    """(n, d) scrambled Sobol points as standard normals, read-only. n is a power of 2."""
    normals = special().ndtri(sobol_points(n, d, np.random.default_rng([seed, d])))
    normals.flags.writeable = False
    return normals


def standardized(draws: Floats) -> Floats:
    """`draws` (n, d), moved as little as possible to have mean 0 and covariance I exactly."""
    centred = draws - draws.mean(axis=0)
    values, vectors = np.linalg.eigh(centred.T @ centred / len(draws))
    return centred @ ((vectors / np.sqrt(values)) @ vectors.T)


@lru_cache(maxsize=8)
def exact_normals(d: int, seed: int) -> Floats:
    """At least 2,048 Sobol normals in d dimensions with exact mean and covariance, read-only."""
    normals = standardized(sobol_normals(max(2048, 1 << (2 * d).bit_length()), d, seed))
    normals.flags.writeable = False
    return normals


@lru_cache(maxsize=64)
def _chi_square_table(df: float) -> tuple[Floats, Floats]:
    """The cube root of a chi-square is nearly linear in the normal score, so a coarse grid is enough."""
    grid = np.linspace(-6.2, 6.2, 63)
    return grid, np.cbrt(2 * special().gammaincinv(df / 2, special().ndtr(grid)))


def chi_square(normals: Floats, df: float) -> Floats:
    """Chi-square variates with the same quantiles as `normals`."""
    root = np.interp(normals, *_chi_square_table(df))
    return root * root * root


@cache
def _pool() -> Floats:
    return special().ndtri((np.arange(1 << _POOL_BITS) + 0.5) / (1 << _POOL_BITS))


def _scramble(bits: Ints) -> Ints:
    """The SplitMix64 finalizer, in place."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


def keyed_normals(stream: tuple[int, ...], keys: Ints, n: int) -> Floats:
    """(len(keys), n) independent standard normals; a row depends only on `stream` and its key."""
    salt = np.random.SeedSequence(stream).generate_state(1, np.uint64)
    words = np.arange(-(-n // 4), dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = _scramble(_scramble(keys.astype(np.uint64) + salt)[:, None] + words)
    return _pool().take(bits.astype("<u8", copy=False).view("<u2")[:, :n])


def skewed(normals: Floats | float, skewness: Floats) -> Floats:
    """Standard normals mapped to a shifted lognormal with mean 0, variance 1 and that skewness."""
    skewness = np.clip(skewness, -_LARGEST_SKEW, _LARGEST_SKEW)
    spread = 2 * np.sinh(np.arcsinh(np.where(np.abs(skewness) < 1e-6, 1e-6, skewness) / 2) / 3)
    sigma = np.copysign(np.sqrt(np.log1p(spread**2)), spread)
    return np.expm1(sigma * normals - sigma**2 / 2) / spread
