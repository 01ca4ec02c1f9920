"""The variational parameters of one shard's clusters."""

from __future__ import annotations

from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.model.shards import Shard, pick
from glmmvb.variational.coupling import Coupling, no_coupling
from glmmvb.variational.messages import NO_LEDGER, NOTHING


@dataclass(frozen=True)
class Locals:
    """The leading axis is the clusters, unless it says rows."""

    effects: Floats
    """(r,): u."""
    alpha: Floats
    """(r,): u + A gamma under `coupling`, which stays put when gamma moves."""
    precision: Floats
    """(r, r): K^-1."""
    site: Floats
    """(r, r): H = Z'FZ."""
    score: Floats
    """(r,): Z'g, the slope of the expected log-likelihood."""
    last_coupling: Coupling
    """The tuning that the sweep used."""
    coupling: Coupling
    """The tuning that it arrived at."""
    f: Floats
    """(rows,): the negative curvature of the expected log-likelihood, if kept."""
    natural_mean: Floats
    """(rows,): g + f eta, if kept. A row's log-likelihood is about this times eta, less f eta^2 / 2."""
    ledger: Floats
    """(rows, 2), where f can be negative: eta's variance, and the row's drift so far.

    A negative f counts as 0, so the updates ignore what such a row gains as its variance grows. That gain is
    its drift. The updates climb the bound less the drift, and are judged by that.
    """

    @staticmethod
    def blank(shard: Shard, Lambda: Floats) -> Locals:
        n, r, coupling = shard.clusters, len(Lambda), no_coupling(shard)
        vector, matrix = np.zeros((n, r)), np.zeros((n, r, r))
        return Locals(
            vector, vector, matrix + Lambda, matrix, vector, coupling, coupling, NOTHING, NOTHING, NO_LEDGER
        )

    def take(self, clusters: Ints | slice, rows: Ints | slice) -> Locals:
        own = self.effects, self.alpha, self.precision, self.site, self.score
        parts: list[Any] = [pick(array, clusters) for array in own]
        parts += [coupling.take(clusters, rows) for coupling in (self.last_coupling, self.coupling)]
        return Locals(
            *parts,
            *(pick(kept, rows) if len(kept) else kept for kept in (self.f, self.natural_mean, self.ledger)),
        )


def held_whole(shard: Shard, locals_: Locals, *_: object) -> list[tuple[Shard, Locals]]:
    """Read from a source, this brings all of it into memory."""
    return [(shard, locals_)]


def take_clusters(shard: Shard, locals_: Locals, clusters: Ints | slice) -> tuple[Shard, Locals]:
    return shard.take(clusters), locals_.take(clusters, shard.rows_of(clusters))


def join_locals(parts: list[Any]) -> Any:
    """Several shards' `Locals`, or like parts of them, end to end."""
    if not is_dataclass(first := parts[0]):
        return np.concatenate(parts)
    kind: Any = type(first)
    return kind(*(join_locals([getattr(part, field.name) for part in parts]) for field in fields(first)))
