"""How much memory a fit may use, and how much it would need."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from glmmvb.formula.parsed import Formula
from glmmvb.model.options import Control, parse_bytes
from glmmvb.sources.chunks import estimate_extent, has_files, sample_rows
from glmmvb.sources.frames import is_dask_frame
from glmmvb.sources.selection import Select
from glmmvb.sources.tables import read_table
from glmmvb.streaming.dask_frames import unwrapped
from glmmvb.streaming.width import WIDEST_ROW_BYTES, Gauge

LEAST_BUDGET = 32_000_000
"""Smaller pieces would cost much time, and save nothing beside the interpreter's own memory."""
_ASSUMED_MEMORY = 8_000_000_000
_LEAST_ROW_BYTES = 128
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """The limits of the process's control group and of those above it, in either version."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += _MEMBERSHIP.read_text(encoding="utf-8", errors="replace").splitlines()
    for _, controller, group in (line.split(":", 2) for line in lines):
        if controller in ("", "memory"):
            name, own = "memory.limit_in_bytes" if controller else "memory.max", Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with contextlib.suppress(OSError, ValueError):
                    yield int((_CGROUPS / controller / folder / name).read_text(encoding="ascii"))


def _other_limits() -> Iterator[int]:
    with contextlib.suppress(AttributeError, OSError, ValueError):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ImportError):
        import resource

        yield from (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))


def available_memory() -> int:
    return min(
        (limit for limit in (*_cgroup_limits(), *_other_limits()) if limit > 0), default=_ASSUMED_MEMORY
    )


def memory_limit(control: Control) -> int:
    return available_memory() // 2 if control.memory_limit is None else parse_bytes(control.memory_limit)


def _guessed_row_bytes(path: Any, formula: Formula, select: Select) -> int:
    names: list[str] = []

    def noting(available: list[str]) -> Any:
        wanted, labels = select(available)
        names[:] = wanted
        return names, labels

    sample = sample_rows(path, noting)
    return 0 if sample is None else Gauge(formula, names).add(sample).row_bytes


def table_in_memory(data: Any, formula: Formula, select: Select, control: Control) -> pd.DataFrame | None:
    """The data as a table, if it is to be fitted in memory. Otherwise None."""
    if not has_files(data):
        return None if is_dask_frame(unwrapped(data)) else read_table(data, select)
    extent, limit = estimate_extent(data), memory_limit(control)
    # A text file is held a few times over while it is parsed.
    spare = limit - 3 * extent.text_bytes
    # Most files fit however wide the design is, and need no closer look.
    if extent.rows * WIDEST_ROW_BYTES <= spare:
        return read_table(data, select)
    if extent.rows * max(_guessed_row_bytes(data, formula, select), _LEAST_ROW_BYTES) > spare:
        return None
    # The table is much smaller than the design, and only all of it shows every level.
    table = read_table(data, select)
    return table if len(table) * Gauge(formula, table.columns).add(table).row_bytes <= limit else None
