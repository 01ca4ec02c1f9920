"""The update of each cluster's Gaussian q(u) = N(u, K), given the globals.

Lambda is E D^-1. A cluster's share of the bound is its expected log-likelihood less its divergence from
the prior. The clusters go by `batches`.
"""

from __future__ import annotations

from typing import Any

from glmmvb._arrays import LANES, Floats, Ints
from glmmvb.kernels.batches import (
    eight,
    leave,
    leave_matrix,
    lines,
    open_batch,
    over_cluster,
    pick,
    pick_matrix,
    row_tables,
)
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import Lanes, absolute, any_of, call, pointer, spread, total, where
from glmmvb.kernels.matrices import dot, effect_count, invert, log_determinant, quadratic_form
from glmmvb.kernels.rows import (
    BASE_MEAN,
    BASE_VARIANCE,
    EXCESS,
    F_BEND,
    F_SLOPE,
    MEAN,
    SIZE,
    VALUE,
    VARIANCE,
    F,
    G,
    Y,
)

_HALVINGS = 40
_EXTRAPOLATIONS = 8

Rows = tuple[Any, Any, Any, int, bool]
"""A batch's work array, Z and live lines, their number, and whether it is one cluster."""
Gaussian = tuple[Any, Any, Any]
"""u, the precision and K."""


@inlined
def _evaluate(rows: Rows, family: tuple[Any, ...], at_mean: bool) -> None:
    (work, _, _, depth, _), (address, psi, rules) = rows, family
    count = depth * LANES
    call(address, (work, work.shape[1] * LANES, -count if at_mean else count, pointer(psi, 0), pointer(rules, 0)))


@inlined
def _place(rows: Rows, gaussian: Gaussian, r: int) -> None:
    (work, Z, _, depth, _), (u, _, cov) = rows, gaussian
    for j in range(depth):
        work[MEAN, j] = work[BASE_MEAN, j] + dot(Z[j], u, r)
        work[VARIANCE, j] = work[BASE_VARIANCE, j] + quadratic_form(cov, Z[j], r)


@inlined
def _share(
    rows: Rows, gaussian: Gaussian, determinant: Lanes, Lambda: Floats, at_mean: bool, spare: Any, r: int
) -> Lanes:
    (work, _, live, depth, whole), (u, precision, cov) = rows, gaussian
    likelihood, penalty = spread(0.0), quadratic_form(Lambda, u, r)
    for j in range(depth):
        likelihood += where(live[j] > 0.0, work[VALUE, j], 0.0)
    if not at_mean:
        penalty += log_determinant(precision, determinant, spare, r)
        for a in range(r):
            penalty += dot(Lambda[a], cov[a], r)
    return over_cluster(likelihood, whole) - 0.5 * penalty


@inlined
def _add_rows(rows: Rows, score: Any, site: Any, r: int) -> None:
    """Write Z'g and Z'FZ."""
    work, Z, live, depth, whole = rows
    for a in range(r):
        slope = bend = spread(0.0)
        for j in range(depth):
            z = where(live[j] > 0.0, Z[j, a], 0.0)
            slope, bend = slope + z * work[G, j], bend + z * work[F, j] * z
        score[a], site[a, a] = over_cluster(slope, whole), over_cluster(bend, whole)
        for b in range(a):
            bend = spread(0.0)
            for j in range(depth):
                bend += where(live[j] > 0.0, Z[j, a], 0.0) * work[F, j] * Z[j, b]
            site[a, b] = site[b, a] = over_cluster(bend, whole)


@inlined
def _spread_gain(goal: Any, cov: Any, change: Any, r: int) -> Lanes:
    """To second order, what moving the precision to `goal` adds to the bound."""
    gain = spread(0.0)
    for a in range(r):
        for b in range(r):
            change[a, b] = dot(goal[a], cov[b], r) - (a == b)
    for a in range(r):
        for b in range(r):
            gain += change[a, b] * change[b, a]
    return 0.25 * gain


