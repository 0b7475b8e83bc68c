"""GeoPackage, Shapefile and FlatGeobuf, through the optional package pyogrio."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputError, located, one_of
from geocache_cvx.common.source import ZIP, ByteSource
from geocache_cvx.reading.features.collecting import Layer
from geocache_cvx.reading.table import Options
from geocache_cvx.reading.wkb import geometry_of

_MAGIC = {
    b"SQLite format 3\0": ".gpkg",
    b"\0\0\x27\x0a\0\0": ".shp",
    b"fgb\x03": ".fgb",
    ZIP: ".zip",
}


def fits(source: ByteSource) -> bool:
    if source.head.startswith(ZIP):
        return re.search(rb"(?i)\.(shp|dbf|shx|prj|cpg)", source.head[:400]) is not None
    return source.head.startswith(tuple(_MAGIC))


def layer(source: ByteSource, options: Options) -> Layer:
    try:
        import pyogrio.raw
    except ImportError:
        advice = (
            'run `pip install "geocache_cvx[gis]"`, which adds pyogrio, or export it as GeoJSON'
        )
        raise InputError(f"{source.path} is a GIS file; {advice}") from None
    suffix = next(suffix for magic, suffix in _MAGIC.items() if source.head.startswith(magic))
    with ExitStack() as stack, located(str(source.path)), warnings.catch_warnings(action="ignore"):
        path = str(stack.enter_context(source.on_disk(suffix)))
        try:
            name = _chosen(pyogrio.list_layers(path), options.get("sheet"))
            limits.USERS.check(pyogrio.read_info(path, layer=name)["features"])
            # As Arrow, for in NumPy one missing id would make floats of all the others.
            meta, table = pyogrio.raw.read_arrow(path, name, options.get("encoding"))
        except (RuntimeError, UnicodeError) as error:
            raise InputError(f"this GIS file cannot be read: {error!s:.300}") from None
    return Layer(_features(table, meta["geometry_name"] or "wkb_geometry"), meta["crs"])


def _chosen(layers: Any, name: str | None) -> str:
    if name is not None:
        return one_of("sheet", name, layers[:, 0])
    drawn = [str(each) for each, kind in layers if kind]
    points = [str(each) for each, kind in layers if "Point" in (kind or "")] or drawn
    if not points:
        raise InputError("it has no layer with positions")
    if len(points) > 1:
        raise InputError(f'it has the layers {points}; choose one, as in sheet = "{points[0]}"')
    return points[0]


def _features(table: Any, geometry: str) -> Iterator[dict[str, Any]]:
    columns = {}
    for name in table.column_names:
        with suppress(ValueError, OverflowError):  # a field that is not used may be unreadable
            columns[name] = table[name].to_pylist()
    for at, shape in enumerate(columns.pop(geometry, ())):
        given = {name: values[at] for name, values in columns.items() if values[at] == values[at]}
        yield {"properties": given, "geometry": geometry_of(shape)}
