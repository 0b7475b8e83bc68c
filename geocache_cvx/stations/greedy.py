"""The usual baseline: add the best pair of a station and a file, until nothing more fits."""

import heapq
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array, Mask
from geocache_cvx.stations.regions import Regions
from geocache_cvx.stations.task import FREE, PINNED, Task

_NO_GAIN = 1e-13  # a share of users that is only rounding
_STEPS_BETWEEN_CHECKS = 100
_MOST_DENSE = 6e7  # entries in all stations' overlaps together


@dataclass(slots=True)
class _File:
    """A file that is being placed.

    `gains` is the share of users that each station would add; `missed` is by region.
    """

    gains: Array
    missed: Mask
    worth: float
    size: float


def greedy(
    task: Task, deadline: float, *, enough: float = math.inf, to_beat: float = 0.0
) -> tuple[float, Any]:
    """The hit probability, and the lists as a sparse stations x files. Gains count per size.

    It stops at a hit of `enough`, or once it is certain to end below `to_beat`.
    """
    run = _Greedy(task, enough)
    while not run.is_done and time.monotonic() < deadline and run.most_possible >= to_beat:
        for _ in range(_STEPS_BETWEEN_CHECKS):
            run.step()
    where = np.array(run.pairs, int).reshape(-1, 2).T
    entries = np.ones(len(run.pairs), bool), tuple(where)
    return run.hit, sparse.csr_array(entries, (len(task.capacities), len(task.sizes)))


class _Greedy:
    """The lazy greedy algorithm.

    Gains only fall. So a heap holds each file by its last gain, and a file is opened only
    once it could be the best.
    """

    def __init__(self, task: Task, enough: float) -> None:
        self.task = task
        self.enough = enough
        self.hit = 0.0
        self.pairs: list[tuple[int, int]] = []
        self._overlaps = _overlaps(task.regions)
        self._smallest = float(task.sizes.min())
        self._room = task.free_room.tolist()
        self._is_open = task.free_room >= self._smallest
        self._open_room = float(task.free_room[self._is_open].sum())
        self._open_count = int(self._is_open.sum())
        self._budget = float(task.free_budget)
        self._reach = task.regions.served.sum(axis=1)
        self._most_reach = float(self._reach.max())
        self._files: dict[int, _File | None] = {}
        self._heap: list[tuple[float, int]] = []
        self._waiting = iter(task.ranked.tolist())
        self._coming = next(self._waiting, None)
        for file in np.flatnonzero((task.rules == PINNED).any(axis=0)).tolist():
            self._open(file)

    @property
    def is_done(self) -> bool:
        is_full = not self._open_count or self._budget < self._smallest
        return is_full or self.hit >= self.enough or not self._best_offer > 0

    @property
    def most_possible(self) -> float:
        return self.hit + self._best_offer * min(self._open_room, self._budget)

    def step(self) -> None:
        if self._heap and -self._heap[0][0] >= self._coming_offer:
            self._place(heapq.heappop(self._heap)[1])
            return
        if self._coming is None or self.is_done:
            return
        self._most_reach = float((self._reach * self._is_open).max())
        if self._coming not in self._files and self.task.sizes[self._coming] <= max(self._room):
            self._open(self._coming)
        self._coming = next(self._waiting, None)

    @property
    def _coming_offer(self) -> float:
        return (
            0.0 if self._coming is None else self.task.worth.item(self._coming) * self._most_reach
        )

    @property
    def _best_offer(self) -> float:
        return max(-self._heap[0][0] if self._heap else 0.0, self._coming_offer)

    def _open(self, file: int) -> None:
        task = self.task
        regions = self.task.regions
        gains = self._reach * self._is_open
        missed = np.ones(len(regions.weights), bool)
        if task.rules[:, file].any():
            rules = task.rules[task.tier_of, file]
            self.pairs += [(station, file) for station in np.flatnonzero(rules == PINNED).tolist()]
            missed = regions.covers @ (rules == PINNED) == 0
            gains = regions.served @ missed * (rules == FREE)
            self.hit += task.demand[file] * (regions.weights @ ~missed)
        worth = task.worth.item(file)
        self._files[file] = _File(gains, missed, worth, task.sizes.item(file))
        heapq.heappush(self._heap, (-worth * gains.max(), file))

    def _place(self, file: int) -> None:
        """At one station after another, for as long as no other file could gain more."""
        state = self._files[file]
        rival = self._best_offer
        assert state is not None
        gains = state.gains
        while state.size <= self._budget and self.hit < self.enough:
            station = int(gains.argmax())
            if (gain := gains.item(station)) <= _NO_GAIN:
                break
            if self._room[station] < state.size:
                gains *= self._is_open
                gains[station] = 0
            elif state.worth * gain < rival:
                heapq.heappush(self._heap, (-state.worth * gain, file))
                return
            else:
                self.hit += state.worth * state.size * gain
                self.pairs.append((station, file))
                self._store(station, state)
        self._files[file] = None

    def _store(self, station: int, state: _File) -> None:
        regions = self.task.regions
        own = regions.of_station[station]
        state.gains[regions.neighbours[station]] -= self._overlaps[station] @ state.missed[own]
        state.missed[own] = False
        state.gains[station] = 0
        self._room[station] -= state.size
        self._open_room -= state.size
        self._budget -= state.size
        if self._room[station] < self._smallest:
            self._is_open[station] = False
            self._open_count -= 1


def _overlaps(regions: Regions) -> list[Any]:
    """For each station, its neighbours x its regions: the weight of a region that they cover."""
    pairs = list(zip(regions.neighbours, regions.of_station, strict=True))
    is_dense = sum(len(near) * len(own) for near, own in pairs) <= _MOST_DENSE
    starts = regions.covers.indptr
    stations = regions.covers.indices
    position = np.zeros(len(pairs), int)
    overlaps = []
    for near, own in pairs:
        lengths = starts[own + 1] - starts[own]
        position[near] = np.arange(len(near))
        columns = np.repeat(np.arange(len(own)), lengths)
        entries = np.arange(len(columns)) + (starts[own] - np.cumsum(lengths) + lengths)[columns]
        where = (position[stations[entries]], columns)
        weights = regions.weights[own][columns]
        if is_dense:
            overlaps.append(np.zeros((len(near), len(own))))
            overlaps[-1][where] = weights
        else:
            overlaps.append(sparse.csr_array((weights, where), (len(near), len(own))))
    return overlaps
