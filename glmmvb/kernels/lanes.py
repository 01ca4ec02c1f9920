"""`Lanes`: eight doubles that kernels compute on at once, with the arithmetic of a float.

Left to itself the compiler vectorizes neither short clusters nor exp and log. LLVM splits these
vectors to the width of the machine. Comparisons give a mask for `where`.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from glmmvb._arrays import LANES
from glmmvb.kernels import rowwise
from glmmvb.kernels.jets import Jet

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_FUSE = ("contract",)


class _VectorType(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)


KIND, _mask = _VectorType("Lanes"), _VectorType("LaneMask")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES if kind == KIND else ir.VectorType(ir.IntType(1), LANES))


def constant(value: float, kind: Any = _DOUBLES) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _shuffle(builder: Any, vector: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    )


def vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The values, with each scalar copied into all lanes."""
    found = []
    for kind, value in zip(kinds, values):
        if not isinstance(kind, _VectorType):
            scalar = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(ir.Constant(_DOUBLES, ir.Undefined), scalar, ir.IntType(32)(0))
            value = _shuffle(builder, first, [0] * LANES)
        found.append(value)
    return found


def _define_operator(symbol: Any, result: Any, emit: Callable[..., Any]) -> None:
    @type_callable(symbol)
    def infer(context: Any) -> Any:
        return lambda a, b: result if KIND in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *vectors(context, builder, signature.args, values))

    for pair in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
        lower_builtin(symbol, *pair)(lower)


OPERATORS: dict[str, Callable[..., Any]] = {
    "add": lambda builder, a, b: builder.fadd(a, b, flags=_FUSE),
    "sub": lambda builder, a, b: builder.fsub(a, b, flags=_FUSE),
    "mul": lambda builder, a, b: builder.fmul(a, b, flags=_FUSE),
    "truediv": lambda builder, a, b: builder.fdiv(a, b),
    "lt": lambda builder, a, b: builder.fcmp_ordered("<", a, b),
    "gt": lambda builder, a, b: builder.fcmp_ordered(">", a, b),
}
for _name in (*OPERATORS, "iadd", "isub"):
    _result = _mask if _name in ("lt", "gt") else KIND
    _define_operator(getattr(operator, _name), _result, OPERATORS[_name.removeprefix("i")])


def _operator(name: str, *, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Traced, other: Any) -> Any:
        if isinstance(other, Jet):
            return NotImplemented
        pair = self.vector, vector_of(other)
        return Traced(self.builder, OPERATORS[name](self.builder, *pair[:: -1 if reflected else 1]))

    return method


class Traced(rowwise.Symbol):
    __array_ufunc__ = None

    def __init__(self, builder: Any, vector: Any) -> None:
        self.builder, self.vector = builder, vector

    def apply(self, function: Callable[..., Any], *others: Any) -> Traced:
        return Traced(self.builder, EMITTERS[function](self.builder, self.vector, *map(vector_of, others)))

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __truediv__, __rtruediv__ = _operator("truediv"), _operator("truediv", reflected=True)
    __lt__, __gt__ = _operator("lt"), _operator("gt")

    def __neg__(self) -> Any:
        return -0.0 - self

    def __bool__(self) -> bool:
        raise TypeError("A row function takes many rows at once, so it needs where() in place of if.")


def vector_of(value: Any) -> Any:
    return value.vector if isinstance(value, Traced) else constant(float(value))


@type_callable(operator.neg)
def _infer_negative(context: Any) -> Any:
    return lambda a: KIND if a == KIND else None


@lower_builtin(operator.neg, _VectorType)
def _lower_negative(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fsub(constant(-0.0), values[0])


def _define(function: Any, emit: Callable[..., Any], count: int = 1, result: Any = KIND) -> Any:
    """Compile the calls of a Python `function`, which takes `count` arguments, by `emit`."""
    infer = {1: lambda x: result, 3: lambda mask, a, b: result}[count]
    type_callable(function)(lambda context: infer)

    @lower_builtin(function, *[types.Any] * count)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *vectors(context, builder, signature.args, values))

    return function


