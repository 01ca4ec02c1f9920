"""Compare the stochastic algorithm with the plain and the accelerated one, and print Markdown tables."""

from __future__ import annotations

import argparse
import itertools
import statistics
import sys
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import glmmvb
from benchmarks import workloads
from benchmarks.report import machine, number, section, verdict
from benchmarks.targets import at_least, at_most
from benchmarks.workloads import Workload
from glmmvb import _extras
from glmmvb.errors import GlmmvbWarning

_TIGHT = 1e-9
_VERDICT = ["measured", "target", "verdict"]


@dataclass(frozen=True)
class Study:
    """An experiment of Tan and Nott (2014): its start, best setting, grid and gain in time."""

    init: str
    batch_size: int
    stability: int
    batch_sizes: tuple[int, ...]
    stabilities: tuple[int, ...]
    gain: float


STUDIES = {
    "logit_10k": Study("pql", 100, 16, (50, 100, 200, 400), (1, 2, 4, 8, 16, 32, 64), gain=2.8),
    "poisson_25k": Study("glm", 504, 0, (63, 126, 252, 504), (0, 1, 2, 4, 8, 16, 32), gain=6),
}

Setting = dict[str, Any]
"""A method and fields of Control."""


def _paper(study: Study, method: str, **changes: Any) -> Setting:
    setting = {"method": method, "parametrization": "partial", "retune": False, "init": study.init}
    if method == "sncvmp":
        setting |= {"batch_size": study.batch_size, "stability": study.stability}
    return setting | changes


