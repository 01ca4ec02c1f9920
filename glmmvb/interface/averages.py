"""The methods that average predictions over rows, which a pooled fit has too."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from glmmvb._lazy import modules
from glmmvb.habits import with_explained_methods
from glmmvb.results.state import FitState

if TYPE_CHECKING:
    from glmmvb.results.averages import estimates
else:
    (estimates,) = modules("results.averages", "estimates")


@with_explained_methods
class AverageMethods:
    __slots__ = ()
    _state: FitState
    _copies: Sequence[FitState]

    def average_predictions(
        self,
        newdata: Any = None,
        *,
        by: str | Sequence[str] | None = None,
        weights: Any = None,
        re_form: str | None = None,
        allow_new_levels: bool = False,
        type: str = "response",
        level: float = 0.95,
        median: bool = False,
    ) -> pd.DataFrame:
        """An estimate table of the mean prediction over the rows of `newdata`, or over the fitted rows.

        `by` names columns that divide the rows into groups, each with its own mean. `weights` is a column's
        name or an array, and without it the rows count equally. With a census table as `newdata` and its
        counts as `weights`, this is post-stratification. The other arguments are those of `predict`.
        """
        return estimates.average_predictions(
            self._state,
            newdata,
            by=by,
            weights=weights,
            re_form=re_form,
            allow_new_levels=allow_new_levels,
            type=type,
            level=level,
            median=median,
            copies=self._copies,
        )

    def average_effects(
        self,
        variables: str | Sequence[str] | Mapping[str, Any],
        *,
        by: str | Sequence[str] | None = None,
        newdata: Any = None,
        weights: Any = None,
        scale: str = "difference",
        re_form: str | None = "marginal",
        allow_new_levels: bool = False,
        type: str = "response",
        level: float = 0.95,
        median: bool = False,
    ) -> pd.DataFrame:
        """An estimate table of what setting each variable in every row changes in `average_predictions`.

        A factor, or a number with two values, has each level compared with the first: for a binary response,
        the risk difference. Another number gets its average slope. A dict such as {"age": [40, 60]} chooses
        the values, the reference first.

        `scale` is "difference", "ratio" or "odds_ratio", each of the two averages. A slope's ratio is per
        unit of the variable. By default the averages are also over the population of units. For a
        census, or for each unit's own effect, pass `re_form=None`.
        """
        return estimates.average_effects(
            self._state,
            variables,
            by=by,
            newdata=newdata,
            weights=weights,
            scale=scale,
            re_form=re_form,
            allow_new_levels=allow_new_levels,
            type=type,
            level=level,
            median=median,
            copies=self._copies,
        )
