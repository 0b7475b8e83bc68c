"""Stations scattered at random."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputWarning
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.curves import Curve, Exponential
from geocache_cvx.network.laws.base import NEGLIGIBLE, InDiscs
from geocache_cvx.network.scenes import Links, Nearest, on_torus, poisson_distances


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Poisson(InDiscs, Coverage):
    """Stations scattered at random, each covering a disc.

    Parameters
    ----------
    mean : float, optional
        The mean number of stations that cover a user: t = density * pi * radius ** 2.
    density, radius : float, optional
        In place of `mean`: stations per square metre, and each one's reach in metres.
    """

    word = "poisson"

    def __init__(
        self,
        *,
        mean: float | None = None,
        density: float | None = None,
        radius: float | None = None,
    ) -> None:
        self._set_mean(mean, density, radius)
        limits.POISSON_MEAN.check(self.mean, "are density and radius in the same unit?")
        if radius is not None and self.mean > limits.DEGREE.most:
            doubt = (
                f"{self.mean:,.0f} stations cover each user; are density and radius in one unit?"
            )
            warnings.warn(doubt, InputWarning, stacklevel=2)

    @property
    def width(self) -> int:
        return 1

    @property
    def poisson_means(self) -> Array:
        return np.array([self.mean])

    def outcomes(self) -> tuple[Integers, Array]:
        counts = np.arange(int(self.mean + 10 * math.sqrt(self.mean)) + 30)
        chances = np.exp(xlogy(counts, self.mean) - self.mean - gammaln(counts + 1))
        return counts[chances > NEGLIGIBLE], chances[chances > NEGLIGIBLE]

    def curve(self, tier: int, placement: Array) -> Curve:
        return Exponential(np.zeros(1), np.ones(placement.shape[1]), self.mean)

    def scatter(self, rng: np.random.Generator, users: int) -> Sequence[Links]:
        side = max(4.0, math.sqrt(users))  # in radii: about one user per unit of area
        stations = rng.random((rng.poisson(self.mean / math.pi * side**2), 2)) * side
        return [on_torus(rng, users, stations, np.array([side, side]), 1.0)]

    def surroundings(
        self, rng: np.random.Generator, users: int, stations: int
    ) -> Sequence[Nearest]:
        radius, density = self._plane
        distance = poisson_distances(rng, users, stations, density)
        return [Nearest.on_plane(distance, radius, density)]