@inlined
def _extrapolate(rows: Rows, gaussian: Gaussian, r: int, concave: bool) -> None:
    """Move the rows to a nearby Gaussian along their Taylor series, in place of a new quadrature."""
    (work, Z, _, depth, _), (u, _, cov) = rows, gaussian
    for j in range(depth):
        mean = work[BASE_MEAN, j] + dot(Z[j], u, r)
        variance = work[BASE_VARIANCE, j] + quadratic_form(cov, Z[j], r)
        shift, half = mean - work[MEAN, j], 0.5 * (variance - work[VARIANCE, j])
        g, f = work[G, j], work[F, j] if concave else work[F, j] - work[EXCESS, j]
        new_g = g - f * shift - work[F_SLOPE, j] * half
        new_f = f + work[F_SLOPE, j] * shift + work[F_BEND, j] * half
        work[VALUE, j] += 0.5 * ((g + new_g) * shift - (f + new_f) * half)
        work[G, j], work[F, j] = new_g, where(new_f < 0.0, 0.0, new_f)
        if not concave:
            work[EXCESS, j] = where(new_f < 0.0, -new_f, 0.0)
        work[MEAN, j], work[VARIANCE, j] = mean, variance


@inlined
def _drift(rows: Rows, cov: Any, r: int) -> Lanes:
    """What the rows' convex parts have gained since the cluster had `cov`, which its steps do not follow."""
    (work, Z, live, depth, whole), gain = rows, spread(0.0)
    for j in range(depth):
        growth = work[VARIANCE, j] - work[BASE_VARIANCE, j] - quadratic_form(cov, Z[j], r)
        gain += where(live[j] > 0.0, work[EXCESS, j] * growth, 0.0)
    return 0.5 * over_cluster(gain, whole)


@inlined
def _blend(gaussian: Gaussian, step: Any, goal: Any, share: Lanes, into: Gaussian, r: int) -> None:
    """Write the mean and the precision at that `share` of the way."""
    (u, precision, _), (new_u, new_precision, _) = gaussian, into
    for a in range(r):
        new_u[a] = where(share > 0.0, u[a] + share * step[a], u[a])
        for b in range(r):
            kept = precision[a, b]
            new_precision[a, b] = where(share > 0.0, (1.0 - share) * kept + share * goal[a, b], kept)


@inlined
def _copy(gaussian: Gaussian, into: Gaussian, r: int) -> None:
    for a in range(r):
        into[0][a] = gaussian[0][a]
        for b in range(r):
            into[1][a, b], into[2][a, b] = gaussian[1][a, b], gaussian[2][a, b]


@inlined
def _gaussian(r: int) -> Gaussian:
    return lines(r), lines(r, r), lines(r, r)