def _unary(emit: Callable[..., Any], result: Any = KIND) -> Any:
    """A function that only kernels can call."""
    return _define(lambda x: NotImplemented, emit, 1, result)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), [x]
        )

    return emit


def _larger(builder: Any, a: Any, b: Any) -> Any:
    """The larger; b if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(builder: Any, x: Any, combine: Callable[..., Any]) -> Any:
    width = LANES
    while width > 1:
        width //= 2
        x = combine(
            _shuffle(builder, x, list(range(width))), _shuffle(builder, x, list(range(width, 2 * width)))
        )
    return builder.extract_element(x, ir.IntType(32)(0))


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    return rowwise.polynomial(Traced(builder, x), coefficients).vector


_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52 + 1023  # Adding it leaves the biased exponent in the low bits.


def _exp(builder: Any, x: Any) -> Any:
    x = _larger(builder, constant(-700.0), x)
    x = builder.select(builder.fcmp_ordered("<", constant(700.0), x), constant(700.0), x)
    shifted = _fused(builder, x, constant(1 / math.log(2)), constant(_ROUNDER))
    power = builder.fsub(shifted, constant(_ROUNDER))
    rest = _fused(builder, power, constant(-_LOG2_LOW), _fused(builder, power, constant(-_LOG2_HIGH), x))
    scale = builder.bitcast(builder.shl(builder.bitcast(shifted, _WORDS), constant(52, _WORDS)), _DOUBLES)
    return builder.fmul(_polynomial(builder, rest, rowwise.interpolant(np.exp, -0.35, 0.35, 11)), scale)


def _log(builder: Any, x: Any) -> Any:
    bits = builder.bitcast(x, _WORDS)
    one, root_half = (int(np.float64(value).view(np.int64)) for value in (1.0, math.sqrt(0.5)))
    biased = builder.lshr(builder.add(bits, constant(one - root_half, _WORDS)), constant(52, _WORDS))
    shift = builder.sub(builder.shl(biased, constant(52, _WORDS)), constant(one, _WORDS))
    mantissa = builder.bitcast(builder.sub(bits, shift), _DOUBLES)
    as_double = builder.bitcast(builder.or_(biased, constant(0x4330000000000000, _WORDS)), _DOUBLES)
    power = builder.fsub(as_double, constant(2.0**52 + 1023))
    t = builder.fdiv(builder.fsub(mantissa, constant(1.0)), builder.fadd(mantissa, constant(1.0)))
    series = _polynomial(builder, builder.fmul(t, t), [2 / (2 * k + 1) for k in range(10)])
    return _fused(builder, power, constant(math.log(2)), builder.fmul(t, series))


spread = _unary(lambda builder, x: x)
"""A scalar in every lane."""
EMITTERS: dict[Callable[..., Any], Callable[..., Any]] = {
    rowwise.exp: _exp,
    rowwise.log: _log,
    rowwise.absolute: _llvm("fabs"),
    rowwise.where: lambda builder, mask, a, b: builder.select(mask, a, b),
}
exp, log, absolute, where = (
    _define(function, emit, 3 if function is rowwise.where else 1) for function, emit in EMITTERS.items()
)
sqrt = _unary(_llvm("sqrt"))
nearest = _unary(_llvm("rint"))
total = _unary(lambda builder, x: _fold(builder, x, builder.fadd), types.float64)
largest = _unary(lambda builder, x: _fold(builder, x, lambda a, b: _larger(builder, a, b)), types.float64)


@intrinsic
def add_scaled(typing: Any, sums: Any, factor: Any, terms: Any) -> Any:
    """sums + factor terms, for two tuples of `Lanes`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (scale,) = vectors(context, builder, [factor], values[1:])
        pairs = zip(cgutils.unpack_tuple(builder, values[2]), cgutils.unpack_tuple(builder, values[0]))
        return context.make_tuple(builder, sums, [_fused(builder, scale, new, old) for new, old in pairs])

    return (sums(sums, factor, terms), lower) if sums == terms else None


