"""Many small files of one layout, read as one text: working out a file's format takes far longer
than reading its few rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.source import PIECE, ByteSource
from geocache_cvx.common.values import Integers
from geocache_cvx.reading.table import Batch, DataTable

_MOST_BYTES = 8 * PIECE


@dataclass
class Bundle:
    """Some `sources` with the `rows` of each. Those come after a `heading` in every one of them."""

    heading: bytes = b""
    sources: list[ByteSource] = field(default_factory=list)
    rows: list[bytes] = field(default_factory=list)
    size: int = 0

    def batches(
        self,
        first: DataTable,
        opened: Callable[[ByteSource], DataTable],
        columns: Sequence[int],
        offsets: Integers,
    ) -> list[Batch] | None:
        """With each file's lines counted from its offset; or None if anything is unusual."""
        try:
            table = opened(ByteSource(first.path, b"".join([self.heading, *self.rows])))
            table.is_strict = True
            if (type(table), table.names, table.delimiter) != (
                type(first),
                first.names,
                first.delimiter,
            ):
                return None
            batches = list(table.parsed(columns))
        except InputError:
            return None
        above = self.heading.count(b"\n")
        starts = np.cumsum([0, *(rows.count(b"\n") for rows in self.rows)])
        files = [np.searchsorted(starts, batch.lines - above) - 1 for batch in batches]
        if not batches or len(np.unique(np.concatenate(files))) < len(self.sources):
            return None
        return [
            Batch(batch.columns, batch.lines - starts[file] + offsets[file])
            for batch, file in zip(batches, files, strict=True)
        ]


def bundles(first: DataTable, head: bytes, sources: Iterator[ByteSource]) -> Iterator[Bundle]:
    """In order. A file that is not small and like the `first`, with that `head`, stands alone."""
    bundle = Bundle()
    for source in sources:
        text = source.head
        rows = first.rows_alike(head, text) if _is_small_text(text) else None
        if rows is not None and not rows.strip():
            continue
        if bundle.sources and (rows is None or bundle.size > _MOST_BYTES):
            yield bundle
            bundle = Bundle()
        if rows is None:
            yield Bundle(sources=[source])
            continue
        bundle.heading = text[: len(text) - len(rows)]
        bundle.sources.append(source)
        bundle.rows.append(rows if rows.endswith(b"\n") else rows + b"\n")
        bundle.size += len(rows)
    if bundle.sources:
        yield bundle


def _is_small_text(head: bytes) -> bool:
    """In UTF-8, with no doubt about where its lines and its quotes end."""
    if len(head) >= PIECE or b"\0" in head or head.count(b'"') % 2:
        return False
    is_utf8 = head.isascii() or "\ufffd" not in head.decode(errors="replace")
    return is_utf8 and (b"\r" not in head or head.count(b"\r") == head.count(b"\r\n"))
