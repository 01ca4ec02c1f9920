"""The value of an expression on a table, and the passes that teach its calls their state."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from glmmvb.errors import DataError
from glmmvb.formula.functions import operators
from glmmvb.formula.functions.catalogue import FUNCTIONS, MANY, bind, is_constant, keyword
from glmmvb.formula.functions.statistics import Learner, Request
from glmmvb.formula.grammar.syntax import Node
from glmmvb.formula.limits import MAX_WIDE_CELLS, WIDE
from glmmvb.formula.variables.table import Table
from glmmvb.formula.variables.values import Factor, Matrix, Unsuitable, Value, as_number, logical, take, text

SIZE_ADVICE = "Make a factor with many levels a random term, as in (1 | id)."
State: TypeAlias = dict[str, Any]
# Applies a function to each chunk of the data in turn.
Pass: TypeAlias = Callable[[Callable[[Table], Any]], Iterator[Any]]


@contextmanager
def blame(node: Node) -> Iterator[None]:
    """Name the expression in which a value did not suit."""
    try:
        yield
    except Unsuitable as problem:
        raise DataError(f"In {node.text[:200]}, {problem}.") from None
    except MemoryError:
        raise DataError(f"Memory cannot hold the values of {node.text[:200]}.") from None


def check_size(rows: int, columns: int, what: str) -> None:
    if columns > WIDE and rows * columns > MAX_WIDE_CELLS:
        raise DataError(
            f"{what} would have {rows:,} rows by {columns:,} columns, past the limit of {MAX_WIDE_CELLS:,} "
            f"cells. {SIZE_ADVICE}"
        )


class Evaluator:
    """Without a table it evaluates constants."""

    def __init__(self, state: State, table: Table | None = None) -> None:
        self.state = state
        self.table = table

    def rows(self, node: Node) -> Value:
        """The expression with a value for each row."""
        assert self.table is not None
        if node.kind == "name":
            return self.table.column(node.value)
        with blame(node):
            return _stretch(self.value(node), node, self.table.size)

    def constant(self, node: Node) -> Any:
        """A plain number, string or truth value, a list of them, or None."""
        if node.kind == "literal":
            return node.value
        value = self.value(node)
        if isinstance(value, Factor) and value.role != "date":
            items = value.spread(value.levels.astype(object), None).tolist()
        else:
            items = as_number(value, node.text).tolist()
        return items[0] if len(items) == 1 else items

    def options(self, call: Node) -> dict[str, Any]:
        given = {name: self.constant(node) for name, node in bind(call)[1].items()}
        return {keyword(name): value for name, value in {**FUNCTIONS[call.value].options, **given}.items()}

    def arguments(self, call: Node) -> list[Any]:
        """The call's columns, of one length unless it joins constants."""
        function, nodes = FUNCTIONS[call.value], bind(call)[0]
        values = list(map(self.value, nodes)) if call.value == "c" else self._aligned(nodes)
        numeric = len(nodes) if function.numeric and function.columns == (MANY,) else function.numeric
        values[:numeric] = [as_number(v, node.title) for v, node in zip(values[:numeric], nodes)]
        return [values] if function.columns == (MANY,) else values

    def value(self, node: Node) -> Value:
        if node.kind == "name":
            return self.rows(node)
        if node.kind == "paren":
            return self.value(node.args[0])
        with blame(node):
            if node.kind == "literal":
                return _literal(node.value)
            if node.kind == "call":
                return self._call(node)
            if node.kind == "unary":
                return operators.unary(node.value, self.value(node.args[0]), node.args[0].title)
            return self._operation(node)

    def _aligned(self, nodes: Sequence[Node]) -> list[Value]:
        values = [self.value(node) for node in nodes]
        sizes = [len(value) for value, node in zip(values, nodes) if not is_constant(node)]
        size = sizes[0] if sizes else max(map(len, values), default=0)
        if not sizes and all(len(value) == size for value in values):
            return values
        return [_stretch(value, node, size) for value, node in zip(values, nodes)]

    def _call(self, node: Node) -> Value:
        function = FUNCTIONS[node.value]
        keywords = self.options(node)
        if function.learn:
            keywords["state"] = self.state[node.text]
        value = function.apply(*(() if function.summary else self.arguments(node)), **keywords)
        if node.value == "cbind" and isinstance(value, Matrix):
            names = (t or (a.value if a.kind == "name" else "") for t, a in zip(node.tags, node.args))
            return replace(value, suffixes=tuple(n or j for n, j in zip(names, value.suffixes)))
        return value

    def _operation(self, node: Node) -> Value:
        if node.is_operator(":", "%in%") and not is_constant(node.args[1]):
            hint = "Use interaction(a, b)" if node.value == ":" else "Use c(...)"
            raise Unsuitable(f"{node.value} takes constants here. {hint}")
        if node.is_operator(":"):
            if not is_constant(node):
                raise Unsuitable(": takes constants here. Use interaction(a, b)")
            return operators.sequence(*map(self.constant, node.args))
        result = self.value(node.args[0])
        symbols = node.tags[1:] or (node.value,)
        constant = is_constant(node.args[0])
        for symbol, operand in zip(symbols, node.args[1:], strict=True):
            value = self.value(operand)
            if symbol != "%in%":
                _check_lengths(result, constant, value, is_constant(operand))
            result = operators.binary(symbol, result, value, (node.args[0].title, operand.title))
            constant = constant and is_constant(operand)
        return result


