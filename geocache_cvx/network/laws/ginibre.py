"""Stations that repel each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammainc, gammaincc, gammaln, xlog1py, xlogy

from geocache_cvx.common import checks
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.laws.base import InDiscs, shortened
from geocache_cvx.network.scenes import Links, Nearest, within

_CENTRE, _MARGIN = 4.0, 2.5  # users stay in a disc, this far from the edge of the eigenvalues
_MOST_EIGENVALUES = 150
_OVERTAKING = 10  # times the root of its rank: by no more ranks does a station come before its turn


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Ginibre(InDiscs, Coverage):
    """The beta-Ginibre process, in which stations keep their distance as planned ones do.

    The count in reach is a sum of Bernoulli variables. With beta the `repulsion`, the k-th has the
    mean beta P(k, mean / beta), where P is the regularised lower gamma function.

    Parameters
    ----------
    mean : float, optional
        The mean number of stations that cover a user, at most 200.
    density, radius : float, optional
        In place of `mean`: stations per square metre, and each one's reach in metres.
    repulsion : float, default 1
        From 1 down to 0.0001. Near 0 the stations are Poisson.
    """

    word = "ginibre"
    repulsion: float = 1.0

    def __init__(
        self,
        *,
        mean: float | None = None,
        density: float | None = None,
        radius: float | None = None,
        repulsion: float = 1.0,
    ) -> None:
        self._set_mean(mean, density, radius, most=200)
        self._set(repulsion=checks.number("repulsion", repulsion, least=1e-4, most=1))

    def outcomes(self) -> tuple[Integers, Array]:
        beta = self.repulsion
        reach = self.mean / self.repulsion
        sure = max(int(reach - 9 * math.sqrt(reach)) - 20, 0)  # so many have P = 1, but for 1e-18
        most = int(self.mean + 10 * math.sqrt(self.mean)) + 30
        ranks = np.arange(sure + 1, int(reach + 9 * math.sqrt(reach)) + 30)
        n = np.arange(min(most, sure + 1))
        binomial = gammaln(sure + 1) - gammaln(n + 1) - gammaln(sure - n + 1) + xlogy(n, beta)
        pmf = np.pad(np.exp(binomial + xlog1py(sure - n, -beta)), (0, most - len(n)))
        for near, far in zip(gammainc(ranks, reach), gammaincc(ranks, reach), strict=True):
            pmf = pmf * (1 - beta + beta * far) + beta * near * np.append(0, pmf[:-1])
        return shortened(pmf)

    def scatter(self, rng: np.random.Generator, users: int) -> Sequence[Links]:
        """The eigenvalues of a complex Gaussian matrix, each kept with probability `repulsion`.

        Where that matrix would be too large, each user gets the distances that Kostlan derived.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness.
        users : int
            How many users the scene has.
        """
        radius = math.sqrt(self.mean / self.repulsion)
        if (size := math.ceil((radius + _CENTRE + _MARGIN) ** 2)) > _MOST_EIGENVALUES:
            kept = rng.geometric(self.repulsion, (users, int(2 * self.mean) + 40)).cumsum(axis=1)
            return [Links.unshared((rng.gamma(kept) <= radius**2).sum(axis=1))]
        points = np.linalg.eigvals(rng.normal(0, 0.5**0.5, (size, size, 2)) @ [1, 1j])
        points = points[rng.random(size) < self.repulsion]
        dropped = _CENTRE * np.sqrt(rng.random(users)) * np.exp(2j * np.pi * rng.random(users))
        trees = [KDTree(np.column_stack([each.real, each.imag])) for each in (dropped, points)]
        return [within(trees[0], trees[1], radius)]

    def surroundings(
        self, rng: np.random.Generator, users: int, stations: int
    ) -> Sequence[Nearest]:
        radius, density = self._plane
        drawn = stations + _OVERTAKING * math.ceil(math.sqrt(stations))
        ranks = rng.geometric(self.repulsion, (users, drawn)).cumsum(axis=1)
        areas = np.sort(rng.gamma(ranks), axis=1)[:, :stations]  # by Kostlan's theorem
        areas *= self.repulsion / (math.pi * density) if density else np.inf
        return [Nearest.on_plane(np.sqrt(areas), radius, density)]
