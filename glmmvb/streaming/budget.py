"""How much memory a fit may use, and how much it would need."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from glmmvb.formula.algebra import Block
from glmmvb.formula.design import Formula
from glmmvb.formula.functions import FACTOR_MAKERS
from glmmvb.formula.limits import MAX_ALL_RANDOM_COLUMNS, MAX_FIXED_COLUMNS
from glmmvb.formula.model import columns_of
from glmmvb.formula.syntax import Node
from glmmvb.model.options import Control, parse_bytes
from glmmvb.sources.chunks import estimate_extent, has_files, sample_rows
from glmmvb.sources.frames import is_dask_frame
from glmmvb.sources.selection import Select
from glmmvb.streaming.dask_frames import unwrapped

LEAST_BUDGET = 32_000_000
"""Smaller pieces would cost much time, and save nothing beside the interpreter's own memory."""
_ASSUMED_MEMORY = 8_000_000_000
_USUAL_WIDTH = 10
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


def _variable_width(node: Node, sample: pd.DataFrame) -> int:
    if node.is_call("poly", "ns", "bs"):
        return _USUAL_WIDTH // 2
    columns = [sample.get(name) for name in columns_of([node])]
    labels = [c for c in columns if c is not None and (node.is_call(*FACTOR_MAKERS) or c.dtype.kind == "O")]
    # A column that the sample lacks comes from the folders' names.
    widths = [max(column.nunique() - 1, 1) for column in labels]
    return math.prod(widths + [_USUAL_WIDTH for column in columns if column is None])


def _block_width(block: Block, sample: pd.DataFrame) -> int:
    widths = [_variable_width(node, sample) for node in block.variables]
    return block.intercept + sum(math.prod(widths[at] for at in term) for term in block.terms)


def row_bytes(formula: Formula, names: list[str], sample: pd.DataFrame) -> int:
    """A guess at what a row takes in a fit in memory: the table, the design, the shards and their states."""
    model = formula.resolve(names)
    fixed = min(_block_width(model.fixed, sample), MAX_FIXED_COLUMNS)
    random = min(sum(_block_width(bar.block, sample) for bar in model.bars), MAX_ALL_RANDOM_COLUMNS)
    return 8 * (len(names) + 3 * (fixed + random) + 8)


def file_row_bytes(path: Any, formula: Formula, select: Select) -> int:
    names: list[str] = []

    def noting(available: list[str]) -> Any:
        wanted, labels = select(available)
        names[:] = wanted
        return names, labels

    sample = sample_rows(path, noting)
    return 8 * 5 * _USUAL_WIDTH if sample is None else row_bytes(formula, names, sample)


def is_streamed(data: Any, formula: Formula, select: Select, control: Control) -> bool:
    if has_files(data):
        return not _fits_in_memory(data, formula, select, memory_limit(control))
    return is_dask_frame(unwrapped(data))


def _fits_in_memory(path: Any, formula: Formula, select: Select, limit: int) -> bool:
    extent = estimate_extent(path)
    # A text file is held a few times over while it is parsed.
    spare = limit - 3 * extent.text_bytes
    # Most files fit however wide the design is, and need no closer look.
    widest = 8 * 4 * (MAX_FIXED_COLUMNS + MAX_ALL_RANDOM_COLUMNS)
    return extent.rows * widest <= spare or extent.rows * file_row_bytes(path, formula, select) <= spare
