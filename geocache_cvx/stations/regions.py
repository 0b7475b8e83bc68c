"""Real stations, and the regions of users that the same ones cover."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.layout import USERS_AT_ONCE, Layout
from geocache_cvx.stations.cover_products import Products, in_runs

_BLOCK_ENTRIES = 2**21  # regions x files at once, which stay in the processor's cache
_BLOCK_FILES = 16, 4096  # at the least and at the most
_SPARSE = 200  # entries for each one stored: past this, a sparse product is quicker


@dataclass(frozen=True, eq=False)
class Regions:
    """The sets of users that the same stations cover.

    `covers` is regions x stations, with all tiers' stations in a row. `weights` are their shares
    of the users. `of_user` is each user's region, or -1 for none.
    """

    covers: Any
    weights: Array
    of_user: Integers

    @classmethod
    def of(cls, layout: Layout) -> "Regions":
        limits.PLAN_LINKS.check(int(layout.counts.sum()), "narrow the area, or list fewer users")
        # Users under the same stations have the same sum of random tags.
        tags = np.random.default_rng(0).integers(1, 2**63, size=layout.firsts[-1], dtype=np.uint64)
        sums = np.zeros(len(layout.users), np.uint64)
        rows = []
        examples = []
        for start in range(0, len(sums), USERS_AT_ONCE):
            chosen = layout.by_position[start : start + USERS_AT_ONCE]
            users, stations = layout.all_links(chosen)
            sees = sparse.csr_array(
                (np.ones(len(users), bool), (users, stations)), (len(chosen), len(tags))
            )
            sums[chosen] = sees @ tags
            first = np.sort(np.unique(sums[chosen], return_index=True)[1])
            rows.append(sees[first])
            examples.append(chosen[first])
        members = np.concatenate(examples)
        distinct, first = np.unique(sums[members], return_index=True)
        if not len(order := np.flatnonzero(distinct)):
            raise InputError("no station covers any user; check the radius")
        order = order[in_runs(layout.users[members[first[order]]])]
        number = np.full(len(distinct), -1)
        number[order] = np.arange(len(order))
        of_user = number[np.searchsorted(distinct, sums)]
        weights = np.asarray(np.bincount(of_user + 1, layout.weights, len(order) + 1)[1:], float)
        covers = sparse.csr_array(sparse.vstack(rows, format="csr")[first[order]], dtype=np.float32)
        covers.indices = covers.indices.astype(np.int32)
        covers.indptr = covers.indptr.astype(np.int32)
        return cls(covers, weights, of_user)

    @cached_property
    def products(self) -> Products:
        return Products(self.covers, self.weights)

    @cached_property
    def served(self) -> Any:
        """Stations x regions, holding the regions' weights."""
        return sparse.csr_array(self.covers.T.multiply(self.weights))

    @cached_property
    def of_station(self) -> list[Integers]:
        return np.split(self.served.indices.astype(np.intp), self.served.indptr[1:-1])

    @cached_property
    def neighbours(self) -> list[Integers]:
        """For each station, those that share a region with it, itself included."""
        shared = sparse.csr_array(self.covers.T @ self.covers)
        shared.sort_indices()
        return np.split(shared.indices.astype(np.intp), shared.indptr[1:-1])

    def copies(self, stored: Any) -> Iterator[tuple[slice, Any]]:
        """How many stations hold each file in each region, for a block of `stored` at a time."""
        step = int(np.clip(_BLOCK_ENTRIES // max(len(self.weights), 1), *_BLOCK_FILES))
        for first in range(0, stored.shape[1], step):
            block = slice(first, first + step)
            yield (
                block,
                self.products.over_stations(np.ascontiguousarray(stored[:, block], np.float32)),
            )

    def counted(self, stored: Any) -> Any:
        """`copies`, as one matrix of regions x files."""
        kind = np.int8 if np.diff(self.covers.indptr).max() < 2**7 else np.int16
        counts = np.empty((len(self.weights), stored.shape[1]), kind)
        for block, copies in self.copies(stored):
            counts[:, block] = copies
        return counts

    def hits(self, stored: Any, popularity: Array) -> Array:
        """Each region's hit probability, for each column of `popularity` if it has several.

        `stored` is stations x files, dense or sparse.
        """
        used = np.flatnonzero(stored.sum(axis=0))
        columns = sparse.csc_array(stored)[:, used]
        popularity = popularity[used]
        if columns.nnz * _SPARSE < columns.shape[0] * columns.shape[1]:
            return np.asarray((self.covers @ columns.astype(np.float32) > 0) @ popularity)
        found = (
            (copies > 0) @ popularity[block] for block, copies in self.copies(columns.toarray())
        )
        return sum(found, np.zeros((len(self.weights), *popularity.shape[1:])))
