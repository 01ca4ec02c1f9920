"""A parsed formula, and the model that it means once the data's columns are known."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from glmmvb._lazy import cached_property
from glmmvb.errors import FormulaError
from glmmvb.families.further import DISP
from glmmvb.formula.functions.catalogue import FACTOR_MAKERS, FUNCTIONS, TEXT_MAKERS, bind, match_arguments
from glmmvb.formula.functions.contrasts import CONTRAST_NAMES
from glmmvb.formula.grammar.algebra import Bar, Block, Expander, Side, is_bar
from glmmvb.formula.grammar.further import one_sided
from glmmvb.formula.grammar.syntax import Node, check_text, error_at, parse_expression
from glmmvb.formula.limits import MAX_BARS
from glmmvb.habits import FORMULA_FUNCTIONS, advice, suggestion

_CONSTANTS = {
    "T": True,
    "F": False,
    "True": True,
    "False": False,
    "None": None,
    "pi": math.pi,
    "np.pi": math.pi,
    "np.inf": math.inf,
    "np.nan": math.nan,
}


def columns_of(nodes: Iterable[Node]) -> list[str]:
    """The names that the expressions read, in order."""
    names = (inner.value for node in nodes for inner in node.walk() if inner.kind == "name")
    return list(dict.fromkeys(names))


def _distinct(nodes: Iterable[Node]) -> tuple[Node, ...]:
    return tuple({node.text: node for node in nodes}.values())


def named_factors(key: Any, variables: Sequence[Node]) -> list[Node]:
    """The variables that a key of `contrasts=` names. A column's name also stands for factor() of it."""
    name = str(key)
    exact = [n for n in variables if name == n.title or name.replace(" ", "") == n.text.replace(" ", "")]
    return exact or [node for node in variables if columns_of([node]) == [name]]


def _is_text(node: Node) -> bool:
    node = node.bare()
    return (
        any(map(_is_text, node.args))
        if node.is_call("c")
        else node.kind == "literal" and isinstance(node.value, str)
    )


def _uses(node: Node, as_label: bool) -> Iterator[tuple[str, bool]]:
    """Each use of a column, and whether only its labels matter there."""
    if node.kind == "name":
        yield node.value, as_label
    if node.is_call("as.numeric", "as.double", "as.integer") and node.args[0].is_call("as.character"):
        node, labels = node.args[0], False
    elif node.is_operator("==", "!=", "%in%"):
        labels = any(map(_is_text, node.args))
    else:
        labels = node.is_call(*FACTOR_MAKERS, *TEXT_MAKERS) or (as_label and node.kind == "paren")
    for child in node.args:
        yield from _uses(child, labels)


Parts = tuple[tuple[str, str], ...]
"""The further formulas, each after its part: ZI or DISP."""


@dataclass(frozen=True, eq=False)
class ResolvedFormula:
    """A formula's parts, with `.` expanded. `unused` variables only take part in dropping rows."""

    source: str
    response: Node
    fixed: Block
    offsets: tuple[Node, ...]
    bars: tuple[Bar, ...]
    unused: tuple[Node, ...]
    further: Mapping[str, Side]
    """The further formulas, by part."""

    @property
    def lacks_residual(self) -> bool:
        """Whether dispformula is "~ 0"."""
        side = self.further.get(DISP)
        return side is not None and not (side.block.terms or side.block.intercept or side.offsets)

    @cached_property
    def further_variables(self) -> tuple[Node, ...]:
        return _distinct(node for side in self.further.values() for node in side.block.variables)

    @cached_property
    def fixed_variables(self) -> tuple[Node, ...]:
        """Of the fixed effects of all the formulas, which `contrasts=` reaches."""
        return _distinct([*self.fixed.variables, *self.further_variables])

    @cached_property
    def further_offsets(self) -> tuple[Node, ...]:
        return _distinct(node for side in self.further.values() for node in side.offsets)

    @cached_property
    def all_offsets(self) -> tuple[Node, ...]:
        return *self.offsets, *self.further_offsets

    @cached_property
    def coded(self) -> tuple[Node, ...]:
        """The variables that become columns of X, of a Z or of a further formula."""
        slopes = (node for bar in self.bars for node in bar.block.variables)
        return _distinct([*self.fixed.variables, *slopes, *self.further_variables])

    @cached_property
    def groups(self) -> dict[str, tuple[Node, ...]]:
        return {bar.group: bar.parts for bar in self.bars}

    @cached_property
    def group_parts(self) -> tuple[Node, ...]:
        return _distinct(part for bar in self.bars for part in bar.parts)

    @cached_property
    def variables(self) -> tuple[Node, ...]:
        nodes = [self.response, *self.coded, *self.all_offsets, *self.unused, *self.group_parts]
        return _distinct(nodes)

    @cached_property
    def columns(self) -> list[str]:
        return columns_of(self.variables)

    @cached_property
    def label_columns(self) -> list[str]:
        """The columns that are used only as groups, inside factor() and its kin, or as text."""
        uses = [use for node in self.group_parts for use in _uses(node, True)]
        for node in (self.response, *self.coded, *self.all_offsets):
            uses += _uses(node, False)
        values = {name for name, as_label in uses if not as_label}
        return list(dict.fromkeys(name for name, _ in uses if name not in values))

    @cached_property
    def id_columns(self) -> list[str]:
        """The columns that only name units. No estimate depends on the order of their levels."""
        computed = (node for node in self.group_parts if node.kind != "name")
        others = set(columns_of([self.response, *self.coded, *self.all_offsets, *computed]))
        return [name for name in columns_of(self.group_parts) if name not in others]

    @cached_property
    def predictors(self) -> dict[str, bool]:
        """The columns behind all fixed effects and offsets, and whether each is made a factor."""
        found: dict[str, bool] = {}
        for node in (*self.fixed_variables, *self.all_offsets):
            for name, as_label in _uses(node, False):
                found[name] = found.get(name, False) or as_label
        return found

    @cached_property
    def stateful(self) -> tuple[Node, ...]:
        """The calls that learn from the data, inner ones first."""
        calls = (inner for node in self.variables for inner in node.walk() if inner.kind == "call")
        return _distinct(call for call in calls if FUNCTIONS[call.value].learn)


