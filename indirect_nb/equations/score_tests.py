"""The generalised score test, which needs no correct variance model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..aliases import Hypothesis
from ..errors import ArgumentError
from ..estimate import Array, Estimate, TestResult
from ..estimate.arguments import as_list, is_named, named_vector, positions
from ..estimate.hypotheses import whitener
from ..numerics.linear import inverse
from ..sampling import Sampling


def null_values(estimate: Estimate, hypothesis: Hypothesis) -> dict[str, float]:
    """Read a dict of parameter to value, or parameters and terms that are zero."""
    if is_named(hypothesis):
        names, values = named_vector(hypothesis, "The hypothesis")
        positions(estimate.names, names)
        return dict(zip(names, values.tolist(), strict=True))
    if not (names := estimate.expand_terms(as_list(hypothesis))):
        raise ArgumentError("The hypothesis is empty. Name at least one parameter.")
    return dict.fromkeys(names, 0.0)


def generalised_score_test(
    scores: Array, sampling: Sampling, bread: Array, tested: list[int], names: Sequence[str]
) -> TestResult:
    """Test from each row's scores and the bread, both at the restricted estimate."""
    free = [k for k in range(len(names)) if k not in tested]
    efficient = scores[:, tested]
    if free:
        projection = bread[np.ix_(tested, free)] @ inverse(bread[np.ix_(free, free)])
        efficient = efficient - scores[:, free] @ projection.T
    cov = sampling.units.noise(efficient).cov
    white = whitener(cov, [names[k] for k in tested]) @ efficient.sum(axis=0)
    return TestResult.referred("Generalised score test", white @ white, len(tested), sampling.df)
