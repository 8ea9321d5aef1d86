"""Numbers that carry their derivatives, so that a model is written once, as arithmetic."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import scipy
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

# A float, an array or a Dual.
Number: TypeAlias = Any

# For each ufunc, the derivative in each argument, from the result and the arguments.
_RULES: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda *_: 1.0, lambda *_: 1.0),
    "subtract": (lambda *_: 1.0, lambda *_: -1.0),
    "negative": (lambda *_: -1.0,),
    "multiply": (lambda _, a, b: b, lambda _, a, b: a),
    "divide": (lambda _, a, b: 1 / b, lambda result, a, b: -result / b),
    "power": (lambda _, a, b: b * a ** (b - 1), lambda result, a, b: result * np.log(a)),
    "sqrt": (lambda result, _: 0.5 / result,),
    "exp": (lambda result, _: result,),
    "log": (lambda _, a: 1 / a,),
    "expit": (lambda result, _: result * (1 - result),),
    "logit": (lambda _, a: 1 / (a * (1 - a)),),
    "ndtr": (lambda _, a: scipy.stats.norm.pdf(a),),
}


class Dual(NDArrayOperatorsMixin):
    """A ``value`` with its elementwise derivative in each of several named quantities."""

    def __init__(self, value: ArrayLike, partials: Mapping[Any, Any]) -> None:
        self.value, self.partials = value, partials

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Number, **_: object) -> Number:
        values = [value_of(item) for item in inputs]
        name = ufunc.__name__
        if method != "__call__" or name not in (*_RULES, "matmul"):
            raise TypeError(
                f"{name} has no derivative here. Use arithmetic, or {list(_RULES)[6:]}."
            )
        result = ufunc(*values)
        if name == "matmul":
            left, right = values
            by_left = _mapped(inputs[0], result, lambda d: d @ right)
            return chain(
                result, (1.0, by_left), (1.0, _mapped(inputs[1], result, lambda d: left @ d))
            )
        pairs = zip(_RULES[name], inputs, strict=True)
        return chain(
            result, *((rule(result, *values), x) for rule, x in pairs if isinstance(x, Dual))
        )

    def __getitem__(self, key: Any) -> Dual:
        return _mapped(self, np.asarray(self.value)[key], lambda partial: partial[key])


def value_of(number: Number) -> Any:
    """The value alone."""
    return number.value if isinstance(number, Dual) else number


def chain(value: ArrayLike, *arguments: tuple[Number, Number]) -> Number:
    """A function's ``value``, given pairs of its derivative in an argument and that argument."""
    partials: dict[Hashable, Any] = {}
    for slope, argument in arguments:
        if isinstance(argument, Dual):
            for key, partial in argument.partials.items():
                term = _product(slope, partial)
                partials[key] = partials[key] + term if key in partials else term
    return Dual(value, partials) if partials else value


def _product(first: Any, second: Any) -> Any:
    # Most factors are 1, and skipping them spares a pass over the rows.
    if isinstance(first, float) and first == 1:
        return second
    return first if isinstance(second, float) and second == 1 else first * second


def _mapped(number: Number, value: Any, linear: Callable[[Any], Any]) -> Number:
    if not isinstance(number, Dual):
        return value
    shape = np.shape(number.value)
    return Dual(value, {k: linear(np.broadcast_to(d, shape)) for k, d in number.partials.items()})


def inverse_of(matrices: Number) -> Number:
    """The inverse of a matrix, or of each in a stack."""
    value = value_of(matrices)
    if value.shape[-1] == 1:
        return 1 / matrices
    inverse = np.linalg.inv(value)
    return _mapped(matrices, inverse, lambda partial: -inverse @ partial @ inverse)


def log_determinant(matrices: Number) -> Number:
    """The log determinant of a symmetric positive definite matrix, or of each in a stack."""
    value = value_of(matrices)
    if value.shape[-1] == 1:
        return np.log(matrices[..., 0, 0])
    inverse = np.linalg.inv(value)
    return _mapped(matrices, np.linalg.slogdet(value)[1], lambda d: (inverse * d).sum((-2, -1)))


def total(numbers: Iterable[Number]) -> Number:
    """The sum of some numbers, without the pass that adding the first to zero takes."""
    first, *rest = numbers
    return sum(rest, first)
