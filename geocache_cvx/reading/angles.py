"""An angle that a table spreads over columns of degrees, minutes, seconds and hemisphere."""

import re
from typing import NamedTuple

import pyarrow.compute as pc

from geocache_cvx.reading.coordinates import axis_of
from geocache_cvx.reading.table import DataTable, Texts, as_text
from geocache_cvx.reading.words import key, word_set, words

HEMISPHERES = {"x": "EW", "y": "NS"}
_LIMIT = {"x": 360, "y": 90}
_LETTERS = {"x": "EWO", "y": "NS"}  # O is west in French and east in German, and so is refused
_COMPASS = {
    "N": "north|norte?|nord",
    "S": "south|sud|sur|sul|s\u00fcd",
    "E": "east|este?|leste|ost",
    "W": "west|ouest|oeste|ovest",
}
_SPELT_OUT = re.compile("|".join(f"(?P<{letter}>{names})" for letter, names in _COMPASS.items()))
_HEMISPHERE_WORDS = word_set("hemisphere hemisferio hem hemi ref ns ew we eo")
_MINUTES = re.compile(r"(lat|lon|long|lng)?(m|mn|mm|min|mins|minut\w*)")
_SECONDS = re.compile(r"(lat|lon|long|lng)?(s|sc|ss|secs?|sek|seg|second\w*|sekund\w*|segund\w*)")


class Angle(NamedTuple):
    """The columns of one coordinate. `numbers` are those of degrees, minutes and seconds."""

    numbers: list[int]
    hemisphere: int | None = None

    @property
    def columns(self) -> list[int]:
        return self.numbers if self.hemisphere is None else [*self.numbers, self.hemisphere]

    def joined(self, cells: dict[int, Texts], table: DataTable) -> Texts:
        """Its cells as one text, such as "52 13 47 N"."""
        if len(self.columns) == 1:
            return cells[self.numbers[0]]
        parts = [pc.utf8_trim_whitespace(as_text(cells[at]).cast("string")) for at in self.columns]
        for at in range(len(self.numbers)):
            number = pc.replace_substring_regex(parts[at], r"[.,]0+$", "")
            parts[at] = pc.if_else(pc.equal(number, ""), "0" if at else "?", number)
        if self.hemisphere is not None:
            for letter, names in _COMPASS.items():
                parts[-1] = pc.replace_substring_regex(parts[-1], f"(?i)^({names})$", letter)
            if _letters(table, self.hemisphere) & {"S", "W"}:  # then a blank one is in doubt
                parts[-1] = pc.if_else(pc.equal(parts[-1], ""), "?", parts[-1])
        return pc.binary_join_element_wise(*parts, " ")


def angle_from(table: DataTable, degrees: int, axis: str, other: int) -> Angle:
    """The coordinate whose first column is `degrees`. `other` is that of the other coordinate."""
    relatives = [at for at in columns_named_for(table, axis) if at not in (degrees, other)]
    following = []
    for at in range(degrees + 1, min(degrees + 4, len(table.names))):
        if at == other or not (_is_sixtieths(table, at) or _is_hemisphere(table, at, axis)):
            break
        following.append(at)
    is_whole = _is_whole_degrees(table, degrees, axis)
    hemisphere = _hemisphere(table, degrees, axis, following if is_whole else following[:1])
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


def _hemisphere(table: DataTable, degrees: int, axis: str, following: list[int]) -> int | None:
    """Its column. A lone one of S and N may as well mean yes and no, so it needs more evidence."""
    if not (letters := _letter_columns(table, axis)):
        return None
    relatives = columns_named_for(table, axis)
    for at in letters:
        own = {*words(table.names[at]), key(table.names[at])}
        if at in relatives or own & _HEMISPHERE_WORDS:
            return at
    is_paired = bool(_letter_columns(table, "y" if axis == "x" else "x"))
    is_whole = _is_whole_degrees(table, degrees, axis)
    if not (is_paired or is_whole):
        return None
    near = [at for at in (*following, degrees - 1) if at in letters]
    if not near and is_paired and is_whole:
        near = letters
    return next(iter(near), None)


