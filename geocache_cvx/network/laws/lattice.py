"""Stations on a regular grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import one_of
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.laws.base import Described
from geocache_cvx.network.scenes import Links, Nearest, on_torus

# A rectangle that tiles the plane, and the stations in it, in units of the spacing.
_TILES = {
    "square": (np.array([1.0, 1.0]), np.array([[0.0, 0.0]])),
    "hexagonal": (np.array([1.0, 3**0.5]), np.array([[0.0, 0.0], [0.5, 3**0.5 / 2]])),
}


@dataclass(frozen=True, eq=False, init=False)
class Lattice(Described, Coverage):
    """Stations on a regular grid, `spacing` from their four or six nearest neighbours.

    Parameters
    ----------
    kind : {"square", "hexagonal"}
        The grid.
    spacing, radius : float
        The distance between neighbours and each station's reach, in metres.
    """

    word = "lattice"
    kind: Literal["square", "hexagonal"] = field(metadata={"key": "lattice"})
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
        """The share of a tile that n discs cover: exact along x, by quadrature along y."""
        reach = self.radius / self.spacing
        margin = math.ceil(reach) + 1
        x, y = self._stations(np.arange(-margin, margin + 1)).T
        lines = self._lines(2**15 // margin)
        shares = np.zeros(len(x) + 1)
        for heights, weights in np.array_split(lines, 16, axis=1):
            half_chord = np.sqrt(np.maximum(reach**2 - (heights[:, None] - y) ** 2, 0))
            ends = np.clip(np.hstack([x - half_chord, x + half_chord]), 0, 1)
            order = np.argsort(ends, axis=1, kind="stable")
            depth = np.cumsum(np.where(order < len(x), 1, -1), axis=1)[:, :-1]
            lengths = np.diff(np.take_along_axis(ends, order, axis=1), axis=1)
            shares += np.bincount(depth.ravel(), (lengths * weights[:, None]).ravel(), len(shares))
        return np.arange(len(shares)), shares

    def _lines(self, count: int) -> Array:
        """Heights across a tile, and their weights.

        They crowd at each disc's top and bottom, where a chord's length has an infinite slope.
        Even steps would make the law rough in the radius.
        """
        tile, stations = _TILES[self.kind]
        reach = self.radius / self.spacing
        poles = np.add.outer(stations[:, 1], [-reach, reach]) % tile[1]
        ends = np.sort(np.append(poles, [0, tile[1]]))[:, None]
        each = count // (len(ends) - 1)
        angles = (np.arange(each) + 0.5) / each * np.pi
        spans = np.diff(ends, axis=0)
        heights = ends[:-1] + spans * (1 - np.cos(angles)) / 2
        weights = spans * np.sin(angles)
        return np.stack([heights.ravel(), weights.ravel() / weights.sum()])

    def scatter(self, rng: np.random.Generator, users: int) -> Sequence[Links]:
        reach = self.radius / self.spacing
        tiles = math.ceil(max(2 * reach + 1, math.sqrt(users)))
        stations = self._stations(np.arange(tiles))
        return [on_torus(rng, users, stations, _TILES[self.kind][0] * tiles, reach)]

    def surroundings(
        self, rng: np.random.Generator, users: int, stations: int
    ) -> Sequence[Nearest]:
        tile, in_tile = _TILES[self.kind]
        tiles = math.ceil(math.hypot(*tile) + math.sqrt(stations))
        sites = self._stations(np.arange(-tiles, tiles + 1))
        # A user is at most half a diagonal from the middle, and so is that much nearer or further.
        away = np.hypot(*(sites - tile / 2).T)
        sites = sites[away <= np.sort(away)[stations - 1] + math.hypot(*tile)]
        distance = np.sort(cdist(rng.random((users, 2)) * tile, sites), axis=1)[:, :stations]
        density = len(in_tile) / tile.prod() / self.spacing**2
        return [Nearest.on_plane(self.spacing * distance, self.radius, density)]

    def _stations(self, steps: Integers) -> Array:
        tile, stations = _TILES[self.kind]
        corners = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 1, 2) * tile
        return np.asarray((corners + stations).reshape(-1, 2))
