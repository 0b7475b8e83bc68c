"""Real stations and users on a plane."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geocache_cvx.common import limits
from geocache_cvx.common.moved import handed_on
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.scenes import Links, Nearest, within

USERS_AT_ONCE = 2**18
_PAIRS_AT_ONCE = 2**20  # of a user and a station
_SAME_DISTANCE = 9  # decimals of a metre


@dataclass(frozen=True, eq=False)
class Layout:
    """Positions in metres, a row each. `stations`, `names` and `radii` have an entry per tier.

    So have `reaches` and `capacities`, with a number for each station where they differ, and
    `positions`, in degrees. A tier's radius is then its largest. With `nearest`, only so many of
    the stations in reach cover a user. `aliases` has each tier's other names, such as those of
    merged cells: the station that each stands for, or None if it is outside the area.
    """

    users: Array
    weights: Array
    stations: tuple[Array, ...]
    names: tuple[tuple[str, ...], ...]
    radii: tuple[float, ...]
    reaches: tuple[Array | None, ...] = ()
    capacities: tuple[Array | None, ...] = ()
    positions: tuple[Array, ...] = ()
    nearest: int | None = field(default=None, metadata={"optional": True})
    aliases: tuple[Mapping[str, str | None], ...] = ()

    def known_as(self, tier: int) -> dict[str, str | None]:
        """The station that each name stands for."""
        own = {name: name for name in self.names[tier]}
        return {**(self.aliases[tier] if self.aliases else {}), **own}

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
        counts = self._in_reach()
        if self.nearest is None:
            return counts
        crowded = self.by_position[counts[self.by_position].sum(axis=1) > self.nearest]
        for start in range(0, len(crowded), USERS_AT_ONCE):
            chosen = crowded[start : start + USERS_AT_ONCE]
            for tier, links in enumerate(self.links(chosen)):
                counts[chosen, tier] = np.bincount(links.users, minlength=len(chosen))
        return counts

    def _in_reach(self) -> Integers:
        order = self.by_position
        users = self.users[order]
        counts = np.empty((len(order), len(self.radii)), np.int64)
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
        if self.nearest is None:
            return self._links_in_reach(users)
        links = self.links_by_distance(users)
        tiers = np.searchsorted(self.firsts, links.stations, "right") - 1
        return [
            Links(links.users[tiers == tier], links.stations[tiers == tier] - first)
            for tier, first in enumerate(self.firsts[:-1])
        ]

    def around(self, users: Integers, most: int) -> list[Nearest]:
        """The nearest stations of each of these users, tier by tier; at `most` so many."""
        found = []
        for tier, (tree, links) in enumerate(zip(self._trees, self.links(users), strict=True)):
            count = min(most, tree.n)
            distance, stations = (
                each.reshape(-1, count) for each in tree.query(self.users[users], count)
            )
            pairs = np.arange(len(users))[:, None] * tree.n + stations
            in_reach = np.isin(pairs, links.users * tree.n + links.stations)
            beyond = partial(self._from_beyond, users, tier, count)
            found.append(Nearest(in_reach, distance, beyond, stations))
        return found

    def _from_beyond(self, users: Integers, tier: int, count: int, path_loss: float) -> Array:
        """The signals of all a tier's stations but the nearest `count`, at unit power."""
        stations = self.stations[tier]
        sums = []
        for some in np.array_split(users, 1 + len(users) * len(stations) // _PAIRS_AT_ONCE):
            distance = np.partition(cdist(self.users[some], stations), count - 1, axis=1)
            sums.append((distance[:, count:] ** -path_loss).sum(axis=1))
        return np.concatenate(sums)

    def all_links(self, users: Integers) -> Links:
        """Who covers each of these users, with all tiers' stations numbered in one row."""
        if self.nearest is None:
            return self._joined(self._links_in_reach(users))
        return self.links_by_distance(users)

    def links_by_distance(self, users: Integers) -> Links:
        """`all_links`, user by user and the nearest first. A tie goes to the first station."""
        links = self._joined(self._links_in_reach(users))
        offsets = self.users[users[links.users]] - np.vstack(self.stations)[links.stations]
        distances = np.hypot(*offsets.T).round(_SAME_DISTANCE)
        order = np.lexsort((links.stations, distances, links.users))
        if self.nearest is not None:
            owners = links.users[order]
            ranks = np.arange(len(order)) - np.searchsorted(owners, owners)
            order = order[ranks < self.nearest]
        return Links(links.users[order], links.stations[order])

    @cached_property
    def firsts(self) -> Integers:
        """Where each tier starts in the row of all stations, and last how many there are."""
        return np.cumsum([0, *map(len, self.stations)])

    def _joined(self, by_tier: list[Links]) -> Links:
        stations = [each.stations + at for each, at in zip(by_tier, self.firsts, strict=False)]
        return Links(np.concatenate([each.users for each in by_tier]), np.concatenate(stations))

    def _links_in_reach(self, users: Integers) -> list[Links]:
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
