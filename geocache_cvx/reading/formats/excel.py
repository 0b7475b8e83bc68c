"""A sheet of an Excel workbook, which is read as if it had been saved as text."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputError, InputWarning, located, one_of
from geocache_cvx.common.source import PIECE, ZIP, ByteSource
from geocache_cvx.reading.formats.delimited import Delimited
from geocache_cvx.reading.table import Options
from geocache_cvx.reading.words import cell_text, is_number

_MOST_ROWS = 2**20  # that Excel allows
_ROWS_AT_ONCE = 10_000
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_LONGEST_TAG = 100  # bytes


class Excel(Delimited):
    unit = "row"

    def __init__(self, source: ByteSource, known: Collection[str], options: Options) -> None:
        self.merged = merged = set[int]()
        blocks = _as_text(source, options.get("sheet"), merged)
        super().__init__(
            source.path, next(blocks, b""), blocks, known, options | {"delimiter": ";"}
        )

    @staticmethod
    def fits(source: ByteSource) -> bool:
        return source.head.startswith(ZIP)


def _as_text(source: ByteSource, sheet: str | None, merged: set[int]) -> Iterator[bytes]:
    """The sheet as CSV. Each column in which a merged number is repeated is added to `merged`."""
    with located(str(source.path)):
        content = io.BytesIO(source.whole())
        try:
            rows = islice(_rows(_sheet(content, sheet), merged), _MOST_ROWS)
            while some := list(islice(rows, _ROWS_AT_ONCE)):
                width = max(map(_filled_width, some))
                text = io.StringIO()
                padded = ((row + [""] * width)[:width] for row in some)
                csv.writer(text, delimiter=";", lineterminator="\n").writerows(padded)
                yield text.getvalue().encode()
        except (InputError, InputWarning):
            raise
        except Exception as error:  # openpyxl has no error of its own for a damaged workbook
            raise InputError(f"this Excel workbook is damaged: {error!r:.200}") from None


def _filled_width(row: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(row) if cell), default=0)


def _rows(sheet: Any, repeated: set[int]) -> Iterator[list[str]]:
    """A merged cell has its value in each row that it spans, unless that row has nothing else."""
    merged = _merged(sheet)
    spanning: dict[int, tuple[int, str]] = {}  # by column: the last row, and the value
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        row = [*map(_cell, values)]
        spanning = {at: span for at, span in spanning.items() if span[0] >= number}
        if any(row):
            for at, (_, value) in spanning.items():
                row += [""] * (at + 1 - len(row))
                row[at] = value
                if is_number(value):
                    repeated.add(at)
        for at, last in merged.get(number, ()):
            spanning[at] = (last, row[at] if at < len(row) else "")
        yield row


def _merged(sheet: Any) -> dict[int, list[tuple[int, int]]]:
    """By their first row, the column and the last row of the cells that span several.

    openpyxl tells these only if it holds the whole sheet in memory.
    """
    from openpyxl.utils import range_boundaries

    ranges: set[bytes] = set()
    with sheet._get_source() as xml:
        text = b""
        while piece := xml.read(PIECE):
            text = text[-_LONGEST_TAG:] + piece
            ranges.update(_MERGED.findall(text) if b"mergeCell" in text else ())
    merged: dict[int, list[tuple[int, int]]] = {}
    for each in ranges:
        column, first, _, last = range_boundaries(each.decode())
        merged.setdefault(first, []).append((column - 1, last))
    return merged


def _cell(value: object) -> str:
    return " ".join(cell_text(value).splitlines())  # so that a line stays a row


def _sheet(content: io.BytesIO, name: str | None) -> Any:
    import openpyxl

    members = zipfile.ZipFile(content).infolist()
    if not any(each.filename.startswith("xl/") for each in members):
        listed = ", ".join(repr(each.filename[:60]) for each in members[:8])
        raise InputError(
            f"it is a zip archive of several files ({listed}); unpack the one you want"
        )
    for each in members:
        (limits.UNPACKED if "worksheets/" in each.filename else limits.DOCUMENT).check(
            each.file_size
        )
    with warnings.catch_warnings(action="ignore"):  # about styles
        book = openpyxl.load_workbook(content, read_only=True, data_only=True)
    sheets: dict[str, Any] = {each.title: each for each in book.worksheets}
    for each in sheets.values():
        each.reset_dimensions()  # some programs state them wrongly
    if name is not None:
        return sheets[one_of("sheet", name, sheets)]
    filled = [
        title
        for title, each in sheets.items()
        if each.sheet_state == "visible"
        and any(map(any, each.iter_rows(max_row=100, values_only=True)))
    ]
    if len(filled) > 1:
        listed = ", ".join(map(repr, filled[:16]))
        raise InputError(f'it has the sheets {listed}; choose one, as in sheet = "{filled[0]}"')
    return sheets[filled[0]] if filled else book.worksheets[0]
