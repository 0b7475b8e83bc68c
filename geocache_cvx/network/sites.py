"""Coverage from a list of real sites."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError, InputWarning, located
from geocache_cvx.common.values import Array, Value, distinct_rows
from geocache_cvx.network.coverage import Coupling, Coverage
from geocache_cvx.network.layout import Layout
from geocache_cvx.network.measured import Measured
from geocache_cvx.network.naming import station_names
from geocache_cvx.network.points import Points, Stations
from geocache_cvx.network.projection import (
    DEGREES,
    LOCAL,
    Projection,
    checked_crs,
    converted,
    is_in_degrees,
)

EVEN_USERS = (200_000, 2_000_000)  # the fewest and the most that stand in for an even spread
USERS_PER_DISC = 200


@dataclass(frozen=True, eq=False, init=False)
class Sites(Value, Coupling):
    """The joint law of real stations, measured on a map. Every tier's coverage is `Stations`.

    Parameters
    ----------
    users : Points, optional
        Where the users are. By default, evenly over the area, or else over the stations' box.
    area : (west, south, east, north), optional
        In `crs`. It keeps the users inside it, and every station whose disc reaches into it.
    crs : str or int, optional
        The coordinate system: degrees by default, a code such as "EPSG:32755", or "local" for plain
        metres.
    nearest : int, optional
        A user is served by at most so many of the stations in reach: the nearest, of any tier. Of
        equally near ones, the first tier's and then the first listed count. By default, all serve.
    """

    users: Points | None
    area: tuple[float, ...] | None
    crs: str
    nearest: int | None = field(default=None, metadata={"optional": True})

    def __init__(
        self,
        *,
        users: Points | None = None,
        area: Sequence[float] | None = None,
        crs: str | int | None = None,
        nearest: int | None = None,
    ) -> None:
        if users is not None and not isinstance(users, Points):
            raise InputError("users must be Points; read_points() reads them from a file")
        limits.USERS.check(0 if users is None else len(users))
        self._set(users=users, area=None, crs=DEGREES if crs is None else checked_crs(crs))
        self._set(nearest=None if nearest is None else checks.whole("nearest", nearest, least=1))
        if area is not None:
            box = checks.numbers("area", area, least=-1e12, most=1e12).tolist()
            wraps = len(box) == 4 and is_in_degrees(self.crs) and box[0] > 0 > box[2]
            if len(box) != 4 or box[1] >= box[3] or (box[0] >= box[2] and not wraps):
                raise InputError(f"area must be west, south, east, north, in that order: {box}")
            self._set(area=tuple(box))

    def law(self, given: dict[str, Any]) -> Coverage:
        positions = {}
        for name, tier in given.items():
            if not isinstance(tier, Stations):
                raise InputError(f"tier {name!r} needs sites and a radius as its coverage")
            with located(f"tier {name!r}"):
                positions[name] = tier.sites.in_crs(self.crs)
        with located("users"):
            users = None if self.users is None else self.users.in_crs(self.crs)
        projection = self._projection([*positions.values(), *([] if users is None else [users])])
        tiers = (
            self._stations(name, given[name], xy, projection) for name, xy in positions.items()
        )
        stations, names, degrees, reaches, capacities, aliases = zip(*tiers, strict=True)
        pairs = zip(given.values(), reaches, strict=True)
        radii = tuple(float(tier.radius if own is None else own.max()) for tier, own in pairs)
        if users is None:
            metres, weights = self._even_users(projection, np.vstack(stations), min(radii))
        else:
            metres, weights = self._listed_users(projection, users)
        law = Measured(
            Layout(
                metres,
                weights / weights.sum(),
                stations,
                names,
                radii,
                reaches,
                capacities,
                degrees,
                self.nearest,
                aliases,
            )
        )
        if not law.layout.counts.any() and any(radii):
            raise InputError("no station covers any user; check the radius, crs and columns")
        if 0 < (covered := law.table[1] @ law.table[0].any(axis=1)) < 0.05:
            doubt = f"only {covered:.2%} of users are covered; check the crs, and for a stray site"
            warnings.warn(doubt, InputWarning, stacklevel=4)
        return law

    def metres(self, given: dict[str, Any], points: Points) -> Array:
        """Other points, on the plane of the law that these tiers have.

        Parameters
        ----------
        given : mapping of str to Stations
            Each tier's coverage.
        points : Points
            The points.
        """
        known = [tier.sites for tier in given.values()] + [self.users] * (self.users is not None)
        projection = self._projection([each.in_crs(self.crs) for each in known])
        return projection.metres(points.in_crs(self.crs))

    def _projection(self, positions: list[Array]) -> Projection:
        if self.area is None:
            xy = np.vstack(positions)
            stray = xy[np.abs(xy - np.median(xy, axis=0)).sum(axis=1).argmax()]
            advice = (
                "set area to the west, south, east and north of one region. The most remote point "
                f'is ({stray[0]:.8g}, {stray[1]:.8g}); for plain metres, set crs to "local"'
            )
        else:
            xy = np.array(self.area)[[[0, 1], [0, 3], [2, 1], [2, 3]]]
            advice = "narrow the area"
        with located("the sites" if self.area is None else "area"):
            projection = Projection.around(xy, self.crs)
            projection.check_span(projection.metres(xy[:: len(xy) // 100_000 + 1]), advice)
            projection.check_span(
                projection.metres(xy[[*xy.argmin(axis=0), *xy.argmax(axis=0)]]), advice
            )
        return projection

    def _nearest_inside(self, xy: Array) -> Array:
        if self.area is None:
            return xy
        west, south, east, north = self.area
        x = xy[:, 0]
        if west > east:  # the area lies across the 180th meridian
            x = np.where(x >= 0, np.maximum(x, west), np.minimum(x, east))
        else:
            x = np.clip(x, west, east)
        return np.column_stack([x, np.clip(xy[:, 1], south, north)])

    def _stations(
        self, name: str, tier: Stations, xy: Array, projection: Projection
    ) -> tuple[Array, tuple[str, ...], Array, Array | None, Array | None, dict[str, str | None]]:
        """Of the sites that reach into the area: the fields of a `Layout`, for one tier."""
        first, station = distinct_rows(xy.T) if tier.merge else (np.arange(len(xy)),) * 2
        kept = np.sort(first)
        own = [tier.of_each("radius"), tier.of_each("capacity")]
        for values in own:
            if values is not None:
                np.maximum.at(values, first[station], values.copy())
        metres = projection.metres(xy[kept])
        if self.area is not None:
            edge = projection.metres(self._nearest_inside(xy[kept]))
            near = (
                np.hypot(*(metres - edge).T)
                <= (tier.radius if own[0] is None else own[0][kept]) * 1.01
            )
            if not near.any():
                extent = ", ".join(f"{end:.8g}" for end in (*xy.min(axis=0), *xy.max(axis=0)))
                raise InputError(f"tier {name!r} has no site in the area; its sites span {extent}")
            kept = kept[near]
            metres = metres[near]
        names, aliases = station_names(name, tier.sites, first[station], kept)
        degrees = xy[kept] if self.crs == LOCAL else converted(xy[kept], self.crs, DEGREES)
        radii, capacities = (None if values is None else values[kept] for values in own)
        return metres, names, degrees, radii, capacities, aliases

    def _listed_users(self, projection: Projection, xy: Array) -> tuple[Array, Array]:
        weights = self.users.weights if self.users is not None else None
        weights = np.ones(len(xy)) if weights is None else weights
        inside = (self._nearest_inside(xy) == xy).all(axis=1) & (weights > 0)
        if not inside.any():
            raise InputError("no user is inside the area")
        return projection.metres(xy[inside]), weights[inside]

    def _even_users(
        self, projection: Projection, stations: Array, radius: float
    ) -> tuple[Array, Array]:
        """A Fibonacci lattice, which covers a box more evenly than random points do."""
        corners = np.array([stations.min(axis=0), stations.max(axis=0)])
        if self.area is not None:
            corners = projection.metres(np.reshape(self.area, (2, 2)))
        if not (surface := abs(np.prod(corners[1] - corners[0]))) > 1:
            raise InputError("the sites span no area; set area or users")
        count = int(np.clip(USERS_PER_DISC * surface / max(math.pi * radius**2, 1), *EVEN_USERS))
        steps = np.arange(count) + 0.5
        unit = np.column_stack([steps * (5**0.5 - 1) / 2 % 1, steps / count])
        if self.area is None:
            return corners[0] + unit * (corners[1] - corners[0]), np.ones(count)
        west, south, east, north = self.area
        xy = [west, south] + unit * [east - west + 360 * (west > east), north - south]
        parallels = np.cos(np.radians(xy[:, 1])) if is_in_degrees(self.crs) else np.ones(count)
        return projection.metres(xy), parallels
