"""Integrating each cluster's effects out by quadrature, with the lanes running over the nodes.

A rule is (r + 1, Q): Q standard nodes, then their log weights against Lebesgue measure over (2 pi)^(r/2).
For each draw of the globals it is centred and scaled by the rows' quadratic approximations.
"""

from __future__ import annotations

import math
from typing import Any

from glmmvb._arrays import LANES, Floats, Ints
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import call, exp, largest, load, pointer, spread, store, total, where
from glmmvb.kernels.matrices import add_multiple, cholesky, clear, dot, effect_count, invert, padded_dot, span

# Each level of detail adds to those before it.
VALUES, MOMENTS, SLOPES, CURVATURE = range(4)


@inlined
def place_cluster(
    Z: Floats,
    f: Floats,
    natural_means: Floats,
    base: Floats,
    first: int,
    last: int,
    site: Floats,
    Lambda: Floats,
    scale: float,
    precision: Floats,
    root: Floats,
    shift: Floats,
    centre: Floats,
    r: int,
) -> float:
    """Write the normal that the rows' approximations give a cluster. Returns its precision's determinant."""
    for a in range(r):
        running = 0.0
        for j in range(first, last):
            running += Z[j, a] * (natural_means[j] - f[j] * base[j])
        shift[a] = scale * running
        for b in range(r):
            precision[a, b] = scale * site[a, b] + Lambda[a, b]
    determinant = invert(precision, root, r)
    for a in range(r):
        centre[a] = dot(root[a], shift, r)
    cholesky(root, r)
    return determinant


@inlined
def place_nodes(
    rule: Floats, Lambda: Floats, centre: Floats, root: Floats, u: Floats, totals: Floats, r: int
) -> None:
    """Write the nodes to `u` (r, Q), and their log weight under the prior's kernel to `totals`."""
    Q = rule.shape[1]
    for k in range(0, Q, LANES):
        value = load(rule, r * Q + k)
        for a in range(r):
            node = spread(centre[a])
            for b in range(a + 1):
                node += root[a, b] * load(rule, b * Q + k)
            store(u, a * Q + k, node)
            half_form = (0.5 * Lambda[a, a]) * node
            for b in range(a):
                half_form += Lambda[a, b] * load(u, b * Q + k)
            value -= half_form * node
        store(totals, k, value)


@inlined
def fill_eta(base: Floats, Z: Floats, first: int, last: int, u: Floats, eta: Floats, r: int) -> None:
    Q = u.shape[1]
    for j in range(first, last):
        for k in range(0, Q, LANES):
            value = spread(base[j])
            for a in range(r):
                value += Z[j, a] * load(u, a * Q + k)
            store(eta, (j - first) * Q + k, value)


@inlined
def row_psi(psis: Floats, draw: int, row: int) -> Any:
    """Where a row's further predictors are in `psis` (S, rows or 1, m)."""
    return pointer(psis, (draw * psis.shape[1] + min(row, psis.shape[1] - 1)) * psis.shape[2])


@inlined
def normalize(totals: Floats, Q: int, determinant: float) -> float:
    """Turn log weights into weights that add to 1, and return the log of their sum over sqrt(determinant)."""
    tops = load(totals, 0)
    for k in range(LANES, Q, LANES):
        tops = where(load(totals, k) > tops, load(totals, k), tops)
    top, sums = largest(tops), spread(0.0)
    for k in range(0, Q, LANES):
        gap = load(totals, k) - top
        weight = where(gap < -80.0, 0.0, exp(gap))
        store(totals, k, weight)
        sums += weight
    whole = total(sums)
    for k in range(0, Q, LANES):
        store(totals, k, load(totals, k) * (1.0 / whole))
    return top + 0.5 * math.log(whole * whole / determinant)


@inlined
def _centre(line: Floats, weights: Floats, Q: int) -> float:
    """Take the mean from `line` and return it. Nodes with no weight may have overflowed, and get 0."""
    sums = spread(0.0)
    for k in range(0, Q, LANES):
        sums += where(load(weights, k) > 0.0, load(line, k), 0.0) * load(weights, k)
    mean = total(sums)
    for k in range(0, Q, LANES):
        store(line, k, where(load(weights, k) > 0.0, load(line, k) - mean, 0.0))
    return mean


