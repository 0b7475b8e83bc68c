"""What a table of any format offers: named columns, in batches, with a number for every row."""

import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError, InputWarning, PathLike, suggestion
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Integers
from geocache_cvx.reading.words import is_numeric, key

Column = str | int  # a name, or a position counted from 1
Texts = Any  # a pyarrow array: of strings or, from a format that has types, of numbers
SAMPLE = 200  # rows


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


class Table(ABC):
    """An open table. `names` are empty without a header, and `sample` has its first rows.

    In a format that `is_log`, the columns are known and a row is one request.
    """

    is_log = False
    unit = "line"
    delimiter: str | None = None
    names: tuple[str, ...]
    sample: Sequence[Sequence[str]] = ()

    def __init__(self, path: PathLike, options: Options) -> None:
        self.path, self.options, self.where = path, options, dict(options.get("where") or {})
        self._skipped, self._first_skipped, self._counting = 0, (np.inf, ""), threading.Lock()

    @abstractmethod
    def parsed(self, columns: Sequence[int]) -> Iterator[Batch]:
        """These columns of every row."""

    def sampled(self, column: int) -> list[str]:
        """The column's first cells that are not blank."""
        return [cell for row in self.sample if column < len(row) and (cell := row[column].strip())]

    def is_numeric(self, column: int) -> bool:
        return is_numeric(self.sample, column)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}")

    def warn(self, doubt: str) -> None:
        warnings.warn(f"{self.path}: {doubt}", InputWarning, stacklevel=4)

    def label(self, column: int) -> str:
        return repr(self.names[column][:60]) if self.names[column] else f"column {column + 1}"

    def setting(self, role: str, column: int) -> str:
        """The key that chooses `column`, ready to be pasted into a description or a call."""
        name = self.names[column]
        is_plain = self.names.count(name) == 1 and name.isprintable() and not {*'"\\'} & {*name}
        return f'{role} = "{name}"' if name and is_plain else f"{role} = {column + 1}"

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
                example = self.setting(role, found[0])
                raise self.error(
                    f"{listed} could each be the {role}; set {role} to one of them, as in {example}"
                )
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
        rows = 0
        for batch in _one_ahead(self.parsed([*columns, *filters])):
            passing = np.ones(len(batch.lines), bool)
            tested = map(as_text, batch.columns[len(columns) :])
            for (column, wanted), cells in zip(filters.items(), tested, strict=True):
                passing &= _among(cells, wanted)
                if len(seen[column]) < 12:
                    seen[column].update(pc.unique(cells)[:12].to_pylist())
            rows += int(passing.sum())
            if passing.any():
                yield Batch(batch.columns[: len(columns)], batch.lines).kept(passing)
        if self._skipped:
            skipped = counted(self._skipped, "bad row")
            self.warn(f"skipped {skipped}; the first is {self._first_skipped[1]}")
        if not rows and any(seen.values()):
            held = "; ".join(f"{self.label(at)} holds {sorted(seen[at])}" for at in seen)
            raise self.error(f"no row matches where = {self.where}; {held:.400}")
        if not rows:
            raise self.error("it has no rows of data")

    def reject(self, lines: Sequence[int] | Integers, cause: str) -> None:
        """Stop at rows that cannot be read or, on request, count them."""
        first = f"{self.unit} {lines[0]}: {cause}"
        if not self.options.get("skip_bad_rows"):
            raise InputError(f"{self.path}, {first}; mend it, or set skip_bad_rows")
        with self._counting:  # the parsing thread rejects rows too
            self._skipped += len(lines)
            self._first_skipped = min(self._first_skipped, (lines[0], first))


def batched(rows: Iterable[tuple[int, Sequence[str]]]) -> Iterator[Batch]:
    """Batches of `rows`, each of which is its number and its cells."""
    remaining = iter(rows)
    while some := list(islice(remaining, 100_000)):
        lines, cells = zip(*some, strict=True)
        columns = [pa.array(column, pa.string()) for column in zip(*cells, strict=True)]
        yield Batch(columns, np.array(lines))


def as_text(cells: Texts) -> Texts:
    """Cells of any type as strings, with a missing one empty."""
    is_text = pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)
    text = cells if is_text else pc.cast(cells, pa.string())
    return text.fill_null("") if text.null_count else text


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
