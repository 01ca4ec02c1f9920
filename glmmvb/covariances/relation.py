"""A known covariance A between a factor's units, so that all their effects have the covariance A x D."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb._lazy import cached_property, lapack

_RIDGE = 1e-5
"""This share of its mean is added to A's diagonal, so that a singular A, as of clones, has an inverse."""


class IndefiniteError(ValueError):
    """A is not positive semi-definite. The argument is a unit at which that shows."""


def _linked_sets(matrix: Floats) -> Ints:
    """Each unit's set, named by its first unit."""
    sets = np.full(len(matrix), -1)
    for first in range(len(matrix)):
        reached = np.array([first] * (sets[first] < 0).item(), dtype=np.intp)
        while len(reached):
            sets[reached] = first
            reached = np.flatnonzero(matrix[reached].any(axis=0) & (sets < 0))
    return sets


@dataclass(frozen=True, eq=False)
class Relation:
    """Units that A links, however remotely, are a *kindred*. The algebra works on stacks of those."""

    matrix: Floats

    def __getstate__(self) -> dict[str, Any]:
        return {"matrix": self.matrix}

    @property
    def is_identity(self) -> bool:
        return bool((self.matrix.diagonal() == 1).all()) and np.count_nonzero(self.matrix) == len(self.matrix)

    @cached_property
    def mean_variance(self) -> float:
        return float(self.matrix.diagonal().mean())

    def variances(self, codes: Ints) -> Floats:
        """A's diagonal. A code past the last level is an unrelated unit, which has the mean."""
        return np.append(self.matrix.diagonal(), self.mean_variance)[np.minimum(codes, len(self.matrix))]

    @cached_property
    def kindred(self) -> Ints:
        """Each unit's."""
        return _linked_sets(self.matrix)

    @cached_property
    def members(self) -> list[Ints]:
        """For each size of kindred, (count, size) units in order."""
        sizes = np.bincount(self.kindred)[self.kindred]
        order = np.lexsort((self.kindred, sizes))
        return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]

    @cached_property
    def roots(self) -> list[Floats]:
        """The Cholesky factors, (count, size, size) each."""
        stacks = [self.matrix[own[:, :, None], own[:, None]] for own in self.members]
        for members, stack in zip(self.members, stacks):
            np.einsum("nii->ni", stack)[:] += _RIDGE * self.mean_variance
            for units, block in zip(members, stack):
                # Read in Fortran's order, each block is its own transpose.
                if failed := lapack().dpotrf(block.T, overwrite_a=1, clean=1)[1]:
                    raise IndefiniteError(int(units[failed - 1]))
        return stacks

    @cached_property
    def precisions(self) -> list[Floats]:
        """The same for the inverse P."""
        stacks = [root.copy() for root in self.roots]
        for stack in stacks:
            for block in stack:
                lapack().dpotri(block.T, overwrite_c=1)
            stack += np.tril(stack, -1).swapaxes(1, 2)
        return stacks

    @cached_property
    def log_precision(self) -> float:
        """log |P|."""
        return -2 * sum(float(np.log(np.einsum("nii->ni", root)).sum()) for root in self.roots)

    @cached_property
    def own_precisions(self) -> Floats:
        """P's diagonal: each unit's precision given the others."""
        diagonal = np.empty(len(self.matrix))
        for own, stack in zip(self.members, self.precisions):
            diagonal[own] = np.einsum("nii->ni", stack)
        return diagonal

    def apply(self, stacks: Iterable[Floats], values: Floats) -> Floats:
        """The matrix that those stacks make up, times `values` (units, ...)."""
        product = np.empty(values.shape)
        for own, stack in zip(self.members, stacks):
            taken = values[own]
            product[own] = (stack @ taken.reshape(*own.shape, -1).astype(stack.dtype)).reshape(taken.shape)
        return product

    def solve(self, values: Floats) -> Floats:
        """P times `values` (units, ...)."""
        return self.apply(self.precisions, values)
