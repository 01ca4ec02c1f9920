"""Records dealt into buckets of whole clusters, each of which fits in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.streaming.scratch import Scratch
from glmmvb.streaming.shelf import Shelf

_SCRAMBLER = np.uint64(0xBF58476D1CE4E5B9)
_MOST_PILES = 256


class Buckets:
    """Each chunk is written once, sorted into piles. A pile is then a piece of every chunk.

    Usually a pile is a bucket. The pieces would grow as the square of the rows, so where the buckets are
    many a pile holds several, and is dealt again as it is read.
    """

    offsets: Ints
    """(chunks, piles + 1): what `write` gave for each chunk, in the order of the data."""

    def __init__(self, scratch: Scratch, lead: int, width: int, count: int) -> None:
        self._scratch, self.shelf = scratch, Shelf(scratch)
        self.lead, self._width, self._count = lead, width, count
        self._per_pile = 1 if count <= _MOST_PILES else math.isqrt(count)

    def _numbers(self, records: Floats) -> Ints:
        # Dealing by a hash evens the buckets out, and makes each a sample, as mini-batches need.
        hashes = records[:, self.lead].astype(np.uint64) * _SCRAMBLER >> np.uint64(32)
        return (hashes * np.uint64(self._count) >> np.uint64(32)).astype(np.min_scalar_type(self._count))

    def _deal(self, shelf: Shelf, records: Floats, piles: Ints, count: int) -> Ints:
        offset = shelf.append(records.take(np.argsort(piles, kind="stable"), axis=0))
        return offset + np.append(0, np.cumsum(np.bincount(piles, minlength=count))) * 8 * self._width

    def write(self, records: Floats) -> Ints:
        """Gives the offset at which each pile's piece starts, and the last ends."""
        piles = self._numbers(records) // self._per_pile
        return self._deal(self.shelf, records, piles, -(-self._count // self._per_pile))

    def _read(self, shelf: Shelf, starts: Ints, stops: Ints) -> Floats:
        sizes = stops - starts
        records = np.empty((sizes.sum() // (8 * self._width), self._width))
        shelf.read_into(records, zip(starts.tolist(), sizes.tolist()))
        return records

    def _dealt_again(self, starts: Ints, stops: Ints) -> tuple[Shelf, Ints]:
        """A pile's buckets, from runs of its pieces that are each about a bucket's size."""
        shelf, count, offsets = Shelf(self._scratch), self._per_pile, []
        for run in np.array_split(np.arange(len(starts)), count):
            records = self._read(self.shelf, starts[run], stops[run])
            offsets.append(self._deal(shelf, records, self._numbers(records) % count, count))
        return shelf, np.array(offsets)

    def readers(self) -> Iterator[Callable[[], Floats]]:
        """For each bucket, a function that gives its records in the order of the data."""
        for starts, stops in pairwise(self.offsets.T):
            if self._per_pile == 1:
                yield partial(self._read, self.shelf, starts, stops)
            else:
                shelf, offsets = self._dealt_again(starts, stops)
                yield from (partial(self._read, shelf, *ends) for ends in pairwise(offsets.T))
