"""Decorators that put findings on what a function returns."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import numpy as np

from ..findings import Finding, HasFindings, collect_findings, lasting, merged, report
from .marked_tables import with_findings

P = ParamSpec("P")
T = TypeVar("T")


def records_findings(function: Callable[P, T]) -> Callable[P, T]:
    """Keep on the result whatever is reported while ``function`` runs, and pass it on."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        return _holding(*_run(function, *args, **kwargs))

    return wrapper


def inherits_findings(function: Callable[P, T]) -> Callable[P, T]:
    """The same, after those of the first argument, which are not warned of again."""
    first = next(iter(inspect.signature(function).parameters))

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        result, collected = _run(function, *args, **kwargs)
        source = args[0] if args else kwargs[first]
        inherited = lasting(source.findings) if isinstance(source, HasFindings) else ()
        return _holding(result, [*inherited, *collected])

    return wrapper


def keeps_findings(method: Callable[P, None]) -> Callable[P, None]:
    """The same for a method that returns nothing: its object keeps them."""

    @functools.wraps(method)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> None:
        with collect_findings() as collected:
            method(*args, **kwargs)
        report(*collected)
        _holding(args[0], collected)

    return wrapper


def _run(function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> tuple[T, list[Finding]]:
    """A function's result, and what it reported, which is also passed on."""
    # Overflow is caught where it matters, and named; NumPy's own warning names nothing.
    with collect_findings() as collected, np.errstate(all="ignore"):
        result = function(*args, **kwargs)
    report(*collected)
    return result, collected


def _holding(result: T, findings: Sequence[Finding]) -> T:
    if not isinstance(result, HasFindings):
        return with_findings(result, merged(findings))
    result.findings = merged(result.findings, findings)
    result._share_findings()  # noqa: SLF001
    return result
