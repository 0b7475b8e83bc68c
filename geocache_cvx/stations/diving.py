"""Round the relaxation: fix each column's largest fractions at 1, solve again, and repeat."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from geocache_cvx.common.values import Integers
from geocache_cvx.stations.relaxation import Columns, Iterate, Pdhg, chords, kinds_of
from geocache_cvx.stations.task import BARRED, Task

_EFFORT = 6e6  # regions x groups of files


def rounds(task: Task) -> int:
    """Where many stations overlap, each fixing reaches further, so fewer are made at once."""
    return 30 if _is_crowded(task) else 20


def _is_crowded(task: Task) -> bool:
    return bool(task.regions.covers.nnz > 10 * len(task.regions.weights))


def candidates(task: Task, levels: Columns, state: Iterate) -> Integers:
    """The files that are worth a place in a list: those near what the relaxation stores."""
    is_used = (state.stored.max(axis=0) > 0.02) & (levels.rules <= 0).all(axis=0)
    least = levels.worth[levels.worth < levels.worth[is_used].min(initial=np.inf)].max(initial=0)
    room = np.cumsum((task.sizes * (task.rules != BARRED).all(axis=0))[task.ranked])
    count = max(
        int((task.worth > least).sum()), int(np.searchsorted(room, 2 * task.even_room.max())) + 1
    )
    is_kept = (task.rules > 0).any(axis=0)
    is_kept[task.ranked[:count]] = True
    return np.asarray(task.ranked[is_kept[task.ranked]])


def dived(
    task: Task,
    files: Integers,
    levels: Columns,
    state: Iterate,
    random: np.random.Generator,
    deadline: float,
    advance: Callable[[], None],
) -> Any:
    """Stations x `files`, nearly within the capacities. Files of nearby rank share a column."""
    sizes, shift = task.sizes[files], max(np.median(task.even_room), task.sizes[files].mean()) / 2
    count = int(np.clip(_EFFORT / len(task.regions.weights), 32, 250))
    edges = np.geomspace(shift, sizes.sum() + shift, count + 1) - shift
    code = np.searchsorted(edges, np.cumsum(sizes) - sizes / 2) + (count + 2) * kinds_of(
        task.rules[:, files]
    )
    _, first, group = np.unique(code, return_index=True, return_inverse=True)
    mass = np.asarray(np.bincount(group, sizes), float)
    columns = Columns(
        np.bincount(group, task.worth[files] * sizes) / mass, mass, task.rules[:, files[first]]
    )

    mix = np.zeros((len(levels.worth), len(mass)), np.float32)
    kinds = kinds_of(np.hstack([levels.rules, columns.rules]))
    for kind in np.unique(kinds[len(mix) :]):
        own, wanted = kinds[: len(mix)] == kind, kinds[len(mix) :] == kind
        mix[np.ix_(own, wanted)] = chords(levels.worth[own], columns.worth[wanted]).toarray()
    state, method = (
        state._replace(stored=state.stored @ mix, unserved=state.unserved @ mix),
        Pdhg(task, columns, pace=8 if _is_crowded(task) else 4),
    )
    fixed, by_worth = method.low > 0, np.argsort(-columns.worth, kind="stable")
    steps = 24 if state.unserved.size < 50_000 else 15  # in each round
    for left in range(rounds(task), 0, -1):
        if time.monotonic() > deadline:
            return _rounded_at_once(state.stored, random)[:, group]
        x = state.stored
        fixed |= x >= 0.99
        is_free = (x > 0.05) & ~fixed
        # Noise sends equal files different ways.
        scores = is_free * (x + 0.3 * random.random(x.shape, np.float32))
        wanted = np.ceil((is_free * x).sum(axis=0) / left).astype(int)
        fixed |= is_free & (
            scores >= np.sort(scores, axis=0)[-np.maximum(wanted, 1), np.arange(len(mass))]
        )
        filled = (fixed * mass)[:, by_worth].cumsum(axis=1) - mass[by_worth] / 2
        fixed[:, by_worth] &= filled <= task.capacities[:, None]
        state = method.advanced(state, steps, deadline, np.maximum(fixed, method.low))
        advance()
    return (state.stored > 0.5)[:, group]


def _rounded_at_once(fractions: Any, random: np.random.Generator) -> Any:
    return fractions > random.random(fractions.shape)
