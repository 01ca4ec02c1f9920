"""R's algebra of model terms, and the expansion of lme4's bars."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from operator import or_

from glmmvb.covariances.structures import STRUCTURES, Structure
from glmmvb.errors import FormulaError
from glmmvb.formula.grammar.syntax import Node, error_at, name_node
from glmmvb.formula.limits import MAX_GROUP_PARTS, MAX_PRODUCTS, MAX_TERMS

_TRUTH = {"TRUE": True, "True": True, "T": True, "FALSE": False, "False": False, "F": False}


@dataclass(frozen=True, eq=False)
class Block:
    """The terms of one model matrix, by degree and then as written.

    A term lists positions in `variables`. `has_margin` tells, for each variable of each term,
    whether the rest of the term is in an earlier one: only then does a factor take contrasts.
    """

    intercept: bool
    variables: tuple[Node, ...]
    terms: tuple[tuple[int, ...], ...]
    has_margin: tuple[tuple[bool, ...], ...]

    @property
    def labels(self) -> list[str]:
        return [":".join(self.variables[i].text for i in term) for term in self.terms]


@dataclass(frozen=True, eq=False)
class Bar:
    """A random term on one grouping factor, which is the interaction of `parts`."""

    block: Block
    parts: tuple[Node, ...]
    independent: bool
    """Whether each column is a term of its own."""
    structure: Structure
    text: str
    mentioned: tuple[Node, ...]

    @property
    def group(self) -> str:
        return group_name(self.parts)


@dataclass(frozen=True, eq=False)
class Side:
    """One side of a formula, expanded. `mentioned` also has the variables that were subtracted."""

    block: Block
    offsets: tuple[Node, ...]
    bars: tuple[Node, ...]
    mentioned: tuple[Node, ...]


def group_name(parts: Sequence[Node]) -> str:
    return parts[0].title if len(parts) == 1 else ":".join(part.text for part in parts)


def is_bar(node: Node) -> bool:
    if node.is_call(*STRUCTURES) and node.args:
        node = node.args[0]
    return node.is_operator("|", "||")


def _members(term: int) -> list[int]:
    members = []
    while term:
        members.append((term & -term).bit_length() - 1)
        term &= term - 1
    return members


class Expander:
    """Expands the sides of one formula. A term is a bit set of variables.

    `dot` lists the columns that `.` stands for; with None it stays a name. `idle` gathers what was
    subtracted and was not there.
    """

    def __init__(self, source: str, dot: Sequence[str] | None = None) -> None:
        self.source = source
        self.dot = dot
        self.work = 0
        self.variables: dict[str, tuple[int, Node]] = {}
        self.intercept = True
        self.idle: list[Node] = []

    def fail(self, node: Node, message: str) -> FormulaError:
        return error_at(self.source, node.start, node.end, message)

    def side(self, tree: Node) -> Side:
        self.variables, self.intercept = {}, True
        terms = self.expand(tree, True)
        nodes = [node for _, node in self.variables.values()]
        plain: list[int] = []
        offsets: list[Node] = []
        bars: list[Node] = []
        for term in terms:
            members = [nodes[i] for i in _members(term)]
            special = [node for node in members if is_bar(node) or node.is_call("offset")]
            if not special:
                plain.append(term)
            elif len(members) > 1:
                raise self.fail(special[0], f"{special[0].text} cannot be part of an interaction.")
            else:
                (bars if is_bar(members[0]) else offsets).append(members[0])
        block = self.block(sorted(plain, key=int.bit_count), nodes, tree)
        mentioned = [node for node in nodes if not is_bar(node) and not node.is_call("offset")]
        return Side(block, tuple(offsets), tuple(bars), tuple(mentioned))

    def block(self, terms: list[int], nodes: list[Node], tree: Node) -> Block:
        used = {old: new for new, old in enumerate(_members(reduce(or_, terms, 0)))}
        holders = dict.fromkeys(used, 0)  # by variable, the bit set of the terms so far that have it
        margins = []
        for position, term in enumerate(terms):
            members = _members(term)
            self.charge(len(members) ** 2, tree)
            margins.append(tuple(_shared(holders, members, without) for without in members))
            for member in members:
                holders[member] |= 1 << position
        positions = tuple(tuple(used[i] for i in _members(term)) for term in terms)
        return Block(self.intercept, tuple(nodes[i] for i in used), positions, tuple(margins))

    def expand(self, node: Node, adding: bool) -> list[int]:
        if node.kind == "paren":
            return self.expand(node.args[0], adding)
        if node.kind == "literal":
            if isinstance(node.value, str) or node.value not in (0, 1):
                hint = "Put a name in backticks, and arithmetic inside I()."
                raise self.fail(node, f"{node.text} is not a term. {hint}")
            self.intercept = bool(node.value) == adding
            return []
        if node.value == "~" and node.kind != "name":
            raise self.fail(node, "A formula has only one ~.")
        if node.kind == "sum" or (node.kind == "unary" and node.value != "!"):
            return self.add(node, adding)
        if node.is_operator("^"):
            return self.power(node, adding)
        if node.is_operator(":", "*", "/", "%in%"):
            return self.combine(node, adding)
        if node.text == "." and self.dot is not None:
            columns = (name_node(name, node.start, node.end) for name in self.dot)
            return self.distinct(map(self.variable, columns), node)
        return [self.variable(node)]

    def variable(self, node: Node) -> int:
        return 1 << self.variables.setdefault(node.text, (len(self.variables), node))[0]

    def add(self, node: Node, adding: bool) -> list[int]:
        terms: dict[int, None] = {}
        for sign, child in zip(node.tags or (node.value,), node.args, strict=True):
            known, before = len(self.variables), (len(terms), self.intercept)
            for term in self.expand(child, adding == (sign == "+")):
                if sign == "+":
                    terms[term] = None
                else:
                    terms.pop(term, None)
            if sign == "-":
                unknown = [variable for _, variable in islice(self.variables.values(), known, None)]
                self.idle += unknown or [child] * (before == (len(terms), self.intercept))
            self.check_count(len(terms), node)
        return list(terms)

    def combine(self, node: Node, adding: bool) -> list[int]:
        left, right = (self.expand(child, adding) for child in node.args)
        if not left or not right:
            hint = "Arithmetic goes inside I()."
            raise self.fail(node, f"{node.value} needs a variable on each side. {hint}")
        if node.value == "%in%":
            return self.cross(left, [reduce(or_, right)], node)
        if node.value == "/":
            return self.distinct(left + self.cross([reduce(or_, left)], right, node), node)
        products = self.cross(left, right, node)
        return products if node.value == ":" else self.distinct(left + right + products, node)

    def power(self, node: Node, adding: bool) -> list[int]:
        exponent = node.args[1].bare()
        power = exponent.value
        if not (isinstance(power, float) and power >= 1 and power.is_integer()):
            message = f"The power after ^ has to be a whole number from 1 up, not {exponent.text}."
            raise self.fail(exponent, message + " Arithmetic goes inside I().")
        terms = base = self.expand(node.args[0], adding)
        for _ in range(min(int(power), len(base)) - 1):
            terms = self.cross(base, terms, node)
        return terms

    def cross(self, left: list[int], right: list[int], node: Node) -> list[int]:
        self.charge(len(left) * len(right), node)
        return self.distinct((a | b for a in left for b in right), node)

    def distinct(self, terms: Iterable[int], node: Node) -> list[int]:
        seen: dict[int, None] = {}
        for term in terms:
            seen[term] = None
            self.check_count(len(seen), node)
        return list(seen)

    def check_count(self, count: int, node: Node) -> None:
        if count > MAX_TERMS:
            raise self.fail(node, f"This expands past the limit of {MAX_TERMS:,} terms.")

    def charge(self, products: int, node: Node) -> None:
        self.work += products
        if self.work > MAX_PRODUCTS:
            raise self.fail(node, f"This expands past the limit of {MAX_PRODUCTS:,} products.")

    def bars(self, node: Node) -> list[Bar]:
        """The random terms of one bar, one for each grouping factor."""
        bar, structure = node.args[0] if node.kind == "call" else node, self.structure(node)
        effects, groups = bar.args
        side = self.side(effects)
        for inner in side.bars + side.offsets:
            raise self.fail(inner, f"{inner.text} cannot stand inside a random term.")
        if not side.block.terms and not side.block.intercept:
            raise self.fail(node, f"The random term ({bar.text}) has no columns.")
        if structure.serial and (side.block.intercept or side.block.terms != ((0,),)):
            time = side.block.variables[0].text if side.block.variables else "factor(time)"
            example = f"{node.value}(0 + {time} | {groups.text})"
            raise self.fail(
                node, f"{node.value}() takes one factor of times and no intercept, as in {example}."
            )
        if independent := structure == STRUCTURES["diag"]:
            structure = Structure()
        start = f"{node.value if structure.pattern else ''}({effects.text} {bar.value} "
        return [
            Bar(side.block, parts, independent, structure, f"{start}{group_name(parts)})", side.mentioned)
            for parts in self.groups(groups)
        ]

    def structure(self, node: Node) -> Structure:
        if node.kind != "call":
            return STRUCTURES["diag" if node.value == "||" else "us"]
        structure, (bar, *options) = STRUCTURES[node.value], node.args
        if options:
            if structure.pattern is None:
                raise self.fail(options[0], "us() has an SD for each column, and takes no option.")
            if len(options) > 1 or node.tags[1] not in ("hom", "") or options[0].text not in _TRUTH:
                raise self.fail(options[-1], f"{node.value}() takes one option, hom = TRUE or hom = FALSE.")
            structure = structure._replace(homogeneous=_TRUTH[options[0].text])
        if bar.value == "||" and structure.pattern is None:
            return STRUCTURES["diag"]
        if bar.value == "||" and structure.pattern and structure.pattern.correlated:
            raise self.fail(bar, f"{node.value}() gives the effects a correlation, which || denies. Write |.")
        return structure

    def groups(self, node: Node) -> list[tuple[Node, ...]]:
        """The grouping factors after a bar. lme4 reverses them if any is nested: `a/b` is `b:a`, then `a`."""
        side = self.side(node)
        strays = [n for n in side.mentioned if n.kind not in ("name", "call")]
        if strays or side.bars or side.offsets or not side.block.terms or _has(node, _is_no_group):
            raise self.fail(node, f"{node.text} is not a grouping factor. Write a column, a:b or a/b.")
        found = [tuple(side.block.variables[i] for i in term) for term in side.block.terms]
        if max(len(found), *map(len, found)) > MAX_GROUP_PARTS:
            raise self.fail(node, f"This is past the limit of {MAX_GROUP_PARTS} grouping factors.")
        nested = _has(node, lambda inner: inner.is_operator("/"))
        return [parts[::-1] for parts in reversed(found)] if nested else found


def _has(node: Node, test: Callable[[Node], bool]) -> bool:
    """Whether a part of the expression passes the test, leaving out the arguments of calls."""
    return test(node) or (node.kind != "call" and any(_has(child, test) for child in node.args))


def _is_no_group(node: Node) -> bool:
    return node.kind in ("literal", "unary") or node.text == "." or (node.kind == "sum" and "-" in node.tags)


def _shared(holders: dict[int, int], members: list[int], without: int) -> bool:
    """Whether one earlier term has all the other members."""
    terms = -1
    for member in members:
        if member != without:
            terms &= holders[member]
    return terms != 0
