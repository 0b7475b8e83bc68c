"""Lists for a budget or a target at once, for when the time limit leaves no room for a search.

One order of the stations serves every file, and a file goes as far down it as pays at one price.
Where no ceiling, pin or bar gets in the way, these are the greedy algorithm's lists.
"""

import heapq
import math
from dataclasses import replace
from typing import Any

import numpy as np

from geocache_cvx.common import limits
from geocache_cvx.common.values import ALMOST_ZERO, Array, Integers
from geocache_cvx.stations.best_lists import cut_to_fit
from geocache_cvx.stations.task import PINNED, Task

_HALVINGS = 60  # of the price's logarithm


def hurried(task: Task, target: float = math.inf) -> tuple[float, Any]:
    """The hit probability, and the lists as a sparse stations x files."""
    order, gains = _by_coverage(task)
    covered = np.append(0, np.cumsum(gains))

    def copies_at(log_price: float) -> Integers:
        with np.errstate(divide="ignore", over="ignore"):
            return np.searchsorted(-gains, -math.exp(log_price) / task.worth)

    low, high = math.log(ALMOST_ZERO), math.log(task.worth.max() or 1)
    for _ in range(_HALVINGS):
        copies = copies_at(middle := (low + high) / 2)
        if copies @ task.sizes > task.free_budget or task.demand @ covered[copies] >= target:
            low = middle
        else:
            high = middle
    copies = copies_at(high if task.budget is not None else low)

    files = task.ranked[((copies > 0) | (task.rules == PINNED).any(axis=0))[task.ranked]]
    limits.PLAN.check(len(task.capacities) * len(files), "narrow the area")
    place = np.full(len(task.capacities), len(order))
    place[order] = np.arange(len(order))
    stored = cut_to_fit(replace(task, budget=None), files, place[:, None] < copies[files])
    return float(task.regions.weights @ task.regions.hits(stored, task.demand)), stored


def _by_coverage(task: Task) -> tuple[list[int], Array]:
    """Stations in the order in which each adds the most users, and the share that each adds."""
    regions = task.regions
    left = regions.weights.copy()
    heap = [(-math.inf, station) for station in np.flatnonzero(task.free_room > 0).tolist()]
    order = []
    gains = []
    while heap:
        _, station = heapq.heappop(heap)
        own = regions.of_station[station]
        gain = float(left[own].sum())
        if heap and gain < -heap[0][0]:
            heapq.heappush(heap, (-gain, station))
        elif gain > 0:
            order.append(station)
            gains.append(gain)
            left[own] = 0
    return order, np.array(gains)
