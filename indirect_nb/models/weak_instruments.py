"""The strength of linear instruments, and Anderson and Rubin's intervals from the reduced form."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..core.estimate import Estimate
from ..core.hypotheses import OtherInterval
from ..numerics.linear import Array, inverse
from .inverted_moments import Inversion, is_weak, lowest_of, report_strength, standardised_by


@dataclass(frozen=True)
class _ReducedForm:
    """The regressions of the response and of each endogenous column on all the instruments.

    ``excluded`` is an orthonormal basis for the instruments, apart from the ``exogenous`` columns.
    """

    fit: Estimate
    columns: Array
    exogenous: Array
    excluded: Array
    residuals: Array
    own: Array
    made: dict[int | None, Inversion] = field(default_factory=dict)

    def noise(self, weights: Array, residuals: Array) -> Array:
        """The covariance of ``weights.T @ columns``, for the columns with these residuals."""
        units = self.fit.sampling.units
        rows = (weights[:, :, None] * residuals[:, None]).reshape(len(weights), -1)
        return units.noise(rows).cov * (1 if units.codes is None else len(units) / (len(units) - 1))

    def strengths(self) -> Array:
        """Each endogenous column's effective F, given the others."""
        gain, count = inverse(self.excluded.T @ self.columns[:, 1:]), self.excluded.shape[1]
        steps = gain @ gain.T / np.linalg.norm(gain, axis=1)
        noises = [
            np.trace(self.noise(self.excluded, self.residuals[:, 1:] @ step[:, None]))
            for step in steps.T
        ]
        return count / (count - len(gain) + 1) / np.clip(noises, 1e-300, None)

    def _tests_of(self, k: int) -> tuple[Inversion, int]:
        """Those that cover a coefficient, made when first wanted, and its place among them."""
        if (key := k if self.own[k] else None) not in self.made:
            self.made[key] = self._tests(key)
        return self.made[key], int((~self.own[: None if self.own[k] else k]).sum())

    def ends(self, k: int, alpha: float) -> tuple[float, float]:
        """A coefficient's interval."""
        tests, place = self._tests_of(k)
        return tests.ends(place, alpha)

    def pvalue(self, k: int, value: float) -> float:
        """The test that agrees with it."""
        tests, place = self._tests_of(k)
        return tests.pvalue(place, value)

    def _tests(self, k: int | None) -> Inversion:
        """Of the endogenous coefficients and then, if given, of the exogenous one at ``k``."""
        fit, weights, places = self.fit, self.excluded, np.flatnonzero(~self.own)
        if k is not None:
            row = inverse(self.exogenous.T @ self.exogenous)[self.own[:k].sum()]
            weights, places = np.c_[weights, self.exogenous @ row], np.append(places, k)
        means, width = weights.T @ self.columns, self.columns.shape[1]
        cov = self.noise(weights, self.residuals).reshape(*means.shape, *means.shape)

        def standardised(theta: Array) -> Array:
            mix = np.append(1, -theta[: width - 1])
            gaps = means @ mix
            gaps[-1] -= theta[width - 1 :].sum()
            return standardised_by(gaps, (cov @ mix).swapaxes(1, 2) @ mix)

        own, open_ends = fit.noise.cov[np.ix_(places, places)], np.full(len(places), np.inf)
        return Inversion(
            lowest_of(standardised, np.sqrt(np.diag(own))),
            fit.values[places],
            own,
            (-open_ends, open_ends),
            len(means) - len(places),
            min(fit.sampling.effective_size - 1, len(weights) - self.own.sum()),
            linear=True,
        )


def with_weak_intervals(fit: Estimate, columns: Array, exogenous: Array, basis: Array) -> Estimate:
    """Replace the intervals that weak instruments would spoil.

    ``columns`` are the response and the design, of which some are ``exogenous``. ``basis`` is an
    orthonormal one for all the instruments. Both hold the roots of any weights.
    """
    if exogenous.all():
        return fit
    sound, columns = columns[:, 1:][:, exogenous], columns[:, np.append(True, ~exogenous)]
    excluded = basis @ np.linalg.qr(basis.T @ sound, mode="complete")[0][:, sound.shape[1] :]
    leverages = np.einsum("ij,ij->i", basis, basis).clip(max=0.99)
    residuals = (columns - basis @ (basis.T @ columns)) / np.sqrt(1 - leverages)[:, None]
    form = _ReducedForm(fit, columns, sound, excluded, residuals, exogenous)
    strengths, cov = np.full(len(exogenous), np.inf), fit.noise.cov
    strengths[~exogenous] = form.strengths()
    # Another coefficient is as weak as its share of an endogenous one's noise makes it.
    shared = cov[:, ~exogenous] ** 2 / np.outer(np.diag(cov), np.diag(cov)[~exogenous]).clip(
        min=1e-300
    )
    strengths[exogenous] = (strengths[~exogenous] / shared.clip(min=1e-100)).min(axis=1)[exogenous]
    weak = is_weak(strengths, excluded.shape[1] - (~exogenous).sum() + 1)
    report_strength(fit.names, strengths, weak)
    return fit.with_details(
        kept_intervals={
            fit.names[k]: OtherInterval("inversion", partial(form.ends, k), partial(form.pvalue, k))
            for k in np.flatnonzero(weak).tolist()
        }
    )
