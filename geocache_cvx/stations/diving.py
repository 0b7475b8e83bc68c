"""Round the relaxation: fix each column's largest fractions at 1, solve again, and repeat."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from geocache_cvx.common.values import Integers
from geocache_cvx.separable.chords import Chords
from geocache_cvx.stations.relaxation import Columns, Iterate, Pdhg, kinds_of
from geocache_cvx.stations.task import BARRED, Task

_EFFORT = 6e6  # regions x groups of files
_GROUPS = 32, 250  # of files, at the least and at the most
_CROWDED = 10  # stations in reach of the average region
_ROUNDS, _CROWDED_ROUNDS = 20, 30  # of fixing; more cost time and gain little
_PACE, _CROWDED_PACE = 4, 8  # a fixing must reach its neighbours within one round
_LARGE = 50_000  # regions x groups, past which a round gets fewer steps
_STEPS, _LARGE_STEPS = 24, 15  # in each round
_IN_USE = 0.02  # a smaller share in every station is what the relaxation has not yet removed
_WHOLE, _LEAST_FRACTION = 0.99, 0.05  # a share above the one is fixed, and below the other never
_NOISE = 0.3  # on the shares, when the largest are chosen


def rounds(task: Task) -> int:
    """Where many stations overlap, each fixing reaches further, so fewer are made at once."""
    return _CROWDED_ROUNDS if _is_crowded(task) else _ROUNDS


def _is_crowded(task: Task) -> bool:
    return bool(task.regions.covers.nnz > _CROWDED * len(task.regions.weights))


def candidates(task: Task, levels: Columns, state: Iterate) -> Integers:
    """The files that are worth a place in a list: those near what the relaxation stores."""
    is_used = (state.stored.max(axis=0) > _IN_USE) & (levels.rules <= 0).all(axis=0)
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
    sizes = task.sizes[files]
    shift = max(np.median(task.even_room), task.sizes[files].mean()) / 2
    count = int(np.clip(_EFFORT / len(task.regions.weights), *_GROUPS))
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
        own = kinds[: len(mix)] == kind
        wanted = kinds[len(mix) :] == kind
        chords = Chords.on_rising(levels.worth[own], columns.worth[wanted])
        mix[np.ix_(own, wanted)] = chords.interpolated(np.eye(chords.levels))
    state = state._replace(stored=state.stored @ mix, unserved=state.unserved @ mix)
    method = Pdhg(task, columns, pace=_CROWDED_PACE if _is_crowded(task) else _PACE)
    fixed = method.low > 0
    by_worth = np.argsort(-columns.worth, kind="stable")
    steps = _STEPS if state.unserved.size < _LARGE else _LARGE_STEPS
    for left in range(rounds(task), 0, -1):
        if time.monotonic() > deadline:
            return _rounded_at_once(state.stored, random)[:, group]
        x = state.stored
        fixed |= x >= _WHOLE
        is_free = (x > _LEAST_FRACTION) & ~fixed
        # Noise sends equal files different ways.
        scores = is_free * (x + _NOISE * random.random(x.shape, np.float32))
        wanted = np.ceil((is_free * x).sum(axis=0) / left).astype(int)
        least_score = np.sort(scores, axis=0)[-np.maximum(wanted, 1), np.arange(len(mass))]
        fixed |= is_free & (scores >= least_score)
        filled = (fixed * mass)[:, by_worth].cumsum(axis=1) - mass[by_worth] / 2
        fixed[:, by_worth] &= filled <= task.capacities[:, None]
        state = method.advanced(state, steps, deadline, np.maximum(fixed, method.low))
        advance()
    return (state.stored > 0.5)[:, group]


def _rounded_at_once(fractions: Any, random: np.random.Generator) -> Any:
    return fractions > random.random(fractions.shape)
