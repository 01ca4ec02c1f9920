"""From a start to the variational fit, by the method that the user chose."""

from __future__ import annotations

from dataclasses import replace

from glmmvb._arrays import Floats
from glmmvb.engine import start
from glmmvb.engine.accelerated import Goal, accelerate
from glmmvb.engine.centering import find_centering
from glmmvb.engine.monitor import Monitor
from glmmvb.engine.ncvmp import ncvmp
from glmmvb.engine.position import Position, Run
from glmmvb.engine.sncvmp import Schedule, sncvmp
from glmmvb.engine.source import Source
from glmmvb.engine.state import Scheme
from glmmvb.engine.updates import Globals
from glmmvb.model.layout import Layout
from glmmvb.model.options import Control

_PAPER_TOL = 1e-6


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


def fit_variational(
    run: Run, guess: Globals, method: str, control: Control, monitor: Monitor, watched: Floats | None
) -> tuple[Position, bool]:
    """The fit from the means in `guess`, and whether it converged. `watched` is as in `Goal`."""
    if control.init == "pql":
        found = start.pql(run, guess, monitor)
        tuned = start.tune(run, found.state, found.states)
    else:
        tuned = start.tune(run, guess)
    state = start.first_globals(run, tuned)
    if method == "auto":
        position = run.at(state, tuned.states)
        monitor.record("ncvmp", position.bound)
        return accelerate(run, position, monitor, Goal(tol=control.tol, watched=watched))
    if method == "sncvmp":
        schedule = Schedule(control.batch_size, control.stability, control.seed)
        position = sncvmp(run, run.at(state, tuned.states, steps=0), monitor, schedule, control.switch_tol)
        position = run.at(position.state, position.states)
    else:
        position = run.at(state, tuned.states)
    position, converged = ncvmp(run, position, monitor, _PAPER_TOL if control.tol is None else control.tol)
    if not converged:
        # The conflict p-values need locals that agree with the globals.
        position = run.at(position.state, position.states, steps=start.SETTLED.steps, near=start.SETTLED.near)
    return position, converged
