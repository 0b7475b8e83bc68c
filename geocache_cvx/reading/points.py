"""Positions of sites and users, from CSV, OpenCelliD exports and GeoJSON."""

from typing import Unpack

import numpy as np
import pyarrow.compute as pc

from geocache_cvx.common import limits
from geocache_cvx.common.disk import PathLike
from geocache_cvx.common.errors import located
from geocache_cvx.common.values import Array
from geocache_cvx.reading.cells import Numbers, ids, is_total
from geocache_cvx.reading.decoding import first_character
from geocache_cvx.files.geojson import read_geojson
from geocache_cvx.files.sniffing import key
from geocache_cvx.reading.table import Batch, Column, Options, TextTable
from geocache_cvx.network.ground import DEGREES, could_be_degrees
from geocache_cvx.network.sites import Points

LONGITUDE = {"longitude", "lon", "lng", "long", "longitudedeg", "londeg"}
LATITUDE = {"latitude", "lat", "latitudedeg", "latdeg"}
EAST, NORTH = {"x", "xm", "easting", "east"}, {"y", "ym", "northing", "north"}
LON_LAT = {first + second for first in LONGITUDE for second in LATITUDE} | {"xy"}
LAT_LON = {second + first for first in LONGITUDE for second in LATITUDE}
POSITION = {"coordinates", "coords", "location", "position", "gps"}
ID_NAMES = ({"id", "siteid", "stationid", "cellid"}, {"site", "station"}, {"name", "sitename"})
WEIGHT_NAMES = {"weight", "weights", "users", "population"}
OPENCELLID = (
    *("radio", "mcc", "net", "area", "cell", "unit", "lon", "lat", "range", "samples"),
    *("changeable", "created", "updated", "averageSignal"),
)
_RADIOS = {"GSM", "UMTS", "LTE", "NR", "CDMA", "NBIOT"}
_PAIR = r"^\s*[(\[]?\s*(?P<first>[^\s;]+?)\s*(?:;|,\s|\s)\s*(?P<second>[^\s;]+?)\s*[)\]]?\s*$"


def read_points(
    path: PathLike,
    *,
    x: Column | None = None,
    y: Column | None = None,
    id: Column | None = None,
    weight: Column | None = None,
    **options: Unpack[Options],
) -> Points:
    """Sites or users from a table or a GeoJSON file, plain or gzip.

    `x` is the column of longitudes or eastings, and `y` of latitudes or northings. Columns with
    the usual names need not be given.
    """
    if first_character(path) == "{" or str(path).lower().endswith("json"):
        return read_geojson(path, (id, ID_NAMES), (weight, [WEIGHT_NAMES]), options)
    usual = LONGITUDE | LATITUDE | EAST | NORTH | LON_LAT | LAT_LON | POSITION | WEIGHT_NAMES
    table = TextTable(path, [x, y, id, weight, *usual, *ID_NAMES[0]], options)
    is_opencellid = _name_opencellid(table)
    east, north = _position_columns(table, x, y)
    named = [at for at in [table.find("id", id, ID_NAMES)] if at is not None]
    if is_opencellid and id is None:
        named = list(range(5))  # a cell's number is unique only with its radio, network and area
    weighted = [at for at in [table.find("weight", weight, [WEIGHT_NAMES])] if at is not None]

    in_degrees = key(table.names[east]) in (LONGITUDE | LON_LAT | LAT_LON | POSITION) - {"xy"}
    readers = [Numbers(table, at, least=-np.inf, small=in_degrees) for at in (east, north)]
    readers += [Numbers(table, at) for at in weighted]
    values: list[Array] = []
    names: list[str] = []
    for batch in table.batches([east, north, *weighted, *named]):
        if east == north:
            batch = _split_pairs(table, batch, x_first=key(table.names[east]) in LON_LAT)
        numbers = np.array(
            [read(cells, batch.lines) for read, cells in zip(readers, batch.columns, strict=False)]
        )
        good = ~np.isnan(numbers).any(axis=0)
        if named:
            labels = pc.binary_join_element_wise(*map(ids, batch.columns[len(readers) :]), "-")
            if (totals := good & is_total(labels)).any():
                table.reject(batch.lines[totals], "it is a row of totals")
            good &= ~totals
            names += labels.filter(good).to_pylist()
        values.append(numbers[:, good])
        limits.USERS.check(sum(part.shape[1] for part in values))
    xs, ys, *weights = np.hstack(values)
    in_degrees = in_degrees and could_be_degrees(np.column_stack([xs, ys]))
    with located(str(path)):
        return Points(
            xs,
            ys,
            names=[name or str(at) for at, name in enumerate(names, start=1)] or None,
            weights=weights[0] if weights else None,
            crs=DEGREES if in_degrees else None,
        )


def _name_opencellid(table: TextTable) -> bool:
    """Whether this is an OpenCelliD export. One without a header gets the names of its columns."""
    rows = table.shape.sample
    starts_with_radio = 2 * sum(row[0].strip().upper() in _RADIOS for row in rows) > len(rows)
    if starts_with_radio and not any(table.names) and len(table.names) >= len(OPENCELLID):
        table.names = (*OPENCELLID, *table.names[len(OPENCELLID) :])
    return tuple(map(key, table.names[:5])) == OPENCELLID[:5]


def _position_columns(table: TextTable, x: Column | None, y: Column | None) -> tuple[int, int]:
    """The columns of x and y, which are the same where one column holds both."""
    east, north = table.find("x", x, [LONGITUDE, EAST]), table.find("y", y, [LATITUDE, NORTH])
    if east is not None and north is not None:
        return east, north
    if (both := table.find("x", None, [LAT_LON, LON_LAT, POSITION])) is not None:
        return both, both
    listed = ", ".join(map(table.label, range(min(len(table.names), 16))))
    raise table.error(f"cannot tell where the positions are; set x and y to two of {listed}")


def _split_pairs(table: TextTable, batch: Batch, *, x_first: bool) -> Batch:
    """Cells such as "-37.81, 144.97". Latitude comes first unless the header says otherwise."""
    lone_comma = pc.equal(pc.count_substring(batch.columns[0], ","), 1)
    spaced = pc.if_else(
        lone_comma, pc.replace_substring(batch.columns[0], ",", ", "), batch.columns[0]
    )
    pairs = pc.extract_regex(spaced, _PAIR)
    read = np.asarray(pairs.is_valid())
    if not read.all():
        cell = batch.columns[0][read.argmin()].as_py()
        table.reject(batch.lines[~read], f"{cell[:60]!r} is not a pair of coordinates")
    halves = [pairs.field("first"), pairs.field("second")][:: 1 if x_first else -1]
    return Batch([*halves, *batch.columns[2:]], batch.lines).kept(read)