@inlined
def _moments(u: Floats, weights: Floats, spare: Floats, moments: Floats, r: int) -> None:
    """Centre `u`, and write each effect's covariances, mean and third central moment: (r, r + 2)."""
    Q = u.shape[1]
    for a in range(r):
        moments[a, r] = _centre(u[a], weights, Q)
        third = spread(0.0)
        for k in range(0, Q, LANES):
            node = load(u, a * Q + k)
            store(spare, k, node * load(weights, k))
            third += node * node * load(spare, k)
        moments[a, r + 1] = total(third)
        for b in range(a + 1):
            moments[a, b] = moments[b, a] = padded_dot(spare, u[b], Q)


@inlined
def _add_prior_scores(
    u: Floats, tuning: Floats, Lambda: Floats, forms: Floats, scores: Floats, p: int, r: int
) -> None:
    """A' Lambda u for beta, and u' form u / 2 for each coordinate of D."""
    Q = u.shape[1]
    for b in range(r):
        for c in range(p):
            factor = 0.0
            for a in range(r):
                factor += tuning[a, c] * Lambda[a, b]
            add_multiple(scores[c], factor, u[b], Q)
    for c in range(len(forms)):
        for k in range(0, Q, LANES):
            value = spread(0.0)
            for a in range(r):
                half_form = (0.5 * forms[c, a, a]) * load(u, a * Q + k)
                for b in range(a):
                    half_form += forms[c, a, b] * load(u, b * Q + k)
                value += half_form * load(u, a * Q + k)
            store(scores, (p + c) * Q + k, value)


@inlined
def _score_covariance(
    scores: Floats, u: Floats, weights: Floats, spare: Floats, cov: Floats, slope: Floats, r: int
) -> None:
    """Add the scores' covariance to the lanes of `cov` (d, d, LANES), and write theirs with u to `slope`."""
    d, Q = scores.shape
    for c in range(d):
        _centre(scores[c], weights, Q)
        for k in range(0, Q, LANES):
            store(spare, k, load(scores, c * Q + k) * load(weights, k))
        for e in range(c + 1):
            products = load(cov, (c * d + e) * LANES)
            for k in range(0, Q, LANES):
                products += load(spare, k) * load(scores, e * Q + k)
            store(cov, (c * d + e) * LANES, products)
        for a in range(r):
            slope[a, c] = padded_dot(spare, u[a], Q)


