"""Runs a kernel's syntax tree on stand-ins for its arguments, which writes its instructions.

What is known at that time is worked out by Python: tuples, constants, and the branches and loops that depend
on them alone. An `inlined` function is translated in place. Any other is simply called with the stand-ins,
so it may be any Python that does not branch on them.
"""

from __future__ import annotations

import ast
import builtins
import inspect
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

from glmmvb.compiler.code import current
from glmmvb.compiler.flow import Loop, Meeting, Variables, branch
from glmmvb.compiler.sources import Inlined, source_of
from glmmvb.compiler.values import INT, Array, Value, emit, intrinsic, select

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.Invert: operator.invert},
    ast.Not: lambda x: x == 0 if isinstance(x, Value) else not x,
}
_ON_STAND_INS: dict[Any, Callable[..., Any]] = {
    len: lambda array: array.shape[0],
    min: lambda a, b: select(b < a, b, a),
    max: lambda a, b: select(b > a, b, a),
    int: lambda x: emit(INT, f"fptosi {x} to {INT}"),
    **{function: partial(intrinsic, function.__name__) for function in (math.log, math.sqrt)},
}
_MOST_UNROLLED = 8
# No variable of a kernel can have these names.
_RESULT, _COUNTER = "the result", "the counter"


@cache
def _definitions(source: str) -> dict[int, ast.FunctionDef]:
    """By their first line."""
    functions = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef))
    return {min([node.lineno, *(each.lineno for each in node.decorator_list)]): node for node in functions}


@cache
def _assigned(loop: ast.stmt) -> list[str]:
    names = (node for node in ast.walk(loop) if isinstance(node, ast.Name) and type(node.ctx) is ast.Store)
    return sorted({name.id for name in names})


def translate(function: Callable[..., Any], *arguments: Any) -> Any:
    """Write the instructions of one call, and give what it returns."""
    return _Call(function, arguments).run()


