"""A log of requests, read in order."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputError, PathLike, located, one_of
from geocache_cvx.common.values import Array, Mask
from geocache_cvx.network.points import Points
from geocache_cvx.network.requests import CodedNames, Requests
from geocache_cvx.reading import columns
from geocache_cvx.reading.cells import Numbers, doubt_look_alikes, doubt_rounded_ids, ids, is_no_id
from geocache_cvx.reading.failures import noting_failures
from geocache_cvx.reading.formats import open_table
from geocache_cvx.reading.formats.joined import Joined
from geocache_cvx.reading.table import Batch, Column, DataTable, Options, Texts, as_text
from geocache_cvx.reading.tally import as_files, as_names, on_server
from geocache_cvx.reading.times import TIME_NAMES, Times, time_columns

_KEYS = ("item", "time", "size", "station", "user", "position", "count", "day_first")


def read_requests(
    path: PathLike,
    *,
    item: Column | None = None,
    time: Column | Literal[False] | None = None,
    size: Column | None = None,
    station: Column | None = None,
    user: Column | None = None,
    position: Sequence[Column] | None = None,
    count: Column | Literal[False] | None = None,
    day_first: bool | None = None,
    **options: Unpack[Options],
) -> Requests:
    """Read a log with a row for each request, in any format that `read_library` reads.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed or a pipe; or a folder or a pattern, for all its files.
    item, size : column, optional
        As for `read_library`.
    time : column or False, optional
        The column by which the rows are sorted, stably. By default, one that holds times. With
        False, or without one, the rows keep their order.
    station, user : column, optional
        The name of the station that each request came to, or of the user who made it.
    position : (column, column), optional
        In place of those: x and y, or longitude and latitude, in the network's `crs`.
    count : False, optional
        Confirms that each row is one request, although a column looks like counts.
    day_first : bool, optional
        Whether 03/04/2026 is in April. It is needed only if no date in the log settles that.
    **options
        The reading keys, as for `read_library`.

    Returns
    -------
    Requests

    Raises
    ------
    InputError
        For a table of counts, or if the file cannot be read with certainty.
    """
    for name in options:
        one_of("option", name, [*_KEYS, *Options.__annotations__])
    if position is not None and (isinstance(position, str) or len(position) != 2):
        raise InputError('position must be two columns, such as ("lon", "lat")')
    known = [item, time, size, station, user, *(position or ()), *columns.COUNT_NAMES]
    known += [name for group in (*columns.ITEM_NAMES, *TIME_NAMES) for name in group]
    table = open_table(path, known, options)

    x, y = position or (None, None)
    chosen = {"size": size, "station": station, "user": user, "x": x, "y": y}
    found = {role: table.find(role, name) for role, name in chosen.items()}
    counts = columns.count_column(table, count)
    taken = {counts, *found.values(), table.find("time", time or None)}
    found["item"] = items = columns.item_column(table, item, taken)
    if items is None or (counts is not None and counts != items):
        raise table.error(
            f"{table.label(counts or 0)} makes it a table of counts, which does not say in what "
            "order the requests came. Give a log with a row for each request, or set count = false "
            "if it is one"
        )
    found["server"] = columns.server_column(table, items) if item is None else None
    roles = {role: at for role, at in found.items() if at is not None}
    moments = time_columns(table, time, set(roles.values()))

    rows = _Rows(table, roles, moments, day_first)
    for batch in noting_failures(table, [*roles.values(), *moments]):
        rows.add(batch)
    log = rows.as_requests(is_item_guessed=item is None)
    if count is None and not (moments and len(log) == len(log.names)):
        used = {*roles.values(), *moments}
        columns.doubt_rows_as_requests(
            table, list(log.names), np.bincount(log.files).astype(float), {*used}
        )
    if not moments and time is None and isinstance(table, Joined):
        table.warn("it has no times, so its files were taken by name; time = false confirms it")
    columns.doubt_variety(table, items, len(log.names), is_counted=False, is_guessed=False)
    return log


class _Rows:
    """The good rows so far. Names are kept as codes, so that a row takes a few bytes."""

    def __init__(
        self, table: DataTable, roles: dict[str, int], moments: list[int], day_first: bool | None
    ) -> None:
        self._table = table
        self._roles = roles
        self._times = Times(table, moments, day_first) if moments else None
        self._readers = {
            role: Numbers(table, at, least=0 if role == "size" else -np.inf, small=role != "size")
            for role, at in roles.items()
            if role in ("size", "x", "y")
        }
        self._names: dict[str, list[Any]] = {
            role: [] for role in ("item", "station", "user") if role in roles
        }
        self._numbers: dict[str, list[Array]] = {role: [] for role in self._readers}
        self._moments: list[Array] = []
        self._served: set[str] = set()
        self._count = 0

    def add(self, batch: Batch) -> None:
        cells = dict(zip(self._roles, batch.columns, strict=False))
        if "server" in cells:
            cells["item"] = on_server(cells["server"], as_text(cells["item"]), self._served)
        numbers = {role: read(cells[role], batch.lines) for role, read in self._readers.items()}
        good = np.ones(len(batch.lines), bool)
        for values in numbers.values():
            good &= ~np.isnan(values)
        if self._times is not None:
            moments = self._times.read(batch.columns[len(self._roles) :], batch.lines)
            good &= ~np.isnan(moments).all(axis=0)
        for role in self._names:
            good &= self._has_name(role, cells[role], batch, good)

        for role, parts in self._names.items():
            parts.append(pc.dictionary_encode(as_text(cells[role]).filter(pa.array(good))))
        for role, values in numbers.items():
            self._numbers[role].append(values[good])
        if self._times is not None:
            self._moments.append(moments[:, good])
        self._count += int(good.sum())
        limits.LOG.check(self._count, "take a shorter stretch of it")

    def as_requests(self, *, is_item_guessed: bool) -> Requests:
        if not self._count:
            raise self._table.error("it has no row that can be read")
        names = as_names(self._distinct("item"), self._served)
        doubt_rounded_ids(self._table.path, names)
        doubt_look_alikes(self._table.path, names)
        items = self._coded("item", as_files(self._table, names, is_guessed=is_item_guessed))
        details: dict[str, Any] = {
            f"{role}s": self._coded(role, ids(self._distinct(role)))
            for role in self._names
            if role != "item"
        }
        numbers = {role: np.concatenate(parts) for role, parts in self._numbers.items()}
        if "size" in numbers:
            largest = np.zeros(len(items.names))
            np.maximum.at(largest, items.codes, numbers["size"])
            details["sizes"] = dict(zip(items.names, largest.tolist(), strict=True))
        if self._times is not None:
            details["times"] = self._times.settled(self._moments)
        with located(str(self._table.path)):
            if "x" in numbers:
                details["positions"] = Points(numbers["x"], numbers["y"])
            return Requests(items, **details)

    def _has_name(self, role: str, cells: Texts, batch: Batch, good: Mask) -> Mask:
        if (lacks := good & is_no_id(cells)).any():
            cell = as_text(cells)[int(lacks.argmax())].as_py()
            label = self._table.label(self._roles[role])
            self._table.reject(batch.lines[lacks], f"{label} is {cell!r}, which names no {role}")
        return np.asarray(~lacks)

    def _distinct(self, role: str) -> Texts:
        """Each batch's distinct names, one batch after another."""
        return pa.concat_arrays(
            [part.dictionary.cast(pa.large_string()) for part in self._names[role]]
        )

    def _coded(self, role: str, names: Texts) -> CodedNames:
        merged = pc.dictionary_encode(names)
        code_of = np.asarray(merged.indices)
        codes = []
        first = 0
        for part in self._names[role]:
            codes.append(code_of[first + np.asarray(part.indices, np.int64)])
            first += len(part.dictionary)
        return CodedNames(np.concatenate(codes), tuple(merged.dictionary.to_pylist()))
