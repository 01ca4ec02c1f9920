"""Posterior predictive checks: does the fit reproduce the data's scatter, its zeros and its shape?"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats
from glmmvb.families.base import Family, Further, Size
from glmmvb.families.ordinal import Ordinal
from glmmvb.results.arguments import check_whole
from glmmvb.results.prediction.predictor import predictor_draws
from glmmvb.results.prediction.residuals import quantile_residuals
from glmmvb.results.prediction.rows import Effects, Rows, fitted_rows
from glmmvb.results.prediction.simulation import blocks_of_draws
from glmmvb.results.state import FitState

_SIMULATED_VALUES = 20_000_000
_DEARER = 8
"""How many times as long a value takes, if it needs the distribution function."""
_FEWEST_DRAWS, _MOST_DRAWS = 100, 2000
_FLAG_BELOW = 0.05
# On large data any model fails a test, so a verdict also needs a difference of this share,
_SMALLEST_DIFFERENCE = 0.03
# or for a shape, of this size.
_SMALLEST_IN_SHAPE = {"skewness": 0.1, "kurtosis": 0.2}

# What it means if a statistic is too high, or too low, and the key of the family's advice.
_TOO_HIGH = {
    "dispersion": ("overdispersed", "dispersion"),
    "zeros": ("too many zeros", "zeros"),
    "skewness": ("skewed to the right", "skewness"),
    "kurtosis": ("heavy tails", "kurtosis"),
    "parallel": ("the effects differ between thresholds", "parallel"),
}
_TOO_LOW = {
    "dispersion": ("underdispersed: the data vary less than the model expects", ""),
    "zeros": ("too few zeros", "few zeros"),
    "skewness": ("skewed to the left", "left skew"),
    "kurtosis": ("light tails: extreme values are rarer than the model expects", ""),
    "parallel": ("ok", ""),
}


def check(state: FitState, *, seed: int = 0) -> pd.DataFrame:
    """Each statistic that suits the family, in the data and in replicates of it."""
    statistics = _statistics(state, check_whole(seed, "seed", 0))
    observed, replicated = np.stack(list(statistics.values()), axis=1)
    tails = np.minimum(np.sum(replicated >= observed, axis=1), np.sum(replicated <= observed, axis=1))
    table = pd.DataFrame(
        {
            "observed": observed.mean(axis=1),
            "expected": replicated.mean(axis=1),
            "p": np.minimum(2 * (tails + 1) / (observed.shape[1] + 1), 1.0),
        },
        pd.Index(list(statistics), name="check"),
    )
    table["verdict"] = [_verdict(state, *row) for row in table.itertuples(name=None)]
    return table


def _statistics(state: FitState, seed: int) -> dict[str, Floats]:
    """By name, (data or replicate, draws). Each draw keeps the units' own effects."""
    design, family = state.require_design("check()"), state.family
    rows = fitted_rows(state, "check()").rows
    used = np.flatnonzero(rows.size > 0)
    rows, y = rows[used], design.y[used, None]
    # A count's weight says how often its row occurs. Elsewhere the size is already in the variance.
    counts = rows.size if family.size is Size.FREQUENCY else np.ones(len(rows))
    shaped = not family.discrete and not (family.quadratic and family.link.linear)
    values = _SIMULATED_VALUES // (_DEARER if shaped or family.ordered else 1)
    sample = state.posterior.sample(int(np.clip(values // len(rows), _FEWEST_DRAWS, _MOST_DRAWS)), seed)
    rng, columns = np.random.default_rng([seed, 1]), _predictors(state, rows)
    sums: dict[str, Any] = {}
    residual = None
    if terms := state.recipe.residual_terms:
        # A replicate's residuals are as correlated as the data's.
        residual = fitted_rows(state, "check()", Effects((), terms)).rows
        residual = replace(residual, X=0 * residual.X, offset=0 * residual.offset)
    for block, mean, further in blocks_of_draws(family, sample, rows):
        size, own = rows.size[block, None], counts[block]
        both = np.stack(np.broadcast_arrays(y[block], family.sample(rng, mean, size, further)))
        parts = {"zeros": own @ (both == 0)}
        if shaped:
            scores = (
                rng.standard_normal(mean.shape)
                if residual is None
                else predictor_draws(sample, residual[block]) / further[family.further[0].name]
            )
            parts["powers"] = _powers(family, both, own, mean, size, further, scores, rng)
        if not (shaped and family.has_unit):
            variance = np.maximum(family.variance(mean, size, further), 1e-300)
            parts["pearson"] = own @ ((both - family.expected(mean, size, further)) ** 2 / variance)
        if isinstance(family, Ordinal) and columns is not None:
            parts["splits"] = _splits(family, both, own, columns[block], mean, further)
        sums = {name: sums.get(name, 0.0) + part for name, part in parts.items()}
    return _finished(family, sums, counts.sum())


def _finished(family: Family, sums: dict[str, Any], rows: float) -> dict[str, Floats]:
    found = {"dispersion": sums["pearson"] / rows} if "pearson" in sums else {}
    if "powers" in sums:
        m1, m2, m3, m4 = sums["powers"][1:] / np.maximum(sums["powers"][0], 1e-300)
        variance = np.maximum(m2 - m1**2, 1e-12)
        found.setdefault("dispersion", m2)
        found["skewness"] = (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5
        found["kurtosis"] = (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / variance**2
    if family.support.zero_too or (family.discrete and not (family.ordered or family.truncated)):
        found["zeros"] = sums["zeros"]
    if "splits" in sums:
        scores = sums["splits"][:2] / np.sqrt(np.maximum(sums["splits"][2], 1e-300))
        found["parallel"] = scores.var(axis=1, ddof=1).mean(axis=1)
    return found


def _powers(
    family: Family,
    both: Floats,
    counts: Floats,
    mean: Floats,
    size: Floats,
    further: Further,
    normals: Floats,
    rng: np.random.Generator,
) -> Floats:
    """(5, 2, draws): sums of powers of the quantile residuals past any hurdle, then of `normals`."""
    own = quantile_residuals(family.conditional, both[0], mean, size, further, rng)
    scores = np.stack([own, normals])
    powers = [1.0 * (both > 0) if family.support.zero_too else np.ones(both.shape)]
    for _ in range(4):
        powers.append(powers[-1] * scores)
    return np.stack([counts @ power for power in powers])


def _predictors(state: FitState, rows: Rows) -> Floats | None:
    """The whitened columns, if there are some and several thresholds at which their effects could differ."""
    parameters = state.posterior.parameters
    if not (state.family.ordered and parameters.psi_count and parameters.p > parameters.hidden):
        return None
    return (rows.X @ state.posterior.beta_map)[:, parameters.hidden :]


def _splits(
    family: Ordinal, both: Floats, counts: Floats, columns: Floats, mean: Floats, further: Further
) -> Floats:
    """(3, thresholds, columns, draws): at each split, each column's score in the data and the replicate,
    and its variance."""
    found = []
    for score, cut in zip(family.scores, family.cuts(further)):
        below = family.binary.link.mean(cut - mean)
        variance = (columns.T**2 * counts) @ (below * (1 - below))
        found.append([*((columns.T * counts) @ ((both <= score) - below)), variance])
    return np.swapaxes(found, 0, 1)


def _untestable(state: FitState, statistic: str) -> str | None:
    family, design = state.family, state.require_design("check()")
    if (
        statistic == "dispersion"
        and family.has_unit
        and (state.posterior.parameters.further[0].count or state.recipe.residual_terms)
    ):
        return "sigma is fitted to the scatter"
    if family.ordered and not state.posterior.parameters.psi_count:
        return "with two categories, the mean fixes the distribution"
    if family.has_trials:
        weighted = state.recipe.weights_argument is not None
        if design.trials.max() <= 1 or (weighted and np.all((design.y == 0) | (design.y == design.trials))):
            return "a 0/1 response's mean fixes its distribution"
        if np.any(design.trials % 1):
            return "the weights make trials that are not whole"
    return None


def _verdict(state: FitState, statistic: str, observed: float, expected: float, p: float) -> str:
    if reason := _untestable(state, statistic):
        return f"no test: {reason}"
    if p >= _FLAG_BELOW:
        return "ok"
    if statistic in _SMALLEST_IN_SHAPE:
        if abs(observed - expected) < _SMALLEST_IN_SHAPE[statistic]:
            return f"ok: the difference is under {_SMALLEST_IN_SHAPE[statistic]}"
    elif abs(observed - expected) < _SMALLEST_DIFFERENCE * expected:
        return f"ok: the difference is under {_SMALLEST_DIFFERENCE:.0%}"
    finding, key = (_TOO_LOW if observed < expected else _TOO_HIGH)[statistic]
    return f"{finding}: {advice}" if (advice := state.family.advice.get(key)) else finding
