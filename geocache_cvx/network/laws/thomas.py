"""Stations that cluster."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chndtr, gammaln, xlogy

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.laws.base import TAIL, Described, shortened
from geocache_cvx.network.scenes import Links, Nearest, within

_FAR = 8  # spreads, beyond which a station never lies from its cluster's centre
_CLUSTERS_AROUND = 40  # a user, beside twice the stations that are asked for: never too few
_PANELS, _NODES = 32, 16


@dataclass(frozen=True, eq=False, repr=False)
class Thomas(Described, Coverage):
    """Clusters whose centres are Poisson, each with a Poisson number of stations around it.

    Parameters
    ----------
    density : float
        Stations per square metre. At most 100 may cover a user on average.
    radius : float
        Each station's reach in metres.
    cluster_size : float
        The mean number of stations in a cluster, from 0.001 to 200.
    spread : float
        The standard deviation, in metres along each axis, of a station's Gaussian offset from its
        centre: from 0.01 to 10,000 times the radius. With a wide one the stations are Poisson.
    """

    word = "thomas"
    _: KW_ONLY
    density: float
    radius: float
    cluster_size: float
    spread: float

    def __post_init__(self) -> None:
        radius = checks.positive("radius", self.radius)
        checks.number("density", self.density)
        checks.number("the mean, density * pi * radius ** 2,", self.mean, most=100)
        checks.number("cluster_size", self.cluster_size, least=1e-3, most=200)
        checks.number("spread", self.spread, least=0.01 * radius, most=1e4 * radius)

    @property
    def mean(self) -> float:
        return self.density * math.pi * self.radius**2

    def outcomes(self) -> tuple[Integers, Array]:
        """By Panjer's recursion: the clusters with k stations in reach are Poisson in number."""
        spread = self.spread / self.radius
        size = self.cluster_size
        inner = max(1 - _FAR * spread, 0)  # a cluster nearer than this is wholly in reach
        edges = np.append(0, np.linspace(inner, 1 + _FAR * spread, _PANELS + 1))
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        halves = np.diff(edges)[:, None] / 2
        away = (edges[:-1, None] + halves * (nodes + 1)).ravel()
        clusters = self.mean / size * 2 * away * (halves * weights).ravel()
        in_reach = size * chndtr(spread**-2, 2, (away / spread) ** 2)
        k = np.arange(1, limits.DEGREE.most + 1)
        few = k[: int(size + 10 * math.sqrt(size)) + 30, None]
        rates = np.exp(xlogy(few, in_reach) - in_reach - gammaln(few + 1)) @ clusters
        pmf = np.append(math.exp(-rates.sum()), np.zeros(len(k)))
        weighted = rates * few[:, 0]
        for n in k:
            pmf[n] = weighted[:n] @ pmf[n - 1 :: -1][: len(weighted)] / n
            if n > self.mean + len(few) and pmf[n] < 1e-3 * TAIL:
                break
        if 1 - pmf.sum() > 1e-9:
            raise InputError(f"these clusters are past the limit of {limits.DEGREE}")
        return shortened(pmf / pmf.sum())

    def scatter(self, rng: np.random.Generator, users: int) -> Sequence[Links]:
        """Users on a square, and clusters so far around it that none is missed.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness.
        users : int
            How many users the scene has.
        """
        spread = self.spread / self.radius
        side = max(4.0, math.sqrt(users))  # in radii
        margin = 1 + 5 * spread
        stations = self.mean / math.pi * (side + 2 * margin) ** 2
        limits.SITES.check(stations, "this spread is too wide to simulate")
        centres = rng.uniform(
            -margin, side + margin, (rng.poisson(stations / self.cluster_size), 2)
        )
        points = np.repeat(centres, rng.poisson(self.cluster_size, len(centres)), axis=0)
        points += rng.normal(0, spread, points.shape)
        near = (np.abs(points - side / 2) <= side / 2 + 1).all(axis=1)
        return [within(KDTree(rng.random((users, 2)) * side), KDTree(points[near]), 1.0)]

    def surroundings(
        self, rng: np.random.Generator, users: int, stations: int
    ) -> Sequence[Nearest]:
        if not self.density:
            return [Nearest.on_plane(np.full((users, stations), np.inf), self.radius, 0)]
        around = 2 * stations + _CLUSTERS_AROUND * (1 + self.cluster_size)
        reach = max(math.sqrt(around / (math.pi * self.density)), self.radius)
        side = 2 * reach + _FAR * self.spread  # it wraps around, and no cluster meets itself
        limits.SITES.check(self.density * side**2, "this spread is too wide to simulate")
        centres = rng.random((rng.poisson(self.density * side**2 / self.cluster_size), 2)) * side
        points = np.repeat(centres, rng.poisson(self.cluster_size, len(centres)), axis=0)
        points += rng.normal(0, self.spread, points.shape)
        tree = KDTree(points % side, boxsize=side)
        distance, _ = tree.query(rng.random((users, 2)) * side, stations)
        return [Nearest.on_plane(distance.reshape(users, stations), self.radius, self.density)]
