"""Errors the user can mend, and the channel for doubts about a result."""

from __future__ import annotations

import difflib
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


class IndirectError(ValueError):
    """Base class of every error that the caller can mend."""


class ArgumentError(IndirectError):
    """An argument has a value, type or shape that cannot be used."""


class DataError(IndirectError):
    """The data cannot support the requested fit."""


class FormulaError(IndirectError):
    """A formula cannot be read, or holds a term that the engine or bridge cannot handle."""


class ConvergenceError(IndirectError):
    """An iteration ended without a solution."""


class IdentificationError(IndirectError):
    """The equations do not determine every parameter."""


class UnreachableError(IndirectError):
    """No parameter value makes the bridge produce the naive estimate."""


class SingularCovarianceError(IndirectError):
    """A covariance matrix that must be inverted is singular."""


class SimulationError(IndirectError):
    """A user's simulator or statistic failed."""


class RError(IndirectError):
    """R signalled an error."""


class RUnavailableError(RError):
    """R, rpy2 or an R package is missing or mismatched."""


class IndirectWarning(UserWarning):
    """Doubt about a result. The same text appears in the result's ``summary()``."""


_collector: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


def doubt(message: str) -> None:
    """Hand a doubt to the enclosing collector or, without one, warn at the caller's line."""
    collected = _collector.get()
    if collected is not None:
        if message not in collected:
            collected.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("indirect_nb."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IndirectWarning, stacklevel=level)


@contextmanager
def collect_doubts() -> Iterator[list[str]]:
    """Gather doubts in a list instead of warning. Safe in threads, unlike ``catch_warnings``."""
    collected: list[str] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)


_checks: ContextVar[list[str] | None] = ContextVar("checks", default=None)


def checked(what: str) -> None:
    """Note that an assumption was tested on the data, whatever the outcome."""
    if (collected := _checks.get()) is not None and what not in collected:
        collected.append(what)


@contextmanager
def collect_checks() -> Iterator[list[str]]:
    """Gather what :func:`checked` is told."""
    collected: list[str] = []
    token = _checks.set(collected)
    try:
        yield collected
    finally:
        _checks.reset(token)


def records_doubts(function: Callable[P, T]) -> Callable[P, T]:
    """Make doubts raised inside ``function`` both warnings and entries of ``result.warnings``."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        # Overflow is caught where it matters, and named; NumPy's own warning names nothing.
        with collect_doubts() as collected, np.errstate(all="ignore"):
            result: Any = function(*args, **kwargs)
        result.warnings = tuple(dict.fromkeys([*result.warnings, *collected]))
        for message in collected:
            doubt(message)
        return result

    return wrapper


def listed(names: Iterable[object], limit: int = 12) -> str:
    """Quote names for a message."""
    items = [repr(str(name)) for name in names]
    more = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """Word the message for a name that is not among the ``known`` ones."""
    choices = [str(choice) for choice in known]
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"There is no {kind} {name!r}.{hint} Choose from: {listed(choices, 25)}."


def check_choice(kind: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option that is not one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(unknown(kind, value, choices))


def check_function(name: str, value: object) -> None:
    """Refuse anything that cannot be called."""
    if not callable(value):
        raise ArgumentError(f"{name} must be a function, not {type(value).__name__}.")


def check_text(name: str, value: object) -> None:
    """Refuse anything but one string."""
    if not isinstance(value, str):
        raise ArgumentError(f"{name} must be one name, in quotes, not {type(value).__name__}.")


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ArgumentError(f"{name} must be a whole number of at least {least}, not {value!r}.")