class _Call:
    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self._function, code = function, function.__code__
        self._variables: Variables = dict(inspect.signature(function).bind(*arguments).arguments)
        self._variables |= zip(code.co_freevars, (cell.cell_contents for cell in function.__closure__ or ()))
        self._loops: list[tuple[Meeting, Meeting]] = []
        """Where `continue` and `break` lead."""
        self._end = Meeting()

    def run(self) -> Any:
        self._run(_definitions(source_of(self._function))[self._function.__code__.co_firstlineno].body)
        self._end.jump({_RESULT: None})
        if _RESULT not in (found := self._end.land()):
            raise TypeError(f"{self._function.__name__} must always return values of one kind.")
        return found[_RESULT]

    # Statements

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            if current().block is None:
                return
            try:
                self._statement(statement)
            except (TypeError, NameError) as error:
                error.add_note(f"Compiling line {statement.lineno} of {self._function.__name__}")
                raise

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(value):
                self._value(value)
            case ast.Assign(targets, value):
                found = self._value(value)
                for target in targets:
                    self._assign(target, found)
            case ast.AnnAssign(target, _, ast.expr() as value):
                self._assign(target, self._value(value))
            case ast.AugAssign(target, op, value):
                self._assign(target, _OPERATORS[type(op)](self._value(target), self._value(value)))
            case ast.If(test, body, orelse):
                self._choose(self._value(test), lambda: self._run(body), lambda: self._run(orelse))
            case ast.For(target, ast.Call(ast.Name("range"), arguments), body, []):
                self._count(node, target, self._values(arguments), body)
            case ast.While(test, body, []):
                self._repeat(node, lambda: self._value(test), lambda: self._run(body), lambda: None)
            case ast.Continue() | ast.Break():
                self._loops[-1][isinstance(node, ast.Break)].jump(self._variables)
            case ast.Return(value):
                self._end.jump({_RESULT: value and self._value(value)})
            case _:
                raise TypeError(f"A kernel cannot have this statement: {ast.unparse(node)}")

    def _assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name(name):
                self._variables[name] = value
            case ast.Subscript(array, index):
                self._value(array)[self._value(index)] = value
            case ast.Tuple(parts):
                for part, each in zip(parts, value, strict=True):
                    self._assign(part, each)
            case _:
                raise TypeError(f"A kernel cannot assign to {ast.unparse(target)}")

    def _choose(self, condition: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
        if not isinstance(condition, Value):
            return yes() if condition else no()
        before, after = self._variables, Meeting()
        for block, path in zip(branch(condition), (yes, no)):
            current().block, self._variables = block, dict(before)
            result = path()
            after.jump(self._variables | {_RESULT: result})
        self._variables = after.land()
        return self._variables.pop(_RESULT, None)

    def _count(self, node: ast.stmt, target: ast.expr, bounds: Sequence[Any], body: list[ast.stmt]) -> None:
        """A step that is not known must be positive."""
        start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]
        known, counter = set(self._variables), f"{_COUNTER} {len(self._loops)}"
        if any(isinstance(bound, Value) for bound in bounds) or len(range(*bounds)) > _MOST_UNROLLED:
            goes_on = operator.lt if isinstance(step, Value) or step > 0 else operator.gt

            def turn() -> None:
                self._assign(target, self._variables[counter])
                self._run(body)

            def advance() -> None:
                self._variables[counter] += step

            self._variables[counter] = start
            self._repeat(node, lambda: goes_on(self._variables[counter], stop), turn, advance, counter)
        else:
            after = Meeting()
            for index in range(*bounds):
                self._assign(target, index)
                self._turn(lambda: self._run(body), after)
            after.jump(self._variables)
            self._variables = after.land()
        # What only the body sets has no value if the loop makes no turn.
        self._variables = {name: value for name, value in self._variables.items() if name in known}

    def _turn(self, body: Callable[[], None], after: Meeting) -> None:
        self._loops.append((bottom := Meeting(), after))
        body()
        self._loops.pop()
        bottom.jump(self._variables)
        self._variables = bottom.land()

    def _repeat(
        self,
        node: ast.stmt,
        test: Callable[[], Any],
        body: Callable[[], None],
        advance: Callable[[], None],
        *counters: str,
    ) -> None:
        loop, after = Loop(self._variables, [*_assigned(node), *counters]), Meeting()
        self._variables = dict(loop.variables)
        self._choose(test(), lambda: None, lambda: after.jump(self._variables))
        self._turn(body, after)
        if current().block is not None:
            advance()
        loop.repeat(self._variables)
        self._variables = after.land()

    # Expressions

    def _values(self, nodes: Sequence[ast.expr]) -> tuple[Any, ...]:
        def each() -> Iterator[Any]:
            for node in nodes:
                yield from self._value(node.value) if isinstance(node, ast.Starred) else [self._value(node)]

        return tuple(each())

    def _name(self, name: str) -> Any:
        if name in self._variables:
            return self._variables[name]
        if name in self._function.__code__.co_varnames:
            raise NameError(f"Not every path gives {name} a value of one kind.")
        return (
            self._function.__globals__[name]
            if name in self._function.__globals__
            else getattr(builtins, name)
        )

    def _both(self, first: Any, then: Callable[[], Any]) -> Any:
        return self._choose(first, then, lambda: False)

    def _compare(self, left: Any, ops: Sequence[ast.cmpop], rights: Sequence[ast.expr]) -> Any:
        found = _OPERATORS[type(ops[0])](left, right := self._value(rights[0]))
        return self._both(found, lambda: self._compare(right, ops[1:], rights[1:])) if ops[1:] else found

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(name):
                return self._name(name)
            case ast.Constant(value):
                return value
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](self._value(left), self._value(right))
            case ast.Subscript(container, index):
                return self._value(container)[self._value(index)]
            case ast.Tuple(parts):
                return self._values(parts)
            case ast.Call(function, arguments, []):
                return _call(self._value(function), self._values(arguments))
            case ast.Attribute(owner, name):
                return getattr(self._value(owner), name)
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](self._value(operand))
            case ast.Compare(left, ops, rights):
                return self._compare(self._value(left), ops, rights)
            case ast.IfExp(test, body, orelse):
                return self._choose(self._value(test), lambda: self._value(body), lambda: self._value(orelse))
            case ast.BoolOp(op, [first, *others]):
                rest = ast.BoolOp(op, others) if others[1:] else others[0]
                if isinstance(op, ast.And):
                    return self._both(self._value(first), lambda: self._value(rest))
                return self._choose(found := self._value(first), lambda: found, lambda: self._value(rest))
            case ast.Slice(lower, upper, None):
                return slice(lower and self._value(lower), upper and self._value(upper))
        raise TypeError(f"A kernel cannot have this expression: {ast.unparse(node)}")


def _call(function: Any, arguments: Sequence[Any]) -> Any:
    if isinstance(function, Inlined):
        return translate(function.__wrapped__, *arguments)
    if function in _ON_STAND_INS and any(isinstance(each, Value | Array) for each in arguments):
        function = _ON_STAND_INS[function]
    return function(*arguments)
