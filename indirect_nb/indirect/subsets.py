"""Best-subset search by branch and bound."""

from __future__ import annotations

import functools
import heapq
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ..estimate import Array

MOST_MODELS = 20_000


@dataclass
class Subsets:
    """Models found, as (H, kept groups), and whether the search ran to its end."""

    models: list[tuple[float, frozenset[int]]]
    finished: bool
    truncated: bool


def search_subsets(
    values: Array,
    cov: Array,
    groups: Sequence[Sequence[int]],
    penalty: float,
    window: float,
    allowed: Callable[[frozenset[int], frozenset[int]], bool] = lambda kept, dropped: True,
    time_limit: float = np.inf,
) -> Subsets:
    """Find every choice of groups whose ``H + penalty * size`` is within ``window`` of the least.

    ``H`` is the Wald statistic of the dropped groups. ``allowed`` rules out partial choices.
    """
    if not groups:
        return Subsets([(0.0, frozenset())], True, False)
    # Standardising each group makes its squared length its own Wald statistic.
    roots = [np.linalg.inv(np.linalg.cholesky(cov[np.ix_(group, group)])) for group in groups]
    strength = [
        np.sum((root @ values[group]) ** 2) for root, group in zip(roots, groups, strict=True)
    ]
    order = sorted(range(len(groups)), key=lambda g: penalty * len(groups[g]) - strength[g])
    index = [k for g in order for k in groups[g]]
    scale = scipy.linalg.block_diag(*(roots[g] for g in order))
    values, cov = scale @ values[index], scale @ cov[np.ix_(index, index)] @ scale.T
    sizes = np.array([len(groups[g]) for g in order])
    starts = np.append(0, np.cumsum(sizes))
    # Dropping any groups raises H by at least their squared length over the largest eigenvalue.
    largest = [np.linalg.eigvalsh(cov[start:, start:])[-1] for start in starts[:-1]]

    found: list[tuple[float, float, tuple[int, ...]]] = []
    best, deadline, truncated = np.inf, time.monotonic() + time_limit, False
    none: frozenset[int] = frozenset()
    pending = [(0, 0.0, 0.0, values, cov, none, none)]
    while pending and (not found or time.monotonic() < deadline):
        depth, height, charge, rest, spread, kept, dropped = pending.pop()
        bound = height + charge
        if depth < len(order):
            lengths = np.add.reduceat(rest**2, starts[depth:-1] - starts[depth]) / largest[depth]
            bound += np.minimum(lengths, penalty * sizes[depth:]).sum()
        ceiling = min(best + window, -found[0][0] if truncated else np.inf)
        if bound > ceiling + 1e-9 or not allowed(kept, dropped):
            continue
        if depth == len(order):
            best = min(best, bound)
            heapq.heappush(found, (-bound, height, tuple(kept)))
            if len(found) > MOST_MODELS:
                truncated |= -heapq.heappop(found)[0] <= best + window
            continue
        size, group = sizes[depth], order[depth]
        solved = np.linalg.solve(
            spread[:size, :size], np.column_stack([rest[:size], spread[:size, size:]])
        )
        rise, carry = rest[:size] @ solved[:, 0], spread[size:, :size]
        keep = (
            depth + 1,
            height,
            charge + penalty * size,
            rest[size:],
            spread[size:, size:],
            kept | {group},
            dropped,
        )
        drop = (
            depth + 1, height + rise, charge, rest[size:] - carry @ solved[:, 0],
            spread[size:, size:] - carry @ solved[:, 1:], kept, dropped | {group},
        )  # fmt: skip
        pending += [drop, keep] if rise > penalty * size else [keep, drop]
    inside = [
        (h, frozenset(kept))
        for cost, h, kept in sorted(found, reverse=True)
        if -cost <= best + window + 1e-9
    ]
    return Subsets(inside, not pending, truncated and len(inside) >= MOST_MODELS)


def search_by_rise(
    rise: Callable[[frozenset[int]], float],
    groups: Sequence[Sequence[int]],
    penalty: float,
    window: float,
    allowed: Callable[[frozenset[int], frozenset[int]], bool],
    time_limit: float,
) -> Subsets:
    """The same for any H, given its ``rise`` on dropping some groups. It never falls as more go."""
    deadline, rise = time.monotonic() + time_limit, functools.cache(rise)
    charges = [penalty * len(group) for group in groups]
    order = sorted(range(len(groups)), key=lambda g: charges[g] - rise(frozenset([g])))
    none: frozenset[int] = frozenset()
    pending, best = [(0, 0.0, none, none)], np.inf
    found: list[tuple[float, float, frozenset[int]]] = []
    while pending and (not found or time.monotonic() < deadline):
        depth, height, kept, dropped = pending.pop()
        cost = height + sum(charges[g] for g in kept)
        if cost > best + window + 1e-9 or not allowed(kept, dropped):
            continue
        if depth == len(order):
            best = min(best, cost)
            found.append((cost, height, kept))
            continue
        group = order[depth]
        higher = max(height, rise(frozenset([group])))
        if cost + higher - height <= best + window + 1e-9:
            higher = rise(dropped | {group})
        keep = depth + 1, height, kept | {group}, dropped
        drop = depth + 1, higher, kept, dropped | {group}
        pending += [drop, keep] if higher - height > charges[group] else [keep, drop]
    inside = [(height, kept) for cost, height, kept in found if cost <= best + window + 1e-9]
    return Subsets(inside, not pending, False)
