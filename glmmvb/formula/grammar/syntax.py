"""Text to a syntax tree, by R's grammar, with each node's text as R would reprint it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from glmmvb.errors import FormulaError
from glmmvb.formula.limits import MAX_DEPTH, MAX_LENGTH

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    |(?P<name>(?:(?:base|stats|splines|lme4)::)?{_NAME})
    |(?P<quoted>`(?:[^`\\]|\\.)*`)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>\*\*|\|\||&&|[<>=!]=|%[^%\s]*%|[-+*/^:~|&!<>=(),\[\]])""",
    re.VERBOSE | re.DOTALL,
)
_KEYWORDS = {"TRUE": True, "FALSE": False, "NULL": None, "NA": math.nan, "Inf": math.inf}
_RESERVED = {*_KEYWORDS, "NaN", "if", "else", "for", "while", "repeat", "function", "in", "next"}
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_COMPARISONS = ("==", "!=", "<", ">", "<=", ">=")
_NOT, _SUM, _SIGN = 4, 6, 10
_BINDING = {
    "~": 1,
    "|": 2,
    "||": 2,
    "&": 3,
    "&&": 3,
    "+": _SUM,
    "-": _SUM,
    "*": 7,
    "/": 7,
    **dict.fromkeys(_COMPARISONS, 5),
    "%in%": 8,
    "%%": 8,
    "%/%": 8,
    ":": 9,
    "^": 11,
}
_TIGHT = {"/", "^", ":", "%%", "%/%"}


@dataclass(frozen=True, eq=False)
class Node:
    """One expression.

    `kind` is name, literal, call, paren, unary, binary or sum. `value` is the name, the constant,
    the function or the operator. `tags` holds a call's argument names, or a sum's signs: a sum is
    flat so that a thousand terms do not make a tree a thousand deep.
    """

    kind: str
    value: Any
    text: str
    start: int
    end: int
    args: tuple[Node, ...] = ()
    tags: tuple[str, ...] = ()
    depth: int = 0

    def walk(self) -> Iterator[Node]:
        """Every node of the tree, children before their parent."""
        for child in self.args:
            yield from child.walk()
        yield self

    def bare(self) -> Node:
        """The expression without its outer parentheses."""
        return self.args[0].bare() if self.kind == "paren" else self

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "binary" and self.value in symbols

    def is_call(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    @property
    def title(self) -> str:
        """The text, but a lone column without backticks."""
        return str(self.value) if self.kind == "name" else self.text


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def error_at(source: str, start: int, end: int, message: str) -> FormulaError:
    """An error that shows the source with carets under `start:end`."""
    left, right = max(0, start - 60), min(len(source), start + 80)
    lead = "..." if left else ""
    line = lead + re.sub(r"\s", " ", source[left:right]) + ("..." if right < len(source) else "")
    carets = " " * (len(lead) + start - left) + "^" * max(1, min(end, right) - start)
    return FormulaError(f"{message}\n  {line}\n  {carets}")


def format_number(value: float, digits: int = 15) -> str:
    """A number as R prints it: fixed notation, unless scientific is shorter."""
    if not math.isfinite(value):
        return "NA" if math.isnan(value) else ("Inf" if value > 0 else "-Inf")
    mantissa, exponent = f"{value + 0.0:.{digits - 1}e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = max(0, len(mantissa.partition(".")[2]) - int(exponent))
    fixed, scientific = f"{value + 0.0:.{decimals}f}", f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) else scientific


def _quote(text: str, mark: str) -> str:
    text = text.replace("\\", "\\\\").replace(mark, "\\" + mark)
    for letter, character in _ESCAPES.items():
        text = text.replace(character, "\\" + letter)
    return mark + text + mark


def _unquote(text: str) -> str:
    return re.sub(r"\\(.)", lambda m: _ESCAPES.get(m[1], m[1]), text[1:-1], flags=re.DOTALL)


def name_node(name: str, start: int = 0, end: int = 0) -> Node:
    """A column's name, reprinted in backticks where R needs them."""
    plain = re.fullmatch(_NAME, name) and name not in _RESERVED and name[0] != "_"
    return Node("name", name, name if plain else _quote(name, "`"), start, end)


def _tokens(source: str) -> list[_Token]:
    tokens, position = [], 0
    while position < len(source):
        match = _TOKEN.match(source, position)
        if match is None:
            mark = source[position]
            message = f"{mark!r} has no meaning here. Put a name that holds it in backticks."
            if mark in "`'\"":
                message = f"This {mark} is never closed."
            raise error_at(source, position, position + 1, message)
        if match.lastgroup != "space":
            text = "^" if match[0] == "**" else match[0]
            tokens.append(_Token(str(match.lastgroup), text, position, match.end()))
        position = match.end()
    return [*tokens, _Token("end", "", position, position)]


