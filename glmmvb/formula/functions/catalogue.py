"""The functions that a formula may call. A new one is one entry in FUNCTIONS."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np

from glmmvb.errors import FormulaError
from glmmvb.formula.functions import bases, factors, operators, options, statistics
from glmmvb.formula.functions.statistics import Learner
from glmmvb.formula.grammar.syntax import Node
from glmmvb.formula.limits import MAX_BASIS, MAX_SEQUENCE
from glmmvb.formula.variables.values import Array, Unsuitable, Value, logical, missing_rows, numbered, text

REQUIRED = object()
MANY = "..."


@dataclass(frozen=True)
class Function:
    """`apply` takes the `columns` by position, and the `options`, which are constants, by name.

    The first `numeric` columns arrive as floats. With `learn`, the first column is summarised over
    all the data beforehand, and `apply` gets the result as `state`. A `summary` gives a constant.
    """

    apply: Callable[..., Value]
    columns: tuple[str, ...] = ("x",)
    options: dict[str, Any] = field(default_factory=dict)
    numeric: int = 1
    learn: Callable[..., Learner[Any]] | None = None
    summary: bool = False


def keyword(option: str) -> str:
    """The Python name of an R argument."""
    return {"from": "start"}.get(option, option.lower().replace(".", "_"))


def _log(x: Array, base: Any) -> Array:
    return np.log(x) if base is None else np.log(x) / np.log(options.number(base, "base"))


def _round(x: Array, digits: Any) -> Array:
    """As in R: the nearer of the two candidates as doubles hold them, and the even one on a tie."""
    unit = 10.0 ** options.whole(digits, "digits", -15, 15)
    steps = np.floor(x * unit)
    down, up = steps / unit, np.ceil(x * unit) / unit
    return np.where((x - down < up - x) | ((x - down == up - x) & (steps % 2 == 0)), down, up)


def _learn_summary(read: Callable[[statistics.Description], float], **_: Any) -> Learner[list[float]]:
    found = yield from statistics.moments()
    return list(options.numbers(read(found), "the result", 1).tolist())


def _learn_quantiles(probs: Any = 0.5, **_: Any) -> Learner[list[float]]:
    probs = options.numbers(probs, "probs")
    options.whole(len(probs), "the number of probs", 1, MAX_BASIS + 1)
    if ((probs < 0) | (probs > 1)).any():
        raise Unsuitable("probs must lie between 0 and 1")
    found = yield from statistics.quantiles(probs)
    return list(found.tolist())


def _summary(learn: Callable[..., Learner[Any]], **extra: Any) -> Function:
    known = {**extra, "na.rm": True}
    return Function(lambda state, **_: np.array(state, dtype=float), options=known, learn=learn, summary=True)


def _across(pairwise: Callable[[Array, Array], Array]) -> Function:
    return Function(lambda values: reduce(pairwise, values), (MANY,))


def _cbind(values: Sequence[Array]) -> Value:
    return numbered(np.array(values).T)


def _learn_standardize(center: Any, rescale: Any, ddof: Any) -> Learner[list[float]]:
    return bases.learn_scale(center, rescale, ddof)


def _regression_spline(cyclic: bool) -> Function:
    known = {"df": None, "knots": None, "lower_bound": None, "upper_bound": None, "constraints": "center"}
    learn = partial(bases.learn_regression_spline, cyclic)
    return Function(partial(bases.regression_spline, cyclic), options=known, learn=learn)


_ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "square")},
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "ceil", "trunc", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "arcsin", "arccos", "arctan")},
    "ceiling": np.ceil,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "arcsinh": np.arcsinh,
    "atanh": np.arctanh,
    "offset": lambda x: x,
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "qlogis": lambda p: np.log(p / (1 - p)),
}
_SUMMARIES: dict[str, Callable[[statistics.Description], float]] = {
    "mean": lambda m: m.mean,
    "sum": lambda m: m.mean * m.size,
    "var": lambda m: m.variance,
    "sd": lambda m: m.variance**0.5,
    "std": lambda m: (m.squares / m.size) ** 0.5,
    "min": lambda m: m.low,
    "max": lambda m: m.high,
}
_FACTOR = {"levels": None, "labels": None}
_SPLINE_ENDS = {"intercept": False, "Boundary.knots": None}
_CUT = {"breaks": REQUIRED, "labels": None, "include.lowest": False, "right": True, "dig.lab": 3}
_any_type = partial(Function, numeric=0)

FUNCTIONS: dict[str, Function] = {
    **{name: Function(apply) for name, apply in _ELEMENTWISE.items()},
    **{name: _summary(partial(_learn_summary, read)) for name, read in _SUMMARIES.items()},
    "median": _summary(_learn_quantiles),
    "quantile": _summary(_learn_quantiles, probs=[0, 0.25, 0.5, 0.75, 1]),
    "I": _any_type(lambda x: x),
    "log": Function(_log, options={"base": None}),
    "round": Function(_round, options={"digits": 0}),
    "power": Function(np.power, ("x", "y"), numeric=2),
    **dict.fromkeys(("pmin", "minimum"), _across(np.minimum)),
    **dict.fromkeys(("pmax", "maximum"), _across(np.maximum)),
    **dict.fromkeys(("ifelse", "where"), Function(operators.ifelse, ("test", "yes", "no"))),
    "is.na": _any_type(lambda x: logical(missing_rows(x))),
    "cbind": Function(_cbind, (MANY,)),
    "c": _any_type(operators.concatenate, (MANY,)),
    "seq": Function(
        operators.sequence, (), {"from": REQUIRED, "to": REQUIRED, "by": None, "length.out": None}
    ),
    "scale": Function(bases.scale, options={"center": True, "scale": True}, learn=bases.learn_scale),
    "center": Function(bases.scale, learn=partial(bases.learn_scale, True, False)),
    "standardize": Function(
        bases.scale, options={"center": True, "rescale": True, "ddof": 0}, learn=_learn_standardize
    ),
    "poly": Function(bases.poly, options={"degree": 1, "raw": False}, learn=bases.learn_poly),
    "ns": Function(bases.ns, options={"df": None, "knots": None, **_SPLINE_ENDS}, learn=bases.learn_ns),
    "bs": Function(
        bases.bs, options={"df": None, "knots": None, "degree": 3, **_SPLINE_ENDS}, learn=bases.learn_bs
    ),
    "cr": _regression_spline(cyclic=False),
    "cc": _regression_spline(cyclic=True),
    "cut": Function(bases.cut, options=_CUT, learn=bases.learn_cut),
    "factor": _any_type(factors.factor, options={**_FACTOR, "ordered": False}, learn=factors.learn_factor),
    "ordered": _any_type(partial(factors.factor, ordered=True), options=_FACTOR, learn=factors.learn_factor),
    **dict.fromkeys(("as.factor", "droplevels"), _any_type(factors.factor)),
    "as.ordered": _any_type(partial(factors.factor, ordered=True)),
    "relevel": _any_type(factors.relevel, options={"ref": REQUIRED}),
    "C": _any_type(factors.with_contrast, options={"contr": None, "levels": None}),
    "Treatment": Function(factors.treatment, (), {"reference": None}),
    **{name: Function(partial(text, [name]), ()) for name in ("Sum", "Helmert", "Poly")},
    "interaction": _any_type(
        factors.interaction,
        (MANY,),
        {"drop": True, "sep": ".", "lex.order": False},
        learn=factors.learn_interaction,
    ),
    "dummy": _any_type(factors.dummy, ("f",), {"levelsToKeep": None}, learn=factors.learn_dummy),
    "paste": _any_type(factors.paste, (MANY,), {"sep": " "}),
    "paste0": _any_type(partial(factors.paste, sep=""), (MANY,)),
    "as.character": _any_type(factors.as_character),
    **dict.fromkeys(("as.numeric", "as.double"), _any_type(factors.as_numeric, learn=factors.learn_numeric)),
    "as.integer": _any_type(
        lambda x, state: np.trunc(factors.as_numeric(x, state)), learn=factors.learn_numeric
    ),
    "as.logical": Function(lambda x: logical(x != 0, np.isnan(x))),
    "as.Date": _any_type(factors.as_date, options={"format": None}),
}
FACTOR_MAKERS = (
    "factor",
    "as.factor",
    "ordered",
    "as.ordered",
    "relevel",
    "droplevels",
    "C",
    "interaction",
    "dummy",
)
BASES = ("poly", "ns", "bs", "cr", "cc")
TEXT_MAKERS = ("as.character", "paste", "paste0")


def is_constant(node: Node) -> bool:
    """Whether the expression is the same for every row."""
    if node.kind == "call" and node.value in FUNCTIONS and FUNCTIONS[node.value].summary:
        return True
    return node.kind != "name" and all(map(is_constant, node.args))


def bind(call: Node) -> tuple[list[Node], dict[str, Node]]:
    """A call's columns and options, checked."""
    columns, given = match_arguments(call)
    _check_arguments(call, FUNCTIONS[call.value], columns, given)
    return columns, given