class Formula:
    """A checked formula. `text` is R's reprint of it, and `further_text` that of each further formula.

    With `intercept` the fixed effects have one, whatever the formula says.
    """

    def __init__(self, source: str, parts: Parts = (), intercept: bool = False) -> None:
        self.source, self.parts, self.intercept = source, parts, intercept
        self._further = {part: (text, one_sided(text, part)) for part, text in parts}
        self.further_text = {part: tree.text for part, (_, tree) in self._further.items()}
        self._tree = _two_sided(source)
        self.text = self._tree.text
        self._names = columns_of([self._tree, *(tree for _, tree in self._further.values())])
        self._outline = self._model(set(self._names), None)

    def _model(self, columns: set[str], dot: Sequence[str] | None) -> ResolvedFormula:
        further = {
            part: (text, _with_constants(tree, columns)) for part, (text, tree) in self._further.items()
        }
        model = _build(self.source, _with_constants(self._tree, columns), dot)
        sides = {part: _further_side(*found, part, model.response) for part, found in further.items()}
        fixed = model.fixed
        return replace(
            model, further=sides, fixed=replace(fixed, intercept=fixed.intercept or self.intercept)
        )

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _parse, (self.source, self.parts, self.intercept)

    @property
    def lacks_residual(self) -> bool:
        return self._outline.lacks_residual

    @property
    def bars(self) -> tuple[Bar, ...]:
        return self._outline.bars

    @property
    def group_columns(self) -> list[str]:
        return columns_of(self._outline.group_parts)

    @property
    def outline(self) -> ResolvedFormula | None:
        """The model, unless it depends on the data's columns."""
        return None if "." in self._names else self._outline

    @property
    def label_columns(self) -> list[str]:
        return list(self.outline.label_columns) if self.outline else []

    def columns(self, available: Iterable[Any]) -> list[str]:
        """The columns that the formula needs, in the data's order."""
        available = list(available)
        needed = set(self.resolve(available).columns)
        return [name for name in dict.fromkeys(map(str, available)) if name in needed]

    def resolve(self, available: Iterable[Any]) -> ResolvedFormula:
        """The model on a table with these columns."""
        names = dict.fromkeys(map(str, available))
        relevant = names if "." in self._names else [name for name in self._names if name in names]
        model = _resolve(self, tuple(relevant))
        for name in model.columns:
            if name not in names:
                raise self._unknown_column(name, names)
        return model

    def _unknown_column(self, name: str, available: Iterable[str]) -> FormulaError:
        trees = (self.source, self._tree), *self._further.values()
        source, node = next(
            (s, n) for s, tree in trees for n in tree.walk() if n.kind == "name" and n.value == name
        )
        kind = "grouping column" if name in self.group_columns else "column"
        names = list(available)
        listing = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
        hint = suggestion(name, names) or f" Its columns are: {listing or 'none'}."
        return error_at(source, node.start, node.end, f"The data has no {kind} {name!r}.{hint}")


def parse(text: str, parts: Parts = (), *, intercept: bool = False) -> Formula:
    """Read a formula in lme4's notation."""
    check_text(text, "formula")
    return _parse(text, parts, intercept)


@lru_cache(maxsize=128)
def _parse(text: str, parts: Parts, intercept: bool) -> Formula:
    return Formula(text, parts, intercept)


