"""Positions of sites and users, from tables and from map features."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, Literal, Unpack

import numpy as np
import pyarrow.compute as pc

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputWarning, PathLike, located, one_of
from geocache_cvx.common.source import ByteSource
from geocache_cvx.common.values import Array
from geocache_cvx.network.points import Points
from geocache_cvx.network.projection import DEGREES, could_be_degrees, wrapped
from geocache_cvx.reading.cells import Numbers, ids, is_total
from geocache_cvx.reading.coordinates import (
    LAT_LON,
    LATITUDE,
    LON_LAT,
    LONGITUDE,
    ORDERS,
    Angles,
    Pairs,
    holds_positions,
    joined,
    written_apart,
)
from geocache_cvx.reading.features import open_layer
from geocache_cvx.reading.features.collecting import collected
from geocache_cvx.reading.formats import check_options, open_table
from geocache_cvx.reading.operators import OPERATOR_NAMES, warn_of_operators
from geocache_cvx.reading.table import Batch, Column, Options, Table, as_text
from geocache_cvx.reading.words import key, words

EAST, NORTH = {"x", "xm", "easting", "east"}, {"y", "ym", "northing", "north"}
POSITION = {"coordinates", "coords", "location", "position", "gps"}
ID_NAMES = ({"id", "siteid", "stationid", "cellid"}, {"site", "station"}, {"name", "sitename"})
WEIGHT_NAMES = {"weight", "weights", "users", "population"}
OPENCELLID = (
    *("radio", "mcc", "net", "area", "cell", "unit", "lon", "lat", "range", "samples"),
    *("changeable", "created", "updated", "averageSignal"),
)
_RADIOS = {"GSM", "UMTS", "LTE", "NR", "CDMA", "NBIOT"}
_CROWD = re.compile("pop|people|resid|inhab|user|weight|subscr|househ|demand|traffic|densi|count$")
_NO_CROWD = re.compile(
    "id$|^(index|unnamed\\d*|no|nr|time.*|date|year|zip.*|post.*|alt.*|elev.*|lat.*|lon.*|[xy]|radius|capacity)$"
)


def read_points(
    path: PathLike,
    *,
    x: Column | None = None,
    y: Column | None = None,
    id: Column | None = None,
    weight: Column | Literal[False] | None = None,
    order: Literal["lon,lat", "lat,lon"] | None = None,
    columns: Sequence[str] = (),
    **options: Unpack[Options],
) -> Points:
    """Read sites or users from a table, or from GeoJSON, KML, a GeoPackage or a Shapefile.

    Columns with the usual names need not be given. Others go by name, or by position from 1.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed or a pipe.
    x, y : column, optional
        Longitudes or eastings, and latitudes or northings. For one column that holds both, give
        that as both.
    id : column, optional
        The names of the sites. By default, they are numbered.
    weight : column or False, optional
        How many users stand at each point, or False for one each.
    order : {"lon,lat", "lat,lon"}, optional
        Which coordinate comes first in a column that holds both.
    columns : list of str, optional
        More columns of numbers to keep, such as each station's radius or capacity.
    **options
        The reading keys, as for `read_library`.

    Returns
    -------
    Points

    Raises
    ------
    InputError
        If the file cannot be read with certainty. The message names the key that settles it.
    """
    return read_as(
        path, role=None, x=x, y=y, id=id, weight=weight, order=order, columns=columns, **options
    )


def read_as(path: PathLike, *, role: Literal["sites", "users"] | None, **keys: Any) -> Points:
    """`read_points`, for a file whose `role` says whether numbers in it may be weights."""
    x, y, id, weight, order = (keys.pop(name, None) for name in ("x", "y", "id", "weight", "order"))
    columns = list(dict.fromkeys(keys.pop("columns", ())))
    options: Any = keys
    check_options(options)
    order = None if order is None else one_of("order", order, ORDERS)
    weights = weight or None, [] if weight is False else [WEIGHT_NAMES]
    source = ByteSource(path)
    if layer := open_layer(source, options):
        points, unused = collected(path, layer, (id, ID_NAMES), weights, columns, options, role)
        unused = [name for name in unused if role or _CROWD.search(name) or "radius" not in unused]
    else:
        usual = LONGITUDE | LATITUDE | EAST | NORTH | LON_LAT | LAT_LON | POSITION | WEIGHT_NAMES
        table = open_table(
            source, [x, y, id, weight, *columns, *usual, *ID_NAMES[0], "wkt", "geometry"], options
        )
        points, unused = _from_table(
            table, (x, y, order), id, table.find("weight", *weights), columns, role
        )
        if role is None and table.find("id", id, ID_NAMES[:2]) is not None:  # probably sites
            unused = [name for name in unused if _CROWD.search(key(name))]
    doubted = [name for name in unused if not _NO_CROWD.search(key(name))]
    doubted.sort(key=lambda name: not _CROWD.search(key(name)))
    if doubted and points.weights is None and weight is None and role != "sites":
        chosen = doubted[0] if doubted[0].isdecimal() else f'"{doubted[0]}"'
        advice = f"set weight = {chosen} if it counts users, or else weight = false"
        warnings.warn(
            f"{path}: all points weigh the same, and column {chosen} is unused; {advice}",
            InputWarning,
            3,
        )
    return points


def _from_table(
    table: Table,
    position: tuple[Any, Any, str | None],
    id: Column | None,
    weight: int | None,
    columns: list[str],
    role: str | None,
) -> tuple[Points, list[str]]:
    """The points, and the columns of numbers that were not used."""
    is_opencellid = _name_opencellid(table)
    east, north = _position_columns(table, *position[:2])
    pairs = Pairs(table, east, position[2]) if east == north else None
    named = [at for at in [table.find("id", id, ID_NAMES)] if at is not None]
    if is_opencellid and id is None:
        named = list(range(5))  # a cell's number is unique only with its radio, network and area
    numbered = [table.find("column", name) or 0 for name in columns] + [weight or 0] * (
        weight is not None
    )

    in_degrees = key(table.names[east]) in (LONGITUDE | LON_LAT | LAT_LON | POSITION) - {"xy"}
    small = in_degrees or (pairs is not None and pairs.is_settled)
    readers: list[Numbers] = [
        Angles(table, at, ends, small=small) for at, ends in ((east, "EW"), (north, "NS"))
    ]
    readers += [Numbers(table, at) for at in numbered]
    apart = [[] if pairs else written_apart(table, at) for at in (east, north)]
    values: list[Array] = []
    names: list[str] = []
    owners = [at for at, name in enumerate(table.names) if key(name) in OPERATOR_NAMES][:1]
    operators: set[str] = set()
    for batch in table.batches([east, north, *numbered, *named, *apart[0], *apart[1], *owners]):
        if owners:
            operators.update(pc.unique(as_text(batch.columns[-1])).to_pylist())
            batch = Batch(batch.columns[:-1], batch.lines)
        batch = joined(batch, *map(len, apart)) if pairs is None else pairs.split(batch)
        numbers = np.array(
            [read(cells, batch.lines) for read, cells in zip(readers, batch.columns, strict=False)]
        )
        good = ~np.isnan(numbers).any(axis=0)
        if named:
            parts = (ids(each).cast("string") for each in batch.columns[len(readers) :])
            labels = pc.binary_join_element_wise(*parts, "-")
            if (totals := good & is_total(labels)).any():
                table.reject(batch.lines[totals], "it is a row of totals")
            good &= ~totals
            names += labels.filter(good).to_pylist()
        values.append(numbers[:, good])
        limits.USERS.check(sum(part.shape[1] for part in values))
    if owners and role != "users":
        warn_of_operators(table.path, table.names[owners[0]], operators, table.where)
    xs, ys, *more = np.hstack(values)
    xs, ys = (xs, ys) if pairs is None else pairs.ordered(xs, ys)
    xs = wrapped(xs, ys) if in_degrees else xs
    in_degrees = in_degrees and could_be_degrees(np.column_stack([xs, ys]))
    with located(str(table.path)):
        points = Points(
            xs,
            ys,
            names=[name or str(at) for at, name in enumerate(names, start=1)] or None,
            weights=None if weight is None else more[-1],
            columns=dict(zip(columns, more, strict=False)),
            crs=DEGREES if in_degrees else None,
        )
    used = {
        east,
        north,
        *apart[0],
        *apart[1],
        *numbered,
        *named,
        *(table.find("where", name) for name in table.where),
    }
    unused = [at for at in range(len(table.names)) if at not in used and not is_opencellid]
    numeric = [
        at for at in unused if table.is_numeric(at) and (table.names[at] or not any(table.names))
    ]
    return points, [table.names[at] or str(at + 1) for at in numeric]


def _name_opencellid(table: Table) -> bool:
    """Whether this is an OpenCelliD export. One without a header gets the names of its columns."""
    rows = table.sample
    starts_with_radio = 2 * sum(row[0].strip().upper() in _RADIOS for row in rows) > len(rows)
    if starts_with_radio and not any(table.names) and len(table.names) >= len(OPENCELLID):
        table.names = (*OPENCELLID, *table.names[len(OPENCELLID) :])
    return tuple(map(key, table.names[:5])) == OPENCELLID[:5]


def _position_columns(table: Table, x: Column | None, y: Column | None) -> tuple[int, int]:
    """The columns of x and y, which are the same where one column holds both."""
    east, north = table.find("x", x, [LONGITUDE, EAST]), table.find("y", y, [LATITUDE, NORTH])
    if east is not None and north is not None:
        return east, north
    if east is not None and y is None and holds_positions(table, east):
        return east, east
    if settled := [at for at in range(len(table.names)) if holds_positions(table, at)]:
        if len(settled) > 1:
            one = table.setting("x", settled[0])
            raise table.error(f"several columns hold points; choose one, as in {one}")
        return settled[0], settled[0]
    ending = {key(name) for name in table.names if key(name).endswith(("xy", "yx"))}
    if (both := table.find("x", None, [LAT_LON, LON_LAT, POSITION, ending])) is not None:
        return both, both
    said = [{*words(name)} for name in table.names]
    easts, norths = (
        [at for at, own in enumerate(said) if own & usual] for usual in (LONGITUDE, LATITUDE)
    )
    if x is y is None and len(easts) == len(norths) == 1:
        return easts[0], norths[0]
    listed = ", ".join(map(table.label, range(min(len(table.names), 16))))
    raise table.error(
        f"cannot tell where the positions are; set x and y to two of {listed}, "
        "or both to the one that holds a pair"
    )
