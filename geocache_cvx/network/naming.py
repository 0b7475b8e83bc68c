"""Stations' names, which do not depend on the order of the list of sites."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable

from geocache_cvx.common.errors import InputWarning
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Integers
from geocache_cvx.network.library import numbered
from geocache_cvx.network.points import Points


def station_names(
    tier: str, sites: Points, stations: Integers, kept: Integers
) -> tuple[tuple[str, ...], dict[str, str | None]]:
    """The names of the `kept` stations, and the station that any other name stands for, or None.

    A station is known by its first site, and `stations` has that for every site.
    """
    ids = sites.names or numbered(len(sites))
    cells = defaultdict(list)
    for site, station in enumerate(stations.tolist()):
        cells[station].append(ids[site])
    uses = Counter(name for own in cells.values() for name in set(own))

    def name_of(station: int) -> str:
        name = min(cells[station]) if sites.names else ids[station]
        if uses[name] == 1:
            return name
        return f"{name} ({sites.x[station]:.10g} {sites.y[station]:.10g})"

    rows = kept.tolist()
    names = _numbered_apart(map(name_of, rows))
    if shared := sorted({name for row in rows for name in cells[row] if uses[name] > 1}):
        doubt = (
            f"tier {tier!r}: several stations share {counted(len(shared), 'id')}, such as "
            f"{shared[0]!r}; their positions were added to tell them apart"
        )
        warnings.warn(doubt, InputWarning, stacklevel=6)

    aliases: dict[str, str | None] = dict.fromkeys(ids)
    aliases |= {cell: name for row, name in zip(rows, names, strict=True) for cell in cells[row]}
    # Stored lists may name a station by its first cell, and a repeated id by its place in the list.
    aliases |= zip(_numbered_apart(ids[row] for row in rows), names, strict=True)
    return names, {alias: name for alias, name in aliases.items() if alias != name}


def _numbered_apart(names: Iterable[str]) -> tuple[str, ...]:
    """`names`, with a number after any that was used before."""
    uses: Counter[str] = Counter()
    distinct = []
    for name in names:
        uses[name] += 1
        distinct.append(name if uses[name] == 1 else f"{name} ({uses[name]})")
    return tuple(distinct)
