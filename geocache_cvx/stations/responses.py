"""Each station in turn takes its best list, given those of the others."""

import time
from typing import Any

import numpy as np

from geocache_cvx.common import limits
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.stations.task import PINNED, SPARE, Task

_MOST_SWEEPS = 30


class Lists:
    """`stored` is stations x `files`. One sweep makes any lists feasible; more improve them.

    If `previous` is set, a station holds at most `changes` files that it does not have there.
    """

    def __init__(self, task: Task, files: Integers, stored: Any) -> None:
        regions = task.regions
        limits.PLAN.check(
            max(regions.covers.shape) * len(files), "narrow the area, or list fewer users"
        )
        self.task, self.files, self.stored = task, files, stored.copy()
        self.previous: Any = None
        self.changes = 0
        self._popularity, self._sizes = task.popularity[files], task.sizes[files]
        self._rules = task.rules[:, files]
        kind = np.int8 if np.diff(regions.covers.indptr).max() < 128 else np.int16
        self._copies = np.empty((len(regions.weights), len(files)), kind)
        # The share of users for whom a station is, or would be, the only one with a file.
        self._alone = np.empty(stored.shape, np.float32)
        served = regions.served.astype(np.float32)
        for block, copies in regions.copies(stored):
            self._copies[:, block] = copies
            without, with_it = (
                regions.products.over_regions((copies == n).astype(np.float32)) for n in (0, 1)
            )
            self._alone[:, block] = np.maximum(np.where(stored[:, block], with_it, without), 0)
        self._is_stale = np.zeros(stored.shape, bool)
        self._weights = np.split(served.data, served.indptr[1:-1])

    @property
    def hit_probability(self) -> float:
        weights, total = self.task.regions.weights, np.zeros(())
        for first in range(0, len(weights), 512):
            total += weights[first : first + 512] @ (
                (self._copies[first : first + 512] > 0) @ self._popularity
            )
        return float(total)

    def improve(self, deadline: float, enough: float = 1e-5) -> "Lists":
        """Sweep until that gains less than `enough`. The first sweep ignores the `deadline`."""
        waiting = np.ones(len(self.stored), bool)
        for sweep in range(_MOST_SWEEPS):
            gained = 0.0
            for station in np.flatnonzero(waiting).tolist():
                waiting[station] = False
                gained += self._respond(station, waiting)
                if sweep and time.monotonic() > deadline:
                    return self
            if sweep and gained < enough:
                break
        return self

    def _respond(self, station: int, waiting: Any) -> float:
        regions, own = self.task.regions.of_station[station], self.stored[station]
        if len(stale := self._is_stale[station].nonzero()[0]):
            is_few = 8 * len(stale) < len(own)
            copies = self._copies[regions[:, None], stale] if is_few else self._copies[regions]
            which = stale if is_few else slice(None)
            self._alone[station, which] = self._weights[station] @ (
                copies == own[which].view(np.int8)
            ).astype(np.float32)
            self._is_stale[station] = False
        gains = self._popularity * self._alone[station]
        best = self._best(station, gains)
        if not len(changed := (best != own).nonzero()[0]):
            return 0.0
        signs = 2 * best[changed].astype(np.int8) - 1
        self._copies[regions[:, None], changed] += signs
        own[:], neighbours = best, self.task.regions.neighbours[station]
        self._is_stale[neighbours[:, None], changed] = waiting[neighbours] = True
        self._is_stale[station] = waiting[station] = False
        return float(gains[changed] @ signs)

    def _best(self, station: int, gains: Array) -> Any:
        own, rules = self.stored[station], self._rules[self.task.tier_of[station]]
        # Among equal gains, a station keeps what it has, and then takes the most popular.
        gains = gains * (1 + 1e-6 * own) + 1e-30 * (own + self._popularity)
        best, is_open = rules == PINNED, rules == 0
        if self.previous is not None:
            gains = gains + 3e-30 * self.previous[station]
            new = (is_open & ~self.previous[station]).nonzero()[0]
            allowed = max(self.changes - int((best & ~self.previous[station]).sum()), 0)
            is_open[new[np.argsort(-gains[new], kind="stable")[allowed:]]] = False
        room, offers = float(self.task.free_room[station]), is_open.nonzero()[0]
        if self.task.deployment.library.sizes is None:
            count = int(room + 1e-9)
            best[
                offers
                if count >= len(offers)
                else offers[np.argpartition(-gains[offers], count)[:count]]
            ] = True
            return best
        best[offers[_packed(gains[offers], self._sizes[offers], room)]] = True
        is_sound = (
            own @ self._sizes <= self.task.capacities[station] * SPARE
            and not (rules * (1 - 2 * own) > 0).any()
        )
        return own if is_sound and gains @ own >= gains @ best else best


def _packed(gains: Array, sizes: Array, room: float) -> list[int]:
    """A knapsack: by gain per size, trying every choice among the files near the last to fit."""
    order = np.argsort(-gains / sizes, kind="stable")
    order = order[sizes[order] <= room]
    edge = int(np.searchsorted(np.cumsum(sizes[order]), room, "right"))
    sure, core = order[: max(edge - 4, 0)], order[max(edge - 4, 0) :][:10]
    room -= sizes[sure].sum()
    choices = _SUBSETS[: 2 ** len(core), : len(core)]
    chosen = core[
        choices[np.where(choices @ sizes[core] <= room, choices @ gains[core], -1).argmax()] > 0
    ]
    taken, room, rest = [*sure, *chosen], room - sizes[chosen].sum(), order[len(sure) + len(core) :]
    while len(rest := rest[sizes[rest] <= room]):
        taken.append(rest[0])
        room, rest = room - sizes[rest[0]], rest[1:]
    return taken


_SUBSETS = (np.arange(2**10)[:, None] >> np.arange(10) & 1).astype(float)
