"""Placements that are worth trying beside a solver's own."""

from collections.abc import Iterator

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine import thresholds
from geocache_cvx.engine.groups import Groups
from geocache_cvx.engine.outcome import Outcome
from geocache_cvx.engine.reformulation import Reformulation, best_auxiliaries
from geocache_cvx.engine.search import Search
from geocache_cvx.expressions.problem import Problem, stored
from geocache_cvx.network.deployment import top_row
from geocache_cvx.network.feasibility import cleaned, refill, resplit


def without_specks(reformulation: Reformulation, x: Array, noise: float) -> Array:
    """`x`, with what a solver has left beside 0 and 1 moved to the files that are partly stored."""
    file_sizes, capacities = reformulation.room()
    x = x.copy()
    rows = x[: len(capacities)]
    before = stored(rows, file_sizes)
    rows[:] = cleaned(rows, noise)
    if reformulation.decomposition.blocks is None:
        for row, total in zip(rows, before, strict=True):
            refill(row, file_sizes, total if total > noise * file_sizes.min() else 0)
    return x


def from_responses(
    problem: Problem, groups: Groups, by_group: Array, responses: Array, reach: Array
) -> Array:
    """Every file at its own best response, moved until each cache holds what the solver put in it.

    `by_group` is the solver's answer. `reach` weighs a file's rows into its dose.
    """
    rows = len(problem.capacities)
    file_sizes = problem.file_sizes
    x = responses.copy()
    # A file that is alone in its group may be under constraints of its own, and stays as solved.
    is_alone = (groups.copies == 1) & (not problem.fills_caches) & (groups.count < len(file_sizes))
    kept = np.flatnonzero(is_alone[groups.label]) if is_alone.any() else np.zeros(0, int)
    x[:, kept] = 0
    if problem.fills_caches:
        targets = problem.capacities
    else:
        stored_by_group = np.clip(by_group[:rows], 0, 1) * groups.total(file_sizes)
        targets = stored_by_group[:, ~is_alone].sum(axis=1)

    b = x[:rows]
    # At equal prices per unit of reach, every file answers with the same tier.
    if rows > 1 and not np.allclose(stored(b, file_sizes), targets, thresholds.ONE_TIER, 0):
        dose = reach @ b
        refill(dose, file_sizes, float(reach @ targets))
        b[:] = dose
        b[reach == 0] = 0
        resplit(b, file_sizes, reach, targets)
    for row, target in zip(b, targets, strict=True):
        refill(row, file_sizes, target)
    x[:, kept] = by_group[:, groups.label[kept]]
    return x


def with_simple_policies(search: Search, outcome: Outcome) -> Outcome:
    """The `outcome`, or a simple policy if that is better.

    One that is clearly better has no attempt, so the solve does not count as converged.
    """
    problem = search.problem
    better = outcome
    for b in simple_policies(problem, search.popularity):
        auxiliaries = outcome.answer.auxiliaries if outcome.answer else {}
        if b.size <= thresholds.QUICK_ENTRIES or not problem.auxiliaries:
            seconds = max(search.settings.seconds_left, thresholds.GRACE)
            settings = search.settings.afresh().for_at_most(seconds)
            auxiliaries = best_auxiliaries(problem, b, settings) or {}
        if len(auxiliaries) == len(problem.auxiliaries):
            better = better.with_answer(b, auxiliaries, None)
    is_as_good = outcome.loss - better.loss <= outcome.tolerance * outcome.size
    if outcome.answer and is_as_good:
        return better.credited_to(outcome.answer.attempt)
    return better


def simple_policies(problem: Problem, popularity: Array) -> Iterator[Array]:
    """The top files by popularity per size, and an even spread."""
    file_sizes = problem.file_sizes
    capacities = np.minimum(problem.capacities, file_sizes.sum())[:, None]
    yield np.array(
        [top_row(popularity / file_sizes, each, sizes=file_sizes) for each in capacities[:, 0]]
    )
    yield np.repeat(capacities / file_sizes.sum(), len(file_sizes), axis=1)
