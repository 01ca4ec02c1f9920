"""Shards on the workers of a Dask cluster.

Every piece is the result of a pure task, and nothing is scattered or changed in place. So Dask can work out
again whatever a lost worker held.
"""

from __future__ import annotations

import io
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from types import GeneratorType
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._extras import require
from glmmvb._lazy import cached_property
from glmmvb.errors import DataError
from glmmvb.families.base import Family
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.parsed import Formula
from glmmvb.model.layout import DataSummary, Layout
from glmmvb.model.source import (
    Join,
    MemorySource,
    Pick,
    Result,
    Source,
    States,
    add_up,
    held_together,
    quietly,
)
from glmmvb.monitor import Monitor
from glmmvb.resources import single_blas
from glmmvb.streaming.dask_frames import computing
from glmmvb.streaming.learning import RemoteLearning
from glmmvb.streaming.records import Sharding, column_count
from glmmvb.streaming.shelf import array_bytes
from glmmvb.streaming.summaries import EachSummary, PartSummary, design_of, summarize

# A task costs the scheduler a few milliseconds, so it gets many shards.
_TASK_BYTES = 128_000_000
_LEAST_TASK_ROWS = 250_000
_FEWEST_TASKS = 8
_FETCHED_AT_ONCE = 32
_LARGEST_COPIED = 100_000  # bytes of a task that goes with each of its inputs


def current_client() -> Any:
    """The user's `distributed` client, or None."""
    try:
        from distributed import default_client

        return default_client()
    except (ImportError, ValueError):
        return None


