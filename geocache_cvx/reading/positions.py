"""Which columns of a table hold positions, and in which coordinate system."""

import re

import numpy as np
import pyarrow.compute as pc

from geocache_cvx.common.errors import located
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.projection import DEGREES, by_its_code, could_be_degrees, wrapped
from geocache_cvx.reading.angles import (
    HEMISPHERES,
    Angle,
    angle_from,
    degree_columns,
    with_lone_letter,
)
from geocache_cvx.reading.coordinates import (
    LAT_LON,
    LATITUDE,
    LON_LAT,
    LONGITUDE,
    Angles,
    Pairs,
    holds_pairs,
    holds_positions,
    order_in,
    systems_in,
)
from geocache_cvx.reading.table import Column, DataTable, Texts, as_text
from geocache_cvx.reading.words import key, word_set, words

_EAST = word_set("x xm easting east")
_NORTH = word_set("y ym northing north")
_POSITION = word_set("coordinates coords location position gps")
_SYSTEM_NAMES = word_set("srid epsg crs")
_IN_DEGREES = (LONGITUDE | LON_LAT | LAT_LON | _POSITION) - {"xy"}
POSITION_NAMES = (
    _IN_DEGREES | LATITUDE | _EAST | _NORTH | word_set("xy wkt geometry geom thegeom wkbgeometry")
)


class Positions:
    """Reads x and y, batch after batch. `x`, `y` and `order` are the user's keys."""

    def __init__(
        self, table: DataTable, x: Column | None, y: Column | None, order: str | None
    ) -> None:
        self._table = table
        east, north = _position_columns(table, x, y)
        self._systems: set[str] = set()
        if table.geometry and table.geometry[:2] == (east, north):
            order = order or "lon,lat"
            self._systems = {table.geometry.crs} if table.geometry.crs else set()
        self._pairs = Pairs(table, east, order) if east == north else None
        if self._pairs:
            self._angles = [Angle([east]), Angle([north])]
        else:
            self._angles = [
                with_lone_letter(table, angle_from(table, east, "x", north), "x"),
                with_lone_letter(table, angle_from(table, north, "y", east), "y"),
            ]
        self._in_degrees = key(table.names[east]) in _IN_DEGREES or self._has_minutes()
        small = self._in_degrees or bool(self._systems or (self._pairs and self._pairs.is_settled))
        self._readers = [
            Angles(table, at, HEMISPHERES[axis], small=small)
            for at, axis in ((east, "x"), (north, "y"))
        ]
        self._system_columns = [] if self._in_degrees else _system_columns(table)
        self.columns = [*self._angles[0].columns, *self._angles[1].columns, *self._system_columns]

    def read(self, cells: dict[int, Texts], lines: Integers) -> list[Array]:
        """x and y, with NaN in rows that were rejected."""
        if self._pairs:
            halves = self._pairs.split(cells[self._pairs.column], lines)
            self._systems |= self._pairs.systems
        else:
            halves = [angle.joined(cells, self._table) for angle in self._angles]
        for at in self._system_columns:
            codes = pc.replace_substring_regex(as_text(cells[at]), r"^\s*(\d+)\s*$", r"EPSG:\1")
            self._systems |= systems_in(codes)
        return [read(half, lines) for read, half in zip(self._readers, halves, strict=True)]

    def settled(self, xs: Array, ys: Array) -> tuple[Array, Array, str | None]:
        """All the x and y in their right order, and their system if that is known."""
        if self._pairs:
            xs, ys = self._pairs.ordered(xs, ys)
        crs = self.stated_crs()
        if crs == DEGREES or (crs is None and self._in_degrees):
            xs = wrapped(xs, ys)
            crs = DEGREES if could_be_degrees(np.column_stack([xs, ys])) else None
        self._doubt_whole_degrees(xs, ys, crs)
        return xs, ys, crs

    def stated_crs(self) -> str | None:
        """The system that the file itself names."""
        with located(str(self._table.path)):
            systems = sorted({*map(by_its_code, self._systems)})
        if len(systems) > 1:
            listed = f"{systems[0]:.60} and {systems[1]:.60}"
            raise self._table.error(f"its rows are in {listed}; convert them to one system")
        return systems[0] if systems else None

    def _has_minutes(self) -> bool:
        return any(len(angle.numbers) > 1 for angle in self._angles)

    def _doubt_whole_degrees(self, xs: Array, ys: Array, crs: str | None) -> None:
        """A degree is 111 km, so the rest of each position must be somewhere else."""
        xy = np.column_stack([xs, ys])
        east, north = (angle.numbers[0] for angle in self._angles)
        is_plane = crs != DEGREES and (crs is not None or key(self._table.names[east]) in _EAST)
        if is_plane or self._pairs or not len(xy) or (xy % 1).any() or not could_be_degrees(xy):
            return
        labels = f"{self._table.label(east)} and {self._table.label(north)}"
        self._table.warn(
            f"every position in {labels} is in whole degrees, which are 111 km apart; if minutes "
            'and seconds have columns, call them "lat_min", "lat_sec", "lon_min" and "lon_sec"'
        )


def _system_columns(table: DataTable) -> list[int]:
    """Those that state each row's system: by their name, or as EWKT's prefix that was split off."""
    return [
        at
        for at, name in enumerate(table.names)
        if key(name) in _SYSTEM_NAMES or table.mostly(at, re.compile(r"SRID=\d+").fullmatch)
    ]


def _position_columns(table: DataTable, x: Column | None, y: Column | None) -> tuple[int, int]:
    """The first columns of x and y, which are the same where one column holds both."""
    if x is y is None and table.geometry and not table.named([LONGITUDE]):
        east, north, _ = table.geometry
        if east != north or holds_positions(table, east):
            return east, north
    return _by_usual_names(table, x, y) or _by_contents(table, is_free=x is y is None)


def _by_usual_names(table: DataTable, x: Column | None, y: Column | None) -> tuple[int, int] | None:
    east = table.find("x", x, [LONGITUDE, _EAST])
    north = table.find("y", y, [LATITUDE, _NORTH])
    if east is not None and north is not None:
        return east, north
    if (
        east is not None
        and y is None
        and (holds_positions(table, east) or holds_pairs(table, east))
    ):
        return east, east
    return None


def _by_contents(table: DataTable, *, is_free: bool) -> tuple[int, int]:
    """`is_free` says that the user chose no column."""
    columns = range(len(table.names))
    if len(settled := [at for at in columns if holds_positions(table, at)]) > 1:
        raise table.error(f"several columns hold points; choose one: {table.choices('x', settled)}")
    if settled:
        return settled[0], settled[0]
    ending = {key(name) for name in table.names if key(name).endswith(("xy", "yx"))}
    if (both := table.find("x", None, [LAT_LON, LON_LAT, _POSITION, ending])) is not None:
        return both, both
    if is_free and (found := degree_columns(table)):
        return found
    pairs = [at for at in columns if holds_pairs(table, at)]
    named = [
        at for at in pairs if order_in(table.names[at]) or _POSITION & {*words(table.names[at])}
    ]
    if is_free and len(named) == 1:
        return named[0], named[0]
    likeliest_first = [*pairs, *(at for at in columns if at not in pairs)]
    listed = ", ".join(map(table.label, likeliest_first[:16]))
    raise table.error(
        f"cannot tell where the positions are; set x and y to two of {listed}, "
        "or both to the one that holds a pair"
    )
