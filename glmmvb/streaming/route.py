"""A fit of data that is never in memory all at once, from the chunks to the fit's state."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from glmmvb.errors import ArgumentError, DataError
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.parsed import Formula
from glmmvb.inference import Request, check_request, infer
from glmmvb.model.blocks import LARGEST_BLOCK
from glmmvb.model.families import Family
from glmmvb.model.layout import DataSummary, Layout, plan_layout
from glmmvb.model.options import Control
from glmmvb.monitor import Monitor
from glmmvb.resources import thread_count
from glmmvb.results.fingerprint import KnownFingerprint
from glmmvb.results.state import ROW_ARGUMENTS, FitState
from glmmvb.sources.categories import Decoder
from glmmvb.sources.chunks import read_chunks
from glmmvb.sources.frames import is_dask_frame
from glmmvb.sources.selection import Select, choose_columns
from glmmvb.streaming import budget
from glmmvb.streaming.cluster import ClusterData, current_client
from glmmvb.streaming.dask_frames import partitions, unwrapped
from glmmvb.streaming.disk import DiskData
from glmmvb.streaming.kept import kept_checks
from glmmvb.streaming.records import RecordForm, Sharding, column_count
from glmmvb.streaming.scratch import Scratch
from glmmvb.streaming.summaries import fingerprint, total_summary


@dataclass(frozen=True)
class Job:
    """The model, and the steps that it shares with a fit in memory."""

    formula: Formula
    family: Family
    arguments: Mapping[str, Any]
    """`glmer_vb`'s."""
    control: Control
    select: Select
    request: Callable[[Recipe], Request]
    shard_plan: Callable[[Request, Layout, DataSummary], tuple[int, int | None]]
    """Gives `make_shards` its size and seed."""
    source: Any
    """The data, as the fit keeps it for `update`."""

    @property
    def budget(self) -> int:
        return max(budget.memory_limit(self.control), budget.LEAST_BUDGET)


@contextmanager
def _opened(data: Any, job: Job, monitor: Monitor) -> Iterator[DiskData | ClusterData]:
    ids = job.formula.outline.id_columns if job.formula.outline else []
    if is_dask_frame(data):
        names = {str(name): name for name in data.columns}
        chosen = choose_columns(list(map(str, data.columns)), job.select, "The data").columns.values()
        frame = data[[names[name] for name in chosen]]
        if (client := current_client()) is not None:
            yield ClusterData(client, frame, monitor)
            return
        frames: Iterator[pd.DataFrame] = map(Decoder(ids), partitions(frame))
    else:
        frames = read_chunks(data, job.select, ids)
    with Scratch() as scratch:
        yield DiskData(scratch, frames, job.formula, job.budget, thread_count(job.control.threads), monitor)


def _in_memory_advice(data: Any) -> str:
    how = "pass data.compute()" if is_dask_frame(data) else "raise Control(memory_limit=...)"
    return f"To fit the data in memory instead, {how}."


def _check_scope(data: Any, groups: list[str], census: DataSummary, layout: Layout) -> None:
    lead = groups[layout.lead]
    if layout.blocks is not None and not layout.blocks.exact:
        others = ", ".join(name for name in groups if name != lead)
        raise DataError(
            f"For data that is read in pieces, the grouping factors other than {lead} may have "
            f"{LARGEST_BLOCK:,} effects in all. Here they have {layout.sparse_count:,} ({others}). "
            f"Drop one of their terms, or merge levels. {_in_memory_advice(data)}"
        )
    largest = int(census.unit_rows[layout.lead].max())
    if not is_dask_frame(data) and 3 * 8 * column_count(layout) * largest > budget.available_memory():
        raise DataError(
            f"A unit's rows must fit in memory together, and one of {lead} has {largest:,}. Add up the rows "
            "that share their predictors, as counts with an offset or as successes out of trials."
        )


def fit_streamed(data: Any, job: Job, monitor: Monitor) -> FitState:
    data = unwrapped(data)
    options = {name: job.arguments[name] for name in (*ROW_ARGUMENTS, "contrasts")}
    for name in ROW_ARGUMENTS:
        if not isinstance(options[name], str | None):
            raise ArgumentError(
                f"For data that is read in pieces, {name}= must be a column's name. {_in_memory_advice(data)}"
            )
    with _opened(data, job, monitor) as parts:
        recipe = parts.learn(job.formula, job.family, **options)
        # Looking labels up leaves a table of them all in a recipe, which should go before the fit starts.
        labels = (part.values for grouping in recipe.groupings.values() for part in grouping.parts)
        borrowed = copy.deepcopy(recipe, {id(values): values for values in labels})
        summaries = parts.summaries(borrowed, job.family)
        census, digest = total_summary(summaries, recipe), fingerprint(summaries)
        del summaries
        request, layout = job.request(recipe), plan_layout(census, job.family, None)
        _check_scope(data, list(request.groups), census, layout)
        check_request(request, layout)
        sharding = Sharding(RecordForm.of(recipe), layout, *job.shard_plan(request, layout, census))
        source = parts.source(borrowed, census, sharding)
        del borrowed
        outcome = infer(source, layout, census, request, monitor)
        outcome = replace(outcome, checks=kept_checks(outcome, job.budget))
    known = KnownFingerprint(digest)
    return FitState(recipe, job.family, outcome, recipe.notes, job.arguments, known, source=job.source)
