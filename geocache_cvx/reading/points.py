"""Positions of sites and users, from tables and from map features."""

import re
import warnings
from collections.abc import Sequence
from typing import Literal, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputWarning, PathLike, located, one_of
from geocache_cvx.common.folders import files_of
from geocache_cvx.common.source import ByteSource
from geocache_cvx.common.values import Array
from geocache_cvx.network.points import Points
from geocache_cvx.network.projection import by_its_code, is_same_crs
from geocache_cvx.reading.cells import Numbers, doubt_rounded_ids, ids, is_total
from geocache_cvx.reading.coordinates import ORDERS
from geocache_cvx.reading.features import geoparquet, open_layer
from geocache_cvx.reading.features.collecting import ReadPoints, collected
from geocache_cvx.reading.formats import check_options, joined_table, table_of
from geocache_cvx.reading.operators import names_operators, warn_of_operators
from geocache_cvx.reading.positions import POSITION_NAMES, Positions
from geocache_cvx.reading.table import SAMPLE, Column, DataTable, Options, as_text
from geocache_cvx.reading.words import cell_text, key

ID_NAMES = ({"id", "siteid", "stationid", "cellid"}, {"site", "station"}, {"name", "sitename"})
WEIGHT_NAMES = {"weight", "weights", "users", "population"}
OPENCELLID = (
    *("radio", "mcc", "net", "area", "cell", "unit", "lon", "lat", "range", "samples"),
    *("changeable", "created", "updated", "averageSignal"),
)
_RADIOS = {"GSM", "UMTS", "LTE", "NR", "CDMA", "NBIOT"}
_CROWD = re.compile("pop|people|resid|inhab|user|weight|subscr|househ|demand|traffic|densi|count$")
_NO_CROWD = re.compile(
    "id$|^(index|unnamed\\d*|no|nr|time.*|date|year|zip.*|post.*|alt.*|elev.*|lat.*|lon.*|[xy]"
    "|radius|capacity|month|week|day|.*(height|haut|azimut|bbox).*)$"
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
    """Read sites or users from a table, or from GeoJSON, KML, OpenStreetMap or a GIS file.

    Columns with the usual names need not be given. Others go by name, or by position from 1.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed or a pipe; or a folder or a pattern, for all its files.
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


def read_as(
    path: PathLike,
    *,
    role: Literal["sites", "users"] | None,
    described_crs: str | None = None,
    x: Column | None = None,
    y: Column | None = None,
    id: Column | None = None,
    weight: Column | Literal[False] | None = None,
    order: str | None = None,
    columns: Sequence[str] = (),
    **options: Unpack[Options],
) -> Points:
    """`read_points`, for a file whose `role` says whether numbers in it may be weights."""
    check_options(options)
    order = None if order is None else one_of("order", order, ORDERS)
    columns = list(dict.fromkeys(columns))
    weights = weight or None, [] if weight is False else [WEIGHT_NAMES]
    first, *others = files_of(path)
    source = ByteSource(first)
    if not (layer := open_layer(source, others, options)):
        known = [x, y, id, weight, *columns, *POSITION_NAMES, *WEIGHT_NAMES, *ID_NAMES[0]]
        if first is path:
            table = table_of(source, known, options)
        else:
            table = joined_table(path, [first, *others], known, options)
        layer = geoparquet.layer(table, [first, *others]) if x is y is None else None
    if layer:
        found = collected(path, layer, (id, ID_NAMES), weights, columns, options, role)
        are_sites = role is None and "radius" in found.unused
    else:
        is_opencellid = _name_opencellid(table)
        named = _id_columns(table, id, is_opencellid=is_opencellid)
        positions = Positions(table, x, y, order)
        found = _from_table(table, positions, named, table.find("weight", *weights), columns, role)
        found = found._replace(unused=[]) if is_opencellid else found
        are_sites = role is None and table.find("id", id, ID_NAMES[:2]) is not None
    if found.points.weights is None and weight is None and role != "sites":
        _doubt_weights(path, found.unused, are_sites=are_sites)
    if found.points.names:
        doubt_rounded_ids(path, pa.array(map(cell_text, found.points.names), pa.string()))
    if described_crs and found.stated_crs and not is_same_crs(described_crs, found.stated_crs):
        doubt = (
            f"it states the system {by_its_code(found.stated_crs):.80}, and the description has "
            f"crs = {described_crs!r:.80}; the file's was used for its own points"
        )
        warnings.warn(f"{path}: {doubt}", InputWarning, 3)
    return found.points


def _doubt_weights(path: PathLike, unused: list[str], *, are_sites: bool) -> None:
    """All points weigh the same, although a column of numbers may count their users."""
    likely = [name for name in unused if _CROWD.search(key(name))]
    possible = likely if are_sites else likely + unused
    if doubted := [name for name in possible if not _NO_CROWD.search(key(name))]:
        chosen = doubted[0] if doubted[0].isdecimal() else f'"{doubted[0]}"'
        doubt = f"all points weigh the same, and column {chosen} is unused"
        advice = f"set weight = {chosen} if it counts users, or else weight = false"
        warnings.warn(f"{path}: {doubt}; {advice}", InputWarning, 4)


def _id_columns(table: DataTable, id: Column | None, *, is_opencellid: bool) -> list[int]:
    if is_opencellid and id is None:
        return list(range(5))  # a cell's number is unique only with its radio, network and area
    found = table.find("id", id, ID_NAMES)
    return [] if found is None else [found]


def _from_table(
    table: DataTable,
    positions: Positions,
    named: list[int],
    weight: int | None,
    columns: list[str],
    role: str | None,
) -> ReadPoints:
    numbered = [table.find("column", name) or 0 for name in columns]
    numbered += [] if weight is None else [weight]
    readers = [(at, Numbers(table, at)) for at in numbered]
    owners = [
        at for at, name in enumerate(table.names) if role != "users" and names_operators(name)
    ]
    table.optional = {*owners} - {*positions.columns, *numbered, *named}
    used = [*positions.columns, *numbered, *named, *owners]

    values: list[Array] = []
    names: list[str] = []
    operators: dict[str, set[str]] = {table.names[at]: set() for at in owners}
    for batch in table.batches(used):
        cells = dict(zip(used, batch.columns, strict=True))
        for at in owners:
            operators[table.names[at]].update(pc.unique(as_text(cells[at])).to_pylist())
        xy = positions.read(cells, batch.lines)
        numbers = np.array([*xy, *(read(cells[at], batch.lines) for at, read in readers)])
        good = ~np.isnan(numbers).any(axis=0)
        if named:
            parts = (ids(cells[at]).cast("string") for at in named)
            labels = pc.binary_join_element_wise(*parts, "-")
            if (totals := good & is_total(labels)).any():
                table.reject(batch.lines[totals], "it is a row of totals")
            good &= ~totals
            names += labels.filter(good).to_pylist()
        values.append(numbers[:, good])
        limits.USERS.check(sum(part.shape[1] for part in values))
    warn_of_operators(table.path, operators, table.where)

    xs, ys, *more = np.hstack(values)
    xs, ys, crs = positions.settled(xs, ys)
    with located(str(table.path)):
        points = Points(
            xs,
            ys,
            names=[name or str(at) for at, name in enumerate(names, start=1)] or None,
            weights=None if weight is None else more[-1],
            columns=dict(zip(columns, more, strict=False)),
            crs=crs,
        )
    filtered = [table.find("where", name) for name in table.where]
    unused = [
        name or str(at + 1)
        for at, name in enumerate(table.names)
        if at not in (*used, *filtered) and _could_weigh(table, at)
    ]
    return ReadPoints(points, unused, positions.stated_crs())


def _could_weigh(table: DataTable, column: int) -> bool:
    """Whether a column holds amounts, and not codes or the same number throughout."""
    cells = table.sampled(column)
    is_index = not table.names[column] and any(table.names)
    is_code = any(re.fullmatch(r"0\d+", cell) for cell in cells)
    is_constant = 1 < len(table.sample) < SAMPLE and len(set(cells)) == 1
    is_height = table.names[column].endswith((".z", ".m"))  # of a point in GeoParquet
    return table.is_numeric(column) and not (is_index or is_code or is_constant or is_height)


def _name_opencellid(table: DataTable) -> bool:
    """Whether this is an OpenCelliD export. One without a header gets the names of its columns."""
    rows = table.sample
    starts_with_radio = 2 * sum(row[0].strip().upper() in _RADIOS for row in rows) > len(rows)
    if starts_with_radio and not any(table.names) and len(table.names) >= len(OPENCELLID):
        table.names = (*OPENCELLID, *table.names[len(OPENCELLID) :])
    return tuple(map(key, table.names[:5])) == OPENCELLID[:5]
