"""Run a contender on a workload in a fresh process."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.peers import IN_R, last_line
from benchmarks.worker import Estimates
from benchmarks.workloads import ROOT, Workload

ONE_THREAD = {f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL", "RAYON")}


@dataclass(frozen=True)
class Measurement:
    """Median seconds of a call, and the process's memory in MB."""

    cpu: float
    wall: float
    runs: int
    peak: float | None
    added: float | None
    """The peak, less what the process held with its imports and the data."""
    estimates: Estimates
    converged: bool
    version: str
    gains: dict[str, float] | None = None
    """By clock, the median time of the call that alternated with this one, over this one's."""


@dataclass(frozen=True)
class Failure:
    reason: str
    timed_out: bool = False
    cpu: float | None = None
    """The CPU seconds that a fit had taken when it was stopped, if its worker noted when it began."""


@dataclass(frozen=True)
class Effort:
    repeats: int = 25
    budget: float = 5.0
    """CPU seconds after which no further repeat starts."""
    time_limit: float | None = None
    """Seconds after which the process is stopped."""


def _write_data(data: pd.DataFrame, path: Path) -> None:
    if path.suffix == ".csv":
        data.to_csv(path, index=False)
        return
    columns = {name: column.to_numpy() for name, column in data.items()}
    np.savez(path, **{name: a.astype(str) if a.dtype == object else a for name, a in columns.items()})


def children_cpu() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _unfinished(result: Path, process_cpu: float) -> float | None:
    try:
        return process_cpu - json.loads(result.read_text(encoding="utf-8"))["began"]
    except (OSError, ValueError, KeyError):
        return None


def _run(command: list[str], result: Path, time_limit: float | None) -> dict[str, Any] | Failure:
    result.unlink(missing_ok=True)
    before = children_cpu()
    try:
        done = subprocess.run(
            command,
            cwd=ROOT,
            env=os.environ | ONE_THREAD,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=time_limit,
        )
    except subprocess.TimeoutExpired:
        cpu = _unfinished(result, children_cpu() - before)
        return Failure(f"stopped after {time_limit:g} s", timed_out=True, cpu=cpu)
    except OSError as error:
        return Failure(f"{command[0]} cannot be run: {error.strerror}")
    if done.returncode:
        return Failure(f"exit status {done.returncode}: {last_line(done.stderr)}")
    return json.loads(result.read_text(encoding="utf-8"))


def measure(
    contender: str, program: str, workload: Workload, folder: Path, effort: Effort
) -> Measurement | Failure:
    """`program` is a Python or an Rscript; `folder` is scratch space for this workload alone."""
    in_r = contender in IN_R
    data = folder / ("data.csv" if in_r else "data.npz")
    job, result = folder / "job.json", folder / "result.json"
    if not data.exists():
        _write_data(workload.data, data)
    request = {"contender": contender, "formula": workload.formula, "family": workload.family}
    inputs = {"options": workload.options, "data": str(data), "result": str(result)}
    job.write_text(json.dumps(request | inputs | vars(effort)), encoding="utf-8")
    worker = [str(ROOT / "benchmarks" / "worker.R")] if in_r else ["-m", "benchmarks.worker"]
    command = [program, *worker, str(job)]
    found = _run(command, result, effort.time_limit)
    if isinstance(found, dict) and found.get("compiled"):
        # The compiler's memory is in that peak. A second process loads the kernels from the cache.
        found = _run(command, result, effort.time_limit)
    if isinstance(found, Failure):
        return found
    return Measurement(
        cpu=statistics.median(found["cpu"]),
        wall=statistics.median(found["wall"]),
        runs=len(found["cpu"]),
        **{name: found[name] for name in ("peak", "added", "estimates", "converged", "version")},
        gains=found.get("gains"),
    )
