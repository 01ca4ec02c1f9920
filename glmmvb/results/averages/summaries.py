"""From the draws of averages to their estimate table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, slices
from glmmvb.errors import DataError, warn
from glmmvb.families.links import Link
from glmmvb.formula.variables.values import listing
from glmmvb.posterior.pooling import widened_mixture
from glmmvb.results.averages.population import Population
from glmmvb.results.prediction.quantities import Quantity, linked
from glmmvb.results.tables import FIGURES, keyed_index, with_median
from glmmvb.results.tails import tail_driven, warn_of_tails

_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Averages:
    """One figure, such as a contrast, for each group of a population and each category."""

    population: Population
    quantity: Quantity
    draws: Callable[[slice], Floats]
    """Of some groups: (groups, categories, `count`)."""
    count: int
    link: Link
    """Takes the figure's range to the whole line."""
    unbounded: bool
    """Whether a few far draws could decide its mean."""
    titles: tuple[tuple[str, str], ...] = ()

    def keys(self) -> pd.DataFrame:
        """What each row of `figures` is of."""
        labels, categories = self.population.labels, self.quantity.categories
        keys = labels.iloc[np.arange(len(labels)).repeat(self.quantity.width)].reset_index(drop=True)
        if categories is not None:
            keys.insert(keys.shape[1], "category", np.tile(categories, len(labels)), allow_duplicates=True)
        return pd.concat([pd.DataFrame(dict(self.titles), keys.index), keys], axis=1)

    def figures(self, level: float) -> tuple[Floats, int]:
        """The `FIGURES`, and how many of the means a far tail decides."""
        parts, tail, count, unstable = [], (1 - level) / 2, self.count, 0
        for at in slices(len(self.population.labels), _VALUES_AT_ONCE // (count * self.quantity.width)):
            values = self.draws(at).reshape(-1, count)
            if self.unbounded:
                unstable += int(tail_driven(np.abs(values), np.full(count, 1 / count)).sum())
            limits = np.quantile(values, [tail, 1 - tail, 0.5], axis=1)
            parts.append(np.column_stack([values.mean(axis=1), values.std(axis=1), *limits]))
        return np.vstack(parts), unstable


def pooled(each: Sequence[Averages]) -> Averages:
    """Over imputed copies of the data."""
    first, count = each[0], min(own.count for own in each)
    if len(each) == 1:
        return first
    if not all(own.keys().astype(str).equals(first.keys().astype(str)) for own in each):
        raise DataError(
            "The imputed copies do not all have the same groups of by=. Give the rows as newdata."
        )

    def draws(at: slice) -> Floats:
        parts = [linked(first.link, own.draws(at).reshape(-1, own.count)[:, :count].T) for own in each]
        return first.link.mean(widened_mixture(parts, [np.full(count, 1 / count)] * len(each))).T

    return replace(first, draws=draws, count=count * len(each))


def summarize(blocks: Iterable[Averages], level: float, median: bool) -> pd.DataFrame:
    parts, keys, unstable = [], [], 0
    for block in blocks:
        own, far = block.figures(level)
        parts.append(own)
        keys.append(block.keys())
        unstable += far
    warn_of_tails(unstable, "averages")
    figures, population = np.vstack(parts), block.population
    weighted = np.bincount(population.groups, population.weights).repeat(block.quantity.width) > 0
    dropped = population.state.recipe.dropped_names
    if dropped and (np.isnan(figures[:, 0]) & np.resize(weighted, len(figures))).any():
        warn(f"Some averages are NaN: they depend on {listing(dropped, 10)}, dropped as aliased.")
    return with_median(pd.DataFrame(figures, keyed_index(pd.concat(keys)), list(FIGURES)), median)