def _fit(workload: Workload, method: str, **control: Any) -> Any:
    """A variational fit under the paper's prior. Whether it converged is read from the fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlmmvbWarning)
        return glmmvb.glmer_vb(
            workload.formula,
            workload.data,
            workload.family,
            method=method,
            prior=glmmvb.Prior(autoscale=False),
            control=glmmvb.Control(refine=False, threads=1, **control),
        )


def _median_times(workload: Workload, settings: Sequence[Setting], runs: int) -> list[float]:
    """CPU seconds of each setting; a run that does not converge counts as infinite.

    The settings take turns, so that a drift in the machine's speed falls on all alike.
    """
    for setting in {setting["method"]: setting for setting in settings}.values():
        _fit(workload, **setting)
    times: list[list[float]] = [[] for _ in settings]
    for seed in range(runs):
        for setting, seconds in zip(settings, times):
            start = time.process_time()
            converged = _fit(workload, seed=seed, **setting).converged
            seconds.append(time.process_time() - start if converged else np.inf)
    return [statistics.median(seconds) for seconds in times]


def bounds(loaded: dict[str, Workload], arguments: argparse.Namespace) -> str:
    rows = []
    for name, study in _studies(loaded):
        methods = ("ncvmp", "sncvmp")
        plain, stochastic = (_fit(loaded[name], **_paper(study, method, tol=_TIGHT)) for method in methods)
        gap = abs(stochastic.lower_bound - plain.lower_bound)
        rows.append([name, f"gap from ncvmp at tol={_TIGHT:g}", *verdict(gap, at_most(0.5))])
        traces = (_fit(loaded[name], **_paper(study, method, init="glm")).trace for method in methods)
        plain_first, stochastic_first = (trace["lower_bound"].iloc[0] for trace in traces)
        lead = stochastic_first - plain_first
        rows.append([name, "lead after one sweep from a GLM start", *verdict(lead, at_least(0.01))])
    note = "The lower bound of sncvmp against that of ncvmp, with the paper's settings."
    return section("Bounds", note, ["workload", "figure", *_VERDICT], rows)


def gains(loaded: dict[str, Workload], arguments: argparse.Namespace) -> str:
    rows = []
    for (name, study), tol in itertools.product(_studies(loaded), (1e-6, _TIGHT)):
        settings = [_paper(study, "ncvmp", tol=tol), _paper(study, "sncvmp", tol=tol), {"method": "auto"}]
        plain, stochastic, auto = _median_times(loaded[name], settings, arguments.runs)
        figures = (plain, stochastic, auto, plain / stochastic, study.gain, auto / stochastic)
        rows.append([name, f"{tol:g}", *map(number, figures)])
    note = (
        f"Median CPU seconds of {arguments.runs} runs. ncvmp is plain Algorithm 1; it and sncvmp "
        "have the paper's settings and stop at `tol`. auto has its own settings and stopping rule."
    )
    header = ["workload", "tol", "ncvmp", "sncvmp", "auto", "ncvmp / sncvmp", "in the paper", "auto / sncvmp"]
    return section("Gain in time", note, header, rows)


def grid(loaded: dict[str, Workload], arguments: argparse.Namespace) -> str:
    rows = []
    for name, study in _studies(loaded):
        pairs = [(None, None), *itertools.product(study.batch_sizes, study.stabilities)]
        settings = [_paper(study, "sncvmp", batch_size=size, stability=a) for size, a in pairs]
        untuned, *tuned = _median_times(loaded[name], settings, arguments.runs)
        size, stability = pairs[1 + int(np.argmin(tuned))]
        seconds = map(number, (min(tuned), max(tuned), untuned))
        rows.append([name, f"{size}, {stability}", *seconds, *verdict(untuned / min(tuned), at_most(1.3))])
    note = f"Median CPU seconds of {arguments.runs} runs of sncvmp, untuned and over the paper's grid."
    header = ["workload", "best batch, A", "best", "worst", "untuned", "untuned / best", *_VERDICT[1:]]
    return section("Tuning", note, header, rows)


def stopping(loaded: dict[str, Workload], arguments: argparse.Namespace) -> str:
    rows = []
    for name, workload in loaded.items():
        usual, limit = _fit(workload, "auto"), _fit(workload, "auto", tol=1e-12)
        table = limit.posterior()
        distance = ((usual.posterior()["mean"] - table["mean"]).abs() / table["sd"]).max(skipna=False)
        rows.append([name, f"{len(usual.trace)}, {len(limit.trace)}", *verdict(distance, at_most(0.02))])
    note = "The largest distance of auto's means from those of a fit run to tol=1e-12, in posterior SDs."
    return section("Stopping rule", note, ["workload", "sweeps of each", *_VERDICT], rows)


def _draw_traces(axes: Any, workload: Workload, study: Study) -> None:
    settings = {
        "ncvmp (Algorithm 1)": _paper(study, "ncvmp", tol=_TIGHT),
        "sncvmp, the paper's setting": _paper(study, "sncvmp", tol=_TIGHT),
        "sncvmp, untuned": _paper(study, "sncvmp", tol=_TIGHT, batch_size=None, stability=None),
    }
    for setting in settings.values():
        _fit(workload, **setting)
    traces = {label: _fit(workload, **setting).trace for label, setting in settings.items()}
    best = max(trace["lower_bound"].max() for trace in traces.values())
    for (label, trace), marker in zip(traces.items(), "os^"):
        axes.plot(trace["seconds"], 1 + best - trace["lower_bound"], marker=marker, markersize=3, label=label)
    axes.set(xlabel="seconds", ylabel="1 + distance below the highest bound", yscale="log")
    axes.set_xlim(left=0)


def plot(loaded: dict[str, Workload], arguments: argparse.Namespace) -> str:
    studies = _studies(loaded)
    if not studies:
        return ""
    figure = _extras.require("matplotlib.figure", "plot").Figure((4.8 * len(studies), 3.6), layout="tight")
    for axes, (name, study) in zip(figure.subplots(1, len(studies), squeeze=False)[0], studies):
        _draw_traces(axes, loaded[name], study)
        axes.set_title(name)
        axes.legend(frameon=False)
    arguments.image.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.image, dpi=120)
    return f"The plot of the bound against time, with a mark for each sweep, is in {arguments.image}.\n"


def _studies(loaded: dict[str, Workload]) -> list[tuple[str, Study]]:
    return [(name, STUDIES[name]) for name in loaded if name in STUDIES]


_PARTS = {part.__name__: part for part in (bounds, gains, grid, stopping, plot)}


def main(argv: Sequence[str] | None = None) -> None:
    names, image = [*STUDIES, "logit_1m"], workloads.ROOT / "docs" / "images" / "bound-against-time.png"
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stochastic", description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=names, default=names)
    parser.add_argument("--parts", nargs="+", choices=list(_PARTS), default=list(_PARTS))
    parser.add_argument("--runs", type=int, default=10, help="runs of each setting (default: %(default)s)")
    parser.add_argument("--image", type=Path, default=image, help="where the plot goes")
    arguments = parser.parse_args(argv)
    if arguments.runs < 1:
        parser.error("--runs must be positive")
    loaded = {name: workloads.load(name) for name in arguments.workloads}
    print(f"# The stochastic algorithm\n\n{machine()}\n")
    if twins := [name for name, workload in loaded.items() if workload.twin]:
        print(f"Built on simulated twins, as the real data is not at hand: {', '.join(twins)}.\n")
    with threadpool_limits(1):
        for part in arguments.parts:
            print(f"Running {part}", file=sys.stderr)
            print(_PARTS[part](loaded, arguments), flush=True)


if __name__ == "__main__":
    main()
