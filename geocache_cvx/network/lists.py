"""Lists by the names of tiers, stations and files, and as a matrix of stations x files."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from geocache_cvx.common.errors import InputError, InputWarning, one_of
from geocache_cvx.common.text import counted
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.network.library import Library

if TYPE_CHECKING:
    import pandas as pd

ByStation = Mapping[str, Mapping[str, tuple[str, ...]]]  # tier, then station, then its files
Label = tuple[str, str]  # a station's tier and name


def lists_in(given: Any) -> ByStation | None:
    """The lists that a plan, drawn caches or a mapping holds; None for anything else."""
    lists = getattr(given, "lists", given)
    is_nested = isinstance(lists, Mapping) and all(
        isinstance(tier, Mapping) for tier in lists.values()
    )
    if not is_nested:
        return None
    for stations in lists.values():
        if any(
            isinstance(files, str) or not isinstance(files, Iterable) for files in stations.values()
        ):
            raise InputError("lists must give, by tier and then by station, a list of files")
    return {
        str(tier): {
            str(name): tuple(dict.fromkeys(map(str, files))) for name, files in stations.items()
        }
        for tier, stations in lists.items()
    }


def renamed(lists: ByStation, deployment: Deployment) -> ByStation:
    """With each station under its own name, where the `lists` have another one of its names."""
    layout = deployment.law.layout
    found: dict[str, dict[str, tuple[str, ...]]] = {}
    for tier, stations in lists.items():
        is_known = tier in deployment.tier_names
        known = layout.known_as(deployment.tier(tier)) if layout and is_known else {}
        own = found[tier] = {}
        for given, files in stations.items():
            name = known.get(given) or given
            own[name] = tuple(dict.fromkeys((*own.get(name, ()), *files)))
    return found


def as_matrix(
    lists: ByStation, labels: Sequence[Label], library: Library, *, quiet: bool = False
) -> Any:
    """A sparse stations x files. Stations and files that are gone are left out, with a warning."""
    rows = {label: row for row, label in enumerate(labels)}
    tiers = dict.fromkeys(tier for tier, _ in labels)
    pairs = []
    lost_stations = []
    lost_files: set[str] = set()
    for tier, stations in lists.items():
        one_of("tier in the lists:", tier, tiers)
        for name, files in stations.items():
            if (row := rows.get((tier, name))) is None:
                lost_stations.append(name)
                continue
            positions = [*map(library.position_of, files)]
            pairs += [(row, file) for file in positions if file is not None]
            lost_files.update(file for file, at in zip(files, positions, strict=True) if at is None)
    if lost_stations and len(lost_stations) == sum(map(len, lists.values())):
        raise InputError(
            f"the lists name no station of this network; their first is {lost_stations[0]!r}"
        )
    for lost, what, where in (
        (lost_stations, "station", "network"),
        (sorted(lost_files), "file", "library"),
    ):
        if lost and not (quiet and what == "file"):
            some = counted(len(lost), what)
            note = f"the lists name {some} that this {where} lacks, such as {lost[0]!r}"
            warnings.warn(note, InputWarning, stacklevel=4)
    entries = tuple(np.array(pairs, int).reshape(-1, 2).T)
    return sparse.csr_array((np.ones(len(pairs), bool), entries), (len(labels), len(library)))


def as_lists(stored: Any, labels: Sequence[Label], library: Library) -> ByStation:
    """The inverse of `as_matrix`. Each list has its most popular file first."""
    stored = sparse.csc_array(stored)
    used = np.flatnonzero(np.diff(stored.indptr))
    used = used[np.argsort(-library.popularity[used], kind="stable")]
    matrix = sparse.csr_array(stored[:, used])
    names = np.array(library.names_of(used), object)
    matrix.sort_indices()
    lists: dict[str, dict[str, tuple[str, ...]]] = {tier: {} for tier, _ in labels}
    for (tier, name), files in zip(
        labels, np.split(names[matrix.indices], matrix.indptr[1:-1]), strict=True
    ):
        lists[tier][name] = tuple(files.tolist())
    return lists


def without(lists: ByStation, others: ByStation, stations: ByStation) -> ByStation:
    """For each of `stations`, the files that are in `lists` and not in `others`."""

    def left(tier: str, name: str) -> tuple[str, ...]:
        gone = set(others.get(tier, {}).get(name, ()))
        return tuple(file for file in lists.get(tier, {}).get(name, ()) if file not in gone)

    return {tier: {name: left(tier, name) for name in names} for tier, names in stations.items()}


def as_frame(lists: ByStation) -> "pd.DataFrame":
    import pandas as pd

    labels = [(tier, name) for tier, own in lists.items() for name in own]
    listed = [items for own in lists.values() for items in own.values()]
    stations = pd.DataFrame(labels, columns=["tier", "station"])
    rows = stations.take(np.repeat(np.arange(len(labels)), [*map(len, listed)]))
    return rows.reset_index(drop=True).assign(item=[*chain.from_iterable(listed)])