def _packed(call: Callable[..., Any]) -> bytes:
    import cloudpickle
    from distributed import Future

    # A closure can see more than it uses: the formula's learners, or the source and its states.
    staying = GeneratorType, ClusterSource, Future

    class Packer(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            return (object, ()) if isinstance(value, staying) else super().reducer_override(value)

    Packer(packed := io.BytesIO()).dump(call)
    return packed.getvalue()


class _Task:
    """A function with its leading arguments, in a form that Dask sends without looking inside."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        # Dask learns how long a task takes by its name, and would move shards to hurry a short one that it
        # took for long.
        names = (getattr(part, "__name__", "").strip("_") for part in (function, *arguments[:1]))
        self.name = "_".join(["glmmvb", *filter(str.isidentifier, names)])
        self.packed = _packed(partial(function, *arguments))

    @cached_property
    def call(self) -> Any:
        import cloudpickle

        return cloudpickle.loads(self.packed)

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name, "packed": self.packed}


def _as_it_is(task: _Task) -> _Task:
    return task


def _run(task: _Task, *inputs: Any) -> Any:
    with single_blas:
        return quietly(task.call, *inputs)


class _Workers:
    def __init__(self, client: Any) -> None:
        self.client = client

    def start(self, task: _Task, *inputs: Sequence[Any]) -> list[Any]:
        """The futures of `task` on each of the inputs."""
        shared: Any = task
        with warnings.catch_warnings():
            # Scattering, which the warning suggests, would not survive a lost worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            if len(task.packed) > _LARGEST_COPIED:
                # As a result of its own, it reaches each worker once.
                shared = self.client.submit(_as_it_is, task, pure=False)
            return list(self.client.map(_run, [shared] * len(inputs[0]), *inputs, key=task.name, pure=False))

    def each(self, task: _Task, *inputs: Sequence[Any]) -> Iterator[Any]:
        """The results in order, a few at a time."""
        futures = self.start(task, *inputs)
        while futures:
            yield from self.client.gather(futures[:_FETCHED_AT_ONCE])
            del futures[:_FETCHED_AT_ONCE]


@dataclass(frozen=True)
class _Held:
    """A group of shards or their states, on a worker, and the `result` that the client may fetch."""

    items: list[Any]
    result: Any

    def __sizeof__(self) -> int:
        # Dask asks this when it decides what to move or spill.
        return array_bytes(self)


def _read(function: Callable[..., Any], arguments: Any, shards: _Held, states: _Held | None) -> Any:
    return MemorySource(shards.items).read(function, states and states.items, *arguments)


def _map(function: Callable[..., Any], arguments: Any, shards: _Held, states: _Held | None) -> _Held:
    return _Held(*MemorySource(shards.items).map(function, states and states.items, *arguments))


def _chain(function: Callable[..., Any], order: list[int], carry: Any, shards: _Held, states: _Held) -> _Held:
    return _Held(*MemorySource(shards.items).chain(function, states.items, order, carry))


def _result(held: _Held) -> Any:
    return held.result


class ClusterSource:
    """A `Source` whose states are a future for each group of shards."""

    def __init__(self, workers: _Workers, groups: list[Any], sizes: list[int], room: float) -> None:
        self._workers, self._groups, self.room = workers, groups, room
        self._places = [(group, at) for group, size in enumerate(sizes) for at in range(size)]

    def __len__(self) -> int:
        return len(self._places)

    def _inputs(self, states: States) -> tuple[list[Any], list[Any]]:
        return self._groups, states or [None] * len(self._groups)

    def map(
        self, function: Callable[..., tuple[Any, Result]], states: States, *arguments: Any
    ) -> tuple[States, Result]:
        new = self._workers.start(_Task(_map, function, arguments), *self._inputs(states))
        return new, add_up(self._workers.each(_Task(_result), new))

    def read(self, function: Callable[..., Result], states: States, *arguments: Any) -> Result:
        return add_up(self._workers.each(_Task(_read, function, arguments), *self._inputs(states)))

    def chain(
        self, function: Callable[..., tuple[Any, Result]], states: States, order: Sequence[int], carry: Result
    ) -> tuple[States, Result]:
        states = list(states)
        for group, places in itertools.groupby(
            (self._places[index] for index in order), lambda place: place[0]
        ):
            # The carry goes by way of the client, so that no group's history depends on another's.
            task = _Task(_chain, function, [at for _, at in places], carry)
            [states[group]] = self._workers.start(task, [self._groups[group]], [states[group]])
            [carry] = self._workers.each(_Task(_result), [states[group]])
        return states, carry

    def subset(self, pick: Pick, join: Join, states: States) -> tuple[Source, States]:
        return held_together(self.read(pick, states), join)


def _summary(recipe: Recipe, frame: pd.DataFrame) -> PartSummary:
    return summarize(len(frame), design_of(frame, recipe), recipe.family)


def _record_names(sharding: Sharding) -> list[str]:
    return [str(at) for at in range(sharding.form.width)]


def _record_frame(recipe: Recipe, sharding: Sharding, frame: pd.DataFrame, start: int) -> pd.DataFrame:
    """A partition's records, with their positions in the data."""
    records, rows = np.zeros((0, sharding.form.width)), np.zeros(0, dtype=np.int64)
    if (design := design_of(frame, recipe)) is not None:
        records, rows = sharding.form.records(design, sharding.layout.family), design.rows.astype(np.int64)
    return pd.DataFrame(records, columns=_record_names(sharding), copy=False).assign(position=rows + start)


def _make_group(sharding: Sharding, frame: pd.DataFrame) -> _Held:
    # A shuffle leaves the rows in any order, and a group that is made again must be the same.
    order = np.argsort(frame["position"].to_numpy())
    shards = sharding.shards(frame[_record_names(sharding)].to_numpy()[order])
    return _Held(shards, (len(shards), sum(shard.rows for shard in shards)))


class ClusterData:
    """A Dask frame's partitions, on the workers."""

    def __init__(self, client: Any, frame: Any, budget: int, monitor: Monitor) -> None:
        self._workers, self._budget, self._monitor = _Workers(client), budget, monitor
        self._empty = pd.DataFrame(columns=frame.columns)
        with computing(frame):
            self._parts = client.compute(frame.to_delayed())
            self._sizes = list(self._workers.each(_Task(len), self._parts))

    def _each(self, parts: list[Any], function: Callable[[Any], Any]) -> Iterable[Any]:
        self._monitor.tick("preparing")
        return self._workers.each(_Task(function), parts)

    def learn(self, formula: Formula, family: Family, **options: Any) -> Recipe:
        return RemoteLearning(partial(self._each, self._parts), self._empty, formula, family, **options).run()

    def summaries(self, recipe: Recipe) -> EachSummary:
        task = _Task(_summary, recipe)
        return partial(self._each, self._workers.start(task, self._parts))

    def source(self, recipe: Recipe, summary: DataSummary, sharding: Sharding) -> ClusterSource:
        layout, workers = sharding.layout, self._workers
        starts = [0, *itertools.accumulate(self._sizes[:-1])]
        records = workers.start(_Task(_record_frame, recipe, sharding), self._parts, starts)
        empty = _record_frame(recipe, sharding, self._empty, 0)
        frame = require("dask.dataframe", "dask").from_delayed(records, meta=empty, verify_meta=False)
        shuffled = frame.shuffle(
            str(layout.lead), ignore_index=True, npartitions=self._group_count(summary, layout)
        )
        groups = workers.start(_Task(_make_group, sharding), workers.client.compute(shuffled.to_delayed()))
        # From here on the workers need keep only the shards.
        del records, frame, shuffled, self._parts
        self._monitor.tick("grouping")
        sizes, rows = zip(*workers.each(_Task(_result), groups))
        if sum(rows) != summary.rows:
            raise DataError(
                "The Dask frame gave different rows when it was computed again. Write it to Parquet first."
            )
        return ClusterSource(
            workers, list(itertools.compress(groups, sizes)), list(filter(None, sizes)), self._budget / 3
        )

    def _group_count(self, summary: DataSummary, layout: Layout) -> int:
        """The frame's own number of partitions, within reason. No sum depends on the number of workers."""
        usual = min(len(self._sizes), max(_FEWEST_TASKS, summary.rows // _LEAST_TASK_ROWS))
        return max(usual, -(-summary.rows * 8 * column_count(layout) // _TASK_BYTES))
