"""Any log whose fields are separated by spaces: of Squid, HAProxy, a load balancer, S3 and more.

Nothing here knows a program's layout. The request is found by what it looks like, and gives the
columns `method` and `path`. The other fields go by position, or by a header or their own `key=`.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from http import HTTPStatus
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from geocache_cvx.common.errors import PathLike
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Integers
from geocache_cvx.reading.decoding import block_of, line_count
from geocache_cvx.reading.formats.fields import Fields
from geocache_cvx.reading.formats.web_log import once_each
from geocache_cvx.reading.table import SAMPLE, Batch, DataTable, Options, Texts
from geocache_cvx.reading.words import CLIENT, METHOD

_KEY = r"[A-Za-z_][\w.-]*="
_VALUE = rf'^(?:{_KEY}"?)?'
_INSTANT = re.compile(r"\d:\d\d:\d\d(,\d{3}(?=[ \]]))?|(^|[ =\[])1\d{9}(\d{3})?(\.\d+)?($|[ \]])")
_STATUS = re.compile(rf"([A-Z_]+/)?({'|'.join(str(code.value) for code in HTTPStatus)})")
_ENCLOSED = re.compile(r'"[^"]*"|\[[^\]]*\]|\{[^}]*\}')
_ADDRESS_TAIL = re.compile(r"/[^\s]*(?=\S)")  # without its last character, which may be a mark
_LINES_JUDGED = 100
_NEARLY_ALL = 0.9


class _Request(NamedTuple):
    """One way to write a request: a field that matches `mark`, and `offset` fields on, the path."""

    mark: str
    offset: int


_WHOLE = _Request(rf"{_VALUE}{METHOD} \S", 0)  # "GET /a HTTP/1.1"
_APART = _Request(rf"^{METHOD}$", 1)  # GET /a
_BARE = _Request(rf"{_VALUE}(/|[a-z]+://)", 0)  # /a
_PARTS = rf'{_VALUE}(?P<method>\S+) (?P<path>.+?)(?: HTTP/[\d.]+)?"?$'


class SpacedLog(DataTable):
    """A line without a request is left out; with a warning, unless it has the usual fields."""

    is_log = True

    def __init__(
        self, path: PathLike, lines: list[str], blocks: Iterator[bytes], options: Options
    ) -> None:
        super().__init__(path, options)
        self._blocks = blocks
        block = block_of(lines[:SAMPLE])
        rows = Fields(block).rows()
        self._request, self._usual = _request_in(rows) or (_BARE, 0)
        requests = [row for row in rows if _position(row, self._request) == self._usual]
        self._width = Counter(map(len, requests)).most_common(1)[0][0]
        requests = [row for row in requests if len(row) == self._width]
        columns = list(zip(*requests, strict=True))
        self._keys = [*map(_shared_key, columns)]
        own = rows[0] if self._is_header(rows[0]) else self._keys
        self._status = next((at for at, cells in enumerate(columns) if _holds_status(cells)), None)

        derived = [] if self._request is _BARE else ["method"]
        derived += [] if own[self._usual + self._request.offset] else ["path"]
        derived += [] if self._status is None else ["status"]
        self.names = (*own, *(name for name in derived if name not in own))
        sample, _ = self._read(block, 1, range(len(self.names)))
        self.sample = [*zip(*(cells.to_pylist() for cells in sample.columns), strict=True)]

    @staticmethod
    def fits(lines: list[str]) -> bool:
        """Most lines hold a request, and show in two ways that each is a single one."""
        lines = [line for line in lines if not line.startswith("#")][:_LINES_JUDGED]
        if not lines or _are_delimited(lines):
            return False
        rows = Fields(block_of(lines)).rows()
        if (found := _request_in(rows)) is None:
            return False
        signs = (
            found[0] is not _BARE or any(re.match(f"{_VALUE}{METHOD}$", cell) for cell in rows[-1]),
            has_times(lines),
            _most([any(re.match(f"{_VALUE}{CLIENT}", cell) for cell in row) for row in rows]),
        )
        return sum(signs) >= 2

    def parsed(self, columns: Sequence[int]) -> Iterator[Batch]:
        line = 1
        odd: list[Integers] = []
        for block in self._blocks:
            batch, without_request = self._read(block, line, columns)
            odd.append(without_request)
            line += line_count(block)
            yield batch
        if len(lines := np.concatenate(odd)):
            left_out = f"left out {counted(len(lines), 'line')} without a request"
            self.warn(f"{left_out}; the first is line {lines[0]}")

    def _read(self, block: bytes, line: int, columns: Sequence[int]) -> tuple[Batch, Integers]:
        """The block's requests, and the lines that are neither that nor of the usual kind."""
        fields = Fields(block)
        marks = fields.find(self._request.mark, self._usual)
        is_request = (marks >= 0) & (marks + self._request.offset < fields.widths)
        is_odd = ~is_request & (fields.widths > 0) & (fields.widths != self._width)
        if b"#" in block:
            is_comment = np.asarray(pc.starts_with(fields.at(0), "#"))
            is_request &= ~is_comment
            is_odd &= ~is_comment
        lines = line + np.arange(len(marks))
        batch = Batch([self._column(fields, marks, at) for at in columns], lines)
        return batch.kept(is_request), lines[is_odd]

    def _column(self, fields: Fields, marks: Integers, column: int) -> Texts:
        if column >= self._width:
            return self._derived(fields, marks, self.names[column])
        if key := self._keys[column]:
            cells = fields.at(fields.find(f"^{re.escape(key)}=", column))
            return pc.utf8_trim(pc.utf8_slice_codeunits(cells, len(key) + 1), '"')
        if column < self._usual:
            return fields.at(column)
        return fields.at(marks + column - self._usual)  # a field before it may be optional

    def _derived(self, fields: Fields, marks: Integers, name: str) -> Texts:
        if name == "status":
            return pc.utf8_slice_codeunits(self._column(fields, marks, self._status or 0), -3)
        if self._request is _WHOLE:
            return once_each(fields.at(marks), _PARTS)[name].fill_null("")
        return fields.at(marks + (self._request.offset if name == "path" else 0))

    def _is_header(self, row: list[str]) -> bool:
        if self.options.get("header") is False or len(row) != self._width:
            return False
        return all(re.fullmatch(r"[^\W\d][\w.()-]*", cell) for cell in row)


