"""What the same stations would achieve without a plan."""

from typing import Any

import numpy as np
from scipy import sparse

from geocache_cvx.common.values import ALMOST_ZERO, Array, distinct_rows
from geocache_cvx.network.library import Library
from geocache_cvx.planning.solve import solve
from geocache_cvx.stations.task import SPARE, Task

_MOST_SIZES = 32  # of cache in one tier; others are rounded down to one of these
_SURE_MISS = ALMOST_ZERO  # stands for 0 under a logarithm
_ENTRIES_AT_ONCE = 2**22


def top_files(task: Task) -> float:
    """Every station stores the files with the most demand for their size."""
    covers = task.regions.covers
    ranked = task.ranked[task.worth[task.ranked] > 0]
    roomiest = np.maximum.reduceat(_whole_room(task)[covers.indices], covers.indptr[:-1])
    counts = np.searchsorted(np.cumsum(task.sizes[ranked]), roomiest * SPARE, "right")
    return float(task.regions.weights @ np.append(0, np.cumsum(task.demand[ranked]))[counts])


def _whole_room(task: Task) -> Array:
    """Slots that are left over from equal shares go to the stations with the most users."""
    if task.budget is None or task.deployment.library.sizes is not None:
        return task.even_room
    room = np.floor(task.even_room * SPARE)
    widest = np.argsort(-task.regions.served.sum(axis=1), kind="stable")
    widest = widest[(room < task.capacities)[widest]]
    room[widest[: int(task.budget - room.sum())]] += 1
    return room


def random_placement(task: Task, time_limit: float) -> float:
    """The best probabilities for each tier's median cache, fitted to each station's own."""
    room = task.even_room
    library = task.deployment.library
    is_cache = task.has_users & (room > 0)
    tiers = range(len(task.deployment.tiers))
    caches = [room[is_cache & (task.tier_of == tier)] for tier in tiers]
    usual = [float(np.median(own)) if len(own) else 0.0 for own in caches]
    if not (fitting := task.worth * task.sizes).any():
        return 0.0
    counted = Library(fitting, sizes=library.sizes)
    even = task.deployment.with_capacities(usual).with_library(counted)
    method: Any = "analytic" if library.sizes is None else "conic"
    best = solve(even, method=method, time_limit=time_limit)
    if (room == np.array(usual)[task.tier_of])[task.has_users].all():
        return best.hit_probability * float(fitting.sum())

    rows: list[Array] = []
    kind = np.zeros(len(room), np.int64)
    for tier in tiers:
        own = room[task.tier_of == tier]
        sizes = np.unique(own)
        if len(sizes) > _MOST_SIZES:
            sizes = np.unique(np.quantile(own, np.linspace(0, 1, _MOST_SIZES), method="lower"))
        kind[task.tier_of == tier] = len(rows) + np.searchsorted(sizes, own, "right") - 1
        rows += [_fitted(task, best.placement[tier], size) for size in sizes]
    return _hit_probability(task, np.array(rows), kind)


def _fitted(task: Task, row: Array, room: float) -> Array:
    """A smaller cache leaves out the files of least worth, and a larger one tops up the others."""
    sizes = task.sizes[task.ranked]
    row = row[task.ranked]
    kept = _first(row, sizes, room)
    fitted = np.empty(len(row))
    fitted[task.ranked] = kept + _first(
        (task.worth[task.ranked] > 0) * (1 - kept), sizes, room - float(kept @ sizes)
    )
    return fitted


def _first(shares: Array, sizes: Array, room: float) -> Array:
    before = np.cumsum(shares * sizes) - shares * sizes
    return np.asarray(np.clip((room - before) / sizes, 0, shares))


def _hit_probability(task: Task, rows: Array, kind: Any) -> float:
    """Each station draws its files by the row of its `kind`."""
    stations = np.arange(len(kind))
    of_kind = sparse.csr_array((np.ones(len(kind)), (stations, kind)), (len(kind), len(rows)))
    counts = (task.regions.covers @ of_kind).toarray()
    first, label = distinct_rows(counts.T)
    counts = counts[first]
    weights = np.bincount(label, task.regions.weights)
    used = np.flatnonzero(rows.any(axis=0))
    hit = 0.0
    for files in np.array_split(used, len(used) * len(counts) // _ENTRIES_AT_ONCE + 1):
        misses = np.exp(counts @ np.log(np.maximum(1 - rows[:, files], _SURE_MISS)))
        hit += weights @ (1 - misses) @ task.demand[files]
    return float(hit)
