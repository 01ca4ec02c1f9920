"""Time, memory and traffic of a fit that is larger than memory: `python -m benchmarks.large`.

The data has `logit_1m`'s shape, with its rows shuffled over Parquet files. Each step runs in a fresh process.
"""

from __future__ import annotations

import argparse
import contextlib
import logging
import multiprocessing
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import glmmvb
from benchmarks import workloads
from benchmarks.worker import peak_megabytes

Figures = dict[str, float]
_FILE_ROWS = 1_000_000
_WARM_UP_CLUSTERS = 5_000


def _write(rows: int, folder: Path) -> str:
    workload = workloads._logit(rows // 10)
    order = np.random.default_rng(0).permutation(rows // 10 * 10)
    for at, start in enumerate(range(0, len(order), _FILE_ROWS)):
        part = workload.data.take(order[start : start + _FILE_ROWS])
        part.to_parquet(folder / f"part{at:04d}.parquet", index=False)
    return workload.formula


@contextlib.contextmanager
def _sampling(gauge: Callable[[], float], interval: float) -> Iterator[list[tuple[float, float]]]:
    """Readings of `gauge`, by seconds from now."""
    readings: list[tuple[float, float]] = []
    start, done = time.perf_counter(), threading.Event()

    def sample() -> None:
        while not done.wait(interval):
            readings.append((time.perf_counter() - start, gauge()))

    (thread := threading.Thread(target=sample)).start()
    try:
        yield readings
    finally:
        done.set()
        thread.join()


def _scratch_bytes() -> float:
    """The size of this process's open files that have no name. Linux only."""
    total = 0
    for link in Path("/proc/self/fd").glob("*"):
        with contextlib.suppress(OSError):
            total += link.stat().st_size * (link.stat().st_nlink == 0)
    return total


def _timed(formula: str, data: Any, **control: Any) -> tuple[glmmvb.Fit, Figures]:
    cpu, wall = time.process_time(), time.perf_counter()
    fit = glmmvb.glmer_vb(formula, data, "binomial", control=glmmvb.Control(progress=False, **control))
    figures = {"cpu s": time.process_time() - cpu, "wall s": time.perf_counter() - wall}
    ends = fit.trace["seconds"].to_numpy()
    sweep = float(np.median(np.diff(ends)))
    return fit, {"rows": fit.nobs, **figures, "sweeps": len(ends), "wall s a sweep": sweep}


def _warm_up(formula: str) -> None:
    _timed(formula, workloads._logit(_WARM_UP_CLUSTERS).data)


def in_memory(formula: str, threads: int) -> Figures:
    """`logit_1m` from a data frame: the median of five fits."""
    _warm_up(formula)
    data = workloads.load("logit_1m").data
    runs = sorted((_timed(formula, data, threads=threads)[1] for _ in range(5)), key=lambda run: run["cpu s"])
    return runs[2] | {"peak MB": peak_megabytes()}


def streamed(formula: str, folder: Path, threads: int, limit: str) -> Figures:
    _warm_up(formula)
    with _sampling(_scratch_bytes, 0.2) as readings:
        figures = _timed(formula, folder, threads=threads, memory_limit=limit)[1]
    scratch = max((size for _, size in readings), default=0)
    return figures | {"peak MB": peak_megabytes(), "scratch MB": scratch / 2**20}


def _fetched_bytes(dask_worker: Any) -> int:
    return sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log)


def on_dask(formula: str, folder: Path, workers: int) -> Figures:
    """Traffic is all that crosses the loopback interface, so the machine should be otherwise quiet."""
    import dask.dataframe as dd
    import psutil
    from distributed import Client, LocalCluster

    def traffic() -> float:
        counters = psutil.net_io_counters(pernic=True)
        return sum(counter.bytes_sent for name, counter in counters.items() if name in ("lo", "lo0"))

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        _warm_up(formula)
        client.run(_warm_up, formula)
        data, spent = dd.read_parquet(folder), sum(client.run(time.process_time).values())
        with _sampling(traffic, 0.01) as readings:
            fit, figures = _timed(formula, data)
        at_sweeps = np.interp(fit.trace["seconds"], *np.transpose(readings))
        figures["cpu s, workers"] = sum(client.run(time.process_time).values()) - spent
        moved = client.run(_fetched_bytes).values()
        peaks = client.run(peak_megabytes).values()
    return figures | {
        "peak MB": peak_megabytes(),
        "peak MB, largest worker": max(peaks),
        "MB moved between workers, beside the shuffle": sum(moved) / 2**20,
        "traffic kB a sweep": float(np.median(np.diff(at_sweeps))) / 2**10,
    }


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _show(title: str, figures: Figures) -> None:
    cells = (
        f"{name} {value:,.{0 if value >= 100 or value % 1 == 0 else 2}f}" for name, value in figures.items()
    )
    print(f"{title}: {'; '.join(cells)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--memory-limit", default="500MB")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument(
        "--workers", type=int, help="fit on a local Dask cluster of so many processes instead"
    )
    options = parser.parse_args()
    os.environ.update({f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL")})
    with tempfile.TemporaryDirectory() as name:
        formula = _apart(_write, options.rows, Path(name))
        _apart(_warm_up, formula)  # so that no compiler's memory is in a peak
        if options.workers:
            _show("on Dask", _apart(on_dask, formula, Path(name), options.workers))
            return
        _show("in memory", before := _apart(in_memory, formula, options.threads))
        found = _apart(streamed, formula, Path(name), options.threads, options.memory_limit)
        _show("streamed", found)
    # The machine's speed drifts, so the baseline is taken on both sides.
    _show("in memory, again", after := _apart(in_memory, formula, options.threads))
    ratios = {
        clock: found[clock] / found["rows"] / ((before[clock] + after[clock]) / 2 / before["rows"])
        for clock in ("cpu s", "wall s")
    }
    _show("a row's time, streamed / in memory (target: at most 3)", ratios)


if __name__ == "__main__":
    main()
