"""The paper's interval method: from probabilities to each station's list of files."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from geocache_cvx.common import checks, limits
from geocache_cvx.common.disk import FORMAT_VERSION, csv_text, write_text
from geocache_cvx.common.errors import InputError, InputWarning, PathLike
from geocache_cvx.common.tables import Part, Table, facts
from geocache_cvx.common.text import figure
from geocache_cvx.common.values import Array, Integers, Report
from geocache_cvx.models.description import Subject, as_description
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.models.variables import OwnHit
from geocache_cvx.network.deployment import ROUNDING, Deployment
from geocache_cvx.network.library import numbered
from geocache_cvx.network.lists import as_frame
from geocache_cvx.planning.measure import Measure, variant_lines
from geocache_cvx.results import packing
from geocache_cvx.stations.regions import Regions

if TYPE_CHECKING:
    import pandas as pd

SLOT = 2**36  # intervals are whole multiples of 1 / SLOT, so rounding cannot lose or repeat a file


@dataclass(frozen=True, eq=False, repr=False)
class Caches(Report):
    """What `place` returns: lists that were drawn at random.

    Attributes
    ----------
    lists : mapping
        `lists[tier][station]` holds the names of that station's files.
    hit_probability : float or None
        What these very lists achieve, on real sites.
    expected_hit_probability : float
        The mean over all draws.
    fullest : mapping of str to float
        Each tier's largest list, in files or in the unit of the sizes.
    objective : float or None
        A variant's objective at the placement.
    broken : tuple of str
        The constraints that the placement breaks.
    hit_measure : str or None
        What a hit is, if a term has redefined it.
    """

    lists: Mapping[str, Mapping[str, tuple[str, ...]]]
    hit_probability: float | None
    expected_hit_probability: float
    fullest: Mapping[str, float]
    objective: float | None = None
    broken: tuple[str, ...] = ()
    hit_measure: str | None = None

    def to_frame(self) -> "pd.DataFrame":
        """A row for each stored file: tier, station, item."""
        return as_frame(self.lists)

    def save(self, path: PathLike) -> None:
        """Write `to_frame` as CSV.

        Parameters
        ----------
        path : str or path
            The file.
        """
        write_text(path, csv_text(self.to_frame()))

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `--json` prints them."""
        return {"format_version": FORMAT_VERSION, **packing.plain(vars(self), pack=False)}

    def __repr__(self) -> str:
        return f"Caches({sum(map(len, self.lists.values())):,} stations)"

    def _parts(self) -> list[Part]:
        lines = [("hit probability, mean over draws", f"{self.expected_hit_probability:.6f}")]
        lines = [] if np.isnan(self.expected_hit_probability) else lines
        lines += variant_lines(self.objective, self.broken, self.hit_measure)
        if self.hit_probability is not None:
            lines.append(("hit probability of these lists", f"{self.hit_probability:.6f}"))
        rows = [
            (tier, f"{len(stations):,}", figure(self.fullest[tier], ",.10g"))
            for tier, stations in self.lists.items()
        ]
        tiers = Table([("tier", "stations", "fullest holds"), *rows], "<>>")
        return [facts(lines), tiers]


def draw_cache(probabilities: ArrayLike, number: float) -> list[int]:
    """The positions of the files that one station stores, given a random `number` in [0, 1).

    The probabilities are laid end to end, and the files under number, number + 1, ... are stored.

    Parameters
    ----------
    probabilities : list of float
        One tier's row of a placement.
    number : float
        A random number in [0, 1).

    Returns
    -------
    list of int

    Examples
    --------
    >>> geo.draw_cache([1, 0.64, 0.44, 0.40, 0.28, 0.24], 0.68)
    [0, 2, 4]
    """
    ends = _ends(checks.numbers("probabilities", probabilities, most=1))
    offset = min(int(checks.number("number", number, most=1) * SLOT), SLOT - 1)
    return [int(file) for file in _drawn(ends, offset)]


