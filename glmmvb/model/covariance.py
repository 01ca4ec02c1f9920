"""The log-Cholesky coordinates of a covariance matrix D = L L'.

They are L's lower triangle, row by row, with the log of each diagonal entry.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints


@cache
def triangle(r: int) -> tuple[Ints, Ints, Bools]:
    """Each coordinate's row and column in L, and whether it lies on the diagonal."""
    rows, columns = np.tril_indices(r)
    return rows, columns, rows == columns


def coordinate_count(r: int) -> int:
    return r * (r + 1) // 2


def to_root(coordinates: Floats, r: int) -> Floats:
    """L, (..., r, r), from coordinates (..., r (r + 1) / 2)."""
    if r == 1:
        return np.exp(coordinates[..., None])
    flat = np.zeros((*coordinates.shape[:-1], r * r))
    flat[..., _flat_places(r)] = coordinates
    np.exp(flat[..., :: r + 1], out=flat[..., :: r + 1])
    return flat.reshape(*flat.shape[:-1], r, r)


@cache
def _flat_places(r: int) -> Ints:
    rows, columns, _ = triangle(r)
    return rows * r + columns


def from_root(root: Floats) -> Floats:
    rows, columns, diagonal = triangle(root.shape[-1])
    coordinates = root[..., rows, columns]
    coordinates[..., diagonal] = np.log(coordinates[..., diagonal])
    return coordinates


def from_covariance(covariance: Floats) -> Floats:
    return from_root(np.linalg.cholesky(covariance))


def tangents(root: Floats) -> Floats:
    """The derivative of D in each coordinate: (coordinates, r, r)."""
    r = len(root)
    half = (_directions(r) * np.where(np.eye(r), root, 1.0)) @ root.T
    return half + half.transpose(0, 2, 1)


@cache
def _directions(r: int) -> Floats:
    return np.eye(r * r)[_flat_places(r)].reshape(-1, r, r)


@cache
def jacobian_slope(r: int) -> Floats:
    """log |dD / d coordinates| is r log 2 plus this vector times the coordinates."""
    rows, _, diagonal = triangle(r)
    return np.where(diagonal, r - rows + 1.0, 0.0)


def column_scales(coordinates: Floats, r: int) -> Floats:
    """For each coordinate below the diagonal, the diagonal entry of its column in L; 1 for the others."""
    _, columns, diagonal = triangle(r)
    return np.where(diagonal, 1.0, np.exp(coordinates[..., diagonal])[..., columns])
