"""Points in well-known binary, the form in which GIS files hold a geometry."""

import struct
from typing import Any

from geocache_cvx.common import limits

_HAS_SRID = 0x2000_0000  # PostGIS's flags, in the code of the kind
_HAS_HEIGHT_OR_MEASURE = 0xC000_0000
_POINT = 1
_COLLECTIONS = (4, 7)
_KINDS = {2: "LineString", 3: "Polygon", 5: "MultiLineString", 6: "MultiPolygon"}


def geometry_of(data: bytes | None) -> dict[str, Any] | None:
    """The geometry as GeoJSON would have it, except that only points keep their positions."""
    try:
        return _parsed(data, 0, 0)[0] if data else None
    except (struct.error, IndexError):
        return {"type": "damaged"}


def point_text(data: bytes | None) -> str | None:
    """A single point as well-known text, after its SRID if it has one."""
    if not data or data[0] > 1:
        return None
    geometry = geometry_of(data) or {}
    members = geometry.get("geometries", [geometry])
    if len(members) != 1 or members[0].get("type") != "Point":
        return None
    x, y = members[0]["coordinates"]
    system = f"SRID={geometry['srid']};" if "srid" in geometry else ""
    return f"{system}POINT ({x!r} {y!r})"


def _parsed(data: bytes, at: int, depth: int) -> tuple[dict[str, Any], int]:
    """The geometry that starts `at`, and where it ends."""
    order = "<" if data[at] else ">"
    (code,) = struct.unpack_from(f"{order}I", data, at + 1)
    at += 5
    geometry: dict[str, Any] = {}
    if code & _HAS_SRID:
        (geometry["srid"],) = struct.unpack_from(f"{order}I", data, at)
        at += 4
    more, kind = divmod(code & 0xFFFF, 1000)  # 1000 adds a height, 2000 a measure, 3000 both
    dimensions = 2 + (more + 1) // 2 + (code & _HAS_HEIGHT_OR_MEASURE).bit_count()
    if kind == _POINT:
        xy = struct.unpack_from(f"{order}2d", data, at)
        return geometry | {"type": "Point", "coordinates": list(xy)}, at + 8 * dimensions
    if kind not in _COLLECTIONS or depth > limits.NESTING.most:
        return {"type": _KINDS.get(kind, "unknown")}, len(data)
    (count,) = struct.unpack_from(f"{order}I", data, at)
    at += 4
    members = []
    for _ in range(count):
        member, at = _parsed(data, at, depth + 1)
        members.append(member)
    return geometry | {"type": "GeometryCollection", "geometries": members}, at
