"""What `type=` asks for, as a function of eta and the further predictors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats
from glmmvb._lazy import cached_property
from glmmvb.errors import ArgumentError
from glmmvb.families.base import Family, Further, Size
from glmmvb.families.links import IDENTITY, LOG, LOGIT, Link
from glmmvb.families.ordinal import Ordinal
from glmmvb.model.options import check_choice
from glmmvb.posterior.draws import Sample
from glmmvb.results.prediction.averaging import Averaging
from glmmvb.results.prediction.predictor import fresh_features, population_variances, predictor_draws
from glmmvb.results.prediction.rows import Effects, Rows
from glmmvb.results.state import FitState

_TYPES = ("link", "response", "conditional", "zero", "probability")
_HERMITE = np.polynomial.hermite_e.hermegauss(9)


def own_sizes(family: Family, size: Floats) -> Floats:
    """The sizes that one new response has: a frequency says nothing of it, and no weight counts as 1."""
    return np.ones(len(size)) if family.size is Size.FREQUENCY else np.where(size > 0, size, 1.0)


def as_responses(state: FitState, table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Turn those columns' scores into ordered categories, unless the scores are the user's own numbers."""
    family, levels = state.family, state.recipe.response_levels
    if not isinstance(family, Ordinal) or levels is None or levels.values.tolist() == list(family.scores):
        return table
    kind, scores = pd.CategoricalDtype(levels.values, ordered=True), pd.Index(family.scores)
    named = {
        name: pd.Categorical.from_codes(scores.get_indexer(pd.Index(table[name])), dtype=kind)
        for name in columns
    }
    return pd.DataFrame({name: named.get(name, table[name].array) for name in table.columns}, table.index)


def linked(link: Link, values: Floats) -> Floats:
    """On the scale of the identity, the log or the logit, and finite."""
    return values if link is IDENTITY else link.eta(values.clip(1e-300, 1 - 1e-16 if link is LOGIT else None))


class Quantity:
    """Eta, the expected response (per trial), its two parts under a ziformula, or the categories' chances."""

    def __init__(self, state: FitState, type: str) -> None:
        self._state, self.type, family = state, check_choice("type", type, _TYPES), state.family
        if type == "zero" and family.conditional is family:
            raise ArgumentError('type="zero" is the chance of an extra zero, and the model has no ziformula.')
        if type == "probability" and not family.ordered:
            raise ArgumentError(
                f'type="probability" is for the categories of an ordinal response. For the {family.name} '
                'family use type="response".'
            )
        self.family = family.conditional if type == "conditional" else family
        self.is_mean = type in ("response", "conditional")
        self.plain = type == "link" or (self.is_mean and self.family.plain_mean)
        """Whether it is eta or its inverse link."""
        self.linear = type == "link" or (self.plain and family.link.linear)
        self.weighted = self.is_mean and not self.plain and family.size is Size.PRECISION
        """Whether it depends on a row's weight."""
        self.link = LOG if self.is_mean and family.link.multiplicative else LOGIT
        """Takes its range to the whole line."""
        if self.linear or (self.is_mean and family.ordered):
            self.link = IDENTITY
        self.categories = None
        if type == "probability" and (levels := state.recipe.response_levels) is not None:
            self.categories = pd.Index(levels.values, name="category")
        self.width = 1 if self.categories is None else len(self.categories)

    def averages(self, re_form: Any) -> bool:
        """On the link scale the population's average is the typical unit, and no unit has its own zeros."""
        return isinstance(re_form, str) and re_form == "marginal" and self.type not in ("link", "zero")

    def effects(self, re_form: Any) -> Effects:
        effects = Effects.from_re_form(self._state, re_form, redraw=self.averages(re_form))
        return Effects(()) if self.type == "zero" else effects

    def averaged_effects(self, re_form: Any) -> Effects:
        """By default without the terms that stand for the residual, which would give back the responses."""
        effects = self.effects(re_form)
        return Effects(self._state.recipe.unit_terms) if re_form is None and effects.kept else effects

    def read(self, rows: Rows) -> Rows:
        """Users' eta has no intercept where thresholds stand for it."""
        return rows.without_columns(self._state.posterior.parameters.hidden if self.type == "link" else 0)

    def draws(self, sample: Sample, rows: Rows, *, averaged: bool = False) -> Floats:
        """(rows, width, draws), jointly with `sample`. If `averaged`, over the terms that are redrawn."""
        if averaged and (redrawn := rows.part(redrawn=True)).terms:
            return self.averaged_draws(
                sample, rows.part(redrawn=False), fresh_features(sample.posterior, redrawn)
            )
        return self.averaged_draws(sample, rows, None)

    def averaged_draws(self, sample: Sample, rows: Rows, fresh: Floats | None) -> Floats:
        """The same, averaged over any effects that have that `Parts.fresh`."""
        variance = None if fresh is None else fresh @ population_variances(sample, self.family).T
        further = {} if self.plain else sample.further_at(rows.further)
        return self(predictor_draws(sample, self.read(rows)), rows.size, further, variance)

    def __call__(self, eta: Floats, size: Floats, further: Further, variance: Floats | None = None) -> Floats:
        """(rows, width, n) at `eta` (rows, n), or averaged over normal effects with that `variance`."""
        family = self.family
        if self.linear:
            return eta[:, None]
        if self.plain:
            return self._mean(eta, variance)[:, None]
        if self.type == "zero":
            return np.broadcast_to(family.zero_chance(further), eta.shape)[:, None]
        if isinstance(family, Ordinal):
            below = np.stack([self._mean(cut - eta, variance) for cut in family.cuts(further)], axis=1)
            if self.is_mean:
                return (family.scores[-1] - np.diff(family.scores) @ below)[:, None]
            return np.maximum(np.diff(below, axis=1, prepend=0, append=1), 0)
        size = own_sizes(family, size)[:, None] if self.weighted else np.ones(1)
        if variance is None or not family.truncated:
            return family.expected(self._mean(eta, variance), size, further)[:, None]
        # The mean before truncation has a long tail and an exact average. What truncation adds is mild.
        total, sd = self._mean(eta, variance), np.sqrt(np.maximum(variance, 0))
        for score, weight in zip(_HERMITE[0], _HERMITE[1] / _HERMITE[1].sum()):
            mean = family.link.mean(eta + score * sd)
            total += weight * (family.conditional.expected(mean, size, further) - mean)
        return ((1 - family.zero_chance(further)) * total)[:, None]

    def _mean(self, eta: Floats, variance: Floats | None) -> Floats:
        return self._linked.link.mean(eta) if variance is None else self._averaging(eta, variance)

    @property
    def _linked(self) -> Family:
        return self.family.binary if isinstance(self.family, Ordinal) else self.family

    @cached_property
    def _averaging(self) -> Averaging:
        return Averaging(self._linked)
