"""A placement as a table: a row for each file, and a column for each tier."""

from typing import Unpack

import numpy as np

from geocache_cvx.common.errors import InputError, PathLike, located, suggestion
from geocache_cvx.common.source import ByteSource
from geocache_cvx.common.text import as_cell
from geocache_cvx.common.values import Array
from geocache_cvx.network.deployment import Deployment, as_deployment, as_placement
from geocache_cvx.network.lists import ByStation
from geocache_cvx.reading import lists
from geocache_cvx.reading.cells import Numbers, ids
from geocache_cvx.reading.columns import ITEM_NAMES
from geocache_cvx.reading.formats import table_of
from geocache_cvx.reading.table import DataTable, Options
from geocache_cvx.results.solution import Solution


def read_placement(path: PathLike, deployment: Deployment, **options: Unpack[Options]) -> Array:
    """Read a placement from a saved solution, or from a table with a column for each tier.

    The table has a column of item names; files that it leaves out are not stored. Without the
    names, it needs a row for every file, in order.

    Parameters
    ----------
    path : str or path
        The file.
    deployment : Deployment
        The network that the placement is for. Files and tiers are matched by name.
    **options
        The reading keys, as for `read_library`.

    Returns
    -------
    array
        Tiers x files.
    """
    if not isinstance(found := read_placement_or_lists(path, deployment, **options), np.ndarray):
        raise InputError(
            f"{path} holds stations' lists, and not a placement; verify and simulate take lists"
        )
    return found


def read_placement_or_lists(
    path: PathLike, deployment: Deployment, **options: Unpack[Options]
) -> Array | ByStation:
    tiers = as_deployment(deployment).tier_names
    source = ByteSource(path)
    if lists.is_printed(source):
        return lists.printed_lists(source)
    if source.first_character == "{" and not source.head.partition(b"}\n")[2].startswith(b"{"):
        solution = Solution.load(source)
        with located(str(path)):
            return as_placement(deployment, solution)
    known = [*map(as_cell, tiers), *ITEM_NAMES[0], *ITEM_NAMES[1]]
    table = table_of(source, known, lists.as_written(source, options))
    if lists.holds_lists(table) and not {*tiers} <= {*table.names}:
        return lists.lists_from(table)
    return _from_table(table, deployment)


def _from_table(table: DataTable, deployment: Deployment) -> Array:
    tiers = deployment.tier_names
    library = deployment.library
    items, columns = _columns(table, tiers)
    readers = [Numbers(table, column, least=-np.inf, small=True) for column in columns]
    positions = {name.strip(): at for at, name in enumerate(library.names)}
    positions |= {name: at for at, name in enumerate(library.names)}
    placement = np.zeros(deployment.shape)
    seen = np.zeros(len(library), bool)
    rows = 0
    for batch in table.batches([*columns, *items]):
        values = np.array(
            [read(cells, batch.lines) for read, cells in zip(readers, batch.columns, strict=False)]
        )
        names = ids(batch.columns[-1]).to_pylist() if items else library.names[rows:]
        rows += len(batch.lines)
        for name, line, column in zip(names, batch.lines, values.T, strict=False):
            if (file := positions.get(name)) is None:
                table.reject([line], f"no file is named {name!r} ({suggestion(name, positions)})")
            elif seen[file]:
                raise table.error_at(line, f"{name!r} has a row already")
            else:
                placement[:, file] = np.nan_to_num(column)
                seen[file] = True
    if not items and rows != len(library):
        raise table.error(f"it has {rows:,} rows for {len(library):,} files, and no item column")
    return placement


def _columns(table: DataTable, tiers: tuple[str, ...]) -> tuple[list[int], list[int]]:
    """The item column, if there is one, and each tier's."""
    width = len(table.names)
    if not any(table.names) and width - len(tiers) in (0, 1):
        return [0][: width - len(tiers)], list(range(width - len(tiers), width))
    if width > len(tiers) and table.names[0] == "item":  # ours, in which a tier may be "item" too
        table.names = ("", *table.names[1:])
        return [0], [table.find(f"tier {tier!r}", tier) or 0 for tier in tiers]
    columns = [table.find(f"tier {tier!r}", tier) or 0 for tier in tiers]
    item = table.find("item", None, ITEM_NAMES[:2])
    others = [at for at in range(width) if at not in columns and (table.names[at] or at == 0)]
    return [item] if item is not None and item not in columns else others[:1], columns
