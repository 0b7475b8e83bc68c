"""The usual baseline: add the best pair of a station and a file, until nothing more fits."""

import heapq
import time
from typing import Any

import numpy as np
from scipy import sparse

from geocache_cvx.stations.regions import Regions
from geocache_cvx.stations.task import PINNED, Task

_MOST_DENSE = 6e7  # entries in all stations' overlaps together


def greedy(task: Task, deadline: float) -> tuple[float, Any]:
    """The hit probability, and the lists as a sparse stations x files. Gains count per size."""
    regions, room = task.regions, task.free_room.tolist()
    of_station, neighbours, overlaps = regions.of_station, regions.neighbours, _overlaps(regions)
    fresh, smallest = regions.served.sum(axis=1), float(task.sizes.min())
    is_open, most = task.free_room >= smallest, float(fresh.max())
    pairs, heap, states, hit = (
        list[tuple[int, int]](),
        list[tuple[float, int]](),
        dict[int, Any](),
        0.0,
    )

    def opened(file: int) -> Any:
        gains, missed = fresh * is_open, np.ones(len(regions.weights), bool)
        if task.rules[:, file].any():
            rules = task.rules[task.tier_of, file]
            pairs.extend((station, file) for station in np.flatnonzero(rules == PINNED).tolist())
            missed = regions.covers @ (rules == PINNED) == 0
            gains = regions.served @ missed * (rules == 0)
        return gains, missed, float(task.worth[file]), float(task.sizes[file])

    for file in np.flatnonzero((task.rules == PINNED).any(axis=0)).tolist():
        states[file] = opened(file)
        hit += task.popularity[file] * (regions.weights @ ~states[file][1])
        heap.append((-np.inf, file))
    waiting, still_open = iter(task.ranked), int(is_open.sum())
    coming = next(waiting, None)
    while still_open and time.monotonic() < deadline:
        # A file is opened only once it could be the best.
        if coming is not None and (not heap or task.worth[coming] * most > -heap[0][0]):
            most = float((fresh * is_open).max())
            if not task.worth[coming] * most > 0:
                coming = None
                continue
            if (file := int(coming)) not in states and task.sizes[file] <= max(room):
                states[file] = opened(file)
                heapq.heappush(heap, (-states[file][2] * most, file))
            coming = next(waiting, None)
            continue
        if not heap:
            break
        file = heapq.heappop(heap)[1]
        gains, missed, worth, size = states[file]
        rival = max(-heap[0][0] if heap else 0, 0 if coming is None else task.worth[coming] * most)
        while (gain := gains.item(station := gains.argmax())) > 1e-13:
            if room[station] < size:
                gains *= is_open
                gains[station] = 0
            elif worth * gain < rival:
                heapq.heappush(heap, (-worth * gain, file))
                break
            else:
                own = of_station[station]
                gains[neighbours[station]] -= overlaps[station] @ missed[own].astype(float)
                missed[own], gains[station] = False, 0
                hit, room[station] = hit + worth * size * gain, room[station] - size
                pairs.append((station, file))
                if room[station] < smallest:
                    is_open[station], still_open = False, still_open - 1
        else:
            states[file] = None
    where = np.array(pairs, int).reshape(-1, 2).T
    return hit, sparse.csr_array(
        (np.ones(len(pairs), bool), tuple(where)), (len(room), len(task.sizes))
    )


def _overlaps(regions: Regions) -> list[Any]:
    """For each station, its neighbours x its regions: the weight of a region that they cover."""
    pairs = list(zip(regions.neighbours, regions.of_station, strict=True))
    is_dense = sum(len(near) * len(own) for near, own in pairs) <= _MOST_DENSE
    starts, stations, position = (
        regions.covers.indptr,
        regions.covers.indices,
        np.zeros(len(pairs), int),
    )
    overlaps = []
    for near, own in pairs:
        lengths, position[near] = starts[own + 1] - starts[own], np.arange(len(near))
        columns = np.repeat(np.arange(len(own)), lengths)
        entries = np.arange(len(columns)) + (starts[own] - np.cumsum(lengths) + lengths)[columns]
        where, weights = (position[stations[entries]], columns), regions.weights[own][columns]
        if is_dense:
            overlaps.append(np.zeros((len(near), len(own))))
            overlaps[-1][where] = weights
        else:
            overlaps.append(sparse.csr_array((weights, where), (len(near), len(own))))
    return overlaps
