"""Popularity from a request log or a table of counts."""

from typing import Literal, Unpack

import numpy as np
import pyarrow.compute as pc

from geocache_cvx.common.errors import PathLike, located, one_of
from geocache_cvx.common.source import ByteSource
from geocache_cvx.common.values import Array
from geocache_cvx.network.library import Library, with_origin
from geocache_cvx.reading import columns
from geocache_cvx.reading.formats import open_table
from geocache_cvx.reading.table import Column, Options, Table
from geocache_cvx.reading.tally import Tally, tallied
from geocache_cvx.reading.words import is_number

# Wider than `cells.is_total`, because here the count must confirm the name.
_SUMS = r"(?i)^((grand |sub-?)?totals?( g.n.ral)?|sum(me)?|gesamt\w*|all|null):?$"


def read_library(
    path: PathLike,
    *,
    item: Column | None = None,
    count: Column | Literal[False] | None = None,
    size: Column | None = None,
    repeats: Literal["sum", "max"] = "sum",
    **options: Unpack[Options],
) -> Library:
    """Read a library from a request log or a table of counts, in any supported format.

    Files keep the order in which they first appear. A column is given by its name, or by its
    position counted from 1.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed or a pipe.
    item : column, optional
        The column that names the files. By default, one with a usual name.
    count : column or False, optional
        The column of counts, or False if each row is one request.
    size : column, optional
        The column of sizes, in the unit of the capacities. By default, all files take one slot.
    repeats : {"sum", "max"}, default "sum"
        What counts for an item that stands in several rows.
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
    known = [item, count, size, *columns.COUNT_NAMES, *frozenset().union(*columns.ITEM_NAMES)]
    table = open_table(ByteSource(path), known, options)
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
    if counts is not None:
        tally = _without_totals(table, tally)
    if item is None and items is not None:
        tally = _without_methods(tally, how)
        if len(tally.items) == 1 < len(table.names) and len(table.sample) >= 20:
            table.warn(f"{table.label(items)} names just one file; set item if that is wrong")
    names = tally.items.to_pylist()
    if counts is None and count is None:
        _doubt_rows_as_requests(table, names, tally.counts, taken={items, sizes})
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


def _doubt_rows_as_requests(
    table: Table, names: list[str], counts: Array, taken: set[int | None]
) -> None:
    """A table read as a log, or a header read as a request, would be wrong in silence."""
    some, bare = names[:1000], table.names == ("",) and table.options.get("delimiter") is None
    if bare and all(" " in name and any(map(is_number, name.split())) for name in some):
        table.warn('each whole line was taken for an item; for columns, set delimiter to " "')
    elif len(names) > 1 and counts.max() == 1 and not table.is_log:
        unused = [at for at in range(len(table.names)) if at not in taken]
        numeric = [at for at in unused if table.is_numeric(at)]
        amounts = [at for at in numeric if not columns.is_rank(table, at)]
        if numeric and not amounts:
            raise table.error(
                f"every item has just one row, and {table.label(numeric[0])} looks like a rank, "
                "which is no count; for a ranked list use zipf with names, or else set count"
            )
        if amounts:
            listed = " or ".join(map(table.label, amounts[:8]))
            raise table.error(
                f"every item has just one row; set count to {listed}, as in "
                f"{table.setting('count', amounts[0])}, or count = false if a row is one request"
            )
        table.warn("every item has just one row, so all are equally popular")
    elif bare and "header" not in table.options and len(names) > 2:
        stands_out = counts[0] == 1 and not is_number(names[0])
        if stands_out and all(map(is_number, some[1:])):
            table.warn(f"took {names[0][:60]!r} for an item; if it is a header, set header to true")
    else:
        filtered = {table.find("where", name) for name in table.where}
        columns.doubt_unused_counts(table, taken | filtered)


def _without_methods(tally: Tally, repeats: np.ufunc) -> Tally:
    """An item such as "GET /a HTTP/1.1" is a whole request, of which only the path is the file."""
    request = r"^[A-Z]+ (\S+) HTTP/[\d.]+$"
    if not pc.all(pc.match_substring_regex(tally.items[:20], request)).as_py():
        return tally
    paths = pc.replace_substring_regex(tally.items, request, r"\1")
    return Tally(paths, tally.counts, tally.sizes).merged(repeats)


def _without_totals(table: Table, tally: Tally) -> Tally:
    """A row called Total that counts as much as all the others together is no file."""
    called_so = np.asarray(pc.match_substring_regex(tally.items, _SUMS))
    with np.errstate(over="ignore"):
        totals = called_so & (tally.counts >= tally.counts[~called_so].sum() * (1 - 1e-6))
    if not totals.any() or called_so.all():
        return tally
    table.warn(f"left out the row {tally.items[totals.argmax()].as_py()!r}, which is a total")
    return Tally(tally.items.filter(~totals), tally.counts[~totals], tally.sizes[~totals])
