"""The Model: an analysis together with its rows, which can be repeated on other rows.

Every fit to data has one, as ``fit.model``. A Model does two kinds of thing.

It is fitted. ``fit`` is all that a new Model must have. The other ways are optional, and ``offers``
says which it has, so that a correction can take the best route.

It moves. ``on``, ``resampled``, ``part`` and ``filled`` give the same analysis of other rows, not
yet fitted. The bootstrap is ``model.resampled(draw).fit()``, and the fit to the validated rows is
``model.part(rows, gold_standard, sampling).fit()``.

A correction makes a Model of a Model, so whatever can be done with a fit can be done after it.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..errors import ArgumentError
from ..numerics.densities import Density, Index
from ..numerics.linear import Array
from .frames import column, take_rows
from .refits import Refits
from .row_values import report_dropped
from .sampling import Changes, Draw, Rows, Sampling, SamplingOf

if TYPE_CHECKING:
    from .estimate import Estimate


class Grouping(NamedTuple):
    """Rows that agree in these ``columns`` share an intercept, and a slope in some others."""

    columns: tuple[str, ...]
    slopes: tuple[str, ...] = ()


class Predictions(NamedTuple):
    """``function(values)`` has a row for each new row, on the scale of the ``link``.

    It has one column, or one for each of the response's ``levels``.
    """

    function: Callable[[Array], Array]
    link: str
    levels: Sequence[str] = ()


class Model(Rows):
    """The base class of analyses. For one with a score, see :class:`~indirect_nb.ScoreModel`.

    Attributes
    ----------
    columns : list of str or None
        The columns that it reads, if they are known.
    corrected : frozenset of str
        Those whose errors it already allows for.
    smooth : bool
        Whether it is steady on values that take few levels, as a median is not.
    clustered : bool
        Whether the fit itself needs the clusters, and not only its standard errors.
    weighs : bool
        Whether its fit heeds weights and shows each row's influence, as two phases need.
    by_score : bool
        Whether a simulated bridge should use its ``newton_step``, as a refit is far slower.
    groups : list of Grouping
        Sets of rows that share a random or fixed effect.
    responses : list of str or None
        The columns that it explains, if they are known.
    working : {"", "hazards", "location-scale"}
        The kind of density that its response should have, if true values are to be drawn.
    note : str
        How its fits differ from the one that it came from, if they do.
    obstacle : str
        Why it cannot be repeated, if it cannot.
    restore : callable or None
        Another package hands over only the complete rows. This makes the fit from them all.
    """

    columns: list[str] | None = None
    corrected: frozenset[str] = frozenset()
    responses: list[str] | None = None
    groups: Sequence[Grouping] = ()
    smooth, clustered, weighs, by_score = True, False, True, False
    note = obstacle = working = ""
    restore: Callable[[], Estimate] | None = None

    def fit(self) -> Estimate:
        """The estimate from these rows, with each unit's influence on it."""
        raise NotImplementedError

    def values(self) -> Array:
        """Its values alone, which may be quicker to find."""
        return self.fit().values

    def scores(self, values: Array) -> Array:
        """Optional: each row's weighted terms in the equations that the estimate solves."""
        raise NotImplementedError

    def information(self, values: Array) -> Array:
        """Optional: minus the derivative of their sum."""
        raise NotImplementedError

    def log_density(self, values: Array) -> Array:
        """Optional: each row's, of its responses given its other columns."""
        raise NotImplementedError

    def density(self, size: int) -> Density:
        """The same, with its derivatives in so many parameters."""
        indices = [Index([k]) for k in range(size)]
        return Density(lambda *values: self.log_density(np.array(values)), indices, size)

    def predictions(self, data: pd.DataFrame) -> Predictions:
        """Optional: what it says of new rows."""
        raise NotImplementedError

    def newton_step(self) -> Array:
        """Optional: the values after one step from the original estimate, with its derivative."""
        raise NotImplementedError

    def fit_each(self, tables: Sequence[object]) -> Refits:
        """Optional: the values for many data sets, sooner than one at a time."""
        raise NotImplementedError

    def simulate(self, values: Array, rng: np.random.Generator) -> object:
        """Optional: a data set like this one, were these values true."""
        raise ArgumentError(
            "Only an unclustered GLM with a full distribution can simulate its data. Pass "
            "simulate=, a function of (theta, rng) that returns a data set."
        )

    def offers(self, method: str) -> bool:
        """Whether it has one of the optional methods."""
        return getattr(type(self), method) is not getattr(Model, method)

    def on(self, data: Any) -> Model:
        """The same analysis of other data, with the same design."""
        return self._moved(data, self.everyone.on)

    def resampled(self, draw: Draw) -> Model:
        """That of a bootstrap sample."""
        return self._moved(*self.everyone.resampled(draw, self.data))

    def redrawn(self, rng: np.random.Generator) -> Model:
        """The same, with any inputs from outside its rows drawn afresh from their noise."""
        return self

    def part(self, rows: Array, changes: Changes, sampling: Sampling, whole: bool = False) -> Model:
        """That of some of the ``rows`` in use, with some columns changed.

        Unless the ``whole`` of each row is asked for, it may keep only what ``fit`` needs.
        """
        table = take_rows(self.table, self.rows[rows]).assign(**changes)
        return self._moved(self.like_data(table), sampling)

    def filled(self, table: pd.DataFrame, rows: Array) -> Model:
        """That of these rows of a changed table. They may include some that were dropped."""
        other = self._moved(self.like_data(table), self.everyone, rows)
        other.table = table
        return other

    def completed(self, table: pd.DataFrame, rows: Array, number: int) -> Model:
        """The same for the draw of that ``number``. It could be sound, so has its own quantiles."""
        return self.filled(table, rows)

    def by_rows(self, apart: bool = False) -> Model:
        """The Model whose parts to fit, with a cluster's rows together or ``apart``."""
        self.everyone.check_no_order("This correction", "Use bridges.Simulated")
        if len(self.table) != len(self.everyone):
            raise ArgumentError("For this, the estimating function must keep every row.")
        return self

    def sampling_of(self, rows: Array, chances: Array) -> Sampling:
        """That of a part, whose rows were chosen with these chances."""
        sampling = self.sampling if self.clustered else self.sampling.apart()
        return sampling.take(rows).selected(chances)

    def _complete(self) -> Self:
        """The same without the rows that have a gap in its columns, of which it tells."""
        everyone = self.everyone
        table = pd.DataFrame({name: column(self.table, name) for name in self.columns or ()})
        missing = {name: values.isna().to_numpy() for name, values in table.items()}
        kept = report_dropped(missing | everyone.missing, len(table), table, everyone.people)
        return self._moved(self.table, everyone, self.rows[kept[self.rows]])

    def _blank(self) -> Self:
        """A copy without what was found from its rows."""
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(other, name)
        other.restore = None
        return other

    def _moved(self, data: Any, everyone: Sampling | SamplingOf, rows: Array | None = None) -> Self:
        other = self._blank()
        Rows.__init__(other, data, everyone, rows)
        return other


class FunctionModel(Model):
    """The Model of any ``function(data, sampling_for)`` that gives an Estimate."""

    def __init__(
        self,
        function: Callable[[Any, SamplingOf], Estimate],
        data: Any,
        everyone: Sampling,
        rows: Array | None = None,
        columns: list[str] | None = None,
    ) -> None:
        super().__init__(data, everyone, rows)
        self.function, self.columns = function, columns

    def fit(self) -> Estimate:
        """Call it."""
        return self.function(self.data, self.sampling_for)
