"""What a table of any format offers: named columns, in batches, with a number for every row."""

import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError, InputWarning, PathLike, suggestion
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Integers
from geocache_cvx.reading.decoding import NOT_TEXT
from geocache_cvx.reading.words import EXACT_BELOW, is_numeric, key

Column = str | int  # a name, or a position counted from 1
Texts = Any  # a pyarrow array: of strings or, from a format that has types, of numbers
SAMPLE = 200  # rows
_MOST_LISTED = 12  # columns or values, in a message


class Options(TypedDict, total=False):
    """What settles a table that cannot be read with certainty, and which rows of it to take."""

    where: Mapping[str, Any] | None
    header: bool | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    skip_bad_rows: bool


@dataclass(frozen=True)
class Batch:
    columns: list[Texts]
    lines: Integers

    def kept(self, rows: NDArray[np.bool_]) -> "Batch":
        if rows.all():
            return self
        return Batch([column.filter(pa.array(rows)) for column in self.columns], self.lines[rows])


class Geometry(NamedTuple):
    """The columns of x and y, which are the same if one holds both, and their system."""

    x: int
    y: int
    crs: str | None


class DataTable(ABC):
    """An open table. `names` are empty without a header, and `sample` has its first rows.

    In a format that `is_log`, the columns are known and a row is one request. A `spare` column
    has a role only if no other has a name that fits. `geometry` is where the file says that its
    positions are.
    """

    is_log = False
    is_strict = False  # whether any doubt is an error
    unit = "line"
    delimiter: str | None = None
    names: tuple[str, ...]
    sample: Sequence[Sequence[str]] = ()
    spare: int | None = None
    geometry: Geometry | None = None
    merged: Collection[int] = ()  # columns in which one cell stands in several rows
    optional: Collection[Any] = ()  # columns that are only looked at, and a further file may lack

    def __init__(self, path: PathLike, options: Options) -> None:
        self.path = path
        self.options = options
        self.where = dict(options.get("where") or {})
        self.rows_read = 0
        self._skipped: list[Sequence[int] | Integers] = []
        self._first_skipped = (np.inf, "")
        self._counting = threading.Lock()  # the parsing thread rejects rows too

    @abstractmethod
    def parsed(self, columns: Sequence[int]) -> Iterator[Batch]:
        """These columns of every row."""

    def rows_alike(self, own: bytes, other: bytes) -> bytes | None:
        """The lines of rows in an `other` file, if they could just as well follow our `own`."""
        return other if self.is_log else None

    def sampled(self, column: int) -> list[str]:
        """The column's first cells that are not blank."""
        return [cell for row in self.sample if column < len(row) and (cell := row[column].strip())]

    def mostly(self, column: int, holds: Callable[[str], object]) -> bool:
        """Whether most of the column's first cells pass a test; a bad row is reported later."""
        cells = self.sampled(column)
        lead = 0
        for tested, cell in enumerate(cells, start=1):
            lead += 1 if holds(cell) else -1
            if abs(lead) > len(cells) - tested:  # the rest cannot turn the vote
                break
        return lead > 0

    def is_numeric(self, column: int) -> bool:
        return is_numeric(self.sample, column)

    def place(self, line: int) -> tuple[PathLike, str]:
        """The file and the line that a row's number stands for."""
        return self.path, f"{self.unit} {line}"

    def error_at(self, line: int, cause: str) -> InputError:
        path, row = self.place(line)
        return InputError(f"{path}, {row}: {cause}")

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}")

    def warn(self, doubt: str) -> None:
        if self.is_strict:
            raise self.error(doubt)
        warnings.warn(f"{self.path}: {doubt}", InputWarning, stacklevel=4)

    def label(self, column: int) -> str:
        return repr(self.names[column][:60]) if self.names[column] else f"column {column + 1}"

    def setting(self, role: str, column: int) -> str:
        """The key that chooses `column`, ready to be pasted into a description or a call."""
        name = self.names[column]
        is_plain = self.names.count(name) == 1 and name.isprintable() and not {*'"\\'} & {*name}
        return f'{role} = "{name}"' if name and is_plain else f"{role} = {column + 1}"

    def choices(self, role: str, columns: Sequence[int]) -> str:
        """The keys that would choose each of `columns`, with a sample of what it holds."""
        samples = ([*dict.fromkeys(self.sampled(at))][:2] for at in columns)
        return "; ".join(
            f"{self.setting(role, at)} ({', '.join(repr(cell[:40]) for cell in cells)})"
            for at, cells in zip(columns[:_MOST_LISTED], samples, strict=False)
        )

    def named(self, usual: Sequence[Collection[str]]) -> list[int]:
        """The columns whose names are in the first of the `usual` groups that has any."""
        keys = [key(name) for name in self.names]
        groups = ([at for at, name in enumerate(keys) if name in group] for group in usual)
        found = next(filter(None, groups), [])
        return [at for at in found if at != self.spare] or found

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
        found = self.named(usual if chosen is None else [{key(chosen)}])
        if len(found) > 1:
            raise self.ambiguity(role, found)
        if found:
            return found[0]
        if chosen is None:
            return None
        advice = suggestion(chosen, filter(None, self.names))
        if not any(self.names):
            advice = "no header was found, so give a position counted from 1"
        elif self.is_log and not all(self.names):
            cells = zip(self.names, self.sample[0], strict=False)
            first = "; ".join(f"{at}: {x:.30}" for at, (name, x) in enumerate(cells, 1) if not name)
            advice += f". Or give a position, from the first request's {first!r:.600}"
        raise self.error(f"{role}: there is no column {chosen!r}; {advice}")

    def ambiguity(self, role: str, columns: Sequence[int]) -> InputError:
        listed = " and ".join(f"{self.label(at)} (column {at + 1})" for at in columns)
        return self.error(
            f"{listed} could each be the {role}; "
            f"set {role} to one of them: {self.choices(role, columns)}"
        )

    def batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        """These columns of every row that `where` lets through."""
        filters = {self.find("where", name) or 0: wanted for name, wanted in self.where.items()}
        seen: dict[int, set[str]] = {column: set() for column in filters}
        for batch in _one_ahead(self.parsed([*columns, *filters])):
            passing = self._are_text(batch, [*columns, *filters])
            tested = map(as_text, batch.columns[len(columns) :])
            for (column, wanted), cells in zip(filters.items(), tested, strict=True):
                passing &= _among(cells, wanted)
                if len(seen[column]) < _MOST_LISTED:
                    seen[column].update(pc.unique(cells)[:_MOST_LISTED].to_pylist())
            self.rows_read += int(passing.sum())
            if passing.any():
                yield Batch(batch.columns[: len(columns)], batch.lines).kept(passing)
        self.warn_of_skipped()
        if not self.rows_read and any(seen.values()):
            held = "; ".join(f"{self.label(at)} holds {sorted(seen[at])}" for at in seen)
            raise self.error(f"no row matches where = {self.where}; {held:.400}")
        if not self.rows_read:
            raise self.error("it has no rows of data")

    def reject(self, lines: Sequence[int] | Integers, cause: str) -> None:
        """Stop at rows that cannot be read or, on request, count them."""
        if self.is_strict or not self.options.get("skip_bad_rows"):
            raise self.error_at(lines[0], f"{cause}; mend it, or set skip_bad_rows")
        with self._counting:
            self._skipped.append(lines)
            if lines[0] < self._first_skipped[0]:
                self._first_skipped = (lines[0], cause)

    def warn_of_skipped(self) -> None:
        if not self._skipped:
            return
        rows = len(np.unique(np.concatenate(self._skipped)))  # a row may have several faults
        line, cause = self._first_skipped
        path, row = self.place(int(line))
        first = row if path == self.path else f"{path}, {row}"
        self.warn(f"skipped {counted(rows, 'bad row')}; the first is {first}: {cause}")

    def _are_text(self, batch: Batch, columns: Sequence[int]) -> NDArray[np.bool_]:
        """Which rows have no stray byte in a cell that is used. The others are rejected."""
        sound = np.ones(len(batch.lines), bool)
        for column, cells in zip(columns, batch.columns, strict=True):
            if not (len(cells) and _is_text(cells) and NOT_TEXT.encode() in bytes_of(cells)):
                continue
            if (spoilt := np.asarray(pc.match_substring(as_text(cells), NOT_TEXT))).any():
                cause = f"{self.label(column)} has a zero byte, or is not UTF-8 text"
                self.reject(batch.lines[spoilt], cause)
                sound &= ~spoilt
        return sound


