"""Stand-ins for a kernel's numbers and arrays. Each operation on one writes its own instruction.

They mix with Python's numbers, which are known when the kernel is compiled.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmvb._arrays import LANES
from glmmvb.compiler.code import current

# LLVM's names for the kinds of value.
BOOL, INT, FLOAT, ADDRESS = "i1", "i64", "double", "ptr"
MASK, WORDS, DOUBLES = (f"<{LANES} x {kind}>" for kind in (BOOL, INT, FLOAT))
_WIDENING = BOOL, INT, FLOAT, DOUBLES
"""Each of these converts to those after it."""


def kind_of(x: Any) -> str | None:
    """None unless it is a number."""
    if isinstance(x, Value):
        return x.kind
    if isinstance(x, bool | np.bool_):
        return BOOL
    if isinstance(x, int | np.integer):
        return INT
    return FLOAT if isinstance(x, float | np.ndarray) else None


def common_kind(*numbers: Any) -> str | None:
    """The narrowest that holds them all, if any does."""
    kinds = set(map(kind_of, numbers))
    if len(kinds) == 1:
        return kinds.pop()
    return [kind for kind in _WIDENING if kind in kinds][-1] if kinds <= set(_WIDENING) else None


def emit(kind: str, instruction: str) -> Value:
    code = current()
    code.write(f"{(name := code.new_name())} = {instruction}")
    return Value(kind, name)


def external(kind: str, function: str, *arguments: Value) -> Value:
    """Call a function of LLVM's, or of a C library that this process has loaded."""
    kinds = ", ".join(argument.kind for argument in arguments)
    current().declarations[function] = f"declare {kind} @{function}({kinds})"
    instruction = f"call {kind} @{function}({', '.join(map(str, arguments))})"
    if kind != "void":
        return emit(kind, instruction)
    current().write(instruction)
    return Value(kind, "")


def _constant(x: Any, kind: str) -> Value:
    if kind in (DOUBLES, WORDS):
        return Value(kind, f"splat ({_constant(x, FLOAT if kind == DOUBLES else INT)})")
    return Value(kind, f"0x{struct.pack('>d', x).hex()}" if kind == FLOAT else str(int(x)))


def convert(x: Any, kind: str) -> Value:
    """A number as that kind, which must be at least as wide."""
    if not isinstance(x, Value):
        return _constant(x, kind)
    if x.kind == kind:
        return x
    if common_kind(x, Value(kind, "")) != kind:
        raise TypeError(f"A {x.kind} does not convert to a {kind}.")
    if kind != DOUBLES:
        return emit(
            kind, f"{'sitofp' if x.kind == INT else 'zext' if kind == INT else 'uitofp'} {x} to {kind}"
        )
    first = emit(kind, f"insertelement {kind} poison, {convert(x, FLOAT)}, i32 0")
    return emit(kind, f"shufflevector {first}, {kind} poison, <{LANES} x i32> zeroinitializer")


def _operator(on_ints: str, on_floats: str, *, reflected: bool = False) -> Callable[..., Any]:
    """A method that writes one of those instructions. With none `on_ints`, they are taken as floats."""

    def method(self: Value, other: Any) -> Any:
        if (kind := common_kind(self, other)) is None:
            return NotImplemented
        if kind in (BOOL, INT):
            kind = INT if on_ints else FLOAT
        a, b = (convert(x, kind) for x in ((other, self) if reflected else (self, other)))
        instruction = on_ints if kind == INT else on_floats
        result = kind if "cmp" not in instruction else MASK if kind == DOUBLES else BOOL
        return emit(result, f"{instruction} {a}, {b.name}")

    return method


