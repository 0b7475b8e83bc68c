"""How the stations in reach share a request. Each way returns what was fetched.

`near` has the caches in reach of each spot, the nearest first. These loops are a replay's whole
cost, so each is written out.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

Near = Sequence[Sequence[Any]]


class Served(NamedTuple):
    """`missed` are the files of the requests that missed, and `copied` those fetched besides."""

    missed: Any
    copied: Any = ()


Way = Callable[[Near, list[int], list[int], list[float]], Served]


def by_nearest_holder(near: Near, files: list[int], spots: list[int], sizes: list[float]) -> Served:
    """A hit refreshes the nearest holder, and a miss is stored at the nearest station."""
    missed = []
    for file, spot in zip(files, spots, strict=True):
        caches = near[spot]
        for cache in caches:
            if file in cache:
                cache.touch(file)
                break
        else:
            missed.append(file)
            if caches:
                caches[0].admit(file, sizes[file])
    return Served(missed)


def by_all(near: Near, files: list[int], spots: list[int], sizes: list[float]) -> Served:
    """A hit refreshes every holder, and a miss is stored at every station."""
    missed = []
    copied = []
    for file, spot in zip(files, spots, strict=True):
        if holders := [cache for cache in near[spot] if file in cache]:
            for cache in holders:
                cache.touch(file)
            continue
        missed.append(file)
        takers = [cache for cache in near[spot] if sizes[file] <= cache.capacity]
        for cache in takers:
            cache.admit(file, sizes[file])
        copied += [file] * (len(takers) - 1)
    return Served(missed, copied)


def by_sole_holder(near: Near, files: list[int], spots: list[int], sizes: list[float]) -> Served:
    """Only a sole holder is refreshed. A miss goes to the nearest that lists it, or the nearest."""
    missed = []
    for file, spot in zip(files, spots, strict=True):
        caches = near[spot]
        if holders := [cache for cache in caches if file in cache]:
            if len(holders) == 1:
                holders[0].touch(file)
            continue
        missed.append(file)
        if caches:
            listing = [cache for cache in caches if file in cache.listed]
            (listing or caches)[0].admit(file, sizes[file])
    return Served(missed)


def by_lists(reach: Any, stored: Any, files: Any, spots: Any) -> Served:
    """Stations that hold `stored`, a sparse stations x files, and do not react."""
    used = np.unique(stored.indices)
    column_of = np.full(max(stored.shape[1], files.max() + 1), len(used))
    column_of[used] = np.arange(len(used))
    held = np.pad(stored[:, used].toarray(), ((0, 0), (0, 1)))
    links = reach[spots]
    requests = np.repeat(np.arange(len(files)), np.diff(links.indptr))
    is_hit = np.zeros(len(files), bool)
    is_hit[requests[held[links.indices, column_of[files[requests]]]]] = True
    return Served(files[~is_hit])