def place(
    subject: Subject,
    placement: Any = None,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    stations: int | None = None,
    seed: int = 0,
) -> Caches:
    """Draw a list of files for each station, independently, by the paper's interval method.

    Where files have sizes, a capacity holds on average only: a station's total is within one
    largest file of the mean. For real sites, `plan` gives better lists that always fit.

    Parameters
    ----------
    subject : Deployment or Description
        The network, and any objective and constraints.
    placement : placement, optional
        The probabilities to draw by. By default, the best.
    objective, constraints : optional
        A variant's terms, as for `solve`.
    stations : int, default 10
        How many lists to draw for each tier, where there are no real sites.
    seed : int, default 0
        The same seed gives the same lists.

    Returns
    -------
    Caches
    """
    rng = np.random.default_rng(checks.whole("seed", seed))
    measure = Measure(as_description(subject, objective, constraints))
    deployment = measure.description.deployment
    own_hit = measure.own_hit
    if not (getattr(placement, "whole_files", True) and (own_hit is None or own_hit.whole_files)):
        name = placement.hit_measure if own_hit is None else own_hit.name
        raise InputError(
            f"place does not apply: a hit is here the {name}, and stations hold fractions"
        )
    b, score = measure.chosen(placement)
    library = deployment.library
    names = _station_names(deployment, b, stations)
    if deployment.law.layout and any(own is not None for own in deployment.law.layout.capacities):
        warnings.warn(
            "place heeds each tier's capacity, and not each station's; plan does", InputWarning, 2
        )
    sizes = np.ones(len(library)) if library.sizes is None else library.sizes
    order = np.argsort(sizes, kind="stable")  # neighbours of like size keep the totals even
    items = np.array(library.names, dtype=object)
    drawn = []
    for row, listed in zip(b, names, strict=True):
        offsets = rng.integers(SLOT, size=len(listed))
        drawn.append([order[files] for files in drawn_lists(row[order], offsets)])
    tiers = list(zip(deployment.tier_names, names, drawn, strict=True))
    return Caches(
        lists={
            tier: {name: tuple(items[files]) for name, files in zip(listed, caches, strict=True)}
            for tier, listed, caches in tiers
        },
        hit_probability=_of_lists(deployment, own_hit, drawn),
        expected_hit_probability=score.hit_probability,
        objective=score.objective,
        broken=score.broken,
        hit_measure=own_hit.name if own_hit else None,
        fullest={tier: float(max(sizes[f].sum() for f in caches)) for tier, _, caches in tiers},
    )


def drawn_lists(row: Array, offsets: Integers) -> list[Integers]:
    """The files of a station at each of the `offsets`, which are below `SLOT`."""
    ends = _ends(row)
    return [_drawn(ends, offset) for offset in offsets.tolist()]


def _of_lists(
    deployment: Deployment, own_hit: OwnHit | None, drawn: list[list[Integers]]
) -> float | None:
    """What these very lists achieve, if every kind of user stands among the real sites."""
    everyone = [(1.0, deployment.library.popularity, deployment)]
    audiences = everyone if own_hit is None else own_hit.audiences
    layout = deployment.law.layout
    if layout is not None and not layout.counts.any():
        return 0.0
    if layout is None or not audiences or any(seen is not deployment for *_, seen in audiences):
        return None
    regions = Regions.of(layout)
    caches = [files for tier in drawn for files in tier]
    starts = np.cumsum([0, *map(len, caches)])
    files = np.concatenate(caches)
    stored = sparse.csr_array(
        (np.ones(len(files), bool), files, starts), (len(caches), deployment.shape[1])
    )
    hits = [min(float(regions.weights @ regions.hits(stored, a)), 1.0) for _, a, _ in audiences]
    return (
        min(hits)
        if own_hit and own_hit.worst
        else float(np.dot([each[0] for each in audiences], hits))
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
