"""Each station in turn takes its best list, given those of the others."""

import time
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geocache_cvx.common import limits
from geocache_cvx.common.values import Array, Integers, Mask
from geocache_cvx.stations import knapsack
from geocache_cvx.stations.task import FREE, PINNED, SPARE, Task

_MOST_SWEEPS = 30
_WORTH_A_SWEEP = 1e-5
_FEW = 1 / 5  # of the files; more are quicker to work out all together
_REGIONS_AT_ONCE = 512
_LOYALTY = 1e-6  # of its gain: what a file wins by being there already, to outweigh rounding
_TIE = 1e-30  # orders the files that gain nothing


class Update(NamedTuple):
    """The stations hold `previous`, a sparse stations x library. Each may fetch so many `changes`,
    and a fetch must gain its `cost` for each unit of size.
    """

    previous: Any
    changes: int
    cost: float = 0.0


class Lists:
    """The stations' lists, while they are improved.

    `stored` is stations x `files`, and may be anything: one sweep puts it within the capacities.

    Under a budget no station grows by a sweep, since its room is what `sizing` gave it.
    """

    def __init__(
        self, task: Task, files: Integers, stored: Any, update: Update | None = None
    ) -> None:
        regions = task.regions
        limits.PLAN.check(
            max(regions.covers.shape) * len(files), "narrow the area, or list fewer users"
        )
        self.task = task
        self.files = files
        self.stored = stored.copy()
        self.sizes = task.sizes[files]
        self.rules = task.rules[:, files]
        self.previous: Any = None if update is None else update.previous[:, files].toarray()
        self.changes = len(files) if update is None else update.changes
        self._cost = 0.0 if update is None else update.cost
        self._demand = task.demand[files]
        self._copies = regions.counted(stored)
        # The share of users for whom a station is, or would be, the only one with a file.
        self._alone = np.zeros(stored.shape, np.float32)
        self.is_stale = np.ones(stored.shape, bool)
        self._is_waiting = np.ones(len(stored), bool)
        served = regions.served.astype(np.float32)
        self._weights = np.split(served.data, served.indptr[1:-1])

    @classmethod
    def of(cls, task: Task, stored: Any, files: Integers, update: Update | None = None) -> "Lists":
        """From a sparse stations x library, with `files` to choose from as well."""
        files = np.union1d(files, stored.indices)
        files = files if update is None else np.union1d(files, update.previous.indices)
        return cls(task, files, stored[:, files].toarray(), update)

    def as_sparse(self) -> Any:
        return _over_library(self.task, self.files, self.stored)

    @property
    def hit_probability(self) -> float:
        weights = self.task.regions.weights
        total = 0.0
        for first in range(0, len(weights), _REGIONS_AT_ONCE):
            block = slice(first, first + _REGIONS_AT_ONCE)
            total += weights[block] @ ((self._copies[block] > 0) @ self._demand)
        return float(total)

    @property
    def value(self) -> float:
        """The hit probability, less the cost of the fetches."""
        fetched = self.fetched.sum(axis=0) @ self.sizes if self._cost else 0
        return float(self.hit_probability - self._cost * fetched)

    @property
    def fetched(self) -> Mask:
        return np.asarray(self.stored if self.previous is None else self.stored & ~self.previous)

    @property
    def storage(self) -> float:
        return float(self.stored.sum(axis=0) @ self.sizes)

    def improve(self, deadline: float) -> "Lists":
        """Sweep until that gains little. The first sweep ignores the `deadline`."""
        self._is_waiting[:] = True
        for sweep in range(_MOST_SWEEPS):
            gained = 0.0
            for station in np.flatnonzero(self._is_waiting).tolist():
                gained += self._respond(station)
                if sweep and time.monotonic() > deadline:
                    return self
            if sweep and gained < _WORTH_A_SWEEP:
                break
        return self

    def swap_greedily(self) -> "Lists":
        """One pass in which each station makes its allowance of greedy swaps."""
        for station, own in enumerate(self.stored):
            is_free = self.rules[self.task.tier_of[station]] == FREE
            held = np.flatnonzero(is_free & own)
            new = np.flatnonzero(is_free & ~own)
            swaps = self.changes - int((own & ~self.previous[station]).sum())
            room = self._room(station, is_free)
            best = own & ~is_free
            best[knapsack.swapped(self.gains(station), self.sizes, held, new, room, swaps)] = True
            self.flip(station, np.flatnonzero(best != own))
        return self

    def gains(self, station: int) -> Array:
        """What each file adds at this station, beyond the cost of fetching it."""
        if len(stale := self.is_stale[station].nonzero()[0]):
            self._refresh(station, stale)
        gains = self._demand * self._alone[station]
        if self._cost:
            gains -= self._cost * self.sizes * ~self.previous[station]
        return np.asarray(gains)

    def flip(self, station: int, changed: Integers) -> None:
        """Add those of these files that the station lacks, and drop the others."""
        regions = self.task.regions
        own = self.stored[station]
        own[changed] ^= True
        signs = 2 * own[changed].astype(np.int8) - 1
        self._copies[regions.of_station[station][:, None], changed] += signs
        others = regions.neighbours[station]
        others = others[others != station]
        self.is_stale[others[:, None], changed] = True
        self._is_waiting[others] = True

    def _refresh(self, station: int, stale: Integers) -> None:
        regions = self.task.regions.of_station[station]
        own = self.stored[station]
        is_few = len(stale) < _FEW * len(own)
        which = stale if is_few else slice(None)
        if is_few:
            copies = self._copies.take(regions[:, None] * len(own) + stale)
        else:
            copies = self._copies[regions]
        is_alone = copies == own[which].view(np.int8)
        self._alone[station, which] = self._weights[station] @ is_alone.astype(np.float32)
        self.is_stale[station] = False

    def _respond(self, station: int) -> float:
        self._is_waiting[station] = False
        gains = self.gains(station)
        own = self.stored[station]
        changed = (self._best(station, gains) != own).nonzero()[0]
        if not len(changed):
            return 0.0
        self.flip(station, changed)
        return float(gains[changed] @ np.where(own[changed], 1, -1))

    def _room(self, station: int, is_free: Mask) -> float:
        room = float(self.task.free_room[station])
        if self.task.budget is None:
            return room
        return min(room, float(self.sizes[self.stored[station] & is_free].sum()) * SPARE)

    def _best(self, station: int, gains: Array) -> Mask:
        own = self.stored[station]
        rules = self.rules[self.task.tier_of[station]]
        best = rules == PINNED
        is_open = rules == FREE
        room = self._room(station, is_open)
        is_old = np.zeros(len(own), bool) if self.previous is None else self.previous[station]
        if self.previous is not None or self.task.budget is not None:
            is_open &= (gains > 0) | is_old  # only a first fill of given room takes spare copies
        allowed = max(self.changes - int((best & ~is_old).sum()), 0)
        # Among equal gains, a station keeps what it had, then what it has, then the most wanted.
        loyalty = own + 2.0 * is_old
        gains = gains * (1 + _LOYALTY * loyalty) + _TIE * (loyalty + self._demand)
        old = (is_open & is_old).nonzero()[0]
        new = (is_open & ~is_old).nonzero()[0]

        if self.task.deployment.library.sizes is None:
            offers = np.append(old, knapsack.largest(gains, new, allowed))
            best[knapsack.largest(gains, offers, int(room))] = True
            return np.asarray(best)
        choices = [self._packed(gains, old, new, allowed, room)]
        if self.sizes[kept := (own & is_open).nonzero()[0]].sum() <= room:
            choices.insert(0, kept)
        best[max(choices, key=lambda files: gains[files].sum())] = True
        return np.asarray(best)

    def _packed(
        self, gains: Array, old: Integers, new: Integers, allowed: int, room: float
    ) -> Integers:
        """The best of the `old` files and of at most `allowed` `new` ones."""
        best = knapsack.packed(gains, self.sizes, np.append(old, new), room)
        if allowed >= len(new) or np.isin(best, new).sum() <= allowed:
            return best
        # A new file is worth its gain less the rent for its room, which is not known.
        held = knapsack.packed(gains, self.sizes, old, room)
        rents: Any = np.quantile(gains[held] / self.sizes[held], [0, 0.1, 0.3]) if len(held) else []
        fitting = new[self.sizes[new] <= room]
        choices = []
        for rent in (0, *rents):
            fetched = knapsack.largest(gains - rent * self.sizes, fitting, allowed)
            choices.append(knapsack.packed(gains, self.sizes, np.append(old, fetched), room))
        return max(choices, key=lambda files: gains[files].sum())


def cut_to_fit(task: Task, files: Integers, *wishes: Mask) -> Any:
    """Without a look at any region: of each wish in turn, as many of the first `files` as fit."""
    rules = task.rules[:, files][task.tier_of]
    sizes = task.sizes[files]
    stored = rules == PINNED
    room = task.free_room.copy()
    if task.budget is not None and room.sum() > task.free_budget:
        room *= task.free_budget / room.sum()
    for is_wanted in wishes:
        is_wanted = is_wanted & (rules == FREE) & (sizes <= room[:, None])
        is_wanted &= np.cumsum(is_wanted * sizes, axis=1) <= room[:, None]
        stored |= is_wanted
        room -= is_wanted @ sizes
    return _over_library(task, files, stored)


def _over_library(task: Task, files: Integers, stored: Any) -> Any:
    """Stations x `files` as a sparse matrix over the whole library."""
    stations, columns = stored.nonzero()
    entries = np.ones(len(stations), bool), (stations, files[columns])
    return sparse.csr_array(entries, (len(stored), len(task.sizes)))
