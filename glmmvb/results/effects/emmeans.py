"""Estimated marginal means of the typical unit, and their pairwise contrasts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Bools, Floats, Ints, slices
from glmmvb.errors import warn
from glmmvb.families.links import LOG
from glmmvb.formula.variables.values import label
from glmmvb.model.options import check_choice
from glmmvb.results.arguments import check_level
from glmmvb.results.effects.grid import average_rows, combinations, read_specs, reference_values
from glmmvb.results.prediction.predict import SCALES
from glmmvb.results.state import FitState
from glmmvb.results.tables import COLUMNS, estimate_table
from glmmvb.results.tails import tail_driven, warn_of_tails

_MOST_CONTRASTS = 20_000
_CELLS_AT_ONCE = 500


@dataclass(frozen=True, eq=False, repr=False)
class MarginalMeans:
    """`means` and `contrasts` are estimate tables."""

    means: pd.DataFrame
    contrasts: pd.DataFrame
    _note: str

    def __repr__(self) -> str:
        return f"Means:\n{self.means}\n\nContrasts:\n{self.contrasts}\n\n{self._note}"

    def _repr_html_(self) -> str:
        from html import escape

        means, contrasts = (table.to_html(max_rows=60) for table in (self.means, self.contrasts))
        return f"<p>Means</p>{means}<p>Contrasts</p>{contrasts}<p>{escape(self._note)}</p>"


def emmeans(
    state: FitState, specs: Any, *, by: Any = None, at: Any = None, type: str = "link", level: float = 0.95
) -> MarginalMeans:
    """Means are averaged on the link scale. Contrasts are earlier minus later, within each level of `by`."""
    scale, level, recipe = check_choice("type", type, SCALES), check_level(level), state.recipe
    values = reference_values(recipe, at)
    names, strata = read_specs(recipe, values, specs, by)
    X, offset = average_rows(recipe, values, [*strata, *names])
    cells, inner = combinations(values, [*strata, *names]), combinations(values, names)
    first, second = _pairs(len(cells) // len(inner), len(inner))
    cell = _Cells(state, X, offset, level)
    link = LOG if _is_logged(state) else state.family.link
    transformed = scale == "response" and not link.linear
    ratios = transformed and link.ratio_contrasts

    means = cell.means((_exp if link.multiplicative else link.mean) if transformed else None)
    if transformed and not ratios:
        contrasts = cell.response_differences(first, second)
    else:
        differences = _Cells(state, X[first] - X[second], offset[first] - offset[second], level)
        contrasts = differences.means(_exp if ratios else None)
    if means["mean"].isna().any():
        warn(f"Some means are NaN: they depend on {', '.join(recipe.dropped_names)}, dropped as aliased.")

    titles = [", ".join(map(label, row)) for row in inner.itertuples(index=False, name=None)]
    sign = " / " if ratios else " - "
    keys = cells[strata].iloc[first].reset_index(drop=True)
    joined = [titles[a % len(inner)] + sign + titles[b % len(inner)] for a, b in zip(first, second)]
    keys.insert(0, "contrast", pd.Series(joined, dtype=object), allow_duplicates=True)
    means.index, contrasts.index = _index(cells[[*names, *strata]]), _index(keys)
    return MarginalMeans(means, contrasts, _note(state, values, [*names, *strata], scale, ratios))


def _is_logged(state: FitState) -> bool:
    """Whether the model is a linear one of log(y), which R's emmeans treats as a log link."""
    response = state.recipe.model.response
    return state.family.link.linear and response.is_call("log") and len(response.args) == 1


def _exp(eta: Floats) -> Floats:
    """Capped where the square, which an SD needs, is still finite."""
    return np.exp(np.minimum(eta, 300.0))


