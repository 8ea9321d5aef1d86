"""What is known of a result beside its numbers: assumptions, checks and their outcomes."""

from __future__ import annotations

import inspect
import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Final, Literal, Self, TypeAlias

Outcome: TypeAlias = Literal["passed", "failed", "untested", "information"]
Verdict: TypeAlias = Literal["no problem found", "caution", "unreliable"]
# docs/findings.md explains each.
Kind: TypeAlias = Literal[
    "method", "chosen", "assumption", "exact inputs", "approximation", "curvature",
    "reading", "import", "R", "dropped rows", "aliased terms", "weights", "clusters",
    "separation", "convergence", "several roots", "boundary", "leverage", "few units",
    "thin evidence", "standard errors", "goodness of fit", "independence", "scale",
    "true variance", "equal spread", "skewness", "drift", "error rates",
    "validation design", "typical sample", "gold standard", "wild rows", "agreement",
    "prediction", "missing values", "overlap", "balance",
    "failed replicates", "assumed values", "search", "graph weight", "correlations", "other",
]  # fmt: skip
NO_PROBLEM: Final = "no problem found"


class IndirectWarning(UserWarning):
    """A finding that should not go unseen. The result holds it too, in ``findings``."""


class Cure(str):
    """What to do about a finding: advice, as text, that may also name an argument.

    Attributes
    ----------
    argument : str or None
        The argument that cures it, which an explorer can word as one of its controls.
    value : str or None
        What to give that argument, if that is known.

    Examples
    --------
    >>> inb.Cure("Use weight='auto'.", "weight", "auto").value
    'auto'
    """

    argument: str | None
    value: str | None

    def __new__(cls, text: str = "", argument: str | None = None, value: str | None = None) -> Self:
        """Advice in words, with the argument that it comes to."""
        cure = super().__new__(cls, text)
        cure.argument, cure.value = argument, value
        return cure


@dataclass(frozen=True)
class Finding:
    """One assumption, check or remark on a result. ``str()`` gives its text and cure.

    Attributes
    ----------
    kind : str
        What it is about, such as ``"separation"``. Programs should go by this, not by the text.
    outcome : {"passed", "failed", "untested", "information"}
    text : str
    cure : Cure
        Empty if there is none.
    grave : bool
        Whether the failure makes the result unreliable. Any other calls for caution.
    warns : bool
        Whether it is issued as an :class:`IndirectWarning`, as every failure is.

    Examples
    --------
    >>> import warnings
    >>> data = pd.DataFrame({"y": [1, 3, 2, 5, None, 4], "x": range(6)})
    >>> with warnings.catch_warnings(action="ignore"):
    ...     fit = inb.glm("y ~ x", data)
    >>> fit.verdict, [f.kind for f in fit.findings if f.outcome == "failed"]
    ('caution', ['dropped rows'])
    """

    kind: Kind
    outcome: Outcome
    text: str
    cure: Cure = field(default_factory=Cure)
    grave: bool = False
    warns: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "warns", self.warns or self.outcome == "failed")

    def __str__(self) -> str:
        return f"{self.text} {self.cure}" if self.cure else self.text

    def within(self, context: str) -> Finding:
        """The same, with words before it that say which part of a result it is about."""
        return replace(self, text=f"{context} {self.text}")


def note(text: str, kind: Kind = "method") -> Finding:
    """A remark on how a result was made."""
    return Finding(kind, "information", text)


def separation_in(findings: Iterable[Finding]) -> Finding | None:
    """The one that says that some coefficient has no finite estimate, unless it was mended."""
    failed = (f for f in findings if f.outcome == "failed" and f.grave)
    return next((f for f in failed if f.kind == "separation"), None)


def merged(*groups: Iterable[Finding]) -> tuple[Finding, ...]:
    """Each finding once. A check has passed only if nothing of its kind failed."""
    findings = dict.fromkeys(itertools.chain(*groups))
    failed = {finding.kind for finding in findings if finding.outcome == "failed"}
    return tuple(f for f in findings if f.outcome != "passed" or f.kind not in failed)


def lasting(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Those that also hold of whatever is computed from a result."""
    return tuple(finding for finding in findings if finding.kind != "method")


def is_separated(findings: Iterable[Finding]) -> bool:
    """Whether they say that a fit has no finite estimate."""
    return any(finding.kind == "separation" and finding.grave for finding in findings)


def failures(findings: Iterable[Finding]) -> list[Finding]:
    """Those that failed, the grave ones first."""
    return sorted((f for f in findings if f.outcome == "failed"), key=lambda f: not f.grave)


def verdict_of(findings: Iterable[Finding]) -> Verdict:
    """What the worst of them implies."""
    worst = failures(findings)
    return NO_PROBLEM if not worst else "unreliable" if worst[0].grave else "caution"


def by_line(findings: Sequence[Finding]) -> dict[str, list[Finding]]:
    """The lines that state some findings: one for each, and a last for all the passed checks."""
    lines = {str(f): [f] for f in findings if f.outcome != "passed"}
    if passed := [f for f in findings if f.outcome == "passed"]:
        lines[f"Checks passed: {'; '.join(f.text for f in passed)}."] = passed
    return lines


class HasFindings:
    """A result, with what is known of it."""

    findings: tuple[Finding, ...] = ()

    @property
    def verdict(self) -> Verdict:
        """``"no problem found"``, ``"caution"`` or ``"unreliable"``, by the worst finding."""
        return verdict_of(self.findings)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The findings that were issued as warnings, in words."""
        return tuple(by_line([f for f in self.findings if f.warns]))

    @property
    def notes(self) -> tuple[str, ...]:
        """The other findings, in words."""
        return tuple(by_line([f for f in self.findings if not f.warns]))

    def _share_findings(self) -> None:
        """Hand the findings to any tables and tests that the result holds as attributes."""


_collector: ContextVar[list[Finding] | None] = ContextVar("findings", default=None)


@contextmanager
def collect_findings() -> Iterator[list[Finding]]:
    """Gather findings in a list instead of warning. Safe in threads, unlike ``catch_warnings``."""
    collected: list[Finding] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)


def report(*findings: Finding) -> None:
    """Hand findings to the enclosing collector or, without one, warn at the caller's line."""
    collected = _collector.get()
    for finding in findings:
        if collected is None:
            if finding.warns:
                warnings.warn(str(finding), IndirectWarning, stacklevel=_frames_to_caller())
        elif finding not in collected:
            collected.append(finding)


def _frames_to_caller() -> int:
    frame, count = inspect.currentframe(), 0
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("indirect_nb."):
        frame, count = frame.f_back, count + 1
    return count


def checking(kind: Kind, claim: str) -> None:
    """Report a check. It counts as passed unless a failure of its kind is reported too."""
    report(Finding(kind, "passed", claim))


def chosen(text: str) -> None:
    """Say that the data chose a method. The summary and the methods paragraph repeat it."""
    report(note(text, "chosen"))


def warn(kind: Kind, text: str, cure: str = "", *, grave: bool = False) -> None:
    """Report a failure."""
    report(Finding(kind, "failed", text, cure if isinstance(cure, Cure) else Cure(cure), grave))


def inform(kind: Kind, text: str, cure: str = "") -> None:
    """Report something that the user must be told, though it casts no doubt on the result."""
    report(Finding(kind, "information", text, Cure(cure), warns=True))


def doubt(message: str) -> None:
    """Report a failure of no listed kind, as a user's own bridge may."""
    warn("other", message)
