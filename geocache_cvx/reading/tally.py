"""Add up a table's rows by item, in memory that follows the number of distinct items."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geocache_cvx.common import limits
from geocache_cvx.common.values import Array
from geocache_cvx.reading.cells import Numbers, ids, is_no_id
from geocache_cvx.reading.failures import noting_failures
from geocache_cvx.reading.table import Batch, DataTable, Texts, as_text, bytes_of

_ADDRESS = r"(?i)^https?://(?P<host>[^/?#]+?)(?::(?:80|443))?(?:/|$)"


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


def tallied(
    table: DataTable,
    items: int | None,
    counts: int | None,
    sizes: int | None,
    repeats: np.ufunc,
    servers: int | None = None,
) -> Tally:
    """Without a column of `items`, each row is its own item.

    If the column `servers` holds several names, an item is its server's name and its own.
    """
    served: set[str] = set()
    numeric = {at: Numbers(table, at) for at in (counts, sizes) if at is not None}

    def tally_of(batch: Batch) -> Tally:
        cells = dict(zip(numeric, batch.columns[1:], strict=False))
        values: dict[int | None, Array] = {
            at: numeric[at](cells[at], batch.lines) for at in numeric
        }
        ones = np.ones(len(batch.lines))
        named = pa.array(batch.lines) if items is None else batch.columns[0]
        if named.null_count or not pa.types.is_integer(named.type):  # integers are tallied sooner
            named = as_text(named)
        if servers is not None:
            named = on_server(batch.columns[-1], as_text(named), served)
        rows = Tally(named, values.get(counts, ones), values.get(sizes, 0 * ones))
        good = ~np.isnan(rows.counts + rows.sizes)
        if good.all() and not is_no_id((merged := rows.merged(repeats)).items).any():
            return merged
        if (nameless := good & is_no_id(rows.items)).any():
            cell = as_text(rows.items)[nameless.argmax()].as_py()
            table.reject(
                batch.lines[nameless], f"{table.label(items or 0)} is {cell!r}, not an item"
            )
        good &= ~nameless
        return Tally(rows.items.filter(pa.array(good)), rows.counts[good], rows.sizes[good])

    parts: list[Tally] = []
    used = [items or 0, *numeric, *[servers or 0] * (servers is not None)]
    for batch in noting_failures(table, used):
        parts.append(tally_of(batch))
        # Merging when the parts have doubled keeps memory near the number of distinct items.
        if sum(len(part.items) for part in parts) > 2 * len(parts[0].items) + 200_000:
            parts = [Tally.joined(parts).merged(repeats)]
            limits.FILES.check(len(parts[0].items))
    whole = Tally.joined(parts)
    if not len(whole.items):
        raise table.error("it has no row that can be read")
    return Tally(as_names(whole.items, served), whole.counts, whole.sizes).merged(repeats)


def as_names(items: Texts, served: set[str]) -> Texts:
    """An item keeps its server's name only if there are several servers."""
    if any(served):
        items = pc.replace_substring_regex(items, r"^[^\n]*\n" if len(served) == 1 else r"\n", "")
    return ids(items)


def as_files(table: DataTable, items: Texts, *, is_guessed: bool) -> Texts:
    """The file that each item asks for, where a log has several ways to write one."""
    items = _without_methods(items) if is_guessed else items
    return _without_own_host(table, items) if is_guessed or table.is_log else items


def _without_methods(items: Texts) -> Texts:
    """An item such as "GET /a HTTP/1.1" is a whole request, of which only the path is the file."""
    request = r"^[A-Z]+ (\S+) HTTP/[\d.]+$"
    if not pc.all(pc.match_substring_regex(items[:20], request)).as_py():
        return items
    return pc.replace_substring_regex(items, request, r"\1")


def _without_own_host(table: DataTable, items: Texts) -> Texts:
    """HTTP/2 requests are logged with a scheme and a host, beside others that are only paths."""
    if b"://" not in bytes_of(items) or not pc.any(pc.starts_with(items, "/")).as_py():
        return items
    hosts = pc.unique(_hosts(items).drop_null())
    if len(hosts) > 1:
        table.warn(
            f"some requests name one of {len(hosts):,} hosts, and others only a path; those count "
            "as different files, since a path does not say whose it is"
        )
    return pc.replace_substring_regex(items, _ADDRESS, "/") if len(hosts) == 1 else items


def _hosts(items: Texts) -> Texts:
    """Null for an item that is no whole address."""
    return pc.utf8_lower(pc.struct_field(pc.extract_regex(items, _ADDRESS), "host"))


def on_server(servers: Texts, paths: Texts, served: set[str]) -> Texts:
    """Each path after its server's name and a line feed. Those names are added to `served`."""
    distinct = pc.dictionary_encode(as_text(servers))
    names = pc.replace_substring_regex(pc.utf8_lower(distinct.dictionary), r":\d+$|^[-_]$", "")
    served.update(names.to_pylist())
    if not any(names.to_pylist()):
        return paths
    own = names.cast(paths.type).take(distinct.indices)
    if b"://" in bytes_of(paths):
        is_repeated = pc.equal(_hosts(paths), own).fill_null(False)
        paths = pc.if_else(is_repeated, pc.replace_substring_regex(paths, _ADDRESS, "/"), paths)
    joined = pc.binary_join_element_wise(own, paths, pa.scalar("\n", paths.type))
    return pc.if_else(is_no_id(paths), paths, joined)