class _Parser:
    """Precedence climbing over the tokens."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.tokens = _tokens(source)
        self.position = 0
        self.nesting = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def fail(self, place: _Token | Node, message: str) -> FormulaError:
        return error_at(self.source, place.start, place.end, message)

    def check_depth(self, depth: int, place: _Token | Node) -> None:
        if depth > MAX_DEPTH:
            raise self.fail(place, f"The formula is nested past the limit of {MAX_DEPTH} levels.")

    def branch(self, kind: str, value: str, text: str, start: int, args: Sequence[Node], *tags: str) -> Node:
        depth = 1 + max((child.depth for child in args), default=0)
        end = self.tokens[self.position - 1].end
        node = Node(kind, value, text, start, end, tuple(args), tags, depth)
        self.check_depth(depth, node)
        return node

    def expression(self, floor: int = 0) -> Node:
        """The longest expression whose operators bind more tightly than `floor`."""
        self.nesting += 1
        self.check_depth(self.nesting, self.next)
        left = self.operand()
        while _BINDING.get(self.next.text, 0) > floor:
            left = self.sum(left) if self.next.text in ("+", "-") else self.binary(left)
        self.nesting -= 1
        return left

    def sum(self, first: Node) -> Node:
        args, signs, pieces = [first], ["+"], [first.text]
        while self.next.text in ("+", "-"):
            signs.append(self.take().text)
            args.append(self.expression(_SUM))
            pieces += [signs[-1], args[-1].text]
        return self.branch("sum", "+", " ".join(pieces), first.start, args, *signs)

    def binary(self, left: Node) -> Node:
        token = self.take()
        symbol = token.text
        if symbol in _COMPARISONS and left.is_operator(*_COMPARISONS):
            raise self.fail(token, "Comparisons cannot be chained. Join them with &.")
        right = self.expression(_SIGN if symbol == "^" else _BINDING[symbol])
        text = ("" if symbol in _TIGHT else " ").join([left.text, symbol, right.text])
        return self.branch("binary", symbol, text, left.start, [left, right])

    def operand(self) -> Node:
        token = self.next
        if token.kind == "end" or (
            token.kind == "symbol" and token.text not in ("+", "-", "!", "~", "(", "[")
        ):
            raise self.missing_operand()
        self.take()
        if token.kind == "name" and self.next.text == "(":
            return self.call(token, self.take())
        if token.kind != "symbol":
            return _leaf(token)
        if token.text == "[":
            return self.call(token, token)
        if token.text == "(":
            inner = self.expression()
            self.close(token, ")")
            return self.branch("paren", "(", f"({inner.text})", token.start, [inner])
        inner = self.expression({"~": 1, "!": _NOT}.get(token.text, _SIGN))
        return self.branch("unary", token.text, token.text + inner.text, token.start, [inner])

    def missing_operand(self) -> FormulaError:
        if self.position == 0:
            return self.fail(self.next, "The formula must start with a name, as in y ~ (1 | g).")
        before = self.tokens[self.position - 1]
        if before.text in ("|", "||"):
            return self.fail(before, "A grouping factor has to follow the bar, as in (1 | g).")
        return self.fail(before, f"This {before.text} has no term after it.")

    def call(self, function: _Token, opening: _Token) -> Node:
        closing = ")" if opening.text == "(" else "]"
        args: list[Node] = []
        tags: list[str] = []
        while args or self.next.text != closing:
            tagged = self.next.kind == "name" and self.tokens[self.position + 1].text == "="
            tags.append(self.take().text if tagged else "")
            self.position += tagged
            args.append(self.expression())
            if self.next.text != ",":
                break
            self.take()
        end = self.close(opening, closing).end
        if function.text == "Q" and len(args) == 1 and args[0].text.startswith('"'):
            return name_node(args[0].value, function.start, end)
        inner = ", ".join(f"{t} = {a.text}" if t else a.text for t, a in zip(tags, args, strict=True))
        if closing == "]":
            return self.branch("call", "c", f"[{inner}]", function.start, args, *tags)
        name = re.sub(r"^(\w+::|np\.|numpy\.)", "", function.text)
        return self.branch("call", name, f"{function.text}({inner})", function.start, args, *tags)

    def close(self, opening: _Token, closing: str) -> _Token:
        if self.next.kind == "end":
            raise self.fail(opening, "This parenthesis is never closed.")
        if self.next.text != closing:
            raise self.unexpected()
        return self.take()

    def unexpected(self) -> FormulaError:
        token, before = self.next, self.tokens[self.position - 1]
        if token.kind != "symbol" or token.text == "(":
            words = self.source[before.start : token.end][:80]
            message = f"{words} needs an operator between its parts, or backticks if it is one name."
            return error_at(self.source, before.start, token.end, message)
        if token.text == ")":
            return self.fail(token, "This parenthesis was never opened.")
        hint = " A comparison is written ==." if token.text == "=" else ""
        return self.fail(token, f"{token.text} cannot stand here.{hint}")


def _leaf(token: _Token) -> Node:
    _, text, start, end = token
    if token.kind == "number":
        number = float(text.rstrip("L"))
        reprint = text if text.endswith("L") else format_number(number)
        return Node("literal", number, reprint, start, end)
    if token.kind == "string":
        return Node("literal", _unquote(text), _quote(_unquote(text), '"'), start, end)
    if text in _KEYWORDS:
        return Node("literal", _KEYWORDS[text], text, start, end)
    return name_node(_unquote(text) if token.kind == "quoted" else text, start, end)


def check_text(source: object, what: str) -> None:
    """Refuse anything but a string of bounded length."""
    if not isinstance(source, str):
        raise FormulaError(f"The {what} must be a string, not {type(source).__name__}.")
    if len(source) > MAX_LENGTH:
        raise FormulaError(f"The {what} has {len(source):,} characters, past the limit of {MAX_LENGTH:,}.")


def parse_expression(source: str) -> Node:
    """The tree of a whole text."""
    check_text(source, "formula")
    parser = _Parser(source)
    tree = parser.expression()
    if parser.next.kind != "end":
        raise parser.unexpected()
    return tree
