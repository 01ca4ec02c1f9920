"""The methods that combine the coefficients, which a pooled fit has too."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from glmmvb._lazy import modules
from glmmvb.habits import with_explained_methods
from glmmvb.results import tables
from glmmvb.results.state import FitState

if TYPE_CHECKING:
    from glmmvb.results.effects import anova, emmeans
    from glmmvb.results.effects import hypotheses as _hypotheses
    from glmmvb.results.effects.emmeans import MarginalMeans
else:
    anova, emmeans, _hypotheses = modules("results.effects", "anova", "emmeans", "hypotheses")


@with_explained_methods
class CoefficientMethods:
    __slots__ = ()
    _state: FitState
    _copies: Sequence[FitState] = ()
    """Those that the state pools."""

    def fixef(self) -> pd.Series:
        """The posterior means of the main formula's coefficients. `posterior` has all the others."""
        return tables.fixef(self._state)

    def vcov(self) -> pd.DataFrame:
        """The coefficients' posterior covariance."""
        return tables.vcov(self._state)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """The `lower` and `upper` columns of `posterior`."""
        return tables.posterior(self._state, level)[["lower", "upper"]]

    def anova(self) -> pd.DataFrame:
        """A type III Wald test of each fixed term, `chisq, df, p`. No contrast coding changes it."""
        return anova.anova(self._state)

    def hypothesis(
        self,
        hypotheses: str | Iterable[str] | Mapping[str, str],
        *,
        level: float = 0.95,
        median: bool = False,
    ) -> pd.DataFrame:
        """An estimate table, with `p_positive`, of linear combinations such as "Trt + 1.77*Base:Trt".

        Give one text, a list of them, or a dict of them by label. Thresholds, `zi_` and `disp_` rows count.
        """
        return _hypotheses.hypothesis(self._state, hypotheses, level=level, median=median)

    def emmeans(
        self,
        specs: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        type: str = "link",
        weights: str = "equal",
        level: float = 0.95,
        median: bool = False,
    ) -> MarginalMeans:
        """Estimated marginal means of the predictors `specs`: the estimate tables `.means` and `.contrasts`.

        Contrasts are made within each combination of `by`: earlier minus later, unless `specs` is as
        "trt.vs.ctrl ~ arm" or "revpairwise ~ arm". `at` sets predictors' values. Covariates sit at
        their mean, and two-valued columns count as factors. Other factors' levels have "equal" `weights`, or
        ones "proportional" to the data. `type="response"` also undoes a transform such as sqrt(y). Its
        contrasts are ratios under logs and logits. As in R, the means leave out any extra zeros and
        truncation, and the printed result says what they are.
        """
        return emmeans.emmeans(
            self._state,
            specs,
            by=by,
            at=at,
            type=type,
            weights=weights,
            level=level,
            median=median,
            copies=self._copies,
        )

    def emtrends(
        self,
        specs: str | Sequence[str],
        variable: str,
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        level: float = 0.95,
        median: bool = False,
    ) -> MarginalMeans:
        """Simple slopes in the number `variable`, at each combination of `specs`: `.means` and `.contrasts`.

        They are on the link scale, and the other arguments are those of `emmeans`. For slopes of the mean
        response, use `average_effects`.
        """
        return emmeans.emtrends(
            self._state,
            specs,
            variable,
            by=by,
            at=at,
            weights=weights,
            level=level,
            median=median,
            copies=self._copies,
        )
