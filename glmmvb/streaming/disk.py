"""Shards in a scratch folder: the rows are grouped by cluster once, and each pass reads them back."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Ints
from glmmvb.families.base import Family
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.learning.learn import learn_recipe
from glmmvb.formula.parsed import Formula
from glmmvb.model.layout import DataSummary
from glmmvb.model.shards import Shard
from glmmvb.model.source import Join, Part, Pick, Result, Source, States, add_up, quietly
from glmmvb.monitor import Monitor
from glmmvb.streaming.buckets import Buckets
from glmmvb.streaming.records import RecordForm, Sharding
from glmmvb.streaming.scratch import Scratch
from glmmvb.streaming.shelf import Shelf, array_bytes
from glmmvb.streaming.spool import Spool
from glmmvb.streaming.summaries import EachSummary, design_of, summarize
from glmmvb.streaming.threads import in_order
from glmmvb.streaming.width import Gauge

_MOST_CHUNK_ROWS = 1 << 20
# Each thread that prepares holds a few copies of its chunk or bucket.
_CHUNKS_IN_BUDGET, _BUCKETS_IN_BUDGET, _MOST_PREPARERS = 12, 32, 3


@dataclass(frozen=True)
class _Generation:
    """A state for each shard. Its space is given up when the last reference to it goes."""

    shelf: Shelf
    stored: list[Any]

    def __getitem__(self, index: int) -> Any:
        return self.shelf.get(self.stored[index])


def _batches(parts: Iterable[Part], least_bytes: int) -> Iterator[list[Part]]:
    batch, size = [], 0
    for part in parts:
        batch.append(part)
        size += array_bytes(part)
        if size >= least_bytes:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


class DiskSource:
    """A `Source` that holds one shard for each thread."""

    def __init__(self, scratch: Scratch, shards: Iterable[Shard], threads: int, budget: int) -> None:
        self._scratch, self._shards, largest = scratch, _Generation(Shelf(scratch), []), 1
        for shard in shards:
            self._shards.stored.append(self._shards.shelf.put(shard))
            largest = max(largest, array_bytes(shard))
        self._budget, self.room = budget, budget / 3
        # A visit's states and work arrays take a few times as much as its shard.
        self._threads = min(threads, len(self), budget // (6 * largest))

    def _new_generation(self) -> _Generation:
        return _Generation(Shelf(self._scratch), [None] * len(self))

    def __len__(self) -> int:
        return len(self._shards.stored)

    def _add_up(self, visit: Callable[[int], Result]) -> Result:
        with in_order(visit, range(len(self)), self._threads) as results:
            return add_up(results)

    def _call(self, function: Callable[..., Result], index: int, states: States, *arguments: Any) -> Result:
        return quietly(function, self._shards[index], states and states[index], *arguments)

    def map(
        self, function: Callable[..., tuple[Any, Result]], states: States, *arguments: Any
    ) -> tuple[States, Result]:
        new = self._new_generation()

        def visit(index: int) -> Result:
            state, result = self._call(function, index, states, *arguments)
            new.stored[index] = new.shelf.put(state)
            return result

        return new, self._add_up(visit)

    def read(self, function: Callable[..., Result], states: States, *arguments: Any) -> Result:
        return self._add_up(lambda index: self._call(function, index, states, *arguments))

    def chain(
        self, function: Callable[..., tuple[Any, Result]], states: States, order: Sequence[int], carry: Result
    ) -> tuple[States, Result]:
        new, waiting = self._new_generation(), set(range(len(self)))
        for index in order:
            state, carry = self._call(function, index, states if index in waiting else new, carry)
            new.stored[index] = new.shelf.put(state)
            waiting.discard(index)
        for index in waiting:
            new.stored[index] = new.shelf.put(states[index])
        return new, carry

    def subset(self, pick: Pick, join: Join, states: States) -> tuple[Source, States]:
        kept = _Generation(Shelf(self._scratch), [])

        def shards(picked: Iterable[list[Part]]) -> Iterator[Shard]:
            for batch in _batches(chain.from_iterable(picked), self._budget // _BUCKETS_IN_BUDGET):
                shard, state = join(batch)
                kept.stored.append(kept.shelf.put(state))
                yield shard

        with in_order(
            lambda index: self._call(pick, index, states), range(len(self)), self._threads
        ) as picked:
            return DiskSource(self._scratch, shards(picked), self._threads, self._budget), kept


class DiskData:
    """Data that passes through this process, a chunk at a time."""

    def __init__(
        self,
        scratch: Scratch,
        frames: Iterator[pd.DataFrame],
        formula: Formula,
        budget: int,
        threads: int,
        monitor: Monitor,
    ) -> None:
        self._scratch, self._budget, self._threads, self._monitor = scratch, budget, threads, monitor
        first = next(frames)
        self._gauge = Gauge(formula, first.columns).add(first)
        frames = self._ticking(self._gauge.watching(chain([first], frames)), "reading")
        del first
        self._spool = Spool(Shelf(scratch), frames, self._chunk_rows)
        self._summaries, self._preparers = Shelf(scratch), min(threads, _MOST_PREPARERS)

    @property
    def _chunk_rows(self) -> int:
        return min(max(self._budget // (_CHUNKS_IN_BUDGET * self._gauge.row_bytes), 1), _MOST_CHUNK_ROWS)

    def _ticking(self, items: Iterable[Result], stage: str) -> Iterator[Result]:
        for item in items:
            self._monitor.tick(stage)
            yield item

    def _frames(self) -> Iterator[pd.DataFrame]:
        return self._ticking(self._spool.frames(self._chunk_rows), "preparing")

    def learn(self, formula: Formula, family: Family, **options: Any) -> Recipe:
        return learn_recipe(formula, self._frames, family, **options)

    def _visit(self, recipe: Recipe, lead: int) -> list[Any]:
        """Deal the rows into buckets by the units of factor `lead`, and store each chunk's summary."""
        form, family = RecordForm.of(recipe), recipe.family
        count = -(-recipe.nobs * 8 * len(form.fills) * _BUCKETS_IN_BUDGET // self._budget)
        self._buckets, shelf = Buckets(self._scratch, lead, form.width, count), self._summaries

        def visit(frame: pd.DataFrame) -> tuple[Any, Ints | None]:
            design = design_of(frame, recipe)
            offsets = None if design is None else self._buckets.write(form.records(design, family))
            return shelf.put(summarize(len(frame), design, family)), offsets

        with in_order(visit, self._frames(), self._preparers) as results:
            stored, offsets = zip(*results)
        self._buckets.offsets = np.array([chunk for chunk in offsets if chunk is not None])
        return list(stored)

    def summaries(self, recipe: Recipe) -> EachSummary:
        effects = Counter[str]()
        for term in recipe.terms:
            effects[term.group] += len(term.grouping) * len(term.columns)
        # Only levels without weight can make another factor the lead, so this guess nearly always holds.
        stored, shelf = self._visit(recipe, int(np.argmax([*effects.values(), 0]))), self._summaries
        # The function only picks fields, so just those are read.
        return lambda pick: (shelf.get(pick(summary)) for summary in stored)

    def source(self, recipe: Recipe, summary: DataSummary, sharding: Sharding) -> DiskSource:
        if sharding.layout.lead != self._buckets.lead:
            self._visit(recipe, sharding.layout.lead)
        self._spool.close()
        self._summaries.close()
        # Each visit, and each result that waits, holds sums as large as the further factors' block.
        block_bytes = 8 * sharding.layout.blocks.storage
        threads = min(self._threads, self._budget // (4 * block_bytes + 1))
        readers = self._ticking(self._buckets.readers(), "grouping")
        with in_order(lambda read: sharding.shards(read()), readers, self._preparers) as made:
            source = DiskSource(self._scratch, chain.from_iterable(made), threads, self._budget)
        self._buckets.shelf.close()
        return source
