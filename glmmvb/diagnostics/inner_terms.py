"""What the rows' quadratic approximations say of the units' inner effects, at each draw."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Bools, Floats, Ints
from glmmvb.diagnostics.cells import Cells, ClusterNormals, DrawRun
from glmmvb.diagnostics.lines import SparseSums
from glmmvb.kernels.lines import add_products
from glmmvb.model.source import Additive
from glmmvb.samplers.density import Draws


@dataclass(frozen=True)
class Keyed:
    """A line of `values` for each of some sorted `keys`. Adding joins them."""

    keys: Ints
    values: Floats

    @staticmethod
    def nothing(draws: int) -> Keyed:
        return Keyed(np.zeros(0, np.int64), np.zeros((0, draws)))

    def __add__(self, other: Keyed) -> Keyed:
        if not (len(self.keys) and len(other.keys)):
            return self if len(self.keys) else other
        keys = np.union1d(self.keys, other.keys)
        values = np.zeros((len(keys), *self.values.shape[1:]))
        for part in (self, other):
            places, lines = np.searchsorted(keys, part.keys), part.values.reshape(len(part.keys), -1)
            add_products(
                places, np.arange(len(lines)), np.ones(len(lines)), lines, values.reshape(len(keys), -1)
            )
        return Keyed(keys, values)


@dataclass(frozen=True)
class InnerTerms(Additive):
    """The log-likelihood's slope and curvature in the inner effects."""

    slopes: Keyed
    """By column of b."""
    precisions: Keyed
    """By a pair of them, as first G + second."""
    noises: Keyed
    """The slopes' covariances, where crossed clusters' effects are drawn."""

    @staticmethod
    def nothing(draws: int) -> InnerTerms:
        return InnerTerms(*[Keyed.nothing(draws)] * 3)


def _pairs(groups: Ints) -> tuple[Ints, Ints]:
    """The places of each two of the sorted `groups` that are equal, both ways round and each with itself."""
    counts = np.bincount(groups)
    widths, firsts = counts[groups], (np.cumsum(counts) - counts)[groups]
    left = np.repeat(np.arange(len(groups)), widths)
    return left, np.arange(len(left)) + (firsts - np.cumsum(widths) + widths)[left]


def _distinct(keys: Ints, limit: int) -> tuple[Ints, Ints]:
    """As `np.unique` with the inverse, but with no sort if the keys' `limit` is low."""
    if limit > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.zeros(limit, bool)
    present[keys] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


class InnerRows:
    """Some cells, set up for some `inner` columns of b, of which they have one at least."""

    def __init__(self, cells: Cells, inner: Bools) -> None:
        (columns, values), r, self._cells = cells.entries(cells.rows), cells.Z.shape[1], cells
        rows, values = np.nonzero(kept := inner[columns])[0], values[kept]
        self._columns, places = _distinct(columns[kept], len(inner))
        m, weighted = len(self._columns), values * cells.f[rows]
        self._totals = SparseSums.of(m, places, rows, values)
        # Z'FW by cell, as a cluster links only those effects that leave together.
        links, link = _distinct(cells.of_rows[rows] * m + places, len(cells) * m)
        self._links = SparseSums.of(len(links), link, rows, weighted) @ cells.Z
        self._cell, self._place = np.divmod(links, m)
        (first, second), (self._left, self._right) = _pairs(rows), _pairs(self._cell[: len(links) * r])
        pairs = places[first] * m + places[second], self._place[self._left] * m + self._place[self._right]
        keys, key = _distinct(np.concatenate(pairs), m * m)
        self._keys, self._key = (
            self._columns[keys // m] * len(inner) + self._columns[keys % m],
            key[len(first) :],
        )
        self._plain = np.bincount(key[: len(first)], weighted[first] * values[second], len(keys))[:, None]

    def _terms(
        self, draws: Draws, nodes: Ints, normals: Callable[[DrawRun, Floats], ClusterNormals], drawn: Bools
    ) -> InnerTerms:
        """Each cell's cluster has one of the `normals`, its node, which is integrated out unless `drawn`."""
        cells, links, count, left = self._cells, self._links, len(self._keys), self._left
        r, S, noisy = links.shape[1], len(draws), bool(drawn.any())
        lines = nodes[self._cell, None] * r + np.arange(r)
        through = SparseSums.of(len(self._columns), self._place[:, None], lines, links)
        squares = SparseSums.of(
            count * (1 + noisy),
            (self._key + count * drawn[self._cell[left]])[:, None, None],
            lines[left, :, None] * r + np.arange(r),
            links[left, :, None] * links[self._right, None],
        )
        slopes, precisions, noises = (np.empty((n, S)) for n in (len(self._columns), count, count * noisy))
        for run in cells.runs(draws, squares.count):
            found = normals(run, own := cells.slopes.at(run.gamma))
            slopes[:, run.at] = (self._totals @ own - through @ found.means) * run.scales
            taken = squares @ found.covs
            precisions[:, run.at] = (self._plain - taken[:count]) * run.scales
            noises[:, run.at] = taken[count:] * run.scales
        keys = self._keys
        return InnerTerms(
            Keyed(self._columns, slopes), Keyed(keys, precisions), Keyed(keys[: len(noises)], noises)
        )

    def integrated(self, draws: Draws) -> InnerTerms:
        """With all the clusters integrated out."""
        cells = self._cells
        return self._terms(
            draws, cells.clusters, lambda run, _: cells.given_all(run), np.zeros(len(cells), bool)
        )

    def replicated(self, draws: Draws) -> InnerTerms:
        """As a unit's replicate has them: a cluster with other rows is an offset, drawn given those."""
        cells = self._cells

        def normals(run: DrawRun, slopes: Floats) -> ClusterNormals:
            return cells.given_others(run, cells.pulls(run), slopes, cells.split)

        return self._terms(draws, np.arange(len(cells)), normals, cells.split)
