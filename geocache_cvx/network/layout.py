"""Real stations and users on a plane."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from geocache_cvx.common import limits
from geocache_cvx.common.moved import handed_on
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.scenes import Links, within


@dataclass(frozen=True, eq=False)
class Layout:
    """Positions in metres, a row each. `stations`, `names` and `radii` have an entry per tier.

    So have `reaches` and `capacities`, with a number for each station where they differ, and
    `positions`, in degrees. A tier's radius is then its largest.
    """

    users: Array
    weights: Array
    stations: tuple[Array, ...]
    names: tuple[tuple[str, ...], ...]
    radii: tuple[float, ...]
    reaches: tuple[Array | None, ...] = ()
    capacities: tuple[Array | None, ...] = ()
    positions: tuple[Array, ...] = ()

    def radii_of(self, tier: int) -> Array:
        own = self.reaches[tier] if self.reaches else None
        return np.full(len(self.stations[tier]), self.radii[tier]) if own is None else own

    @cached_property
    def by_position(self) -> Integers:
        """The users in strips. Neighbours walk the same branches of a tree, which is quicker."""
        strip = np.floor(self.users[:, 1] / (8 * max(*self.radii, 1e-3)))
        return np.lexsort((self.users[:, 0], strip))

    @cached_property
    def counts(self) -> Integers:
        """How many stations cover each user, as users x tiers."""
        order = self.by_position
        users, counts = self.users[order], np.empty((len(order), len(self.radii)), np.int64)
        for tier, (tree, radius) in enumerate(zip(self._trees, self.radii, strict=True)):
            for sample in (users[:: len(users) // 200 + 1], users):  # the first refuses quickly
                if np.ptp(self.radii_of(tier)):
                    found = np.bincount(
                        self._links(KDTree(sample), tier).users, minlength=len(sample)
                    )
                else:
                    found = tree.query_ball_point(sample, radius, return_length=True)
                limits.DEGREE.check(found.max(), "is the radius in metres?")
            counts[order, tier] = found
        return counts

    def links(self, users: Integers) -> list[Links]:
        """Who covers each of these users, tier by tier."""
        chosen = KDTree(self.users[users])
        return [self._links(chosen, tier) for tier in range(len(self.radii))]

    def _links(self, users: KDTree, tier: int) -> Links:
        if not np.ptp(radii := self.radii_of(tier)):
            return within(users, self._trees[tier], self.radii[tier])
        covered = users.query_ball_point(self.stations[tier], radii, return_sorted=False)
        stations = np.repeat(np.arange(len(radii)), [*map(len, covered)])
        return Links(np.fromiter(chain.from_iterable(covered), np.int64, len(stations)), stations)

    @cached_property
    def _trees(self) -> list[KDTree]:
        return [KDTree(stations) for stations in self.stations]


__getattr__ = handed_on("geocache_cvx.network.measured")
