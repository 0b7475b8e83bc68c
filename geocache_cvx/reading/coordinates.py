"""Positions as people write them: in degrees and minutes, or both in one cell."""

import re

import numpy as np
import pyarrow.compute as pc

from geocache_cvx.common.values import Array
from geocache_cvx.reading.cells import Numbers
from geocache_cvx.reading.table import Batch, Table, Texts, as_text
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
    rf"(?i)^\s*(?:SRID=\d+;)?POINT\s*[ZM]*\s*\(\s*(?P<x>{_NUMBER})\s+(?P<y>{_NUMBER})[^,()]*\)\s*$",
    rf'^\s*\{{.*"coordinates"\s*:\s*\[\s*(?P<x>{_NUMBER})\s*,\s*(?P<y>{_NUMBER})[^\[\]]*\]',
    r"^\s*(?P<y>\d[^NSEW]*[NS])[\s,;]*(?P<x>\d[^NSEW]*[EW])\s*$",
    r"^\s*(?P<x>\d[^NSEW]*[EW])[\s,;]*(?P<y>\d[^NSEW]*[NS])\s*$",
    r"^\s*(?P<y>[NS][^NSEW]*?)[\s,;]+(?P<x>[EW][^NSEW]*?)\s*$",
)
_PAIR = r"^\s*[(\[]?\s*(?P<x>[^\s;]+?)\s*(?:;|,\s|\s)\s*(?P<y>[^\s;]+?)\s*[)\]]?\s*$"
_MARKS = re.compile("[\u00b0\u00ba\u02da'\"\u2032\u2033\u2019\u201d:dms]|(?<=\\d)-(?=\\d)")


class Angles(Numbers):
    """Numbers, or degrees with minutes and seconds in the given `hemispheres`, such as "NS"."""

    def __init__(self, table: Table, column: int, hemispheres: str, *, small: bool) -> None:
        super().__init__(table, column, least=-np.inf, small=small)
        self.hemispheres = hemispheres

    def unusual(self, text: str) -> float:
        if not re.search(r"\dm", text):  # otherwise an s stands for seconds
            text = re.sub(r"[nsew]", lambda letter: letter[0].upper(), text)
        letters = re.findall(r"[NSEW]", text)
        is_signed, text = text.startswith("-"), text.lstrip("+-")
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


def written_apart(table: Table, degrees: int) -> list[int]:
    """The columns after that of `degrees` that hold its minutes, seconds and hemisphere."""
    is_whole, parts = all(cell.lstrip("-").isdecimal() for cell in table.sampled(degrees)), []
    for at in range(degrees + 1, min(degrees + 4, len(table.names))):
        letters, name = {cell.upper() for cell in table.sampled(at)}, {*words(table.names[at])}
        is_hemisphere = bool(letters) and (letters <= {*"NS"} or letters <= {*"EW"})
        is_named = bool(
            name & {"dir", "direction", "hemisphere", "hem", "ref", "ns", "ew", "n", "e"}
        )
        is_part = is_whole and bool(name & {"min", "minute", "minutes", "sec", "second", "seconds"})
        if not (is_part or (is_hemisphere and (is_named or letters != {"N"}))):
            break
        parts.append(at)
    return parts


def joined(batch: Batch, east: int, north: int) -> Batch:
    """With so many of its last columns joined to its first, and then to its second."""
    columns, end = list(batch.columns), len(batch.columns) - east - north
    for at, parts in enumerate([columns[end : end + east], columns[end + east :]]):
        if parts:
            texts = (as_text(each).cast("string") for each in (columns[at], *parts))
            columns[at] = pc.binary_join_element_wise(*texts, " ")
    return Batch(columns[:end], batch.lines)


def holds_positions(table: Table, column: int) -> bool:
    """Whether the first cells of a column are points that say which coordinate is which."""
    cells = table.sampled(column)[:20]
    return 2 * sum(any(re.match(form, cell[:400]) for form in _SETTLED) for cell in cells) > len(
        cells
    )


class Pairs:
    """A column that holds both coordinates. `order` is the user's word on which comes first."""

    def __init__(self, table: Table, column: int, order: str | None) -> None:
        self.table, self.column = table, column
        self.is_settled = holds_positions(table, column)
        self.order = ORDERS[0] if self.is_settled else order or _order_in(table.names[column])

    def split(self, batch: Batch) -> Batch:
        """With its first two columns as x and y, or as written if the order is still open."""
        cells = as_text(batch.columns[0])
        if not self.is_settled:
            lone_comma = pc.equal(pc.count_substring(cells, ","), 1)
            cells = pc.if_else(lone_comma, pc.replace_substring(cells, ",", ", "), cells)
        found = [
            pc.extract_regex(cells, form) for form in (_SETTLED if self.is_settled else [_PAIR])
        ]
        halves: list[Texts] = [
            pc.coalesce(*(pc.struct_field(x, half) for x in found)) for half in "xy"
        ]
        read = np.asarray(halves[0].is_valid())
        if not read.all():
            cell = as_text(batch.columns[0])[read.argmin()].as_py()
            self.table.reject(batch.lines[~read], f"{cell[:60]!r} is not a pair of coordinates")
        halves = halves[:: -1 if self.order == "lat,lon" else 1]
        return Batch([*halves, *batch.columns[2:]], batch.lines).kept(read)

    def ordered(self, first: Array, second: Array) -> tuple[Array, Array]:
        """x and y. A latitude never passes 90, which may settle the order; if not, that is said."""
        fits = [bool((np.abs(each) <= 90).all()) for each in (first, second)]
        if self.order is not None or fits == [False, True]:
            return first, second
        if fits != [True, False]:
            cell, label = self.table.sampled(self.column)[0], self.table.label(self.column)
            doubt = f"{cell[:60]!r} in {label} does not say which coordinate comes first"
            advice = 'set order = "lon,lat" or order = "lat,lon"'
            if cell.startswith("["):  # GeoJSON's brackets hold the longitude first, others' last
                raise self.table.error(f"{doubt}; {advice}")
            self.table.warn(f"{doubt}, and the latitude was taken to; {advice}")
        return second, first


def _order_in(name: str) -> str | None:
    """The order that a name such as point_xy or "lat/lon (WGS84)" states."""
    east, north = LONGITUDE | {"x"}, LATITUDE | {"y"}
    said = [word in east for word in words(name) if word in east | north]
    if said == [True, False] or key(name).endswith(tuple(LON_LAT)):
        return "lon,lat"
    return "lat,lon" if said == [False, True] or key(name).endswith((*LAT_LON, "yx")) else None
