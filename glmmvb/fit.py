"""The fitted model as users meet it. Each method hands the fit's state to the module that does the work."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from glmmvb._lazy import modules
from glmmvb.errors import ArgumentError
from glmmvb.families.further import DISP, ZI
from glmmvb.habits import with_explained_methods
from glmmvb.interface.averages import AverageMethods
from glmmvb.interface.coefficients import CoefficientMethods
from glmmvb.interface.predictions import PredictionMethods
from glmmvb.results import tables
from glmmvb.results.reports import summary as summaries
from glmmvb.results.state import FitState
from glmmvb.results.units import conflict
from glmmvb.updating import update

if TYPE_CHECKING:
    from glmmvb.results import plots
    from glmmvb.results.effects import shares
    from glmmvb.results.prediction import checking
    from glmmvb.results.reports import export
    from glmmvb.results.reports.summary import Summary
    from glmmvb.results.units import ranks, standardized
else:
    plots, export, checking = modules("results", "plots", "reports.export", "prediction.checking")
    (shares,) = modules("results.effects", "shares")
    ranks, standardized = modules("results.units", "ranks", "standardized")


@with_explained_methods
class Fit(CoefficientMethods, AverageMethods, PredictionMethods):
    """A fitted mixed model, as `glmer_vb`, `lmer_vb` and `load` return it.

    An *estimate table* is a DataFrame with the posterior `mean` and `sd`, and the equal-tailed limits
    `lower` and `upper` at `level`. `median=True` adds that column, last. `group` may be left out when there
    is one grouping factor.
    A fit never changes, so threads can share it, and it pickles for passing between processes.
    """

    __slots__ = ("__weakref__", "_state")

    def __init__(self, state: FitState, /) -> None:
        if not isinstance(state, FitState):
            raise ArgumentError("A Fit comes from glmer_vb, lmer_vb or load.")
        self._state = state

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._state,)

    def __repr__(self) -> str:
        return repr(summaries.brief(self._state))

    def _repr_html_(self) -> str:
        return summaries.brief(self._state).to_html()

    @property
    def formula(self) -> str:
        """The formula, as R would print it."""
        return self._state.formula

    @property
    def ziformula(self) -> str | None:
        """The formula of the extra zeros or the hurdle, if there is one."""
        return self._state.recipe.formula.further_text.get(ZI)

    @property
    def dispformula(self) -> str | None:
        """The formula of the dispersion, if that varies."""
        return self._state.recipe.formula.further_text.get(DISP)

    @property
    def family(self) -> str:
        """The family's name."""
        return self._state.family.name

    @property
    def link(self) -> str:
        """The link's name."""
        return self._state.family.link.name

    @property
    def lower_bound(self) -> float:
        """The variational lower bound on log p(y)."""
        return float(self._state.outcome.lower_bound)

    @property
    def log_evidence(self) -> float | None:
        """The refined estimate of log p(y), or None if the fit was not refined or its chains cannot tell."""
        return _optional(self._state.outcome.log_evidence)

    @property
    def effective_draws(self) -> float | None:
        """The fewest effective draws of any parameter, or None if the posterior was not sampled."""
        return _optional(self._state.outcome.effective_draws)

    @property
    def r_hat(self) -> float | None:
        """The largest R-hat of any parameter, near 1 where the chains agree; None without chains."""
        return _optional(self._state.outcome.r_hat)

    @property
    def pareto_k(self) -> float | None:
        """The tail shape of the importance weights, in doubt above 0.7; None if there were none."""
        return _optional(self._state.outcome.pareto_k)

    @property
    def converged(self) -> bool:
        """Whether the sweeps met their stopping rule or, if there are Markov chains, whether those mixed."""
        return bool(self._state.outcome.converged)

    @property
    def nobs(self) -> int:
        """The number of rows that count in the fit."""
        return int(self._state.outcome.nobs)

    @property
    def ngroups(self) -> dict[str, int]:
        """The number of units, by grouping factor."""
        return self._state.group_sizes

    @property
    def trace(self) -> pd.DataFrame:
        """A row for each sweep: its `algorithm`, the `lower_bound` after it, and `seconds` from the start."""
        sweeps = self._state.outcome.trace
        index = pd.RangeIndex(1, len(sweeps) + 1, name="sweep")
        return pd.DataFrame(list(sweeps), index, ["algorithm", "lower_bound", "seconds"])

    def summary(
        self, *, level: float = 0.95, exponentiate: bool = False, alternative: str = "two-sided"
    ) -> Summary:
        """The estimates and the divergent units, to print or to turn into Markdown, HTML or LaTeX.

        `exponentiate` shows the coefficients as rate, odds or hazard ratios, by their posterior medians.
        `alternative` is that of `conflict`.
        """
        return summaries.summary(self._state, level=level, exponentiate=exponentiate, alternative=alternative)

    def posterior(
        self, level: float = 0.95, *, variational: bool = False, median: bool = False
    ) -> pd.DataFrame:
        """An estimate table of the coefficients, the SDs and correlations, and the family's parameters.

        Rows have R's names, such as `Base:Trt`, `sd_(Intercept)|id`, `sigma`, `zi_x` and `low|high`.
        `variational` gives the plain variational fit, from before the refinement.
        """
        return tables.posterior(self._state, level, variational=variational, median=median)

    def varcorr(self) -> dict[str, pd.DataFrame]:
        """By grouping factor, the posterior mean covariance of its effects, with 0 between its terms."""
        return tables.varcorr(self._state)

    def ranef(self) -> dict[str, pd.DataFrame]:
        """By grouping factor, the posterior mean effects: a row for each unit."""
        return tables.ranef(self._state)

    def coef(self) -> dict[str, pd.DataFrame]:
        """By grouping factor, each unit's coefficients: the fixed effects plus its own."""
        return tables.coef(self._state)

    def ranef_table(self, level: float = 0.95, *, median: bool = False) -> pd.DataFrame:
        """One long estimate table of all the random effects, with the columns `group, unit, term`."""
        return tables.ranef_table(self._state, level, median=median)

    def draws(self, n: int = 4000, *, seed: int = 0, effects: bool = False) -> pd.DataFrame:
        """`n` equally weighted joint draws, with the rows of `posterior` as columns.

        `effects` adds a column for each effect of each unit, named as in `(Intercept)|id[7]`.
        """
        return tables.draws(self._state, n, seed=seed, effects=effects)

    def conflict(
        self,
        alternative: str = "two-sided",
        method: str = "auto",
        *,
        group: str | None = None,
        units: Any = None,
    ) -> pd.DataFrame:
        """How far each unit's data conflicts with what the other units predict for it.

        The columns are `n` (its rows), `z`, `p`, `p_adjusted` and `method`. The adjustment is Benjamini and
        Hochberg's over all of the group's units, whichever labels `units` selects.

        `alternative` is "two-sided", "greater" (the unit lies above the rest) or "less". With several effects
        a unit only the first applies, and `z` is the normal quantile of 1 - p/2.

        `method` is "message" (from the variational fit), "cv" (leaving the unit out), "full" (keeping it in)
        or "auto". On a refined fit "auto" rechecks by "cv" the units whose "message" p is under 0.1, the 100
        most extreme of each factor at most. A unit is left out together with those nested in it.
        """
        return conflict.conflict(self._state, alternative, method, group=group, units=units)

    def standardized(
        self, group: str | None = None, *, level: float = 0.95, median: bool = False
    ) -> pd.DataFrame:
        """Each unit's `observed` total, that `expected` of an average unit with its rows, and their `ratio`.

        `mean, sd, lower, upper` are of the risk-standardized ratio, the unit's predicted total over the
        expected. `rate, rate_lower, rate_upper` are that times the overall rate. Both totals average over the
        units nested in it, and keep the crossed and enclosing effects.

        A Gaussian, Student or ordinal response has means for totals, and a `difference` for each ratio.
        """
        return standardized.standardized(self._state, group, level=level, median=median)

    def update(self, formula: str | None = None, **arguments: Any) -> Fit:
        """Fit again with another formula, such as ". ~ . + x", or other arguments of `glmer_vb`."""
        return Fit(update(self._state, formula, arguments))

    def ranks(
        self,
        group: str | None = None,
        term: str | None = None,
        *,
        level: float = 0.95,
        seed: int = 0,
        median: bool = False,
    ) -> pd.DataFrame:
        """A league table: each unit's effect, its rank (1 is highest) with limits, `p_highest`, `p_lowest`.

        `term` names the effect, by default the first.
        """
        return ranks.ranks(self._state, group, term, level=level, seed=seed, median=median)

    def icc(self, *, level: float = 0.95, median: bool = False) -> pd.DataFrame:
        """An estimate table of each factor's share of the latent variance, slopes averaged over the data."""
        return shares.icc(self._state, level=level, median=median)

    def r2(self, *, level: float = 0.95, median: bool = False) -> pd.DataFrame:
        """An estimate table of Nakagawa's R², on the link scale.

        `marginal` is the share of variance that the fixed effects explain, and `conditional` adds the random
        effects. It describes the main formula, without any extra zeros.
        """
        return shares.r2(self._state, level=level, median=median)

    def check(self, *, seed: int = 0) -> pd.DataFrame:
        """Posterior predictive checks of dispersion, zeros and shape: `observed, expected, p, verdict`.

        Where another model may mend the fit, the verdict names the call.
        """
        return checking.check(self._state, seed=seed)

    def plot(
        self,
        kind: str,
        *,
        group: str | None = None,
        term: str | Sequence[str] | None = None,
        level: float = 0.95,
        re_form: str | None = "marginal",
        points: bool = True,
        ax: Any = None,
    ) -> Any:
        """A matplotlib Figure: "effects", "posterior", "ranef", "conflict", "funnel", "trace" or "residuals".

        "effects" draws the average prediction against one or two predictors, such as term="time:arm", with
        its interval at `level`. `re_form` is that of `average_effects`, and `points=False` hides the data.
        """
        return plots.plot(
            self._state, kind, group=group, term=term, level=level, re_form=re_form, points=points, ax=ax
        )

    def save(self, path: str | os.PathLike[str], *, data: bool = False) -> None:
        """Write the fit to a file that `glmmvb.load` reads. It has no row of the data unless `data` is True.

        The file does hold the units' labels, row counts and effects.
        """
        from glmmvb.results.storage import files

        files.save(self._state, path, data=data)

    def to_arviz(
        self, n: int = 4000, *, seed: int = 0, effects: bool = False, predictive: bool = False
    ) -> Any:
        """`draws` as one chain in ArviZ's container. `effects` adds a variable for each grouping factor.

        `predictive` adds the groups `log_likelihood`, `posterior_predictive` and `observed_data`, by row and
        given the units' effects.
        """
        return export.to_arviz(self._state, n, seed=seed, effects=effects, predictive=predictive)


def _optional(value: float | None) -> float | None:
    return None if value is None else float(value)
