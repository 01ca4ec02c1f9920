"""Shards in a scratch folder: the rows are grouped by cluster once, and each pass reads them back."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._arrays import Floats, Ints
from glmmvb.engine.monitor import Monitor
from glmmvb.engine.source import Result, States, add_up, quietly
from glmmvb.formula.design import Formula, Recipe, learn_recipe
from glmmvb.model.families import Family
from glmmvb.model.layout import Census
from glmmvb.model.shards import Shard
from glmmvb.streaming.records import Sharding, record_width, to_records, unit_codes
from glmmvb.streaming.scratch import Scratch, Shelf, array_bytes
from glmmvb.streaming.spool import Spool
from glmmvb.streaming.summaries import EachSummary, summarize

_MOST_CHUNK_ROWS = 1 << 20


@dataclass(frozen=True)
class _Generation:
    """A state for each shard. Its file goes when the last reference to it does."""

    shelf: Shelf
    stored: list[Any]

    def __getitem__(self, index: int) -> Any:
        return self.shelf.get(self.stored[index])


class DiskSource:
    """A `Source` that holds one shard for each thread."""

    def __init__(self, scratch: Scratch, shards: Iterable[Shard], threads: int, budget: int) -> None:
        self._scratch, self._shards, largest = scratch, _Generation(scratch.shelf(), []), 1
        for shard in shards:
            self._shards.stored.append(self._shards.shelf.put(shard))
            largest = max(largest, array_bytes(shard))
        # A visit's states and work arrays take a few times as much as its shard.
        self._threads = min(threads, len(self), budget // (6 * largest))

    def __len__(self) -> int:
        return len(self._shards.stored)

    def _each(self, visit: Callable[[int], Result]) -> Generator[Result]:
        if self._threads <= 1:
            yield from map(visit, range(len(self)))
            return
        pool, ahead = ThreadPoolExecutor(self._threads, "glmmvb"), deque[Future[Result]]()
        try:
            for index in range(len(self)):
                ahead.append(pool.submit(visit, index))
                if len(ahead) > 2 * self._threads:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _add_up(self, visit: Callable[[int], Result]) -> Result:
        # Closing waits for the threads, which must not outlive the files.
        with closing(self._each(visit)) as results:
            return add_up(results)

    def _call(self, function: Callable[..., Result], index: int, states: States, *arguments: Any) -> Result:
        return quietly(function, self._shards[index], states and states[index], *arguments)

    def map(
        self, function: Callable[..., tuple[Any, Result]], states: States, *arguments: Any
    ) -> tuple[States, Result]:
        new = _Generation(self._scratch.shelf(), [None] * len(self))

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
        new, waiting = _Generation(self._scratch.shelf(), [None] * len(self)), set(range(len(self)))
        for index in order:
            state, carry = self._call(function, index, states if index in waiting else new, carry)
            new.stored[index] = new.shelf.put(state)
            waiting.discard(index)
        for index in waiting:
            new.stored[index] = new.shelf.put(states[index])
        return new, carry


class _Buckets:
    """Records sorted into buckets of whole clusters, each of which fits in memory."""

    def __init__(self, shelf: Shelf, cluster_rows: Ints, bucket_rows: int, sharding: Sharding) -> None:
        self._shelf, self._width = shelf, record_width(sharding.layout)
        self._chunks: list[Ints] = []
        order: Ints | slice = slice(None)
        if sharding.seed is not None:
            # The stochastic algorithm takes each shard for a random sample of the clusters.
            order = np.random.default_rng([sharding.seed, 2]).permutation(len(cluster_rows))
        rows = cluster_rows[order]
        self._count = -(-int(rows.sum()) // bucket_rows)
        self._of_cluster = np.empty(len(rows), dtype=np.min_scalar_type(self._count))
        self._of_cluster[order] = np.minimum(
            (np.cumsum(rows) - rows) * self._count // rows.sum(), self._count - 1
        )

    def add(self, clusters: Ints, records: Callable[[Ints], Floats]) -> None:
        """`records(order)` gives a chunk's records in that order."""
        buckets = self._of_cluster[clusters]
        place = self._shelf.put(records(np.argsort(buckets, kind="stable")))
        starts = np.append(0, np.cumsum(np.bincount(buckets, minlength=self._count)))
        self._chunks.append(place.offset + starts * 8 * self._width)

    def __iter__(self) -> Iterator[Floats]:
        offsets = np.array(self._chunks)
        for bucket in range(self._count):
            rows = (offsets[:, bucket + 1] - offsets[:, bucket]) // (8 * self._width)
            records = np.empty((rows.sum(), self._width))
            for piece, offset in zip(np.split(records, np.cumsum(rows)[:-1]), offsets[:, bucket].tolist()):
                self._shelf.read_into(piece, offset)
            yield records


class DiskData:
    """Data that passes through this process, a chunk at a time."""

    def __init__(
        self,
        scratch: Scratch,
        frames: Iterable[pd.DataFrame],
        row_bytes: int,
        budget: int,
        threads: int,
        monitor: Monitor,
    ) -> None:
        self._scratch, self._budget, self._threads, self._monitor = scratch, budget, threads, monitor
        rows = min(max(budget // (10 * row_bytes), 1), _MOST_CHUNK_ROWS)
        self._spool = Spool(scratch.shelf(), self._ticking(frames, "reading"), rows)

    def _ticking(self, items: Iterable[Result], stage: str) -> Iterator[Result]:
        for item in items:
            self._monitor.tick(stage)
            yield item

    def _frames(self) -> Iterator[pd.DataFrame]:
        return self._ticking(self._spool, "preparing")

    def learn(self, formula: Formula, family: Family, **options: Any) -> Recipe:
        return learn_recipe(formula, self._frames, family.name, **options)

    def summaries(self, recipe: Recipe, family: Family) -> EachSummary:
        shelf = self._scratch.shelf()
        stored = [shelf.put(summarize(frame, recipe, family)) for frame in self._frames()]
        # The function only picks fields, so just those are read.
        return lambda pick: (shelf.get(pick(summary)) for summary in stored)

    def source(self, recipe: Recipe, census: Census, sharding: Sharding) -> DiskSource:
        layout, shelf = sharding.layout, self._scratch.shelf()
        bucket_rows = max(self._budget // (20 * 8 * record_width(layout)), 1)
        buckets = _Buckets(shelf, census.unit_rows[layout.lead], bucket_rows, sharding)
        for design in map(recipe.design, self._frames()):
            if len(design.rows):
                buckets.add(unit_codes(design, layout, layout.lead), partial(to_records, design, layout))
        self._spool.close()
        shards = chain.from_iterable(map(sharding.shards, self._ticking(buckets, "grouping")))
        source = DiskSource(self._scratch, shards, self._threads, self._budget)
        shelf.close()
        return source
