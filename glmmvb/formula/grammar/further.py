"""`ziformula` and `dispformula`: one side of a formula, with fixed effects and offsets."""

from __future__ import annotations

from typing import Any

from glmmvb.families.further import DISP, ZI
from glmmvb.formula.grammar.algebra import Expander, is_bar
from glmmvb.formula.grammar.syntax import Node, check_text, error_at, parse_expression


def one_sided(source: str, part: str) -> Node:
    tree, argument = parse_expression(source), f"{part}formula"
    if not (tree.kind == "unary" and tree.value == "~"):
        raise error_at(source, tree.start, tree.end, f'{argument} starts with the ~, as in "~ 1" or "~ x".')
    for node in tree.walk():
        if is_bar(node) and (node is tree.args[0] or node in Expander(source).side(tree.args[0]).bars):
            message = f"{argument} takes fixed effects and offsets, and no random term such as ({node.text})."
            raise error_at(source, node.start, node.end, message)
        if node.text == ".":
            raise error_at(source, node.start, node.end, f"{argument} takes no dot. Write its terms out.")
    return tree


def given_parts(ziformula: Any, dispformula: Any) -> tuple[tuple[str, str], ...]:
    """Those that change the model, each after its part. As in glmmTMB, "~ 0" and "~ 1" are the defaults."""
    parts = []
    for part, source in ((ZI, ziformula), (DISP, dispformula)):
        if source is None:
            continue
        check_text(source, f"{part}formula")
        side = Expander(source).side(one_sided(source, part).args[0])
        if side.block.terms or side.offsets or side.block.intercept == (part == ZI):
            parts.append((part, source))
    return tuple(parts)
