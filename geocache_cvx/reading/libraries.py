"""Popularity from a request log or a table of counts."""

from typing import Any, Literal, Unpack

import numpy as np
import pyarrow.compute as pc

from geocache_cvx.common.errors import PathLike, located, one_of
from geocache_cvx.common.spans import Span
from geocache_cvx.network.library import Library, with_origin
from geocache_cvx.reading import columns
from geocache_cvx.reading.cells import doubt_look_alikes, doubt_rounded_ids
from geocache_cvx.reading.formats import open_table
from geocache_cvx.reading.requests import read_requests
from geocache_cvx.reading.table import Column, DataTable, Options
from geocache_cvx.reading.tally import Tally, as_files, tallied

# Wider than `cells.is_total`, because here the count must confirm the name.
_SUMS = r"(?i)^((grand |sub-?)?totals?( g.n.ral)?|sum(me)?|gesamt\w*|all|null):?$"


def read_library(
    path: PathLike,
    *,
    item: Column | None = None,
    count: Column | Literal[False] | None = None,
    size: Column | None = None,
    repeats: Literal["sum", "max"] = "sum",
    half_life: float | str | None = None,
    time: Column | Literal[False] | None = None,
    day_first: bool | None = None,
    **options: Unpack[Options],
) -> Library:
    """Read a library from a request log or a table of counts, in any supported format.

    Files keep the order in which they first appear. A column is given by its name, or by its
    position counted from 1.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed or a pipe; or a folder or a pattern, for all its files.
    item : column, optional
        The column that names the files. By default, one with a usual name, or with paths.
    count : column or False, optional
        The column of counts, or False if each row is one request.
    size : column, optional
        The column of sizes, in the unit of the capacities. By default, all files take one slot.
    repeats : {"sum", "max"}, default "sum"
        What counts for an item that stands in several rows.
    half_life : float or str, optional
        For a log: after how long a request counts half, in seconds or such as "3d" or
        "5000 requests". `backtest` finds a good one. By default, all count the same.
    time, day_first : optional
        With `half_life`, as for `read_requests`.
    **options
        `where`, `header`, `delimiter`, `decimal`, `encoding`, `sheet` and `skip_bad_rows`, as
        under "Reading keys" in the manual.

    Returns
    -------
    Library

    Raises
    ------
    InputError
        If the file cannot be read with certainty. The message names the key that settles it. A
        lesser doubt gives an `InputWarning`.
    """
    one_of("repeats", repeats, ["sum", "max"])
    for name in options:
        one_of("option", name, ["item", "count", "size", "repeats", *Options.__annotations__])
    if half_life is not None:
        span = Span.of("half_life", half_life)
        keys: Any = {"item": item, "count": count, "size": size, "day_first": day_first}
        log = read_requests(path, time=time, **keys, **options)
        with located(str(path)):
            library = log.library(half_life=half_life)
        return with_origin(library, f"{len(log):,} requests with a half-life of {span}")
    known = [item, count, size, *columns.COUNT_NAMES, *frozenset().union(*columns.ITEM_NAMES)]
    table = open_table(path, known, options)
    sizes = table.find("size", size)
    counts = columns.count_column(table, count)
    items = columns.item_column(table, item, taken={counts, sizes})
    servers = None if items is None or item is not None else columns.server_column(table, items)
    if counts == items and count is None:
        counts = None
    if counts is None and repeats == "max":
        raise table.error('repeats = "max" needs a count column')

    how = np.add if repeats == "sum" else np.maximum
    tally = tallied(table, items, counts, sizes, how, servers)
    if counts in table.merged and repeats == "sum":
        advice = 'if its rows are one item\'s, set repeats = "max"'
        table.warn(f"a merged cell in {table.label(counts or 0)} counts in each row; {advice}")
    if counts is not None:
        tally = _without_totals(table, tally)
    if (
        items is not None
        and (paths := as_files(table, tally.items, is_guessed=item is None)) is not tally.items
    ):
        tally = Tally(paths, tally.counts, tally.sizes).merged(how)
    names = tally.items.to_pylist()
    if counts is None and count is None:
        columns.doubt_rows_as_requests(table, names, tally.counts, taken={items, sizes})
    if items is not None:
        columns.doubt_variety(
            table, items, len(names), is_counted=counts is not None, is_guessed=item is None
        )
        doubt_rounded_ids(path, tally.items)
        doubt_look_alikes(path, tally.items)
    if sizes is not None and not tally.sizes.all():
        name = names[tally.sizes.argmin()]
        raise table.error(
            f"{name!r} has size 0 in every row; remove it, or keep only the rows that "
            "sent something, such as with where = { status = 200 }"
        )
    with located(str(path)):
        library = Library(
            tally.counts,
            names=None if items is None else names,
            sizes=None if sizes is None else tally.sizes,
        )
    named = "" if items is None else f"named by {table.label(items)}, "
    if counts is None:
        return with_origin(library, f"{named}{tally.counts.sum():,.0f} rows of one request each")
    return with_origin(library, f"{named}counted by {table.label(counts)}")


def _without_totals(table: DataTable, tally: Tally) -> Tally:
    """A row called Total that counts as much as all the others together is no file."""
    called_so = np.asarray(pc.match_substring_regex(tally.items, _SUMS))
    with np.errstate(over="ignore"):
        totals = called_so & (tally.counts >= tally.counts[~called_so].sum() * (1 - 1e-6))
    if not totals.any() or called_so.all():
        return tally
    table.warn(f"left out the row {tally.items[totals.argmax()].as_py()!r}, which is a total")
    return Tally(tally.items.filter(~totals), tally.counts[~totals], tally.sizes[~totals])
