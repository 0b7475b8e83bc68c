"""CSV, TSV and their like, and lists with one item on each line."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from geocache_cvx.common import limits
from geocache_cvx.common.errors import PathLike, located
from geocache_cvx.common.text import counted
from geocache_cvx.reading.decoding import line_count
from geocache_cvx.reading.formats.csv_rows import COMMENT, JOINER, records, second_table
from geocache_cvx.reading.formats.sniffing import shape_of
from geocache_cvx.reading.table import Batch, DataTable, Options
from geocache_cvx.reading.words import is_number, key


class Delimited(DataTable):
    """`head` is the first block of lines, and `known` the keys of names that a header may hold."""

    delimiter: str

    def __init__(
        self,
        path: PathLike,
        head: bytes,
        blocks: Iterator[bytes],
        known: Collection[str],
        options: Options,
    ) -> None:
        super().__init__(path, options)
        with located(str(path)):
            shape = shape_of(head, known, options.get("delimiter"), options.get("header"))
        self.delimiter, self.names, self._skip, self.sample = shape
        self._blocks = chain([head.split(b"\n", self._skip)[-1]], blocks)
        self._has_ended = self._has_doubted = False
        self._known = known

    def rows_alike(self, own: bytes, other: bytes) -> bytes | None:
        top, _, rest = other.partition(b"\n")
        if any(self.names):
            return rest if self._skip == 1 and own.startswith(top + b"\n") else None
        cells = top.decode(errors="replace").split(self.delimiter)
        is_alike = [*map(is_number, cells)] == [*map(is_number, self.sample[0])]
        return other if is_alike and not {*map(key, cells)} & {*self._known} else None

    def parsed(self, columns: Sequence[int]) -> Iterator[Batch]:
        line = self._skip + 1
        carried = b""
        for fresh in chain(self._blocks, [None]):
            if not (block := carried + (fresh or b"")):
                continue
            batch = self._quickly(block, line, columns)
            carried = b""
            if batch is None:
                batch, carried = self._carefully(block, line, columns, last=fresh is None)
            line += line_count(block) - line_count(carried)
            if len(self.delimiter.encode()) > 1:  # it may also stand inside quotes
                cells = [pc.replace_substring(x, JOINER, self.delimiter) for x in batch.columns]
                batch = Batch(cells, batch.lines)
            yield batch
            if self._has_ended:
                return

    def _quickly(self, block: bytes, line: int, columns: Sequence[int]) -> Batch | None:
        """A block in which every line is one plain row, or None."""
        names = [str(at) for at in range(len(self.names))]
        delimiter = self.delimiter
        if len(delimiter.encode()) > 1:
            block = block.replace(delimiter.encode(), JOINER.encode())
            delimiter = JOINER
        if b'"' in block and _has_odd_quotes(block, delimiter):
            return None
        if b"#" in block and (block.startswith(b"# ") or b"\n# " in block):
            return None
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(block) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=delimiter),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=[names[at] for at in set(columns)],
                ),
            )
        except pa.ArrowInvalid:
            return None
        cells = [table[names[at]].combine_chunks() for at in columns]
        first = cells[0]
        name = self.names[columns[0]]
        blank_or_header = (pc.equal(first, ""), pc.ascii_is_space(first), pc.equal(first, name))
        if len(table) != line_count(block) or any(pc.any(rows).as_py() for rows in blank_or_header):
            return None
        return Batch(cells, line + np.arange(len(table)))

    def _carefully(
        self, block: bytes, line: int, columns: Sequence[int], *, last: bool
    ) -> tuple[Batch, bytes]:
        """Any block, and the start of a row that may end in the next one."""
        width = len(self.names)
        total = line_count(block)
        named = max((at + 1 for at, name in enumerate(self.names) if name), default=width)
        found = list(records(block.decode(), self.delimiter, width))
        rows: list[list[str]] = []
        lines = []
        carried = b""
        for at, (first, following, cells, doubt) in enumerate(found):
            if cells is None:
                carried = block.split(b"\n", first)[-1] if following == total and not last else b""
                if not 0 < len(carried) <= limits.LINE.most:
                    self.reject(range(line + first, line + following), "its quotes do not pair up")
                    carried = b""
                continue
            fits = len(cells) >= max(named, max(columns) + 1) and not any(
                map(str.strip, cells[width:])
            )
            if tuple(map(str.strip, cells)) == self.names or self._is_comment(cells, fits):
                continue  # joined files repeat their header
            if rows and any(self.names) and second_table(found, at):
                self.warn(f"line {line + first} starts a second table; only the first was read")
                self._has_ended = True
                break
            if not fits:
                cause = f"it has {counted(len(cells), 'cell')} where the table has {width}"
                self.reject([line + first], cause)
                continue
            if doubt and not self._has_doubted:
                self._has_doubted = True
                self.warn(f"line {line + first}: {doubt}; check it, and quote cells as CSV does")
            rows.append([cells[column] for column in columns])
            lines.append(line + first)
        texts = [pa.array([row[at] for row in rows], pa.string()) for at in range(len(columns))]
        return Batch(texts, np.array(lines, np.int64)), carried

    def _is_comment(self, cells: list[str], fits: bool) -> bool:
        """A row that fits the table and has its numbers is data: an item may start with #."""
        if not cells[0].startswith("#"):
            return False
        if not fits or not COMMENT.match(cells[0]):
            return not fits
        return not any(cell.strip().replace(".", "").isdecimal() for cell in cells[1:])


def _has_odd_quotes(block: bytes, delimiter: str) -> bool:
    """Whether some quote has no partner, or stands in the middle of a cell."""
    text = np.frombuffer(block, np.uint8)
    quotes = np.flatnonzero(text == ord('"'))
    edges = list(f'{delimiter}"\n'.encode())
    at_an_edge = np.isin(text[quotes - 1], edges) | np.isin(text[quotes + 1], edges)
    return bool(len(quotes) % 2 or not at_an_edge.all())
