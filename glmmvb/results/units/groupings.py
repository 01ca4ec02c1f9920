"""Whether two grouping factors divide the rows alike, or one lies within the other."""

from __future__ import annotations

import numpy as np

from glmmvb._arrays import Ints
from glmmvb.formula.variables.levels import Levels
from glmmvb.model.layout import factor_codes, row_sizes
from glmmvb.results.state import FitState


def weighted_codes(state: FitState, factor: int) -> Ints:
    """The level of each row that has weight. The fit must hold its design."""
    assert state.design is not None
    return factor_codes(state.design)[factor][row_sizes(state.design, state.family) > 0]


def parents(fine: Ints, coarse: Ints) -> Ints | None:
    """From each row's two levels, the coarse one of each fine one. None unless they are nested."""
    found = np.zeros(fine.max() + 1, np.int64)
    found[fine] = coarse
    return found if np.array_equal(found[fine], coarse) else None


def nested_in(state: FitState, factor: int) -> list[int]:
    """The other factors whose units each lie within one of this factor's."""
    own, others = weighted_codes(state, factor), set(range(len(state.groups))) - {factor}
    return [other for other in sorted(others) if parents(weighted_codes(state, other), own) is not None]


def _labels(state: FitState, factor: int, order: list[str]) -> Ints:
    """With the parts of an interaction such as a:b in that `order`."""
    labels, parts = state.units(factor), state.groups[factor].split(":")
    if parts == order:
        return labels.to_numpy()
    pieces = [str(label).split(":") for label in labels]
    places = [parts.index(part) for part in order]
    return np.array(
        [":".join(own[at] for at in places) if len(own) == len(parts) else "" for own in pieces], object
    )


def _by_labels(first: FitState, factor: int, second: FitState, other: int, seen: Ints) -> Ints | None:
    parts = first.groups[factor].split(":")
    if sorted(parts) != sorted(second.groups[other].split(":")):
        return None
    places = Levels(_labels(second, other, parts)).find(first.units(factor).to_numpy()[seen])
    rows, other_rows = first.outcome.unit_rows[factor], second.outcome.unit_rows[other]
    return places if (places >= 0).all() and np.array_equal(rows[seen], other_rows[places]) else None


def same_factor(first: FitState, factor: int, second: FitState) -> tuple[int, Ints] | None:
    """The second fit's factor with the same units, and its level for each of those that has weight."""
    seen = np.flatnonzero(first.outcome.unit_rows[factor])
    if second is first:
        return factor, seen
    for other, count in enumerate(second.group_sizes.values()):
        if count != len(seen):
            continue
        if first.design is None or second.design is None:
            places = _by_labels(first, factor, second, other, seen)
        else:
            places = parents(weighted_codes(first, factor), weighted_codes(second, other))
            places = None if places is None else places[seen]
        if places is not None:
            return other, places
    return None
