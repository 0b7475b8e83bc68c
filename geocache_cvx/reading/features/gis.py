"""GeoPackage, Shapefile, FlatGeobuf and OpenStreetMap, through the optional package pyogrio."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputError, InputWarning, located, one_of
from geocache_cvx.common.source import ZIP, ByteSource
from geocache_cvx.common.text import counted
from geocache_cvx.reading.features.collecting import Layer
from geocache_cvx.reading.table import Options
from geocache_cvx.reading.wkb import geometry_of

_MAGIC = {
    rb"SQLite format 3\0": ".gpkg",
    rb"\0\0\x27\x0a\0\0": ".shp",
    rb"fgb\x03": ".fgb",
    rb"(?s)(\xef\xbb\xbf)?\s*(<[?!].*?>\s*)*<osm[\s>]": ".osm",
    rb"(?s).{6}OSMHeader": ".pbf",
}
_OF_A_SHAPEFILE = (b".shp", b".dbf", b".shx", b".prj", b".cpg")
_LOOKED_AT = 2000  # bytes
_MEMBER = re.compile(rb"(?s)PK\x03\x04.{22}(.)\0..(?=(.{1,255}))")  # its name's length, and name
_TAG = re.compile(r'"((?:[^"\\]|\\.)*)"=>"((?:[^"\\]|\\.)*)"')


def fits(source: ByteSource) -> bool:
    return _suffix(source) is not None


def _suffix(source: ByteSource) -> str | None:
    if source.head.startswith(ZIP):
        parts = (name[: ord(length)].lower() for length, name in _MEMBER.findall(source.head))
        return ".zip" if any(part.endswith(_OF_A_SHAPEFILE) for part in parts) else None
    head = source.head[:_LOOKED_AT]
    return next((suffix for magic, suffix in _MAGIC.items() if re.match(magic, head)), None)


def layer(source: ByteSource, options: Options) -> Layer:
    try:
        import pyogrio.raw
    except ImportError:
        advice = (
            'run `pip install "geocache_cvx[gis]"`, which adds pyogrio, or export it as GeoJSON'
        )
        raise InputError(f"{source.path} is a GIS file; {advice}") from None
    suffix = _suffix(source) or ""
    with ExitStack() as stack, located(str(source.path)), warnings.catch_warnings(action="ignore"):
        file = stack.enter_context(source.on_disk(suffix))
        try:
            paths = _folders_with_shapes(file) if suffix == ".zip" else [str(file)]
            layers = [(*each, path) for path in paths for each in pyogrio.list_layers(path)]
            name = _chosen(layers, options.get("sheet"))
            path = next(path for each, _, path in layers if each == name)
            limits.USERS.check(pyogrio.read_info(path, layer=name)["features"])
            # As Arrow, for in NumPy one missing id would make floats of all the others.
            meta, table = pyogrio.raw.read_arrow(path, name, options.get("encoding"))
        except (RuntimeError, UnicodeError, zipfile.BadZipFile) as error:
            raise InputError(f"this GIS file cannot be read: {error!s:.300}") from None
    found = features_of(table, meta["geometry_name"] or "wkb_geometry")
    if suffix in (".osm", ".pbf"):
        found = _with_tags(source, found, is_chosen=bool(options.get("where")))
    return Layer(found, meta["crs"])


def _folders_with_shapes(archive: Path) -> list[str]:
    """GDAL looks only into the folder of an archive that it is given."""
    with zipfile.ZipFile(archive) as opened:
        names = [PurePosixPath(name) for name in opened.namelist() if "__MACOSX" not in name]
    folders = sorted({name.parent for name in names if name.suffix.lower() == ".shp"})
    if not folders:
        raise InputError("it has parts of a Shapefile, but not the .shp")
    return ["/".join([f"/vsizip/{archive.absolute()}", *folder.parts]) for folder in folders]


def _with_tags(source: ByteSource, nodes: Iterator[Any], *, is_chosen: bool) -> Iterator[Any]:
    """OpenStreetMap's nodes, with each tag as a property. GDAL leaves out those without any."""
    others = 0
    for node in nodes:
        given = node["properties"]
        given |= _TAG.findall(given.pop("other_tags", None) or "")
        others += not given.get("man_made")
        yield node | {"id": given.get("osm_id")}
    if others and not is_chosen:
        doubt = f"{counted(others, 'node')} without the tag man_made may be no mast, but count too"
        advice = 'choose with where = { man_made = ["mast", "tower"] }'
        warnings.warn(f"{source.path}: {doubt}; {advice}", InputWarning, stacklevel=2)


def _chosen(layers: Any, name: str | None) -> str:
    if name is not None:
        return one_of("sheet", name, (each for each, *_ in layers))
    drawn = [str(each) for each, kind, _ in layers if kind]
    points = [str(each) for each, kind, _ in layers if "Point" in (kind or "")] or drawn
    if not points:
        raise InputError("it has no layer with positions")
    if len(points) > 1:
        raise InputError(f'it has the layers {points}; choose one, as in sheet = "{points[0]}"')
    return points[0]


def features_of(table: Any, geometry: str) -> Iterator[dict[str, Any]]:
    columns = {}
    for name in table.column_names:
        with suppress(ValueError, OverflowError):  # a field that is not used may be unreadable
            columns[name] = table[name].to_pylist()
    for at, shape in enumerate(columns.pop(geometry, ())):
        given = {name: values[at] for name, values in columns.items() if values[at] == values[at]}
        yield {"properties": given, "geometry": _geometry(shape)}


def _geometry(shape: Any) -> dict[str, Any] | None:
    """From well-known binary, or from GeoArrow's point or list of points."""
    if isinstance(shape, dict | list):
        points = shape if isinstance(shape, list) else [shape]
        if not all(isinstance(point, dict) for point in points):
            return {"type": "a line or an area"}
        return {"type": "MultiPoint", "coordinates": [[each["x"], each["y"]] for each in points]}
    return geometry_of(shape)
