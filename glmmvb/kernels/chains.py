"""The log posterior of all parameters and effects, and its gradient, with a Markov chain in each lane.

Arrays that differ between chains have a last axis of LANES, and a *line* is one entry for all the chains.

A unit's rows say about exp(t'u - u'Hu / 2) of its effects u, where t follows what was placed before the unit.
With D = LL' and I + L'HL = UU', its position z gives u = L v, for v = U^-T (U^-1 L't + z). Were that message
exact, z would be standard normal whatever D is: noncentered where the rows say little, and centered where
they pin the unit down. The log density of z is that of the rows, less |v|^2 / 2 and log |U|.
"""

from __future__ import annotations

from typing import Any

from glmmvb._arrays import LANES, Floats, Ints
from glmmvb.kernels.compiling import Kernel, inlined
from glmmvb.kernels.lanes import call, load, log, pointer, spread, sqrt, store
from glmmvb.kernels.matrices import span
from glmmvb.kernels.rowwise import Lanes

# The tasks: the gradient alone; the log density too; and both, after finding the positions of given effects.
GRADIENT, VALUE, LOCATE = range(3)


@inlined
def get(memory: Any, line: int) -> Lanes:
    return load(memory, line * LANES)


@inlined
def put(memory: Any, line: int, value: Lanes) -> None:
    store(memory, line * LANES, value)


@inlined
def add(memory: Any, line: int, value: Lanes) -> None:
    store(memory, line * LANES, load(memory, line * LANES) + value)


@inlined
def _from(memory: Any, line: int) -> Any:
    return pointer(memory, line * LANES)


def unit_lines(r: Any) -> Any:
    """The workspace of one unit: t, w, v, a spare vector, then U^-1, HL and two spare matrices."""
    return 4 * r + 4 * r * r


@inlined
def _place_unit(L: Any, H: Any, scale: Lanes, z: Any, u: Any, work: Any, r: int, task: int) -> Lanes:
    """Write u, for the t that starts `work` and the site `scale` H. Returns the unit's own log density."""
    w, v, Y, HL = _from(work, r), _from(work, 2 * r), _from(work, 4 * r), _from(work, 4 * r + r * r)
    U, value = _from(HL, r * r), spread(0.0)
    for a in range(r):
        for b in range(r):
            entry = spread(0.0)
            for k in range(b, r):
                entry += H[a * r + k] * get(L, k * r + b)
            put(HL, a * r + b, scale * entry)
    for a in range(r):
        for b in range(a + 1):
            entry = spread(1.0 if a == b else 0.0)
            for k in range(a, r):
                entry += get(L, k * r + a) * get(HL, k * r + b)
            for k in range(b):
                entry -= get(U, a * r + k) * get(U, b * r + k)
            if b < a:
                put(U, a * r + b, entry * get(Y, b * r + b))
            else:
                put(Y, a * r + a, 1.0 / sqrt(entry))
                if task != GRADIENT:
                    value -= 0.5 * log(entry)
        for b in range(a):
            entry = spread(0.0)
            for k in range(b, a):
                entry -= get(U, a * r + k) * get(Y, k * r + b)
            put(Y, a * r + b, entry * get(Y, a * r + a))
    for a in range(r):
        put(v, a, _transposed_times(L, work, a, r))
        put(w, a, _times(Y, v, a, r))
    if task == LOCATE:
        for a in range(r):
            put(v, a, spread(0.0))
            put(v, a, (get(u, a) - _times(L, v, a, r)) / get(L, a * r + a))
        for a in range(r - 1, -1, -1):
            entry = get(v, a)
            put(v, a, spread(0.0))
            put(v, a, (entry - _transposed_times(Y, v, a, r)) / get(Y, a * r + a))
            put(z, a, get(v, a) - get(w, a))
    for a in range(r):
        add(w, a, get(z, a))
    for a in range(r):
        put(v, a, _transposed_times(Y, w, a, r))
        put(u, a, _times(L, v, a, r))
        value -= 0.5 * get(v, a) * get(v, a)
    return value


@inlined
def _times(lower: Any, x: Any, a: int, r: int) -> Lanes:
    """Entry a of a lower triangular matrix times x."""
    entry = spread(0.0)
    for k in range(a + 1):
        entry += get(lower, a * r + k) * get(x, k)
    return entry


@inlined
def _transposed_times(lower: Any, x: Any, a: int, r: int) -> Lanes:
    entry = spread(0.0)
    for k in range(a, r):
        entry += get(lower, k * r + a) * get(x, k)
    return entry


