"""Estimated marginal means and slopes of the typical unit, and their pairwise contrasts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Bools, Floats, Ints, slices
from glmmvb.errors import ArgumentError, warn
from glmmvb.formula.parsed import columns_of
from glmmvb.formula.variables.values import label, listing, quietly
from glmmvb.model.options import check_choice
from glmmvb.results.arguments import check_level
from glmmvb.results.effects.frequencies import Frequencies
from glmmvb.results.effects.grid import (
    average_rows,
    combinations,
    contrast_kind,
    grid,
    labelled,
    predictor_named,
    read_specs,
    reference_values,
    starts,
)
from glmmvb.results.effects.nesting import Nesting
from glmmvb.results.effects.scales import Map, MeanScale, find_scale
from glmmvb.results.effects.slopes import difference_step
from glmmvb.results.state import FitState
from glmmvb.results.tables import FIGURES, estimate_table, keyed_index, with_median
from glmmvb.results.tails import tail_driven, warn_of_tails

_SCALES = ("link", "response")
_MOST_CONTRASTS = 20_000
_CELLS_AT_ONCE = 500
_PAIRS: dict[str, Callable[[int], Any]] = {
    "pairwise": lambda size: np.triu_indices(size, 1),
    "revpairwise": lambda size: np.tril_indices(size, -1),
    "trt.vs.ctrl": lambda size: (np.arange(1, size), np.zeros(size - 1, int)),
}


@dataclass(frozen=True, eq=False, repr=False)
class MarginalMeans:
    """`means` and `contrasts` are estimate tables."""

    means: pd.DataFrame
    contrasts: pd.DataFrame
    _note: str
    _medians: tuple[pd.Series, pd.Series] | None
    """On a curved scale they lead what is printed, since the mean of a ratio can lie far above its centre."""

    def _shown(self) -> list[pd.DataFrame]:
        tables = [self.means, self.contrasts]
        if self._medians is None:
            return tables
        joined = (table.assign(median=median) for table, median in zip(tables, self._medians))
        return [
            table[list(dict.fromkeys(["median", *table.filter(["lower", "upper"]), *table]))]
            for table in joined
        ]

    def __repr__(self) -> str:
        means, contrasts = self._shown()
        return f"Means:\n{means}\n\nContrasts:\n{contrasts}\n\n{self._note}"

    def _repr_html_(self) -> str:
        from html import escape

        means, contrasts = (table.to_html(max_rows=60) for table in self._shown())
        return f"<p>Means</p>{means}<p>Contrasts</p>{contrasts}<p>{escape(self._note)}</p>"


@quietly
def emmeans(
    state: FitState,
    specs: Any,
    *,
    by: Any = None,
    at: Any = None,
    type: str = "link",
    weights: str = "equal",
    level: float = 0.95,
    median: bool = False,
    copies: Sequence[FitState] = (),
) -> MarginalMeans:
    """Means are averaged on the link scale. If `state` pools some `copies`, it has their rows."""
    scale = find_scale(state.recipe, check_choice("type", type, _SCALES), state.posterior.further)
    cells = _Grid(state, specs, by, at, weights, copies)
    return cells.estimates(*cells.rows(), scale, check_level(level), median)


@quietly
def emtrends(
    state: FitState,
    specs: Any,
    variable: str,
    *,
    by: Any = None,
    at: Any = None,
    weights: str = "equal",
    level: float = 0.95,
    median: bool = False,
    copies: Sequence[FitState] = (),
) -> MarginalMeans:
    """Slopes of the linear predictor. As in R, an offset has no part in them."""
    recipe, cells = state.recipe, _Grid(state, specs, by, at, weights, copies)
    name = predictor_named(recipe, cells.values, variable, "variable")
    companions = columns_of(node for node in recipe.model.fixed.variables if name in columns_of([node]))
    if not companions:
        raise ArgumentError(f"{name} is only in an offset, so it has no slope to estimate.")
    advice = f'Compare its values with emmeans("{name}").'
    step = difference_step(state, combinations(cells.values, companions), name, advice)
    below, above = (cells.rows({name: [x + h for x in cells.values[name]]})[0] for h in (-step, step))
    link = find_scale(recipe, "link", state.posterior.further)
    scale = MeanScale(f"Slopes in {name}, {link.title[0].lower()}{link.title[1:]}", remark=link.remark)
    slopes = (above - below) / (2 * step)
    return cells.estimates(slopes, np.zeros(len(slopes)), scale, check_level(level), median)


class _Grid:
    """The cells that a call asks for. Contrasts are made within each level of `by`."""

    def __init__(
        self, state: FitState, specs: Any, by: Any, at: Any, weights: str, copies: Sequence[FitState]
    ) -> None:
        self.state, self.values = state, reference_values(state.recipe, at)
        names, strata = read_specs(state.recipe, self.values, specs, by)
        self.kind = contrast_kind(specs)
        self.nesting = Nesting(state, self.values)
        self.nests = self.nesting.nests()
        self.strata = self.nesting.qualified(strata, names, self.nests)
        self.names = self.nesting.qualified(names, self.strata, self.nests)
        self.shown, self.weigh = [*self.strata, *self.names], None
        if check_choice("weights", weights, ("equal", "proportional")) == "proportional":
            parents = set[str]().union(*self.nesting.parents.values())
            self.weigh = Frequencies(copies or [state], self.values, self.shown, parents)

    def rows(self, moved: dict[str, list[Any]] | None = None) -> tuple[Floats, Floats]:
        return average_rows(
            self.state.recipe, self.values | (moved or {}), self.shown, self.nests, self.weigh
        )

    def estimates(
        self, X: Floats, offset: Floats, scale: MeanScale, level: float, median: bool
    ) -> MarginalMeans:
        state, recipe, names, strata = self.state, self.state.recipe, self.names, self.strata
        codes = grid(self.values, self.shown, self.nests).codes
        first, second = _pairs(starts(codes[strata]), len(codes), self.kind)
        cell = _Cells(state, X, offset, level)
        differences = _Cells(state, X[first] - X[second], offset[first] - offset[second], level)

        means = cell.drawn(scale.by_draw) if scale.by_draw else cell.means(scale.mean, scale.unbounded)
        curve = None if scale.shifted else scale.by_draw or scale.mean
        if curve is not None and scale.ratio is None:
            contrasts = cell.differences(curve, first, second)
        else:
            contrasts = differences.means(scale.ratio, unbounded=True)
        if not cell.estimable.all():
            dropped = listing([recipe.fixed.names[alias.position] for alias in recipe.aliases], 10)
            warn(f"Some means are NaN: they depend on {dropped}, dropped as aliased.")

        cells = labelled(self.values, codes)
        titles = [", ".join(map(label, row)) for row in cells[names].itertuples(index=False, name=None)]
        sign = " - " if scale.ratio is None else " / "
        keys = cells[strata].iloc[first].reset_index(drop=True)
        joined = [titles[a] + sign + titles[b] for a, b in zip(first, second)]
        keys.insert(0, "contrast", pd.Series(joined, dtype=object), allow_duplicates=True)
        means.index, contrasts.index = keyed_index(cells[[*names, *strata]]), keyed_index(keys)
        medians = None if curve is None else (means["median"], contrasts["median"])
        return MarginalMeans(
            with_median(means, median), with_median(contrasts, median), self._note(scale), medians
        )

    def _note(self, scale: MeanScale) -> str:
        state, values, names = self.state, self.values, self.names
        others = {name: options for name, options in values.items() if name not in self.shown}
        averaged = [name for name, options in others.items() if len(options) > 1]
        # Rounding shows a centred column's mean as 0.
        held = [
            f"{name} = {round(value, 13) + 0.0:.4g}" if isinstance(value, float) else f"{name} = {value}"
            for name, (value, *more) in others.items()
            if not more
        ]
        units = state.recipe.unit_terms
        sentences = [f"{scale.title}, for a unit whose random effects are 0." if units else f"{scale.title}."]
        sentences += [scale.remark] if scale.remark else []
        parents = {name: self.nesting.parents.get(name) for nest in self.nests for name in nest.codes}
        sentences += [
            f"{name} is nested in {', '.join(sorted(found))}." for name, found in parents.items() if found
        ]
        if averaged:
            weighted = "" if self.weigh is None else ", in proportion to the data"
            sentences.append(f"Averaged over {', '.join(averaged)}{weighted}.")
        if held:
            sentences.append(f"At {', '.join(held)}.")
        if state.recipe.offset_argument is True:
            sentences.append("The offset= array is taken as 0.")
        if scale.ratio is not None:
            sentences.append(f"Contrasts are {scale.ratio_name}s.")
        if names and all(len(values[name]) == 1 for name in names):
            sentences.append(f"For contrasts, give {names[0]} several values with at=.")
        return " ".join(sentences)


def _pairs(strata: Ints, cells: int, kind: str) -> tuple[Ints, Ints]:
    """The two cells of each contrast, given where each stratum begins."""
    sizes = np.diff(strata, append=cells)
    if (sizes - 1 if kind == "trt.vs.ctrl" else sizes * (sizes - 1) // 2).sum() > _MOST_CONTRASTS:
        warn(
            f"There would be more than {_MOST_CONTRASTS:,} contrasts, so none is given. Narrow them with by=."
        )
        sizes = np.ones_like(sizes)
    pairs = [start + np.array(_PAIRS[kind](size)) for start, size in zip(strata[sizes > 1], sizes[sizes > 1])]
    first, second = np.hstack([np.empty((2, 0), dtype=int), *pairs])
    return first, second


@dataclass(frozen=True)
class _Cells:
    """Linear functions of beta. `X` still has the aliased columns, which say what can be estimated."""

    state: FitState
    X: Floats
    offset: Floats
    level: float

    @property
    def estimable(self) -> Bools:
        estimable = np.ones(len(self.X), dtype=bool)
        for alias in self.state.recipe.aliases:
            estimable &= alias.holds(self.X)
        return estimable

    def _eta(self, cells: Any) -> Floats:
        """(draws, cells)"""
        return self.state.posterior.beta @ self.X[cells][:, self.state.recipe.kept].T + self.offset[cells]

    def _table(self, estimable: Bools, summarize: Callable[[slice], Any]) -> pd.DataFrame:
        figures = np.empty((len(estimable), len(FIGURES)))
        for block in slices(len(figures), _CELLS_AT_ONCE):
            figures[block] = estimate_table(summarize(block), None, median=True)
        figures[~estimable] = np.nan
        return pd.DataFrame(figures, columns=list(FIGURES))

    def means(self, transform: Map | None, unbounded: bool) -> pd.DataFrame:
        posterior, rows = self.state.posterior, self.X[:, self.state.recipe.kept]
        table = self._table(
            self.estimable,
            lambda block: posterior.linear_estimates(rows[block], self.level, self.offset[block]),
        )
        if transform is None:
            return table
        unstable = np.zeros(len(rows), dtype=bool)

        def summarize(block: slice) -> Any:
            values = transform(self._eta(block))
            unstable[block] = unbounded and tail_driven(np.abs(values.T), posterior.weights)
            return posterior.estimates(values, 0.5)

        moments = self._table(self.estimable, summarize)
        warn_of_tails(int((unstable & self.estimable).sum()), "means or ratios")
        one, median, other = (transform(table[name].to_numpy()) for name in ("lower", "median", "upper"))
        lower, upper = np.minimum(one, other), np.maximum(one, other)
        # The reciprocal of an interval that holds 0 has no bounds.
        broken = (median < lower) | (median > upper)
        return moments.assign(
            lower=np.where(broken, -np.inf, lower), upper=np.where(broken, np.inf, upper), median=median
        )

    def drawn(self, mean: Map) -> pd.DataFrame:
        estimates = self.state.posterior.estimates
        return self._table(self.estimable, lambda block: estimates(mean(self._eta(block)), self.level))

    def differences(self, mean: Map, first: Ints, second: Ints) -> pd.DataFrame:
        posterior, estimable = self.state.posterior, self.estimable
        return self._table(
            estimable[first] & estimable[second],
            lambda block: posterior.estimates(
                mean(self._eta(first[block])) - mean(self._eta(second[block])), self.level
            ),
        )
