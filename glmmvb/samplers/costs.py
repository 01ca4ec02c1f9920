"""What each sampler would cost on a model, in the work of `policy`. The rates are measured ones."""

from __future__ import annotations

import math

from glmmvb.model.layout import Layout
from glmmvb.model.source import Source
from glmmvb.policy import Costs
from glmmvb.samplers.density import Density

_PILOT, _DEAR_DRAW = 400, 3e5
_INTERPRETER = 2e4
"""The part of a step of the chains that is spent outside the kernels. Further predictors that go by row
take as much again."""
_SURROGATE = 2.5e6
"""That of drawing from a bounded normal, for each variance parameter and each entry of D."""
_TIME, _PAIR = 8, 0.3
"""That of a time in a series, and of a pair of related units."""


def _row_entries(layout: Layout) -> int:
    return sum(at.stop - at.start for _, at in layout.entries)


def fits_in_memory(source: Source, layout: Layout, rows: int) -> bool:
    """Whether the shards, with their locals, may be gathered in this process."""
    return 8 * rows * (layout.width + layout.r + 4 * _row_entries(layout) + 6) <= source.room


def first_draws(density: Density, wanted: float) -> int:
    """Of importance sampling, in which most draws are effective if all goes well. Cheap ones are doubled."""
    return 256 * math.ceil(wanted * (2.0 if density.work < _DEAR_DRAW else 1.25) / 256)


def _gradient(density: Density) -> float:
    model, layout = density.model, density.model.layout
    widths = [layout.parameters.width(factor) for factor in range(len(layout.units))]
    row = 8 * layout.family.effort + 0.6 * (layout.p + 2 * layout.r + _row_entries(layout))
    algebra = layout.p**2 + 0.05 * layout.blocks.storage * (not layout.linked) + 80 * model.tally.shape[1]
    for term in layout.series:
        widths[term.factor] -= term.size
        algebra += _INTERPRETER + layout.units[term.factor] * term.size * (_TIME + 0.6 * layout.p)
    for factor, relation in layout.parameters.relations.items():
        algebra += _PAIR * widths[factor] * sum(root.size for root in relation.roots)
    units = sum(count * (10 * r + 4 * r * r + 0.5 * r**3) for count, r in zip(layout.units, widths))
    return _INTERPRETER * (1 + layout.family.by_row) + model.rows * row + units + algebra


def estimate_costs(density: Density, wanted: float) -> Costs:
    """For so many effective draws."""
    layout, gradient = density.model.layout, _gradient(density)
    globals_ = layout.p + layout.sparse_count + layout.parameters.hyper_count
    # Each draw factorizes gamma's precision. With several effects a cluster, it builds b's anew too.
    algebra = globals_**3 / 200 + (layout.r > 1) * layout.clusters * layout.r * layout.sparse_count**2 / 12
    importance = (first_draws(density, wanted) + _PILOT) * (density.effort + algebra)
    # A trajectory's steps grow as the fourth root of the dimension.
    steps = (300 + 1.2 * wanted) * (globals_ + layout.clusters * layout.r) ** 0.25
    held = fits_in_memory(density.source, layout, density.model.rows)
    k = layout.parameters.hyper_count
    bounded = _SURROGATE * (k + 1) * layout.r**2 + 4 * k * (k + 3) * density.effort
    return Costs(density.work, importance, gradient, steps * gradient if held else math.inf, bounded)
