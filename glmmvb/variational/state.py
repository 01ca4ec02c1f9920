"""A point on the way to the fit: globals, the locals updated under them, and their sums."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.model.shards import Shard
from glmmvb.model.source import Source, States
from glmmvb.variational.clusters import Locals
from glmmvb.variational.messages import Information, Message, Scheme, Sums
from glmmvb.variational.sweep import regather, sweep
from glmmvb.variational.updates import Globals, natural_step


def _information(shard: Shard, locals_: Locals, message: Message) -> Information:
    return regather(shard, locals_, message, 1.0)[1].information


def _joint_information(shard: Shard, locals_: Locals, message: Message) -> Information:
    return sweep(shard, locals_, message, Scheme())[1].information


def _times_information(shard: Shard, locals_: Any, columns: Floats, blend: float) -> Any:
    shares = (blend, locals_.coupling), (1 - blend, locals_.last_coupling)
    return sum(share * coupling.times_information(shard, columns) for share, coupling in shares if share)


@dataclass(frozen=True)
class Run:
    """The data and the way that it is swept."""

    source: Source
    scheme: Scheme
    sweep: Callable[..., Any] = sweep
    weight: float = 1.0
    """How many of the model's clusters each of the source's stands for."""

    def at(self, globals_: Globals, states: States, **changes: Any) -> VariationalState:
        """One sweep under `globals_`, with some `changes` to the scheme."""
        scheme = replace(self.scheme, **changes)
        message = globals_.bare_message if scheme.at_mean else globals_.message
        states, sums = self.source.map(self.sweep, states, message, scheme)
        return VariationalState(globals_, states, sums if self.weight == 1 else sums * self.weight)

    def times(self, states: States, blend: float = 1.0) -> Callable[[Floats], Floats]:
        """Multiplies by b's whole information, for blocks that are not exact."""
        return lambda columns: self.source.read(_times_information, states, columns, blend)

    def follow(self, state: VariationalState, hyper: Floats) -> VariationalState:
        """Move to `hyper`, take gamma's Newton step there, and sweep; for several factors."""
        old, model = state.globals, state.globals.model
        Lambda = model.parameters.precision(hyper, model.layout.lead)
        curvature_scale = float(model.curvature_scale(hyper, old.psi))
        message = replace(old.bare_message, Lambda=Lambda)
        states, sums = self.source.map(regather, state.states, message, curvature_scale)
        globals_ = Globals.of(
            model, old.mean, hyper, sums.information, self.times(states), old.gaussian.b_on_beta
        )
        globals_ = replace(globals_, mean=old.mean + globals_.gaussian.solve(globals_.gradient(sums)))
        return self.at(globals_, states, inform=False)

    def informed(self, state: VariationalState) -> VariationalState:
        """`state`, with b's information if its sweep left that out."""
        if len(state.sums.information.blocks) == state.globals.model.layout.blocks.storage:
            return state
        sums = self.source.read(_information, state.states, state.globals.bare_message)
        return replace(state, sums=replace(state.sums, information=sums))

    def sd_shares(self, state: VariationalState) -> Floats:
        """Each fixed effect's SD as a share of the one that the joint tuning would give."""
        globals_, layout = state.globals, state.globals.model.layout
        if self.scheme.parametrization == "joint" and self.scheme.retune:
            return np.ones(layout.p)
        information = self.source.read(_joint_information, state.states, globals_.message)
        joint = Globals.of(globals_.model, globals_.mean, globals_.hyper, information)
        to_user = layout.fixed.to_user
        own, fair = (np.sum(to_user @ each.gaussian.beta_cov * to_user, axis=1) for each in (globals_, joint))
        return np.sqrt(own / fair)

    def plain_step(self, state: VariationalState, share: float) -> VariationalState:
        """The paper's global update, damped to `share`, and the sweep that follows it."""
        globals_ = natural_step(state.globals, state.sums, share, self.times(state.states, share))
        return self.at(globals_, state.states, blend=share, anticipate=False)


@dataclass(frozen=True)
class VariationalState:
    globals: Globals
    states: States
    sums: Sums

    @property
    def value(self) -> float:
        """The lower bound, up to terms that no update changes."""
        return self.globals.own_share + self.sums.after

    @property
    def objective(self) -> float:
        """What the updates climb."""
        return self.value - self.sums.drift

    @property
    def bound(self) -> float:
        return self.value + self.globals.bound_offset(self.sums)

    @property
    def bound_before(self) -> float:
        """The bound before the locals were updated."""
        return self.bound + self.sums.before - self.sums.after

    @property
    def slack(self) -> float:
        """How far rounding, quadrature and the local updates' extrapolation may move the bound."""
        sums, model = self.sums, self.globals.model
        extrapolated = 0.05 * min(abs(sums.after - sums.before), 1e-3 * model.layout.clusters)
        return 1e-13 * (abs(sums.after) + abs(model.constant)) + 2e-7 * model.rows + 1e-6 + extrapolated
