"""The kinds of argument that public functions take."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

# Columns by name.
Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]
# Observations: a table, one column, or an array.
Data: TypeAlias = Table | pd.Series | ArrayLike
# A column's name, or a value for each row.
PerRow: TypeAlias = str | pd.Series | ArrayLike
# One name or several.
Names: TypeAlias = str | Sequence[str]
# Numbers by name.
Named: TypeAlias = Mapping[str, float] | pd.Series
# Numbers by name or in order.
Vector: TypeAlias = Named | ArrayLike
Matrix: TypeAlias = pd.DataFrame | ArrayLike
# (low, high) by name or in order; None is no bound.
Bounds: TypeAlias = Mapping[str, Sequence[float | None] | None] | Sequence[Any]
# Parameters or terms that are zero, their values, a matrix of contrasts, or a function.
Hypothesis: TypeAlias = Names | Named | Matrix | Callable[[Any], Any]
# Pairs of variables.
Edges: TypeAlias = Iterable[tuple[Hashable, Hashable]]
