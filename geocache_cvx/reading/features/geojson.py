"""GeoJSON, as one document or with a feature on each line."""

import re
from collections.abc import Iterator
from typing import Any

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.source import ByteSource
from geocache_cvx.reading.decoding import document, line_blocks
from geocache_cvx.reading.documents import parsed
from geocache_cvx.reading.features.collecting import Layer, properties
from geocache_cvx.reading.formats.json_rows import loaded
from geocache_cvx.reading.table import Options


def fits(source: ByteSource) -> bool:
    first = _first_of_several_lines(source)
    if first is None and not re.search(
        rb'"(features|geometry|coordinates)"', source.head.replace(b"\0", b"")
    ):
        return False
    return source.first_character == "{" and (
        first is None or "geometry" in first or ("type" in first and "coordinates" in first)
    )


def layer(source: ByteSource, options: Options) -> Layer:
    if _first_of_several_lines(source) is not None or source.head.startswith(b"\x1e"):
        return Layer(_lines(source, options), None)
    content = parsed(document(source, options.get("encoding")), str(source.path))
    features = content.get("features", [content])
    if not isinstance(features, list) or not all(isinstance(each, dict) for each in features):
        raise InputError(f"{source.path}: features must be a list of GeoJSON features")
    return Layer(features, properties(content.get("crs")).get("name"))


def _first_of_several_lines(source: ByteSource) -> dict[str, Any] | None:
    first, _, rest = source.head.lstrip().lstrip(b"\x1e").partition(b"\n")
    row = loaded(first) if rest.strip() else None
    return row if isinstance(row, dict) else None


def _lines(source: ByteSource, options: Options) -> Iterator[Any]:
    for block in line_blocks(source, options.get("encoding")):
        yield from (
            loaded(line) for line in block.replace(b"\x1e", b"").split(b"\n") if line.strip()
        )
