"""A policy as it plays through a log: its stations' contents, and what it has fetched."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array
from geocache_cvx.replay import serving
from geocache_cvx.replay.refitting import Outlook, Refit
from geocache_cvx.replay.scene import Scene

_REQUESTS_AT_ONCE = 2**18


class Stage(NamedTuple):
    """What all policies share. `files` is by request, `sizes` by file, `capacities` by station.

    If it `is_sized`, a station that got no room has no cache, and misses go to the next one.
    """

    files: Any
    sizes: Array
    scene: Scene
    capacities: Array
    is_sized: bool = False


@dataclass
class Traffic:
    """So many files, of so many bytes."""

    files: int = 0
    bytes: float = 0.0

    def add(self, files: Any, sizes: Array) -> None:
        self.files += len(files)
        self.bytes += float(sizes[np.asarray(files, np.int64)].sum())


class Outcome(NamedTuple):
    """Of one period. `besides` is what was fetched besides the misses."""

    missed: Traffic
    besides: Traffic


class Player:
    """With `refit` it has lists, which are pushed to the stations unless it also has `caches`."""

    def __init__(
        self,
        stage: Stage,
        *,
        refit: Refit | None = None,
        caches: Callable[[float], Any] | None = None,
        way: serving.Way = serving.by_nearest_holder,
        most_asked: int | None = None,
    ) -> None:
        self._stage = stage
        self._refit = refit
        self._way = way
        self._lists: Any = None
        self._pushed = Traffic()
        self.first_fill = Traffic()
        self.promised = np.nan
        self._caches = [] if caches is None else [*map(caches, stage.capacities.tolist())]
        if self._caches:
            reach = stage.scene.reach
            in_a_row = [self._caches[station] for station in reach.indices.tolist()]
            ends = reach.indptr.tolist()
            self._near = [in_a_row[start:end][:most_asked] for start, end in pairwise(ends)]
            if stage.is_sized:
                pairs = zip(self._caches, stage.capacities, strict=True)
                empty = {id(cache) for cache, room in pairs if not room}
                self._near = [[x for x in near if id(x) not in empty] for near in self._near]
            self._sizes = stage.sizes.tolist()

    @property
    def plans(self) -> bool:
        return self._refit is not None

    def prepare(self, outlook: Outlook) -> None:
        """Before a period, with what is known by then."""
        if self._refit is None:
            return
        popularity = outlook.description.deployment.library.popularity
        held = self._lists
        if held is not None:
            held.resize(held.shape[0], len(popularity))
        self._lists = lists = sparse.csr_array(self._refit(outlook, held))
        self.promised = float(outlook.regions.weights @ outlook.regions.hits(lists, popularity))
        if self._caches:
            for cache, listed in zip(
                self._caches, np.split(lists.indices, lists.indptr[1:-1]), strict=True
            ):
                cache.listed = set(listed.tolist())
        elif held is None:
            self.first_fill.add(lists.indices, self._stage.sizes)
        else:
            self._pushed.add((lists > held).indices, self._stage.sizes)

    def play(self, period: slice) -> Outcome:
        outcome = Outcome(Traffic(), self._pushed)
        self._pushed = Traffic()
        for start in range(period.start, period.stop, _REQUESTS_AT_ONCE):
            served = self._served(slice(start, min(start + _REQUESTS_AT_ONCE, period.stop)))
            outcome.missed.add(served.missed, self._stage.sizes)
            outcome.besides.add(served.copied, self._stage.sizes)
        return outcome

    def _served(self, part: slice) -> serving.Served:
        files = self._stage.files[part]
        scene = self._stage.scene
        if self._caches:
            return self._way(self._near, files.tolist(), scene.spots[part].tolist(), self._sizes)
        if self._lists is None:
            return serving.Served(files)
        return serving.by_lists(scene.reach, self._lists, files, scene.spots[part])
