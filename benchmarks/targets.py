"""What glmmvb aims at, and how a run's figures are worked out from its measurements."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from benchmarks.measure import Failure, Measurement
from benchmarks.worker import CALLS, Estimates
from benchmarks.workloads import NAMES

PEERS = ("glmm", "glmm default", "GPBoost", "lme4", "glmmTMB", "clmm")

RECOVERY_LIMIT = 4.0
"""An estimate further than this from its generating value, in its own standard errors, is off."""


@dataclass
class Results:
    """All that one run measured."""

    outcomes: dict[tuple[str, str], Measurement | Failure] = field(default_factory=dict)
    """By workload and contender."""
    truths: dict[str, dict[str, float]] = field(default_factory=dict)

    def measured(self, workload: str, contender: str) -> Measurement | None:
        outcome = self.outcomes.get((workload, contender))
        return outcome if isinstance(outcome, Measurement) else None

    def figure(self, workload: str, contender: str, kind: str) -> float | None:
        """A peer that was stopped has only the `cpu` of its unfinished fit, which is a lower bound."""
        return getattr(self.outcomes.get((workload, contender)), kind, None)


@dataclass(frozen=True)
class Goal:
    """A bound on a figure."""

    bound: float
    at_least: bool

    def met(self, figure: float) -> bool:
        return figure >= self.bound if self.at_least else figure <= self.bound

    def __str__(self) -> str:
        return f"at {'least' if self.at_least else 'most'} {self.bound:g}"


at_least = partial(Goal, at_least=True)
at_most = partial(Goal, at_least=False)


@dataclass(frozen=True)
class Target:
    workload: str
    what: str
    goal: Goal
    figure: Callable[[Results], float | None]
    """None where the run lacks a measurement that it needs."""


def largest_z(estimates: Estimates, reference: dict[str, float]) -> float:
    """The largest distance of an estimate from its reference, in standard errors; NaN if one is absent."""
    pairs = [(estimates.get(name, (np.nan, np.nan)), value) for name, value in reference.items()]
    return float(np.max([abs(mean - value) / se if se else np.nan for (mean, se), value in pairs]))


def _ratio(above: float | None, below: float | None) -> float | None:
    return above / below if above is not None and below else None


def _speed(workload: str, ours: str, other: str, times: float, clock: str = "cpu") -> Target:
    def figure(results: Results) -> float | None:
        if CALLS[ours].against == other:
            found = results.measured(workload, ours)
            return found.gains[clock] if found and found.gains else None
        return _ratio(results.figure(workload, other, clock), results.figure(workload, ours, clock))

    what = f"{'wall' if clock == 'wall' else 'CPU'} time, {other} / {ours}"
    return Target(workload, what, at_least(times), figure)


def _summary_wait(workload: str) -> Target:
    def figure(results: Results) -> float | None:
        found = results.measured(workload, "summary")
        return found.cpu * (1 - found.gains["cpu"]) if found and found.gains else None

    return Target(workload, "CPU seconds of summary beyond those of default", at_most(0.1), figure)


def _peak(workload: str, megabytes: float) -> Target:
    what = "peak MB, default"
    return Target(workload, what, at_most(megabytes), lambda r: r.figure(workload, "default", "peak"))


def _growth(kind: str, label: str) -> Target:
    def figure(results: Results) -> float | None:
        return _ratio(*(results.figure(name, "variational", kind) for name in ("logit_10m", "logit_1m")))

    return Target("logit_10m", f"{label} of variational, logit_10m / logit_1m", at_most(12), figure)


def _memory_against_leanest(results: Results) -> float | None:
    peaks = [peak for peer in PEERS if (peak := results.figure("logit_1m", peer, "peak"))]
    return _ratio(results.figure("logit_1m", "variational", "peak"), min(peaks, default=None))


def _recovery(workload: str) -> Target:
    def figure(results: Results) -> float | None:
        found = results.measured(workload, "default")
        return largest_z(found.estimates, results.truths[workload]) if found else None

    return Target(workload, "largest error of default, in posterior SDs", at_most(RECOVERY_LIMIT), figure)


SUMMARIZED = tuple(name for name in NAMES if name != "logit_10m")
_LARGE = ("logit_10k", "poisson_25k", "logit_1m")
TARGETS = (
    *(_speed(name, "variational", "glmm default", 1) for name in ("epilepsy", "logit_10k")),
    *(_speed(name, "variational", "glmm", 5) for name in _LARGE),
    _speed("logit_1m", "two threads", "variational", 1.6, clock="wall"),
    Target("logit_1m", "peak memory, variational / leanest peer", at_most(1), _memory_against_leanest),
    _growth("cpu", "CPU time"),
    _growth("added", "added memory"),
    *(_speed(name, "default", "glmm", 7) for name in _LARGE),
    *(_speed(name, "with summary", "glmm", 3) for name in ("wide_500", "hospitals_1m")),
    *(_speed(name, "default", "glmm", 1) for name in ("slopes_5k", "districts")),
    *(
        _speed(name, "default", "lme4", times)
        for name, times in (("epilepsy", 30), ("sleepstudy", 1), ("verbagg", 5))
    ),
    *(_speed(name, "sncvmp", "ncvmp", times) for name, times in (("logit_10k", 1.5), ("poisson_25k", 3))),
    *map(_summary_wait, SUMMARIZED),
    _speed("logit_1m", "update", "default", 1),
    _speed("crossed_100k", "default", "glmm", 2),
    _speed("insteval", "default", "glmm", 3),
    _speed("maximal", "default", "lme4", 15),
    _speed("maximal_times", "default", "lme4", 1),
    _speed("brands", "default", "glmm", 2),
    *(_peak(name, 1000) for name in ("crossed_100k", "insteval", "verbagg", "brands")),
    *(_peak(name, 2000) for name in ("crossed_1m", "nested_1m")),
    _speed("zinb_100k", "default", "glmmTMB", 30),
    _speed("ordinal_100k", "default", "clmm", 50),
    *(_peak(name, 500) for name in ("zinb_100k", "ordinal_100k")),
    _speed("ar1_20k", "default", "glmmTMB", 0.5),
    *(_recovery(name) for name in ("crossed_1m", "nested_1m", "zinb_100k", "ordinal_100k", "ar1_20k")),
)
