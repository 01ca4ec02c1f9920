"""A run's results as Markdown."""

from __future__ import annotations

import contextlib
import os
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from pathlib import Path

import numpy as np

from benchmarks import tables
from benchmarks.measure import Failure, Measurement
from benchmarks.targets import PEERS, RECOVERY_LIMIT, TARGETS, Goal, Results, largest_z

_FITS = ("variational", "default", *PEERS)
_OTHERS = ("with summary", "update", "ncvmp", "sncvmp")
_SPREADS = r"sd_|cor_|rho_|(sigma|theta)$"


def number(value: float) -> str:
    """Three significant digits, with no exponent."""
    return np.format_float_positional(value, precision=3, unique=False, fractional=False, trim="-")


def section(title: str, note: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return f"## {title}\n\n{note}\n\n{tables.markdown(header, rows)}\n"


def verdict(figure: float | None, goal: Goal) -> list[str]:
    """The cells under "measured", "target" and "verdict"."""
    if figure is None:
        return ["-", str(goal), "not measured"]
    return [number(figure), str(goal), "met" if goal.met(figure) else "MISSED"]


def machine() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            processor = found[1]
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "llvmlite", "pandas"))
    system = f"{os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"
    return f"{processor}, {system}, {libraries}."


def _grid(
    results: Results, contenders: Sequence[str], cell: Callable[[str, str, Measurement], str]
) -> tuple[list[str], list[list[str]]]:
    """A row for each workload and a column for each contender that ran."""

    def text(workload: str, contender: str) -> str:
        outcome = results.outcomes.get((workload, contender))
        if isinstance(outcome, Failure):
            return outcome.reason if outcome.timed_out else "failed"
        return "-" if outcome is None else cell(workload, contender, outcome)

    ran = [name for name in contenders if any(name == contender for _, contender in results.outcomes)]
    rows = [[workload, *(text(workload, name) for name in ran)] for workload in results.truths]
    return ["workload", *ran], rows


def _times(results: Results) -> str:
    def cell(workload: str, contender: str, found: Measurement) -> str:
        seconds = found.wall if contender == "two threads" else found.cpu
        return f"{number(seconds)} ({found.runs})" + ("" if found.converged else ", not converged")

    note = (
        "Median CPU seconds from a data frame to estimates with standard errors, on one thread; in brackets, "
        "the number of timed runs. `variational` and `default` are glmmvb without and with its refinement; "
        "`two threads` is the wall time of `variational` on two; `summary` is a default fit's summary, and "
        "`with summary` both; `update` refits one after 5% more clusters. `glmm` has its optional tests "
        "switched off."
    )
    return section("Time", note, *_grid(results, (*_FITS, "two threads", "summary", *_OTHERS), cell))


def _memory(results: Results) -> str:
    def cell(workload: str, contender: str, found: Measurement) -> str:
        return "-" if found.peak is None else f"{found.peak:.0f} ({found.added:.0f})"

    note = "The process's peak resident MB, with the data; in brackets, what fitting added."
    return section("Memory", note, *_grid(results, _FITS, cell))


def _reference(results: Results, workload: str) -> tuple[str | None, dict[str, float]]:
    """The generating values, or else the first contender to have estimates and those estimates."""
    if not results.truths[workload]:
        for contender in (*PEERS, "default"):
            if found := results.measured(workload, contender):
                return contender, {name: mean for name, (mean, _) in found.estimates.items()}
    return None, results.truths[workload]


def _errors(results: Results) -> str:
    def cell(workload: str, contender: str, found: Measurement) -> str:
        source, reference = _reference(results, workload)
        if source == contender or not reference:
            return "reference"
        fixed = {name: value for name, value in reference.items() if not re.match(_SPREADS, name)}
        sds = {name: value for name, value in reference.items() if name.startswith("sd_") and value}
        z = largest_z(found.estimates, fixed)
        errors = np.array([found.estimates.get(name, [np.nan])[0] / value - 1 for name, value in sds.items()])
        return f"{z:.1f} / {errors[np.argmax(abs(errors))]:+.1%}" + ("" if z <= RECOVERY_LIMIT else " OFF")

    note = (
        "The largest error of a fixed effect or threshold, in the contender's own standard errors "
        f"(OFF above {RECOVERY_LIMIT:g}) / the largest relative error of a random effect's SD. Errors are "
        "from the generating values, or, where none are known, from the contender marked as the reference."
    )
    return section("Estimates", note, *_grid(results, _FITS, cell))


def _ratios(results: Results) -> str:
    def cell(workload: str, contender: str, found: Measurement) -> str:
        ours = [results.measured(workload, name) for name in ("variational", "default")]
        return " / ".join(number(found.cpu / fit.cpu) if fit else "-" for fit in ours)

    note = "A peer's CPU time over that of `variational` / over that of `default`. Above 1, glmmvb is faster."
    return section("Ratios", note, *_grid(results, PEERS, cell))


def _targets(results: Results) -> str:
    rows = [
        [target.workload, target.what, *verdict(target.figure(results), target.goal)]
        for target in TARGETS
        if target.workload in results.truths
    ]
    header = ["workload", "figure", "measured", "target", "verdict"]
    note = (
        "Each ratio is of two measurements of this run. Two calls of glmmvb on one workload alternate. "
        "Against a peer that was stopped, a ratio is a lower bound."
    )
    return section("Targets", note, header, rows)


def markdown(results: Results, notes: Sequence[str]) -> str:
    versions = {
        contender.split()[0] if contender in PEERS else "glmmvb": outcome.version
        for (_, contender), outcome in results.outcomes.items()
        if isinstance(outcome, Measurement)
    }
    failures = [
        f"{contender} on {workload}: {outcome.reason}"
        + (f", {number(outcome.cpu)} CPU seconds into a fit" if outcome.cpu else "")
        for (workload, contender), outcome in results.outcomes.items()
        if isinstance(outcome, Failure)
    ]
    packages = ", ".join(f"{name} {version}" for name, version in versions.items())
    lines = "".join(f"- {line}\n" for line in (machine(), packages, *notes, *failures) if line)
    tables = (table(results) for table in (_times, _memory, _errors, _ratios, _targets))
    return "\n".join(["# Benchmark\n", lines, *tables])
