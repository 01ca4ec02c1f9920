"""Records dealt into buckets of whole clusters, each of which fits in memory."""

from __future__ import annotations

import numpy as np

from glmmvb._arrays import Floats, Ints
from glmmvb.streaming.shelf import Shelf

_SCRAMBLER = np.uint64(0xBF58476D1CE4E5B9)


class Buckets:
    """Each chunk is written once, sorted by bucket. A bucket is then a piece of every chunk."""

    offsets: Ints
    """(chunks, count + 1): what `write` gave for each chunk, in the order of the data."""

    def __init__(self, shelf: Shelf, lead: int, count: int) -> None:
        self.shelf, self.lead, self.count = shelf, lead, count

    def write(self, records: Floats) -> Ints:
        """Gives the offset at which each bucket's piece starts, and the last ends."""
        # Dealing by a hash evens the buckets out, and makes each a sample, as mini-batches need.
        hashes = records[:, self.lead].astype(np.uint64) * _SCRAMBLER >> np.uint64(32)
        buckets = (hashes * np.uint64(self.count) >> np.uint64(32)).astype(np.min_scalar_type(self.count))
        offset = self.shelf.append(records.take(np.argsort(buckets, kind="stable"), axis=0))
        return (
            offset + np.append(0, np.cumsum(np.bincount(buckets, minlength=self.count))) * records[0].nbytes
        )

    def read(self, bucket: int, width: int) -> Floats:
        starts, stops = self.offsets[:, bucket : bucket + 2].T
        sizes = stops - starts
        records = np.empty((sizes.sum() // (8 * width), width))
        self.shelf.read_into(records, zip(starts.tolist(), sizes.tolist()))
        return records
