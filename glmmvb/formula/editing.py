"""Texts that refer to a fitted model: a change to its formula, some of its terms, a hypothesis."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from glmmvb.errors import FormulaError, warn
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.grammar.algebra import Bar, Expander, is_bar
from glmmvb.formula.grammar.syntax import Node, check_text, error_at, parse_expression
from glmmvb.formula.limits import MAX_DEPTH
from glmmvb.formula.parsed import parse
from glmmvb.formula.variables.values import Array, quietly
from glmmvb.habits import suggestion


def update_formula(old: str, change: str, columns: Sequence[str] | None = None) -> str:
    """R's update(): in `change`, a dot is that side of `old`. The result is simplified.

    `columns` are the fitted ones (`Recipe.columns`), needed if `old` has a dot of its own.
    """
    before, tree = parse_expression(parse(old).source), parse_expression(change)
    if tree.value != "~" or tree.kind not in ("unary", "binary"):
        raise error_at(change, tree.start, tree.end, "The ~ is missing, as in . ~ . + x.")
    left, right = before.args
    if not _dots(tree):
        return parse(change if tree.kind == "binary" else f"{left.text} {change}").text
    response = left.text
    if tree.kind == "binary" and tree.args[0].text != ".":
        bare = left.kind in ("name", "call") or tree.args[0].kind == "call"
        response = _fill(change, tree.args[0], left.text if bare else f"({left.text})")
    terms = right.text
    if _dots(right) and columns is not None:
        on_left = {node.value for node in left.walk() if node.kind == "name"}
        terms = _simplified(terms, [name for name in columns if name not in on_left])
    filled = _fill(change, tree.args[-1], f"({terms})")
    if not _dots(parse_expression(terms)):
        if idle := _idle(_fill(change, tree.args[-1], f"({_simplified(terms, None)})")):
            warn(f"Subtracting {', '.join(idle)} removes nothing from {before.text}.")
        filled = _simplified(filled, None)
    return parse(f"{response} ~ {filled}").text


def _idle(right: str) -> list[str]:
    """What is subtracted without being there."""
    expander = Expander(right)
    expander.side(parse_expression(right))
    return list(
        dict.fromkeys(
            f"({node.text})" if node.kind == "binary" and is_bar(node) else node.text
            for node in expander.idle
        )
    )


def _dots(tree: Node) -> list[Node]:
    return [node for node in tree.walk() if node.kind == "name" and node.text == "."]


def _fill(source: str, side: Node, filler: str) -> str:
    pieces, position = [], side.start
    for dot in _dots(side):
        pieces.append(source[position : dot.start])
        position = dot.end
    check_text(" " * min(len(pieces) * len(filler), 10**6), "updated formula")
    return filler.join([*pieces, source[position : side.end]])


def _simplified(right: str, dot: Sequence[str] | None) -> str:
    side = Expander(right, dot).side(parse_expression(right))
    variables = [n.text if n.kind in ("name", "call") else f"({n.text})" for n in side.block.variables]
    terms = [":".join(variables[i] for i in term) for term in side.block.terms]
    terms += [node.text if node.kind == "call" else f"({node.text})" for node in side.offsets + side.bars]
    return " + ".join(terms or ["1"]) + ("" if side.block.intercept else " - 1")


def parse_re_form(text: str, recipe: Recipe) -> dict[int, Array]:
    """By position in `recipe.terms`, which of a term's columns `text` names. "~0" names none."""
    tree = parse_expression(text)
    if tree.text == "NA":
        return {}
    expander = Expander(text)
    side = expander.side(tree.args[-1] if tree.value == "~" and tree.args else tree)
    if not side.bars and (side.block.terms or side.offsets):
        raise error_at(text, tree.start, tree.end, 're_form must be "~0" or random terms, as in "~(1 | g)".')
    chosen: dict[int, Array] = {}
    for node in side.bars:
        for bar in expander.bars(node):
            found = _matching_terms(bar, recipe)
            if not found:
                known = " + ".join(fitted.text for fitted in recipe.model.bars)
                known = f"Its random terms are {known}" if known else "It has no random term"
                raise expander.fail(node, f"The model has no term {bar.text}. {known}.")
            chosen |= {term: columns | chosen.get(term, False) for term, columns in found.items()}
    return dict(sorted(chosen.items()))


def _effects(bar: Bar) -> list[frozenset[str]]:
    terms = [frozenset(bar.block.variables[i].text for i in term) for term in bar.block.terms]
    return [frozenset()] * bar.block.intercept + terms


