"""The Python in a patsy or formulaic term, as R code. Its values are checked before it is used."""

from __future__ import annotations

import ast
import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from ..formula.evaluate import evaluate, numeric
from ..formula.syntax import Node, parse, quote_name

_OPERATORS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.Mod: "%%",
    ast.FloorDiv: "%/%", ast.BitAnd: "&", ast.BitOr: "|", ast.Lt: "<", ast.LtE: "<=",
    ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
    ast.USub: "-", ast.UAdd: "+", ast.Invert: "!",
}  # fmt: skip
# NumPy's functions and pandas' methods that R writes in another way.
_IN_R = {
    "power": "{}^{}", "pow": "{}^{}", "square": "{}^2", "reciprocal": "1/{}", "negative": "-{}",
    "add": "{} + {}", "subtract": "{} - {}", "sub": "{} - {}", "multiply": "{} * {}",
    "mul": "{} * {}", "divide": "{}/{}", "div": "{}/{}", "absolute": "abs({})", "fabs": "abs({})",
    "ceil": "ceiling({})", "minimum": "pmin({}, {})", "maximum": "pmax({}, {})",
    "clip": "pmin(pmax({}, {}), {})", "where": "ifelse({}, {}, {})", "isin": "{} %in% {}",
    "to_numpy": "{}", "asarray": "{}", "astype": "1 * {}",
}  # fmt: skip
_SUMMARIES = ("mean", "std", "median", "min", "max")
_MODULES = ("np", "numpy", "math")


class _UntranslatableError(Exception):
    """R has no word for it here."""


def _tree(text: str) -> ast.expr:
    quoted = re.sub(r"`([^`]+)`", lambda match: f"Q({match[1]!r})", text)
    return ast.parse(quoted.strip(), mode="eval").body


def columns_behind(text: str, data: pd.DataFrame) -> list[str]:
    """Every column that a term names, however it does."""
    if text in data:
        return [text]
    try:
        words = list(_words(_tree(text)))
    except (SyntaxError, ValueError):
        words = [name for name in data if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]
    return [word for word in dict.fromkeys(words) if word in data]


def _words(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Name):
        yield node.id
    elif isinstance(node, ast.Attribute):
        yield node.attr
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        # A column may share its name with a function, such as "log" or "C".
        owner = [node.func.value] if isinstance(node.func, ast.Attribute) else []
        children = [*owner, *node.args, *node.keywords]
    for child in children:
        yield from _words(child)


def in_r(text: str, data: pd.DataFrame) -> str | None:
    """A variable's likely R code, or None. Means and the like are taken over ``data``."""
    if text in data:
        return quote_name(text)
    with contextlib.suppress(_UntranslatableError, SyntaxError, ValueError, IndexError, TypeError):
        node = parse(_Translator(data).code(_tree(text)))
        return (f"I({node.code(True)})") if node.kind == "operator" else node.code(True)
    return None


class _Translator:
    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data

    def code(self, node: ast.expr) -> str:
        match node:
            case ast.Name(id=name):
                return self.column(name)
            case ast.Constant(value=bool() as truth):
                return str(truth).upper()
            case ast.Constant(value=str() as text):
                return Node("string", text).code()
            case ast.Constant(value=int() | float() as number):
                return repr(number)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return f"c({', '.join(map(self.code, items))})"
            case ast.Attribute(value=ast.Name(id=module), attr="pi") if module in _MODULES:
                return "pi"
            case ast.Attribute(value=ast.Name(id=table), attr=name) if table not in self.data:
                return self.column(name)
            case ast.Subscript(value=ast.Name(), slice=ast.Constant(value=str() as name)):
                return self.column(name)
            case ast.Attribute(value=owner, attr="values"):
                return self.code(owner)
            case ast.UnaryOp(op=op, operand=only) if type(op) in _OPERATORS:
                return _filled(_OPERATORS[type(op)] + "{}", [self.code(only)])
            case (
                ast.BinOp(left=left, op=op, right=right)
                | ast.Compare(left=left, ops=[op], comparators=[right])
            ) if type(op) in _OPERATORS:
                template = f"{{}} {_OPERATORS[type(op)]} {{}}"
                return _filled(template, [self.code(left), self.code(right)])
            case ast.Call(func=ast.Name(id=name)):
                return self.call(name, node.args, node.keywords)
            case ast.Call(func=ast.Attribute(value=owner, attr=name)):
                is_method = not (isinstance(owner, ast.Name) and owner.id in _MODULES)
                return self.call(name, [owner] * is_method + node.args, node.keywords)
        raise _UntranslatableError

    def column(self, name: str) -> str:
        if name not in self.data:
            raise _UntranslatableError
        return quote_name(name)

    def call(self, name: str, args: list[ast.expr], keywords: list[ast.keyword]) -> str:
        if name == "Q":
            return self.column(ast.literal_eval(args[0]))
        if name == "C":
            # The contrasts are read off the design matrix.
            return f"C({self.code(args[0])})"
        codes = [self.code(arg) for arg in (args[:1] if name == "astype" else args)]
        if name in (*_SUMMARIES, "center", "standardize"):
            return self.with_summary(name, codes[0])
        if name in _IN_R and not keywords:
            return _filled(_IN_R[name], codes)
        named = [f"{quote_name(str(word.arg))} = {self.code(word.value)}" for word in keywords]
        return f"{name}({', '.join([*codes, *named])})"

    def with_summary(self, name: str, code: str) -> str:
        values = pd.Series(numeric(evaluate(code, self.data)))
        if name in _SUMMARIES:
            return repr(float(values.agg(name)))
        centred = _filled("{} - {}", [code, repr(float(values.mean()))])
        if name == "center":
            return centred
        return _filled("{}/{}", [centred, repr(float(values.std(ddof=0)))])


def _filled(template: str, codes: list[str]) -> str:
    """A template with some code in it, in brackets where it would otherwise be read differently."""
    shape = parse(template.format(*(f"operand{k}" for k in range(len(codes)))))

    def grafted(node: Node) -> Node:
        if node.kind == "name":
            return parse(codes[int(node.text.removeprefix("operand"))])
        return replace(node, args=tuple(map(grafted, node.args)))

    plain = template.format(*codes)
    return plain if parse(plain) == grafted(shape) else template.format(*map(_bracketed, codes))


def _bracketed(code: str) -> str:
    return f"({code})" if parse(code).kind == "operator" else code
