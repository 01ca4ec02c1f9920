"""Integrating each cluster's effects out by quadrature, a batch of clusters at a time.

A rule is (r + 1, Q): Q standard nodes, then their log weights against Lebesgue measure over (2 pi)^(r/2).
For each draw of the globals it is centred and scaled by the rows' quadratic approximations.
"""

from __future__ import annotations

from typing import Any

from glmmvb._arrays import Floats, Ints
from glmmvb.kernels.batches import eight, leave, lines, open_batch, over_cluster, pick, pick_matrix, row_tables
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import Lanes, any_of, call, exp, log, spread, sqrt, total, where
from glmmvb.kernels.matrices import cholesky, dot, effect_count, invert, log_determinant

# Each level of detail adds to those before it.
VALUES, MOMENTS, SLOPES, CURVATURE = range(4)

NO_WEIGHT = -1e300
"""The log weight of the nodes that pad a rule."""
_HELD_LINES = 1024
"""Of rows at nodes. Longer clusters go by chunks, and their derivatives then take a second evaluation."""
_MOST_ROWS = 256


@inlined
def _long_dot(x: Any, y: Any, count: int) -> Lanes:
    """In three sums, which the processor runs side by side."""
    first = second = third = spread(0.0)
    for k in range(0, count - 2, 3):
        first, second, third = first + x[k] * y[k], second + x[k + 1] * y[k + 1], third + x[k + 2] * y[k + 2]
    for k in range(count // 3 * 3, count):
        first += x[k] * y[k]
    return first + second + third


@inlined
def _four_dots(x: Any, others: Any, first: int, last: int, count: int) -> tuple[Lanes, ...]:
    """With others[first] and the next three, none of them past others[last]."""
    a, b = others[first], others[min(first + 1, last)]
    c, d = others[min(first + 2, last)], others[min(first + 3, last)]
    xa = xb = xc = xd = spread(0.0)
    for k in range(count):
        xa, xb, xc, xd = xa + x[k] * a[k], xb + x[k] * b[k], xc + x[k] * c[k], xd + x[k] * d[k]
    return xa, xb, xc, xd


@inlined
def _place_nodes(
    rule: Floats, Lambda: Floats, centre: Any, root: Any, u: Any, totals: Any, share: Lanes, Q: int, r: int
) -> None:
    """Write the nodes to `u` (r, Q), and that `share` of their log weight under the prior's kernel."""
    for k in range(Q):
        value = spread(rule[r, k])
        for a in range(r):
            node = centre[a]
            for b in range(a + 1):
                node += root[a, b] * rule[b, k]
            u[a, k], half_form = node, (0.5 * Lambda[a, a]) * node
            for b in range(a):
                half_form += Lambda[a, b] * u[b, k]
            value -= half_form * node
        totals[k] = value * share


@inlined
def _evaluate(family: int, rows: Any, low: int, high: int, u: Any, eta: Any, totals: Any, stride: int, r: int) -> None:
    (y, size, live, psi, base, Z), Q = rows, eta.shape[2]
    for j in range(low, high):
        own = eta[0, j - low]
        for k in range(Q):
            value = base[j]
            for a in range(r):
                value += Z[j, a] * u[a, k]
            own[k] = value
    starts = y.from_flat(low), size.from_flat(low), live.from_flat(low), psi[min(low, len(psi) - 1)]
    call(family, (*starts, eta, totals, high - low, Q, stride))


@inlined
def _exponentiate(totals: Any, Q: int) -> tuple[Lanes, Lanes]:
    """Turn log weights into scaled weights. Returns the log of their true sum, and 1 over their own."""
    top, whole = totals[0], spread(0.0)
    for k in range(1, Q):
        top = where(totals[k] > top, totals[k], top)
    for k in range(Q):
        gap = totals[k] - top
        totals[k] = where(gap < -80.0, 0.0, exp(gap))
        whole += totals[k]
    return top + log(whole) + 0.0 * whole, 1.0 / whole


@inlined
def _add_combinations(scores: Any, factors: Any, parts: Any, count: int, p: int) -> None:
    """scores[c] += the sum over j of factors[j, c] parts[j], for c < p and up to three more."""
    for c in range(0, p, 4):
        first, second, third, fourth = scores[c], scores[c + 1], scores[c + 2], scores[c + 3]
        for k in range(scores.shape[1]):
            s0, s1, s2, s3 = first[k], second[k], third[k], fourth[k]
            for j in range(count):
                part, own = parts[j, k], factors[j].from_flat(c)
                s0, s1, s2, s3 = s0 + own[0] * part, s1 + own[1] * part, s2 + own[2] * part, s3 + own[3] * part
            first[k], second[k], third[k], fourth[k] = s0, s1, s2, s3


@inlined
def _add_row_scores(
    table: Any, live: Any, low: int, high: int, eta: Any, scoring: Any, factors: Any, scores: Any, p: int
) -> None:
    """V'g for beta, and the rows' slopes in psi, which comes last."""
    V, jacobian = scoring
    for j in range(low, high):
        at, counts = eight(table, j), live[j] > 0.0
        for c in range(factors.shape[1]):
            factors[j - low, c] = where(counts, pick(V, at, V.shape[1], c), 0.0) if c < p else spread(0.0)
        _, m, K = jacobian.shape
        for a in range(m):
            for c in range(K):
                factor = where(counts, pick(jacobian, at, m * K * (len(jacobian) > 1), a * K + c), 0.0)
                if any_of(factor != 0.0):
                    own, slope = scores[len(scores) - K + c], eta[3 + a, j - low]
                    for k in range(scores.shape[1]):
                        own[k] += factor * slope[k]
    _add_combinations(scores, factors, eta[1], high - low, p)


@inlined
def _add_prior_scores(
    u: Any, clusters: Any, tuning: Floats, Lambda: Floats, forms: Floats, factors: Any, scores: Any, p: int, r: int
) -> None:
    """A' Lambda u for beta, and u' form u / 2 for each coordinate of D."""
    width = tuning.shape[2]
    for c in range(factors.shape[1]):
        for b in range(r):
            factors[b, c] = 0.0
        for a in range(r * (c < p)):
            own = pick(tuning, clusters, r * width, a * width + c)
            for b in range(r):
                factors[b, c] += own * Lambda[a, b]
    _add_combinations(scores, factors, u, r, p)
    for c in range(len(forms)):
        for a in range(r):
            for b in range(a + 1):
                factor = forms[c, a, b] * (0.5 if a == b else 1.0)
                if factor != 0.0:
                    for k in range(u.shape[1]):
                        scores[p + c, k] += factor * u[a, k] * u[b, k]


@inlined
def _weigh(line: Any, centre: Lanes, roots: Any, Q: int) -> Lanes:
    """Take `centre` from `line`, multiply it by the weights' `roots` and return its mean.

    Nodes with no weight may have overflowed, and get 0.
    """
    for k in range(Q):
        line[k] = where(roots[k] > 0.0, (line[k] - centre) * roots[k], 0.0)
    return _long_dot(line, roots, Q)


@inlined
def _moments(u: Any, centre: Any, roots: Any, spare: Any, means: Any, clusters: Any, moments: Floats, r: int) -> None:
    """`_weigh` u, and write each effect's covariances, mean and third central moment: (r, r + 2)."""
    Q, stride = u.shape[1], r * (r + 2)
    for a in range(r):
        for k in range(Q):
            spare[k] = u[a, k] - centre[a]
        means[a] = mean = _weigh(u[a], centre[a], roots, Q)
        for k in range(Q):
            spare[k] *= u[a, k]
        for b in range(a + 1):
            cov = _long_dot(u[a], u[b], Q) - mean * means[b]
            leave(cov, moments, clusters, stride, a * (r + 2) + b)
            leave(cov, moments, clusters, stride, b * (r + 2) + a)
            if a == b:
                third = _long_dot(spare, u[a], Q) - mean * (3.0 * cov + mean * mean)
                leave(third, moments, clusters, stride, a * (r + 2) + r + 1)
        leave(centre[a] + mean, moments, clusters, stride, a * (r + 2) + r)


@inlined
def _score_covariance(
    scores: Any, u: Any, roots: Any, means: Any, batch: Any, cov: Any, slopes: Floats, r: int
) -> None:
    """Add the scores' covariance to `cov`, and write theirs with u, whose `means` come first, to `slopes`."""
    (d, Q), (clusters, counted), own = scores.shape, batch, means.from_flat(r)
    for c in range(d):
        own[c] = _weigh(scores[c], 0.0, roots, Q)
        for e in range(0, c + 1, 4):
            products = _four_dots(scores[c], scores, e, c, Q)
            for i in range(4):
                cov[c, e + i] += where(counted > 0.0, products[i] - own[c] * own[min(e + i, c)], 0.0)
    for a in range(r):
        for e in range(0, d, 4):
            products = _four_dots(u[a], scores, e, d - 1, Q)
            for i in range(4):
                c = min(e + i, d - 1)
                leave(products[i] - means[a] * own[c], slopes, clusters, r * d, a * d + c)


@Kernel
def integrate(
    tag: tuple[int, ...],
    batches: Ints,
    starts: Ints,
    all_y: Floats,
    all_size: Floats,
    all_Z: Floats,
    all_f: Floats,
    natural_means: Floats,
    sites: Floats,
    bases: Floats,
    Lambdas: Floats,
    psis: Floats,
    curvature_scale: Floats,
    rule: Floats,
    family: int,
    terms: int,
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
) -> None:
    """For each draw s and cluster i, write log p(y_i | theta_s) - log |Lambda| / 2 to `values`.

    `bases` is each draw's eta without the clusters' effects, `psis` (S, rows or 1, m) its further predictors,
    and `curvature_scale` scales the rows' approximations. With more `detail` it also writes the effects'
    `moments`; the posterior means of the rows' derivatives to `row_means` (S, terms - 1, rows); and, for one
    draw, the covariances of the score, for which `jacobian` has the further predictors' slopes in psi.
    """
    r, Q, d, m = effect_count(tag, all_Z.shape[1]), rule.shape[1], len(score_cov), psis.shape[2]
    while rule[r, Q - 1] == NO_WEIGHT:
        Q -= 1
    table, live = row_tables(batches, starts)
    longest = len(live)
    chunk = min(max(_HELD_LINES // (Q if detail >= SLOPES else 4 * Q), 1), min(longest, _MOST_ROWS))
    y, size, base, Z, pull = lines(longest), lines(longest), lines(longest), lines(longest, r), lines(longest, r)
    psi, eta = lines(longest if psis.shape[1] > 1 else 1, m), lines(terms if detail >= SLOPES else 1, chunk, Q)
    rows, stride = (y, size, live, psi, base, Z), chunk * Q if detail >= SLOPES else 0
    site, precision, root, scratch = lines(r, r), lines(r, r), lines(r, r), lines(r, r)
    message, shift, centre = lines(r), lines(r), lines(r)
    u, weights, spare, means = lines(r, Q), lines(Q), lines(Q), lines(r + d)
    scores, cov = lines(d + 3, Q), lines(d, d + 3)
    factors = lines(max(chunk, r), (p + 3) // 4 * 4 * (detail == CURVATURE))
    for c in range(d * (d + 3)):
        cov.from_flat(c)[0] = 0.0
    for batch in range(len(batches)):
        clusters, depth, whole, counted = open_batch(batches, batch, starts, table, live)
        pick_matrix(sites, clusters, site, r)
        for a in range(r):
            message[a] = 0.0
        for j in range(depth):
            at, counts = eight(table, j), live[j] > 0.0
            y[j], size[j] = pick(all_y, at), pick(all_size, at)
            f, natural = where(counts, pick(all_f, at), 0.0), where(counts, pick(natural_means, at), 0.0)
            for a in range(r):
                Z[j, a] = z = pick(all_Z, at, r, a)
                pull[j, a] = z * f
                message[a] += z * natural
        for s in range(len(bases)):
            Lambda, scale = Lambdas[s], curvature_scale[s]
            for a in range(r):
                shift[a] = message[a]
            for j in range(depth):
                base[j] = pick(bases[s], eight(table, j))
                for a in range(r):
                    shift[a] -= pull[j, a] * base[j]
            for j in range(min(depth, len(psi))):
                for a in range(m):
                    psi[j, a] = pick(psis[s], eight(table, j), m, a) if psis.shape[1] > 1 else spread(psis[s, 0, a])
            for a in range(r):
                shift[a] = scale * over_cluster(shift[a], whole)
                for b in range(r):
                    precision[a, b] = scale * site[a, b] + Lambda[a, b]
            volume = -0.5 * log_determinant(precision, invert(precision, root, r), scratch, r)
            for a in range(r):
                centre[a] = dot(root[a], shift, r)
            cholesky(root, r)
            _place_nodes(rule, Lambda, centre, root, u, weights, counted if whole else spread(1.0), Q, r)
            own_scores = scores.leading(d)
            for c in range((d + 3) * Q * (detail == CURVATURE)):
                scores.from_flat(c)[0] = 0.0
            for low in range(0, depth, chunk):
                _evaluate(family, rows, low, min(low + chunk, depth), u, eta, weights, stride, r)
                if detail == CURVATURE:
                    _add_row_scores(table, live, low, min(low + chunk, depth), eta, (V, jacobian), factors, own_scores, p)
            for k in range(Q * whole):
                weights[k] = total(weights[k])
                for c in range(d):
                    scores[c, k] = total(scores[c, k])
            value, inverse = _exponentiate(weights, Q)
            leave(value + volume, values[s], clusters)
            if detail == VALUES:
                continue
            for low in range(0, depth * (detail >= SLOPES), chunk):
                high = min(low + chunk, depth)
                if depth > chunk:
                    _evaluate(family, rows, low, high, u, eta, spare, stride, r)
                for j in range(low, high):
                    for line in range(min(terms - 1, row_means.shape[1])):
                        mean = _long_dot(eta[line + 1, j - low], weights, Q) * inverse
                        leave(mean, row_means[s, line], eight(table, j))
            if detail == CURVATURE:
                _add_prior_scores(u, clusters, tuning, Lambda, forms, factors, own_scores, p, r)
            for k in range(Q):
                weights[k] = sqrt(weights[k] * inverse)
            _moments(u, centre, weights, spare, means, clusters, moments[s], r)
            if detail == CURVATURE:
                _score_covariance(own_scores, u, weights, means, (clusters, counted), cov, slopes, r)
    for c in range(d):
        for e in range(c + 1):
            score_cov[c, e] = score_cov[e, c] = total(cov[c, e])
