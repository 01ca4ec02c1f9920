"""Column moments that merge across chunks, and the map that whitens the columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats, as_sparse, column_products, lower_inverse, slices
from glmmvb._threads import threaded_map

_CHUNK = 250_000


def _with_ones(columns: Floats, origin: Floats) -> Floats:
    """`columns` less `origin`, then a column of ones."""
    joined = np.empty((len(columns), len(origin) + 1), order="F")
    np.subtract(columns, origin, out=joined[:, :-1])
    joined[:, -1] = 1.0
    return joined


@dataclass(frozen=True)
class Moments:
    """The total weight, weighted means and centred cross-products of some columns."""

    weight: float
    mean: Floats
    products: Floats

    @staticmethod
    def of(columns: Floats, weights: Floats, threads: int = 1) -> Moments:
        width = columns.shape[1]
        nothing = Moments(0.0, np.zeros(width), np.zeros((width, width)))
        if len(weights) and columns.strides[0] == 0:
            return Moments(float(weights.sum()), columns[0].copy(), nothing.products)

        def of_chunk(at: slice) -> Moments:
            block, weight = columns[at], weights[at]
            if not weight.any():
                return nothing
            # Measured from one of the rows, a constant column has no spread at all.
            origin = block[weight.argmax()]
            rows = _with_ones(block, origin)
            if weight.min() < 1 or weight.max() > 1:
                rows *= np.sqrt(weight)[:, None]
            products = column_products(rows)
            total, shift = products[-1, -1], products[-1, :-1] / products[-1, -1]
            return Moments(float(total), origin + shift, products[:-1, :-1] - total * np.outer(shift, shift))

        chunks = slices(len(weights), max(1000, 8 * width, _CHUNK // (width + 1)))
        return sum(threaded_map(of_chunk, chunks, threads), nothing)

    def __add__(self, other: Moments) -> Moments:
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, gap = self.weight + other.weight, other.mean - self.mean
        between = np.outer(gap, gap) * (self.weight * other.weight / weight)
        return Moments(
            weight, self.mean + gap * (other.weight / weight), self.products + other.products + between
        )

    @property
    def variances(self) -> Floats:
        return np.diag(self.products) / self.weight

    @property
    def root_mean_square(self) -> Floats:
        return np.sqrt(self.mean**2 + self.variances)


@dataclass(frozen=True)
class Whitening:
    """Columns times `to_user` are orthogonal and of one length. It also maps coefficients back."""

    to_user: Floats
    centre: Floats

    @staticmethod
    def of(moments: Moments, size: float, *, full_rank: bool = True) -> Whitening:
        """Leaves each column with root mean square `size`, or a redundant one with none."""
        width = len(moments.mean)
        if width == 0:
            return Whitening(np.zeros((0, 0)), moments.mean)
        sd = np.sqrt(moments.variances)
        varying = np.flatnonzero(sd)
        correlation = (
            moments.products[np.ix_(varying, varying)] / moments.weight / np.outer(*[sd[varying]] * 2)
        )
        values, vectors = np.linalg.eigh(correlation)
        # The means stay apart from the spread: squared together, a timestamp would look like the intercept.
        root = np.zeros((width + 1, width))
        root[0] = moments.mean
        root[1 : len(varying) + 1, varying] = (vectors * np.sqrt(np.maximum(values, 1e-16))).T * sd[varying]
        upper = np.asarray(np.linalg.qr(root, mode="r"))
        upper *= np.where(np.diag(upper) < 0, -1.0, 1.0)[:, None]
        if not full_rank:
            redundant = np.flatnonzero(np.diag(upper) <= 1e-6 * sd + 1e-14 * np.abs(moments.mean))
            scale = moments.root_mean_square[redundant]
            upper[redundant, redundant] = np.where(scale > 0, scale, 1.0)
        return Whitening(size * lower_inverse(upper.T).T, moments.mean)

    def apply(self, columns: Floats, width: int | None = None) -> Floats:
        """The whitened columns, by row in memory, padded with zeros to `width`."""
        count = len(self.to_user)
        to_white = np.zeros((count + 1, count if width is None else width))
        to_white[:, :count] = np.vstack([self.to_user, self.centre @ self.to_user])
        if len(columns) > 1 and columns.strides[0] == 0:
            return np.repeat(self.apply(columns[:1], width), len(columns), axis=0)
        if (sparse := as_sparse(columns)) is not None:
            # Only a column that is seldom 0 can lie so far from 0 that it needs centring first.
            full = 2 * np.bincount(sparse.indices, minlength=count) > len(columns)
            to_white[count, :count] = (self.centre * full) @ self.to_user
            white = sparse @ (to_white[:count] * ~full[:, None])
            for at in slices(len(white), 256):
                white[at] += _with_ones(columns[at, full], self.centre[full]) @ to_white[np.append(full, True)]
            return white
        return np.ascontiguousarray(_with_ones(columns, self.centre) @ to_white)
