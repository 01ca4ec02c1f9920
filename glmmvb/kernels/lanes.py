"""`Lanes`: eight doubles that kernels compute on at once, with the arithmetic of a float.

Left to itself the compiler vectorizes neither short clusters nor exp and log. LLVM splits these
vectors to the width of the machine. Comparisons give a mask for `where`. Only kernels call these functions.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np

from glmmvb._arrays import LANES
from glmmvb.compiler.code import current
from glmmvb.compiler.values import (
    ADDRESS,
    BOOL,
    DOUBLES,
    FLOAT,
    INT,
    WORDS,
    Array,
    Value,
    convert,
    emit,
    intrinsic,
    select,
)
from glmmvb.kernels.polynomials import interpolant, polynomial

Lanes = Any

where: Callable[..., Lanes] = select
absolute, sqrt, nearest = (partial[Lanes](intrinsic, name) for name in ("fabs", "sqrt", "rint"))


def spread(x: Any) -> Lanes:
    """A number in every lane; or each number of a tuple."""
    return tuple(map(spread, x)) if isinstance(x, tuple) else convert(x, DOUBLES)


def joined(numbers: Iterable[Any]) -> Lanes:
    """One in each lane."""
    whole = Value(DOUBLES, "poison")
    for lane, number in enumerate(numbers):
        whole = emit(DOUBLES, f"insertelement {whole}, {convert(number, FLOAT)}, i32 {lane}")
    return whole


def parted(x: Lanes) -> list[Any]:
    return [emit(FLOAT, f"extractelement {x}, i32 {lane}") for lane in range(LANES)]


def any_of(mask: Any) -> Any:
    return emit(BOOL, f"icmp ne {emit(f'i{LANES}', f'bitcast {mask} to i{LANES}')}, 0")


def _shuffle(first: Value, second: Value, order: Iterable[int]) -> Value:
    places = ", ".join(f"i32 {place}" for place in order)
    return emit(DOUBLES, f"shufflevector {first}, {second}, <{LANES} x i32> <{places}>")


def _larger(a: Lanes, b: Lanes) -> Lanes:
    """The larger; b if either is NaN."""
    return select(a > b, a, b)


def _fold(combine: Callable[[Lanes, Lanes], Lanes], x: Lanes) -> Any:
    for width in (4, 2, 1):
        x = combine(x, _shuffle(x, x, (lane % width + width for lane in range(LANES))))
    return parted(x)[0]


total, largest = partial(_fold, operator.add), partial(_fold, _larger)


def _bits(x: Value) -> Value:
    """The same bits, as words if they were doubles, and the other way round."""
    kind = WORDS if x.kind == DOUBLES else DOUBLES
    return emit(kind, f"bitcast {x} to {kind}")


def _bitwise(instruction: str, a: Value, b: Value | int) -> Value:
    return emit(WORDS, f"{instruction} {a}, {convert(b, WORDS).name}")


_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52 + 1023  # Adding it leaves the biased exponent in the low bits.
_exp_series = cache(lambda: interpolant(np.exp, -0.35, 0.35, 11))


def exp(x: Lanes) -> Lanes:
    """Of x, held between -700 and 700."""
    x = _larger(-700.0, spread(x))
    x = select(x > 700.0, 700.0, x)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    power = shifted - _ROUNDER
    rest = power * -_LOG2_LOW + (power * -_LOG2_HIGH + x)
    return polynomial(rest, _exp_series()) * _bits(_bitwise("shl", _bits(shifted), 52))


def log(x: Lanes) -> Lanes:
    """For positive normal numbers."""
    bits = _bits(spread(x))
    one, root_half = (int(np.float64(value).view(np.int64)) for value in (1.0, math.sqrt(0.5)))
    biased = _bitwise("lshr", _bitwise("add", bits, one - root_half), 52)
    mantissa = _bits(_bitwise("sub", bits, _bitwise("sub", _bitwise("shl", biased, 52), one)))
    power = _bits(_bitwise("or", biased, 0x4330000000000000)) - (2.0**52 + 1023)
    t = (mantissa - 1.0) / (mantissa + 1.0)
    return power * math.log(2) + t * polynomial(t * t, [2 / (2 * k + 1) for k in range(10)])


def add_scaled(sums: tuple[Lanes, ...], factor: Any, terms: tuple[Lanes, ...]) -> Any:
    return tuple(factor * new + old for new, old in zip(terms, sums, strict=True))


def pointer(memory: Any, index: Any) -> Any:
    """An array of doubles from a flat index on."""
    if memory.element != FLOAT:
        raise TypeError("Lanes are read from doubles.")
    return memory.from_flat(index)


def load(memory: Any, index: Any) -> Lanes:
    """The eight doubles from a flat index on."""
    return emit(DOUBLES, f"load {DOUBLES}, {pointer(memory, index).address}, align 8")


def store(memory: Any, index: Any, value: Lanes) -> None:
    current().write(f"store {spread(value)}, {pointer(memory, index).address}, align 8")


def load_lines(memory: Any, index: Any, stride: Any, count: int) -> Any:
    """So many `Lanes`, each a `stride` past the one before."""
    return tuple(load(memory, index + line * stride) for line in range(count))


def store_lines(memory: Any, index: Any, stride: Any, lines: tuple[Lanes, ...]) -> None:
    for line, value in enumerate(lines):
        store(memory, index + line * stride, value)


def leading(memory: Any, count: int) -> Any:
    """So many doubles, each in every lane."""
    return tuple(spread(memory[index]) for index in range(count))


def call(address: Any, arguments: tuple[Any, ...]) -> None:
    """Call a `compiling.callback`."""
    given = (each.address if isinstance(each, Array) else convert(each, INT) for each in arguments)
    function = emit(ADDRESS, f"inttoptr {address} to {ADDRESS}")
    current().write(f"call void {function.name}({', '.join(map(str, given))})")


def gather(memory: Any, indexes: Lanes) -> Any:
    """A tuple whose k-th entry holds, for each lane, the double k places past that lane's flat index."""
    words = emit(f"<{LANES} x i32>", f"fptosi {indexes} to <{LANES} x i32>")
    places = (emit("i32", f"extractelement {words}, i32 {lane}") for lane in range(LANES))
    lines = [load(memory, emit(INT, f"sext {place} to {INT}")) for place in places]
    # Swapping ever larger off-diagonal tiles transposes the square.
    for tile in (1, 2, 4):
        for top in (k for k in range(LANES) if not k & tile):
            pair = lines[top], lines[top + tile]
            for half in (0, tile):
                lines[top + half] = _shuffle(
                    *pair, ((k & ~tile) + half + LANES * bool(k & tile) for k in range(LANES))
                )
    return tuple(lines)
