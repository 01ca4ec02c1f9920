"""Hamiltonian Monte Carlo for chains that move in step, and its tuning.

The chains take the same number of leapfrog steps, which varies between iterations, so that a kernel can give
each one a lane. They pool what they learn, which keeps the warm-up short.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import LANES, Bools, Floats
from glmmvb.kernels.leapfrog import leapfrog

LogDensity = Callable[[Floats, Floats, bool], Floats]
"""Takes positions (size, chains), writes their gradient, and gives their values if it is told to."""

_DIVERGENT = 1000.0
"""A rise in energy past which a trajectory has blown up, as in Stan."""
LENGTH = 1.1
"""Of a trajectory, in SDs of the widest position. Past pi / 2 means mix better still, but spreads worse."""
_MOST_STEPS = 512
_SHORT_SHARE, _SHORTEST = 0.15, 0.08
"""Now and then a chain takes short steps, which frees it from a corner too tight for the usual."""
_STEPS_A_RESCALING, _MOST_RESCALINGS = 6, 6
"""Long trajectories are the sign of a cone, and beside them rescaling costs little."""
_LEAST_WIDTH = 0.03
"""Where rescaling must take shorter steps, the data fix the scale and there is no cone."""
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class ChainState:
    """Where the chains are. The last axis is theirs."""

    x: Floats
    gradient: Floats
    value: Floats

    @staticmethod
    def at(density: LogDensity, x: Floats) -> ChainState:
        gradient = np.empty_like(x)
        value = density(x, gradient, True)
        return ChainState(x, gradient, np.where(np.isfinite(value + gradient.sum(axis=0)), value, -np.inf))

    def where(self, chosen: Bools, other: ChainState) -> ChainState:
        return ChainState(
            *(np.where(chosen, a, b) for a, b in zip(vars(self).values(), vars(other).values()))
        )


Ray = Callable[[Floats], tuple[ChainState, Floats]]
"""Takes each chain's log factor. Gives the rescaled point, and the log of its odds against the first."""


@dataclass(frozen=True)
class Tuning:
    root: Floats
    """Of the inverse mass matrix of the leading positions."""
    sds: Floats
    """The same for the others, where it is diagonal."""
    step: float
    length: float
    """Of the average trajectory."""

    @property
    def steps(self) -> float:
        return min(self.length / self.step + 0.5, _MOST_STEPS / 1.5)


@dataclass(frozen=True)
class Transition:
    point: ChainState
    acceptance: Floats
    divergent: Bools
    steps: int


def transition(
    density: LogDensity, point: ChainState, tuning: Tuning, rng: np.random.Generator, share: float
) -> Transition:
    """One Metropolis step, on a trajectory of that `share` of the average length."""
    count, noise = max(round(share * tuning.steps), 1), rng.random((3, LANES))
    steps = tuning.step * (0.85 + 0.3 * noise[0]) * _SHORTEST ** np.maximum(1 - noise[1] / _SHORT_SHARE, 0)
    x, gradient, momentum = point.x.copy(), point.gradient.copy(), rng.standard_normal(point.x.shape)
    before, metric = 0.5 * np.einsum("dc,dc->c", momentum, momentum) - point.value, (tuning.root, tuning.sds)
    for taken in range(count):
        leapfrog(*metric, gradient, steps, 1.0 if taken else 0.5, 1.0, momentum, x)
        value = density(x, gradient, taken == count - 1)
    leapfrog(*metric, gradient, steps, 0.5, 0.0, momentum, x)
    rise = 0.5 * np.einsum("dc,dc->c", momentum, momentum) - value - before
    rise[~np.isfinite(rise)] = np.inf
    acceptance = np.exp(-np.maximum(rise, 0))
    return Transition(
        ChainState(x, gradient, value).where(noise[2] < acceptance, point),
        acceptance,
        rise > _DIVERGENT,
        count,
    )


def rescale(
    ray: Ray, point: ChainState, width: float, count: int, rng: np.random.Generator
) -> tuple[ChainState, float]:
    """So many Metropolis steps of about that `width` along the ray, and the share that was accepted.

    Where 0/1 rows are nearly separated, they fix only the ratios of the coefficients, the effects and their
    SDs. Trajectories creep along that cone, and these steps stride.
    """
    log_factor, log_odds, accepted = np.zeros(LANES), np.zeros(LANES), 0.0
    for _ in range(count):
        tried = log_factor + width * rng.standard_normal(LANES) * np.exp(rng.uniform(-0.7, 0.7, LANES))
        moved, odds = ray(tried)
        finite = np.isfinite(moved.value + moved.gradient.sum(axis=0))
        taken = finite & (odds - log_odds > np.log(rng.random(LANES)))
        point, accepted = moved.where(taken, point), accepted + taken.mean()
        log_factor, log_odds = np.where(taken, tried, log_factor), np.where(taken, odds, log_odds)
    return point, accepted / count


