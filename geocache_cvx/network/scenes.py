"""The geometry of random scenes, for simulation."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from geocache_cvx.common.values import Array, Integers


class Links(NamedTuple):
    """One tier in one scene: user `users[i]` is covered by station `stations[i]`."""

    users: Integers
    stations: Integers

    @classmethod
    def unshared(cls, counts: Integers) -> "Links":
        """Each user has that many stations, which cover nobody else."""
        return cls(np.repeat(np.arange(len(counts)), counts), np.arange(counts.sum()))


def within(users: KDTree, stations: KDTree, radius: float) -> Links:
    """Every pair of a user and a station at most `radius` apart."""
    pairs = users.sparse_distance_matrix(stations, radius, output_type="ndarray")
    return Links(pairs["i"], pairs["j"])


def on_torus(
    rng: np.random.Generator, users: int, stations: Array, sides: Array, radius: float
) -> Links:
    """Drop users among stations on a rectangle that wraps around, and so has no edge effect."""
    dropped = KDTree(rng.random((users, 2)) * sides, boxsize=sides)
    return within(dropped, KDTree(stations, boxsize=sides), radius)


def signals(
    rng: np.random.Generator, users: int, nearest: int, density: float, path_loss: float
) -> tuple[Array, Array]:
    """For each user, the mean signals of the `nearest` stations of a Poisson tier of unit power.

    Also the interference from all the stations beyond those, which is taken at its mean.
    """
    squares = rng.standard_exponential((users, nearest)).cumsum(axis=1) / (np.pi * density)
    means = squares ** (-path_loss / 2)
    return means, 2 * np.pi * density * squares[:, -1] * means[:, -1] / (path_loss - 2)
