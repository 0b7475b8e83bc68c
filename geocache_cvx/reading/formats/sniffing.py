"""Work out from its first lines how a table is laid out."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.text import from_cell

DELIMITERS = "\t;|,"  # in a tie the comma comes last, because it may be a decimal comma
ONE_COLUMN = "\x1f"
WEB_LOG = (
    r"^(?:\S+ )?(?P<host>\S+) (?P<ident>\S+) (?P<user>\S+) \[(?P<time>[^\]]+)\] "
    r'"(?P<method>[A-Z-]+) (?P<path>(?:[^"\\]|\\.)+?)(?: (?P<protocol>HTTP/[\d.]+))?" '
    r"(?P<status>\d{3}) (?P<bytes>\d+|-)"
    r'(?: "(?P<referer>(?:[^"\\]|\\.)*)" "(?P<agent>(?:[^"\\]|\\.)*)".*| [^"].*)?\s*$'
)
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d\s.,']*([eE][-+]?\d+)?")
_SAMPLE, _TITLE = 200, 30  # rows


class Record(NamedTuple):
    """`cells` is None for a row that breaks the rules of CSV. Lines count from 0."""

    first_line: int
    next_line: int
    cells: list[str] | None


@dataclass(frozen=True)
class Shape:
    """A web log has no `delimiter`. `names` are empty without a header. Data starts after
    `skip` lines.
    """

    delimiter: str | None
    names: tuple[str, ...]
    skip: int
    sample: tuple[list[str], ...] = ()

    def is_numeric(self, column: int) -> bool:
        cells = [row[column] for row in self.sample if column < len(row) and row[column].strip()]
        return sum(map(is_number, cells)) > 0.7 * len(cells)


def key(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold()) or name.strip()


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def records(text: str, delimiter: str) -> Iterator[Record]:
    """The rows of `text` that are not blank."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * limits.LINE.most))
    text = re.sub(rf'"[ ]+(?=[{delimiter.strip(" ")}\n])', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        first = reader.line_num
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            yield Record(first, reader.line_num, None)
        else:
            if any(map(str.strip, cells)):
                yield Record(first, reader.line_num, cells)


def shape_of(
    block: bytes, known: Collection[str], delimiter: str | None, header: bool | None
) -> Shape:
    """`known` are the keys of the names that a header may be expected to hold."""
    lines = block.decode().split("\n", 4 * _SAMPLE)[: 4 * _SAMPLE]
    if hint := re.fullmatch(r'"?sep=([\t;|,])"?[\s,;]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or hint[1], ""
    filled = [line for line in lines if line.strip()][:_TITLE]
    if not filled:
        raise InputError("there is nothing in it")
    if delimiter is None and 2 * sum(
        bool(re.match(WEB_LOG, line[:8000])) for line in filled
    ) >= len(filled):
        return Shape(None, tuple(re.compile(WEB_LOG).groupindex), 0)

    text = "\n".join(lines) + "\n"
    delimiter = delimiter or max((*DELIMITERS, ONE_COLUMN), key=lambda d: _fit(text, d, known))
    rows = _sample(text, delimiter)
    if not rows:
        raise InputError("it has no row that can be read")
    cells = [row.cells or [] for row in rows]
    top = _first_row(cells, known)
    if header is None:
        header = _is_header(cells[top], cells[top + 1 :], known)
    if not header:  # then a title cannot be told from a damaged row, and is reported as one
        return Shape(delimiter, ("",) * _width(cells), int(bool(hint)), tuple(cells))
    names = tuple(from_cell(cell.strip()) for cell in cells[top])
    return Shape(delimiter, names, rows[top].next_line, tuple(cells[top + 1 :]))


def _sample(text: str, delimiter: str) -> list[Record]:
    return [row for row in islice(records(text, delimiter), _SAMPLE) if row.cells]


def _width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _matches(row: list[str], known: Collection[str]) -> int:
    return sum(key(cell) in known for cell in row if len(cell) < 200)


def _fit(text: str, delimiter: str, known: Collection[str]) -> tuple[int, float]:
    """How many known names a delimiter brings out, and the share of rows it splits alike."""
    rows = [row.cells or [] for row in islice(records(text, delimiter), _SAMPLE)]
    if not any(rows):
        return -1, 0
    top = _first_row(rows, known)
    width = len(rows[top])
    if delimiter == ONE_COLUMN:
        return _matches(rows[top], known), 0.6
    if width < 2:
        return -1, 0
    return _matches(rows[top], known), sum(len(row) == width for row in rows[top:]) / len(
        rows[top:]
    )


def _first_row(rows: list[list[str]], known: Collection[str]) -> int:
    """Where the table starts, below any title."""
    width, filled = _width(rows[-20:]), [sum(bool(cell.strip()) for cell in row) for row in rows]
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
    if _matches(rows[best], known):
        return best
    whole = (at for at in candidates if len(rows[at]) == width and filled[at] >= min(usual, 2))
    return next(whole, 0)


def _is_header(first: list[str], below: list[list[str]], known: Collection[str]) -> bool:
    body = Shape("", (), 0, tuple(below))
    numeric = [cell for column, cell in enumerate(first) if body.is_numeric(column)]
    if any(map(is_number, numeric)) and _matches(first, known) < 2:
        return False
    if _matches(first, known):
        return True
    recurs = any(cell == row[at] for row in below for at, cell in enumerate(first[: len(row)]))
    if len(first) == 1 or recurs or not below:
        return False
    if not any(cell.strip() for cell in numeric):
        raise InputError(
            f"cannot tell whether {first!r:.200} is a header; set header to true or false"
        )
    return True