@Kernel
def update_effects(
    tag: tuple[int, ...],
    batches: Ints,
    starts: Ints,
    all_Z: Floats,
    Lambda: Floats,
    effects: Floats,
    last_precisions: Floats,
    precisions: Floats,
    covs: Floats,
    sites: Floats,
    scores: Floats,
    next_covs: Floats,
    all_work: Floats,
    address: int,
    psi: Floats,
    rules: Floats,
    psi_step: int,
    concave: bool,
    at_mean: bool,
    steps: int,
    near: float,
) -> tuple[float, float]:
    """Take up to `steps` of the paper's local updates, each halved until the cluster's share does not drop.

    Each cluster first moves from its last precision to that in `precisions`, keeping precision times mean. A
    step that promises less than `near` is extrapolated, and a far smaller one is skipped. Writes Z'FZ to
    `sites`, Z'g to `scores` and (Z'FZ + Lambda)^-1 to `next_covs`. Returns the share before and after.
    """
    r, (table, live) = effect_count(tag, all_Z.shape[1]), row_tables(batches, starts)
    quantities, stride, family = len(all_work), all_work.shape[1], (address, psi, rules)
    # An odd length keeps the quantities from competing for the same cache sets.
    work, Z = lines(quantities, len(live) // 2 * 2 + 1), lines(len(live), r)
    u, precision, cov = here = _gaussian(r)
    trial, goal, next_cov, site, spare = _gaussian(r), lines(r, r), lines(r, r), lines(r, r), lines(r, r)
    score, gradient, step = lines(r), lines(r), lines(r)
    before = after = spread(0.0)
    for batch in range(len(batches)):
        clusters, depth, whole, counted = open_batch(batches, batch, starts, table, live)
        rows = work, Z, live, depth, whole
        for j in range(depth):
            at = eight(table, j)
            work[Y, j], work[SIZE, j] = pick(all_work[Y], at), pick(all_work[SIZE], at)
            work[BASE_MEAN, j] = pick(all_work[BASE_MEAN], at)
            work[BASE_VARIANCE, j] = pick(all_work[BASE_VARIANCE], at)
            for a in range(r):
                Z[j, a] = pick(all_Z, at, r, a)
            for line in range(quantities - psi_step, quantities):
                work[line, j] = pick(all_work[line], at)
        pick_matrix(precisions, clusters, precision, r)
        pick_matrix(last_precisions, clusters, goal, r)
        determinant = invert(precision, cov, r)
        for a in range(r):
            u[a] = pick(effects, clusters, r, a)
        for a in range(r):
            step[a] = spread(0.0)
            for b in range(r):
                step[a] += (goal[a, b] - precision[a, b]) * u[b]
        for a in range(r):
            u[a] += dot(cov[a], step, r)
        _place(rows, here, r)
        _evaluate(rows, family, at_mean)
        value = _share(rows, here, determinant, Lambda, at_mean, spare, r)
        before += where(counted > 0.0, value, 0.0)
        left, extrapolated, enough = spread(steps), spread(0.0), spread(-1.0)
        while True:
            _add_rows(rows, score, site, r)
            for a in range(r):
                gradient[a] = score[a] - dot(Lambda[a], u, r)
                for b in range(r):
                    goal[a, b] = site[a, b] + Lambda[a, b]
            goal_determinant = invert(goal, next_cov, r)
            for a in range(r):
                step[a] = dot(next_cov[a], gradient, r)
            gain = 0.5 * dot(step, gradient, r) + (0.0 if at_mean else _spread_gain(goal, cov, spare, r))
            moving = (left > 0.0) & (extrapolated < _EXTRAPOLATIONS) & ~(gain < enough)
            if not any_of(moving):
                break
            # A wide cluster can move far in eta for little gain, which the series would not follow.
            reach = gain * next_cov[r - 1, r - 1] + gain * next_cov[0, 0]
            far = moving & ~((gain < near) & ((extrapolated > 0.0) | (reach < 4 * near)))
            # The lanes with a short step wait for the others, as evaluating the rows would undo it.
            moving = far if any_of(far) else moving
            share, left = where(moving, 1.0, 0.0), where(moving, left - 1.0, left)
            least = where(gain < 1e3 * near, 1e-4 * gain, 0.1 * near) + 1e-6 * near
            enough = where(moving & (enough < 0.0), least, enough)
            if not any_of(far):
                _blend(here, step, goal, share, here, r)
                for a in range(r):
                    for b in range(r):
                        cov[a, b] = where(moving, next_cov[a, b], cov[a, b])
                determinant, extrapolated = where(moving, goal_determinant, determinant), extrapolated + share
                _extrapolate(rows, here, r, concave)
                continue
            length = spread(0.0)
            for j in range(depth):
                length += where(live[j] > 0.0, 1.0, 0.0)
            floor = value - 1e-12 * absolute(value) - 2e-6 * over_cluster(length, whole)
            for halving in range(_HALVINGS + 1):
                _blend(here, step, goal, share, trial, r)
                determinant = invert(trial[1], trial[2], r)
                _place(rows, trial, r)
                _evaluate(rows, family, at_mean)
                value = _share(rows, trial, determinant, Lambda, at_mean, spare, r)
                drift = spread(0.0) if concave or at_mean else _drift(rows, cov, r)
                dropped = (share > 0.0) & ~(value - drift >= floor)
                if not any_of(dropped):
                    break
                shrinking = 0.5 if halving < 8 else 0.125 if halving < _HALVINGS - 1 else 0.0
                share, left = where(dropped, shrinking * share, share), where(dropped & (spread(shrinking) == 0.0), 0.0, left)
            _copy(trial, here, r)
        after += where(counted > 0.0, _share(rows, here, determinant, Lambda, at_mean, spare, r), 0.0)
        if near and quantities > F + 1:
            # The extrapolation does not carry the derivatives in psi along.
            _evaluate(rows, family, at_mean)
        for a in range(r):
            leave(u[a], effects, clusters, r, a)
            leave(score[a], scores, clusters, r, a)
        leave_matrix(precision, precisions, clusters, r)
        leave_matrix(cov, covs, clusters, r)
        leave_matrix(site, sites, clusters, r)
        leave_matrix(next_cov, next_covs, clusters, r)
        for j in range(depth):
            at = eight(table, j)
            leave(work[MEAN, j], all_work[MEAN], at)
            leave(work[VARIANCE, j], all_work[VARIANCE], at)
            for line in range(EXCESS + concave, quantities - psi_step):
                leave(work[line, j], all_work, at, 1, line * stride)
    return total(before), total(after)
