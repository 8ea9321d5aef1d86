"""What the bridges for true values in some of the rows have in common."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd

from ..aliases import Names, PerRow, RowDesign
from ..core.composite import rows_model
from ..core.estimate import Estimate
from ..core.frames import floats
from ..core.sampling import Rows
from ..inference.bridge import Bridge, quoted
from ..latent.route import Drawable
from ..latent.unknowns import Observed
from ..numerics.linear import Array
from ..phases.estimator import Subsample, has_own_chances, stratifiers
from ..phases.gold_standard import in_data_order, row_values
from ..phases.predictors import Auxiliary, by_name, read_auxiliary, with_innocent_gaps
from .lists import BridgeList


class TwoPhaseBridge(Drawable):
    """A bridge whose design and auxiliary columns may be given row by row."""

    probability: PerRow | float | None
    strata: PerRow | Names | None
    auxiliary: Auxiliary | None

    listable = True

    def combined_with(self, others: Sequence[Bridge]) -> Bridge:
        """The bridge for several biases at once."""
        return BridgeList((self,)).combined_with(others)

    def _hints(
        self, observed: Observed, known: Array, predicted: Collection[object]
    ) -> dict[str, pd.Series]:
        """The auxiliary columns, and whatever decided which rows are ``known``."""
        found = read_auxiliary(observed, self.auxiliary, predicted)
        found = with_innocent_gaps(found, np.flatnonzero(known), observed.sampling.people, None)
        strata = [] if self.strata is None else stratifiers(self.strata, len(observed.rows))
        for k, part in enumerate(strata):
            if not (isinstance(part, str) and part in observed.read):
                found[f"(stratum {k})"] = row_values(observed, part, "strata").astype("category")
        if has_own_chances(self.probability):
            chances = floats(row_values(observed, self.probability, "probability"), "probability")
            found["(chances)"] = pd.Series(np.log(chances.clip(min=1e-9)))
        return found

    def exact_inputs(self) -> list[str]:
        """None: one chance for all rows is rescaled to the share that was taken."""
        return []

    def keeps_covariance(self, naive: Estimate) -> bool:
        """It has its own, corrected for leverage."""
        return naive.cov_kind in ("robust", "HC0") or not naive.noise.units

    def in_row_order(self, naive: Estimate) -> Bridge:
        """Match Series by label, and values for the fitted rows to their places."""
        source = self._rows_of(naive)
        strata = None if self.strata is None else stratifiers(self.strata, len(source.rows))
        return self._each(lambda value: in_data_order(source, value, "An argument"), strata)

    def on_rows(self, rows: Array) -> Bridge:
        """Values given row by row follow their rows."""
        return self._each(
            lambda value: pd.Series(value).array[rows] if np.asarray(value).ndim else value,
            self.strata,
        )

    def _rows_of(self, naive: Estimate) -> Rows:
        """The rows that such values are for."""
        return rows_model(naive)

    def _each(self, change: Callable[[RowDesign], RowDesign], strata: RowDesign) -> Bridge:
        return self.with_inputs(
            probability=change(self.probability),
            strata=[change(part) for part in strata]
            if isinstance(strata, list | tuple)
            else change(strata),
            auxiliary={name: change(own) for name, own in by_name(self.auxiliary).items()},
        )

    def _design(self) -> str:
        """How the rows with true values were chosen, as the end of a clause."""
        if has_own_chances(self.probability):
            return "were chosen with the chances given"
        return "are a random sample" + ("" if self.strata is None else " of each stratum")


# --------------------------------------------------------------------------------------------------
# A two-phase study in words, for a methods paragraph.

MOST_STRATA = 6


def design_in_words(
    naive: Estimate, sample: Subsample, probability: RowDesign, strata: RowDesign
) -> str:
    """How many rows have their true values, and how they were chosen, as the end of a sentence."""
    people, rows = sample.people, sample.rows
    text = f"{people[rows].sum():,.0f} of the {people.sum():,.0f} rows"
    if sample.clusters is not None:
        text += f", in {len(sample.clusters):,} whole clusters"
    if has_own_chances(probability):
        named = f" ({probability!r})" if isinstance(probability, str) else ""
        return f"{text}, chosen with known probabilities{named}"
    if strata is None:
        return text
    names = [getattr(own, "name", own) for own in stratifiers(strata, len(sample.strata))]
    outcome = (naive.model and naive.model.responses) or ()
    by_outcome = any(isinstance(name, str) and name in outcome for name in names)
    kind = ", as in a case-cohort or two-phase case-control study" * by_outcome
    return f"{text}, sampled at random within {_strata(sample, strata)}{kind}"


def _strata(sample: Subsample, strata: RowDesign) -> str:
    parts = stratifiers(strata, len(sample.strata))
    names = [part if isinstance(part, str) else getattr(part, "name", None) for part in parts]
    of = f" of {quoted(names)}" if all(isinstance(name, str) for name in names) else ""
    sizes = np.bincount(sample.strata, sample.people)
    if len(sizes) > MOST_STRATA:
        return f"{len(sizes)} strata{of}"
    taken = np.bincount(sample.strata[sample.rows], sample.people[sample.rows], len(sizes))
    cells = [
        f"{name.removesuffix('.0')}: {'all' if some == size else f'{some:,.0f} of'} {size:,.0f}"
        for name, some, size in sorted(zip(sample.stratum_names, taken, sizes, strict=True))
    ]
    return f"levels{of} ({'; '.join(cells)})"
