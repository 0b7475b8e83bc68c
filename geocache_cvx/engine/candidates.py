"""Placements that are worth trying beside a solver's own."""

from collections.abc import Iterator

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.feasibility import refill, resplit
from geocache_cvx.engine.groups import Groups
from geocache_cvx.engine.question import Question, stored
from geocache_cvx.network.deployment import top_row


def from_responses(
    question: Question, groups: Groups, by_group: Array, responses: Array, reach: Array | None
) -> Array:
    """Every file at its own best response, moved until each cache holds what the solver put in it.

    `by_group` is the solver's answer. `reach` weighs a file's rows, if only their sum matters.
    """
    x, rows, room = responses.copy(), len(question.capacities), question.room
    targets = np.clip(by_group[:rows], 0, 1) * groups.total(room)
    alone = (groups.copies == 1) & (not question.fills) & (groups.count < len(room))
    kept = np.flatnonzero(alone[groups.label]) if alone.any() else np.zeros(0, int)
    x[:, kept], targets = 0, targets[:, ~alone].sum(axis=1)
    b, targets = x[:rows], question.capacities if question.fills else targets
    # At equal prices per unit of reach, every file answers with the same tier.
    if rows > 1 and reach is not None and not np.allclose(stored(b, room), targets, 0.02, 0):
        dose = reach @ b
        refill(dose, room, float(reach @ targets))
        b[:] = dose
        b[reach == 0] = 0
        resplit(b, room, reach, targets)
    for row, target in zip(b, targets, strict=True):
        refill(row, room, target)
    x[:, kept] = by_group[:, groups.label[kept]]  # they may be under constraints of their own
    return x


def simple_policies(question: Question, popularity: Array) -> Iterator[Array]:
    """The top files by popularity per size, and an even spread."""
    room = question.room
    capacities = np.minimum(question.capacities, room.sum())[:, None]
    yield np.array([top_row(popularity / room, each, sizes=room) for each in capacities[:, 0]])
    yield np.repeat(capacities / room.sum(), len(room), axis=1)
