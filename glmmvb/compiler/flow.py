"""Branches and loops. Where paths meet, each variable becomes one value that stands for all of theirs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from glmmvb.compiler.code import BasicBlock, current
from glmmvb.compiler.values import BOOL, Array, Value, common_kind, convert, kind_of

Variables = dict[str, Any]


class _NoCommonKind(TypeError):
    pass


def _leafwise(function: Callable[[Sequence[Any]], Any], values: Sequence[Any]) -> Any:
    """`function` of the numbers that stand at the same place in like tuples or arrays."""
    first = values[0]
    if type(first) is tuple and all(type(each) is tuple and len(each) == len(first) for each in values):
        return tuple(_leafwise(function, parts) for parts in zip(*values))
    if all(isinstance(each, Array) and each.element == first.element for each in values):
        address, shape = _leafwise(function, [(each.address, each.shape) for each in values])
        return Array(address, shape, first.element)
    return function(values)


def _arriving(value: Any, kind: str, block: BasicBlock) -> str:
    """A phi's entry for `value` from that block, in which it is converted."""
    code = current()
    here, code.block = code.block, block
    value = convert(value, kind)
    code.block = here
    return f"[{value.name}, %{block.name}]"


class Meeting:
    """A place that jumps lead forward to."""

    def __init__(self) -> None:
        self._block = current().new_block()
        self._arrivals: list[tuple[BasicBlock, Variables]] = []

    def jump(self, variables: Variables) -> None:
        if current().block is not None:
            self._arrivals.append((current().end(f"br label %{self._block.name}"), dict(variables)))

    def _merged(self, values: Sequence[Any]) -> Any:
        if all(each is values[0] for each in values):
            return values[0]
        if (kind := common_kind(*values)) is None:
            raise _NoCommonKind
        entries = [_arriving(value, kind, block) for value, (block, _) in zip(values, self._arrivals)]
        self._block.lines.append(f"{(name := current().new_name())} = phi {kind} {', '.join(entries)}")
        return Value(kind, name)

    def land(self) -> Variables:
        """Go on from here, with the variables that all paths give a value of one kind."""
        current().block, variables = self._block if self._arrivals else None, {}
        for name, first in self._arrivals[0][1].items() if self._arrivals else ():
            try:
                values = [each[name] for _, each in self._arrivals]
                same = all(each is first for each in values)
                variables[name] = first if same else _leafwise(self._merged, values)
            except (KeyError, _NoCommonKind):
                continue
        return variables


def branch(condition: Value) -> tuple[BasicBlock, BasicBlock]:
    """End the present block with a choice of two new ones: for true, and for false."""
    code = current()
    condition = condition if condition.kind == BOOL else condition != 0
    yes, no = code.new_block(), code.new_block()
    code.end(f"br {condition}, label %{yes.name}, label %{no.name}")
    return yes, no


class Loop:
    """The top of a loop, whose body may give new values to the `carried` variables."""

    def __init__(self, variables: Variables, carried: Iterable[str]) -> None:
        code = current()
        self._top = code.new_block()
        self._entry, code.block = code.end(f"br label %{self._top.name}"), self._top
        self._lines: dict[str, int] = {}
        self._carried = {
            name: _leafwise(self._open, [variables[name]]) for name in carried if name in variables
        }
        self.variables = variables | self._carried

    def _open(self, values: Sequence[Any]) -> Any:
        if (kind := kind_of(values[0])) is None:
            return values[0]
        self._lines[name := current().new_name()] = len(self._top.lines)
        self._top.lines.append(f"{name} = phi {kind} {_arriving(values[0], kind, self._entry)}")
        return Value(kind, name)

    def repeat(self, variables: Variables) -> None:
        """Jump back to the top."""
        if current().block is None:
            return
        last = current().end(f"br label %{self._top.name}")

        def close(pair: Sequence[Any]) -> None:
            phi, value = pair
            if isinstance(phi, Value) and common_kind(phi, value) == phi.kind:
                self._top.lines[self._lines[phi.name]] += f", {_arriving(value, phi.kind, last)}"
            elif phi is not value:
                raise _NoCommonKind

        for name, phis in self._carried.items():
            try:
                _leafwise(close, [phis, variables[name]])
            except (KeyError, _NoCommonKind):
                raise TypeError(f"The variable {name} changes its kind within a loop.") from None
