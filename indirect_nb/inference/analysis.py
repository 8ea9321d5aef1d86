"""A user's whole analysis, as one function of the data."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from ..adapters.as_estimate import as_estimate
from ..aliases import PerRow, Table
from ..core.arguments import named_vector
from ..core.estimate import Estimate
from ..core.frames import as_frame, check_enough_units
from ..core.model import Model
from ..core.noise import Noise
from ..core.sampling import Sampling
from ..core.scale import Scale
from ..core.summary import records_findings
from ..errors import (
    ArgumentError,
    DataError,
    check_count,
    check_function,
    listed,
)
from ..findings import collect_findings, lasting, note, report
from ..models.likelihoods import columns_read
from ..numerics.linear import Array
from .bootstrap import report_failures
from .workers import Workers

# The resamples behind each completed data set's variance, of which a correction averages several.
FEW_RESAMPLES = 10


@records_findings
def analysis(
    function: Callable[[pd.DataFrame], Any],
    data: Table,
    *,
    cluster: PerRow | None = None,
    weights: str | None = None,
    draws: int = 200,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Estimate:
    """Make a fit of a whole analysis, so that a correction repeats all of it with true values.

    Whatever the function derives, such as fifths, weights or a first stage, is derived afresh each
    time. The standard errors are the bootstrap's, so they allow for those steps too.

    Parameters
    ----------
    function : callable
        Takes a DataFrame, and returns a number, a dict, a Series or a fit. Its results must have
        the same names for any data, so give bands labels that do not show their cut points.
    data : DataFrame
        Rows with a gap in a column that it reads are dropped, unless it makes some use of them.
    cluster : str or array_like, optional
        The units to resample.
    weights : str, optional
        The column of sampling weights, which the function itself must apply.
    draws : int
        The number of bootstrap samples.
    seed, n_jobs, progress
        As for :func:`bootstrap`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> def gap(rows):
    ...     means = rows.hba1c.groupby(pd.qcut(rows.sbp1, 5, labels=False)).mean()
    ...     return {"top less bottom": means[4] - means[0]}
    >>> inb.analysis(gap, inb.datasets.nhanes()).params.round(1).tolist()
    [0.6]
    """
    check_function("function", function)
    check_count("draws", draws, 20)
    check_count("seed", seed, 0)
    if not isinstance(weights, str | None):
        raise ArgumentError("weights must name a column of the data, which the function applies.")
    table = as_frame(data)
    sampling = Sampling.read(table, len(table), cluster=cluster, weights=weights)
    model = Analysis(function, table, sampling, draws, seed)
    if weights is not None and weights not in model.columns:
        raise ArgumentError(f"The function does not read {weights!r}. Apply the weights within it.")
    return model.fit(n_jobs, progress)


def _as_result(value: Any) -> Estimate:
    if isinstance(value, Real):
        value = {"estimate": value}
    if isinstance(value, np.ndarray | list | tuple | Mapping | pd.Series):
        names, values = named_vector(value, "The function's result")
        return Estimate.from_noise(names, values, Noise.none(len(names)), title="", scale=Scale())
    if value is None or isinstance(value, pd.DataFrame | str):
        raise ArgumentError("The function must return a number, a dict, a Series or a fit.")
    return as_estimate(value)


class Analysis(Model):
    """The Model of :func:`analysis`."""

    columns: list[str]
    weighs = False

    def __init__(
        self,
        function: Callable[[pd.DataFrame], Any],
        table: pd.DataFrame,
        sampling: Sampling,
        draws: int,
        seed: int,
    ) -> None:
        super().__init__(table, sampling)
        self.function, self.draws, self.seed = function, draws, seed
        probe = table.ffill().bfill()
        with collect_findings():
            first = self._result(probe, False)
            self.names = first.names
            if not np.array_equal(first.values, self._result(probe).values):
                raise ArgumentError(
                    "The function gives another result each time. Give its random numbers a seed."
                )
            self.columns = columns_read(lambda rows: self._result(rows).values, probe)
            if not self.columns:
                raise ArgumentError(
                    "The function reads no column of the DataFrame that it is given."
                )
            self.keeps_gaps = self._deals_with_gaps(table[self.columns])

            self.loses_no_row = False
            with contextlib.suppress(Exception):
                self._with_every_row(self._complete().used)
                self.loses_no_row = True

    def _with_every_row(self, rows: pd.DataFrame) -> Array:
        """A row in which something is undefined would otherwise be left out in silence."""
        with collect_findings() as findings, np.errstate(invalid="raise"):
            values = self._result(rows).values
        if lost := [finding for finding in findings if finding.kind == "dropped rows"]:
            raise DataError(lost[0].text)
        return values

    def _deals_with_gaps(self, rows: pd.DataFrame) -> bool:
        """Whether the function makes some use of the incomplete rows."""
        if rows.notna().all(axis=None):
            return False
        try:
            whole = self._result(rows).values
        except Exception:  # A user's function can fail in any way.
            return False
        with contextlib.suppress(Exception):
            return not np.allclose(whole, self._result(rows.dropna()).values, 1e-9, 0)
        return True

    def _complete(self) -> Self:
        return self if self.keeps_gaps else super()._complete()

    def _result(self, rows: pd.DataFrame, check: bool = True) -> Estimate:
        # The function may change what it is given.
        result = _as_result(self.function(rows.copy()))
        if check and result.names != self.names:
            raise DataError(
                f"On other data the function gives {listed(result.names)}, and not "
                f"{listed(self.names)}. Give its bands and results names that stay the same."
            )
        return result

    @property
    def used(self) -> pd.DataFrame:
        """What the function is given."""
        return self.table[self.columns].iloc[self.rows]

    def completed(self, table: pd.DataFrame, rows: Array, number: int) -> Model:
        """Its variance is one of several that will be averaged, so it may be rough."""
        other = self._moved(table, self.everyone, rows)
        other.draws = FEW_RESAMPLES
        other.seed = self.seed + 1 + number
        return other

    def values(self) -> Array:
        """The function's result."""
        with collect_findings():
            rows = self._complete().used
            return self._with_every_row(rows) if self.loses_no_row else self._result(rows).values

    @records_findings
    def fit(self, n_jobs: int | None = None, progress: bool = False) -> Estimate:
        """The same, with the covariance of its resamples."""
        model = self._complete()
        rows, sampling = model.used, model.sampling
        result, units, draw = self._result(rows), len(sampling.units), sampling.drawer(True)
        check_enough_units(sampling.units, len(rows), 1)

        def replicate(index: int) -> Array | str:
            again = sampling.resampled(draw(np.random.default_rng([self.seed, index])), rows)[0]
            try:
                with collect_findings():
                    return self._result(again.reset_index(drop=True)).values
            except Exception as error:  # A user's function can fail in any way.
                return f"{type(error).__name__}: {error}"

        found = Workers(replicate, None, n_jobs, progress, "Bootstrap").run(self.draws)
        failures = [own for own in found if isinstance(own, str)]
        report_failures(len(failures), self.draws, failures[0] if failures else "")
        kept = np.array([own for own in found if not isinstance(own, str)])
        # A bootstrap's variance has the divisor n.
        deviations = (kept - kept.mean(axis=0)) * np.sqrt(units / (units - 1))
        report(*lasting(result.findings))
        report(
            note(
                f"The standard errors are from {len(kept)} bootstrap samples of the whole "
                "analysis.",
                "standard errors",
            )
        )
        return Estimate.from_noise(
            result.names,
            result.values,
            Noise.of_sample(deviations, "bootstrap", len(kept) - 1),
            title=f"Analysis ({result.title})" if result.title else "Analysis",
            nobs=units,
            terms=result.terms,
            scale=replace(result.scale, published=False),
            sampling=sampling.with_df(units - 1),
            model=model,
        )
