"""Posterior predictive checks: does the fit reproduce the data's scatter, and its zeros?"""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats
from glmmvb.families.base import Size
from glmmvb.results.arguments import check_whole
from glmmvb.results.prediction.rows import fitted_rows
from glmmvb.results.prediction.simulation import blocks_of_draws
from glmmvb.results.state import FitState

_SIMULATED_VALUES = 20_000_000
_FEWEST_DRAWS, _MOST_DRAWS = 100, 2000
_FLAG_BELOW = 0.05
# On large data any model fails a test, so a verdict also needs a difference of this share.
_SMALLEST_DIFFERENCE = 0.03

_TOO_HIGH = {"dispersion": "overdispersed", "zeros": "too many zeros"}
_TOO_LOW = {
    "dispersion": "underdispersed: the data vary less than the model expects",
    "zeros": "too few zeros",
}


def check(state: FitState, *, seed: int = 0) -> pd.DataFrame:
    """The mean squared Pearson residual and the count of zeros, in the data and in replicates of it."""
    observed, replicated = _statistics(state, check_whole(seed, "seed", 0))
    tails = np.minimum(np.sum(replicated >= observed, axis=1), np.sum(replicated <= observed, axis=1))
    table = pd.DataFrame(
        {
            "observed": observed.mean(axis=1),
            "expected": replicated.mean(axis=1),
            "p": np.minimum(2 * (tails + 1) / (observed.shape[1] + 1), 1.0),
        },
        pd.Index(["dispersion", "zeros"], name="check"),
    )
    table["verdict"] = [_verdict(state, *row) for row in table.itertuples(name=None)]
    return table if state.family.discrete else table.iloc[:1]


def _statistics(state: FitState, seed: int) -> Floats:
    """(data or replicate, statistic, draws). Each draw keeps the units' own effects."""
    design, family = state.require_design("check()"), state.family
    rows = fitted_rows(state, "check()").rows
    used = np.flatnonzero(rows.size > 0)
    rows, y = rows[used], design.y[used, None]
    # A count's weight says how often its row occurs. Elsewhere the size is already in the variance.
    counts = rows.size if family.size is Size.FREQUENCY else np.ones(len(rows))
    sample = state.posterior.sample(
        int(np.clip(_SIMULATED_VALUES // len(rows), _FEWEST_DRAWS, _MOST_DRAWS)), seed
    )
    rng, totals = np.random.default_rng([seed, 1]), np.zeros((2, 2, len(sample.theta)))
    for block, eta in blocks_of_draws(sample, rows):
        mean, size = family.link.mean(eta), rows.size[block, None]
        expected = family.expected(mean, size)
        variance = np.maximum(family.variance(mean, size, sample.further), 1e-300)
        for total, responses in zip(totals, (y[block], family.sample(rng, mean, size, sample.further))):
            total[0] += counts[block] @ ((responses - expected) ** 2 / variance) / counts.sum()
            total[1] += counts[block] @ (responses == 0)
    return totals


def _verdict(state: FitState, statistic: str, observed: float, expected: float, p: float) -> str:
    family, design = state.family, state.require_design("check()")
    if family.quadratic:
        return "no test: sigma is fitted to the scatter"
    if family.has_trials:
        weighted = state.recipe.weights_argument is not None
        if design.trials.max() <= 1 or (weighted and np.all((design.y == 0) | (design.y == design.trials))):
            return "no test: a 0/1 response's mean fixes its distribution"
        if np.any(design.trials % 1):
            return "no test: the weights make trials that are not whole"
    if p >= _FLAG_BELOW:
        return "ok"
    if abs(observed - expected) < _SMALLEST_DIFFERENCE * expected:
        return f"ok: the difference is under {_SMALLEST_DIFFERENCE:.0%}"
    if observed < expected:
        return _TOO_LOW[statistic]
    advice = family.advice.get(statistic)
    return _TOO_HIGH[statistic] + (f": {advice}" if advice else "")
