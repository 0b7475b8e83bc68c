"""Several files as one table: rotated logs, or the parts of a partitioned one."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from geocache_cvx.common.errors import InputError, PathLike
from geocache_cvx.common.source import ByteSource
from geocache_cvx.reading.formats.bundles import Bundle, bundles
from geocache_cvx.reading.table import SAMPLE, Batch, DataTable, Options
from geocache_cvx.reading.words import key

_LINES_PER_FILE = 2**40  # a row's number holds both its file's and its line's
_MOST_SAMPLED = 50  # files
_RESULTS = (
    *(b"tier,station,item\n", b"tier,station,item,change\n", b"tier,station,stored,served,"),
    b'{"format_version": 1, "lists"',
)
_TIME = re.compile(rb"\d:\d\d|\d{4}-\d\d-\d\d|\b1\d{9}")
_LOOKED_AT = 2000  # bytes
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class Joined(DataTable):
    """The first file says which columns there are. The others are matched to it by name.

    A folder on the way that is called region=north adds the column region.
    """

    def __init__(
        self,
        path: PathLike,
        files: Sequence[PathLike],
        opened: Callable[[ByteSource], DataTable],
        options: Options,
    ) -> None:
        super().__init__(path, options)
        self._files = files
        self._has_doubted = False
        self._opened = opened
        self._numbers = {file: number for number, file in enumerate(files)}
        self.merged = self._merged = set[int]()
        self._sources = self._without_results(map(ByteSource, files))
        self._parts = (part for part in map(self._part, self._sources) if part.sample)
        if (first := next(self._parts, None)) is None:
            raise self.error("it has no rows of data")
        self._first_head = self._last_head
        self._first = first
        self.is_log = first.is_log
        self.unit = first.unit
        self.delimiter = first.delimiter
        self.spare = first.spare
        self.geometry = first.geometry
        added = [name for name in _partitions(first.path) if name not in first.names]
        self.names = (*first.names, *added)

        self._sampled = [first]
        self.sample = self._sample_of(first)
        while len(self.sample) < SAMPLE and len(self._sampled) < _MOST_SAMPLED:
            if (part := next(self._parts, None)) is None:
                break
            self._sampled.append(part)
            self.sample += self._sample_of(part)

    def place(self, line: int) -> tuple[PathLike, str]:
        file, line = divmod(int(line), _LINES_PER_FILE)
        return self._files[file], f"{self.unit} {line}"

    def parsed(self, columns: Sequence[int]) -> Iterator[Batch]:
        for part in self._sampled:
            yield from self._rows_of(part, columns)
        for bundle in bundles(self._first, self._first_head, self._sources):
            batches = self._at_once(bundle, columns)
            if batches is not None:
                yield from batches
                continue
            for part in map(self._opened, bundle.sources):
                yield from self._rows_of(part, columns) if part.sample else ()

    def _part(self, source: ByteSource) -> DataTable:
        self._last_head = source.head
        return self._opened(source)

    def _without_results(self, sources: Iterator[ByteSource]) -> Iterator[ByteSource]:
        """A plan may have been saved among the logs, and a log may have been copied."""
        seen: dict[int, PathLike] = {}
        has_doubted = False
        for source in sources:
            head = source.head
            if head.startswith(_RESULTS):
                self.warn(f"left out {source.path}, which holds a plan's results")
            elif head.strip():
                twin = seen.setdefault(hash(head), source.path)
                if twin != source.path and not has_doubted and _are_copies(twin, source):
                    has_doubted = True
                    doubt = f"{source.path} looks like a copy of {twin}, and both count"
                    self.warn(f"{doubt}; a narrower pattern leaves one out")
                yield source

    def _at_once(self, bundle: Bundle, columns: Sequence[int]) -> list[Batch] | None:
        if len(bundle.sources) == 1 or max(columns) >= len(self._first.names):
            return None
        firsts = np.array([self._numbers[each.path] for each in bundle.sources]) * _LINES_PER_FILE
        return bundle.batches(self._first, self._opened, columns, firsts)

    def _rows_of(self, part: DataTable, columns: Sequence[int]) -> Iterator[Batch]:
        sources = [self._source(part, column) for column in columns]
        pairs = zip(columns, sources, strict=True)
        sources = ["" if x is None and at in self.optional else x for at, x in pairs]
        if None in sources:
            lacking = self.label(columns[sources.index(None)])
            raise self._mismatch(part, f"has no {lacking} like that of")
        if _crs(part) != _crs(self._first):
            raise self._mismatch(part, "states another coordinate system than")
        self._doubt_further_numbers(part)
        part.optional = {self._source(part, at) for at in self.optional}
        stored = [source for source in sources if isinstance(source, int)]
        for batch in part.parsed(stored or [0]):
            own = dict(zip(stored, batch.columns, strict=False))
            cells = [
                own[source] if isinstance(source, int) else pa.repeat(source, len(batch.lines))
                for source in sources
            ]
            yield Batch(cells, batch.lines + self._numbers[part.path] * _LINES_PER_FILE)
        part.warn_of_skipped()
        self._merged.update(at for at, x in zip(columns, sources, strict=True) if x in part.merged)

    def _doubt_further_numbers(self, part: DataTable) -> None:
        """A column that only a later file has could have been the counts or the weights."""
        ours = {*map(key, self.names)}
        for at, name in enumerate(part.names):
            if name and key(name) not in ours and part.is_numeric(at) and not self._has_doubted:
                part.warn(f"{part.label(at)} is not used, since {self._first.path} lacks it")
                self._has_doubted = True

    def _source(self, part: DataTable, column: int) -> int | str | None:
        """Where `part` has one of our columns: its position, the value of all rows, or nowhere."""
        is_stored = column < len(self._first.names)
        if is_stored and part.names == self._first.names:
            return column
        if name := self.names[column]:
            found = part.named([{key(name)}])
            if len(found) == 1:
                return found[0]
            is_headerless = not any(part.names) and len(part.names) == len(self._first.names)
            return column if is_stored and is_headerless else _partitions(part.path).get(name)
        is_alike = part.is_log and type(part) is type(self._first)  # logs gain fields at the end
        return column if is_alike and part.names[column : column + 1] == ("",) else None

    def _sample_of(self, part: DataTable) -> list[list[str]]:
        def cell(row: Sequence[str], source: int | str | None) -> str:
            if isinstance(source, int):
                return row[source] if source < len(row) else ""
            return source or ""

        sources = [self._source(part, column) for column in range(len(self.names))]
        return [[cell(row, source) for source in sources] for row in part.sample]

    def _mismatch(self, part: DataTable, how: str) -> InputError:
        advice = "choose the files that belong together with a pattern, such as *.log*"
        return part.error(f"it {how} {self._first.path}; {advice}")


def _are_copies(twin: PathLike, source: ByteSource) -> bool:
    """Files with the same head are, if their rows have times. Others may just be alike."""
    is_dated = _TIME.search(source.head[:_LOOKED_AT]) is not None
    return is_dated and _partitions(twin) == _partitions(source.path)


def _partitions(file: PathLike) -> dict[str, str]:
    pairs = (folder.split("=", 1) for folder in Path(file).parent.parts if "=" in folder)
    return {unquote(name): unquote(value.replace(_NO_PARTITION, "")) for name, value in pairs}


def _crs(table: DataTable) -> str | None:
    return table.geometry.crs if table.geometry else None
