"""Scale: what an estimate's coefficients mean."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..numerics.linear import Array

# An outcome rarer than this makes odds and hazard ratios close to risk ratios.
RARE = 0.15
RATIOS = ("risk ratio", "odds ratio", "hazard ratio", "rate ratio", "ratio of means")
GIVEN_OFFSET = "offset="


@dataclass(frozen=True)
class Scale:
    """What some coefficients mean. None is unknown, and an operation that needs it refuses.

    Attributes
    ----------
    link : str or None
        R's name for it; a Cox model's is ``"log"``.
    ratio : str or None
        What an exponentiated slope is called, if it is a ratio.
    slopes : frozenset of str or None
        The parameters that are slopes, unlike an intercept or a spread.
    transform : str or None
        The function that the formula applies to the response, or ``"none"``.
    event : str or None
        For a factor as the response, the level that is modelled.
    offsets : tuple of str
        The formula's offset terms, and ``GIVEN_OFFSET`` for one that was given as an argument.
    bases : dict
        For each term that takes constants from the data, its code with those written out.
    prevalence : float or None
        The share of the population that has the outcome.
    published : bool
        Whether the user typed the numbers in. E-values then take them as log risk ratios.
    shares : str or None
        The column whose levels' shares they are, if they are.
    derived : callable or None
        If the first few parameters fix the others: from the values to those that they should be,
        and the derivatives of these in the first few.
    """

    link: str | None = None
    ratio: str | None = None
    slopes: frozenset[str] | None = None
    transform: str | None = None
    event: str | None = None
    offsets: tuple[str, ...] = ()
    bases: Mapping[str, str] = field(default_factory=dict)
    prevalence: float | None = None
    published: bool = False
    shares: str | None = None
    derived: Callable[[Array], tuple[Array, Array]] | None = None

    def transformed(self) -> Scale:
        """That of any function of the coefficients."""
        return Scale(published=self.published)

    def slopes_among(self, names: Sequence[str]) -> list[str]:
        """The slopes; where those are unknown, all but an intercept."""
        if self.slopes is None:
            return [name for name in names if name != "(Intercept)"]
        return [name for name in names if name in self.slopes]

    def renamed(self, names: Mapping[str, str]) -> Scale:
        """The same, for parameters with new names."""
        return replace(self, slopes=frozenset(names[old] for old in self.slopes_among(list(names))))

    def conflict(self, other: Scale) -> str | None:
        """What is known to make two fits' coefficients mean different things, if anything."""
        for what, first, second in (
            ("link", self.link, other.link),
            ("transform of the response", self.transform, other.transform),
            ("kind of ratio", self.ratio, other.ratio),
            ("level that counts as the event", self.event, other.event),
        ):
            if first is not None and second is not None and first != second:
                return f"the {what} ({first!r} and {second!r})"
        return None

    def rebased(self, other: Scale) -> list[str]:
        """The terms whose constants differ between two fits."""
        return [term for term, code in self.bases.items() if other.bases.get(term, code) != code]

    @classmethod
    def shared(cls, scales: Sequence[Scale]) -> Scale:
        """What holds for all of several estimates."""
        first = scales[0]
        if any((s.link, s.ratio) != (first.link, first.ratio) or first.conflict(s) for s in scales):
            return cls()
        shares = [s.prevalence for s in scales if s.prevalence is not None]
        agreed = len(shares) == len(scales) and len({share < RARE for share in shares}) == 1
        slopes = [s.slopes for s in scales if s.slopes is not None]
        return replace(
            first,
            slopes=frozenset().union(*slopes) if len(slopes) == len(scales) else None,
            prevalence=float(np.mean(shares)) if agreed else None,
            published=all(s.published for s in scales),
            shares=first.shares if all(s.shares for s in scales) else None,
            derived=None,
        )


def slopes_of_terms(terms: Mapping[str, Iterable[str]]) -> frozenset[str]:
    """The parameters of every term but the intercept."""
    return frozenset(n for label, group in terms.items() if label != "(Intercept)" for n in group)


def ratio_name(link: str, binary: bool, counts: bool) -> str | None:
    """What a link's exponentiated slope is called, for a 0/1 response, counts, or neither."""
    if link != "log":
        return {"logit": "odds ratio", "cloglog": "hazard ratio"}.get(link)
    return "risk ratio" if binary else "rate ratio" if counts else "ratio of means"