def _matching_terms(bar: Bar, recipe: Recipe) -> dict[int, Array]:
    """The columns of the fitted terms that together make up the bar, or none."""
    wanted, covered, found = set(_effects(bar)), set(), {}
    for position, term in enumerate(recipe.terms):
        fitted, layout = recipe.model.bars[term.bar], recipe.random[term.bar]
        spans = [range(1)] * fitted.block.intercept + list(layout.spans.values())
        effects = [effect for effect, span in zip(_effects(fitted), spans) for _ in span][term.span]
        if {part.text for part in fitted.parts} == {part.text for part in bar.parts} and wanted & {*effects}:
            covered |= wanted & {*effects}
            found[position] = np.array([effect in wanted for effect in effects])
    return found if covered == wanted else {}


_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_WORD = re.compile(r"`[^`]*`|[^\s+\-*/=]+")


@quietly
def linear_combination(text: str, names: Sequence[str]) -> tuple[Array, float]:
    """The `vector` and `constant` for which `text` is `vector @ coefficients + constant`.

    Names stand as the summary prints them, or in backticks. `a = b` means `a - b`.
    """
    check_text(text, "hypothesis")
    reader = _Combination(text, names)
    result = reader.sum(0)
    if reader.accept("==", "="):
        result = result - reader.sum(0)
    if reader.skip() < len(text):
        raise reader.fail("An operator (+, -, *, / or =) is needed here.")
    if not np.isfinite(result).all() or not result[:-1].any():
        raise error_at(
            text, 0, len(text), "A hypothesis needs a coefficient, with a finite, non-zero weight."
        )
    return result[:-1], float(result[-1])


class _Combination:
    """Recursive descent over vectors whose last entry is the constant.

    Names such as `poly(x, 2)1` or `fa-b` follow no grammar, so the longest one that fits is taken.
    """

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text, self.names, self.position = text, list(names), 0
        spellings = {name[1:-1]: j for j, name in enumerate(names) if name == "(Intercept)"}
        spellings |= {name.replace(" ", ""): j for j, name in enumerate(names) if "(" in name}
        spellings |= {f"`{name}`": j for j, name in enumerate(names)}
        spellings |= {name: j for j, name in enumerate(names)}
        self.spellings = spellings
        choices = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
        self.pattern = re.compile(rf"(?:{choices or '(?!)'})(?=$|[\s+\-*/=)])")

    def skip(self) -> int:
        while self.text[self.position : self.position + 1].isspace():
            self.position += 1
        return self.position

    def accept(self, *symbols: str) -> str:
        found = next((symbol for symbol in symbols if self.text.startswith(symbol, self.skip())), "")
        self.position += len(found)
        return found

    def fail(self, message: str, length: int = 1) -> FormulaError:
        return error_at(self.text, self.position, self.position + length, message)

    def sum(self, depth: int) -> Array:
        result = self.product(depth)
        while sign := self.accept("+", "-"):
            result = result + self.product(depth) * (1 if sign == "+" else -1)
        return result

    def product(self, depth: int) -> Array:
        result = self.operand(depth)
        while symbol := self.accept("*", "/"):
            other = self.operand(depth)
            if not other[:-1].any():
                result = result * other[-1] if symbol == "*" else result / other[-1]
            elif symbol == "*" and not result[:-1].any():
                result = other * result[-1]
            else:
                message = "A hypothesis must be linear in the coefficients. An interaction is written a:b."
                raise error_at(self.text, 0, self.position, message)
        return result

    def operand(self, depth: int) -> Array:
        if depth > MAX_DEPTH:
            raise self.fail(f"The hypothesis is nested past the limit of {MAX_DEPTH} levels.")
        result = np.zeros(len(self.names) + 1)
        if match := self.pattern.match(self.text, self.skip()):
            result[self.spellings[match[0]]] = 1.0
        elif match := _NUMBER.match(self.text, self.position):
            result[-1] = float(match[0])
        else:
            return self.compound(depth + 1)
        self.position = match.end()
        return result

    def compound(self, depth: int) -> Array:
        if sign := self.accept("+", "-"):
            return self.operand(depth) * (1 if sign == "+" else -1)
        if self.accept("("):
            result = self.sum(depth)
            if not self.accept(")"):
                raise self.fail("A closing parenthesis is needed here.")
            return result
        word = _WORD.match(self.text, self.position)
        if word is None:
            raise self.fail("A coefficient or a number is needed here.")
        reordered = [name for name in self.names if sorted(name.split(":")) == sorted(word[0].split(":"))]
        hint = f" Did you mean {reordered[0]!r}?" if reordered else suggestion(word[0], self.names)
        hint = hint or f" The names are: {', '.join(self.names[:20])}."
        raise self.fail(f"The model has no coefficient {word[0]!r}.{hint}", len(word[0]))
