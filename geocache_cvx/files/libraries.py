"""Popularity from a request log or a table of counts."""

import warnings
from dataclasses import dataclass
from typing import Literal, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geocache_cvx.common import limits
from geocache_cvx.common.disk import PathLike
from geocache_cvx.common.errors import InputWarning, located, one_of
from geocache_cvx.common.values import Array
from geocache_cvx.files.cells import Numbers, ids, is_no_id, is_total
from geocache_cvx.files.sniffing import is_number
from geocache_cvx.files.tables import Batch, Column, Options, Texts, TextTable
from geocache_cvx.network.library import Library

_THINGS = ("file", "object", "content", "video", "movie", "asset", "page")
ITEM_NAMES = (
    {"item", "itemid", "items"},
    {"id", "name", "filename", "url", "uri", "path", "key", "title"}
    | {*_THINGS, *(f"{thing}id" for thing in _THINGS)},
)
COUNT_NAMES = {"count", "counts", "views", "requests", "hits", "plays", "downloads", "popularity"}
COUNT_NAMES |= {"weight", "frequency", "viewcount", "requestcount", "pageviews"}


@dataclass(frozen=True)
class Tally:
    """Items with their counts and sizes. A row each before `merged`, and an item each after."""

    items: Texts
    counts: Array
    sizes: Array

    def merged(self, repeats: np.ufunc) -> "Tally":
        distinct = pc.dictionary_encode(self.items)
        codes = np.asarray(distinct.indices)
        counts, sizes = np.zeros((2, len(distinct.dictionary)))
        with np.errstate(over="ignore"):
            repeats.at(counts, codes, self.counts)
        if self.sizes.any():
            np.maximum.at(sizes, codes, self.sizes)
        return Tally(distinct.dictionary, counts, sizes)

    @classmethod
    def joined(cls, parts: list["Tally"]) -> "Tally":
        return cls(
            pa.concat_arrays([part.items.cast(pa.large_string()) for part in parts]),
            np.concatenate([part.counts for part in parts]),
            np.concatenate([part.sizes for part in parts]),
        )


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
    known = [item, count, size, *COUNT_NAMES, *ITEM_NAMES[0], *ITEM_NAMES[1]]
    table = TextTable(path, known, options)
    counts = None if count is False else table.find("count", count, [COUNT_NAMES])
    sizes = table.find("size", size)
    items = _item_column(table, item, taken={counts, sizes})
    if counts == items and count is None:
        counts = None
    if counts is None and repeats == "max":
        raise table.error('repeats = "max" needs a count column')

    tally = _tallied(table, items, counts, sizes, np.add if repeats == "sum" else np.maximum)
    names = tally.items.to_pylist()
    if counts is None and count is None:
        _doubt_rows_as_requests(table, names, tally.counts, taken={items, sizes})
    kept = slice(len(names) - _ends_in_a_total(table, names, tally.counts))
    if sizes is not None and not tally.sizes[kept].all():
        name = names[tally.sizes[kept].argmin()]
        raise table.error(f"{name!r} has size 0 in every row; leave such rows out with where")
    with located(str(path)):
        return Library(
            tally.counts[kept],
            names=names[kept],
            sizes=None if sizes is None else tally.sizes[kept],
        )


def _item_column(table: TextTable, item: Column | None, taken: set[int | None]) -> int:
    if (found := table.find("item", item, ITEM_NAMES)) is not None:
        return found
    others = [column for column in range(len(table.names)) if column not in taken]
    named = [column for column in others if table.names[column]]
    textual = [column for column in others if not table.shape.is_numeric(column)]
    for candidates in (others, named, textual):
        if len(candidates) == 1:
            return candidates[0]
    listed = ", ".join(map(table.label, others[:16]))
    raise table.error(f"cannot tell which column names the files; set item to one of {listed}")


def _tallied(
    table: TextTable, items: int, counts: int | None, sizes: int | None, repeats: np.ufunc
) -> Tally:
    numeric = {at: Numbers(table, at) for at in (counts, sizes) if at is not None}

    def tally_of(batch: Batch) -> Tally:
        cells = dict(zip(numeric, batch.columns[1:], strict=True))
        values: dict[int | None, Array] = {
            at: numeric[at](cells[at], batch.lines) for at in numeric
        }
        ones = np.ones(len(batch.lines))
        rows = Tally(batch.columns[0], values.get(counts, ones), values.get(sizes, 0 * ones))
        good = ~np.isnan(rows.counts + rows.sizes)
        if good.all() and not is_no_id((merged := rows.merged(repeats)).items).any():
            return merged
        if (nameless := good & is_no_id(rows.items)).any():
            cell = rows.items[nameless.argmax()].as_py()
            table.reject(batch.lines[nameless], f"{table.label(items)} is {cell!r}, not an item")
        good &= ~nameless
        return Tally(rows.items.filter(pa.array(good)), rows.counts[good], rows.sizes[good])

    parts: list[Tally] = []
    for batch in table.batches([items, *numeric]):
        parts.append(tally_of(batch))
        # Merging when the parts have doubled keeps memory near the number of distinct items.
        if sum(len(part.items) for part in parts) > 2 * len(parts[0].items) + 200_000:
            parts = [Tally.joined(parts).merged(repeats)]
            limits.FILES.check(len(parts[0].items))
    whole = Tally.joined(parts)
    if not len(whole.items):
        raise table.error("it has no row that can be read")
    return Tally(ids(whole.items), whole.counts, whole.sizes).merged(repeats)


def _doubt_rows_as_requests(
    table: TextTable, names: list[str], counts: Array, taken: set[int | None]
) -> None:
    """A count table read as a log, or a header read as a request, would be wrong in silence."""
    doubt = None
    if len(names) > 1 and counts.max() == 1 and table.shape.delimiter is not None:
        columns = [at for at in range(len(table.names)) if at not in taken]
        if numeric := [table.label(at) for at in columns if table.shape.is_numeric(at)]:
            raise table.error(
                f"every item has just one row; set count to {' or '.join(numeric[:8])}, "
                "or to false if each row is one request"
            )
        doubt = "every item has just one row, so all are equally popular"
    elif not any(table.names) and "header" not in table.options and len(names) > 2:
        stands_out = counts[0] == 1 and not is_number(names[0])
        if stands_out and all(map(is_number, names[1:1000])):
            doubt = f"took {names[0][:60]!r} for an item; if it is a header, set header to true"
    if doubt:
        warnings.warn(f"{table.path}: {doubt}", InputWarning, stacklevel=3)


def _ends_in_a_total(table: TextTable, names: list[str], counts: Array) -> bool:
    with np.errstate(over="ignore"):
        adds_up = len(names) > 2 and bool(np.isclose(counts[-1], counts[:-1].sum()))
    if ends_so := adds_up and bool(is_total(pa.array(names[-1:]))[0]):
        message = f"{table.path}: left out the row {names[-1]!r}, which is the sum of the others"
        warnings.warn(message, InputWarning, stacklevel=3)
    return ends_so
