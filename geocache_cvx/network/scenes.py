"""The geometry of random scenes, for simulation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array, Integers, Mask


class Links(NamedTuple):
    """One tier in one scene: user `users[i]` is covered by station `stations[i]`."""

    users: Integers
    stations: Integers

    @classmethod
    def unshared(cls, counts: Integers) -> "Links":
        """Each user has that many stations, which cover nobody else."""
        return cls(np.repeat(np.arange(len(counts)), counts), np.arange(counts.sum()))


class Nearest(NamedTuple):
    """The nearest stations of one tier, as users x stations: whether each is `in_reach`.

    A law with a geometry also has their `distance`, and for any path loss the mean signal of all
    the stations `beyond` them, at unit power. Real `stations` have numbers.
    """

    in_reach: Mask
    distance: Array | None = None
    beyond: Callable[[float], Array] | None = None
    stations: Integers | None = None

    @classmethod
    def counted(cls, counts: Integers, stations: int) -> "Nearest":
        return cls(np.arange(stations) < counts[:, None])

    @classmethod
    def on_plane(cls, distance: Array, radius: float, density: float) -> "Nearest":
        """Where those beyond are spread evenly, at that `density`."""
        return cls(distance <= radius, distance, partial(_from_beyond, distance[:, -1], density))

    def first(self, stations: int) -> "Nearest":
        """Only so many of them, on a plane. The rest join those beyond."""
        distance, beyond = self.distance, self.beyond
        assert distance is not None and beyond is not None

        def signal(path_loss: float) -> Array:
            return np.asarray(
                beyond(path_loss) + (distance[:, stations:] ** -path_loss).sum(axis=1)
            )

        return Nearest(self.in_reach[:, :stations], distance[:, :stations], signal)


def _from_beyond(edge: Array, density: float, path_loss: float) -> Array:
    if path_loss <= 2:
        raise InputError("path_loss must be above 2, or the interference is infinite")
    return np.asarray(2 * np.pi * density * edge ** (2 - path_loss) / (path_loss - 2))


def poisson_distances(rng: np.random.Generator, users: int, stations: int, density: float) -> Array:
    """The discs out to one station after another grow by exponential areas."""
    areas = rng.standard_exponential((users, stations))
    np.cumsum(areas, axis=1, out=areas)
    areas *= 1 / (np.pi * density) if density else np.inf
    return np.sqrt(areas, out=areas)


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


def stand_out(received: Array, beyond: Array, threshold_db: float) -> Mask:
    """Whether each of a user's `received` signals passes the threshold, over all the others."""
    others = (received.sum(axis=1) + beyond)[:, None] - received
    return np.asarray(received > 10 ** (threshold_db / 10) * others)
