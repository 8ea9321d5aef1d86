"""A study whose members were selected by their outcome or covariates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..aliases import Vector
from ..core.composite import rows_model
from ..core.estimate import Estimate
from ..core.frames import in_pandas
from ..core.sampling import Rows
from ..errors import ArgumentError, DataError, listed, unknown
from ..inference.bridge import Account, DirectProblem, Problem, inputs_in_words, quoted
from ..models.model_data import ModelData
from ..models.regression import offered_regression
from ..numerics.linear import Array, numbers
from ..stages.covariates import codes_among, level_key
from ..stages.inputs import Point
from ..stages.stack import Setting, Stage, Truth
from .regression_bridge import RegressionBridge


@dataclass(frozen=True, eq=False)
class SelectionBias(RegressionBridge):
    """Correct a fit that takes weights for known or assumed chances of being in the study.

    Each row is weighted by the reciprocal of its chance, so the result, and the inputs of any
    other bridge in the list, refer to the population. That covers case-control sampling.

    Parameters
    ----------
    probabilities : DataFrame
        Some of the model's columns, with a row for each combination of their values, and
        ``"probability"``. Only the ratios matter. A covariate that is also misclassified is
        taken at its true level, and the outcome as recorded.

    Examples
    --------
    >>> naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
    >>> chances = pd.DataFrame({"ill": [0, 1], "probability": [0.1, 1.0]})
    >>> fit = inb.adjust(naive, inb.bridges.SelectionBias(chances))
    >>> bool(fit.params["(Intercept)"] < naive.params["(Intercept)"] - 2)
    True
    """

    probabilities: pd.DataFrame

    order = 15

    def __post_init__(self) -> None:
        object.__setattr__(self, "probabilities", table := in_pandas(self.probabilities))
        if not isinstance(table, pd.DataFrame) or "probability" not in table or table.shape[1] < 2:
            raise ArgumentError(
                "probabilities must be a DataFrame with some of the model's columns and "
                "'probability', such as pd.DataFrame({'case': [0, 1], 'probability': [0.1, 1]})."
            )

    def assumptions(self) -> list[str]:
        """What must be true."""
        return ["selection depends only on those columns, in the proportions given"]

    def accounts(self, naive: Estimate, problem: Problem) -> list[Account]:
        """The chances of selection."""
        cells = self.probabilities.drop(columns="probability")
        names = (
            " and ".join(f"{n!r} = {v}" for n, v in row.items()) for row in cells.to_dict("records")
        )
        chances = dict(zip(names, self.probabilities["probability"], strict=True))
        details = inputs_in_words({"the relative probability of selection": chances})
        method = "inverse-probability weighting (Lash, Fox and Fink, 2009)"
        return [Account(f"selection on {quoted(cells.columns)}", method, details)]

    def describe(self) -> str:
        """Name the columns."""
        return f"selection on {listed(self.probabilities.columns.drop('probability'))}"

    def reweights(self, model: ModelData) -> bool:
        """Always."""
        return True

    def selects_by(self) -> list[str]:
        """The table's columns."""
        return list(self.probabilities.columns.drop("probability"))

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """Any other fit than a GLM, GEE or Cox fit is simply repeated with the weights."""
        if naive.model is None or offered_regression(naive) is not None:
            return super().problem(naive, start)
        model = rows_model(naive)
        if not model.weighs:
            raise ArgumentError(
                "This fit takes no sampling weights, so its rows cannot be weighted back to the "
                "population. Use a GLM or GEE, or apply the weights within inb.analysis."
            )
        sampling = model.sampling.selected(self.chances(model))
        fit = model.part(np.arange(len(model.rows)), {}, sampling).fit()
        shares = naive.scale.shares is not None
        return DirectProblem.of(
            fit,
            sampling=sampling,
            shares=shares,
            prevalence=lambda: fit.prevalence,
            only_reweights=True,
        )

    def chances(self, model: ModelData | Rows, levels: Mapping[str, object] | None = None) -> Array:
        """Look up each row's chance, with some covariates at true ``levels``."""
        chances = numbers(self.probabilities["probability"], "probability")
        if not ((chances > 0) & (chances <= 1)).all():
            raise ArgumentError("Each probability must be above 0, and at most 1.")
        keys = self.probabilities[self.selects_by()]
        if keys.duplicated().any():
            raise ArgumentError("probabilities lists a combination twice. Give each one row.")
        return chances[_rows(keys, model, levels or {})]

    def stage(self, setting: Setting) -> Stage:
        """The chances at each level that a misclassified covariate may have."""
        model, found = setting.model, [truth.levels for truth in setting.unbiased(Point())]
        for name in self.selects_by():
            if set(model.variables_using(name)) & set(setting.faulty) - set(found[0]):
                raise ArgumentError(
                    f"SelectionBias cannot depend on {name!r}, which has MeasurementError."
                )
        return _Selected({tuple(own.items()): self.chances(model, own) for own in found})


def _rows(keys: pd.DataFrame, model: ModelData | Rows, levels: Mapping[str, object]) -> Array:
    values, theirs, ours = {}, [], []
    for name, column in keys.items():
        if name not in model.table and not isinstance(model, ModelData):
            raise DataError(unknown("column", name, model.table))
        variables = model.variables_using(name) if isinstance(model, ModelData) else []
        true = [levels[variable] for variable in variables if variable in levels]
        values[name] = pd.Series(true * len(model.rows)) if true else model.column(name)
        theirs.append(codes_among(column, column.unique()))
        ours.append(codes_among(values[name], column.unique()))
    rows = pd.MultiIndex.from_arrays(theirs).get_indexer(pd.MultiIndex.from_arrays(ours))
    if (rows < 0).any():
        absent = ", ".join(f"{n} = {level_key(v.iloc[np.argmin(rows)])}" for n, v in values.items())
        raise DataError(
            f"probabilities has no row for {absent}. Give every combination that occurs."
        )
    return rows


@dataclass(frozen=True)
class _Selected(Stage):
    chances: Mapping[tuple[object, ...], Array]

    def kept(self, truth: Truth) -> Array:
        return self.chances[tuple(truth.levels.items())]
