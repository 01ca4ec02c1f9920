"""What long series and many related units cost: `make bench-structured`.

Each fit runs in a fresh process, warm, on one thread. Related units are set beside one Cholesky
factorization of their matrix in the same process, which any exact method needs at each step.
"""

from __future__ import annotations

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import cholesky
from threadpoolctl import threadpool_limits

from benchmarks.responses import draw_relationships, draw_response
from benchmarks.tables import markdown
from glmmvb import Control, glmer_vb


def _rows(kind: str, effects: np.ndarray, **columns: Any) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    x = rng.standard_normal(len(effects))
    return pd.DataFrame({"y": draw_response(rng, kind, 1 + 0.3 * x + effects, 1, 0.5), "x": x, **columns})


def series(kind: str, times: int) -> dict[str, Any]:
    """200 units, with an SD of 0.6 and rho 0.7."""
    effects = np.random.default_rng(0).normal(0, 0.6, (200, times))
    for at in range(1, times):
        effects[:, at] = 0.7 * effects[:, at - 1] + np.sqrt(1 - 0.7**2) * effects[:, at]
    unit, time_ = np.divmod(np.arange(effects.size), times)
    return {
        "formula": "y ~ x + ar1(0 + factor(t) | id)",
        "data": _rows(kind, effects.ravel(), id=unit, t=time_),
    }


def relatives(kind: str, units: int) -> dict[str, Any]:
    """One pedigree with 100 founders, two rows a unit, and an SD of 0.6."""
    A = draw_relationships(rng := np.random.default_rng(0), units, 100)
    effects, unit = 0.6 * cholesky(A, lower=True) @ rng.standard_normal(units), np.arange(2 * units) // 2
    data = _rows(kind, effects[unit], animal=unit)
    return {
        "formula": "y ~ x + (1 | animal)",
        "data": data,
        "covariances": {"animal": pd.DataFrame(A, copy=False)},
    }


def _seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    start, result = time.process_time(), call()
    return time.process_time() - start, result


def measure(build: Callable[[str, int], dict[str, Any]], kind: str, size: int) -> list[Any]:
    options: dict[str, Any] = {"family": kind, "control": Control(threads=1)}
    glmer_vb(**build(kind, 10 if build is series else 400), **options)
    model = build(kind, size)
    seconds, fit = _seconds(lambda: glmer_vb(**model, **options))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    with threadpool_limits(1):
        factorized = [_seconds(partial(cholesky, A))[0] for A in model.get("covariances", {}).values()]
    ratio = "".join(f"{seconds / each:.0f}" for each in factorized)
    return [
        build.__name__,
        kind,
        size,
        f"{seconds:.2f}",
        ratio,
        f"{peak:.0f}",
        "chains" if fit.r_hat else "quick",
    ]


def main() -> None:
    lines, sizes = [], {series: (10, 20, 40, 80, 160, 320), relatives: (1250, 2500, 5000)}
    for build, kind, size in ((b, k, s) for b in sizes for k in ("gaussian", "poisson") for s in sizes[b]):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
            lines.append(worker.submit(measure, build, kind, size).result())
    print(
        markdown(
            ["model", "response", "times or units", "CPU s", "factorizations", "peak MB", "route"], lines
        )
    )


if __name__ == "__main__":
    main()
