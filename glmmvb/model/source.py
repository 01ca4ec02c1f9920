"""Where the shards are, and how a function is run over them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields
from functools import reduce
from typing import Any, Protocol, TypeVar

import numpy as np

from glmmvb._threads import threaded_map
from glmmvb.model.shards import Shard

Result = TypeVar("Result")
States = Any
"""A source's handle on one state for each shard; None before there are any. States are never mutated."""
Part = tuple[Shard, Any]
"""A shard and its state."""
Pick = Callable[[Shard, Any], list[Part]]
Join = Callable[[list[Part]], Part]


class Source(Protocol):
    """Shards in memory, on disk or on a cluster.

    The functions are pure and picklable. Their results are added with `+` in the order of the shards, so
    that neither threads nor workers change a sum.
    """

    room: float
    """The bytes of rows that a step may gather in this process."""

    def __len__(self) -> int:
        """The number of shards, none of them empty."""

    def map(
        self, function: Callable[..., tuple[Any, Result]], states: States, *arguments: Any
    ) -> tuple[States, Result]:
        """Run `function(shard, state, *arguments)`, which gives a new state and a result."""

    def read(self, function: Callable[..., Result], states: States, *arguments: Any) -> Result:
        """Run `function(shard, state, *arguments)`, which gives a result."""

    def chain(
        self, function: Callable[..., tuple[Any, Result]], states: States, order: Sequence[int], carry: Result
    ) -> tuple[States, Result]:
        """In `order`, run `function(shard, state, carry)`, which gives a new state and carry."""

    def subset(self, pick: Pick, join: Join, states: States) -> tuple[Source, States]:
        """A source of what `pick` takes from each shard, perhaps nothing, joined into fewer shards."""


class Additive:
    """A dataclass whose fields add and scale."""

    def __add__(self, other: Any) -> Any:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))  # type: ignore[arg-type]

    def __mul__(self, factor: float) -> Any:
        return type(self)(*(getattr(self, f.name) * factor for f in fields(self)))  # type: ignore[arg-type]


def quietly(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call without NumPy's overflow warnings: a step too far shows in the bound, and is taken back."""
    with np.errstate(all="ignore"):
        return function(*arguments)


def add_up(results: Iterable[Result]) -> Result:
    return quietly(reduce, operator.add, results)


class MemorySource:
    """Shards in this process, worked on by threads that live only as long as a pass."""

    room = np.inf

    def __init__(self, shards: Sequence[Shard], threads: int = 1) -> None:
        self._shards, self._threads = list(shards), min(threads, len(shards))

    def __len__(self) -> int:
        return len(self._shards)

    def _each(self, function: Callable[..., Result], states: States, arguments: Any) -> Iterator[Result]:
        def run(index: int) -> Result:
            return quietly(function, self._shards[index], states and states[index], *arguments)

        return threaded_map(run, range(len(self)), self._threads)

    def map(
        self, function: Callable[..., tuple[Any, Result]], states: States, *arguments: Any
    ) -> tuple[States, Result]:
        new_states = []

        def results() -> Iterator[Result]:
            for state, result in self._each(function, states, arguments):
                new_states.append(state)
                yield result

        return new_states, add_up(results())

    def read(self, function: Callable[..., Result], states: States, *arguments: Any) -> Result:
        return add_up(self._each(function, states, arguments))

    def chain(
        self, function: Callable[..., tuple[Any, Result]], states: States, order: Sequence[int], carry: Result
    ) -> tuple[States, Result]:
        states = list(states)
        for index in order:
            states[index], carry = quietly(function, self._shards[index], states[index], carry)
        return states, carry

    def subset(self, pick: Pick, join: Join, states: States) -> tuple[Source, States]:
        return held_together(self.read(pick, states), join)


def held_together(parts: list[Part], join: Join) -> tuple[Source, States]:
    """The parts as one shard in memory."""
    joined = [join(parts)] if parts else []
    return MemorySource([shard for shard, _ in joined]), [state for _, state in joined]
