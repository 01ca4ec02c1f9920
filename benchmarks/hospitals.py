"""The time that profiling 500 hospitals takes, against the fit's: `make bench-hospitals`."""

from __future__ import annotations

import time

import numpy as np
import pandas as pd

from benchmarks.responses import FAMILIES, draw_response
from benchmarks.tables import markdown
from glmmvb import Control, glmer_vb


def admissions(kind: str, hospitals: int, patients: int) -> pd.DataFrame:
    """One to three rows a patient."""
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(patients), rng.permutation(patients) % 3 + 1)
    hospital, risk = rng.integers(0, hospitals, patients)[patient], rng.standard_normal(len(patient))
    eta = 0.5 * risk - 2 + rng.normal(0, 0.3, hospitals)[hospital] + rng.standard_normal(patients)[patient]
    y = draw_response(rng, kind, eta, 1, 1.0)
    return pd.DataFrame({"y": y, "risk": risk, "hospital": hospital, "patient": patient})


def seconds(kind: str, data: pd.DataFrame) -> np.ndarray:
    """Of the fit, its summary and its table, on one thread."""
    formula, times = "y ~ risk + (1 | hospital) + (1 | patient)", [time.process_time()]
    fit = glmer_vb(formula, data, FAMILIES[kind][0], control=Control(threads=1))
    times.append(time.process_time())
    fit.summary()
    times.append(time.process_time())
    fit.standardized("hospital")
    return np.diff([*times, time.process_time()])


def main() -> None:
    lines = []
    for kind in ("logit", "poisson", "gaussian"):
        data = admissions(kind, 500, 100_000)
        fit, summary, table = np.median([seconds(kind, data) for _ in range(3)], axis=0)
        lines.append([kind, *(f"{value:.2f}" for value in (fit, summary, table, (summary + table) / fit))])
    print(markdown(["response", "fit", "summary()", "standardized()", "both, over the fit"], lines))


if __name__ == "__main__":
    main()
