"""How closely each route keeps `max_time`, and how soon it would answer Ctrl-C: `make bench-patience`.

Python handles a signal only between its own steps. So the longest gap between the ticks of a quick timer is
the longest that Ctrl-C could wait. The kernels are compiled before the clock starts.
"""

from __future__ import annotations

import signal
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import scaling, structured, workloads
from benchmarks.report import machine, number, verdict
from benchmarks.tables import markdown
from benchmarks.targets import at_most
from glmmvb import Control, GlmmvbWarning, glmer_vb

Model = dict[str, Any]


def _levels(count: int, structure: str = "") -> Model:
    """Forty units, with two rows at each level of a factor."""
    rng, (unit, level) = np.random.default_rng(0), np.divmod(np.arange(80 * count) // 2, count)
    eta = rng.normal(0, 0.5, 40)[unit] + rng.normal(0, 0.7, (40, count))[unit, level]
    data = pd.DataFrame({"g": unit, "f": pd.Categorical(level), "y": rng.normal(eta)})
    return {"formula": f"y ~ 1 + {structure}(0 + f | g)", "data": data, "family": "gaussian"}


def _workload(name: str, **more: Any) -> Model:
    found = workloads.load(name)
    return {"formula": found.formula, "data": found.data, "family": found.family, **found.options, **more}


def _scaled(family: str, **sizes: int) -> Model:
    return dict(zip(("formula", "data"), scaling.model(family, **sizes)), family=family)


def _cases() -> Iterator[tuple[str, Model]]:
    yield "Gaussian `(0 + f | g)`, 16 levels", _levels(16)
    yield "the same, 40 levels", _levels(40)
    yield "`cs()` with 100 levels", _levels(100, "cs")
    yield "16 correlated effects for 1,000 units", _scaled("binomial", units=1000, rows=50, effects=16)
    yield "512 coefficients", _scaled("binomial", units=400, rows=50, coefficients=512)
    yield "150 units of 5 effects", _scaled("binomial", units=150, rows=60, effects=5)
    yield "a series of 160 times", structured.series("poisson", 160) | {"family": "poisson"}
    yield "2,500 related units", structured.relatives("poisson", 2500) | {"family": "poisson"}
    yield from ((f"`{name}`", _workload(name)) for name in ("maximal", "slopes_5k", "crossed_1m"))
    for method in ("mcmc", "ncvmp", "sncvmp"):
        yield f'`logit_1m`, `"{method}"`', _workload("logit_1m", method=method)


def _timed(call: Callable[[], Any]) -> tuple[float, float]:
    """Its seconds, and the longest time that a signal waited."""
    ticks = [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: ticks.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    try:
        call()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    ticks.append(time.perf_counter())
    return ticks[-1] - ticks[0], float(np.diff(ticks).max())


def main() -> None:
    rows = []
    warnings.simplefilter("ignore", GlmmvbWarning)
    for name, model in _cases():
        fits = {limit: partial(glmer_vb, **model, control=Control(max_time=limit)) for limit in (0.5, 1.5, 3)}
        fits[3]()
        seconds, waits = zip(*map(_timed, fits.values()))
        overrun = max(0.0, *np.subtract(seconds, list(fits)))
        rows.append(
            [
                name,
                ", ".join(map(number, seconds)),
                *verdict(overrun, at_most(1))[::2],
                *verdict(max(waits), at_most(1))[::2],
            ]
        )
    header = ["model", "seconds under max_time 0.5, 1.5, 3", "overrun", "verdict", "Ctrl-C", "verdict"]
    print(f"{machine()}\n\n{markdown(header, rows)}")


if __name__ == "__main__":
    main()
