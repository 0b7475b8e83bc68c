"""Stations' lists: a row for each stored file."""

from typing import Any, Unpack

import numpy as np

from geocache_cvx.common.disk import read_record
from geocache_cvx.common.errors import InputError, PathLike
from geocache_cvx.common.source import ByteSource
from geocache_cvx.network.lists import ByStation, lists_in
from geocache_cvx.reading.cells import ids, is_no_id
from geocache_cvx.reading.formats import table_of
from geocache_cvx.reading.table import DataTable, Options
from geocache_cvx.reading.words import key

COLUMNS = ("tier", "station", "item")


def read_lists(path: PathLike, **options: Unpack[Options]) -> ByStation:
    """Read the stations' lists that `plan` or `place` wrote, or your own.

    Parameters
    ----------
    path : str or path
        A table with the columns tier, station and item; or what `--json` printed.
    **options
        The reading keys, as for `read_library`.

    Returns
    -------
    mapping
        By tier and then by station, the names of its files.
    """
    if is_printed(source := ByteSource(path)):
        return printed_lists(source)
    return lists_from(table_of(source, COLUMNS, as_written(source, options)))


def as_written(source: ByteSource, options: Options) -> Options:
    """`options`, with the layout settled if the file starts as ours do, whatever its names."""
    if not source.head.startswith((b"item,", b"tier,station,item\n")):
        return options
    return Options(delimiter=",", header=True) | options


def is_printed(source: ByteSource) -> bool:
    return source.first_character == "{" and b'"lists"' in source.head[:200]


def printed_lists(source: ByteSource) -> ByStation:
    if (lists := lists_in(read_record(source, "plan", sign="lists")["lists"])) is None:
        raise InputError(f"{source.path} is damaged: its lists are not by tier and station")
    return lists


def holds_lists(table: DataTable) -> bool:
    return {*COLUMNS} <= {*map(key, table.names)}


def lists_from(table: DataTable) -> ByStation:
    if "change" in map(key, table.names):
        raise table.error("it holds changes, and not whole lists")
    found: dict[str, dict[str, Any]] = {}
    if not table.sample:  # no station had room
        return found
    for batch in table.batches([table.find(name, name) or 0 for name in COLUMNS]):
        blank = np.logical_or.reduce([*map(is_no_id, batch.columns)])
        if blank.any():
            table.reject(batch.lines[blank], "it needs a tier, a station and an item")
        for tier, station, item in zip(
            *(ids(x).to_pylist() for x in batch.kept(~blank).columns), strict=True
        ):
            found.setdefault(tier, {}).setdefault(station, []).append(item)
    return lists_in(found) or {}
