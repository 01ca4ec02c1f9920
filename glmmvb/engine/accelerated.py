"""Algorithm 1's fixed point in few sweeps: Newton and scoring steps, mixed by Anderson's method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.engine.gaussian import GlobalGaussian
from glmmvb.engine.monitor import Monitor
from glmmvb.engine.ncvmp import safe_step
from glmmvb.engine.position import Position, Run
from glmmvb.engine.scoring import score, scoring_step
from glmmvb.engine.updates import Globals

_WINDOW = 5


@dataclass(frozen=True)
class Goal:
    """When to stop."""

    distance: float = 0.01
    """From the limit, in posterior SDs."""
    tol: float | None = None
    """If set, the bound's relative change decides instead."""
    watched: Floats | None = None
    """(k, p): if set, the only combinations of beta that need to settle."""


@dataclass(frozen=True)
class _Proposal:
    """A point x = (E gamma, h) and its plain step."""

    x: Floats
    step: Floats
    gaussian: GlobalGaussian
    hyper_root: Floats
    whiten: Callable[[Floats], Floats]
    """Puts changes in x, one a row, in posterior SDs."""


def _propose(run: Run, position: Position) -> _Proposal:
    state, sums = position.state, position.sums
    model, p, count = state.model, state.model.layout.p, len(state.mean)
    gaussian = GlobalGaussian(
        model, sums.information, state.hyper, run.times(position.states), state.gaussian.coupling
    )
    gradient, information = score(state, sums)
    hyper_root, beta_root = np.linalg.cholesky(information), np.linalg.cholesky(gaussian.beta_precision)
    hyper_step = scoring_step(model, state.hyper, np.linalg.solve(information, gradient))
    blocks = model.layout.blocks
    # b counts as one coordinate, by its root mean square.
    b_scale = (
        0.0
        if blocks is None
        else 1 / np.sqrt(state.gaussian.b_cov[blocks.base + np.arange(count - p)] * (count - p))
    )

    def whiten(changes: Floats) -> Floats:
        beta, b, hyper = changes[..., :p], changes[..., p:count], changes[..., count:]
        return np.concatenate(
            [beta @ beta_root, (b + beta @ gaussian.coupling.T) * b_scale, hyper @ hyper_root], -1
        )

    step = np.concatenate([gaussian.solve(state.gradient(sums)), hyper_step])
    return _Proposal(np.concatenate([state.mean, state.hyper]), step, gaussian, hyper_root, whiten)


def _anderson(history: list[_Proposal]) -> Floats:
    """The step to the mixture of the recent proposals whose own step would be least."""
    last = history[-1]
    if len(history) == 1:
        return last.step
    steps = np.array([earlier.step for earlier in history[:-1]]) - last.step
    places = np.array([earlier.x for earlier in history[:-1]]) - last.x
    changes = last.whiten(steps)
    lengths = np.sqrt(np.sum(changes**2, axis=1)) + 1e-300
    changes /= lengths[:, None]
    ridged = changes @ changes.T + 1e-4 * np.eye(len(changes))
    step = last.step - np.linalg.solve(ridged, changes @ last.whiten(last.step)) / lengths @ (places + steps)
    leap = np.abs(step - last.step)[-len(last.hyper_root) :].max()
    return step if leap <= 1 else last.step + (step - last.step) / leap


def _distance(proposal: _Proposal, step: Floats, goal: Goal) -> float:
    white = proposal.whiten(step)
    if goal.watched is not None:
        p = goal.watched.shape[1]
        sd = np.sqrt(np.sum(goal.watched @ proposal.gaussian.beta_cov * goal.watched, axis=1))
        white = np.concatenate([goal.watched @ step[:p] / sd, white[-len(proposal.hyper_root) :]])
    return float(np.linalg.norm(white))


def _leap(run: Run, position: Position, x: Floats) -> Position:
    state, count = position.state, len(position.state.mean)
    times, guess = run.times(position.states), state.gaussian.coupling
    return run.at(
        Globals.of(state.model, x[:count], x[count:], position.sums.information, times, guess),
        position.states,
    )


def accelerate(run: Run, position: Position, monitor: Monitor, goal: Goal) -> tuple[Position, bool]:
    """Sweep from `position` until `goal` is met, and say whether it was. A drop in the bound is taken back."""
    history: list[_Proposal] = []
    gain, share, pause, failures = np.inf, 1.0, 0, 0
    while True:
        reached = None
        try:
            history = [*history[-_WINDOW:], _propose(run, position)]
            step = _anderson(history)
            if goal.tol is not None:
                if abs(gain) <= max(goal.tol, 1e-15) * abs(position.bound):
                    return position, True
            elif gain < max(goal.distance, position.slack):
                if (
                    max(_distance(history[-1], change, goal) for change in (step, history[-1].step))
                    < goal.distance
                ):
                    return position, True
            if pause == 0 and not monitor.spent:
                reached = _leap(run, position, history[-1].x + step)
        except np.linalg.LinAlgError:
            pass
        # Penalized quasi-likelihood climbs no objective exactly, so only a clear drop counts there.
        slack = position.slack + (0.02 * abs(position.sums.after) + 1) * run.scheme.at_mean
        if reached is None or not reached.objective >= position.objective - slack:
            if monitor.spent:
                return position, False
            failures, history = failures + (pause == 0), []
            pause = pause - 1 if pause else min(failures - 1, 4) * (share < 1)
            fallback = safe_step(run, position, min(1.0, 2 * share))
            if fallback is None:
                return position, False
            reached, share = fallback
        gain, position = reached.objective - position.objective, reached
        monitor.record("ncvmp", position.bound)