def _geometric_root(spread: Floats, curvature: Floats) -> Floats:
    """A root of the geometric mean of `spread` and the inverse of `curvature`."""
    root = np.linalg.cholesky(spread)
    values, vectors = np.linalg.eigh(root.T @ curvature @ root)
    return root @ vectors * np.maximum(values, 1e-12) ** -0.25


class Window:
    """What some iterations show of the posterior's scale, in the units of a tuning."""

    def __init__(self, tuning: Tuning) -> None:
        self._tuning, self._leading = tuning, list[tuple[Floats, Floats]]()
        self._sums = np.zeros((3, len(tuning.sds)))

    def add(self, point: ChainState) -> None:
        d, sds = len(self._tuning.root), self._tuning.sds
        self._leading.append((point.x[:d].T, point.gradient[:d].T))
        x, gradient = point.x[d:] / sds[:, None], point.gradient[d:] * sds[:, None]
        self._sums += [x.sum(axis=1), np.einsum("dc,dc->d", x, x), np.einsum("dc,dc->d", gradient, gradient)]

    def tuning(self) -> tuple[Tuning, float]:
        """The better tuning, and the largest factor by which a scale has changed.

        Its scales lie midway between the draws' spread and the curvature that the gradients show. For a
        normal the two agree and their sampling errors cancel. By a wall they part, and neither would serve
        alone.
        """
        old, (x, gradient) = self._tuning, map(np.concatenate, zip(*self._leading))
        n, d = x.shape
        x = np.linalg.solve(old.root, (x - x.mean(axis=0)).T).T
        gradient = (gradient - gradient.mean(axis=0)) @ old.root
        sds, slopes = np.sqrt(np.mean(x * x, axis=0) + 1e-6), np.sqrt(np.mean(gradient**2, axis=0) + 1e-6)
        # Correlations are believed as far as the draws outnumber the dimensions.
        doubt = d / (d + n)
        spread = (1 - doubt) * x.T @ x / n + doubt * np.diag(sds**2)
        change = _geometric_root(spread, (1 - doubt) * gradient.T @ gradient / n + doubt * np.diag(slopes**2))
        mean, squares, curvatures = self._sums / n
        others = ((np.maximum(squares - mean**2, 0) + 1 / n) / (curvatures + 1 / n)) ** 0.25
        widest = np.sqrt(np.mean(np.linalg.solve(change, x.T) ** 2, axis=1)).max()
        factors = np.linalg.svd(change, compute_uv=False)
        tuning = Tuning(old.root @ change, old.sds * others, old.step, LENGTH * max(float(widest), 1.0))
        return tuning, float(max(factors[0], 1 / factors[-1]))


@dataclass
class Chains:
    density: LogDensity
    rays: Callable[[Floats], Ray] | None
    """Through given positions, if rescaling may help."""
    point: ChainState
    tuning: Tuning
    rng: np.random.Generator
    most_steps: float
    pause: Callable[[], bool]
    """Is called after each iteration, and says whether the time is up."""
    out_of_time: bool = False
    steps: int = 0
    _phase: float = 0.0
    _width: float = 0.3

    @property
    def stopped(self) -> bool:
        return self.out_of_time or self.steps > self.most_steps

    def run(self, iterations: int, *, adapting: bool = False) -> Iterator[Transition]:
        for count in range(iterations):
            if self.stopped:
                return
            self._phase = (self._phase + _GOLDEN) % 1
            moved = transition(self.density, self.point, self.tuning, self.rng, 0.5 + self._phase)
            self.point, self.steps = moved.point, self.steps + moved.steps
            rescalings = min(int(self.tuning.steps / _STEPS_A_RESCALING), _MOST_RESCALINGS)
            if self.rays is not None and rescalings > 1 and (adapting or self._width > _LEAST_WIDTH):
                ray, self.steps = self.rays(self.point.x), self.steps + rescalings + 1
                self.point, share = rescale(ray, self.point, self._width, rescalings, self.rng)
                self._width *= np.exp(adapting * 2 * (share - 0.4) / np.sqrt(1 + count))
            self.out_of_time = self.pause()
            yield moved

    def adapt(self, iterations: int, acceptance: float) -> Window:
        """Find the step that gives that mean `acceptance`. A chain that is stuck then joins another."""
        window, accepted, logs = Window(self.tuning), np.zeros(LANES), []
        for count, moved in enumerate(self.run(iterations, adapting=True)):
            miss = (moved.acceptance.mean() - acceptance) / np.sqrt(acceptance * (1 - acceptance))
            logs.append(np.log(self.tuning.step) + np.clip(0.6 * miss / np.sqrt(1 + count / 2), -0.7, 0.3))
            self.tuning = replace(self.tuning, step=min(float(np.exp(logs[-1])), self.tuning.length))
            if 3 * count >= iterations:
                window.add(self.point)
                accepted += moved.acceptance
        if not self.stopped:
            self.tuning = replace(self.tuning, step=float(np.exp(np.mean(logs[len(logs) // 2 :]))))
            best = np.argmax(accepted)
            leader = ChainState(*(part[..., best, None] for part in vars(self.point).values()))
            self.point = self.point.where(accepted > 0.2 * accepted[best], leader)
        return window
