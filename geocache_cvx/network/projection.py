"""From any coordinates to metres on a plane that touches the ground where the network is."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyproj

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array

DEGREES = "EPSG:4326"
LOCAL = "local"  # metres on a plane, with no place on the globe
LOCAL_WKT = 'LOCAL_CS["local",UNIT["metre",1]]'  # as a GIS knows it
WIDEST = 500_000  # metres from the centre; within that, distances are true to 0.1%


def checked_crs(crs: object) -> str:
    if isinstance(crs, str) and crs.lower() == LOCAL:
        return LOCAL
    try:
        system = pyproj.CRS.from_user_input(crs)
    except (pyproj.exceptions.CRSError, ValueError):
        raise InputError(f'unknown crs {crs!r}; give a code such as "EPSG:32755"') from None
    if system.is_engineering and system.axis_info[0].unit_conversion_factor == 1:
        return LOCAL
    if not (system.is_projected or system.is_geographic):
        raise InputError(f"crs {crs!r} is not a system of map coordinates")
    return str(system.srs)


def by_its_code(crs: str) -> str:
    """A system as "EPSG:25832" if it has such a code, however it is written. x is always east."""
    if (crs := checked_crs(crs)) == LOCAL:
        return crs
    code = pyproj.CRS(crs).to_authority(min_confidence=100)
    if code is None:
        return crs
    return DEGREES if code == ("OGC", "CRS84") else ":".join(code)


def is_same_crs(one: str, other: str) -> bool:
    if LOCAL in (one, other):
        return one == other
    return pyproj.CRS(one).equals(other, ignore_axis_order=True)


def is_in_degrees(crs: str) -> bool:
    return crs != LOCAL and pyproj.CRS(crs).is_geographic


def could_be_degrees(xy: Array) -> bool:
    return bool((np.abs(xy) <= [180, 90]).all())


def wrapped(longitudes: Array, latitudes: Array) -> Array:
    """Longitudes that are counted up to 360, as those between -180 and 180."""
    is_round = (np.abs(latitudes) <= 90).all() and ((longitudes >= 0) & (longitudes <= 360)).all()
    return longitudes - 360 * (longitudes > 180) if is_round else longitudes


def converted(xy: Array, source: str, target: str) -> Array:
    """Rows of (east, north) in one system as rows in another."""
    if is_in_degrees(source) and not could_be_degrees(xy):
        x, y = xy[np.argmax((np.abs(xy) > [180, 90]).any(axis=1))]
        swapped = "are the two swapped? If not, " if could_be_degrees(xy[:, ::-1]) else ""
        raise InputError(
            f"({x:.10g}, {y:.10g}) cannot be a longitude and a latitude in degrees; {swapped}"
            'set crs to the code of the projection, or to "local" for plain metres'
        )
    if source == target:
        return xy
    if LOCAL in (source, target):
        raise InputError('crs "local" has no place on the globe, so it cannot mix with degrees')
    return _through(_transformer(source, target), xy)


@dataclass(frozen=True)
class Projection:
    """An azimuthal equidistant plane about a centre, for coordinates in `crs`."""

    crs: str
    centre: tuple[float, float] = (0, 0)  # longitude and latitude

    @classmethod
    def around(cls, xy: Array, crs: str) -> "Projection":
        if crs == LOCAL:
            return cls(crs)
        degrees = converted(xy, crs, DEGREES)
        if not np.isfinite(degrees).all():
            raise InputError(f"some coordinates lie outside the reach of crs {crs!r}")
        # Counting longitudes from one of the points keeps the 180th meridian out of the way.
        east = (degrees[:, 0] - degrees[0, 0] + 180) % 360 - 180 + degrees[0, 0]
        north = degrees[:, 1]
        return cls(crs, ((east.min() + east.max()) / 2, (north.min() + north.max()) / 2))

    def metres(self, xy: Array) -> Array:
        return xy if self.crs == LOCAL else _through(self._to_plane, xy)

    def check_span(self, metres: Array, advice: str) -> None:
        furthest = np.hypot(*metres.T).max()
        if self.crs != LOCAL and not furthest <= WIDEST:
            raise InputError(
                f"the points reach {furthest / 1000:,.0f} km from their centre, and one map "
                f"projection is true to only {WIDEST // 1000} km; {advice}"
            )

    @cached_property
    def _to_plane(self) -> Any:
        east, north = self.centre
        return _transformer(self.crs, f"+proj=aeqd +lon_0={east} +lat_0={north} +datum=WGS84")


def _transformer(source: str, target: str) -> Any:
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"coordinates in crs {source!r} cannot be placed on the Earth") from None


def _through(transformer: Any, xy: Array) -> Array:
    return np.column_stack(transformer.transform(*xy.T))
