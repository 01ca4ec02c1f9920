"""The first state: from the pooled GLM, from penalized quasi-likelihood, or from an earlier fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.model.model import Model
from glmmvb.model.shards import Shard
from glmmvb.model.source import Source, States
from glmmvb.monitor import Monitor
from glmmvb.variational.accelerated import Goal, accelerate
from glmmvb.variational.messages import Information, Scheme
from glmmvb.variational.pooled import Pooled
from glmmvb.variational.state import Run, VariationalState
from glmmvb.variational.updates import Globals

_PQL_SWEEPS = 30
_WIDE_START = 0.5
SETTLED = Scheme(steps=50, near=1e-4, anticipate=True)
"""Local updates that run to convergence, as acceleration needs."""


def point_globals(model: Model, mean: Floats, hyper: Floats) -> Globals:
    """Globals for a pass that ignores their covariance."""
    layout = model.layout
    blocks = np.zeros(layout.blocks.storage)
    return Globals.of(
        model, mean, hyper, Information(np.eye(layout.p), np.zeros((layout.sparse_count, layout.p)), blocks)
    )


def _longest_row(shard: Shard, _: None) -> list[float]:
    return [float(np.einsum("np,np->n", shard.X, shard.X).max())]


def precision_floor(source: Source, variance: float) -> float:
    """The precision of beta that gives no row's eta more than that variance."""
    return max(source.read(_longest_row, None)) / variance


def _floor_precision(run: Run, model: Model, information: Information) -> Information:
    """`information`, raised where needed so that beta gives no row's eta a variance above 4.

    Under separation the GLM's covariance is nearly the prior's, and E exp(eta) would overflow.
    """
    values, vectors = np.linalg.eigh(information.dense)
    if model.layout.family.has_unit or not len(values) or values[0] > 1000:
        return information
    floor = precision_floor(run.source, 4.0)
    return replace(
        information, dense=information.dense + (vectors * np.maximum(floor - values, 0)) @ vectors.T
    )


def tune(run: Run, globals_: Globals, states: States = None) -> VariationalState:
    """Tune the parametrization at the means of `globals_` and `states`, and update nothing."""
    return run.at(
        globals_, states, steps=0, settle=None, at_mean=True, retune=True, anticipate=False, inform=False
    )


def first_globals(run: Run, tuned: VariationalState) -> Globals:
    """The globals that go with a `tune`d state."""
    globals_, model = tuned.globals, tuned.globals.model
    information = _floor_precision(run, model, run.informed(tuned).sums.information)
    return Globals.of(model, globals_.mean, globals_.hyper, information, run.times(tuned.states))


def glm_start(model: Model, pooled: Pooled, guesses: Sequence[Floats]) -> Globals:
    layout = model.layout
    if layout.family.further and not layout.quadratic:
        # Large counts make R tiny. From there the dispersion would take all the spread between units,
        # which is a local optimum.
        guesses = [guess + _WIDE_START * np.eye(len(guess)) for guess in guesses]
    each = (
        term.covariance.start(guess, layout.units[term.factor]) for term, guess in zip(layout.terms, guesses)
    )
    mean = np.concatenate([pooled.beta, np.zeros(layout.sparse_count)])
    return point_globals(model, mean, model.parameters.join(each, pooled.psi))


def pql(run: Run, globals_: Globals, monitor: Monitor) -> VariationalState:
    """Penalized quasi-likelihood with its scale held at 1: the same sweeps, with eta at its mean."""
    run, model = Run(run.source, replace(SETTLED, at_mean=True)), globals_.model
    # It maximizes the likelihood. A trace of a prior keeps each D off the boundary.
    faint = (term.covariance.faint_prior(globals_.hyper[term.coordinates]) for term in model.layout.terms)
    tuned = tune(run, point_globals(model.with_priors(faint), globals_.mean, globals_.hyper))
    state = run.at(first_globals(run, tuned), tuned.states)
    state = accelerate(run, state, monitor.aside(_PQL_SWEEPS), Goal(distance=0.1))[0]
    return replace(state, globals=replace(state.globals, model=model))
