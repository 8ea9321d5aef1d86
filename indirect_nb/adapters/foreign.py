"""What all importers share: a fit is trusted only as far as its covariance can be rebuilt."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from ..core.covariances import Reported, fewest
from ..core.estimate import Details, Estimate
from ..core.noise import MAIN, Noise
from ..core.sampling import Sampling
from ..errors import ArgumentError, IndirectError
from ..findings import note, warn
from ..models.cox import CoxData, CoxFit
from ..models.index_models import IndexModel, Kind
from ..models.likelihoods import LogLikelihood, likelihood_fit, person_weights
from ..models.model_data import ModelData
from ..models.risk_sets import EFRON_BY_ROW
from ..numerics.linear import Array

# Other packages take their covariance from the last step but one, or from a numerical Hessian.
COVARIANCE_TOLERANCE = 0.01
# How far the coefficients may lie from a root of the scores, in standard errors.
ROOT_TOLERANCE = 0.05


class DistrustError(Exception):
    """Why a fit cannot be taken for what it seems."""


class ImportedFit(Estimate):
    """Another package's fit, known by its influence values or only by its covariance."""

    def __init__(
        self,
        names: Sequence[str],
        values: Array,
        own: Reported,
        noise: Noise | None = None,
        **details: Unpack[Details],
    ) -> None:
        details["reported"] = own
        if noise is None:
            noise = own.noise()
            details |= Details(
                findings=(
                    note("Only coef() and vcov() could be read: there are no influence values."),
                ),
                package_df=own.df,
                sampling=Sampling(df=fewest(own.df)),
            )
        self._complete(names, values, noise, **details)


def with_printed(fit: Estimate, cov: Array, df: Mapping[str, float]) -> Estimate:
    """A fit that keeps what its package's summary shows. That may leave out a shape."""
    if not np.isfinite(cov).all():
        return fit
    if (size := len(cov)) < len(fit.names):
        cov = scipy.linalg.block_diag(cov, fit.with_cov("model").noise.cov[size:, size:])
    return fit.with_details(reported=replace(fit.reported, printed=Reported(cov, df)))


def doubt_numbers_only(kind: str, reason: object, repeatable: bool = False) -> None:
    """Say that a fit came in without its design or influence values."""
    result = (
        "so a correction must refit it"
        if repeatable
        else "so the catalogue's bridges cannot adjust it"
    )
    warn(
        "import",
        f"Only the coefficients and covariance of this {kind} fit were read, {result}: {reason}.",
    )


def with_likelihood(original: Estimate, design: ModelData, kind: Kind, height: float) -> Estimate:
    """A fit with the log-density of its ``kind``, if that gives the ``height`` reported."""
    design = design.with_weights(design.weights)[0]
    model = IndexModel(design, kind, original)
    try:
        density = model.density(len(original.names))
        top = LogLikelihood(density, person_weights(design.sampling), original.values)
        ours = design.weights @ density.log(original.values)
        if not np.isclose(ours, height, 1e-7, 1e-4):
            raise DistrustError("its rows do not rebuild its likelihood")
        fit = likelihood_fit(model, original.names, top, model.details)
    except IndirectError as error:
        raise DistrustError(str(error)) from None
    # Another package's weights are on its own scale.
    share = design.sampling.people.sum() / design.weights.sum()
    assert fit.reported.cov is not None
    return fit.with_details(reported=Reported(fit.reported.cov * share))


def agrees(ours: Array, theirs: Array) -> bool:
    """Whether two covariances match. Ours may have further parameters at its end."""
    scale, size = np.sqrt(np.diag(theirs)), len(theirs)
    if len(ours) < size:
        return False
    gap = np.abs(ours[:size, :size] - theirs)
    return bool((gap <= COVARIANCE_TOLERANCE * np.outer(scale, scale)).all())


def check_root(fit: Estimate) -> None:
    """Distrust a fit whose scores do not sum to zero."""
    block = fit.noise.plain.blocks[MAIN]
    total = block.rows.sum(axis=0) if block.counts is None else np.sqrt(block.counts) @ block.rows
    if (
        np.abs(total)
        > ROOT_TOLERANCE * np.sqrt(np.diag(fit.noise.cov)) + 1e-9 * np.abs(fit.values).max()
    ).any():
        raise DistrustError(
            "its scores do not sum to zero, so it is penalised, constrained or unconverged, or "
            "its data have changed"
        )


def rebuilds(fit: Estimate, reported: Array) -> bool:
    """Whether the fit's sandwich or its model-based covariance is the one that was reported."""
    exact = np.sqrt(np.diag(reported)).max() <= 1e-9 * np.abs(fit.values).max()
    if exact or agrees(fit.noise.plain.cov, reported):
        return True
    try:
        return agrees(fit.with_cov("model").noise.cov, reported)
    except IndirectError:
        return False


def weights_as(
    frequency: bool | None, weights: ArrayLike | None = None, counts: ArrayLike | None = None
) -> dict[str, Array]:
    """Our arguments for what a package calls weights and counts, unless the user says otherwise."""
    given = {"weights": weights, "frequency": counts}
    found = {
        role: np.asarray(values, dtype=float)
        for role, values in given.items()
        if values is not None and (np.asarray(values) != 1).any()
    }
    if frequency and weights is None and counts is None:
        raise ArgumentError("frequency=True reads the fit's weights as counts, and it has none.")
    if frequency is None and (found.get("frequency", np.zeros(1)) % 1).any():
        warn(
            "weights",
            "The fit takes its weights for counts, but they are not whole numbers, so here they "
            "are sampling weights.",
            "Pass frequency=False to inb.as_estimate to confirm that.",
        )
        frequency = False
    if frequency is None or not found:
        return found
    return {"frequency" if frequency else "weights": np.prod(list(found.values()), axis=0)}


def cox_at(design: ModelData, ties: str, coef: Array, engine: str) -> CoxFit:
    """A Python package's Cox fit, in which times are tied only if they are equal."""
    cox = CoxData.of(design, ties_by_row(ties, design), np.ones(len(coef), dtype=bool), False)
    check_root(ours := CoxFit(cox, np.asarray(coef, dtype=float), engine))
    return ours


def ties_by_row(ties: str, design: ModelData) -> str:
    """The rule for ties that another package's coefficients solve, if its rows are counts."""
    return EFRON_BY_ROW if ties == "efron" and design.sampling.counts is not None else ties


def restorable(fit: Estimate, restored: Callable[[], Estimate]) -> Estimate:
    """A fit that knows how to make itself again with the rows that its package dropped."""
    if fit.model is None:
        return fit
    model = copy.copy(fit.model)
    model.restore = restored
    return fit.with_details(model=model)


def with_whole_data(fit: Estimate, whole: pd.DataFrame) -> Estimate:
    """The same, from data that may have more rows than it was handed."""
    if fit.model is None or len(whole) <= len(fit.model.everyone):
        return fit
    return restorable(fit, partial(fit.refit, whole))