@inlined
def _pull_unit(L: Any, z: Any, u_slope: Any, z_slope: Any, L_slope: Any, work: Any, r: int) -> Lanes:
    """After `_place_unit`, write z's slope, add L's, and put t's in the place of u's.

    Returns the slope in the log of a scale on both t and H.
    """
    w, v, spare, Y = _from(work, r), _from(work, 2 * r), _from(work, 3 * r), _from(work, 4 * r)
    HL, NY, G, scale_slope = _from(Y, r * r), _from(Y, 2 * r * r), _from(Y, 3 * r * r), spread(0.0)
    for a in range(r):
        put(spare, a, _transposed_times(L, u_slope, a, r) - get(v, a))
        put(z_slope, a, _times(Y, spare, a, r))
    for a in range(r):
        put(spare, a, _transposed_times(Y, z_slope, a, r))
    # The slope in UU' is G / 2 = U^-T N U^-1 / 2. G's place holds N at first.
    for a in range(r):
        for b in range(a + 1):
            entry = get(z_slope, a) * (get(z, b) - get(w, b)) - get(w, a) * get(z_slope, b)
            if a == b:
                entry -= 1.0
                scale_slope += 0.5 * entry
            put(G, a * r + b, entry)
            put(G, b * r + a, entry)
    for a in range(r):
        for b in range(a + 1):
            put(NY, b * r + a, _transposed_times(Y, _from(G, a * r), b, r))
    for a in range(r):
        for b in range(a + 1):
            entry = _transposed_times(Y, _from(NY, b * r), a, r)
            put(G, a * r + b, entry)
            put(G, b * r + a, entry)
        scale_slope -= 0.5 * get(G, a * r + a)
    for a in range(r):
        for b in range(a + 1):
            entry = get(u_slope, a) * get(v, b) + get(work, a) * get(spare, b)
            for k in range(r):
                entry += get(HL, a * r + k) * get(G, b * r + k)
            add(L_slope, a * r + b, entry)
        put(u_slope, a, _times(L, spare, a, r))
        scale_slope += get(work, a) * get(u_slope, a)
    return scale_slope


@inlined
def _column_sum(matrix: Floats, column: int, lines: Any, first: int, last: int) -> Lanes:
    total = spread(0.0)
    for j in range(first, last):
        total += matrix[j, column] * get(lines, j)
    return total


@Kernel
def visit_clusters(
    starts: Ints,
    y: Floats,
    size: Floats,
    offset: Floats,
    X: Floats,
    Z: Floats,
    columns: Ints,
    values: Floats,
    f: Floats,
    natural_mean: Floats,
    sites: Floats,
    family: int,
    psi_step: int,
    p: int,
    gamma: Floats,
    L: Floats,
    psi: Floats,
    scale: Floats,
    z: Floats,
    z_slope: Floats,
    u: Floats,
    sums: Floats,
    eta: Floats,
    work: Floats,
    task: int,
) -> None:
    """Place some clusters' effects `u`, and write the slope in their positions `z`.

    The lines of `sums` get the slopes in gamma, in L and in the log of `scale`; the units' own log density
    and the rows'; and the slopes in psi. `scale` multiplies the rows' quadratic approximations. With a
    `psi_step`, each row has so many lines of `psi`, which get its slopes in them.
    """
    r, c, root, slab = Z.shape[1], get(scale, 0), _from(L, 0), _from(work, 0)
    L_slope = _from(sums, len(gamma))
    totals, u_slope = _from(L_slope, r * r + 2), _from(work, len(work) - r)
    for line in range(len(sums)):
        put(sums, line, spread(0.0))
    for i in range(len(starts) - 1):
        first, last = span(starts, i)
        own, own_z, own_eta = _from(u, i * r), _from(z, i * r), _from(eta, -first)
        for j in range(first, last):
            base, further = spread(offset[j]), spread(0.0)
            for k in range(p):
                base += X[j, k] * get(gamma, k)
            for k in range(values.shape[1]):
                further += values[j, k] * get(gamma, p + columns[j, k])
            put(own_eta, j, base + further)
        for a in range(r):
            message, pull = 0.0, spread(0.0)
            for j in range(first, last):
                message += Z[j, a] * natural_mean[j]
                pull += (Z[j, a] * f[j]) * get(own_eta, j)
            put(slab, a, c * (message - pull))
        add(L_slope, r * r + 1, _place_unit(root, pointer(sites, i * r * r), c, own_z, own, slab, r, task))
        for a in range(r):
            effect = get(own, a)
            for j in range(first, last):
                add(own_eta, j, Z[j, a] * effect)
        rows = pointer(y, first), pointer(size, first), pointer(eta, 0), last - first
        call(family, (*rows, _from(psi, (first - starts[0]) * psi_step), totals, task))
        for a in range(r):
            put(u_slope, a, _column_sum(Z, a, own_eta, first, last))
        add(L_slope, r * r, _pull_unit(root, own_z, u_slope, _from(z_slope, i * r), L_slope, slab, r))
        for a in range(r):
            taken = -c * get(u_slope, a)
            for j in range(first, last):
                add(own_eta, j, (Z[j, a] * f[j]) * taken)
        for j in range(first, last):
            g = get(own_eta, j)
            for k in range(p):
                add(sums, k, X[j, k] * g)
            for k in range(values.shape[1]):
                add(sums, p + columns[j, k], values[j, k] * g)


# The columns of the table of further units, which come in the order that they are placed.
WIDTH, COLUMN, POSITION, ROOT, SITE, WORK, SCALED = range(7)


