"""Split delimited text into rows, where a quote may open a cell or be just a character."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from geocache_cvx.common import limits
from geocache_cvx.reading.words import is_number

ONE_COLUMN = "\x1f"
JOINER = "\x1e"  # stands for a delimiter of several characters
COMMENT = re.compile(r"#(\s|[-=#]|$)")
_RARELY_QUOTED = ("\t", " ", ONE_COLUMN, JOINER)


class Record(NamedTuple):
    """`cells` is None for a row that breaks the rules of CSV. Lines count from 0.

    `doubt` says what was guessed about its quotes.
    """

    first_line: int
    next_line: int
    cells: list[str] | None
    doubt: str = ""


def records(text: str, delimiter: str, width: int | None = None) -> Iterator[Record]:
    """The rows of `text` that are not blank. `width` is the table's, if that is known."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * limits.LINE.most))
    if len(delimiter.encode()) > 1:
        text = text.replace(delimiter, JOINER)
        delimiter = JOINER
    lines = text.split("\n")[:-1]
    start = 0
    padding = re.compile(rf'"[ ]+(?=[{re.escape(delimiter.strip(" "))}\n])')
    while start < len(lines):
        rest = (f"{lines[at]}\n" for at in range(start, len(lines)))
        tidy = (padding.sub('"', line) if '" ' in line else line for line in rest)
        reader = csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=True)
        first = offset = start
        while first < len(lines):
            try:
                cells: list[str] | None = next(reader)
            except csv.Error:
                cells = None
            following = offset + reader.line_num
            doubt = ""
            if cells is None or following > first + 1:
                some = lines[first : min(following, first + 50)]
                plain = [_split(line, delimiter) for line in some if line.strip()]
                if all(len(row) == (width or len(plain[0])) for row in plain):
                    if delimiter in _RARELY_QUOTED:
                        yield Record(first, first := first + 1, plain[0])
                        break
                    if len(plain) > 1 and _share_a_number(plain):
                        doubt = "its quote was taken for a character, and the next line for a row"
                        yield Record(first, first := first + 1, plain[0], doubt)
                        break
                    if not any(map(is_number, plain[-1])):
                        doubt = "its quote opens a cell of several lines, which may be rows"
            if cells is None or any(map(str.strip, cells)):
                yield Record(first, following, cells, doubt)
            first = following
        start = first


def second_table(rows: Sequence[Record], at: int) -> bool:
    """Whether a header stands at row `at`, after a gap and above numbers."""
    before = rows[at - 1].cells or [""]
    is_comment = COMMENT.match(before[0]) or (before[0].startswith("#") and not any(before[1:]))
    if rows[at].first_line == rows[at - 1].next_line and not is_comment:
        return False
    titled = at + (sum(bool(cell.strip()) for cell in rows[at].cells or ()) == 1)
    if titled + 1 >= len(rows):
        return False
    return heads_numbers(rows[titled].cells or [], rows[titled + 1].cells or [])


def heads_numbers(header: list[str], below: list[str]) -> bool:
    """Whether a row has words, and no number, above the numbers of the next."""
    above_numbers = [name for name, cell in zip(header, below, strict=False) if is_number(cell)]
    is_word = re.compile(
        r"(?!(n/?a|nan|none|null|unknown|missing|inf)$)[^\W\d_]", re.IGNORECASE
    ).match
    return (
        len(header) == len(below) > 1
        and not header[0].startswith("#")
        and not any(map(is_number, header))
        and bool(above_numbers)
        and all(is_word(name.strip()) for name in above_numbers)
    )


def _split(line: str, delimiter: str) -> list[str]:
    return line.split() if delimiter == " " else line.split(delimiter)


def _share_a_number(rows: list[list[str]]) -> bool:
    return any(all(map(is_number, column)) for column in zip(*rows, strict=True))
