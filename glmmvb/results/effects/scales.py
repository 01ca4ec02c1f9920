"""The way back from the linear predictor to the response, through a link or a transform such as log(y)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmmvb._arrays import Floats
from glmmvb._lazy import special
from glmmvb.families.base import Family, Further
from glmmvb.families.further import ZI
from glmmvb.families.ordinal import Ordinal
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.functions.catalogue import bind, is_constant
from glmmvb.formula.functions.evaluate import Evaluator
from glmmvb.formula.grammar.syntax import Node
from glmmvb.formula.variables.values import label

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
    remark: str = ""
    """What the means leave out."""
    by_draw: Map | None = None
    """In place of `mean`, where the way from eta (draws, cells) differs between draws."""
    shifted: bool = False
    """Whether that only moves the origin, which no contrast sees."""


def ratio_name(family: Family) -> str | None:
    """What the exponential of a coefficient is, if it has a meaning."""
    link = family.link
    if family.ordered and link.exponential:
        # A coefficient is taken from the thresholds, so it lowers the hazard of stopping at a category.
        return "inverse hazard ratio"
    return "ratio" if link.multiplicative and not family.discrete else link.ratio


def find_scale(recipe: Recipe, name: str, further: Further) -> MeanScale:
    """The "link" or "response" scale of a model. `further` has a value for each draw."""
    family, link, response = recipe.family, recipe.family.link, recipe.model.response
    if isinstance(family, Ordinal):
        return _ordinal_scale(family, name, further)
    plain = MeanScale(f"On the {name} scale", remark=_left_out(recipe))
    if _of_logs(family):
        title = "Geometric means, or medians, of {}" if name == "response" else "On the scale of log({})"
        plain = replace(plain, title=title.format(response.text))
    if link.linear and response.kind != "name":
        plain = MeanScale(f"On the scale of {response.text}")
    if name != "response":
        return plain
    if not link.linear:
        mean = _exp if link.multiplicative else link.mean
        ratio = _exp if link.ratio_contrasts else None
        return MeanScale(
            plain.title, mean, ratio, ratio_name(family) or "ratio", link.multiplicative, plain.remark
        )
    return _undone(response, Evaluator(recipe.state)) or plain


def is_transformed(recipe: Recipe) -> bool:
    """Whether the formula's response is a transform, such as log(y), that the model does not undo."""
    return recipe.family.link.linear and _undone(recipe.model.response, Evaluator(recipe.state)) is not None


def _of_logs(family: Family) -> bool:
    """Whether eta is the mean of log y, and not the log of a mean."""
    return family.has_unit and family.link.multiplicative


def _left_out(recipe: Recipe) -> str:
    """As in R's emmeans for glmmTMB, the means are those of the formula's own part of the model."""
    family = recipe.family
    if family.plain_mean:
        return ""
    whole = "For the mean response, use average_predictions()."
    if family.discrete and family.support.for_zero:
        hurdle = ", and leave out the hurdle" * (ZI in recipe.further)
        return f"They describe the count before its zeros are cut off{hurdle}. {whole}"
    if ZI not in recipe.further:
        return whole
    return f"They leave out the {'zeros' if family.support.zero_too else 'extra zeros'} of ziformula. {whole}"


def _ordinal_scale(family: Ordinal, name: str, further: Further) -> MeanScale:
    """emmeans' modes "latent" and "mean.class"."""
    if name != "response":
        (thresholds,) = further.values()
        origin = thresholds.mean(axis=1, keepdims=True)
        return MeanScale(
            "On the latent scale, where the thresholds' mean is 0",
            by_draw=lambda eta: eta - origin,
            shifted=True,
        )

    def mean_score(eta: Floats) -> Floats:
        # A cell at a time, as each has a chance for every draw and category.
        return np.column_stack([family.expected(cell, np.ones(1), further) for cell in eta.T])

    scores = [label(score) for score in family.scores]
    counted = f"from {family.labels[0]} = {scores[0]} to {family.labels[-1]} = {scores[-1]}"
    title = "Mean category" if scores == list(family.labels) else f"Mean category, counted {counted}"
    return MeanScale(
        title, by_draw=mean_score, remark='For each one\'s chance, use predict(type="probability").'
    )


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
