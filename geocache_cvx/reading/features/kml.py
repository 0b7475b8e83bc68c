"""KML placemarks, also zipped as KMZ."""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.source import ByteSource
from geocache_cvx.reading.features.collecting import Layer
from geocache_cvx.reading.table import Options

_SHAPES = ("LineString", "Polygon", "LinearRing", "Track", "Model")


def fits(source: ByteSource) -> bool:
    return source.first_character == "<" and re.search(rb"<(\w+:)?kml\b", source.head) is not None


def layer(source: ByteSource, options: Options) -> Layer:
    if b"<!ENTITY" in source.head:
        raise InputError(f"{source.path} defines XML entities, which KML has no use for")
    return Layer(_placemarks(source), None)


def _placemarks(source: ByteSource) -> Iterator[dict[str, Any]]:
    parser: Any = ElementTree.XMLPullParser()
    for piece in source.within(limits.DOCUMENT, source.pieces()):
        yield from _parsed(parser, piece)
    yield from _parsed(parser, None)


def _parsed(parser: Any, piece: bytes | None) -> list[dict[str, Any]]:
    try:
        parser.close() if piece is None else parser.feed(piece)
        ended = [element for _, element in parser.read_events()]
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"it is not valid KML: {error}") from None
    return [_feature(each) for each in ended if each.tag.rpartition("}")[2] == "Placemark"]


def _feature(placemark: ElementTree.Element) -> dict[str, Any]:
    given: dict[str, Any] = {"name": placemark.findtext("{*}name")}
    for data in placemark.iterfind(".//{*}Data"):
        given[data.get("name", "")] = _value(data.findtext("{*}value"))
    for data in placemark.iterfind(".//{*}SimpleData"):
        given[data.get("name", "")] = _value(data.text)
    shapes: list[dict[str, Any]] = [
        {"type": "Point", "coordinates": [*map(_value, (each.text or "").split(","))]}
        for each in placemark.iterfind(".//{*}Point/{*}coordinates")
    ]
    shapes += [{"type": kind} for kind in _SHAPES if placemark.find(f".//{{*}}{kind}") is not None]
    placemark.clear()
    geometry = {"type": "GeometryCollection", "geometries": shapes} if shapes else None
    return {"properties": given, "geometry": geometry}


class _Written(float):
    """A fraction that prints as it was written, since it may be an id such as 1.10."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        return self._text


def _value(text: str | None) -> object:
    """A number, unless that would change how an id such as 007 is written."""
    text = (text or "").strip()
    if re.fullmatch(r"-?(0|[1-9]\d{0,17})", text):
        return int(text)
    return _Written(text) if re.fullmatch(r"[-+]?\d*\.\d+([eE][-+]?\d+)?", text) else text or None
