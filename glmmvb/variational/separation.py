"""Separation: a direction in beta that raises some row's likelihood and lowers none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Bools, Floats
from glmmvb.model.layout import Layout
from glmmvb.model.model import BetaPrior
from glmmvb.model.shards import Shard
from glmmvb.model.source import Source
from glmmvb.variational.pooled import Pooled

_TOLERANCE = 1e-6
_CUTS_A_SHARD = 40
_MOST_ROUNDS = 60


@dataclass(frozen=True)
class Separation:
    columns: Bools
    """(p,): the columns to name."""
    complete: bool
    """Whether every row is fitted perfectly in the limit."""


def _signed_rows(shard: Shard, layout: Layout) -> tuple[Floats, Floats]:
    """The rows that say anything of beta, and their `separation_sign`."""
    y, size = layout.family.pooled_rows(shard.y, shard.size)
    kept = slice(None) if size.all() else size > 0
    return shard.X[kept, : layout.p], layout.family.pooled().separation_sign(y[kept], size[kept])


def _breaches(shard: Shard, _: None, layout: Layout, direction: Floats) -> list[Floats]:
    """The rows that `direction` harms most, each signed so that its product with it should be positive."""
    X, sign = _signed_rows(shard, layout)
    moves = X @ direction
    signs = np.where(sign == 0, -np.sign(moves), sign)
    harmed = np.flatnonzero(signs * moves < -_TOLERANCE)
    harmed = harmed[np.unique((signs * moves)[harmed], return_index=True)[1][:_CUTS_A_SHARD]]
    return [X[harmed] * signs[harmed, None]]


def _unmoved_rows(shard: Shard, _: None, layout: Layout, found: Floats) -> Floats:
    """The signed sum of the rows that none of the directions `found` (p, k) moves, and their number."""
    X, sign = _signed_rows(shard, layout)
    left = np.abs(X @ found).sum(axis=1) < 100 * _TOLERANCE
    return np.append((sign * left) @ X, left.sum())


def _least_direction(
    source: Source, layout: Layout, gain: Floats, to_cost: Floats, cuts: Floats
) -> Floats | None:
    """The separating direction d with gain'd = 1 and the least L1 norm of `to_cost` d, by cutting planes."""
    from scipy.optimize import linprog

    p, k = layout.p, len(to_cost)
    costs = np.block([[to_cost, -np.eye(k)], [-to_cost, -np.eye(k)]])
    for _ in range(_MOST_ROUNDS):
        upper = np.vstack([costs, np.hstack([-cuts, np.zeros((len(cuts), k))])])
        equal = np.append(gain, np.zeros(k))[None]
        program = linprog(np.arange(p + k) >= p, upper, np.zeros(len(upper)), equal, [1.0], (None, None))
        if program.status != 0:
            return None
        direction = program.x[:p] / np.linalg.norm(program.x[:p])
        breaches = np.vstack(source.read(_breaches, None, layout, direction))
        if len(breaches) == 0:
            return direction
        cuts = np.vstack([cuts, breaches[np.argsort(breaches @ direction)[: 10 * _CUTS_A_SHARD]]])
    return None


def find_separation(
    source: Source, layout: Layout, pooled: Pooled, prior: BetaPrior, sds: Floats
) -> Separation | None:
    """`sds` are the SDs of the user's columns. The linear programs run only if the GLM hints at it."""
    p = layout.p
    if not (p and pooled.hints_at_separation):
        return None
    # Along a separating direction only the prior stops the GLM, so the data's information is tiny there.
    if np.linalg.eigvalsh(pooled.information)[0] > 300 * np.linalg.eigvalsh(prior.precision)[-1] + 3:
        return None
    # Each coefficient in SDs of its column. The intercept is free.
    to_cost = (layout.fixed.to_user * sds[:, None])[sds > 0]
    found, named = np.zeros((p, 0)), np.zeros(p, dtype=bool)
    for _ in range(p + 1):
        unmoved = source.read(_unmoved_rows, None, layout, found)
        length = float(np.linalg.norm(unmoved[:p]))
        if length < _TOLERANCE:
            break
        direction = _least_direction(source, layout, unmoved[:p] / length, to_cost, np.zeros((0, p)))
        if direction is None:
            break
        found = np.column_stack([found, direction])
        used = np.abs(layout.fixed.to_user @ direction * sds) > 1e-5
        named |= used if used.any() else sds == 0
    return Separation(named, bool(unmoved[p] == 0)) if found.size else None
