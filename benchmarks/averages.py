"""The time and memory of averages over a million rows, against the fit's time: `make bench-averages`."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.responses import draw_response
from benchmarks.tables import markdown
from glmmvb import Control, Fit, glmer_vb

CALLS: dict[str, Callable[[Fit], Any]] = {
    'average_effects("arm")': lambda fit: fit.average_effects("arm"),
    'average_effects("x")': lambda fit: fit.average_effects("x"),
    "average_predictions()": lambda fit: fit.average_predictions(),
    'average_predictions(by="unit")': lambda fit: fit.average_predictions(by="unit"),
}


def binary_rows(units: int, count: int = 1_000_000) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    unit, arm, (x, z) = (
        rng.integers(units, size=count),
        rng.integers(2, size=count),
        rng.normal(size=(2, count)),
    )
    y = draw_response(rng, "logit", 0.5 * (arm + x - z) - 1 + rng.normal(0, 0.7, units)[unit], 1, 1.0)
    return pd.DataFrame({"y": y, "arm": arm, "x": x, "z": z, "unit": unit})


def main() -> None:
    lines = []
    for units in (500, 100_000):
        data, start = binary_rows(units), time.process_time()
        fit = glmer_vb("y ~ arm + x + z + (1 | unit)", data, "binomial", control=Control(threads=1))
        fitting = time.process_time() - start
        for name, call in CALLS.items():
            start = time.process_time()
            call(fit)
            seconds = time.process_time() - start
            tracemalloc.start()
            call(fit)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            lines.append(
                [f"{units:,}", name, f"{seconds:.2f}", f"{seconds / fitting:.1f}", f"{peak / 1e6:.0f}"]
            )
    print(markdown(["units", "call", "seconds", "over the fit's", "peak MB"], lines))


if __name__ == "__main__":
    main()
