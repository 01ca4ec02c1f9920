"""The update of each cluster's Gaussian q(u) = N(u, K), given the globals.

Lambda is E D^-1. A cluster's share of the bound is its expected log-likelihood less `_penalty`.
"""

from __future__ import annotations

import math

from glmmvb._arrays import Floats, Ints
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.matrices import dot, effect_count, invert, quadratic_form, span
from glmmvb.kernels.rows import (
    BASE_MEAN,
    BASE_VARIANCE,
    EXCESS,
    F_BEND,
    F_SLOPE,
    MEAN,
    VALUE,
    VARIANCE,
    F,
    G,
    evaluate_rows,
)

_HALVINGS = 40
_EXTRAPOLATIONS = 8


@inlined
def _place(work: Floats, Z: Floats, first: int, last: int, u: Floats, cov: Floats, r: int) -> None:
    for j in range(first, last):
        work[MEAN, j] = work[BASE_MEAN, j] + dot(Z[j], u, r)
        work[VARIANCE, j] = work[BASE_VARIANCE, j] + quadratic_form(cov, Z[j], r)


@inlined
def _likelihood(work: Floats, first: int, last: int) -> float:
    value = 0.0
    for j in range(first, last):
        value += work[VALUE, j]
    return value


@inlined
def _penalty(Lambda: Floats, u: Floats, cov: Floats, determinant: float, at_mean: bool, r: int) -> float:
    spread = math.log(determinant)
    for a in range(r):
        spread += dot(Lambda[a], cov[a], r)
    return 0.5 * (quadratic_form(Lambda, u, r) + (0.0 if at_mean else spread))


@inlined
def _add_rows(work: Floats, Z: Floats, first: int, last: int, score: Floats, site: Floats, r: int) -> None:
    """Write Z'g and Z'FZ. Two columns at a time, as a short cluster's cost lies in the number of loops."""
    for a in range(0, r, 2):
        for b in range(0, a + 1, 2):
            c, d = min(a + 1, r - 1), min(b + 1, r - 1)
            ga = gc = ab = ad = cb = cd = 0.0
            for j in range(first, last):
                g, fa, fc = work[G, j], work[F, j] * Z[j, a], work[F, j] * Z[j, c]
                ga, gc = ga + g * Z[j, a], gc + g * Z[j, c]
                ab, ad, cb, cd = ab + fa * Z[j, b], ad + fa * Z[j, d], cb + fc * Z[j, b], cd + fc * Z[j, d]
            score[a], score[c] = ga, gc
            site[a, b], site[a, d], site[c, b], site[c, d] = ab, ad, cb, cd
            site[b, a], site[d, a], site[b, c], site[d, c] = ab, ad, cb, cd


@inlined
def _spread_gain(goal: Floats, cov: Floats, change: Floats, r: int) -> float:
    """To second order, what moving the precision to `goal` adds to the bound."""
    gain = 0.0
    for a in range(r):
        for b in range(r):
            change[a, b] = dot(goal[a], cov[b], r) - (a == b)
    for a in range(r):
        for b in range(r):
            gain += change[a, b] * change[b, a]
    return 0.25 * gain


@inlined
def _extrapolate(
    work: Floats, Z: Floats, first: int, last: int, u: Floats, cov: Floats, r: int, concave: bool
) -> None:
    """Move the rows to a nearby (u, cov) along their Taylor series, in place of a new quadrature."""
    for j in range(first, last):
        shift = work[BASE_MEAN, j] + dot(Z[j], u, r) - work[MEAN, j]
        half = 0.5 * (work[BASE_VARIANCE, j] + quadratic_form(cov, Z[j], r) - work[VARIANCE, j])
        g, f = work[G, j], work[F, j] if concave else work[F, j] - work[EXCESS, j]
        new_g = g - f * shift - work[F_SLOPE, j] * half
        new_f = f + work[F_SLOPE, j] * shift + work[F_BEND, j] * half
        work[VALUE, j] += 0.5 * ((g + new_g) * shift - (f + new_f) * half)
        work[G, j], work[F, j] = new_g, max(new_f, 0.0)
        if not concave:
            work[EXCESS, j] = max(-new_f, 0.0)
        work[MEAN, j] += shift
        work[VARIANCE, j] += 2.0 * half


@inlined
def _drift(work: Floats, Z: Floats, first: int, last: int, cov: Floats, r: int) -> float:
    """What the rows' convex parts have gained since the cluster had `cov`, which its steps do not follow."""
    gain = 0.0
    for j in range(first, last):
        gain += work[EXCESS, j] * (work[VARIANCE, j] - work[BASE_VARIANCE, j] - quadratic_form(cov, Z[j], r))
    return 0.5 * gain


