"""Points in well-known binary, the form in which GIS files hold a geometry."""

import struct
from typing import Any

_KINDS = {2: "LineString", 3: "Polygon", 5: "MultiLineString", 6: "MultiPolygon"}


def geometry_of(data: bytes | None) -> dict[str, Any] | None:
    """The geometry as GeoJSON would have it, except that only points keep their positions."""
    try:
        return _parsed(data, 0, 0)[0] if data else None
    except (struct.error, IndexError):
        return {"type": "damaged"}


def point_text(data: bytes | None) -> str | None:
    """A single point as well-known text."""
    if not data or data[0] > 1 or (geometry := geometry_of(data) or {}).get("type") != "Point":
        return None
    return "POINT ({!r} {!r})".format(*geometry["coordinates"])


def _parsed(data: bytes, at: int, depth: int) -> tuple[dict[str, Any], int]:
    order = "<" if data[at] else ">"
    (code,), at = struct.unpack_from(f"{order}I", data, at + 1), at + 5
    more, kind = divmod(code & 0xFFFF, 1000)  # 1000 adds a height, 2000 a measure, 3000 both
    extras, at = (more + 1) // 2 + (code >> 30).bit_count(), at + 4 * (code >> 29 & 1)
    if kind == 1:
        xy = struct.unpack_from(f"{order}2d", data, at)
        return {"type": "Point", "coordinates": list(xy)}, at + 8 * (2 + extras)
    if kind not in (4, 7) or depth > 8:
        return {"type": _KINDS.get(kind, "unknown")}, len(data)
    members, (count,), at = [], struct.unpack_from(f"{order}I", data, at), at + 4
    for _ in range(count):
        member, at = _parsed(data, at, depth + 1)
        members.append(member)
    return {"type": "GeometryCollection", "geometries": members}, at
