"""The pooled GLM, which starts the fit and scales the default prior."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats, crossprod
from glmmvb.errors import DataError
from glmmvb.families.base import Family
from glmmvb.kernels import rows
from glmmvb.model.layout import DataSummary, Layout
from glmmvb.model.model import BetaPrior
from glmmvb.model.shards import Shard
from glmmvb.model.source import Additive, Source
from glmmvb.variational.reduction import fewer_rows
from glmmvb.variational.subsample import Subsample
from glmmvb.variational.sweep import load_rows
from glmmvb.variational.tuning import weighted_products

_MOST_PASSES = 300
_MANY_REPEATS = 10


@dataclass(frozen=True)
class _Pass(Additive):
    value: float
    gradient: Floats
    information: Floats


@dataclass(frozen=True)
class _Weights(Additive):
    lead: Floats
    """Z'FZ of the clusters' effects."""
    further: Floats
    """The same for a row's sparse entries."""
    squares: float
    """Of the residuals, weighted."""
    extremes: int
    """Rows that are fitted almost perfectly, as separation leaves them."""
    changes: int
    """Rows whose response differs from the one before it in its cluster."""
    repeats: int
    """Rows that repeat it, unless it is 0."""


@dataclass(frozen=True)
class Pooled:
    """The GLM at its mode under beta's prior."""

    beta: Floats
    information: Floats
    """X'FX."""
    term_information: tuple[Floats, ...]
    """Each term's Z'FZ over all rows."""
    psi: Floats
    hints_at_separation: bool
    repeated: bool
    """Whether each cluster has one response, copied to all its rows."""


def pooled_shard(shard: Shard, family: Family) -> Shard:
    """With the responses that the family's `pooled` one is fitted to."""
    y, size = family.pooled_rows(shard.y, shard.size)
    return replace(shard, y=y, size=size)


def _evaluate(shard: Shard, family: Family, eta: Floats, y: Floats | None = None) -> Floats:
    """The rows' terms, for other responses if those are given."""
    work = load_rows(shard if y is None else replace(shard, y=y), family, rows.MEAN, eta)
    family.loops.evaluate(work, shard.rows, np.zeros(len(family.further)), at_mean=True)
    return work[:, : shard.rows]


def _first_pass(shard: Shard, _: None, layout: Layout) -> _Pass:
    """Weighted least squares on a guess of each row's eta."""
    family, shard = layout.family.pooled(), pooled_shard(fewer_rows(shard, layout), layout.family)
    guess = family.start(shard.y, shard.size)
    g, f = _evaluate(shard, family, guess)[rows.G : rows.F + 1]
    return _Pass(0.0, *weighted_products(shard.X, g + f * (guess - shard.offset), f))


def _newton_pass(shard: Shard, _: None, layout: Layout, beta: Floats) -> _Pass:
    work = _evaluate(
        pooled_shard(shard, layout.family), layout.family.pooled(), shard.X @ beta + shard.offset
    )
    return _Pass(float(work[rows.VALUE].sum()), *weighted_products(shard.X, work[rows.G], work[rows.F]))


def _weights_pass(shard: Shard, _: None, layout: Layout, beta: Floats) -> _Weights:
    family, eta = layout.family.pooled(), shard.X @ beta + shard.offset
    live = _evaluate(own := pooled_shard(shard, layout.family), family, eta)
    squares = -2 * float(live[rows.VALUE].sum())
    fitted = (np.abs(live[rows.G]) + live[rows.F] < 0.02) & (own.size > 0)
    extremes = 0 if family.quadratic else int(np.count_nonzero(fitted))
    if family.classical and not family.canonical:
        # A GLM's weights are the expected curvature, and the curvature is linear in y.
        live = _evaluate(own, family, eta, family.expected(family.link.mean(eta), own.size, {}))
    lead, further = (crossprod(part * live[rows.F, :, None], part) for part in shard.effect_columns)
    changed, follows = shard.y[1:] != shard.y[:-1], np.ones(shard.rows - 1, dtype=bool)
    follows[shard.starts[1:-1] - 1] = False
    changes = int(np.count_nonzero(changed & follows))
    repeats = 0 if changes else int(np.count_nonzero(shard.y[1:][follows]))
    return _Weights(lead, further, squares, extremes, changes, repeats)


