"""Positions as people write them in a cell: in degrees and minutes, or both at once."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.reading.cells import Numbers
from geocache_cvx.reading.table import DataTable, Texts, as_text
from geocache_cvx.reading.wkb import point_text
from geocache_cvx.reading.words import key, words

LONGITUDE = {"longitude", "lon", "lng", "long", "longitud", "longitudedeg", "londeg"}
LATITUDE = {"latitude", "lat", "latitud", "latitudedeg", "latdeg"}
LON_LAT = {first + second for first in LONGITUDE for second in LATITUDE} | {"xy"}
LAT_LON = {second + first for first in LONGITUDE for second in LATITUDE} | {
    "geopoint2d",
    "geopoint",
}
ORDERS = ("lon,lat", "lat,lon")

_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_SETTLED = (  # forms that say which coordinate is which
    rf"(?i)^\s*(?:SRID=\d+;)?(?:MULTI)?POINT\s*[ZM]*\s*\([\s(]*"
    rf"(?P<x>{_NUMBER})\s+(?P<y>{_NUMBER})[^,()]*\)[\s)]*$",
    rf'^\s*\{{.*"coordinates"\s*:\s*\[\s*(?P<x>{_NUMBER})\s*,\s*(?P<y>{_NUMBER})[^\[\]]*\]',
    r"^\s*(?P<y>\d[^NSEW]*[NS])[\s,;/]*(?P<x>\d[^NSEW]*[EW])\s*$",
    r"^\s*(?P<x>\d[^NSEW]*[EW])[\s,;/]*(?P<y>\d[^NSEW]*[NS])\s*$",
    r"^\s*(?P<y>[NS][^NSEW]*?)[\s,;/]+(?P<x>[EW][^NSEW]*?)\s*$",
)
_PAIR = r"^[(\[]?\s*(?P<x>[^\s;/|]+?)\s*(?:[;/|]|,\s|\s)\s*(?P<y>[^\s;/|]+?)\s*[)\]]?$"
_TWO_FRACTIONS = re.compile(r"[(\[]?\s*[-+]?\d{1,3}[.,]\d+[\s,;/|]+[-+]?\d{1,3}[.,]\d+\s*[)\]]?")
_HEX = r"^(?:\\x|0x)?(0[01](?:[0-9A-Fa-f]{2}){20,})$"
_SYSTEM = r"(?i)(?:SRID=|EPSG:+)(?P<code>[1-9]\d*)"
_PART = "(d|m|s|deg|min|sec|dir|hem|ns|ew)"
_LONGEST_POINT = 400  # characters
_MARKS = re.compile("[\u00b0\u00ba\u02da'\"\u2032\u2033\u2019\u201d:dms]|(?<=\\d)-(?=\\d)")


class Angles(Numbers):
    """Numbers, or degrees with minutes and seconds in the given `hemispheres`, such as "NS"."""

    def __init__(self, table: DataTable, column: int, hemispheres: str, *, small: bool) -> None:
        super().__init__(table, column, least=-np.inf, small=small)
        self.hemispheres = hemispheres

    def unusual(self, text: str) -> float:
        if not re.search(r"\dm", text):  # otherwise an s stands for seconds
            text = re.sub(r"[nsew]", lambda letter: letter[0].upper(), text)
        letters = re.findall(r"[NSEW]", text)
        is_signed = text.startswith("-")
        text = text.lstrip("+-")
        parts = _MARKS.sub(" ", re.sub(r"[NSEW]", " ", text)).replace(",", ".").split()
        if not re.fullmatch(r"\d{1,3}( \d\d?){0,2}(\.\d+)?", " ".join(parts)):
            return np.nan
        degrees, minutes, seconds = (*map(float, parts), 0, 0)[:3]
        is_signed = is_signed and letters != [self.hemispheres[1]]  # -37.8 S says one thing twice
        if (
            len(letters) + is_signed > 1
            or {*letters} - {*self.hemispheres}
            or max(minutes, seconds) > 60
        ):
            return np.nan
        sign = -1 if is_signed or letters == [self.hemispheres[1]] else 1
        return sign * (degrees + minutes / 60 + seconds / 3600)


def holds_positions(table: DataTable, column: int) -> bool:
    """Whether the first cells of a column are points that say which coordinate is which."""

    def is_position(cell: str) -> bool:
        return any(re.match(form, _from_hex(cell[:_LONGEST_POINT])) for form in _SETTLED)

    return table.mostly(column, is_position)


def holds_pairs(table: DataTable, column: int) -> bool:
    """Whether the first cells of a column are two numbers, each with a fraction."""
    return table.mostly(column, _TWO_FRACTIONS.fullmatch)


def systems_in(cells: Texts) -> set[str]:
    """The coordinate systems that cells state, as EWKT and GeoJSON do."""
    codes = pc.struct_field(pc.extract_regex(cells, _SYSTEM), "code")
    return {f"EPSG:{code}" for code in pc.unique(codes).to_pylist() if code}


def _from_hex(cell: str) -> str:
    """A point in well-known binary, as databases print it, as text."""
    found = re.fullmatch(_HEX, cell)
    return (found and point_text(bytes.fromhex(found[1]))) or cell


class Pairs:
    """A column that holds both coordinates. `order` is the user's word on which comes first."""

    def __init__(self, table: DataTable, column: int, order: str | None) -> None:
        self.table = table
        self.column = column
        self.is_settled = holds_positions(table, column)
        self.order = ORDERS[0] if self.is_settled else order or order_in(table.names[column])
        self.systems: set[str] = set()

    def split(self, cells: Texts, lines: Integers) -> list[Texts]:
        """x and y, or the two as written if the order is still open."""
        written = pc.utf8_trim_whitespace(as_text(cells))
        cells = pc.replace_substring(written, "\u00a0", " ")
        if not self.is_settled:
            lone_comma = pc.equal(pc.count_substring(cells, ","), 1)
            cells = pc.if_else(lone_comma, pc.replace_substring(cells, ",", ", "), cells)
        elif pc.any(pc.match_substring_regex(cells, _HEX)).as_py():
            cells = pa.array([*map(_from_hex, cells.to_pylist())])
        self.systems |= systems_in(cells)
        forms = _SETTLED if self.is_settled else [_PAIR]
        found = [pc.extract_regex(cells, form) for form in forms]
        x, y = (pc.coalesce(*(pc.struct_field(each, half) for each in found)) for half in "xy")
        if (bad := np.asarray(x.is_null())).any():
            cell = written[bad.argmax()].as_py()
            self.table.reject(lines[bad], f"{cell[:60]!r} is not a pair of coordinates")
        return [y, x] if self.order == "lat,lon" else [x, y]

    def ordered(self, first: Array, second: Array) -> tuple[Array, Array]:
        """x and y. A latitude never passes 90, which may settle the order; if not, that is said."""
        fits = [bool((np.abs(each) <= 90).all()) for each in (first, second)]
        if self.order is not None or fits == [False, True]:
            return first, second
        if fits != [True, False]:
            cell = self.table.sampled(self.column)[0]
            label = self.table.label(self.column)
            doubt = f"{cell[:60]!r} in {label} does not say which coordinate comes first"
            advice = 'set order = "lon,lat" or order = "lat,lon"'
            if cell.startswith("["):  # GeoJSON's brackets hold the longitude first, others' last
                raise self.table.error(f"{doubt}; {advice}")
            self.table.warn(f"{doubt}, and the latitude was taken to; {advice}")
        return second, first


def axis_of(word: str) -> str | None:
    """Whether a word of a name, such as "lng", "latd" or a misspelt "lontitude", means x or y."""
    if word in LONGITUDE or re.fullmatch(rf"(lon|long|lng){_PART}|lon\w+tude?", word):
        return "x"
    return "y" if word in LATITUDE or re.fullmatch(rf"lat{_PART}|lat\w+tude?", word) else None


def order_in(name: str) -> str | None:
    """The order that a name such as point_xy or "lat/lon (WGS84)" states."""
    said = [axis for word in words(name) if (axis := axis_of(word) or word) in ("x", "y")]
    if said == ["x", "y"] or key(name).endswith(tuple(LON_LAT)):
        return "lon,lat"
    return "lat,lon" if said == ["y", "x"] or key(name).endswith((*LAT_LON, "yx")) else None
