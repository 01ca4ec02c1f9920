"""The way back from the linear predictor to the response, through a link or a transform such as log(y)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import special
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.functions.catalogue import bind, is_constant
from glmmvb.formula.functions.evaluate import Evaluator
from glmmvb.formula.grammar.syntax import Node

Map = Callable[[Floats], Floats]


@dataclass(frozen=True)
class MeanScale:
    """A scale for means. Two are compared by `ratio` if there is one, and else by their difference."""

    title: str
    mean: Map | None = None
    """From eta. None leaves it as it is."""
    ratio: Map | None = None
    """From a difference in eta."""
    ratio_name: str = "ratio"
    unbounded: bool = True
    """Whether a few far draws could decide a posterior mean."""


def find_scale(recipe: Recipe, name: str) -> MeanScale:
    """The "link" or "response" scale of a model."""
    link, response = recipe.family.link, recipe.model.response
    plain = MeanScale(f"On the {name} scale")
    if link.linear and response.kind != "name":
        plain = MeanScale(f"On the scale of {response.text}")
    if name != "response":
        return plain
    if not link.linear:
        mean = _exp if link.multiplicative else link.mean
        ratio = _exp if link.ratio_contrasts else None
        return MeanScale(plain.title, mean, ratio, link.ratio or "ratio", link.multiplicative)
    return _undone(response, Evaluator(recipe.state)) or plain


def _exp(eta: Floats) -> Floats:
    """Capped where the square, which an SD needs, is still finite."""
    return np.exp(np.minimum(eta, 300.0))


class _Step(NamedTuple):
    """One operation on `inner`, undone: less `shift`, over `factor`, and then through `curve`."""

    inner: Node
    shift: float = 0.0
    factor: float = 1.0
    curve: Map | None = None

    def undo(self, values: Floats) -> Floats:
        values = (values - self.shift) / self.factor
        return values if self.curve is None else self.curve(values)


def _undone(response: Node, evaluator: Evaluator) -> MeanScale | None:
    """As in R's emmeans, arithmetic alone is not undone, nor a change of unit as in log(y/1000)."""
    steps: list[_Step] = []
    while step := _outermost(steps[-1].inner if steps else response, evaluator):
        steps.append(step)
    standardized = response.is_call("scale", "center", "standardize")
    while steps and not (standardized or steps[-1].curve or steps[-1].shift):
        steps.pop()
    curves = [step.curve for step in steps if step.curve]
    if not steps or not (curves or standardized):
        return None

    def mean(values: Floats) -> Floats:
        for step in steps:
            values = step.undo(values)
        return values

    inner = steps[-1].inner.bare().text
    if curves == [_exp] and steps[-1].curve:
        factor = math.prod(step.factor for step in steps)
        return MeanScale(f"Geometric means of {inner}", mean, lambda difference: _exp(difference / factor))
    return MeanScale(f"Means of {response.text}, taken back to the scale of {inner}", mean)


def _root(power: float) -> Map:
    """Undoes a power. One that is not odd leaves no sign, and is taken to be of positive numbers."""
    if power % 2 == 1:
        return lambda values: np.sign(values) * np.abs(values) ** (1 / power)
    return lambda values: _exp(np.log(np.maximum(values, 0.0)) / power)


_INVERSES: dict[str, Map] = {
    "log1p": lambda values: _exp(values) - 1,
    "sqrt": _root(0.5),
    "exp": lambda values: np.log(np.maximum(values, 0.0)),
    "qlogis": lambda values: special().expit(values),
    "atanh": np.tanh,
    **dict.fromkeys(("asinh", "arcsinh"), np.sinh),
    **dict.fromkeys(("asin", "arcsin"), lambda values: np.sin(np.clip(values, -np.pi / 2, np.pi / 2))),
}


def _outermost(node: Node, evaluator: Evaluator) -> _Step | None:
    """The last operation in an expression, if it has one operand that varies and can be undone."""
    node = node.bare()
    operands = bind(node)[0] if node.kind == "call" else list(node.args)
    varying = [at for at, operand in enumerate(operands) if not is_constant(operand)]
    if len(varying) != 1:
        return None
    inner = operands[varying[0]]
    if node.kind == "call":
        return _call(node, inner, evaluator)
    if node.kind == "unary":
        return _Step(inner, factor=-1.0 if node.value == "-" else 1.0) if node.value != "!" else None
    if node.kind == "sum":
        signs = [-1.0 if sign == "-" else 1.0 for sign in node.tags]
        shift = sum(
            sign * evaluator.constant(each) for sign, each in zip(signs, operands) if each is not inner
        )
        return _Step(inner, shift, signs[varying[0]])
    if not node.is_operator("*", "/", "^"):
        return None
    number, on_left = evaluator.constant(operands[1 - varying[0]]), varying[0] == 0
    if node.value == "*":
        return _Step(inner, factor=number)
    if node.value == "/":
        return _Step(inner, factor=1 / number) if on_left else _Step(inner, factor=number, curve=_root(-1))
    return _Step(inner, curve=_root(number)) if on_left else None


def _call(node: Node, inner: Node, evaluator: Evaluator) -> _Step | None:
    if node.is_call("I"):
        return _Step(inner)
    if node.is_call("log", "log2", "log10"):
        base = node.value.removeprefix("log") or evaluator.options(node)["base"] or math.e
        return _Step(inner, factor=1 / math.log(float(base)), curve=_exp)
    if node.is_call("scale", "center", "standardize"):
        centre, spread = evaluator.state[node.text]
        return _Step(inner, -centre / spread, 1 / spread)
    return _Step(inner, curve=_INVERSES[node.value]) if node.value in _INVERSES else None
