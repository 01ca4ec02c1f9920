"""A point on the way to the fit: globals, the locals updated under them, and their sums."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from glmmvb._arrays import Floats
from glmmvb.engine.crossed import times_information
from glmmvb.engine.source import Source, States
from glmmvb.engine.state import Scheme, Sums
from glmmvb.engine.sweep import sweep
from glmmvb.engine.updates import Globals, natural_step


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
        states, sums = self.source.map(self.sweep, states, state.message, replace(self.scheme, **changes))
        return Position(state, states, sums if self.weight == 1 else sums * self.weight)

    def times(self, states: States, blend: float = 1.0) -> Callable[[Floats], Floats]:
        return lambda columns: self.source.read(times_information, states, columns, blend)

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
        """How far rounding and quadrature may move the bound."""
        return (
            1e-13 * (abs(self.sums.after) + abs(self.state.model.constant))
            + 2e-7 * self.state.model.rows
            + 1e-6
        )
