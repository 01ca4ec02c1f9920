"""A fit's methods that predict row by row."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from glmmvb._lazy import modules
from glmmvb.habits import with_explained_methods
from glmmvb.results.state import FitState

if TYPE_CHECKING:
    from glmmvb.results.prediction import predict, residuals, simulation
else:
    predict, residuals, simulation = modules("results.prediction", "predict", "residuals", "simulation")


@with_explained_methods
class PredictionMethods:
    __slots__ = ()
    _state: FitState

    def predict(
        self,
        newdata: Any = None,
        *,
        type: str = "link",
        re_form: str | None = None,
        allow_new_levels: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
        trials: Any = None,
        weights: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Each row's posterior mean, as a Series on `newdata`'s index.

        `type` is "link" or "response" (the expected response). Under a `ziformula`, "zero" is the chance of
        an extra zero and "conditional" the mean without those. "probability" gives a column for each ordinal
        category, and with an interval `["fit"]`, `["lower"]` and `["upper"]` are such tables.

        `re_form` is None (all effects), "~0" (none: the typical unit), some terms such as "~(1 | item)", or
        "marginal" (averaged over the population of units). With `allow_new_levels`, a new unit's effect
        centres on zero and its intervals include the variance between units.

        `interval` gives a DataFrame `fit, lower, upper`: "credible" for the mean, or "prediction" for a new
        response, which needs `type="response"`. `offset`, `trials` and `weights` give the new rows' values
        where the formula does not: `offset` takes the place of the fit's `offset=`.
        """
        return predict.predict(
            self._state,
            newdata,
            type=type,
            re_form=re_form,
            allow_new_levels=allow_new_levels,
            interval=interval,
            level=level,
            offset=offset,
            trials=trials,
            weights=weights,
        )

    def predict_draws(
        self,
        newdata: Any = None,
        n: int = 1000,
        *,
        type: str = "link",
        re_form: str | None = None,
        allow_new_levels: bool = False,
        seed: int = 0,
        offset: Any = None,
    ) -> pd.DataFrame:
        """The draws behind `predict`, rows by draws. Column k goes with row k of `draws(n, seed=seed)`.

        With `type="probability"` the index gains a level, `category`.
        """
        return simulation.predict_draws(
            self._state,
            newdata,
            n,
            type=type,
            re_form=re_form,
            allow_new_levels=allow_new_levels,
            seed=seed,
            offset=offset,
        )

    def simulate(
        self,
        nsim: int = 1,
        *,
        seed: int = 0,
        newdata: Any = None,
        re_form: str | None = "~0",
        allow_new_levels: bool = False,
        offset: Any = None,
        trials: Any = None,
        weights: Any = None,
    ) -> pd.DataFrame:
        """New responses, rows by `nsim`, each column from one posterior draw. Binomial: counts of successes.

        The terms that `re_form` leaves out get new effects: "~0" redraws all, and None keeps the units' own.
        An ordinal response comes as its own whole numbers, or as ordered categories.
        """
        return simulation.simulate(
            self._state,
            nsim,
            seed=seed,
            newdata=newdata,
            re_form=re_form,
            allow_new_levels=allow_new_levels,
            offset=offset,
            trials=trials,
            weights=weights,
        )

    def fitted(self) -> pd.Series:
        """The posterior mean response of each fitted row, with all the effects. Binomial: a probability."""
        return predict.fitted(self._state)

    def residuals(self, type: str | None = None, *, seed: int = 0) -> pd.Series:
        """Residuals about `fitted`: "deviance", "pearson", "response", "working" or "quantile".

        The default is "response" for a Gaussian or Student model, else "deviance" if the family has one, else
        "quantile". `seed` serves the quantile residuals of counts, categories and zeros, which are random.
        """
        return residuals.residuals(self._state, type, seed=seed)
