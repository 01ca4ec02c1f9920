"""From a start to the variational fit, by the method that the user chose."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.engine import start
from glmmvb.engine.accelerated import Arrival, Goal, Secants, accelerate
from glmmvb.engine.centering import find_centering
from glmmvb.engine.monitor import Monitor
from glmmvb.engine.ncvmp import ncvmp
from glmmvb.engine.position import Position, Run
from glmmvb.engine.sncvmp import Schedule, sncvmp
from glmmvb.engine.source import Source
from glmmvb.engine.state import Scheme
from glmmvb.engine.thinning import Thinned
from glmmvb.engine.updates import Globals
from glmmvb.model.layout import Layout
from glmmvb.model.options import Control

_PAPER_TOL = 1e-6
_SUBSAMPLE_SWEEPS = 15


@dataclass(frozen=True)
class Hints:
    """What is known before the fit."""

    guess: Globals
    """Only its means count."""
    near: bool = False
    """Whether the guess comes from an earlier fit."""
    few: Thinned | None = None
    watched: Floats | None = None
    """As in `Goal`."""


def make_run(source: Source, layout: Layout, method: str, control: Control, *, keep_rows: bool) -> Run:
    centred = control.parametrization in ("centered", "partial")
    scheme = replace(
        start.SETTLED if method == "auto" else Scheme(),
        parametrization=control.parametrization,
        centering=find_centering(source, layout) if centred else None,
        retune=control.retune,
        by_counts=layout.family.name == "poisson" and not control.retune,
        keep_rows=keep_rows,
    )
    return Run(source, scheme)


def _tuned(run: Run, guess: Globals, control: Control, monitor: Monitor) -> Position:
    if control.init == "pql":
        # With next to no prior on D, PQL can break down. It is only a start, so the GLM's then serves.
        with contextlib.suppress(np.linalg.LinAlgError):
            found = start.pql(run, guess, monitor)
            tuned = start.tune(run, found.state, found.states)
            if np.isfinite(tuned.sums.information.dense).all():
                return tuned
    return start.tune(run, guess)


def _first_sweep(run: Run, tuned: Position) -> Position:
    """With several factors it takes a step in b, lest b's variance be judged by effects that are all 0."""
    state = tuned.state
    if not len(state.b):
        return run.at(start.first_globals(run, tuned), tuned.states)
    if state.model.layout.family.link not in ("log", "cloglog"):
        return run.follow(tuned, state.hyper)
    # On an exponential, a Newton step from the pooled fit can overshoot by hundreds. So the clusters settle
    # first, and the step is kept only if it climbs.
    position = run.at(start.first_globals(run, tuned), tuned.states)
    with contextlib.suppress(np.linalg.LinAlgError):
        stepped = run.follow(position, state.hyper)
        return stepped if stepped.objective > position.objective else position
    return position


def _on_subsample(run: Run, few: Thinned, guess: Globals, monitor: Monitor) -> tuple[Globals, Secants] | None:
    """The fit to a few clusters, and what its steps showed of the way. None if they are too few to trust."""
    run = Run(few.source, replace(run.scheme, keep_rows=False), weight=few.weight)
    goal = Goal(distance=0.5 * np.sqrt(few.weight))
    found = accelerate(run, _first_sweep(run, start.tune(run, guess)), monitor.aside(_SUBSAMPLE_SWEEPS), goal)
    variances = np.linalg.eigvalsh(found.position.state.gaussian.beta_cov) * few.weight
    return (found.position.state, found.secants) if found.converged and (variances < 0.1).all() else None


def _auto(run: Run, hints: Hints, control: Control, monitor: Monitor) -> Arrival:
    usual = (control.parametrization, control.retune, control.init) == ("joint", True, "glm")
    head = _on_subsample(run, hints.few, hints.guess, monitor) if usual and hints.few else None
    if head is None:
        position = _first_sweep(run, _tuned(run, hints.guess, control, monitor))
    else:
        state = head[0]
        if hints.near:
            state = Globals.of(state.model, hints.guess.mean, hints.guess.hyper, state.information)
        position = run.at(state, None)
    monitor.record("ncvmp", position.bound)
    # Without the joint tuning, a step in beta is only a small part of the way.
    goal = Goal(
        0.01 if control.parametrization == "joint" and control.retune else 0.001, control.tol, hints.watched
    )
    return accelerate(run, position, monitor, goal, head[1] if head else ())


def fit_variational(run: Run, hints: Hints, method: str, control: Control, monitor: Monitor) -> Arrival:
    if method == "auto":
        return _auto(run, hints, control, monitor)
    tuned = _tuned(run, hints.guess, control, monitor)
    state, states = start.first_globals(run, tuned), tuned.states
    if method == "sncvmp":
        schedule = Schedule(control.batch_size, control.stability, control.seed)
        position = sncvmp(run, run.at(state, states, steps=0), monitor, schedule, control.switch_tol)
        state, states = position.state, position.states
    tol = _PAPER_TOL if control.tol is None else control.tol
    position, converged = ncvmp(run, run.at(state, states), monitor, tol)
    if not converged:
        # The conflict p-values need locals that agree with the globals.
        position = run.at(position.state, position.states, steps=start.SETTLED.steps, near=start.SETTLED.near)
    return Arrival(position, converged)
