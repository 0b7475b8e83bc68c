"""Rows as JSON objects, one on each line or all in one array. A nested field is called a.b."""

import json
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from geocache_cvx.common import limits
from geocache_cvx.common.errors import PathLike
from geocache_cvx.common.source import ByteSource
from geocache_cvx.reading.decoding import document, line_count
from geocache_cvx.reading.table import SAMPLE, Batch, DataTable, Options, batched
from geocache_cvx.reading.words import EXACT_BELOW, cell_text

Route = tuple[str, ...]  # the keys that lead to a field
_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64()}
_MOST_FIELDS = 2000


class _Objects(DataTable):
    """The columns are the fields that the first rows have."""

    def _name_fields(self, first_rows: Iterable[object]) -> None:
        rows = [dict(_flattened(row)) for row in first_rows if isinstance(row, dict)]
        self._examples = {route: value for row in rows for route, value in row.items()}
        self._routes = list(self._examples)[:_MOST_FIELDS]
        self.names = tuple(cell_text(".".join(route)) for route in self._routes)
        self.sample = [[cell_text(row.get(at)) for at in self._routes] for row in rows[:SAMPLE]]
        if not self.names:
            raise self.error("its JSON objects have no fields")

    def _batches(self, rows: Iterable[tuple[int, Any]], columns: Sequence[int]) -> Iterator[Batch]:
        def cells() -> Iterator[tuple[int, list[str]]]:
            for number, row in rows:
                if isinstance(row, dict):
                    yield number, [cell_text(_field(row, self._routes[at])) for at in columns]
                else:
                    self.reject([number], "it is not a JSON object")

        return batched(cells())


class JsonLines(_Objects):
    def __init__(
        self, path: PathLike, lines: list[str], blocks: Iterator[bytes], options: Options
    ) -> None:
        super().__init__(path, options)
        self._blocks = blocks
        self._name_fields(map(loaded, lines))

    @staticmethod
    def fits(lines: list[str]) -> bool:
        return 2 * sum(isinstance(loaded(line), dict) for line in lines[:30]) >= len(lines[:30])

    def rows_alike(self, own: bytes, other: bytes) -> bytes | None:
        return other if other.startswith(b"{") else None

    def parsed(self, columns: Sequence[int]) -> Iterator[Batch]:
        line = 1
        for block in self._blocks:
            if (cells := self._quickly(block, [self._routes[at] for at in columns])) is not None:
                yield Batch(cells, line + np.arange(len(cells[0])))
            else:
                texts = enumerate(block.decode().split("\n"), start=line)
                yield from self._batches(((n, loaded(x)) for n, x in texts if x.strip()), columns)
            line += line_count(block)

    def _quickly(self, block: bytes, routes: list[Route]) -> list[Any] | None:
        """A block in which every line is one object, with fields of the usual types; or None."""
        types = {route: _TYPES.get(type(self._examples[route]), pa.string()) for route in routes}
        if not block.startswith(b"{"):
            return None
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(block),
                pyarrow.json.ReadOptions(block_size=limits.LINE.most + 2),
                pyarrow.json.ParseOptions(pa.schema(_struct(types)), False, "ignore"),
            )
            table.validate(full=True)
        except pa.ArrowException:
            return None
        while any(pa.types.is_struct(each) for each in table.schema.types):
            table = table.flatten()
        if len(table) != line_count(block) or table.num_columns != len(set(table.column_names)):
            return None
        cells = [table[".".join(route)].combine_chunks() for route in routes]
        return None if any(map(_may_be_rounded, cells)) else cells


class JsonArray(_Objects):
    unit = "entry"

    def __init__(self, source: ByteSource, known: Collection[str], options: Options) -> None:
        super().__init__(source.path, options)
        rows = loaded(document(source, options.get("encoding")))
        if isinstance(rows, dict):  # as web services wrap them
            lists = [each for _, each in _flattened(rows) if isinstance(each, list)]
            tables = [each for each in lists if each and isinstance(each[0], dict)]
            rows = tables[0] if len(tables) == 1 else [rows] if not lists else []
        if rows is None:
            raise self.error("it starts as JSON, but is cut off or damaged")
        if not (rows and isinstance(rows[0], dict)):
            raise self.error("as JSON, it needs one array of objects, or an object on each line")
        self._rows = rows
        self._name_fields(rows[:1000])

    @staticmethod
    def fits(source: ByteSource) -> bool:
        start = re.match(rb'(\xef\xbb\xbf)?\s*(\[\s*["{\[]|\{\s*")', source.head[:4000])
        is_lines = source.first_character == "{" and re.search(rb"\}\s*\n\s*\{", source.head)
        return start is not None and not is_lines

    def parsed(self, columns: Sequence[int]) -> Iterator[Batch]:
        return self._batches(enumerate(self._rows, start=1), columns)


def loaded(text: str | bytes) -> Any:
    """The JSON value in `text`, or None."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _may_be_rounded(cells: Any) -> bool:
    """Whether a long whole number may stand among these fractions."""
    return pa.types.is_floating(cells.type) and (pc.max(pc.abs(cells)).as_py() or 0) >= EXACT_BELOW


def _flattened(row: dict[str, Any], above: Route = ()) -> Iterator[tuple[Route, Any]]:
    for name, value in row.items():
        if isinstance(value, dict) and len(above) < limits.NESTING.most:
            yield from _flattened(value, (*above, name))
        elif value is not None:
            yield (*above, name), value


def _field(row: Any, route: Route) -> Any:
    for name in route:
        row = row.get(name) if isinstance(row, dict) else None
    return row


def _struct(types: dict[Route, Any]) -> list[tuple[str, Any]]:
    fields = []
    for name in dict.fromkeys(route[0] for route in types):
        below = {route[1:]: kind for route, kind in types.items() if route[0] == name}
        if () in below and len(below) > 1:
            raise pa.ArrowInvalid("a field is now a value and now an object")
        fields.append((cell_text(name), below[()] if () in below else pa.struct(_struct(below))))
    return fields