class Value:
    """A number, or eight, known only when the kernel runs. `//` is for those that are not negative."""

    __array_ufunc__ = None
    """An array on the left then leaves the operation to the value."""

    def __init__(self, kind: str, name: str) -> None:
        self.kind, self.name = kind, name

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    __add__ = __radd__ = _operator("add nsw", "fadd contract")
    __mul__ = __rmul__ = _operator("mul nsw", "fmul contract")
    __sub__ = _operator("sub nsw", "fsub contract")
    __rsub__ = _operator("sub nsw", "fsub contract", reflected=True)
    __truediv__, __rtruediv__ = _operator("", "fdiv"), _operator("", "fdiv", reflected=True)
    __floordiv__, __rfloordiv__ = _operator("udiv", ""), _operator("udiv", "", reflected=True)
    __lt__, __le__ = _operator("icmp slt", "fcmp olt"), _operator("icmp sle", "fcmp ole")
    __gt__, __ge__ = _operator("icmp sgt", "fcmp ogt"), _operator("icmp sge", "fcmp oge")
    __eq__, __ne__ = _operator("icmp eq", "fcmp oeq"), _operator("icmp ne", "fcmp une")

    def __and__(self, other: Value) -> Value:
        return emit(MASK, f"and {self}, {other.name}")

    def __or__(self, other: Value) -> Value:
        return emit(MASK, f"or {self}, {other.name}")

    def __invert__(self) -> Value:
        return emit(MASK, f"xor {self}, splat (i1 true)")

    def __neg__(self) -> Any:
        return 0 - self if self.kind in (BOOL, INT) else emit(self.kind, f"fneg {self}")

    def __abs__(self) -> Any:
        return select(self < 0, -self, self) if self.kind == INT else intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("A row function takes many rows at once, so it needs where() in place of if.")


def intrinsic(name: str, x: Any) -> Value:
    """One of LLVM's functions of a float, or of eight."""
    x = convert(x, DOUBLES if kind_of(x) == DOUBLES else FLOAT)
    return external(x.kind, f"llvm.{name}.{f'v{LANES}' * (x.kind == DOUBLES)}f64", x)


def select(condition: Value, a: Any, b: Any) -> Value:
    kind = DOUBLES if condition.kind == MASK else common_kind(a, b)
    assert kind is not None
    return emit(kind, f"select {condition}, {convert(a, kind)}, {convert(b, kind)}")


@dataclass(frozen=True, eq=False)
class Array:
    """C-contiguous memory. Indexes are not checked, and a negative one does not wrap around."""

    address: Value
    shape: tuple[Any, ...] = (None,)
    element: str = FLOAT

    @property
    def zero(self) -> Value:
        """Of the elements' kind."""
        return convert(0, self.element)

    @property
    def size(self) -> Any:
        return math.prod(self.shape)

    def leading(self, count: Any) -> Array:
        """array[:count]"""
        return replace(self, shape=(count, *self.shape[1:]))

    def from_flat(self, index: Any) -> Array:
        """All that lies from that flat index on."""
        moved = emit(ADDRESS, f"getelementptr {self.element}, {self.address}, {convert(index, INT)}")
        return Array(moved, element=self.element)

    def _part(self, indexes: Any) -> Array:
        first, *others = indexes if isinstance(indexes, tuple) else (indexes,)
        if len(others) >= len(self.shape):
            raise TypeError(f"An array with {len(self.shape)} axes cannot take {len(others) + 1} indexes.")
        for axis, length in enumerate(self.shape[1:]):
            first = first * length + others[axis] if axis < len(others) else first * length
        return replace(self.from_flat(first), shape=self.shape[len(others) + 1 :])

    def __getitem__(self, indexes: Any) -> Any:
        if (part := self._part(indexes)).shape:
            return part
        found = emit(self.element, f"load {self.element}, {part.address}")
        return found if self.element in (INT, FLOAT, DOUBLES) else emit(INT, f"sext {found} to {INT}")

    def __setitem__(self, indexes: Any, value: Any) -> None:
        if (part := self._part(indexes)).shape:
            raise TypeError("A kernel writes one element at a time.")
        current().write(f"store {convert(value, self.element)}, {part.address}")
