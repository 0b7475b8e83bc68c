"""Stream any table in batches of text columns, with a line number for every row."""

import re
import threading
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from geocache_cvx.common import checks, limits
from geocache_cvx.common.disk import PathLike
from geocache_cvx.common.errors import InputError, InputWarning, located, one_of, suggestion
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Integers
from geocache_cvx.files.decoding import line_blocks, line_count
from geocache_cvx.files.sniffing import DELIMITERS, WEB_LOG, Shape, key, records, shape_of

Column = str | int  # a name, or a position counted from 1
Texts = Any  # a pyarrow array of strings


class Options(TypedDict, total=False):
    """What settles a table that cannot be read with certainty, and which rows of it to take."""

    where: Mapping[str, Any] | None
    header: bool | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    skip_bad_rows: bool


@dataclass(frozen=True)
class Batch:
    columns: list[Texts]
    lines: Integers

    def kept(self, rows: NDArray[np.bool_]) -> "Batch":
        if rows.all():
            return self
        return Batch([column.filter(pa.array(rows)) for column in self.columns], self.lines[rows])


class TextTable:
    """An open table. `known` are column names by which its header may be recognised."""

    def __init__(self, path: PathLike, known: Collection[object], options: Options) -> None:
        for name in options:
            one_of("option", name, Options.__annotations__)
        for name, choices in (("delimiter", f"{DELIMITERS} "), ("decimal", ".,")):
            if options.get(name) is not None:
                one_of(name, options.get(name), choices)
        self.path, self.options, self.where = path, options, dict(options.get("where") or {})
        self._skipped, self._first_skipped, self._counting = 0, (np.inf, ""), threading.Lock()
        blocks = line_blocks(path, options.get("encoding"))
        head = next(blocks, b"")
        names = {key(name) for name in (*known, *self.where) if isinstance(name, str)}
        with located(str(path)):
            self.shape: Shape = shape_of(
                head, names, options.get("delimiter"), options.get("header")
            )
        self.names = self.shape.names
        self._blocks = chain([head.split(b"\n", self.shape.skip)[-1]], blocks)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}")

    def label(self, column: int) -> str:
        return repr(self.names[column][:60]) if self.names[column] else f"column {column + 1}"

    def find(
        self, role: str, chosen: Column | None, usual: Sequence[Collection[str]] = ()
    ) -> int | None:
        """The column that the user chose, or else the one with a `usual` name, likeliest first."""
        keys = [key(name) for name in self.names]
        if isinstance(chosen, str) and chosen.isdecimal() and chosen not in keys:
            chosen = int(chosen)
        if chosen is not None and not isinstance(chosen, str):
            if checks.whole(role, chosen, least=1) > len(keys):
                raise self.error(f"{role} is column {chosen}, but there are only {len(keys)}")
            return int(chosen) - 1
        if chosen is not None and self.names.count(chosen) == 1:
            return self.names.index(chosen)
        for group in usual if chosen is None else [{key(chosen)}]:
            found = [column for column, name in enumerate(keys) if name in group]
            if len(found) > 1:
                listed = " and ".join(f"{self.label(at)} (column {at + 1})" for at in found)
                raise self.error(f"{listed} could each be the {role}; set {role} to one of them")
            if found:
                return found[0]
        if chosen is None:
            return None
        advice = suggestion(chosen, filter(None, self.names))
        if not any(self.names):
            advice = "no header was found, so give a position counted from 1"
        raise self.error(f"{role}: there is no column {chosen!r}; {advice}")

    def batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        """These columns of every row that `where` lets through."""
        filters = {self.find("where", name) or 0: wanted for name, wanted in self.where.items()}
        seen: dict[int, set[str]] = {column: set() for column in filters}
        rows, needed = 0, [*columns, *filters]
        parsed = self._log(needed) if self.shape.delimiter is None else self._csv(needed)
        for batch in _one_ahead(parsed):
            passing = np.ones(len(batch.lines), bool)
            for (column, wanted), cells in zip(
                filters.items(), batch.columns[len(columns) :], strict=True
            ):
                passing &= _among(cells, wanted)
                if len(seen[column]) < 12:
                    seen[column].update(pc.unique(cells)[:12].to_pylist())
            rows += int(passing.sum())
            if passing.any():
                yield Batch(batch.columns[: len(columns)], batch.lines).kept(passing)
        if self._skipped:
            message = f"{self.path}: skipped {counted(self._skipped, 'bad row')}"
            warnings.warn(f"{message}; the first is {self._first_skipped[1]}", InputWarning, 2)
        if not rows and any(seen.values()):
            held = "; ".join(f"{self.label(at)} holds {sorted(seen[at])}" for at in seen)
            raise self.error(f"no row matches where = {self.where}; {held:.400}")
        if not rows:
            raise self.error("it has no rows of data")

    def reject(self, lines: Sequence[int] | Integers, cause: str) -> None:
        """Stop at rows that cannot be read or, on request, count them."""
        first = f"line {lines[0]}: {cause}"
        if not self.options.get("skip_bad_rows"):
            raise InputError(f"{self.path}, {first}; mend it, or set skip_bad_rows")
        with self._counting:  # the parsing thread rejects rows too
            self._skipped += len(lines)
            self._first_skipped = min(self._first_skipped, (lines[0], first))

    def _log(self, columns: Sequence[int]) -> Iterator[Batch]:
        line, names = 1, [self.names[column] for column in columns]
        # Capturing only what is wanted is several times quicker.
        pattern = re.sub(
            r"\?P<(\w+)>", lambda group: group[0] if group[1] in names else "?:", WEB_LOG
        )
        for block in self._blocks:
            texts = pa.array(block.decode().split("\n")[:-1])
            fields, lines = pc.extract_regex(texts, pattern), line + np.arange(len(texts))
            read, line = np.asarray(fields.is_valid()), line + len(texts)
            bad = ~read & np.asarray(pc.not_equal(pc.utf8_trim_whitespace(texts), ""))
            if bad.any():
                self.reject(lines[bad], "it is not a request in Common or Combined Log Format")
            cells = [fields.field(name) for name in names]
            if "bytes" in names:
                cells[names.index("bytes")] = pc.replace_substring(fields.field("bytes"), "-", "0")
            yield Batch(cells, lines).kept(read)

    def _csv(self, columns: Sequence[int]) -> Iterator[Batch]:
        line, carried = self.shape.skip + 1, b""
        for fresh in chain(self._blocks, [None]):
            if not (block := carried + (fresh or b"")):
                continue
            batch, carried = self._quickly(block, line, columns), b""
            if batch is None:
                batch, carried = self._carefully(block, line, columns, last=fresh is None)
            line += line_count(block) - line_count(carried)
            yield batch

    def _quickly(self, block: bytes, line: int, columns: Sequence[int]) -> Batch | None:
        """A block in which every line is one plain row, or None."""
        names, delimiter = [str(at) for at in range(len(self.names))], self.shape.delimiter
        if b'"' in block and _has_odd_quotes(block, delimiter or ","):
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
        first, name = cells[0], self.names[columns[0]]
        blank_or_header = (pc.equal(first, ""), pc.ascii_is_space(first), pc.equal(first, name))
        if len(table) != line_count(block) or any(pc.any(rows).as_py() for rows in blank_or_header):
            return None
        return Batch(cells, line + np.arange(len(table)))

    def _carefully(
        self, block: bytes, line: int, columns: Sequence[int], *, last: bool
    ) -> tuple[Batch, bytes]:
        """Any block, and the start of a row that may end in the next one."""
        width, total = len(self.names), line_count(block)
        named = max((at + 1 for at, name in enumerate(self.names) if name), default=width)
        rows, lines, carried = [], [], b""
        for first, following, cells in records(block.decode(), self.shape.delimiter or ","):
            if cells is None:
                carried = block.split(b"\n", first)[-1] if following == total and not last else b""
                if not 0 < len(carried) <= limits.LINE.most:
                    self.reject(range(line + first, line + following), "its quotes do not pair up")
                    carried = b""
            elif len(cells) < max(named, max(columns) + 1) or any(map(str.strip, cells[width:])):
                found = counted(len(cells), "cell")
                self.reject([line + first], f"it has {found} where the table has {width}")
            elif tuple(map(str.strip, cells)) != self.names:  # joined files repeat their header
                rows.append([cells[at] for at in columns])
                lines.append(line + first)
        texts = [pa.array([row[at] for row in rows], pa.string()) for at in range(len(columns))]
        return Batch(texts, np.array(lines, np.int64)), carried


def _has_odd_quotes(block: bytes, delimiter: str) -> bool:
    """Whether some quote has no partner, or stands in the middle of a cell."""
    text = np.frombuffer(block, np.uint8)
    quotes, edges = np.flatnonzero(text == ord('"')), list(f'{delimiter}"\n'.encode())
    at_an_edge = np.isin(text[quotes - 1], edges) | np.isin(text[quotes + 1], edges)
    return bool(len(quotes) % 2 or not at_an_edge.all())


def _one_ahead(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Parse the next batch on another core while this one is used."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(lambda: next(batches, None))
        while (batch := coming.result()) is not None:
            coming = thread.submit(lambda: next(batches, None))
            yield batch


def allowed_values(wanted: object) -> list[str]:
    """What one entry of `where` lets through, in lower case."""
    values = wanted if isinstance(wanted, list | tuple | set) else [wanted]
    texts = [str(value).strip().lower() for value in values]
    return texts + [f"{value}.0" for value in values if type(value) is int]


def _among(cells: Texts, wanted: object) -> NDArray[np.bool_]:
    allowed = pa.array(allowed_values(wanted), pa.string())
    return np.asarray(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), allowed))
