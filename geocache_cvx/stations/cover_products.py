"""Quick products with the matrix of regions x stations.

In a dense network a region lies under dozens of stations, yet differs from the next region along a
Hilbert curve by only a few. So the matrix is kept as those differences, in short runs, and a
product with it is a far sparser product and a running sum.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array, Integers

RUN = 24


def in_runs(positions: Array) -> Integers:
    """An order of regions at these `positions`: every run's first, then every second, and so on."""
    low = positions.min(axis=0)
    side = max(np.ptp(positions, axis=0).max(), 1e-9)
    x, y = ((positions - low) / side * (2**16 - 1)).astype(np.int64).T
    distance = np.zeros(len(x), np.int64)
    for half in 2 ** np.arange(15, -1, -1):
        right = x & half > 0
        up = y & half > 0
        distance += half * half * (3 * right ^ up)
        x, y = (np.where(right & ~up, ~each, each) for each in (x, y))
        x, y = np.where(up, x, y), np.where(up, y, x)
    return np.argsort(distance, kind="stable")[np.argsort(np.arange(len(x)) % RUN, kind="stable")]


class Products:
    """Products with the matrix of regions x stations.

    `covers` has its regions `in_runs`. Everything is in single precision.
    """

    def __init__(self, covers: Any, weights: Array) -> None:
        count = covers.shape[0]
        ends = np.cumsum([0, *np.bincount(np.arange(count) % RUN)]).tolist()
        # Each slab of regions, with the regions that come before them in their runs.
        self._slabs = [
            (slice(start, end), slice(before, before + end - start))
            for (before, start), end in zip(pairwise(ends), ends[2:], strict=False)
        ]
        earlier = [
            sparse.csr_array(covers[: ends[1]].shape),
            *(covers[at] for _, at in self._slabs),
        ]
        self._matrix = sparse.csr_array(covers - sparse.vstack(earlier), dtype=np.float32)
        if self._matrix.nnz + 4 * count > covers.nnz:
            self._matrix = covers
            self._slabs = []
        self._weights = weights.astype(np.float32)[:, None]
        self._back = (
            self._matrix.T if self._slabs else sparse.csc_array(covers.T.multiply(self._weights.T))
        )

    def over_stations(self, by_station: Any) -> Any:
        """For each region, the sum over its stations."""
        sums = self._matrix @ by_station
        for slab, before in self._slabs:
            sums[slab] += sums[before]
        return sums

    def over_regions(self, by_region: Any) -> Any:
        """For each station, the sum over its regions, each by its weight."""
        if self._slabs:
            by_region = by_region * self._weights
            for slab, before in reversed(self._slabs):
                by_region[before] += by_region[slab]
        return self._back @ by_region
