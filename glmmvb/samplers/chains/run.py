"""Warming the chains up, and running them until their draws are enough."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import LANES, Floats
from glmmvb.montecarlo.convergence import mixing
from glmmvb.samplers.chains.hamiltonian import Chains, ChainState, LogDensity, Window

_WINDOWS = (12, 18, 30, 60, 120)
"""Iterations between changes of the metric. The later ones run only while it changes by `_SETTLED`."""
_SETTLED = 1.7
_ACCEPTANCES = (0.8, 0.93, 0.98)
"""Each in turn, while trajectories diverge or chains stick."""
_FIRST_RUN = 100
_SLOW = 0.08
"""With fewer effective draws to a draw, longer trajectories are tried."""
_RETUNINGS = 2
_MOST_REFUSALS = 10
"""A chain that refuses more proposals in a row is in a corner too tight for its steps."""
_MOST_DIVERGENT = 0.01
"""A share of the draws. A few are to be expected at a wall, such as a rate of 0 makes."""


@dataclass(frozen=True)
class ChainDraws:
    positions: Floats
    """(iterations, size, chains)"""
    values: Floats
    """(iterations, chains): the log density."""
    effective: float
    r_hat: float
    divergent: float
    """The share of the trajectories."""
    divergences: int

    def suffices(self, wanted: float) -> bool:
        """Sixteen half chains that agree have an R-hat of about 1 + 8 / `effective`."""
        return self.effective >= wanted and self.r_hat < 1 + 10 / min(wanted, 1000)


def scatter(density: LogDensity, centre: Floats, moves: Floats) -> ChainState:
    """Starts at `centre` plus `moves`, each drawn in until the density there is no worse than is usual."""
    floor = ChainState.at(density, centre + 0 * moves).value - 2 * len(centre) - 20
    for _ in range(30):
        point = ChainState.at(density, centre + moves)
        if (point.value > floor).all():
            break
        moves = moves * np.where(point.value > floor, 1.0, 0.5)
    return point


def _warm_up(chains: Chains) -> None:
    for count, iterations in enumerate(_WINDOWS):
        window = chains.adapt(iterations, _ACCEPTANCES[0])
        if chains.stopped:
            return
        chains.tuning, change = window.tuning()
        if count and change < _SETTLED:
            return


class _Record:
    """The iterations so far. Past `most` of them, every other one is dropped, and then kept less often."""

    def __init__(self, chains: Chains, report: Callable[[Floats], Floats], most: int) -> None:
        self._chains, self._report, self._most = chains, report, most
        self._kept: list[tuple[Floats, Floats]] = []
        self._reported: list[Floats] = []
        self.window, self.iterations, self._stride, self._divergences = Window(chains.tuning), 0, 1, 0
        self._runs, self.refusals = np.zeros(LANES), 0.0

    def extend(self, iterations: int) -> ChainDraws | None:
        """None while the iterations are too few to judge."""
        for moved in self._chains.run(iterations):
            self._runs = (self._runs + 1) * (moved.acceptance < 0.1)
            self.refusals = max(self.refusals, self._runs.max())
            if self.iterations % self._stride == 0:
                self._kept.append((self._chains.point.x.astype(np.float32), self._chains.point.value))
                self.window.add(self._chains.point)
            self.iterations += 1
            self._divergences += int(moved.divergent.sum())
            if len(self._kept) > self._most:
                self._kept, self._reported = self._kept[::2], self._reported[::2]
                self._stride *= 2
        if len(self._kept) < 8:
            return None
        positions, values = map(np.array, zip(*self._kept))
        if len(fresh := positions[len(self._reported) :]):
            self._reported += list(self._report(fresh).reshape(len(fresh), LANES, -1))
        effective, r_hat = mixing(np.array(self._reported))
        divergent = self._divergences / (self.iterations * LANES)
        return ChainDraws(
            positions, values, float(effective.min()), float(r_hat.max()), divergent, self._divergences
        )


def run_chains(
    chains: Chains, report: Callable[[Floats], Floats], wanted: float, enough: float, most: int
) -> ChainDraws | None:
    """Until each parameter that `report` gives has the `wanted` effective draws, or the chains are stopped.

    At `most` so many iterations are kept. Draws that mix badly or diverge serve as a further warm-up. Chains
    that have spent their steps get as many again, if that should bring them to `enough` effective draws.
    """
    _warm_up(chains)
    care, stretch, best, retunings = 0, 1.0, None, _RETUNINGS
    while True:
        chains.adapt(_WINDOWS[care], _ACCEPTANCES[care])
        record, more = _Record(chains, report, most), _FIRST_RUN
        while (sample := record.extend(more)) is not None:
            slow = sample.effective < min(_SLOW * LANES * record.iterations, wanted / 3)
            rough = sample.divergent > _MOST_DIVERGENT or (slow and record.refusals > _MOST_REFUSALS)
            # Retuning throws the draws away, which pays only while most of the steps are left.
            early = chains.steps < chains.most_steps / 3
            shorter_steps = early and rough and care + 1 < len(_ACCEPTANCES)
            if chains.stopped or shorter_steps or (early and slow and retunings):
                break
            if sample.suffices(wanted):
                return sample
            more = int(record.iterations * min(1.05 * max(wanted / sample.effective, 1.15) - 1, 1.0))
        if chains.stopped and sample is not None and enough / 2.5 < sample.effective < enough:
            chains.most_steps *= 2
            sample = record.extend(int(record.iterations * (1.5 * enough / sample.effective - 1)))
            chains.most_steps = 0
        if sample is not None and (best is None or sample.effective > best.effective):
            best = sample
        if chains.stopped:
            return best
        if shorter_steps:
            care += 1
        else:
            stretch, retunings = 2 * stretch, retunings - 1
        tuning = record.window.tuning()[0]
        chains.tuning = replace(tuning, length=stretch * tuning.length)
