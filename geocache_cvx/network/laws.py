"""Coverage laws of a single tier."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.special import gammaln, xlogy

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError, InputWarning, one_of
from geocache_cvx.common.values import Array, Integers, Value
from geocache_cvx.network.coverage import Coverage, Links
from geocache_cvx.network.curves import Curve, Exponential

NEGLIGIBLE = 1e-16  # outcomes rarer than this are left out where a law has infinitely many


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Poisson(Value, Coverage):
    """Stations scattered at random. Give `mean`, or `density` and `radius`.

    The mean number of stations that cover a user is t = density * pi * radius ** 2.
    """

    mean: float
    density: float | None
    radius: float | None

    def __init__(
        self,
        *,
        mean: float | None = None,
        density: float | None = None,
        radius: float | None = None,
    ) -> None:
        if mean is None and density is not None and radius is not None:
            density, radius = checks.number("density", density), checks.number("radius", radius)
            mean = density * math.pi * radius * radius
        elif mean is None or density is not None or radius is not None:
            raise InputError("a Poisson law takes either mean, or both density and radius")
        self._set(mean=checks.number("mean", mean), density=density, radius=radius)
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
        return [_on_torus(rng, users, stations, np.array([side, side]), 1.0)]

    def __repr__(self) -> str:
        if self.radius is None:
            return f"Poisson(mean={self.mean:g})"
        return f"Poisson(density={self.density:g}, radius={self.radius:g})"


@dataclass(frozen=True, eq=False, init=False)
class Pmf(Value, Coverage):
    """Any law: `probabilities[n]` is the chance that exactly n stations cover a user."""

    probabilities: Array

    def __init__(self, probabilities: ArrayLike) -> None:
        self._set(probabilities=checks.distribution("pmf", probabilities))
        limits.DEGREE.check(np.flatnonzero(self.probabilities)[-1])

    def outcomes(self) -> tuple[Integers, Array]:
        return np.arange(len(self.probabilities)), self.probabilities


# A rectangle that tiles the plane, and the stations in it, in units of the spacing.
_TILES = {
    "square": (np.array([1.0, 1.0]), np.array([[0.0, 0.0]])),
    "hexagonal": (np.array([1.0, 3**0.5]), np.array([[0.0, 0.0], [0.5, 3**0.5 / 2]])),
}


@dataclass(frozen=True, eq=False, init=False)
class Lattice(Value, Coverage):
    """Stations on a regular grid, `spacing` from their four or six nearest neighbours."""

    kind: Literal["square", "hexagonal"]
    spacing: float
    radius: float

    def __init__(
        self, kind: Literal["square", "hexagonal"], *, spacing: float, radius: float
    ) -> None:
        self._set(
            kind=one_of("lattice", kind, _TILES),
            spacing=checks.positive("spacing", spacing),
            radius=checks.number("radius", radius),
        )
        tile, stations = _TILES[kind]
        reach = min(self.radius / self.spacing, 1e9)
        limits.DEGREE.check(math.pi * reach**2 * len(stations) / tile.prod())

    def outcomes(self) -> tuple[Integers, Array]:
        """The share of a tile that n discs cover: exact along x, by the midpoint rule along y."""
        tile, _ = _TILES[self.kind]
        reach = self.radius / self.spacing
        margin = math.ceil(reach) + 1
        x, y = self._stations(np.arange(-margin, margin + 1)).T
        lines = 2**15 // margin
        shares = np.zeros(len(x) + 1)
        for heights in np.array_split((np.arange(lines) + 0.5) / lines * tile[1], 16):
            half_chord = np.sqrt(np.maximum(reach**2 - (heights[:, None] - y) ** 2, 0))
            ends = np.clip(np.hstack([x - half_chord, x + half_chord]), 0, 1)
            order = np.argsort(ends, axis=1, kind="stable")
            depth = np.cumsum(np.where(order < len(x), 1, -1), axis=1)[:, :-1]
            lengths = np.diff(np.take_along_axis(ends, order, axis=1), axis=1)
            shares += np.bincount(depth.ravel(), lengths.ravel(), len(shares))
        return np.arange(len(shares)), shares / lines

    def scatter(self, rng: np.random.Generator, users: int) -> Sequence[Links]:
        reach = self.radius / self.spacing
        tiles = math.ceil(max(2 * reach + 1, math.sqrt(users)))
        stations = self._stations(np.arange(tiles))
        return [_on_torus(rng, users, stations, _TILES[self.kind][0] * tiles, reach)]

    def _stations(self, steps: Integers) -> Array:
        tile, stations = _TILES[self.kind]
        corners = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 1, 2) * tile
        return np.asarray((corners + stations).reshape(-1, 2))


def within(users: KDTree, stations: KDTree, radius: float) -> Links:
    """Every pair of a user and a station at most `radius` apart."""
    pairs = users.sparse_distance_matrix(stations, radius, output_type="ndarray")
    return Links(pairs["i"], pairs["j"])


def _on_torus(
    rng: np.random.Generator, users: int, stations: Array, sides: Array, radius: float
) -> Links:
    """Drop users among stations on a rectangle that wraps around, and so has no edge effect."""
    dropped = KDTree(rng.random((users, 2)) * sides, boxsize=sides)
    return within(dropped, KDTree(stations, boxsize=sides), radius)