def has_times(lines: list[str]) -> bool:
    return _most([bool(_INSTANT.search(line)) for line in lines[:_LINES_JUDGED]])


def _most(flags: list[bool]) -> bool:
    return 2 * sum(flags) >= len(flags)


def _are_delimited(lines: list[str]) -> bool:
    """Whether some mark stands between the fields of nearly every line, as in a table."""
    bare = [_ADDRESS_TAIL.sub("", _ENCLOSED.sub("", _INSTANT.sub("", line))) for line in lines]
    marked = [sum(mark in line for line in bare) for mark in ",;|"]
    marked.append(sum("\t" in line for line in lines))
    return max(marked) > _NEARLY_ALL * len(lines) or _has_header(lines)


def _has_header(lines: list[str]) -> bool:
    """Whether the first line is names between marks, which the last line has as well."""
    header = re.fullmatch(r'[\w ."()-]+([,;|])[\w ."(),;|-]+', lines[0])
    return header is not None and lines[-1].count(header[1]) >= lines[0].count(header[1])


def _position(row: list[str], request: _Request) -> int | None:
    last = len(row) - request.offset
    return next((at for at in range(last) if re.match(request.mark, row[at])), None)


def _request_in(rows: list[list[str]]) -> tuple[_Request, int] | None:
    """How most lines write their request, and where it usually starts."""
    for request in (_WHOLE, _APART, _BARE):
        found = [(row, at) for row in rows if (at := _position(row, request)) is not None]
        if request is _APART:  # the path may also stand elsewhere
            found = [(row, at) for row, at in found if re.search(r"[/.:]", row[at + 1])]
        if found and 2 * len(found) >= len(rows):
            return request, Counter(at for _, at in found).most_common(1)[0][0]
    return None


def _shared_key(cells: Sequence[str]) -> str:
    """The name in front of every cell, as in status=200; or nothing."""
    named = re.match(_KEY, cells[0])
    is_shared = named and named[0] != cells[0] and all(cell.startswith(named[0]) for cell in cells)
    return named[0][:-1] if named and is_shared else ""


def _holds_status(cells: Sequence[str]) -> bool:
    return sum(bool(_STATUS.fullmatch(cell)) for cell in cells) > _NEARLY_ALL * len(cells)
