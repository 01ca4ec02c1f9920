"""Opening the data: as a table in memory, in pieces through a scratch folder, or on a Dask cluster."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from glmmvb.call import Call
from glmmvb.covariances.relation import Relation
from glmmvb.errors import ArgumentError
from glmmvb.formula.design.arrays import Design
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.learning.learn import make_design
from glmmvb.model.layout import DataSummary, Layout, factor_codes, plan_layout, row_sizes
from glmmvb.model.shards import make_shards
from glmmvb.model.source import MemorySource
from glmmvb.monitor import Monitor
from glmmvb.outcome import Outcome
from glmmvb.results.fingerprint import DesignFingerprint
from glmmvb.results.state import ROW_ARGUMENTS, FitState, matrix_tables
from glmmvb.sources.categories import Decoder
from glmmvb.sources.chunks import estimate_extent, has_files, read_chunks, sample_rows
from glmmvb.sources.dask_reads import checked_frame
from glmmvb.sources.frames import is_dask_frame
from glmmvb.sources.selection import choose_columns
from glmmvb.sources.tables import read_table
from glmmvb.streaming.budget import memory_limit
from glmmvb.streaming.dask_frames import keepable, partitions, unwrapped
from glmmvb.streaming.width import WIDEST_ROW_BYTES, Gauge

if TYPE_CHECKING:
    from glmmvb.streaming.streamed import Streamed

_LEAST_ROW_BYTES = 128


@dataclass(frozen=True)
class InMemory:
    """Data that is one table. `Streamed` takes the same steps."""

    call: Call
    recipe: Recipe
    design: Design
    frame: pd.DataFrame | None = None
    """The columns that the model uses."""
    origin: Any = None
    """The data, as the fit keeps it for `update`."""
    relations: Mapping[int, Relation] = field(default_factory=dict)

    @staticmethod
    def of(data: Any, call: Call, origin: Any = None) -> InMemory:
        table = read_table(data, call.select)
        if call.inheritance is not None:
            call.inheritance.check_rows(table)
        recipe, design = make_design(
            call.formula,
            table,
            call.family,
            threads=call.threads,
            related=call.related,
            **call.design_options,
        )
        wanted = set(call.own_columns(list(map(str, table.columns))))
        frame = table.iloc[:, [at for at, name in enumerate(table.columns) if str(name) in wanted]]
        each = call.related.items()
        relations = {recipe.groups.index(name): own.relation(recipe.groupings[name]) for name, own in each}
        return InMemory(call, recipe, design, frame, origin, relations)

    def describe(self) -> tuple[DataSummary, Layout]:
        design, family = self.design, self.recipe.family
        summary = DataSummary.of(design, family, self.call.threads)
        kept = row_sizes(design, family) > 0 if summary.rows < len(design.y) else slice(None)
        return summary, plan_layout(
            summary,
            self.recipe,
            [codes[kept] for codes in factor_codes(design)],
            self.call.plan,
            self.relations,
        )

    def source(self, summary: DataSummary, layout: Layout) -> MemorySource:
        sharding, threads = self.call.sharding(summary.rows, layout.clusters), self.call.threads
        return MemorySource(make_shards(self.design, layout, *sharding, threads), threads)

    def state(self, outcome: Outcome) -> FitState:
        held = DesignFingerprint(self.design), self.frame, self.design, self.origin
        arguments = {**self.call.arguments, "covariances": matrix_tables(self.recipe, self.relations)}
        return FitState(self.recipe, outcome, arguments, *held)


def _guessed_row_bytes(path: Any, call: Call) -> int:
    names: list[str] = []

    def noting(available: list[str]) -> Any:
        names[:], labels = call.select(available)
        return names, labels

    sample = sample_rows(path, noting)
    return 0 if sample is None else Gauge(call.formula, names).add(sample).row_bytes


def _table_within_limit(path: Any, call: Call) -> pd.DataFrame | None:
    """The files as a table, if they can be fitted in memory."""
    extent, limit = estimate_extent(path), memory_limit(call.control)
    # A text file is held a few times over while it is parsed.
    spare = limit - 3 * extent.text_bytes
    # Most files fit however wide the design is, and need no closer look.
    if extent.rows * WIDEST_ROW_BYTES <= spare:
        return read_table(path, call.select)
    if extent.rows * max(_guessed_row_bytes(path, call), _LEAST_ROW_BYTES) > spare:
        return None
    # The table is much smaller than the design, and only all of it shows every level.
    table = read_table(path, call.select)
    return table if len(table) * Gauge(call.formula, table.columns).add(table).row_bytes <= limit else None


@contextmanager
def _in_pieces(data: Any, call: Call, origin: Any, monitor: Monitor) -> Iterator[Streamed]:
    from glmmvb.streaming.cluster import ClusterData, current_client
    from glmmvb.streaming.disk import DiskData
    from glmmvb.streaming.scratch import Scratch
    from glmmvb.streaming.streamed import Streamed, in_memory_advice

    if feature := call.needs_memory:
        raise ArgumentError(f"{feature} cannot take data that is read in pieces. {in_memory_advice(origin)}")
    for name in ROW_ARGUMENTS:
        if not isinstance(call.arguments[name], str | None):
            advice = in_memory_advice(origin)
            raise ArgumentError(f"For data that is read in pieces, {name}= must be a column's name. {advice}")
    budget = max(memory_limit(call.control), call.plan.least_budget)
    ids = call.formula.outline.id_columns if call.formula.outline else []
    if is_dask_frame(data):
        names = {str(name): name for name in data.columns}
        chosen = choose_columns(list(map(str, data.columns)), call.select, "The data").columns.values()
        frame = checked_frame(data)[[names[name] for name in chosen]]
        if (client := current_client()) is not None:
            yield Streamed(ClusterData(client, frame, budget, monitor), call, origin, budget)
            return
        frames: Iterator[pd.DataFrame] = map(Decoder(ids), partitions(frame))
    else:
        frames = read_chunks(data, call.select, ids)
    with Scratch() as scratch:
        yield Streamed(
            DiskData(scratch, frames, call.formula, budget, call.threads, monitor), call, origin, budget
        )


@contextmanager
def open_data(data: Any, call: Call, monitor: Monitor) -> Iterator[InMemory | Streamed]:
    """Whatever was given as `data`, with its recipe learned."""
    if has_files(data := unwrapped(data)):
        # The working folder may have changed by the time that `update` reads the files again.
        origin, table = os.path.abspath(os.path.expanduser(data)), _table_within_limit(data, call)
    else:
        origin, table = keepable(data), None if is_dask_frame(data) else read_table(data, call.select)
    if table is not None:
        yield InMemory.of(table, call, origin)
    else:
        with _in_pieces(data, call, origin, monitor) as streamed:
            yield streamed
