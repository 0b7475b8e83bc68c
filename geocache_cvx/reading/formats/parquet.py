"""Parquet tables. A field of a struct is called a.b."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from geocache_cvx.common.source import ByteSource
from geocache_cvx.reading.table import SAMPLE, Batch, Options, Table, Texts, as_text
from geocache_cvx.reading.wkb import point_text
from geocache_cvx.reading.words import cell_text


class Parquet(Table):
    unit = "row"

    def __init__(self, source: ByteSource, known: Collection[str], options: Options) -> None:
        import pyarrow.parquet

        super().__init__(source.path, options)
        self._open = ExitStack()
        with self._explained():
            path = self._open.enter_context(source.on_disk())
            self._file = self._open.enter_context(pyarrow.parquet.ParquetFile(path))
            if (first := next(self._file.iter_batches(SAMPLE), None)) is None:
                raise self.error("it has no rows of data")
            table = _flat(first)
            self._fields = table.column_names
            columns = [_plain(table[name]).to_pylist() for name in self._fields]
        # pandas saves an index without a name under this one.
        self.names = tuple(
            "" if name.startswith("__index_level_") else name for name in self._fields
        )
        self.sample = [[*map(cell_text, row)] for row in zip(*columns, strict=True)]

    @staticmethod
    def fits(source: ByteSource) -> bool:
        return source.head.startswith(b"PAR1\x15")

    def parsed(self, columns: Sequence[int]) -> Iterator[Batch]:
        names, row = [self._fields[at] for at in columns], 1
        with self._open, self._explained():
            for batch in self._file.iter_batches(2**20, columns=list(dict.fromkeys(names))):
                table = _flat(batch)
                yield Batch([_plain(table[name]) for name in names], row + np.arange(len(table)))
                row += len(table)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, KeyError, UnicodeError) as error:
            raise self.error(
                f"this Parquet file is damaged or too unusual: {error!s:.200}"
            ) from None


def _flat(batch: Any) -> Any:
    table = pa.Table.from_batches([batch])
    while any(pa.types.is_struct(each) for each in table.schema.types):
        table = table.flatten()
    return table


def _plain(column: Any) -> Texts:
    """Strings or numbers."""
    cells = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return cells
    if pa.types.is_decimal(cells.type):
        return cells.cast(pa.float64())
    if pa.types.is_binary(cells.type) or pa.types.is_fixed_size_binary(cells.type):
        return pa.array([point_text(each) or _readable(each) for each in cells.to_pylist()])
    if pa.types.is_nested(cells.type):
        return pa.array([*map(cell_text, cells.to_pylist())], pa.string())
    return as_text(cells)


def _readable(cell: bytes | None) -> str:
    return (cell or b"").decode(errors="backslashreplace")
