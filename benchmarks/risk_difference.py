"""How often a risk difference's 95% interval covers the truth: `python -m benchmarks.risk_difference`.

Each trial has a binary outcome and a prognostic covariate. It randomizes 30 clinics of 20 patients, or the
patients within 20 clinics, or 120 patients who are seen 4 times. The truth is the difference in the
population of units, at the trial's own covariates.
"""

from __future__ import annotations

import argparse
import sys

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.tables import markdown
from glmmvb import glmer_vb

TARGET = (0.92, 0.98)
# The units, the rows of each, the units' SD, and whether whole units are randomized.
DESIGNS = {
    "clinics randomized": (30, 20, 0.6, True),
    "patients within clinics": (20, 20, 0.8, False),
    "repeated visits": (120, 4, 1.5, True),
}


def trial(design: str, seed: int) -> tuple[float, float, bool]:
    """The estimate's error, its posterior SD, and whether its interval covers the truth."""
    (units, size, sd, whole), rng = DESIGNS[design], np.random.default_rng(seed)
    unit = np.repeat(np.arange(units), size)
    arm, x = (unit if whole else np.arange(len(unit))) % 2, rng.standard_normal(len(unit))
    base = -0.7 + 0.6 * x
    y = rng.random(len(unit)) < expit(base + 0.7 * arm + rng.normal(0, sd, units)[unit])
    nodes, weights = np.polynomial.hermite_e.hermegauss(41)
    eta = base[:, None] + sd * nodes
    truth = np.mean((expit(eta + 0.7) - expit(eta)) @ weights) / weights.sum()
    fit = glmer_vb("y ~ arm + x + (1 | unit)", {"y": y, "arm": arm, "x": x, "unit": unit}, "binomial")
    mean, spread, lower, upper = fit.average_effects("arm").iloc[0]
    return mean - truth, spread, lower < truth < upper


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=300)
    count, lines, missed = parser.parse_args().trials, [], False
    for design in DESIGNS:
        found = pd.DataFrame(
            [trial(design, seed) for seed in range(count)], columns=["error", "sd", "covered"]
        )
        share, figures = (
            found["covered"].mean(),
            (found["error"].mean(), found["error"].std(), found["sd"].mean()),
        )
        lines.append([design, f"{share:.1%}", *(f"{value:.4f}" for value in figures)])
        missed |= not TARGET[0] <= share <= TARGET[1]
    print(markdown(["design", "covered", "bias", "SD of estimates", "posterior SD"], lines))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
