"""Expanding a formula into its terms, in R's order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import ArgumentError, FormulaError
from .syntax import Node, parse

MOST_COLUMNS = 5000
_Terms = list[frozenset[str]]


@dataclass(frozen=True)
class Formula:
    """A formula's parts. Variables are identified by their R code, such as ``"log(x)"``.

    Attributes
    ----------
    terms : tuple of tuple of str
        Each term's variables.
    variables : tuple of str
        Every variable, even of a term that was subtracted: R drops rows that lack any of them.
    """

    text: str
    response: str
    terms: tuple[tuple[str, ...], ...]
    intercept: bool
    offsets: tuple[str, ...]
    variables: tuple[str, ...]


def read_formula(text: str, columns: Sequence[str]) -> Formula:
    """Expand ``text``; ``columns`` are what a dot stands for."""
    if not isinstance(text, str):
        raise ArgumentError(f"formula must be a string such as 'y ~ x', not {text!r}.")
    tree = parse(text)
    if (tree.kind, tree.text, len(tree.args)) != ("operator", "~", 2):
        raise FormulaError(f"{text!r} has no response. Write it as 'response ~ terms'.")
    response, right = tree.args
    expander = _Expander([name for name in columns if name not in response.columns()])
    expander.variable(response)
    found = expander.expand(right)
    order = list(expander.variables)
    if any(order[0] in term for term in found):
        raise FormulaError(f"The response {order[0]!r} is also a predictor. Remove it.")
    offsets = [name for name, node in expander.variables.items() if node.function == "offset"]
    if any(len(term) > 1 and term & set(offsets) for term in found):
        raise FormulaError("offset() cannot be part of an interaction. Add it as its own term.")
    kept = sorted((term for term in found if not term & set(offsets)), key=len)
    terms = tuple(tuple(sorted(term, key=order.index)) for term in kept)
    return Formula(text, order[0], terms, expander.intercept, tuple(offsets), tuple(order))


def _products(left: _Terms, right: _Terms, node: Node) -> _Terms:
    found: dict[frozenset[str], None] = {}
    for first in left:
        found |= dict.fromkeys(first | second for second in right)
        if len(found) > MOST_COLUMNS:
            raise FormulaError(
                f"{node.code()[:100]!r} expands to more than {MOST_COLUMNS:,} terms, which is the "
                "limit. Write out the interactions that you need."
            )
    return list(found)


class _Expander:
    def __init__(self, dot: Sequence[str]) -> None:
        self.dot = dot
        self.variables: dict[str, Node] = {}
        self.intercept = True

    def variable(self, node: Node) -> frozenset[str]:
        self.variables.setdefault(node.code(), node)
        return frozenset([node.code()])

    def expand(self, node: Node, adding: bool = True) -> _Terms:
        if node.kind == "number" and float(node.text.rstrip("L")) in (0, 1):
            self.intercept = bool(float(node.text.rstrip("L"))) == adding
            return []
        if node.kind == "name" and node.text == ".":
            return [self.variable(Node("name", name)) for name in self.dot]
        if node.kind in ("name", "call"):
            return [self.variable(node)]
        if node.kind != "operator":
            raise FormulaError(f"{node.code()} cannot be a term. Wrap arithmetic in I().")
        if node.text in ("|", "~", "$"):
            raise FormulaError(
                f"{node.code()!r} is not supported. Use plain column names; for a random effect, "
                "pass cluster= and adjust the fit with bridges.RandomEffect()."
            )
        if node.text not in ("(", "+", "-", "*", "/", ":", "^", "%in%"):
            return [self.variable(node)]
        if len(node.args) == 1:
            inner = self.expand(node.args[0], adding != (node.text == "-"))
            return [] if node.text == "-" else inner
        return list(dict.fromkeys(self.combine(node, adding)))

    def combine(self, node: Node, adding: bool) -> _Terms:
        left = self.expand(node.args[0], adding)
        if node.text == "^":
            power = node.args[1]
            if not power.text.isdigit() or power.kind != "number" or int(power.text) < 2:
                raise FormulaError(f"{node.code()!r} needs a whole power above 1; or use I().")
            result = left
            for _ in range(min(int(power.text), len(left)) - 1):
                result = _products(left, result, node)
            return result
        right = self.expand(node.args[1], adding != (node.text == "-"))
        if node.text == "+":
            return left + right
        if node.text == "-":
            return [term for term in left if term not in right]
        if not (left and right):
            raise FormulaError(f"{node.code()!r} combines a term with nothing. Use I() for sums.")
        if node.text == "%in%":
            return [term.union(*right) for term in left]
        if node.text == "/":
            return left + [term.union(*left) for term in right]
        products = _products(left, right, node)
        return products if node.text == ":" else left + right + products
