"""The covariance of the global Gaussian, from its precision: a dense corner, a border and blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from glmmvb._arrays import LAPACK_SIZE, Floats, lower_inverse, padded
from glmmvb._lazy import cached_property, lapack
from glmmvb.kernels.matrices import invert_small
from glmmvb.model.blocks import Bands
from glmmvb.model.layout import Layout
from glmmvb.model.model import Model
from glmmvb.variational.bands import BandFactor
from glmmvb.variational.messages import Information

_MOST_ITERATIONS = 300


def invert_positive(matrix: Floats) -> tuple[Floats, float]:
    """The inverse and log determinant, from the lower triangle. NaN unless it is positive definite."""
    if len(matrix) < LAPACK_SIZE:
        inverse = np.empty(matrix.shape)
        return inverse, invert_small(matrix, inverse)
    root, failed = lapack().dpotrf(matrix, lower=1)
    if failed:
        return np.full_like(matrix, np.nan), np.nan
    inverse = lower_inverse(root)
    return inverse.T @ inverse, 2 * float(np.log(root.diagonal()).sum())


def with_priors(layout: Layout, information: Floats, Lambdas: Mapping[int, Floats]) -> Floats:
    """b's precision in dense blocks, from its `information` and each further factor's Lambda."""
    blocks, precision = layout.blocks.dense, np.array(layout.blocks.in_full(information))
    for factor, Lambda in Lambdas.items():
        if (relation := layout.parameters.relations.get(factor)) is None:
            precision[blocks.own_entries(factor)] += Lambda
            continue
        for units, stack in zip(relation.members, relation.precisions):
            precision[blocks.entries_among(factor, units)] += (
                stack[:, :, None, :, None] * Lambda[:, None]
            ).ravel()
    return precision


class _BlockFactor:
    """The Cholesky factors of a stack of blocks, given by their lower triangles, which it overwrites."""

    def __init__(self, stack: Floats) -> None:
        self._large, self._roots = stack.shape[1] >= LAPACK_SIZE, stack
        if self._large:
            # Read in Fortran's order, each block is its own transpose.
            failed = any(lapack().dpotrf(block.T, overwrite_a=1, clean=1)[1] for block in stack)
        else:
            try:
                self._roots = np.sqrt(stack) if stack.shape[1] == 1 else np.linalg.cholesky(stack)
                failed = False
            except np.linalg.LinAlgError:
                failed = True
        if failed:
            self._roots = np.zeros_like(stack) + np.diag(np.full(stack.shape[1], np.nan))
        self.log_determinant = 2 * float(np.log(np.einsum("nii->ni", self._roots)).sum())

    @cached_property
    def inverse_roots(self) -> Floats:
        if self._large:
            return np.array([lapack().dtrtri(root.T)[0].T for root in self._roots])
        return 1 / self._roots if self._roots.shape[1] == 1 else np.linalg.inv(self._roots)

    def solve(self, right: Floats) -> Floats:
        stacked = right.reshape(*self._roots.shape[:2], right.shape[1])
        if self._large and right.size:
            return np.vstack([lapack().dpotrs(root.T, part)[0] for root, part in zip(self._roots, stacked)])
        if self._roots.shape[1] == 1:
            return right * self.inverse_roots[:, 0] ** 2
        return (self.inverse_roots.transpose(0, 2, 1) @ (self.inverse_roots @ stacked)).reshape(right.shape)

    def probes(self, normals: Floats) -> tuple[Floats, Floats]:
        """L^-T and L times `normals`, for the factors L."""
        stacked = normals.reshape(*self._roots.shape[:2], -1)
        products = self.inverse_roots.transpose(0, 2, 1) @ stacked, self._roots @ stacked
        return products[0].reshape(normals.shape), products[1].reshape(normals.shape)

    def write_inverse(self, stack: Floats) -> None:
        """Only the lower triangles can be relied on."""
        if self._large:
            stack[:] = self._roots
            for block in stack:
                lapack().dpotri(block.T, overwrite_c=1)
        else:
            stack[:] = self.inverse_roots.transpose(0, 2, 1) @ self.inverse_roots


class GlobalGaussian:
    """beta has covariance `beta_cov`. Given beta, b moves by -`b_on_beta` times its change and has `b_cov`.

    Where the blocks are not exact, `times` multiplies by b's whole information, and solves are by
    conjugate gradients from `guess`, an earlier `b_on_beta`.
    """

    def __init__(
        self,
        model: Model,
        information: Information,
        hyper: Floats,
        times: Callable[[Floats], Floats] | None = None,
        guess: Floats | None = None,
    ) -> None:
        self._blocks, self._times = model.layout.blocks, times
        self._Lambdas = {at: model.parameters.precision(hyper, at) for at in self._blocks.unit_columns}
        self._layout, self._parameters, self._information = model.layout, model.parameters, information.blocks
        self._band = None
        if isinstance(self._blocks, Bands):
            self._band = BandFactor(self._blocks, information.blocks, self._Lambdas[0])
        self.b_on_beta = self._solve_b(information.border, guess)
        explained = information.border.T @ self.b_on_beta
        self.beta_precision = information.dense + model.beta_prior.precision - 0.5 * (explained + explained.T)
        self.beta_cov, log_determinant = invert_positive(self.beta_precision)
        self._newton = self.beta_cov
        if model.least_precision and np.isfinite(log_determinant):
            values, vectors = np.linalg.eigh(self.beta_precision)
            values = np.maximum(values, model.least_precision)
            self.beta_cov, log_determinant = (vectors / values) @ vectors.T, float(np.log(values).sum())
        factors: list[Any] = [self._band] if self._band else [factor for _, factor in self._factors]
        self.log_precision = log_determinant + sum(factor.log_determinant for factor in factors)

    @cached_property
    def _factors(self) -> list[tuple[slice, _BlockFactor]]:
        """Of the dense blocks. With bands, only the units' summaries need them."""
        precision = with_priors(self._layout, self._information, self._Lambdas)
        return [(at, _BlockFactor(stack)) for at, stack in self._blocks.dense.stacks(precision)]

    def solve_blocks(self, right: Floats) -> Floats:
        if self._band:
            return self._band.solve(right)
        return np.concatenate([right[:0], *(factor.solve(right[at]) for at, factor in self._factors)])

    def _times_precision(self, columns: Floats) -> Floats:
        assert self._times is not None
        wide = np.zeros((len(columns), padded(columns.shape[1])))
        wide[:, : columns.shape[1]] = columns
        product = self._times(wide)[:, : columns.shape[1]]
        for factor, Lambda in self._Lambdas.items():
            own = self._blocks.seen_columns(factor)
            product[own] += Lambda @ self._parameters.across_units(factor, columns[own])
        return product

    def _solve_b(self, right: Floats, guess: Floats | None = None, tolerance: float = 1e-3) -> Floats:
        """Each column's squared error, measured by the precision, ends below `tolerance`."""
        if self._blocks.exact:
            return self.solve_blocks(right)
        solution = np.zeros_like(right) if guess is None else guess.copy()
        residual = right.copy() if guess is None else right - self._times_precision(guess)
        direction = self.solve_blocks(residual)
        size = np.sum(residual * direction, axis=0)
        for _ in range(_MOST_ITERATIONS):
            if not (size > tolerance).any():
                break
            product = self._times_precision(direction)
            step = size / np.maximum(np.sum(direction * product, axis=0), 1e-300)
            solution += step * direction
            residual -= step * product
            scaled, last = self.solve_blocks(residual), size
            size = np.sum(residual * scaled, axis=0)
            direction = scaled + size / np.maximum(last, 1e-300) * direction
        return solution

    def missed(self, signs: Floats) -> tuple[Floats, Floats, float]:
        """Two arrays like `signs` (G, k), whose columns' products average to what `b_cov` lacks.

        Also what `log_precision` has too much, to second order.
        """
        draws, pulls = map(np.concatenate, zip(*(factor.probes(signs[at]) for at, factor in self._factors)))
        rest = pulls - self._times_precision(draws)
        excess = 0.5 * np.vdot(rest, self.solve_blocks(rest)) / signs.shape[1]
        return self._solve_b(rest, None, 0.01), draws, float(excess)

    def beta_part(self, gradient: Floats) -> Floats:
        """The first p of `solve`."""
        p = len(self.beta_cov)
        return self._newton @ (gradient[:p] - gradient[p:] @ self.b_on_beta)

    def solve(self, gradient: Floats) -> Floats:
        """The covariance of gamma times `gradient` (p + G,)."""
        p, beta = len(self.beta_cov), self.beta_part(gradient)
        b = self.solve_blocks(gradient[p:, None])
        if not self._blocks.exact:
            b = self._solve_b(gradient[p:, None], None, 1e-4 * float(gradient[p:] @ b[:, 0]))
        return np.concatenate([beta, b[:, 0] - self.b_on_beta @ beta])

    @cached_property
    def _dense_cov(self) -> Floats:
        cov = np.empty(self._blocks.dense.storage)
        for (_, factor), (_, stack) in zip(self._factors, self._blocks.dense.stacks(cov)):
            factor.write_inverse(stack)
        return cov

    @cached_property
    def b_cov(self) -> Floats:
        """The lower triangles of the blocks."""
        return self._band.entries() if self._band else self._dense_cov

    def unit_covs(self, factor: int, *, given_beta: bool = False) -> Floats:
        """(units, r, r) covariances of a further factor's effects."""
        columns = self._blocks.seen_columns(factor)
        covs, b_on_beta = self._dense_cov[self._blocks.dense.own_entries(factor)], self.b_on_beta[columns]
        covs = np.where(columns[0, :, None] < columns[0], covs.swapaxes(1, 2), covs)
        return covs if given_beta else covs + b_on_beta @ self.beta_cov @ b_on_beta.swapaxes(1, 2)

    def kindred_covs(self, factor: int) -> Iterator[Floats]:
        """For each of a `Relation`'s stacks, the lower triangles (count, size, r, size, r) of `b_cov`."""
        for units in self._parameters.relations[factor].members:
            (count, size), r = units.shape, len(self._Lambdas[factor])
            covs = self.b_cov[self._blocks.entries_among(factor, units)].reshape(count, size * r, size * r)
            yield np.tril(covs).reshape(count, size, r, size, r)

    def summed_cov(self, factor: int) -> Floats:
        """(r, r): the sum of a linked factor's units' covariances, wherever Lambda is not 0.

        For related units it is over all pairs, each times its entry of P.
        """
        on_beta = self.b_on_beta[self._blocks.seen_columns(factor)]
        total = np.tensordot(
            on_beta @ self.beta_cov, self._parameters.across_units(factor, on_beta), ([0, 2],) * 2
        )
        if self._band:
            return total + self._band.summed_inverse()
        if (relation := self._parameters.relations.get(factor)) is None:
            return total + self.unit_covs(factor, given_beta=True).sum(axis=0)
        for stack, covs in zip(relation.precisions, self.kindred_covs(factor)):
            lower = np.einsum("nij,niajb->ab", stack, covs)
            total += lower + lower.T - np.diag(np.einsum("nii,niaia->a", stack, covs))
        return total

    def b_root(self) -> Any:
        """A CSR matrix whose product with its transpose is `b_cov`, or None if there is no b."""
        if not self._factors:
            return None
        from scipy import sparse

        parts = []
        for _, factor in self._factors:
            roots = factor.inverse_roots.transpose(0, 2, 1).astype(np.float32)
            places = np.arange(len(roots) + 1)
            parts.append(sparse.bsr_matrix((roots, places[:-1], places)).tocsr())
        root = parts[0] if len(parts) == 1 else sparse.block_diag(parts, format="csr")
        root.eliminate_zeros()
        return root