@Kernel
def integrate(
    tag: tuple[int, ...],
    starts: Ints,
    y: Floats,
    size: Floats,
    Z: Floats,
    f: Floats,
    natural_means: Floats,
    sites: Floats,
    bases: Floats,
    Lambdas: Floats,
    psis: Floats,
    curvature_scale: Floats,
    rule: Floats,
    family: int,
    detail: int,
    values: Floats,
    moments: Floats,
    row_means: Floats,
    V: Floats,
    tuning: Floats,
    forms: Floats,
    jacobian: Floats,
    p: int,
    score_cov: Floats,
    slopes: Floats,
    scores: Floats,
    u: Floats,
    lines: Floats,
    eta: Floats,
    small: Floats,
) -> None:
    """For each draw s and cluster i, write log p(y_i | theta_s) - log |Lambda| / 2 to `values`.

    `bases` is each draw's eta without the clusters' effects, `psis` (S, rows or 1, m) its further predictors,
    and `curvature_scale` scales the rows' approximations. With more `detail` it also writes the effects'
    `moments`; the posterior means of the rows' derivatives to `row_means` (S, terms - 1, rows); and, for one
    draw, the covariances of the score, for which `jacobian` has the further predictors' slopes in psi.
    The last five arguments are workspace. `eta` is (terms, chunk Q), and longer clusters go by chunks.
    """
    r, Q = effect_count(tag, Z.shape[1]), rule.shape[1]
    chunk, stride = eta.shape[1] // Q, eta.shape[1] if detail >= SLOPES else 0
    precision, root, shift, centre = small[0], small[1], small[2, 0], small[3, 0]
    weights, spare = lines[0], lines[1]
    for s in range(len(bases)):
        base, Lambda = bases[s], Lambdas[s]
        for i in range(len(starts) - 1):
            first, last = span(starts, i)
            rows = Z, f, natural_means, base, first, last, sites[i]
            determinant = place_cluster(*rows, Lambda, curvature_scale[s], precision, root, shift, centre, r)
            place_nodes(rule, Lambda, centre, root, u, weights, r)
            if detail == CURVATURE:
                clear(scores, scores.size)
            for low in range(first, last, chunk):
                high = min(low + chunk, last)
                fill_eta(base, Z, low, high, u, eta, r)
                memory = pointer(y, low), pointer(size, low), pointer(eta, 0), pointer(weights, 0)
                call(family, (*memory, high - low, Q, stride, row_psi(psis, s, low)))
                if detail == CURVATURE:
                    for k in range(0, Q, LANES):
                        for c in range(p):
                            score = load(scores, c * Q + k)
                            for j in range(low, high):
                                score += V[j, c] * load(eta, stride + (j - low) * Q + k)
                            store(scores, c * Q + k, score)
                    for j in range(low, high):
                        for a in range(psis.shape[2]):
                            slope = pointer(eta, (3 + a) * stride + (j - low) * Q)
                            for c in range(jacobian.shape[2]):
                                factor = jacobian[min(j, len(jacobian) - 1), a, c]
                                if factor != 0.0:
                                    add_multiple(scores[p + len(forms) + c], factor, slope, Q)
            values[s, i] = normalize(weights, Q, determinant)
            if detail >= SLOPES:
                for low in range(first, last, chunk):
                    high = min(low + chunk, last)
                    if last - first > chunk:
                        fill_eta(base, Z, low, high, u, eta, r)
                        memory = pointer(y, low), pointer(size, low), pointer(eta, 0), pointer(spare, 0)
                        call(family, (*memory, high - low, Q, stride, row_psi(psis, s, low)))
                    for line in range(row_means.shape[1]):
                        for j in range(low, high):
                            at = pointer(eta, (line + 1) * stride + (j - low) * Q)
                            row_means[s, line, j] = padded_dot(at, weights, Q)
            if detail == CURVATURE:
                _add_prior_scores(u, tuning[i], Lambda, forms, scores, p, r)
            if detail >= MOMENTS:
                _moments(u, weights, spare, moments[s, i], r)
            if detail == CURVATURE:
                _score_covariance(scores, u, weights, spare, score_cov, slopes[i], r)


@Kernel
def shift_information(
    tag: tuple[int, ...],
    stacked: Floats,
    precisions: Floats,
    changes: Floats,
    products: Floats,
    small: Floats,
) -> None:
    """For each change C in Lambda, add the sum of w'(C - C (K^-1 + C)^-1 C) w to `products`.

    With w = (A, u), padded, that is the change in gamma's information and slope, for fixed sites.
    """
    r, width = effect_count(tag, stacked.shape[1]), stacked.shape[2]
    moved, cov, half, core = small[0], small[1], small[2], small[3]
    for s in range(len(changes)):
        change = changes[s]
        for i in range(len(stacked)):
            for a in range(r):
                for b in range(r):
                    moved[a, b] = precisions[i, a, b] + change[a, b]
            invert(moved, cov, r)
            # In this order, C (K^-1 + C)^-1 K^-1, nothing cancels.
            for a in range(r):
                for b in range(r):
                    half[a, b] = dot(change[a], cov[b], r)
            for a in range(r):
                for b in range(r):
                    core[a, b] = dot(half[a], precisions[i, b], r)
            for c in range(products.shape[1]):
                for b in range(r):
                    factor = 0.0
                    for a in range(r):
                        factor += stacked[i, a, c] * core[a, b]
                    if factor != 0.0:
                        add_multiple(products[s, c], factor, stacked[i, b], width)
