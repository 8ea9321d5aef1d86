"""Joint distributions of several estimates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError, listed
from ..findings import lasting, merged, note, warn
from ..numerics.arrays import Array
from ..sampling import Sampling
from ..sampling.noise import Noise
from .core import Estimate, check_estimate
from .recipe import Recipe, Refits
from .recording import records_findings
from .scale import Scale


@records_findings
def stack(*estimates: Estimate, **named_estimates: Estimate) -> Estimate:
    """Join estimates into one, with the covariances between them.

    Units are matched by row label or cluster id, so estimates from overlapping rows get the
    right covariance and estimates with no label in common are independent.

    Parameters
    ----------
    *estimates : Estimate
        These keep their parameter names. A name that occurs twice gets its estimate's position
        as a prefix: ``"0.x"``, ``"1.x"``.
    **named_estimates : Estimate
        Their parameters are named ``"keyword.parameter"``.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> rats = inb.datasets.rats()
    >>> both = inb.stack(y=inb.moments(rats.tumors, 1), z=inb.moments(rats.treated, 1))
    >>> list(both.params.index)
    ['y.m1', 'z.m1']
    """
    parts = [*estimates, *named_estimates.values()]
    if not parts:
        raise ArgumentError("stack needs at least one Estimate.")
    for part in parts:
        check_estimate(part, "Each argument of stack")
    counts = Counter(name for part in estimates for name in part.names)
    groups = [
        [f"{k}.{name}" if counts[name] > 1 else name for name in part.names]
        for k, part in enumerate(estimates)
    ] + [[f"{key}.{name}" for name in part.names] for key, part in named_estimates.items()]
    return _join(parts, groups)


def _join(parts: Sequence[Estimate], groups: Sequence[Sequence[str]]) -> Estimate:
    names = [name for group in groups for name in group]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ArgumentError(f"{listed(repeated)} would occur twice. Use other keywords.")
    noise = Noise.join([part.noise for part in parts])
    values = np.concatenate([part.values for part in parts])
    nobs = noise.units or None
    if nobs is None and all(part.nobs for part in parts):
        nobs = sum({tuple(part.noise.blocks): part.nobs or 0 for part in parts}.values())
    undefined, notes = set(), []
    for part, group in zip(parts, groups, strict=True):
        undefined |= {
            new for old, new in zip(part.names, group, strict=True) if old in part.undefined
        }
        if not part.noise.units and len(parts) > 1:
            text = (
                f"{listed(group)} has no influence values and is taken as independent of the rest."
            )
            # Published numbers come from elsewhere, but a fit's bare covariance may not.
            if not (part.noise.only("covariance").blocks or part.noise.only("statistic").blocks):
                notes.append(note(text, "independence"))
            else:
                warn(
                    "independence",
                    f"{text} That is wrong if they share data; then use inb.glm or m_estimate.",
                )
    recipes = [part.recipe for part in parts if part.recipe is not None]
    return Estimate.from_noise(
        names,
        values,
        noise,
        title="Stacked estimates",
        nobs=nobs,
        findings=merged(notes, *(lasting(part.findings) for part in parts)),
        sampling=_joint_sampling([part.sampling for part in parts]),
        scale=Scale.shared(
            [
                part.scale.renamed(dict(zip(part.names, group, strict=True)))
                for part, group in zip(parts, groups, strict=True)
            ]
        ),
        undefined=frozenset(undefined),
        recipe=_joint_recipe(recipes, groups) if len(recipes) == len(parts) else None,
    )


def _joint_sampling(samplings: Sequence[Sampling]) -> Sampling:
    """The design that a bootstrap of all the parts must respect: that of the coarsest units."""
    coarsest = max(
        samplings,
        key=lambda s: [part is not None for part in (s.second, s.survey, s.clusters, s.counts)],
    )
    return coarsest.with_df(*(sampling.df for sampling in samplings))


def _joint_recipe(recipes: Sequence[Recipe], groups: Sequence[Sequence[str]]) -> Recipe:
    def joined(functions: Sequence[Callable[[object], Array]]) -> Callable[[object], Array]:
        return lambda data: np.concatenate([function(data) for function in functions])

    def many(tables: Sequence[object]) -> Refits:
        parts = [
            recipe.many(tables) if recipe.many else Refits.each(recipe.values, tables, len(group))
            for recipe, group in zip(recipes, groups, strict=True)
        ]
        penalised = np.logical_or.reduce([part.penalised for part in parts])
        return Refits(np.hstack([part.values for part in parts]), penalised)

    steps = [recipe.newton_step for recipe in recipes if recipe.newton_step]
    return Recipe(
        data=_common_data([recipe.data for recipe in recipes]),
        fit=lambda data: _join([recipe.fit(data) for recipe in recipes], groups),
        values=joined([recipe.values for recipe in recipes]),
        many=many if any(recipe.many for recipe in recipes) else None,
        newton_step=joined(steps) if len(steps) == len(recipes) else None,
        sampling=_joint_sampling([recipe.sampling for recipe in recipes]),
        resampled=lambda draw: _join([recipe.resampled(draw) for recipe in recipes], groups),
    )


def _common_data(tables: Sequence[Any]) -> object:
    """One table that holds all of ``tables``, or None if they disagree."""
    first = tables[0]
    if not all(isinstance(table, pd.DataFrame | pd.Series) for table in tables):
        return first if all(np.array_equal(table, first) for table in tables[1:]) else None
    merged = pd.DataFrame(index=first.index)
    for table in map(pd.DataFrame, tables):
        if not table.index.equals(first.index):
            return None
        for name, column in table.items():
            if name in merged and not merged[name].equals(column):
                return None
            merged[name] = column.array
    return merged
