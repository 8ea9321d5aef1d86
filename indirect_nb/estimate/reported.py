"""How the package that made a fit would test it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..numerics.arrays import Array
from ..sampling.noise import Noise


@dataclass(frozen=True)
class Reported:
    """Another package's model-based inference.

    Attributes
    ----------
    cov : array or None
        Its covariance; None where ours is the same.
    df : dict
        Each coefficient's degrees of freedom, if it refers them to t.
    printed : Reported or None
        What its own summary shows, robust or not.
    rows : int or None
        How many rows it used, if ``nobs`` counts groups.
    """

    cov: Array | None = None
    df: Mapping[str, float] = field(default_factory=dict)
    printed: Reported | None = None
    rows: int | None = None

    @classmethod
    def shared(cls, cov: Array | None, names: Sequence[str], df: float | None) -> Reported:
        """With the same degrees of freedom for every coefficient, or none."""
        return cls(cov, {} if df is None else dict.fromkeys(names, df))

    def noise(self) -> Noise:
        """Its covariance, which rounding may have left a little unsymmetric."""
        assert self.cov is not None
        return Noise.from_cov((self.cov + self.cov.T) / 2)


def fewest(df: Mapping[str, float]) -> int | None:
    """The whole degrees of freedom that are safe for any mixture of some coefficients."""
    return max(round(min(df.values())), 1) if df else None
