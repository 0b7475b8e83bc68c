"""Placements that are worth trying beside a solver's own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.feasibility import refill, resplit
from geocache_cvx.engine.groups import Groups
from geocache_cvx.engine.method import Progress
from geocache_cvx.engine.question import Question, stored
from geocache_cvx.engine.rewritings import best_auxiliaries
from geocache_cvx.network.deployment import top_row

LAST_STEPS = (1, 0.3, 0.1, 0.01, 0.001)  # from the answer towards the files' responses
QUICK_ENTRIES = 2_000  # of a placement for which the auxiliary variables are soon solved again
_NEAR = 0.02  # of a cache: responses that miss by more have all chosen one tier


def from_responses(
    question: Question, groups: Groups, by_group: Array, responses: Array, reach: Array | None
) -> Array:
    """Every file at its own best response, moved until each cache holds what the solver put in it.

    `by_group` is the solver's answer. `reach` weighs a file's rows, if only their sum matters.
    """
    rows = len(question.capacities)
    file_sizes = question.file_sizes
    x = responses.copy()
    # A file that is alone in its group may be under constraints of its own, and stays as solved.
    is_alone = (groups.copies == 1) & (not question.fills) & (groups.count < len(file_sizes))
    kept = np.flatnonzero(is_alone[groups.label]) if is_alone.any() else np.zeros(0, int)
    x[:, kept] = 0
    if question.fills:
        targets = question.capacities
    else:
        stored_by_group = np.clip(by_group[:rows], 0, 1) * groups.total(file_sizes)
        targets = stored_by_group[:, ~is_alone].sum(axis=1)

    b = x[:rows]
    # At equal prices per unit of reach, every file answers with the same tier.
    if rows > 1 and reach is not None and not np.allclose(stored(b, file_sizes), targets, _NEAR, 0):
        dose = reach @ b
        refill(dose, file_sizes, float(reach @ targets))
        b[:] = dose
        b[reach == 0] = 0
        resplit(b, file_sizes, reach, targets)
    for row, target in zip(b, targets, strict=True):
        refill(row, file_sizes, target)
    x[:, kept] = by_group[:, groups.label[kept]]
    return x


def try_last_resorts(progress: Progress) -> None:
    """Offer simple policies and cheap steps. If one helps, then no solver has converged."""
    best = progress.best
    question = progress.best.question
    before = best.answer
    for b in simple_policies(question, progress.popularity):
        auxiliaries = best.answer.auxiliaries
        if b.size <= QUICK_ENTRIES or not question.auxiliaries:
            auxiliaries = best_auxiliaries(question, b, progress.settings.afresh()) or {}
        if len(auxiliaries) == len(question.auxiliaries):
            best.offer(b, auxiliaries, None)
    if best.bound is not None and best.exists:
        start = best.answer
        towards = best.bound.decomposition.placement(best.bound.proof.responses[0].x)
        for step in LAST_STEPS:
            best.offer(start.b + step * (towards - start.b), start.auxiliaries, None)
    if before.loss - best.loss <= best.tolerance * best.size:
        best.answer = replace(best.answer, attempt=before.attempt)


def simple_policies(question: Question, popularity: Array) -> Iterator[Array]:
    """The top files by popularity per size, and an even spread."""
    file_sizes = question.file_sizes
    capacities = np.minimum(question.capacities, file_sizes.sum())[:, None]
    yield np.array(
        [top_row(popularity / file_sizes, each, sizes=file_sizes) for each in capacities[:, 0]]
    )
    yield np.repeat(capacities / file_sizes.sum(), len(file_sizes), axis=1)
