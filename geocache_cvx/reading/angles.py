"""An angle that a table spreads over columns of degrees, minutes, seconds and hemisphere."""

import re
from typing import NamedTuple

import pyarrow.compute as pc

from geocache_cvx.reading.coordinates import axis_of
from geocache_cvx.reading.table import Table, Texts, as_text
from geocache_cvx.reading.words import word_set, words

HEMISPHERES = {"x": "EW", "y": "NS"}
_LIMIT = {"x": 360, "y": 90}
_COMPASS = "(?i)^(?:(n)orth|(n)ord|(s)outh|(s)ud|(e)ast|(e)st|(w)est)$"
_INITIAL = r"\1\2\3\4\5\6\7"
_HEMISPHERE_WORDS = word_set("dir direction hemisphere hem ref ns ew n e")
_MINUTES = re.compile(r"(lat|lon|long|lng)?(m|mn|mm|min|mins|minut\w*)")
_SECONDS = re.compile(r"(lat|lon|long|lng)?(s|sc|ss|secs?|sek|seg|second\w*|sekund\w*|segund\w*)")


class Angle(NamedTuple):
    """The columns of one coordinate. `numbers` are those of degrees, minutes and seconds."""

    numbers: list[int]
    hemisphere: int | None = None

    @property
    def columns(self) -> list[int]:
        return self.numbers if self.hemisphere is None else [*self.numbers, self.hemisphere]

    def joined(self, cells: dict[int, Texts], table: Table) -> Texts:
        """Its cells as one text, such as "52 13 47 N"."""
        if len(self.columns) == 1:
            return cells[self.numbers[0]]
        parts = [pc.utf8_trim_whitespace(as_text(cells[at]).cast("string")) for at in self.columns]
        for at in range(1, len(self.numbers)):
            parts[at] = pc.if_else(pc.equal(parts[at], ""), "0", parts[at])
        if self.hemisphere is not None:
            parts[-1] = pc.replace_substring_regex(parts[-1], _COMPASS, _INITIAL)
            if _letters(table, self.hemisphere) & {"S", "W"}:  # then a blank one is in doubt
                parts[-1] = pc.if_else(pc.equal(parts[-1], ""), "?", parts[-1])
        return pc.binary_join_element_wise(*parts, " ")


def angle_from(table: Table, degrees: int, axis: str, other: int) -> Angle:
    """The coordinate whose first column is `degrees`. `other` is that of the other coordinate."""
    relatives = [at for at in columns_named_for(table, axis) if at not in (degrees, other)]
    following = []
    for at in range(degrees + 1, min(degrees + 4, len(table.names))):
        if at == other or not (_is_sixtieths(table, at) or _is_hemisphere(table, at, axis)):
            break
        following.append(at)
    is_whole = _is_whole_degrees(table, degrees, axis)
    near = [*following, max(degrees - 1, 0)] if is_whole else following[:1]
    hemisphere = next(
        (at for at in (*relatives, *near) if _is_hemisphere(table, at, axis, is_sure=is_whole)),
        None,
    )
    if not is_whole:
        return Angle([degrees], hemisphere)
    parts = [at for at in relatives if _is_sixtieths(table, at)]
    if not parts:
        parts = [at for at in following if _is_sixtieths(table, at)]
        if hemisphere is None:
            parts = [at for at in parts if _unit(table, at)]
        elif hemisphere > degrees + 1:
            parts = [at for at in parts if at < hemisphere]
    if all(_unit(table, at) for at in parts):
        parts.sort(key=lambda at: _unit(table, at))
    return Angle([degrees, *parts[:2]], hemisphere)


def columns_named_for(table: Table, axis: str) -> list[int]:
    named = ({*map(axis_of, words(name))} - {None} for name in table.names)
    return [at for at, axes in enumerate(named) if axes == {axis}]


def degree_columns(table: Table) -> tuple[int, int] | None:
    """The first columns of x and y: by the names of their parts, or else by their hemispheres."""
    east, north = (_first_of_family(table, axis) for axis in "xy")
    if east is not None and north is not None:
        return east, north
    letters = [
        [at for at in range(len(table.names)) if _is_hemisphere(table, at, axis, is_sure=True)]
        for axis in "xy"
    ]
    found = [
        (x + shift, y + shift)
        for x in letters[0]
        for y in letters[1]
        if 2 <= (parts := abs(x - y) - 1) <= 3
        for shift in (-parts, 1)  # the letters follow their numbers, or they lead
        if _is_angle(table, x + shift, parts, "x") and _is_angle(table, y + shift, parts, "y")
    ]
    return found[0] if len(found) == 1 else None


def _first_of_family(table: Table, axis: str) -> int | None:
    """Of the columns that are named for an axis, the one that all the others are parts of."""
    family = columns_named_for(table, axis)
    numbers = [at for at in family if not _is_hemisphere(table, at, axis, is_sure=True)]
    for at in sorted(numbers, key=lambda at: _unit(table, at)):
        if {*family} <= {*angle_from(table, at, axis, other=-1).columns}:
            return at
    return None


def _is_angle(table: Table, first: int, parts: int, axis: str) -> bool:
    if first < 0 or first + parts > len(table.names) or not _is_whole_degrees(table, first, axis):
        return False
    return all(_is_sixtieths(table, at) for at in range(first + 1, first + parts))


def _unit(table: Table, column: int) -> int:
    """1 if the name says minutes, 2 for seconds, and else 0."""
    own = words(table.names[column])
    if any(map(_SECONDS.fullmatch, own)):
        return 2
    return int(any(map(_MINUTES.fullmatch, own)))


def _is_whole_degrees(table: Table, column: int, axis: str) -> bool:
    def is_whole(cell: str) -> bool:
        found = re.fullmatch(r"[-+]?(\d{1,3})([.,]0+)?\u00b0?", cell)
        return found is not None and int(found[1]) <= _LIMIT[axis]

    has_fractions = any(re.search(r"[.,]\d*[1-9]", cell) for cell in table.sampled(column))
    return table.mostly(column, is_whole) and not has_fractions


def _is_sixtieths(table: Table, column: int) -> bool:
    return table.mostly(column, re.compile(r"([0-5]?\d|60)([.,]\d+)?['\"\u2032\u2033]*").fullmatch)


def _letters(table: Table, column: int) -> set[str]:
    return {re.sub(_COMPASS, _INITIAL, cell).upper() for cell in table.sampled(column)}


def _is_hemisphere(table: Table, column: int, axis: str, *, is_sure: bool = True) -> bool:
    """Unless it `is_sure` that there is one, a column of N alone needs a name: it may mean no."""
    is_letter = re.compile(rf"(?i)[{HEMISPHERES[axis]}]").fullmatch
    if not table.mostly(column, lambda cell: is_letter(re.sub(_COMPASS, _INITIAL, cell))):
        return False
    is_named = bool({*words(table.names[column])} & _HEMISPHERE_WORDS)
    letters = _letters(table, column)
    return is_sure or is_named or (letters != {"N"} and letters <= {*HEMISPHERES[axis]})