def match_arguments(call: Node) -> tuple[list[Node], dict[str, Node]]:
    """A call's columns and options. As in R, names or their beginnings match first, then positions."""
    function = FUNCTIONS[call.value]
    many = function.columns == (MANY,)
    parameters = [*(() if many else function.columns), *function.options]
    given: dict[str, Node] = {}
    rest = []
    for tag, arg in zip(call.tags, call.args, strict=True):
        if not tag or (call.value in ("c", "cbind")):
            rest.append(arg)
        else:
            given[_parameter(call, tag, [name for name in parameters if name not in given])] = arg
    if not many:
        free = [name for name in parameters if name not in given]
        if len(rest) > len(free):
            raise FormulaError(f"{call.value}() has too many arguments. It takes: {', '.join(parameters)}.")
        given.update(zip(free, rest))
    for name in parameters:
        if name not in given and function.options.get(name, REQUIRED) is REQUIRED:
            raise FormulaError(f"{call.value}() needs its argument {name}.")
    columns = rest if many else [given.pop(name) for name in function.columns]
    return columns, given


def _parameter(call: Node, tag: str, free: Sequence[str]) -> str:
    matches = [tag] if tag in free else [name for name in free if name.startswith(tag)]
    if len(matches) != 1:
        raise FormulaError(f"{call.value}() has no argument {tag} to fill. It takes: {', '.join(free)}.")
    return matches[0]


def _check_arguments(call: Node, function: Function, columns: list[Node], given: dict[str, Node]) -> None:
    if function.columns and not columns:
        raise FormulaError(f"{call.value}() needs an argument.")
    most = MAX_SEQUENCE if call.value == "c" else MAX_BASIS
    if len(columns) > most:
        raise FormulaError(f"{call.value}() is past the limit of {most:,} arguments.")
    constants = [*given.items(), *(("each value", node) for node in columns if call.value == "c")]
    for name, node in constants:
        if not is_constant(node):
            raise FormulaError(
                f"In {call.value}(), {name} must be a constant, not {node.text}. Quote a label."
            )


def stated_width(node: Node) -> int:
    """The columns that a variable computes, as far as its text tells before anything is learned."""
    if not node.is_call(*BASES):
        return int(node.kind != "name")
    given = bind(node)[1].get("degree" if node.value == "poly" else "df")
    width = 1.0 if given is None else given.value
    return int(width) if isinstance(width, float) and 1 <= width <= MAX_BASIS else 1
