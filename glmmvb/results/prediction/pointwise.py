"""Each fitted row's log-likelihood and a replicate of its response, in joint draws."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, slices
from glmmvb.errors import ArgumentError
from glmmvb.families.base import Size
from glmmvb.formula.variables.values import quietly
from glmmvb.posterior.draws import Sample
from glmmvb.results.prediction.predictor import predictor_draws
from glmmvb.results.prediction.rows import Effects, Rows, fitted_rows
from glmmvb.results.prediction.simulation import blocks_of_draws
from glmmvb.results.state import FitState

_VALUES_AT_ONCE = 1 << 17
_MOST_VALUES = 250_000_000
"""Rows times draws. The two arrays then take 4 GB."""


class Pointwise(NamedTuple):
    """Of the rows that have weight."""

    index: pd.Index
    observed: Floats
    log_likelihood: Floats
    """(rows, draws), as are the `replicates`."""
    replicates: Floats


@quietly
def pointwise(state: FitState, sample: Sample, what: str) -> Pointwise:
    """Given the units' effects. Those that stand for the residual are integrated out, or drawn anew."""
    residual, family, count = state.recipe.residual_terms, state.family, len(sample.theta)
    found = fitted_rows(state, what, Effects(state.recipe.unit_terms, redrawn=residual))
    used = found.rows.size > 0
    rows, y = found.rows[used], state.require_design(what).y[used]
    if len(rows) * count > _MOST_VALUES:
        raise ArgumentError(
            f"{what} holds two arrays of rows by draws, here of {len(rows) * count * 8e-9:,.0f} GB each. "
            f"Give n={max(_MOST_VALUES // len(rows), 1)} or less, or use compare() and check()."
        )
    replicates, values = np.empty((len(rows), count)), np.empty((len(rows), count))
    rng = np.random.default_rng([sample.seed, 1])
    for block, mean, further in blocks_of_draws(family, sample, rows):
        replicates[block] = family.sample(rng, mean, rows.size[block, None], further)
    if residual:
        _given_other_visits(state, sample, rows, y, values)
    else:
        for block in slices(len(rows), _VALUES_AT_ONCE // count):
            values[block] = _log_likelihood(state, sample, rows[block], y[block])
    return Pointwise(found.index[used], y, values, replicates)


def _log_likelihood(state: FitState, sample: Sample, rows: Rows, y: Floats) -> Floats:
    family, parameters, y = state.family, sample.parameters, state.family.working(y)
    columns = [each.shard_columns(y, rows.further.get(each.part or "")) for each in parameters.further]
    psi = parameters.row_predictors.values(np.hstack([np.empty((len(y), 0)), *columns]), sample.psi).T
    values = family.log_density(y[:, None], rows.size[:, None], predictor_draws(sample, rows), tuple(psi))
    values = values + family.left_out_of_density(y, sample.psi)
    if family.size is Size.FREQUENCY:
        values *= rows.size[:, None]
    return values + family.constants(y, rows.size)[:, None]


def _given_other_visits(state: FitState, sample: Sample, rows: Rows, y: Floats, values: Floats) -> None:
    """Fill in each row's normal density given the rest of its unit, which is what leaving it out needs."""
    terms = rows.part(redrawn=True).terms
    if sample.terms[terms[0].term].factor in sample.parameters.relations:
        raise ArgumentError("The residuals of related units are all dependent, so a row has no likelihood.")
    values[:] = y[:, None] - predictor_draws(sample, rows.part(redrawn=False))
    (trace,) = sample.further_at(rows[:1].further).values()
    visit = np.hstack([term.Z for term in terms]).argmax(axis=1)
    order = np.lexsort([visit, terms[0].codes])
    patterns: dict[bytes, list[Floats]] = {}
    for own in np.split(order, np.flatnonzero(np.diff(terms[0].codes[order])) + 1):
        patterns.setdefault(visit[own].tobytes() + rows.size[own].tobytes(), []).append(own)
    for units in map(np.array, patterns.values()):
        first, width = units[0], sum(term.Z.shape[1] for term in terms)
        for run in slices(len(sample.theta), _VALUES_AT_ONCE // width**2):
            part = replace(sample, theta=sample.theta[run])
            root = np.concatenate(
                [term.Z[first] @ part.root(part.terms[term.term]) for term in terms], axis=-1
            )
            precision = np.linalg.inv(
                root @ root.swapaxes(1, 2) + np.diag(np.max(trace) ** 2 / rows.size[first])
            )
            pulls = (precision @ values[units, run].T).T
            own = np.einsum("sii->is", precision)
            values[units, run] = 0.5 * (np.log(own / (2 * np.pi)) - pulls**2 / own)
