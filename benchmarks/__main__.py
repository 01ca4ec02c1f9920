"""Time glmmvb and its peers, each in a fresh process, and print Markdown tables."""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks import peers, report, startup, workloads
from benchmarks.measure import Effort, Failure, measure
from benchmarks.targets import PEERS, SUMMARIZED, Results

_STARTING = "starting"
_PACKAGES = {
    "glmm": ("glmm", "glmm default"),
    "gpboost": ("GPBoost",),
    **{package: (contender,) for contender, package in peers.IN_R.items()},
}
_OURS = ("variational", "default", "two threads", "summary", "with summary", "update", "ncvmp", "sncvmp")

# Where each contender runs. lme4 needs minutes for the larger workloads, as every peer does for logit_10m.
# It is the only peer that fits the maximal models as they are written.
_MAXIMAL = ("maximal", "maximal_times")
_BEYOND_LME4 = {"glmmTMB": ("owls_zinb", "zinb_100k", "ar1_20k"), "clmm": ("ordinal_100k",)}
_LEFT_OUT = {"logit_10m", *_MAXIMAL}.union(*_BEYOND_LME4.values())
_WITH_PEERS = tuple(name for name in workloads.NAMES if name not in _LEFT_OUT)
_ENTRIES = {
    "variational": workloads.NAMES,
    "default": workloads.NAMES,
    "two threads": ("logit_1m",),
    "summary": SUMMARIZED,
    "with summary": ("wide_500", "hospitals_1m"),
    **dict.fromkeys(("ncvmp", "sncvmp"), ("logit_10k", "poisson_25k")),
    "update": ("logit_1m",),
    "glmm": _WITH_PEERS,
    "glmm default": ("epilepsy", "logit_10k"),
    "GPBoost": tuple(name for name in _WITH_PEERS if name != "slopes_5k"),
    "lme4": ("epilepsy", "sleepstudy", "verbagg", "insteval", *_MAXIMAL, "brands", "districts"),
    **_BEYOND_LME4,
}
# Multiples of the time limit, where one fit by a peer takes a minute or two.
_PATIENCE = {"maximal": 6, "brands": 3, "zinb_100k": 5, "ordinal_100k": 2.5}


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    names, packages = (*workloads.NAMES, _STARTING), list(_PACKAGES)
    add("--workloads", nargs="+", choices=names, default=names, metavar="NAME", help=", ".join(names))
    add("--peers", nargs="*", choices=packages, default=packages, help="with no name, glmmvb runs alone")
    add("--peers-only", action="store_true", help="leave glmmvb out")
    program = peers.executable
    add("--python", type=program, help="a Python with glmm, gpboost and pandas; by default one is installed")
    add("--rscript", type=program, help="an Rscript with R's peers and jsonlite; else found or installed")
    add("--repeats", type=int, default=Effort.repeats, help="timed runs at most (default: %(default)s)")
    add("--budget", type=float, default=Effort.budget, help="seconds that end the repeats (%(default)s)")
    longer = ", ".join(f"{times} times that on {name}" for name, times in _PATIENCE.items())
    add("--time-limit", type=float, default=60, help=f"seconds that a peer may take (%(default)s); {longer}")
    arguments = parser.parse_args(argv)
    if min(arguments.repeats, arguments.budget, arguments.time_limit) <= 0:
        parser.error("--repeats, --budget and --time-limit must be positive")
    return arguments


def _programs(arguments: argparse.Namespace, notes: list[str]) -> dict[str, str]:
    """The interpreter of each contender that can run."""
    programs = {} if arguments.peers_only else dict.fromkeys(_OURS, sys.executable)
    for package in arguments.peers:
        if not set(arguments.workloads) & set(_ENTRIES[_PACKAGES[package][0]]):
            continue
        try:
            if package in peers.IN_R.values():
                program = arguments.rscript or peers.rscript(package)
            else:
                program = arguments.python or peers.python()
            programs |= dict.fromkeys(_PACKAGES[package], program)
        except peers.UnavailableError as error:
            notes.append(f"{package} was left out: {error}.")
    return programs


def _run_workload(name: str, programs: dict[str, str], arguments: argparse.Namespace, into: Results) -> bool:
    """Measure every contender entered for a workload, and say whether its data is a twin."""
    workload = workloads.load(name)
    into.truths[name] = workload.truth
    with tempfile.TemporaryDirectory(prefix="glmmvb-bench-") as folder:
        for contender, program in programs.items():
            if name not in _ENTRIES[contender]:
                continue
            time_limit = arguments.time_limit * _PATIENCE.get(name, 1) if contender in PEERS else None
            effort = Effort(arguments.repeats, arguments.budget, time_limit)
            outcome = measure(contender, program, workload, Path(folder), effort)
            into.outcomes[name, contender] = outcome
            progress = outcome.reason if isinstance(outcome, Failure) else f"{report.number(outcome.cpu)} s"
            print(f"{name}, {contender}: {progress}", file=sys.stderr)
    return workload.twin


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 1 if glmmvb failed to fit a workload. A missed target shows in the table alone."""
    arguments = _parse(argv)
    notes: list[str] = []
    programs, results = _programs(arguments, notes), Results()
    for name in dict.fromkeys(arguments.workloads):
        if name != _STARTING and _run_workload(name, programs, arguments, results):
            notes.append(f"{name} is built on a simulated twin, as the real data is not at hand.")
    print(report.markdown(results, notes), end="")
    if _STARTING in arguments.workloads and not arguments.peers_only:
        print(f"\n{startup.markdown(min(arguments.repeats, 5))}", end="")
    return any(isinstance(found, Failure) and who in _OURS for (_, who), found in results.outcomes.items())


if __name__ == "__main__":
    sys.exit(int(main()))