def tuple_of_zeros(count: int) -> Any:
    """A function for kernels that gives so many `Lanes` of 0."""
    kind = types.UniTuple(KIND, count)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_tuple(builder, kind, [constant(0.0)] * count)

    return intrinsic(lambda typing: (kind(), lower))


def tuple_reader(count: int, *, wide: bool = False) -> Any:
    """A function for kernels that reads so many doubles, or if `wide` so many `Lanes`, a `stride` apart."""
    kind = types.UniTuple(KIND if wide else types.float64, count) if count else types.Tuple(())

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (place, stride), found = values, []
        for _ in range(count):
            found.append(
                builder.load(builder.bitcast(place, _DOUBLES.as_pointer()) if wide else place, align=8)
            )
            place = builder.gep(place, [stride])
        return context.make_tuple(builder, kind, found)

    return intrinsic(lambda typing, memory, stride: (kind(memory, types.intp), lower))


def _pointer(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    data = values[0]
    if isinstance(kinds[0], types.Array):
        data = context.make_array(kinds[0])(context, builder, data).data
    return builder.gep(data, [context.cast(builder, values[1], kinds[1], types.intp)])


def _holds_doubles(memory: Any) -> bool:
    return memory.dtype == types.float64 and getattr(memory, "layout", "C") == "C"


@intrinsic
def pointer(typing: Any, memory: Any, index: Any) -> Any:
    """The address of a contiguous array's element, by flat index."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _pointer(context, builder, signature.args, values)

    return (types.CPointer(types.float64)(memory, index), lower) if _holds_doubles(memory) else None


@intrinsic
def load(typing: Any, memory: Any, index: Any) -> Any:
    """The eight doubles from a flat index on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _pointer(context, builder, signature.args, values)
        return builder.load(builder.bitcast(place, _DOUBLES.as_pointer()), align=8)

    return (KIND(memory, index), lower) if _holds_doubles(memory) else None


@intrinsic
def store(typing: Any, memory: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.bitcast(_pointer(context, builder, signature.args, values), _DOUBLES.as_pointer())
        builder.store(vectors(context, builder, signature.args[2:], values[2:])[0], place, align=8)
        return context.get_dummy_value()

    return (types.void(memory, index, value), lower) if _holds_doubles(memory) else None


@intrinsic
def store_lines(typing: Any, memory: Any, index: Any, stride: Any, lines: Any) -> Any:
    """Store each of a tuple of `Lanes`, a `stride` past the one before."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _pointer(context, builder, signature.args, values)
        for line in cgutils.unpack_tuple(builder, values[3]):
            builder.store(line, builder.bitcast(place, _DOUBLES.as_pointer()), align=8)
            place = builder.gep(place, [values[2]])
        return context.get_dummy_value()

    return types.void(memory, index, stride, types.UniTuple(KIND, len(lines))), lower


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address`, which returns nothing, with a tuple of arguments."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in unpacked])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), unpacked)
        return context.get_dummy_value()

    return types.void(address, arguments), lower


@intrinsic
def gather(typing: Any, memory: Any, indexes: Any) -> Any:
    """A tuple whose k-th entry holds, for each lane, the double k places past that lane's flat index."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words, lines = builder.fptosi(values[1], ir.VectorType(ir.IntType(32), LANES)), []
        for lane in range(LANES):
            index = builder.extract_element(words, ir.IntType(32)(lane))
            place = _pointer(context, builder, (signature.args[0], types.int32), (values[0], index))
            lines.append(builder.load(builder.bitcast(place, _DOUBLES.as_pointer()), align=8))
        # Swapping ever larger off-diagonal tiles transposes the square.
        for tile in (1, 2, 4):
            for top in (k for k in range(LANES) if not k & tile):
                pair = lines[top], lines[top + tile]
                for half in (0, tile):
                    order = [(k & ~tile) + half + LANES * bool(k & tile) for k in range(LANES)]
                    lines[top + half] = builder.shuffle_vector(*pair, ir.Constant(words.type, order))
        return context.make_tuple(builder, signature.return_type, lines)

    return (types.UniTuple(KIND, LANES)(memory, indexes), lower) if _holds_doubles(memory) else None
