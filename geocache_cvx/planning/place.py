"""The paper's interval method: from probabilities to each station's list of files."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from geocache_cvx.common import checks, limits
from geocache_cvx.common.disk import FORMAT_VERSION, csv_text, write_text
from geocache_cvx.common.errors import InputError, PathLike
from geocache_cvx.common.text import columns, figure
from geocache_cvx.common.values import Array, Integers, Report
from geocache_cvx.network.deployment import ROUNDING, Deployment, miss_probability
from geocache_cvx.network.layout import Layout
from geocache_cvx.network.library import numbered
from geocache_cvx.planning.description import Subject
from geocache_cvx.planning.solve import plan_for
from geocache_cvx.results import packing

if TYPE_CHECKING:
    import pandas as pd

SLOT = 2**36  # intervals are whole multiples of 1 / SLOT, so rounding cannot lose or repeat a file


@dataclass(frozen=True, eq=False, repr=False)
class Caches(Report):
    """`lists[tier][station]` holds the names of the files that one station stores.

    For real sites, `hit_probability` is what these very lists achieve; elsewhere it is None.
    `expected_hit_probability` is the mean over all draws. `fullest` is each tier's largest list,
    in files or in the unit of the sizes.
    """

    lists: Mapping[str, Mapping[str, tuple[str, ...]]]
    hit_probability: float | None
    expected_hit_probability: float
    fullest: Mapping[str, float]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each stored file: tier, station, item."""
        import pandas as pd

        rows = [
            (tier, station, item)
            for tier, stations in self.lists.items()
            for station, items in stations.items()
            for item in items
        ]
        return pd.DataFrame(rows, columns=["tier", "station", "item"])

    def save(self, path: PathLike) -> None:
        """Write `to_frame` as CSV."""
        write_text(path, csv_text(self.to_frame()))

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **packing.plain(vars(self), pack=False)}

    def __repr__(self) -> str:
        return f"Caches({sum(map(len, self.lists.values())):,} stations)"

    def __str__(self) -> str:
        lines = [("hit probability, mean over draws", f"{self.expected_hit_probability:.6f}")]
        if self.hit_probability is not None:
            lines.append(("hit probability of these lists", f"{self.hit_probability:.6f}"))
        rows = [
            (tier, f"{len(stations):,}", figure(self.fullest[tier], ",.10g"))
            for tier, stations in self.lists.items()
        ]
        tiers = columns([("tier", "stations", "fullest holds"), *rows], "<>>")
        return f"{columns(lines, '<<')}\n\n{tiers}"


def draw_cache(probabilities: ArrayLike, number: float) -> list[int]:
    """The positions of the files that one station stores, given a random `number` in [0, 1).

    The probabilities are laid end to end, and the files under number, number + 1, ... are stored.
    """
    ends = _ends(checks.numbers("probabilities", probabilities, most=1))
    offset = min(int(checks.number("number", number, most=1) * SLOT), SLOT - 1)
    return [int(file) for file in _drawn(ends, offset)]


def place(
    subject: Subject, placement: Any = None, *, stations: int | None = None, seed: int = 0
) -> Caches:
    """Draw a list of files for each real station, or else for `stations` of each tier (10).

    Without a `placement`, the best one is used. Where files have sizes, a capacity holds on
    average only: a station's total is within one largest file of the mean.
    """
    rng = np.random.default_rng(checks.whole("seed", seed))
    deployment, b = plan_for(subject, placement, "place", own_hit_allowed=True)
    library, layout = deployment.library, deployment.law.layout
    names = _station_names(deployment, b, stations)
    sizes = np.ones(len(library)) if library.sizes is None else library.sizes
    order = np.argsort(sizes, kind="stable")  # neighbours of like size keep the totals even
    items, drawn = np.array(library.names, dtype=object), []
    for row, listed in zip(b, names, strict=True):
        ends = _ends(row[order])
        drawn.append([order[_drawn(ends, at)] for at in rng.integers(SLOT, size=len(listed))])
    tiers = list(zip(deployment.tier_names, names, drawn, strict=True))
    return Caches(
        lists={
            tier: {name: tuple(items[files]) for name, files in zip(listed, caches, strict=True)}
            for tier, listed, caches in tiers
        },
        hit_probability=None if layout is None else _achieved(layout, drawn, library.popularity),
        expected_hit_probability=1 - miss_probability(deployment, b),
        fullest={tier: float(max(sizes[f].sum() for f in caches)) for tier, _, caches in tiers},
    )


def _station_names(
    deployment: Deployment, b: Array, stations: int | None
) -> tuple[tuple[str, ...], ...]:
    layout = deployment.law.layout
    if layout is not None and stations is not None:
        raise InputError("stations does not apply here: every real site gets its list")
    each = checks.whole("stations", 10 if stations is None else stations, least=1)
    limits.SITES.check(each)
    names = (numbered(each),) * len(b) if layout is None else layout.names
    limits.STORED_ITEMS.check(b.sum(axis=1) @ [*map(len, names)])
    return names


def _ends(row: Array) -> Integers:
    """Where each interval ends. A total that is whole but for rounding is made exactly whole."""
    widths = np.round(row * SLOT).astype(np.int64)
    whole = round(row.sum())
    if abs(row.sum() - whole) <= min(ROUNDING * max(whole, 1), 1e-3):
        missing = whole * SLOT - int(widths.sum())
        leeway = np.where(
            (widths > 0) & (widths < SLOT), SLOT - widths if missing > 0 else widths, 0
        )
        widths += np.sign(missing) * np.clip(abs(missing) - np.cumsum(leeway) + leeway, 0, leeway)
    return np.cumsum(widths)


def _drawn(ends: Integers, offset: int) -> Integers:
    return np.searchsorted(ends, np.arange(offset, ends[-1], SLOT), side="right")


def _achieved(layout: Layout, drawn: list[list[Integers]], popularity: Array) -> float:
    """The users' mean of the popularity of all that their stations hold together."""
    caches = [files for tier in drawn for files in tier]
    starts, stored = np.cumsum([0, *map(len, caches)]), np.concatenate(caches)
    holds = sparse.csr_array(
        (np.ones(len(stored), bool), stored, starts), (len(caches), len(popularity))
    )
    firsts = np.cumsum([0, *map(len, drawn)])
    tags = np.random.default_rng(0).integers(2**63, size=len(caches), dtype=np.uint64)
    per_user = layout.counts.mean(axis=0) @ [max(map(len, tier)) + 1 for tier in drawn]
    total, step = 0.0, max(1, int(2e7 / (per_user + 1)))
    for start in range(0, len(layout.users), step):
        chosen = layout.by_position[start : start + step]
        links = layout.links(chosen)
        users = np.concatenate([tier.users for tier in links])
        covering = np.concatenate(
            [tier.stations + at for tier, at in zip(links, firsts, strict=False)]
        )
        sees = sparse.csr_array(
            (np.ones(len(users), bool), (users, covering)), (len(chosen), len(caches))
        )
        # Users under the same stations have the same sum of random tags, and are counted once.
        _, first, labels = np.unique(sees @ tags, return_index=True, return_inverse=True)
        total += np.bincount(labels, layout.weights[chosen]) @ ((sees[first] @ holds) @ popularity)
    return min(float(total), 1.0)