@lru_cache(maxsize=128)
def _resolve(formula: Formula, available: tuple[str, ...]) -> ResolvedFormula:
    on_left = columns_of([_with_constants(formula._tree, set(available)).args[0]])
    return formula._model(set(available), [name for name in available if name not in on_left])


def _further_side(source: str, tree: Node, part: str, response: Node) -> Side:
    side = (expander := Expander(source)).side(tree.args[0])
    for node in (*side.block.variables, *side.offsets):
        if node.text == response.text:
            raise expander.fail(node, f"The response {node.text} is also in {part}formula.")
        _check_variable(expander, node)
    return side


def _two_sided(source: str) -> Node:
    tree = parse_expression(source)
    if tree.kind == "unary" and tree.value == "~":
        message = "Nothing stands to the left of the ~. The response goes there."
        raise error_at(source, tree.start, tree.start + 1, message)
    if not tree.is_operator("~"):
        message = "The ~ between the response and the predictors is missing, as in y ~ x + (1 | g)."
        raise error_at(source, tree.start, tree.end, message)
    if tree.args[1].is_operator("|", "||"):
        message = "A random term needs parentheses around it, as in y ~ x + (1 | g)."
        raise error_at(source, tree.args[1].start, tree.end, message)
    return tree


def _with_constants(node: Node, columns: set[str], inside: bool = False, option: bool = False) -> Node:
    """The tree with names such as T, pi and C()'s contr.sum turned into their values.

    That happens only `inside` an expression. A column of that name comes first, but not in an `option`.
    """
    if node.kind == "name" and node.value in _CONSTANTS and inside and (option or node.value not in columns):
        return replace(node, kind="literal", value=_CONSTANTS[node.value])
    options: list[Node] = []
    if node.is_call(*FUNCTIONS):
        option = node.value == "c" or (option and not FUNCTIONS[node.value].summary)
        with suppress(FormulaError):  # raised later, with its place
            options = list(match_arguments(node)[1].values())
    inside = inside or node.is_call(*FUNCTIONS) or node.is_operator("==", "!=", "<", ">", "<=", ">=")
    args = [
        replace(arg, kind="literal")
        if node.is_call("C") and arg in options and arg.kind == "name" and arg.value in CONTRAST_NAMES
        else _with_constants(arg, columns, inside, option or arg in options)
        for arg in node.args
    ]
    return replace(node, args=tuple(args)) if args else node


def _build(source: str, tree: Node, dot: Sequence[str] | None) -> ResolvedFormula:
    expander = Expander(source, dot)
    response = tree.args[0].bare()
    side = expander.side(tree.args[1])
    bars: list[Bar] = []
    for node in side.bars:
        bars += expander.bars(node)
        if len(bars) > MAX_BARS:
            raise expander.fail(node, f"The formula is past the limit of {MAX_BARS} random terms.")
    _check_repeats(expander, tree.args[1], side)
    used = {node.text for block in (side.block, *(bar.block for bar in bars)) for node in block.variables}
    mentioned = [*side.mentioned, *(node for bar in bars for node in bar.mentioned)]
    unused = _distinct(node for node in mentioned if node.text not in used)
    model = ResolvedFormula(source, response, side.block, side.offsets, tuple(bars), unused, {})
    for node in model.coded:
        if node.text == response.text:
            raise expander.fail(node, f"The response {node.text} is also on the right of the ~.")
    for node in model.variables:
        _check_variable(expander, node)
    return model


def _check_repeats(expander: Expander, right: Node, side: Side) -> None:
    """The algebra would merge a repeated bar, which is most often a slip for another group."""
    if right.kind == "sum" and "-" not in right.tags:
        written = [child.bare() for child in right.args if is_bar(child.bare())]
        for bar in side.bars:
            for repeat in [node for node in written if node.text == bar.text][1:]:
                raise expander.fail(repeat, f"The random term ({bar.text}) is there twice.")


def _check_variable(expander: Expander, variable: Node) -> None:
    for node in variable.walk():
        if node.kind == "call":
            if node.value not in FUNCTIONS:
                hint = advice(node.value, FORMULA_FUNCTIONS) or suggestion(node.value, FUNCTIONS)
                raise expander.fail(node, f"{node.value} is an unknown function.{hint}")
            if node.value == "offset" and node is not variable:
                raise expander.fail(node, "offset() must be a term of its own.")
            try:
                bind(node)
            except FormulaError as problem:
                raise expander.fail(node, str(problem)) from None
        elif node.kind in ("unary", "binary") and node.value == "~":
            raise expander.fail(node, "A formula has only one ~.")
        elif node.text == "." and (node is not variable or expander.dot is not None):
            raise expander.fail(node, "The dot can only stand as a term on the right of the ~.")
