"""GeoJSON, as one document or a sequence of them."""

import json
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

_BEHIND_A_COMMENT = re.compile(
    rb'(?s)(?:\xef\xbb\xbf)?\s*(?:(?:#|//)[^\n]*\n\s*|/\*(?:[^*]|\*(?!/))*\*/\s*)+\{\s*"'
)
_BETWEEN_DOCUMENTS = re.compile(r"[\s\x1e]*")
_LONGEST_COMMENT = 4000  # bytes


def fits(source: ByteSource) -> bool:
    if (first := _first_of_several_lines(source)) is not None:
        return "geometry" in first or (
            "type" in first and bool({"coordinates", "features"} & {*first})
        )
    if not re.search(rb'"(features|geometry|coordinates)"', source.head.replace(b"\0", b"")):
        return False
    if _BEHIND_A_COMMENT.match(source.head[:_LONGEST_COMMENT]):
        raise InputError(
            f"{source.path} is GeoJSON behind a comment, which JSON does not allow; "
            "remove what stands before the first {"
        )
    is_bare_list = source.first_character == "[" and b'"Feature"' in source.head
    return source.first_character == "{" or is_bare_list


def layer(source: ByteSource, options: Options) -> Layer:
    if (first := _first_of_several_lines(source)) is not None and "features" not in first:
        return Layer(_lines(source, options), None)
    features: list[Any] = []
    systems = set()
    for content in _documents(document(source, options.get("encoding")), str(source.path)):
        listed = content.get("features", [content])
        if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
            raise InputError(f"{source.path}: features must be a list of GeoJSON features")
        features += listed
        name = properties(content.get("crs")).get("name")
        systems.add(None if name is None else str(name))
    if len(systems) > 1:
        raise InputError(f"{source.path}: its parts are in different coordinate systems")
    return Layer(features, systems.pop())


def _documents(text: str, name: str) -> list[dict[str, Any]]:
    """One document, or several in a row. A bare list stands for a collection."""
    if text.lstrip().startswith("["):
        return [{"features": loaded(text)}]
    try:
        return [parsed(text, name)]
    except InputError:
        several = _sequence(text)
        fewest = 1 if text.startswith("\x1e") else 2  # a record separator announces a sequence
        if len(several) < fewest:
            raise
        return several


def _sequence(text: str) -> list[dict[str, Any]]:
    """The objects in `text`; or none, if it holds anything else."""
    found = []
    at = 0
    while (gap := _BETWEEN_DOCUMENTS.match(text, at)) and gap.end() < len(text):
        try:
            content, at = json.JSONDecoder().raw_decode(text, gap.end())
        except (ValueError, RecursionError):
            return []
        found.append(content)
    return found if all(isinstance(each, dict) for each in found) else []


def _first_of_several_lines(source: ByteSource) -> dict[str, Any] | None:
    first, _, rest = source.head.lstrip().lstrip(b"\x1e").partition(b"\n")
    row = loaded(first) if rest.strip() else None
    return row if isinstance(row, dict) else None


def _lines(source: ByteSource, options: Options) -> Iterator[Any]:
    for block in line_blocks(source, options.get("encoding")):
        yield from (
            loaded(line) for line in block.replace(b"\x1e", b"").split(b"\n") if line.strip()
        )
