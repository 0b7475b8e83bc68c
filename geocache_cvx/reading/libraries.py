"""Popularity from a request log or a table of counts."""

import re
import warnings
from typing import Literal, Unpack

import numpy as np

from geocache_cvx.common.disk import PathLike
from geocache_cvx.common.errors import InputWarning, located, one_of
from geocache_cvx.common.values import Array
from geocache_cvx.reading.cells import is_total
from geocache_cvx.files.sniffing import is_number, key
from geocache_cvx.reading.table import Column, Options, TextTable
from geocache_cvx.reading.tally import Tally, tallied
from geocache_cvx.network.library import Library

_THINGS = ("file", "object", "content", "video", "movie", "asset", "page")
ITEM_NAMES = (
    {"item", "itemid", "items"},
    {"id", "name", "filename", "url", "uri", "path", "key", "title"}
    | {*_THINGS, *(f"{thing}id" for thing in _THINGS)},
)
COUNT_WORDS = {"count", "counts", "cnt", "views", "requests", "hits", "plays", "downloads"}
COUNT_NAMES = COUNT_WORDS | {"popularity", "weight", "frequency", "pageviews", "n"}


def read_library(
    path: PathLike,
    *,
    item: Column | None = None,
    count: Column | Literal[False] | None = None,
    size: Column | None = None,
    repeats: Literal["sum", "max"] = "sum",
    **options: Unpack[Options],
) -> Library:
    """A library from a CSV or TSV table, a list of ids or a web server's log, plain or gzip.

    Columns are given by name, or by position counted from 1. Without a `count` column, or with
    `count=False`, a row is one request. Files keep the order in which they first appear.
    """
    one_of("repeats", repeats, ["sum", "max"])
    for name in options:
        one_of("option", name, ["item", "count", "size", "repeats", *Options.__annotations__])
    known = [item, count, size, *COUNT_NAMES, *ITEM_NAMES[0], *ITEM_NAMES[1]]
    table = TextTable(path, known, options)
    sizes = table.find("size", size)
    counts = None if count is False else table.find("count", count, _count_names(table))
    items = _item_column(table, item, taken={counts, sizes})
    if counts == items and count is None:
        counts = None
    if counts is None and repeats == "max":
        raise table.error('repeats = "max" needs a count column')

    tally = tallied(table, items, counts, sizes, np.add if repeats == "sum" else np.maximum)
    if counts is not None:
        tally = _without_totals(table, tally)
    names = tally.items.to_pylist()
    if counts is None and count is None:
        _doubt_rows_as_requests(table, names, tally.counts, taken={items, sizes})
    if sizes is not None and not tally.sizes.all():
        name = names[tally.sizes.argmin()]
        raise table.error(f"{name!r} has size 0 in every row; leave such rows out with where")
    with located(str(path)):
        library = Library(
            tally.counts,
            names=None if items is None else names,
            sizes=None if sizes is None else tally.sizes,
        )
    named = "" if items is None else f"named by {table.label(items)}, "
    if counts is None:
        library._set(_origin=f"{named}{tally.counts.sum():,.0f} rows of one request each")
    else:
        library._set(_origin=f"{named}counted by {table.label(counts)}")
    return library


def _count_names(table: TextTable) -> list[set[str]]:
    """The usual names, and then this table's own that hold such a word, like total_views."""
    own = {
        key(name)
        for at, name in enumerate(table.names)
        if table.shape.is_numeric(at)
        and COUNT_WORDS & {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)}
    }
    return [(COUNT_NAMES | own) - {"n"}, {"n"}]


def _item_column(table: TextTable, item: Column | None, taken: set[int | None]) -> int | None:
    if (found := table.find("item", item, ITEM_NAMES)) is not None:
        return found
    if not (others := [column for column in range(len(table.names)) if column not in taken]):
        return None
    named = [column for column in others if table.names[column]]
    textual = [column for column in others if not table.shape.is_numeric(column)]
    for candidates in (others, named, textual):
        if len(candidates) == 1:
            return candidates[0]
    listed = ", ".join(map(table.label, others[:16]))
    raise table.error(f"cannot tell which column names the files; set item to one of {listed}")


def _doubt_rows_as_requests(
    table: TextTable, names: list[str], counts: Array, taken: set[int | None]
) -> None:
    """A table read as a log, or a header read as a request, would be wrong in silence."""
    some, bare = names[:1000], table.names == ("",) and table.options.get("delimiter") is None
    if bare and all(name.startswith("{") and name.endswith("}") for name in some):
        raise table.error("it holds JSON lines; save the items as a table, or one on each line")
    if bare and all(" " in name and any(map(is_number, name.split())) for name in some):
        _warn(table, 'each whole line was taken for an item; for columns, set delimiter to " "')
    elif len(names) > 1 and counts.max() == 1 and table.shape.delimiter is not None:
        columns = [at for at in range(len(table.names)) if at not in taken]
        if numeric := [table.label(at) for at in columns if table.shape.is_numeric(at)]:
            raise table.error(
                f"every item has just one row; set count to {' or '.join(numeric[:8])}, "
                "or to false if each row is one request"
            )
        _warn(table, "every item has just one row, so all are equally popular")
    elif bare and "header" not in table.options and len(names) > 2:
        stands_out = counts[0] == 1 and not is_number(names[0])
        if stands_out and all(map(is_number, some[1:])):
            _warn(
                table, f"took {names[0][:60]!r} for an item; if it is a header, set header to true"
            )


def _without_totals(table: TextTable, tally: Tally) -> Tally:
    """A row called Total that counts as much as all the others together is no file."""
    called_so = is_total(tally.items)
    with np.errstate(over="ignore"):
        totals = called_so & (tally.counts >= tally.counts[~called_so].sum() * (1 - 1e-6))
    if not totals.any() or called_so.all():
        return tally
    _warn(table, f"left out the row {tally.items[totals.argmax()].as_py()!r}, which is a total")
    return Tally(tally.items.filter(~totals), tally.counts[~totals], tally.sizes[~totals])


def _warn(table: TextTable, doubt: str) -> None:
    warnings.warn(f"{table.path}: {doubt}", InputWarning, stacklevel=4)
