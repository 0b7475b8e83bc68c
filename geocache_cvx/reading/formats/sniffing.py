"""Work out from its first lines how delimited text is laid out."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.text import from_cell
from geocache_cvx.reading.formats.csv_rows import (
    COMMENT,
    ONE_COLUMN,
    Record,
    heads_numbers,
    records,
    second_table,
)
from geocache_cvx.reading.table import SAMPLE
from geocache_cvx.reading.words import is_number, is_numeric, key

_LONG = ("::", "<SEP>", "|~|", "~|~")
_DELIMITERS = (*_LONG, *"\t;|,", ONE_COLUMN)  # in a tie the comma is late: it may be a decimal one
_TITLE = 30  # rows
_AS_ONE_COLUMN = 0.6  # a delimiter that splits fewer rows alike is just a character


class Dialect(NamedTuple):
    """`names` are empty without a header. Data starts after `skip` lines."""

    delimiter: str
    names: tuple[str, ...]
    skip: int
    sample: list[list[str]]


def shape_of(
    block: bytes, known: Collection[str], delimiter: str | None, header: bool | None
) -> Dialect:
    """`known` are the keys of the names that a header may be expected to hold."""
    lines = block.decode().split("\n", 4 * SAMPLE)[: 4 * SAMPLE]
    if hint := re.fullmatch(r'"?sep=([\t;|,])"?[\s,;]*', lines[0], re.IGNORECASE):
        delimiter = delimiter or hint[1]
        lines[0] = ""
    if not any(map(str.strip, lines)):
        raise InputError("there is nothing in it")
    for at, line in enumerate(lines[:-1]):  # the last of the first comments may be the header
        if line.strip() and not (COMMENT.match(line) and lines[at + 1].startswith("#")):
            break
        lines[at] = ""
    text = "\n".join(lines) + "\n"
    delimiter = delimiter or max(_DELIMITERS, key=lambda each: _fit(text, each, known))
    rows = [row for row in _sample(text, delimiter, known) if row.cells]
    if not rows:
        raise InputError("it has no row that can be read")
    cells = [row.cells or [] for row in rows]
    top = _first_row(cells, known)
    if header is None:
        header = _is_header(cells[top], cells[top + 1 :], known)
    if not header:  # then a title cannot be told from a damaged row, and is reported as one
        cells = [row for row in cells if not COMMENT.match(row[0])] or cells
        return Dialect(delimiter, ("",) * _width(cells), int(bool(hint)), cells)
    names = tuple(from_cell(cell.strip()) for cell in cells[top])
    return Dialect(delimiter, names, rows[top].next_line, cells[top + 1 :])


def _sample(text: str, delimiter: str, known: Collection[str]) -> list[Record]:
    """The first rows, without later comments, and only those of the first table."""
    rows = list(islice(records(text, delimiter), SAMPLE))
    matches = [_matches(row.cells or [], known) for row in rows]
    for at in range(2, len(rows)):
        if second_table(rows, at) and max(matches[:at]) >= max(matches[at : at + 2]):
            data = [
                row.cells for row in rows[:at] if row.cells and not row.cells[0].startswith("#")
            ]
            if len(data) > 2 - any(matches[:at]) and any(map(is_number, data[-1][1:])):
                rows = rows[:at]
                break
    return rows[:1] + [row for row in rows[1:] if not (row.cells and COMMENT.match(row.cells[0]))]


def _width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _matches(row: list[str], known: Collection[str]) -> int:
    return sum(key(cell) in known for cell in row if len(cell) < 200)


def _fit(text: str, delimiter: str, known: Collection[str]) -> tuple[int, float, bool]:
    """The known names that a delimiter brings out, and the share of rows that it splits alike.

    In a tie, one that cuts into brackets loses, as the semicolon in a browser's name does.
    """
    unfit = -1, 0, False
    if delimiter in _LONG and delimiter not in text:
        return unfit
    rows = [row.cells or [] for row in _sample(text, delimiter, known)]
    if not any(rows):
        return unfit
    rows = rows[_first_row(rows, known) :]
    width = len(rows[0])
    matches = _matches(rows[0], known)
    if delimiter == ONE_COLUMN:
        return matches, _AS_ONE_COLUMN, False
    if width < 2 + (delimiter == "::" and not matches):  # or IPv6 addresses
        return unfit
    keeps_brackets = any(all(x.count("(") == x.count(")") for x in row) for row in rows)
    return matches, sum(len(row) == width for row in rows) / len(rows), keeps_brackets


def _first_row(rows: list[list[str]], known: Collection[str]) -> int:
    """Where the table starts, below any title."""
    width = _width(rows[-20:])
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = Counter(filled[-20:]).most_common(1)[0][0]

    def could_be_title(at: int) -> bool:
        if usual == 1 == filled[at]:
            return " " in "".join(rows[at]).strip() or "".join(rows[at]).startswith("#")
        return len(rows[at]) != width or filled[at] < usual or not any(map(is_number, rows[at]))

    last = next((at for at in range(len(rows)) if not could_be_title(at)), len(rows) - 1)
    candidates = range(min(last, _TITLE) + 1)
    best = max(
        candidates, key=lambda at: (_matches(rows[at], known), len(rows[at]) == width, filled[at])
    )
    for at in range(last + 1, min(len(rows) - 1, _TITLE + 1)):  # a preamble may hold numbers too
        if _matches(rows[at], known) > _matches(rows[best], known) and _ends_preamble(rows, at):
            best = at
    if _matches(rows[best], known):
        return best
    whole = (at for at in candidates if len(rows[at]) == width and filled[at] >= min(usual, 2))
    return next(whole, 0)


def _ends_preamble(rows: list[list[str]], at: int) -> bool:
    """Whether row `at` is a header, and the rows above it are not all like those below."""

    def layout(row: list[str]) -> list[bool]:
        return [*map(is_number, row)]

    above = rows[:at] if any(layout(rows[0])) else rows[1:at]
    are_data = len(above) > 1 and all(layout(row) == layout(rows[at + 1]) for row in above)
    return heads_numbers(rows[at], rows[at + 1]) and not are_data


def _is_header(first: list[str], below: list[list[str]], known: Collection[str]) -> bool:
    numeric = [cell for column, cell in enumerate(first) if is_numeric(below, column)]
    if any(map(is_number, numeric)) and _matches(first, known) < 2:
        return False
    if _matches(first, known):
        return True
    if COMMENT.match(first[0]) and (len(first) == 1 or not numeric):
        return False
    is_above_numbers = any(cell.strip() for cell in numeric)
    recurring = {
        cell for row in below for at, cell in enumerate(first[: len(row)]) if cell == row[at]
    }
    if len(first) == 1 or not below or (any(recurring) if is_above_numbers else recurring):
        return False
    if not is_above_numbers:
        raise InputError(
            f"cannot tell whether {first!r:.200} is a header; set header to true or false"
        )
    return True
