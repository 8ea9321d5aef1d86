"""The kinds of argument that public functions take."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike, NDArray

# Columns by name.
Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]
# Observations: a table, one column, or an array.
Data: TypeAlias = Table | pd.Series | ArrayLike
# A column's name, or a value for each row.
PerRow: TypeAlias = str | pd.Series | ArrayLike
# Each row's time. True is the order of the rows, False none, and None leaves it to the data.
Time: TypeAlias = PerRow | bool | None
# One name or several.
Names: TypeAlias = str | Sequence[str]
# Numbers by name.
Named: TypeAlias = Mapping[str, float] | pd.Series
# Numbers by name or in order.
Vector: TypeAlias = Named | ArrayLike
Matrix: TypeAlias = pd.DataFrame | ArrayLike
# (low, high) by name or in order; None is no bound.
Bounds: TypeAlias = (
    Mapping[str, Sequence[float | None] | None]
    | ArrayLike
    | Sequence[Sequence[float | None] | float | None]
)
# Parameters or terms that are zero, their values, a matrix of contrasts, or a function.
Hypothesis: TypeAlias = Names | Named | Matrix | Callable[..., Vector]
# Pairs of variables.
Edges: TypeAlias = Iterable[tuple[Hashable, Hashable]]
# A column's name, one value for all the rows, a value for each, or several such.
RowDesign: TypeAlias = PerRow | Names | float | None
# For each faulty column, its gold standard.
GoldStandards: TypeAlias = Mapping[str, PerRow]
# A column as a formula sees it: numbers (a matrix, for a basis), logical values or a factor.
Variable: TypeAlias = NDArray[Any] | pd.arrays.BooleanArray | pd.Categorical
# An estimating function, a score or their like: a row for each observation.
RowFunction: TypeAlias = Callable[..., Matrix]
# A function of the parameters, which can be indexed by name or by position.
ParameterFunction: TypeAlias = Callable[..., Vector]
# The parameters and a random generator to a data set.
Simulator: TypeAlias = Callable[..., object]


Interval: TypeAlias = Literal["auto", "wald", "profile"]
