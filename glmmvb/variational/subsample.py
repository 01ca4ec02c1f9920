"""An evenly spread few of the clusters, to stand for them all."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from glmmvb.model.layout import Layout
from glmmvb.model.shards import Shard, join_shards
from glmmvb.model.source import Part, Source, States
from glmmvb.variational.clusters import Locals, join_locals

_MOST_ROWS = 500_000
_CHEAP_CELLS = 1_200_000


@dataclass(frozen=True)
class Subsample:
    source: Source
    states: States
    weight: float
    """How many clusters each of its own stands for."""


def _some_clusters(shard: Shard, locals_: Locals | None, share: float) -> list[Part]:
    # Multiples of the golden ratio follow no pattern that the labels might have.
    chosen = np.flatnonzero(shard.codes * 0.6180339887498949 % 1 < share)
    return (
        [(shard.take(chosen), locals_ and locals_.take(chosen, shard.rows_of(chosen)))] if len(chosen) else []
    )


def _joined(parts: list[Part]) -> Part:
    shards, states = zip(*parts)
    return join_shards(list(shards)), states[0] and join_locals(list(states))


def _clusters(shard: Shard, _: None) -> int:
    return shard.clusters


def thin(source: Source, states: States, clusters: int, rows: int, share: float) -> Subsample:
    """About that `share` of the source's `clusters`; all of them if that is most, or too large."""
    if share < 0.7 and share * rows < _MOST_ROWS:
        subsample, kept = source.subset(partial(_some_clusters, share=share), _joined, states)
        if len(subsample):
            return Subsample(subsample, kept, clusters / subsample.read(_clusters, None))
    return Subsample(source, states, 1.0)


def head_start(source: Source, layout: Layout, rows: int) -> Subsample | None:
    """A subsample to start the fit on, where that pays.

    Its fit is about sqrt(weight) posterior SDs from the answer, so it grows with the data while it is cheap.
    """
    clusters, wanted = layout.clusters, max(30_000, min(rows / 100, _CHEAP_CELLS / layout.width))
    share = max(min(1 / 16, wanted / rows), 800 / clusters)
    subsample = thin(source, None, clusters, rows, share) if share < 0.13 else None
    return subsample if subsample and subsample.weight > 1 else None
