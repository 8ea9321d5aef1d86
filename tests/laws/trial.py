"""Running the laws on one case, and keeping the score."""

import re
import traceback
import warnings
from dataclasses import dataclass, field

import numpy as np

import indirect_nb as inb

from .analysis import Analysis, Case
from .cures import missing_cures
from .operations import OPERATIONS, drawing
from .refusals import declared


class RefusedError(Exception):
    """A step was refused, and the trial has judged that already."""


@dataclass
class Score:
    """``agreed`` counts comparisons; ``refused`` and ``wrong`` list steps."""

    case: Case
    agreed: int = 0
    refused: set = field(default_factory=set)
    wrong: list = field(default_factory=list)


class Trial:
    def __init__(self, case):
        self.case, self.analysis, self.score, self.law = case, Analysis(case), Score(case), ""
        self._seen, self.verdicts = {}, {}

    def fail(self, step, why):
        self.score.wrong.append(f"{self.law}, {step}: {why}")

    def step(self, name, function, *arguments):
        """Run one step, which must be refused if and only if the table says so."""
        expected = declared(self.case, name)
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", inb.IndirectWarning)
                result = function(*arguments)
        except inb.IndirectError as error:
            self._advised(name, str(error))
            if any(re.search(refusal.says, str(error)) for refusal in expected):
                self.score.refused.add(name)
            else:
                self.fail(name, f"a refusal that is not declared: {error}")
            raise RefusedError from None
        except Exception:
            self.fail(name, f"a raw exception: {traceback.format_exc(limit=-2)}")
            raise RefusedError from None
        if expected:
            self.fail(name, f"declared as refused, but it ran: {expected[0].reason}")
        for warning in caught:
            if warning.category is inb.IndirectWarning:
                self._advised(name, str(warning.message))
        return result

    def _advised(self, step, message):
        for cure in missing_cures(message, self.analysis, step):
            self.fail(step, f"it advises {cure}, which does not exist: {message}")

    def fit(self, analysis=None):
        analysis = analysis or self.analysis
        if analysis not in self._seen:
            self._seen[analysis] = self.step("adjust", analysis.fit)
        return self._seen[analysis]

    def observe(self, analysis, operation):
        """An operation's numbers, or None if it is refused."""
        fit, key = self.fit(analysis), (analysis, operation)
        if key not in self._seen:
            try:
                found = self.step(operation, OPERATIONS[operation], analysis, fit)
                self._seen[key] = np.asarray(found, dtype=float)
                self.verdicts[key] = getattr(found, "attrs", {}).get("verdict")
            except RefusedError:
                self._seen[key] = None
        return self._seen[key]

    def holds(self, step, condition, why):
        if condition:
            self.score.agreed += 1
        else:
            self.fail(step, why)

    def equal(self, step, ours, theirs, tolerance=1e-5):
        ours, theirs = np.ravel(ours).astype(float), np.ravel(theirs).astype(float)
        same = ours.shape == theirs.shape and np.allclose(
            ours, theirs, rtol=tolerance, atol=tolerance / 10, equal_nan=True
        )
        self.holds(step, same, f"{ours.round(5)[:8]} against {theirs.round(5)[:8]}")

    def same(self, what, other, tolerance=1e-5, but=()):
        """Every operation gives the same for another analysis."""
        for operation in (n for n in OPERATIONS if n not in (*but, *drawing(self.analysis))):
            ours, theirs = self.observe(self.analysis, operation), self.observe(other, operation)
            if ours is not None and theirs is not None:
                self.equal(f"{what}, {operation}", theirs, ours, tolerance)

    def near(self, what, first, second, gap, stretch):
        """Two estimators of one thing are within ``gap`` standard errors, and those in a ratio."""
        (one, error), (two, other) = (
            np.asarray(OPERATIONS["intervals"](*s))[:2] for s in (first, second)
        )
        close = abs(one - two) <= gap * error and abs(np.log(error / other)) <= np.log(stretch)
        self.holds(what, close, f"{one:.4f} ({error:.4f}) against {two:.4f} ({other:.4f})")