def _first_guess(source: Source, layout: Layout, prior: BetaPrior, scale: float) -> tuple[Floats, Floats]:
    p, beta = layout.p, np.zeros(layout.width)
    sums = source.read(_first_pass, None, layout) * scale
    information = sums.information[:p, :p]
    beta[:p] = np.linalg.solve(
        information + prior.precision, sums.gradient[:p] + prior.precision @ prior.mean
    )
    return beta, information


def _find_mode(
    source: Source, layout: Layout, prior: BetaPrior, scale: float, start: tuple[Floats, Floats] | None = None
) -> tuple[Floats, Floats]:
    """Newton's method with step halving, on the likelihood times `scale`. Gives beta and X'FX."""
    p, (beta, information) = layout.p, start or _first_guess(source, layout, prior, scale)
    best, step = -np.inf, beta[:p].copy()
    for _ in range(0 if layout.family.has_unit else _MOST_PASSES):
        sums = source.read(_newton_pass, None, layout, beta) * scale
        value = sums.value + prior.log_density(beta[:p])
        if not (value >= best - 1e-12 * abs(best) and np.isfinite(sums.information).all()):
            step = step / 2
            beta[:p] -= step
            continue
        best, information = value, sums.information[:p, :p]
        gradient, precision = sums.gradient[:p] + prior.gradient(beta[:p]), information + prior.precision
        step = np.linalg.solve(precision + 1e-14 * np.trace(precision) * np.eye(p), gradient)
        beta[:p] += step
        if step @ step < 1e-4:
            break
    return beta, information


def _term_blocks(layout: Layout, weights: _Weights) -> tuple[Floats, ...]:
    further = {term.coordinates.start: weights.further[at, at] for term, at in layout.entries}
    blocks = []
    for term in layout.terms:
        block = further.get(term.coordinates.start, weights.lead[term.columns, term.columns])
        # A series' times share its one entry.
        blocks.append(block * np.eye(term.size) / term.size if layout.is_series(term) else block)
    return tuple(blocks)


def fit_pooled(
    source: Source,
    layout: Layout,
    prior: BetaPrior,
    summary: DataSummary,
    subsample: Subsample | None = None,
) -> Pooled:
    start = None
    if subsample is not None and not layout.family.has_unit:
        start = _find_mode(subsample.source, layout, prior, subsample.weight)
        # A column that the subsample hardly sees is better started from all the rows.
        start = start if (np.linalg.eigvalsh(start[1]) > 10 * subsample.weight).all() else None
    # The prior counts for next to nothing, so a Gaussian fit needs only a rough residual variance.
    scale = summary.residual_unit**-2
    beta, information = _find_mode(
        source, layout, prior, 1e6 * scale if layout.family.has_unit else 1.0, start
    )
    weights, psi = source.read(_weights_pass, None, layout, beta), 0.0
    if not all((np.abs(part) < 1e100).all() for part in (weights.lead, information)):
        raise DataError(
            "The model's means overflow. Check the offset: on a log link it must be the log of the exposure."
        )
    if layout.family.has_unit:
        variance = weights.squares / max(summary.readings - layout.p, 1)
        if variance * scale < 1e-16:
            raise DataError(
                "The fixed effects reproduce the response exactly: there is no variation left to model."
            )
        psi, information = 0.5 * np.log(variance), information / (1e6 * scale * variance)
        weights = replace(weights, lead=weights.lead / variance, further=weights.further / variance)
    repeated = not weights.changes and weights.repeats >= _MANY_REPEATS
    return Pooled(
        beta[: layout.p],
        information,
        _term_blocks(layout, weights),
        np.concatenate([[], *(each.start(psi) for each in layout.parameters.further)]),
        weights.extremes > 0,
        repeated,
    )
