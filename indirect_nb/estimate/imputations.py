"""Rubin's rules for fits to multiply imputed data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import ArgumentError
from ..sampling.noise import Noise
from .core import Estimate, check_estimate


class ImputedFit(Estimate):
    """The result of :func:`pool_imputations`.

    Attributes
    ----------
    fits : list of Estimate
        One for each imputed data set.
    """

    def __init__(self, fits: Sequence[Estimate]) -> None:
        self.fits, first, count = list(fits), fits[0], len(fits)
        values = np.array([fit.values for fit in fits])
        within = np.mean([fit.noise.cov for fit in fits], axis=0)
        between = (1 + 1 / count) * np.atleast_2d(np.cov(values.T))
        missing = (np.diag(between) / np.diag(within + between).clip(1e-300)).max()
        # Barnard and Rubin's degrees of freedom, for the coefficient that lost the most.
        complete = first.t_df or max((first.nobs or 10**9) - len(first.names), 1)
        observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
        self._complete(
            first.names,
            values.mean(axis=0),
            Noise.from_cov(within + between),
            title=first.title,
            nobs=first.nobs,
            notes=(f"{count} imputations, combined by Rubin's rules.",),
            warnings=tuple(dict.fromkeys(text for fit in fits for text in fit.warnings)),
            terms=first.terms,
            ratio=first.ratio,
            prevalence=first.prevalence,
            undefined=frozenset().union(*(fit.undefined for fit in fits)),
            t_df=max(round(1 / (missing**2 / (count - 1) + 1 / observed)), 1),
        )

    @property
    def source_fit(self) -> Estimate:
        """The first imputation's, whose design they all share."""
        return self.fits[0]

    def with_cov(self, kind: str, *, lags: int | None = None) -> Estimate:
        """The same, with another covariance within each imputation."""
        return ImputedFit([fit.with_cov(kind, lags=lags) for fit in self.fits])

    def _model_noise(self) -> Noise:
        return self.with_cov("model").noise


def pool_imputations(fits: Sequence[Estimate]) -> ImputedFit:
    """Combine fits to multiply imputed data by Rubin's rules.

    :func:`~indirect_nb.adjust` takes the result: it adjusts each fit, and combines those.

    Parameters
    ----------
    fits : list of Estimate
        The same model, fitted to each imputed data set.

    Examples
    --------
    >>> fits = [inb.Estimate({"b": value}, 0.01) for value in (0.9, 1.0, 1.1)]
    >>> inb.pool_imputations(fits).bse.round(4).tolist()
    [0.1528]
    """
    if not isinstance(fits, Sequence) or len(fits) < 2:
        raise ArgumentError("pool_imputations needs a list of at least two fits.")
    for fit in fits:
        check_estimate(fit, "Each fit")
        if fit.names != fits[0].names:
            raise ArgumentError("The fits differ in their parameters. Fit one model to each.")
    return ImputedFit(fits)