def with_lone_letter(table: DataTable, angle: Angle, axis: str) -> Angle:
    """Judge a column of letters after `angle` for which there is no evidence, and say so."""
    after = angle.numbers[-1] + 1
    is_signed = any(cell.startswith("-") for cell in table.sampled(angle.numbers[0]))
    if angle.hemisphere is not None or is_signed or not _is_hemisphere(table, after, axis):
        return angle
    if not (letters := _letters(table, after)) & {"S", "W"}:
        return angle
    is_taken = len(letters) == 1  # few networks straddle the equator or a meridian
    table.warn(
        f"{table.label(after)} was {'' if is_taken else 'not '}taken for the hemisphere of "
        f"{table.label(angle.numbers[0])}; if it is one, call it hemisphere, and if not, move it"
    )
    return angle._replace(hemisphere=after) if is_taken else angle


def columns_named_for(table: DataTable, axis: str) -> list[int]:
    named = ({*map(axis_of, words(name))} - {None} for name in table.names)
    return [at for at, axes in enumerate(named) if axes == {axis}]


def degree_columns(table: DataTable) -> tuple[int, int] | None:
    """The first columns of x and y: by the names of their parts, or else by their hemispheres."""
    east, north = (_first_of_family(table, axis) for axis in "xy")
    if east is not None and north is not None:
        return east, north
    letters = [_letter_columns(table, axis) for axis in "xy"]
    found = [
        (x + shift, y + shift)
        for x in letters[0]
        for y in letters[1]
        if (parts := min(abs(x - y) - 1, 3)) >= 2
        for shift in (-parts, 1)  # the letters follow their numbers, or they lead
        if _is_angle(table, x + shift, parts, "x") and _is_angle(table, y + shift, parts, "y")
    ]
    return found[0] if len(found) == 1 else None


def _first_of_family(table: DataTable, axis: str) -> int | None:
    """Of the columns that are named for an axis, the one that all the others are parts of."""
    family = columns_named_for(table, axis)
    numbers = [at for at in family if not _is_hemisphere(table, at, axis)]
    for at in sorted(numbers, key=lambda at: _unit(table, at)):
        if {*family} <= {*angle_from(table, at, axis, other=-1).columns}:
            return at
    return None


def _is_angle(table: DataTable, first: int, parts: int, axis: str) -> bool:
    if first < 0 or first + parts > len(table.names) or not _is_whole_degrees(table, first, axis):
        return False
    return all(_is_sixtieths(table, at) for at in range(first + 1, first + parts))


def _unit(table: DataTable, column: int) -> int:
    """1 if the name says minutes, 2 for seconds, and else 0."""
    own = words(table.names[column])
    if any(map(_SECONDS.fullmatch, own)):
        return 2
    return int(any(map(_MINUTES.fullmatch, own)))


def _is_whole_degrees(table: DataTable, column: int, axis: str) -> bool:
    def is_whole(cell: str) -> bool:
        found = re.fullmatch(r"[-+]?(\d{1,3})([.,]0+)?\u00b0?", cell)
        return found is not None and int(found[1]) <= _LIMIT[axis]

    has_fractions = any(re.search(r"[.,]\d*[1-9]", cell) for cell in table.sampled(column))
    return table.mostly(column, is_whole) and not has_fractions


def _is_sixtieths(table: DataTable, column: int) -> bool:
    return table.mostly(column, re.compile(r"([0-5]?\d|60)([.,]\d+)?['\"\u2032\u2033]*").fullmatch)


def _letter(cell: str) -> str:
    spelt = _SPELT_OUT.fullmatch(cell.lower())
    return str(spelt.lastgroup) if spelt else cell.upper()


def _letters(table: DataTable, column: int) -> set[str]:
    return {*map(_letter, table.sampled(column))}


def _is_hemisphere(table: DataTable, column: int, axis: str) -> bool:
    """Whether most cells are letters of the axis, and the column is not one of Y and N."""
    letters = {*_LETTERS[axis]}
    has_letters = table.mostly(column, lambda cell: _letter(cell) in letters)
    return has_letters and "Y" not in _letters(table, column)


def _letter_columns(table: DataTable, axis: str) -> list[int]:
    return [at for at in range(len(table.names)) if _is_hemisphere(table, at, axis)]
