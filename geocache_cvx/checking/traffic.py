"""Who asks for what in a random scene, and what the caches hold. No formula is used here."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common import limits
from geocache_cvx.common.values import Array, Integers, Mask
from geocache_cvx.models.variables import Audience, Fallback
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.network.scenes import Links, Nearest

SCENES = 400  # at least so many, so that their spread is well measured

Holds = Callable[[int, Links], Any]  # whether each link of a tier has its user's file


class DrawnCaches:
    """Each station fills its cache at random, by the placement `b`.

    Unless it stores `whole_files`, it holds that share of each.
    """

    def __init__(self, b: Array, whole_files: bool) -> None:
        self.whole_files = whole_files
        self.b = np.pad(b, ((0, 0), (0, 1)))  # one more file stands for every unseen item
        self._ends = np.cumsum(np.pad(self.b, ((0, 0), (1, 0))), axis=1)

    def on_links(self, files: Integers, rng: np.random.Generator) -> Holds:
        """By the interval method, so that users who share a station see the same cache."""

        def holds(tier: int, links: Links) -> Any:
            number = rng.random(links.stations.max(initial=0) + 1)[links.stations]
            row = self._ends[tier]
            file = files[links.users]
            return np.ceil(row[file + 1] - number) > np.ceil(row[file] - number)

        return holds

    def around(self, tier: int, files: Integers, nearest: Nearest, rng: np.random.Generator) -> Any:
        chances = self.b[tier, files][:, None]
        if not self.whole_files:
            return np.broadcast_to(chances, nearest.in_reach.shape)
        return rng.random(nearest.in_reach.shape) < chances


class ListedCaches(NamedTuple):
    """Real stations' lists. `stored` is stations x files, with tiers from the rows `firsts`."""

    stored: Any
    firsts: Integers

    def on_links(self, files: Integers, rng: np.random.Generator) -> Holds:
        return lambda tier, links: self._holds(tier, links.stations, files[links.users])

    def around(self, tier: int, files: Integers, nearest: Nearest, rng: np.random.Generator) -> Any:
        assert nearest.stations is not None
        asked = np.repeat(files, nearest.stations.shape[1])
        return self._holds(tier, nearest.stations.ravel(), asked).reshape(len(files), -1)

    def _holds(self, tier: int, stations: Integers, files: Integers) -> Mask:
        return self.stored[self.firsts[tier] + stations, files] if len(files) else np.zeros(0, bool)


class Traffic(NamedTuple):
    """Some `audiences` ask the `caches` for files. A popularity may end with unseen items."""

    audiences: Sequence[Audience]
    caches: DrawnCaches | ListedCaches

    @property
    def links_per_user(self) -> float:
        return max(seen.law.links_per_user for *_, seen in self.audiences)

    def asked(
        self, users: Integers, rng: np.random.Generator
    ) -> Iterator[tuple[int, Deployment, Integers]]:
        """For each audience and scene: the scene's number, the network, and the files wanted."""
        shares = [share for share, *_ in self.audiences]
        split = rng.multinomial(users, shares) if len(shares) > 1 else users[:, None]
        for (_, popularity, seen), counts in zip(self.audiences, split.T, strict=True):
            wanted = np.cumsum(popularity)
            for scene in np.flatnonzero(counts).tolist():
                files = np.searchsorted(wanted, rng.random(counts[scene]) * wanted[-1], "right")
                yield scene, seen, files

    def found(self, law: Coverage, files: Integers, rng: np.random.Generator) -> Any:
        """How much of its file each user finds, in a fresh scene."""
        caches = self.caches
        if isinstance(caches, ListedCaches) or caches.whole_files:
            return law.served(rng, len(files), caches.on_links(files, rng))
        pieces = np.zeros(len(files))
        for row, links in zip(caches.b, law.scatter(rng, len(files)), strict=True):
            pieces += np.bincount(links.users, row[files[links.users]], len(files))
        return np.minimum(pieces, 1)

    def paid(
        self, fallback: Fallback, law: Coverage, files: Integers, rng: np.random.Generator
    ) -> Array:
        """What each user pays who tries one tier after another, in a fresh scene."""
        seed = rng.integers(2**63)

        def is_served_by(tiers: Sequence[int]) -> Any:
            again = np.random.default_rng(seed)
            holds = self.caches.on_links(files, again)
            return law.served(again, len(files), lambda at, links: holds(at, links) & (at in tiers))

        costs = np.full(len(files), float(fallback.first))
        for rise, tiers in fallback.rises:
            costs += rise * ~is_served_by(tiers)
        return costs


def users_by_scene(requests: int, links_per_user: float, most_links: int) -> Integers:
    """The users in each scene. One has at most `most_links` to stations, to bound the memory."""
    limits.LINKS.check(requests * links_per_user, "ask for fewer requests")
    per_scene = min(requests / SCENES, most_links / (1 + links_per_user))
    scenes = min(requests, math.ceil(requests / per_scene))
    return np.diff(np.linspace(0, requests, scenes + 1).round().astype(int))
