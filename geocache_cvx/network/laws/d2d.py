"""Devices that share their caches."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.laws.base import InDiscs, shortened
from geocache_cvx.network.laws.poisson import Poisson
from geocache_cvx.network.scenes import Links, Nearest, poisson_distances


@dataclass(frozen=True, eq=False, init=False, repr=False)
class D2D(InDiscs, Coverage):
    """A user's own cache, and those of Poisson neighbours: G(x) = x exp(-mean (1 - x)).

    Parameters
    ----------
    mean : float, optional
        The mean number of other devices in reach, at most 200.
    density, radius : float, optional
        In place of `mean`: devices per square metre, and their reach in metres.
    """

    word = "d2d"

    def __init__(
        self,
        *,
        mean: float | None = None,
        density: float | None = None,
        radius: float | None = None,
    ) -> None:
        self._set_mean(mean, density, radius, most=200)

    def outcomes(self) -> tuple[Integers, Array]:
        others = np.arange(400)
        return shortened(
            np.append(0, np.exp(xlogy(others, self.mean) - self.mean - gammaln(others + 1)))
        )

    def scatter(self, rng: np.random.Generator, users: int) -> Sequence[Links]:
        (others,) = Poisson(mean=self.mean).scatter(rng, users)
        own = np.arange(users)
        return [Links(np.append(own, others.users), np.append(own, users + others.stations))]

    def surroundings(
        self, rng: np.random.Generator, users: int, stations: int
    ) -> Sequence[Nearest]:
        radius, density = self._plane
        others = poisson_distances(rng, users, max(stations - 1, 1), density)
        return [Nearest.on_plane(np.pad(others, ((0, 0), (1, 0))), radius, density).first(stations)]
