"""The steps of a fit whose data is never in memory all at once."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

from glmmvb.call import Call
from glmmvb.errors import DataError
from glmmvb.model.layout import DataSummary, Layout, plan_layout
from glmmvb.model.source import Source
from glmmvb.outcome import Outcome
from glmmvb.results.fingerprint import KnownFingerprint
from glmmvb.results.state import FitState
from glmmvb.streaming.budget import available_memory
from glmmvb.streaming.cluster import ClusterData
from glmmvb.streaming.dask_frames import KeptFrame
from glmmvb.streaming.disk import DiskData
from glmmvb.streaming.kept import kept_checks
from glmmvb.streaming.records import RecordForm, Sharding, column_count
from glmmvb.streaming.summaries import fingerprint, total_summary


def in_memory_advice(origin: Any) -> str:
    how = "pass data.compute()" if isinstance(origin, KeptFrame) else "raise Control(memory_limit=...)"
    return f"To fit the data in memory instead, {how}."


class Streamed:
    """`origin` is the data as the fit keeps it for `update`, and `budget` the bytes that it may use."""

    def __init__(self, parts: DiskData | ClusterData, call: Call, origin: Any, budget: int) -> None:
        self._parts, self.call, self._origin, self._budget = parts, call, origin, budget
        self.recipe = parts.learn(call.formula, call.family, **call.design_options)
        for term in self.recipe.terms:
            if term.structure.serial and len(term.columns) > call.plan.short_series:
                raise DataError(
                    f"For data that is read in pieces, a series may have {call.plan.short_series} times, "
                    f"and {self.recipe.model.bars[term.bar].text} has {len(term.columns):,}. "
                    f"{in_memory_advice(origin)}"
                )
        # Looking labels up leaves a table of them all in a recipe, which should go before the fit starts.
        labels = (part.values for grouping in self.recipe.groupings.values() for part in grouping.parts)
        self._borrowed = copy.deepcopy(self.recipe, {id(values): values for values in labels})

    def describe(self) -> tuple[DataSummary, Layout]:
        each = self._parts.summaries(self._borrowed)
        summary, self._digest = total_summary(each, self.recipe), fingerprint(each)
        layout, groups = plan_layout(summary, self.recipe, None, self.call.plan), self.recipe.groups
        if not layout.blocks.exact:
            lead = groups.pop(layout.lead)
            raise DataError(
                f"For data that is read in pieces, the grouping factors other than {lead} may have "
                f"{self.call.plan.largest_block:,} effects in all. Here they have {layout.sparse_count:,} "
                f"({', '.join(groups)}). Drop one of their terms, or merge levels. "
                f"{in_memory_advice(self._origin)}"
            )
        largest = int(summary.unit_rows[layout.lead].max()) if groups else 0
        if (
            not isinstance(self._origin, KeptFrame)
            and 3 * 8 * column_count(layout) * largest > available_memory()
        ):
            raise DataError(
                f"A unit's rows must fit in memory together, and one of {groups[layout.lead]} has "
                f"{largest:,}. Add up the rows that share their predictors, as counts with an offset or as "
                "successes out of trials."
            )
        return summary, layout

    def source(self, summary: DataSummary, layout: Layout) -> Source:
        sharding = Sharding(
            RecordForm.of(self.recipe), layout, *self.call.sharding(summary.rows, layout.clusters)
        )
        return self._parts.source(vars(self).pop("_borrowed"), summary, sharding)

    def state(self, outcome: Outcome) -> FitState:
        outcome = replace(outcome, checks=kept_checks(outcome, self._budget))
        return FitState(
            self.recipe, outcome, self.call.arguments, KnownFingerprint(self._digest), source=self._origin
        )