@Kernel
def place_effects(
    tag: tuple[int, ...],
    starts: Ints,
    Z: Floats,
    effects: Floats,
    precisions: Floats,
    goals: Floats,
    covs: Floats,
    determinants: Floats,
    work: Floats,
    scratch: Floats,
) -> None:
    """Give each cluster its goal's precision, keeping precision times mean, and write its rows' moments."""
    r, moved = effect_count(tag, Z.shape[1]), scratch[0, 0]
    for i in range(len(effects)):
        determinants[i] = invert(goals[i], covs[i], r)
        for a in range(r):
            moved[a] = 0.0
            for b in range(r):
                moved[a] += (precisions[i, a, b] - goals[i, a, b]) * effects[i, b]
        for a in range(r):
            effects[i, a] += dot(covs[i, a], moved, r)
        _place(work, Z, *span(starts, i), effects[i], covs[i], r)


@Kernel
def update_effects(
    tag: tuple[int, ...],
    starts: Ints,
    Z: Floats,
    Lambda: Floats,
    effects: Floats,
    precisions: Floats,
    covs: Floats,
    determinants: Floats,
    sites: Floats,
    scores: Floats,
    next_covs: Floats,
    work: Floats,
    scratch: Floats,
    family: int,
    psi: Floats,
    rules: Floats,
    concave: bool,
    at_mean: bool,
    steps: int,
    near: float,
) -> tuple[float, float]:
    """Take up to `steps` of the paper's local updates, each halved until the cluster's share does not drop.

    A step that promises less than `near` is extrapolated, and a far smaller one is skipped. Writes Z'FZ
    to `sites`, Z'g to `scores` and (Z'FZ + Lambda)^-1 to `next_covs`. Returns the share before and after.
    """
    r = effect_count(tag, Z.shape[1])
    goal, trial, trial_cov = scratch[0], scratch[1], scratch[2]
    gradient, step, trial_u = scratch[3, 0], scratch[4, 0], scratch[5, 0]
    before = after = 0.0
    for i in range(len(effects)):
        first, last = span(starts, i)
        u, precision, cov, site, next_cov = effects[i], precisions[i], covs[i], sites[i], next_covs[i]
        determinant = determinants[i]
        value = _likelihood(work, first, last) - _penalty(Lambda, u, cov, determinant, at_mean, r)
        before += value
        left, extrapolated, enough = steps, 0, -1.0
        while True:
            _add_rows(work, Z, first, last, scores[i], site, r)
            for a in range(r):
                gradient[a] = scores[i, a] - dot(Lambda[a], u, r)
                for b in range(r):
                    goal[a, b] = site[a, b] + Lambda[a, b]
            goal_determinant = invert(goal, next_cov, r)
            if left == 0 or extrapolated == _EXTRAPOLATIONS:
                break
            left -= 1
            for a in range(r):
                step[a] = dot(next_cov[a], gradient, r)
            gain = 0.5 * dot(step, gradient, r) + (0.0 if at_mean else _spread_gain(goal, cov, trial, r))
            if gain < enough:
                break
            if enough < 0.0:
                enough = min(1e-4 * gain, 0.1 * near) + 1e-6 * near
            # A wide cluster can move far in eta for little gain, which the series would not follow.
            if gain < near and (
                extrapolated > 0 or gain * next_cov[r - 1, r - 1] + gain * next_cov[0, 0] < 4 * near
            ):
                for a in range(r):
                    u[a] += step[a]
                    for b in range(r):
                        precision[a, b], cov[a, b] = goal[a, b], next_cov[a, b]
                determinant = goal_determinant
                _extrapolate(work, Z, first, last, u, cov, r, concave)
                extrapolated += 1
                continue
            slack = 1e-12 * abs(value) + 2e-6 * (last - first)
            share = 1.0
            for halving in range(_HALVINGS + 1):
                if halving == _HALVINGS:
                    share, left = 0.0, 0
                for a in range(r):
                    trial_u[a] = u[a] + (share * step[a] if share else 0.0)
                    for b in range(r):
                        blend = (1.0 - share) * precision[a, b]
                        trial[a, b] = blend + (share * goal[a, b] if share else 0.0)
                determinant = invert(trial, trial_cov, r)
                _place(work, Z, first, last, trial_u, trial_cov, r)
                evaluate_rows(family, work, first, first - last if at_mean else last - first, psi, rules)
                reached = _likelihood(work, first, last)
                reached -= _penalty(Lambda, trial_u, trial_cov, determinant, at_mean, r)
                drift = 0.0 if concave or at_mean else _drift(work, Z, first, last, cov, r)
                if reached - drift >= value - slack or halving == _HALVINGS:
                    value = reached
                    break
                share *= 0.5 if halving < 8 else 0.125
            for a in range(r):
                u[a] = trial_u[a]
                for b in range(r):
                    precision[a, b], cov[a, b] = trial[a, b], trial_cov[a, b]
        after += _likelihood(work, first, last) - _penalty(Lambda, u, cov, determinant, at_mean, r)
        determinants[i] = determinant
    return before, after
