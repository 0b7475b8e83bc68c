"""Several files as one table: rotated logs, or the parts of a partitioned one."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from geocache_cvx.common.errors import InputError, PathLike
from geocache_cvx.common.source import ByteSource
from geocache_cvx.reading.table import SAMPLE, Batch, DataTable, Options
from geocache_cvx.reading.words import key

_LINES_PER_FILE = 2**40  # a row's number holds both its file's and its line's
_MOST_SAMPLED = 50  # files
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
        sources = (source for source in map(ByteSource, files) if source.head.strip())
        self._parts = (part for part in map(opened, sources) if part.sample)
        if (first := next(self._parts, None)) is None:
            raise self.error("it has no rows of data")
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
        numbers = {file: number for number, file in enumerate(self._files)}
        for part in chain(self._sampled, self._parts):
            sources = [self._source(part, column) for column in columns]
            if None in sources:
                lacking = self.label(columns[sources.index(None)])
                raise self._mismatch(part, f"has no {lacking} like that of")
            if _crs(part) != _crs(self._first):
                raise self._mismatch(part, "states another coordinate system than")
            self._doubt_further_numbers(part)
            stored = [source for source in sources if isinstance(source, int)]
            for batch in part.parsed(stored or [0]):
                own = dict(zip(stored, batch.columns, strict=False))
                cells = [
                    own[source] if isinstance(source, int) else pa.repeat(source, len(batch.lines))
                    for source in sources
                ]
                yield Batch(cells, batch.lines + numbers[part.path] * _LINES_PER_FILE)
            part.warn_of_skipped()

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


def _partitions(file: PathLike) -> dict[str, str]:
    pairs = (folder.split("=", 1) for folder in Path(file).parent.parts if "=" in folder)
    return {unquote(name): unquote(value.replace(_NO_PARTITION, "")) for name, value in pairs}


def _crs(table: DataTable) -> str | None:
    return table.geometry.crs if table.geometry else None
