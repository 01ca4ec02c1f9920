"""From a start to the variational fit, by the method that the user chose."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.model.layout import Layout
from glmmvb.model.options import Control
from glmmvb.model.source import Source
from glmmvb.monitor import Monitor
from glmmvb.variational import start
from glmmvb.variational.accelerated import Arrival, Goal, Secants, accelerate
from glmmvb.variational.centering import find_centering
from glmmvb.variational.messages import Scheme
from glmmvb.variational.ncvmp import ncvmp
from glmmvb.variational.sncvmp import Schedule, sncvmp
from glmmvb.variational.state import Run, VariationalState
from glmmvb.variational.subsample import Subsample
from glmmvb.variational.updates import Globals

_PAPER_TOL = 1e-6
_SUBSAMPLE_SWEEPS = 15


@dataclass(frozen=True)
class Hints:
    """What is known before the fit."""

    guess: Globals
    """Only its means count."""
    near: bool = False
    """Whether the guess comes from an earlier fit."""
    subsample: Subsample | None = None
    watched: Floats | None = None
    """As in `Goal`."""


def make_run(source: Source, layout: Layout, method: str, control: Control, *, keep_rows: bool) -> Run:
    centred = control.parametrization in ("centered", "partial") and layout.r > 0
    scheme = replace(
        start.SETTLED if method == "auto" else Scheme(),
        parametrization=control.parametrization,
        centering=find_centering(source, layout) if centred else None,
        retune=control.retune,
        by_counts=layout.family.curvature_is_mean and not control.retune,
        keep_rows=keep_rows,
    )
    return Run(source, scheme)


def _tuned(run: Run, guess: Globals, control: Control, monitor: Monitor) -> VariationalState:
    if control.init == "pql":
        # With next to no prior on D, PQL can break down. It is only a start, so the GLM's then serves.
        with contextlib.suppress(np.linalg.LinAlgError):
            found = start.pql(run, guess, monitor)
            tuned = start.tune(run, found.globals, found.states)
            if np.isfinite(tuned.sums.information.dense).all():
                return tuned
    return start.tune(run, guess)


def _first_sweep(run: Run, tuned: VariationalState) -> VariationalState:
    """With several factors it takes a step in b, lest b's variance be judged by effects that are all 0."""
    globals_ = tuned.globals
    if not len(globals_.b):
        return run.at(start.first_globals(run, tuned), tuned.states)
    if not globals_.model.layout.family.link.exponential:
        return run.follow(tuned, globals_.hyper)
    # On an exponential, a Newton step from the pooled fit can overshoot by hundreds. So the clusters settle
    # first, and the step is kept only if it climbs.
    state = run.at(start.first_globals(run, tuned), tuned.states)
    with contextlib.suppress(np.linalg.LinAlgError):
        stepped = run.follow(state, globals_.hyper)
        return stepped if stepped.objective > state.objective else state
    return state


def _on_subsample(
    run: Run, subsample: Subsample, guess: Globals, monitor: Monitor
) -> tuple[Globals, Secants] | None:
    """The fit to a few clusters, and what its steps showed of the way. None if they are too few to trust."""
    run = Run(subsample.source, replace(run.scheme, keep_rows=False), weight=subsample.weight)
    goal = Goal(distance=0.5 * np.sqrt(subsample.weight))
    found = accelerate(run, _first_sweep(run, start.tune(run, guess)), monitor.aside(_SUBSAMPLE_SWEEPS), goal)
    variances = np.linalg.eigvalsh(found.state.globals.gaussian.beta_cov) * subsample.weight
    return (found.state.globals, found.secants) if found.converged and (variances < 0.1).all() else None


def _auto(run: Run, hints: Hints, control: Control, monitor: Monitor) -> Arrival:
    usual = (control.parametrization, control.retune, control.init) == ("joint", True, "glm")
    head = _on_subsample(run, hints.subsample, hints.guess, monitor) if usual and hints.subsample else None
    if head is None:
        state = _first_sweep(run, _tuned(run, hints.guess, control, monitor))
    else:
        globals_ = head[0]
        if hints.near:
            globals_ = Globals.of(globals_.model, hints.guess.mean, hints.guess.hyper, globals_.information)
        state = run.at(globals_, None)
    monitor.record("ncvmp", state.bound)
    # Without the joint tuning, a step in beta is only a small part of the way.
    goal = Goal(
        0.01 if control.parametrization == "joint" and control.retune else 0.001, control.tol, hints.watched
    )
    return accelerate(run, state, monitor, goal, head[1] if head else ())


def fit_variational(run: Run, hints: Hints, method: str, control: Control, monitor: Monitor) -> Arrival:
    if method == "auto":
        return _auto(run, hints, control, monitor)
    tuned = _tuned(run, hints.guess, control, monitor)
    globals_, states = start.first_globals(run, tuned), tuned.states
    if method == "sncvmp":
        schedule = Schedule.of(control, globals_.model.layout)
        state = sncvmp(run, run.at(globals_, states, steps=0), monitor, schedule, control.switch_tol)
        globals_, states = state.globals, state.states
    tol = _PAPER_TOL if control.tol is None else control.tol
    state, converged = ncvmp(run, run.at(globals_, states), monitor, tol)
    if not converged:
        # The conflict p-values need locals that agree with the globals.
        state = run.at(state.globals, state.states, steps=start.SETTLED.steps, near=start.SETTLED.near)
    return Arrival(state, converged)