def _pairs(strata: int, size: int) -> tuple[Ints, Ints]:
    """The two cells of each contrast."""
    if strata * size * (size - 1) // 2 > _MOST_CONTRASTS:
        warn(
            f"There would be more than {_MOST_CONTRASTS:,} contrasts, so none is given. Narrow them with by=."
        )
        strata = size = 0
    starts = np.arange(strata)[:, None] * size
    first, second = np.triu_indices(size, 1)
    return (starts + first).ravel(), (starts + second).ravel()


@dataclass(frozen=True)
class _Cells:
    """Linear functions of beta. `X` still has the aliased columns, which say what can be estimated."""

    state: FitState
    X: Floats
    offset: Floats
    level: float

    @property
    def _estimable(self) -> Bools:
        estimable = np.ones(len(self.X), dtype=bool)
        for alias in self.state.recipe.aliases:
            estimable &= alias.holds(self.X)
        return estimable

    def _eta(self, cells: Any) -> Floats:
        """(draws, cells)"""
        return self.state.posterior.beta @ self.X[cells][:, self.state.recipe.kept].T + self.offset[cells]

    def _table(self, estimable: Bools, summarize: Callable[[slice], Any]) -> pd.DataFrame:
        figures = np.empty((len(estimable), len(COLUMNS)))
        for block in slices(len(figures), _CELLS_AT_ONCE):
            figures[block] = estimate_table(summarize(block), None)
        figures[~estimable] = np.nan
        return pd.DataFrame(figures, columns=list(COLUMNS))

    def means(self, transform: Callable[[Floats], Floats] | None) -> pd.DataFrame:
        posterior, rows = self.state.posterior, self.X[:, self.state.recipe.kept]
        table = self._table(
            self._estimable,
            lambda block: posterior.linear_estimates(rows[block], self.level, self.offset[block]),
        )
        if transform is None:
            return table
        unstable = np.zeros(len(rows), dtype=bool)

        def summarize(block: slice) -> Any:
            values = transform(self._eta(block))
            unstable[block] = transform is _exp and tail_driven(values.T, posterior.weights)
            return posterior.estimates(values, 0.5)

        moments = self._table(self._estimable, summarize)
        warn_of_tails(int((unstable & self._estimable).sum()), "means or ratios")
        return moments.assign(**{name: transform(table[name].to_numpy()) for name in ("lower", "upper")})

    def response_differences(self, first: Ints, second: Ints) -> pd.DataFrame:
        mean, posterior = self.state.family.link.mean, self.state.posterior
        return self._table(
            self._estimable[first] & self._estimable[second],
            lambda block: posterior.estimates(
                mean(self._eta(first[block])) - mean(self._eta(second[block])), self.level
            ),
        )


def _index(keys: pd.DataFrame) -> pd.Index:
    if keys.shape[1] > 1:
        return pd.MultiIndex.from_frame(keys)
    return pd.Index(keys.iloc[:, 0]) if keys.shape[1] else pd.Index(["overall"])


def _note(state: FitState, values: dict[str, list[Any]], shown: list[str], scale: str, ratios: bool) -> str:
    others = {name: options for name, options in values.items() if name not in shown}
    averaged = [name for name, options in others.items() if len(options) > 1]
    # Rounding shows a centred column's mean as 0.
    held = [
        f"{name} = {round(value, 13) + 0.0:.4g}" if isinstance(value, float) else f"{name} = {value}"
        for name, (value, *more) in others.items()
        if not more
    ]
    response, where = state.recipe.model.response, f"On the {scale} scale"
    if state.family.link.linear and response.kind != "name":
        where = (
            f"Geometric means of {response.args[0].text}" if ratios else f"On the scale of {response.text}"
        )
    sentences = [f"{where}, for a unit whose random effects are 0." if state.groups else f"{where}."]
    if averaged:
        sentences.append(f"Averaged over {', '.join(averaged)}.")
    if held:
        sentences.append(f"At {', '.join(held)}.")
    if state.recipe.offset_argument is True:
        sentences.append("The offset= array is taken as 0.")
    if ratios:
        sentences.append(f"Contrasts are {state.family.link.ratio or 'ratio'}s.")
    return " ".join(sentences)
