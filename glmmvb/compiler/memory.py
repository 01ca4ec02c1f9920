"""A kernel's own workspace, which lasts until it returns."""

from __future__ import annotations

import math
from typing import Any

from glmmvb._arrays import LANES
from glmmvb.compiler.code import BasicBlock, current
from glmmvb.compiler.flow import branch
from glmmvb.compiler.values import ADDRESS, BOOL, DOUBLES, INT, Array, Value, convert, emit, external

_LINE = 8 * LANES
"""Bytes. Workspace starts on such a boundary, so that no vector straddles two of the cache's lines."""
_MOST_STACKED = 64


def _on_stack(element: str, count: int) -> Value:
    code = current()
    code.blocks[0].lines.insert(0, f"{(name := code.new_name())} = alloca {element}, i64 {count}, align {_LINE}")
    return Value(ADDRESS, name)


def allocate(element: str, *shape: Any) -> Any:
    """An array with no values yet. A small one of known shape may end up in registers."""
    code, count = current(), math.prod(shape)
    if isinstance(count, int) and count <= _MOST_STACKED:
        return Array(_on_stack(element, count), shape, element)
    code.allocations.append(holder := _on_stack(ADDRESS, 1).name)
    code.blocks[0].lines.insert(1, f"store ptr null, ptr {holder}")
    external("void", "PyMem_RawFree", emit(ADDRESS, f"load ptr, ptr {holder}"))
    size = convert(count * (_LINE if element == DOUBLES else 8) + _LINE, INT)
    code.declarations["PyMem_RawMalloc"] = "declare noalias ptr @PyMem_RawMalloc(i64)"
    start = emit(ADDRESS, f"call ptr @PyMem_RawMalloc({size})")
    code.write(f"store {start}, ptr {holder}")
    failed, code.block = branch(emit(BOOL, f"icmp eq {start}, null"))
    code.failures.append(failed)
    skipped = emit(INT, f"and {-emit(INT, f'ptrtoint {start} to {INT}')}, {_LINE - 1}")
    return Array(emit(ADDRESS, f"getelementptr i8, {start}, {skipped}"), shape, element)


def release() -> None:
    for holder in current().allocations:
        external("void", "PyMem_RawFree", emit(ADDRESS, f"load ptr, ptr {holder}"))


def out_of_memory() -> BasicBlock:
    """The block that a failed allocation leads to."""
    code = current()
    block = code.new_block()
    for failed in code.failures:
        failed.ending = f"br label %{block.name}"
    return block
