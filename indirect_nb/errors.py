"""Errors that the user can mend, and checks of arguments that raise them."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

from .findings import Finding
from .findings import IndirectWarning as IndirectWarning
from .findings import doubt as doubt


class IndirectError(ValueError):
    """Base class of every error that the caller can mend.

    Attributes
    ----------
    best : Series or None
        After a failed search, the parameters that came closest.
    trace : DataFrame or None
        The points that it tried, each with its distance ``H``.
    """

    best: Any = None
    trace: Any = None


class ArgumentError(IndirectError):
    """An argument has a value, type or shape that cannot be used."""


class DataError(IndirectError):
    """The data cannot support the requested fit."""


class ContradictionError(DataError):
    """The data contradict the analysis. ``finding`` says how, and what to do."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(finding)
        self.finding = finding


class FormulaError(IndirectError):
    """A formula cannot be read, or holds a term that the engine or bridge cannot handle."""


class NoClosedFormError(ArgumentError):
    """A bridge's own mathematics does not reach this fit, so it takes a general route."""


class ConvergenceError(IndirectError):
    """An iteration ended without a solution."""


class BudgetError(ConvergenceError):
    """A simulated bridge has used all the evaluations that it was allowed."""


class IdentificationError(IndirectError):
    """The equations do not determine every parameter."""


class UnreachableError(IndirectError):
    """No parameter value makes the bridge produce the naive estimate."""


class SingularCovarianceError(IndirectError):
    """A covariance matrix that must be inverted is singular."""


class SimulationError(IndirectError):
    """A user's simulator or statistic failed."""


class WorkerError(SimulationError):
    """A process that ran replicates died."""


class RError(IndirectError):
    """R signalled an error."""


class RUnavailableError(RError):
    """R, rpy2 or an R package is missing or mismatched."""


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


def check_count(name: str, value: object, least: int) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ArgumentError(f"{name} must be a whole number of at least {least}, not {value!r}.")
