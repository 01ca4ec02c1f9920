"""A point on the way to the fit: globals, the locals updated under them, and their sums."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import Floats
from glmmvb.engine.crossed import times_information
from glmmvb.engine.source import Source, States
from glmmvb.engine.state import Information, Locals, Message, Scheme, Sums
from glmmvb.engine.sweep import regather, sweep
from glmmvb.engine.updates import Globals, natural_step
from glmmvb.model.shards import Shard


def _information(shard: Shard, state: Locals, message: Message) -> Information:
    return regather(shard, state, message, 1.0)[1].information


def _joint_information(shard: Shard, state: Locals, message: Message) -> Information:
    return sweep(shard, state, message, Scheme())[1].information


@dataclass(frozen=True)
class Run:
    """The data and the way that it is swept."""

    source: Source
    scheme: Scheme
    sweep: Callable[..., Any] = sweep
    weight: float = 1.0
    """How many of the model's clusters each of the source's stands for."""

    def at(self, state: Globals, states: States, **changes: Any) -> Position:
        """One sweep under `state`, with some `changes` to the scheme."""
        scheme = replace(self.scheme, **changes)
        message = state.bare_message if scheme.at_mean else state.message
        states, sums = self.source.map(self.sweep, states, message, scheme)
        return Position(state, states, sums if self.weight == 1 else sums * self.weight)

    def times(self, states: States, blend: float = 1.0) -> Callable[[Floats], Floats]:
        return lambda columns: self.source.read(times_information, states, columns, blend)

    def follow(self, position: Position, hyper: Floats) -> Position:
        """Move to `hyper`, take gamma's Newton step there, and sweep; for several factors."""
        old, model = position.state, position.state.model
        Lambda, stiffness = model.precision(hyper, model.layout.lead), float(model.stiffness(hyper, old.psi))
        message = replace(old.bare_message, Lambda=Lambda)
        states, sums = self.source.map(regather, position.states, message, stiffness)
        state = Globals.of(
            model, old.mean, hyper, sums.information, self.times(states), old.gaussian.coupling
        )
        state = replace(state, mean=old.mean + state.gaussian.solve(state.gradient(sums)))
        return self.at(state, states, inform=False)

    def informed(self, position: Position) -> Position:
        """`position`, with b's information if its sweep left that out."""
        if position.state.model.layout.blocks is None or len(position.sums.information.blocks):
            return position
        sums = self.source.read(_information, position.states, position.state.bare_message)
        return replace(position, sums=replace(position.sums, information=sums))

    def sd_shares(self, position: Position) -> Floats:
        """Each fixed effect's SD as a share of the one that the joint tuning would give."""
        state, layout = position.state, position.state.model.layout
        if self.scheme.parametrization == "joint" and self.scheme.retune:
            return np.ones(layout.p)
        information = self.source.read(_joint_information, position.states, state.message)
        joint, to_user = Globals.of(state.model, state.mean, state.hyper, information), layout.fixed.to_user
        own, fair = (np.sum(to_user @ each.gaussian.beta_cov * to_user, axis=1) for each in (state, joint))
        return np.sqrt(own / fair)

    def plain_step(self, position: Position, share: float) -> Position:
        """The paper's global update, damped to `share`, and the sweep that follows it."""
        state = natural_step(position.state, position.sums, share, self.times(position.states, share))
        return self.at(state, position.states, blend=share, anticipate=False)


@dataclass(frozen=True)
class Position:
    state: Globals
    states: States
    sums: Sums

    @property
    def objective(self) -> float:
        """The lower bound, up to terms that no update changes."""
        return self.state.own_share + self.sums.after

    @property
    def bound(self) -> float:
        return self.objective + self.state.bound_offset(self.sums)

    @property
    def bound_before(self) -> float:
        """The bound before the locals were updated."""
        return self.bound + self.sums.before - self.sums.after

    @property
    def slack(self) -> float:
        """How far rounding, quadrature and the local updates' extrapolation may move the bound."""
        sums, model = self.sums, self.state.model
        extrapolated = 0.05 * min(abs(sums.after - sums.before), 1e-3 * model.layout.units[model.layout.lead])
        return 1e-13 * (abs(sums.after) + abs(model.constant)) + 2e-7 * model.rows + 1e-6 + extrapolated