def batched(rows: Iterable[tuple[int, Sequence[str]]]) -> Iterator[Batch]:
    """Batches of `rows`, each of which is its number and its cells."""
    remaining = iter(rows)
    while some := list(islice(remaining, 100_000)):
        lines, cells = zip(*some, strict=True)
        columns = [pa.array(column, pa.string()) for column in zip(*cells, strict=True)]
        yield Batch(columns, np.array(lines))


def as_text(cells: Texts) -> Texts:
    """Cells of any type as strings, with a missing one empty. A whole number has all its digits."""
    text = cells if _is_text(cells) else pc.cast(cells, pa.string())
    if pa.types.is_floating(cells.type):
        numbers = cells.cast(pa.float64())
        is_whole = pc.and_(
            pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), float(EXACT_BELOW))
        )
        whole = pc.if_else(is_whole, numbers, 0.0).cast(pa.int64()).cast(pa.string())
        text = pc.if_else(is_whole, whole, text)
    elif pa.types.is_decimal(cells.type):
        text = pc.replace_substring_regex(text, r"\.0+$|(\.\d*[1-9])0+$", r"\1")
    return text.fill_null("") if text.null_count else text


def bytes_of(texts: Texts) -> bytes:
    """The buffer behind an array of strings, in which a search is far quicker than cell by cell."""
    data = texts.buffers()[2]
    return b"" if data is None else data.to_pybytes()


def _is_text(cells: Texts) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def allowed_values(wanted: object) -> list[str]:
    """What one entry of `where` lets through, in lower case."""
    values = wanted if isinstance(wanted, list | tuple | set) else [wanted]
    texts = [str(value).strip().lower() for value in values]
    texts += [f"{value:.0f}" for value in values if type(value) is float and value.is_integer()]
    return texts + [f"{value}.0" for value in values if type(value) is int]


def _among(cells: Texts, wanted: object) -> NDArray[np.bool_]:
    allowed = pa.array(allowed_values(wanted), cells.type)
    return np.asarray(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), allowed))


def _one_ahead(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Parse the next batch on another core while this one is used."""
    thread = ThreadPoolExecutor(1, "geocache reader")
    try:
        coming = thread.submit(lambda: next(batches, None))
        while (batch := coming.result()) is not None:
            coming = thread.submit(lambda: next(batches, None))
            yield batch
    finally:
        thread.shutdown(wait=False)  # it may be waiting on a pipe