@Kernel
def place_globals(
    mean: Floats,
    axes: Floats,
    own_shares: Floats,
    shares: Floats,
    entries: Ints,
    units: Ints,
    sites: Floats,
    messages: Floats,
    bounds: Ints,
    linked: Ints,
    links: Floats,
    roots: Floats,
    scale: Floats,
    z_beta: Floats,
    z: Floats,
    sds: Floats,
    gamma: Floats,
    work: Floats,
    value: Floats,
    task: int,
) -> None:
    """Write beta, then each further unit's effects, and their own log density to `value`.

    beta is `mean` plus `axes` times `sds` times its positions. An axis has the variance `own_shares` /
    `scale` plus `shares` times the D's entries, each of which `entries` gives as two rows of `roots` and a
    length. A further effect's t is its entry of `messages`, less its row of a CSR matrix times gamma. A
    SCALED unit's t and H follow `scale`. To LOCATE, `z_beta` comes in times `sds`.
    """
    p, total = len(mean), spread(0.0)
    for j in range(p):
        put(gamma, j, spread(mean[j]))
        put(sds, j, own_shares[j] / get(scale, 0))
    for e in range(len(entries)):
        entry = spread(0.0)
        for k in range(entries[e, 2]):
            entry += get(roots, entries[e, 0] + k) * get(roots, entries[e, 1] + k)
        for j in range(p):
            add(sds, j, shares[e, j] * entry)
    for j in range(p):
        total += 0.5 * log(get(sds, j))
        put(sds, j, sqrt(get(sds, j)))
        if task == LOCATE:
            put(z_beta, j, get(z_beta, j) / get(sds, j))
        move = get(sds, j) * get(z_beta, j)
        for k in range(p):
            add(gamma, k, axes[j, k] * move)
    for i in range(len(units)):
        r, at, own = units[i, WIDTH], units[i, POSITION], _from(work, units[i, WORK])
        c = get(scale, 0) if units[i, SCALED] else spread(1.0)
        for a in range(r):
            first, last = span(bounds, at + a)
            t, other = spread(messages[at + a]), spread(0.0)
            for k in range(first, last):
                t, other = other - links[k] * get(gamma, linked[k]), t
            put(own, a, c * (t + other))
        L, H, u = _from(roots, units[i, ROOT]), pointer(sites, units[i, SITE]), _from(gamma, units[i, COLUMN])
        total += _place_unit(L, H, c, _from(z, at), u, own, r, task)
    put(value, 0, total)


@Kernel
def pull_globals(
    mean: Floats,
    axes: Floats,
    own_shares: Floats,
    shares: Floats,
    entries: Ints,
    units: Ints,
    sites: Floats,
    messages: Floats,
    bounds: Ints,
    linked: Ints,
    links: Floats,
    roots: Floats,
    scale: Floats,
    z_beta: Floats,
    z: Floats,
    sds: Floats,
    gamma: Floats,
    work: Floats,
    prior_mean: Floats,
    prior_precision: Floats,
    gamma_slope: Floats,
    root_slopes: Floats,
    scale_slope: Floats,
    beta_slope: Floats,
    z_slope: Floats,
) -> None:
    """The reverse of `place_globals`. It adds to the slopes in the roots and in the log of `scale`.

    beta's prior is added on the way.
    """
    p = len(mean)
    for j in range(p):
        gap = prior_mean[j] - get(gamma, j)
        for k in range(p):
            add(gamma_slope, k, prior_precision[j, k] * gap)
    for i in range(len(units) - 1, -1, -1):
        r, at, own = units[i, WIDTH], units[i, POSITION], _from(work, units[i, WORK])
        L, L_slope = _from(roots, units[i, ROOT]), _from(root_slopes, units[i, ROOT])
        u_slope = _from(gamma_slope, units[i, COLUMN])
        c, by_scale = spread(1.0), _pull_unit(L, _from(z, at), u_slope, _from(z_slope, at), L_slope, own, r)
        if units[i, SCALED]:
            c = get(scale, 0)
            add(scale_slope, 0, by_scale)
        for a in range(r):
            t_slope = -c * get(u_slope, a)
            for k in range(*span(bounds, at + a)):
                add(gamma_slope, linked[k], links[k] * t_slope)
    for j in range(p):
        slope, sd = spread(0.0), get(sds, j)
        for k in range(p):
            slope += axes[j, k] * get(gamma_slope, k)
        put(beta_slope, j, slope * sd)
        # From here on, `sds` holds the slopes in the variances.
        put(sds, j, (0.5 + 0.5 * slope * sd * get(z_beta, j)) / (sd * sd))
        add(scale_slope, 0, -own_shares[j] * get(sds, j) / get(scale, 0))
    for e in range(len(entries)):
        slope = spread(0.0)
        for j in range(p):
            slope += shares[e, j] * get(sds, j)
        for k in range(entries[e, 2]):
            add(root_slopes, entries[e, 0] + k, slope * get(roots, entries[e, 1] + k))
            add(root_slopes, entries[e, 1] + k, slope * get(roots, entries[e, 0] + k))
