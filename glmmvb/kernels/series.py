"""The chains' positions for the effects of a series, at a cost in line with its times.

A unit's rows say about exp(t'u - u'Hu / 2) of its effects u, with H diagonal. Lambda is tridiagonal, so in
Lambda + H = UU' the factor U has two diagonals. The position z gives u = U^-T (U^-1 t + z). Lines are as in
`chains`.
"""

from __future__ import annotations

from glmmvb._arrays import Floats, Ints
from glmmvb.kernels.chains import GRADIENT, LOCATE, add, get, put
from glmmvb.kernels.compiling import Kernel
from glmmvb.kernels.lanes import log, spread, sqrt
from glmmvb.kernels.matrices import span


@Kernel
def place_series(
    firsts: Ints,
    sites: Floats,
    messages: Floats,
    bounds: Ints,
    linked: Ints,
    links: Floats,
    diagonal: Floats,
    beside: Floats,
    scale: Floats,
    z: Floats,
    gamma: Floats,
    work: Floats,
    value: Floats,
    task: int,
) -> None:
    """Write each unit's effects to gamma, from its line in `firsts`. `value` gains -u'Lambda u / 2 - log |U|.

    `diagonal` and `beside` are Lambda's, and the second ends in a line of zeros. A time's t is its entry of
    `messages` less its row of a CSR matrix times gamma, and `scale` multiplies both t and H. `work` gets two
    lines a time: 1 / U_tt, and U^-1 t.
    """
    times, c, total = len(diagonal), get(scale, 0), spread(0.0)
    for i in range(len(firsts)):
        start, below, y = i * times, spread(0.0), spread(0.0)
        for t in range(times):
            message = spread(messages[start + t])
            for k in range(*span(bounds, start + t)):
                message -= links[k] * get(gamma, linked[k])
            s = 1.0 / sqrt(get(diagonal, t) + c * sites[start + t] - below * below)
            y = (c * message - below * y) * s
            below = get(beside, t) * s
            put(work, 2 * (start + t), s)
            put(work, 2 * (start + t) + 1, y)
        later = spread(0.0)
        for t in range(times - 1, -1, -1):
            s, y = get(work, 2 * (start + t)), get(work, 2 * (start + t) + 1)
            carried = get(beside, t) * later
            if task == LOCATE:
                put(z, start + t, get(gamma, firsts[i] + t) / s + carried * s - y)
            later = (y + get(z, start + t) - carried * s) * s
            put(gamma, firsts[i] + t, later)
            if task != GRADIENT:
                total += log(s) - later * (0.5 * get(diagonal, t) * later + carried)
    add(value, 0, total)


@Kernel
def pull_series(
    firsts: Ints,
    sites: Floats,
    messages: Floats,
    bounds: Ints,
    linked: Ints,
    links: Floats,
    diagonal: Floats,
    beside: Floats,
    scale: Floats,
    z_slope: Floats,
    gamma: Floats,
    work: Floats,
    gamma_slope: Floats,
    band_slopes: Floats,
    scale_slope: Floats,
) -> None:
    """The reverse of `place_series`. It adds to the slopes in the linked part of gamma, in the log of
    `scale`, and in `diagonal` and then `beside`."""
    times, c, by_scale = len(diagonal), get(scale, 0), spread(0.0)
    for i in range(len(firsts)):
        start, own, a, pull, below = i * times, firsts[i], spread(0.0), spread(0.0), spread(0.0)
        for t in range(times):
            u, s = get(gamma, own + t), get(work, 2 * (start + t))
            pull += get(diagonal, t) * u + get(beside, t) * get(gamma, own + min(t + 1, times - 1))
            a = (get(gamma_slope, own + t) - pull - below * a) * s
            put(z_slope, start + t, a)
            pull, below = get(beside, t) * u, get(beside, t) * s
        # b is the slope in t, and `pivot` that in U_tt squared.
        later, b, pivot = spread(0.0), spread(0.0), spread(0.0)
        for t in range(times - 1, -1, -1):
            s, y = get(work, 2 * (start + t)), get(work, 2 * (start + t) + 1)
            u, a, below = get(gamma, own + t), get(z_slope, start + t), get(beside, t) * s
            by_beside = -s * (later * a + b * y + 2.0 * below * pivot)
            b = (a - below * b) * s
            pivot = -0.5 * s * (u * a + b * y + s + by_beside * below)
            add(band_slopes, t, pivot - 0.5 * u * u)
            add(band_slopes, times + t, by_beside - u * later)
            by_scale += c * sites[start + t] * pivot + a * y
            later = u
            for k in range(*span(bounds, start + t)):
                add(gamma_slope, linked[k], -links[k] * c * b)
    add(scale_slope, 0, by_scale)