def _check_lengths(left: Value, left_constant: bool, right: Value, right_constant: bool) -> None:
    """R would recycle the shorter side, which in a formula is a slip."""
    if (left_constant and len(left) == 1) or (right_constant and len(right) == 1):
        return
    if left_constant != right_constant or len(left) != len(right):
        raise Unsuitable("a list of values stands where one is needed. To match any of them, use %in%")


def _stretch(value: Value, node: Node, size: int) -> Value:
    if not is_constant(node):
        return value
    if len(value) != 1:
        raise Unsuitable(f"{node.text} has {len(value)} values, where a column or one value is needed")
    return take(value, np.zeros(size, dtype=np.intp))


def _literal(value: Any) -> Value:
    if value is None:
        raise Unsuitable("there is no value")
    if isinstance(value, str):
        return text([value])
    return logical(np.array([value])) if isinstance(value, bool) else np.array([value], dtype=float)


def learn_state(calls: Sequence[Node], each_chunk: Pass) -> State:
    """What each stateful call learns from all the data. Calls that are ready share a pass."""
    state: State = {}
    waiting = list(calls)
    running: dict[Node, tuple[Learner[Any], Request]] = {}

    def advance(call: Node, learner: Learner[Any], answers: Any) -> None:
        try:
            with blame(call):
                running[call] = learner, learner.send(answers)
        except StopIteration as done:
            running.pop(call, None)
            state[call.text] = done.value

    def answer(table: Table) -> list[Any]:
        return [_answer(Evaluator(state, table), call, request) for call, (_, request) in running.items()]

    while waiting or running:
        for call in list(waiting):
            if all(inner.text in state for inner in _inner_stateful(call)):
                waiting.remove(call)
                with blame(call):
                    learner = FUNCTIONS[call.value].learn(**Evaluator(state).options(call))  # type: ignore[misc]
                advance(call, learner, None)
        if running:
            chunks = list(each_chunk(answer))
            for j, (call, (learner, _)) in enumerate(list(running.items())):
                advance(call, learner, [answers[j] for answers in chunks])
    return state


def _inner_stateful(call: Node) -> Iterator[Node]:
    inner = (node for arg in call.args for node in arg.walk())
    return (node for node in inner if node.kind == "call" and FUNCTIONS[node.value].learn)


def _answer(evaluator: Evaluator, call: Node, request: Request) -> Any:
    with blame(call):
        return request(evaluator.arguments(call)[0], bind(call)[0][0].title)
