"""The combinations of X's columns that are 0 in every fitted row. They tell which cells the data lack."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.results.state import FitState

TOLERANCE = 1e-7
"""Under this, a part of a vector of length 1 is rounding. The columns were dropped by the same measure."""


class Relations(NamedTuple):
    """`(X / sizes) @ vectors` is 0, where X has its dropped columns. Each vector has length 1."""

    vectors: Floats
    sizes: Floats


def relations(state: FitState) -> Relations:
    """Measured in each column's own size, so that no covariate's unit decides what counts as 0."""
    recipe = state.recipe
    sizes, vectors = np.zeros(recipe.fixed.width), np.zeros((recipe.fixed.width, len(recipe.aliases)))
    sizes[recipe.kept] = kept = np.linalg.norm(np.linalg.inv(state.posterior.beta_map), axis=0)
    for vector, alias in zip(vectors.T, recipe.aliases):
        vector[:] = np.array(alias.weights) * sizes
        sizes[alias.position] = np.abs(vector).max() or kept.min(initial=1.0)
        vector[alias.position] = -sizes[alias.position]
    return Relations(without_rounding(vectors / np.linalg.norm(vectors, axis=0), 1.0), sizes)


def without_rounding(values: Floats, size: Floats | float) -> Floats:
    """With 0 for whatever is rounding beside numbers of that `size`."""
    return np.where(np.abs(values) > TOLERANCE * size, values, 0.0)


def null_space(matrix: Floats) -> Floats:
    """Orthonormal columns that span what `matrix` takes to 0. Its entries are at most about 1."""
    _, values, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    return right[np.count_nonzero(values > TOLERANCE) :].T
