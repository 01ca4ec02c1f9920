"""The ways into compiled code: from Python, with a tuple of arguments, and from a kernel, by address."""

from __future__ import annotations

import ctypes
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from glmmvb.compiler.code import current, writing
from glmmvb.compiler.flow import branch
from glmmvb.compiler.memory import out_of_memory, release
from glmmvb.compiler.translate import translate
from glmmvb.compiler.values import ADDRESS, BOOL, FLOAT, INT, Array, Value, convert, emit, external, kind_of

_ELEMENTS = {"f8": FLOAT, "i8": INT, "i4": "i32"}

# The starts of NumPy's C structures for an array and for its type, which every compiled extension relies on.
_ARRAY = ["data", "int nd", "dimensions", "strides", "base", "descr", "int flags"]
_DESCR = ["typeobj", "char kind", "char type", "char byteorder"]
_C_CONTIGUOUS = 1


def _field(owner: Value, fields: list[str], field: str) -> Value:
    """One that has no C type before its name is a pointer."""
    kinds, at = (
        [{"int": "i32", "char": "i8"}.get(each.split()[0], ADDRESS) for each in fields],
        fields.index(field),
    )
    layout = f"{{[{object.__basicsize__} x i8], {', '.join(kinds)}}}"
    place = emit(ADDRESS, f"getelementptr {layout}, {owner}, i32 0, i32 {at + 1}")
    return emit(kinds[at], f"load {kinds[at]}, {place}")


def _require(value: Value, wanted: Any, otherwise: Callable[[], Value]) -> None:
    yes, current().block = branch(emit(BOOL, f"icmp eq {value}, {wanted}"))
    current().end(f"ret {otherwise()}")
    current().block = yes


def _refusal() -> Value:
    return external(ADDRESS, "PyBool_FromLong", Value(f"i{8 * ctypes.sizeof(ctypes.c_long)}", "0"))


def _array(item: Value, array_type: Value, letter: str, element: str, axes: int) -> Array:
    _require(external("i32", "PyObject_IsInstance", item, array_type), 1, _refusal)
    descr = _field(item, _ARRAY, "descr")
    _require(_field(descr, _DESCR, "char type"), ord(letter), _refusal)
    _require(_field(descr, _DESCR, "char byteorder"), ord("="), _refusal)
    _require(_field(item, _ARRAY, "int nd"), axes, _refusal)
    _require(
        emit("i32", f"and {_field(item, _ARRAY, 'int flags')}, {_C_CONTIGUOUS}"), _C_CONTIGUOUS, _refusal
    )
    lengths = Array(_field(item, _ARRAY, "dimensions"), element=INT)
    return Array(
        _field(item, _ARRAY, "data"), tuple(lengths[axis] for axis in range(axes)), _ELEMENTS[element]
    )


def _number(item: Value, annotation: str) -> Value:
    if annotation == "float":
        number = external(FLOAT, "PyFloat_AsDouble", item)
    elif annotation == "int":
        number = external(INT, "PyLong_AsLongLong", item)
    else:
        number = emit(BOOL, f"icmp ne {external('i32', 'PyObject_IsTrue', item)}, 0")
    _require(external(ADDRESS, "PyErr_Occurred"), "null", lambda: Value(ADDRESS, "null"))
    return number


def _python_object(result: Any) -> Value:
    if result is None:
        current().declarations["empty"] = "@empty = private constant i8 0"
        current().declarations["Py_BuildValue"] = "declare ptr @Py_BuildValue(ptr, ...)"
        return emit(ADDRESS, "call ptr (ptr, ...) @Py_BuildValue(ptr @empty)")
    if kind_of(result) is not None:
        return external(ADDRESS, "PyFloat_FromDouble", convert(result, FLOAT))
    whole = external(ADDRESS, "PyTuple_New", convert(len(result), INT))
    for place, part in enumerate(result):
        external("i32", "PyTuple_SetItem", whole, convert(place, INT), _python_object(part))
    return whole


def from_python(function: Callable[..., Any], name: str, forms: Sequence[Any]) -> str:
    """A module whose function takes a tuple of arguments and `numpy.ndarray`, and runs without the GIL.

    It returns False, and does nothing, unless the arguments have those `forms`. A form is the annotation of a
    number, or a list of an array's type letter, type and axes, or else a constant, which is not looked at.
    """
    with writing() as code:
        items, array_type = Value(ADDRESS, "%items"), Value(ADDRESS, "%ndarray")
        arguments: list[Any] = []
        _require(external(INT, "PyTuple_Size", items), len(forms), _refusal)
        for place, form in enumerate(forms):
            item = external(ADDRESS, "PyTuple_GetItem", items, convert(place, INT))
            if isinstance(form, list):
                arguments.append(_array(item, array_type, *form))
            else:
                arguments.append(_number(item, form) if isinstance(form, str) else form)
        thread = external(ADDRESS, "PyEval_SaveThread")
        result = translate(function, *arguments)
        for failed in (False, True):
            code.block = out_of_memory() if failed else code.block
            release()
            external("void", "PyEval_RestoreThread", thread)
            code.end(f"ret {external(ADDRESS, 'PyErr_NoMemory') if failed else _python_object(result)}")
        return code.module(f"ptr @{name}({items}, {array_type})")


def from_kernels(function: Callable[..., None], name: str, constant: Any) -> str:
    """A module whose function takes all the parameters but the first: each an int, or else an address."""
    _, *parameters = inspect.signature(function).parameters.values()
    given = [Value(INT if each.annotation == "int" else ADDRESS, f"%a.{each.name}") for each in parameters]
    with writing() as code:
        translate(function, constant, *(each if each.kind == INT else Array(each) for each in given))
        code.end("ret void")
        return code.module(f"void @{name}({', '.join(map(str, given))})")
