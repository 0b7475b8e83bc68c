"""A library and the tiers of stations that cache it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError, NotConvexError, one_of
from geocache_cvx.common.tables import Part, Table
from geocache_cvx.common.text import figure
from geocache_cvx.common.values import Array, ByTier, Report
from geocache_cvx.network.coverage import Coupling, Coverage, Dose
from geocache_cvx.network.curves import Curve
from geocache_cvx.network.joint import joint_law
from geocache_cvx.network.library import Library, labels_of
from geocache_cvx.network.measured import beside_poisson

ROUNDING = 1e-6  # how far outside [0, 1] a given probability may lie and be taken as rounding


@dataclass(frozen=True)
class Tier:
    """One kind of station, such as the macro cells.

    Parameters
    ----------
    name : str
        What results call it.
    capacity : float or None
        What one station stores, in files or in the unit of the library's sizes. None leaves that to
        a variant.
    coverage : law, optional
        How many of its stations reach a user, such as `Poisson`. Leave it out if the joint law says
        that, or if your terms have a hit formula of their own.
    """

    name: str
    capacity: float | None
    coverage: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"a tier's name must be some text, not {self.name!r}")
        if self.capacity is not None:
            checks.number(f"tier {self.name!r}: capacity", self.capacity)


@dataclass(frozen=True, eq=False, init=False)
class Deployment(Report):
    """A cellular network: a library of files, and the tiers of stations that cache them.

    Parameters
    ----------
    library : Library
        The files and their popularity.
    tiers : list of Tier
        The kinds of station, from 1 to 32 of them.
    coverage : joint law, optional
        `MOrNone`, `Table`, `Sites` or `Interference`. By default, the tiers are independent.

    Examples
    --------
    >>> cells = geo.Tier("cells", 10, geo.Poisson(mean=3))
    >>> geo.Deployment(geo.Library.zipf(0.8, files=100), [cells]).shape
    (1, 100)
    """

    library: Library
    tiers: tuple[Tier, ...]
    coverage: Coverage | Coupling | None
    law: Coverage = field(init=False, repr=False, compare=False)

    def __init__(
        self,
        library: Library,
        tiers: Iterable[Tier],
        *,
        coverage: Coverage | Coupling | None = None,
    ) -> None:
        if not isinstance(library, Library):
            raise InputError(f"library must be a Library, not a {type(library).__name__}")
        listed = tuple(tiers) if isinstance(tiers, Iterable) else ()
        if not listed or not all(isinstance(tier, Tier) for tier in listed):
            raise InputError("tiers must be a list of at least one Tier")
        limits.TIERS.check(len(listed))
        limits.PLACEMENT.check(len(listed) * len(library))
        name, uses = Counter(tier.name for tier in listed).most_common(1)[0]
        if uses > 1:
            raise InputError(f"duplicate tier name {name!r}; each tier needs its own")
        law = joint_law({tier.name: tier.coverage for tier in listed}, coverage)
        self._set(library=library, tiers=listed, coverage=coverage, law=law)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a placement: tiers x files."""
        return len(self.tiers), len(self.library)

    @property
    def tier_names(self) -> tuple[str, ...]:
        return tuple(tier.name for tier in self.tiers)

    def tier(self, tier: int | str) -> int:
        """The position of a tier.

        Parameters
        ----------
        tier : int or str
            A tier, by its position from 0 or its name.
        """
        if isinstance(tier, str):
            return self.tier_names.index(one_of("tier", tier, self.tier_names))
        if checks.whole("a tier's position", tier) >= len(self.tiers):
            raise InputError(f"there is no tier at position {tier}")
        return int(tier)

    def with_library(self, library: Library) -> "Deployment":
        """The same network with other files. Real sites are not measured again.

        Parameters
        ----------
        library : Library
            The files.
        """
        limits.PLACEMENT.check(len(self.tiers) * len(library))
        other = copy(self)
        other._set(library=library)
        return other

    def with_capacities(self, capacities: Iterable[float]) -> "Deployment":
        """The same network with other capacities. Real sites are not measured again.

        Parameters
        ----------
        capacities : list of float
            One for each tier.
        """
        pairs = zip(self.tiers, capacities, strict=True)
        other = copy(self)
        other._set(tiers=tuple(replace(tier, capacity=capacity) for tier, capacity in pairs))
        return other

    def _parts(self) -> list[Part]:
        means = self.law.means if self.law.is_known else [None] * len(self.tiers)
        rows = [
            (tier.name, figure(tier.capacity, ",.10g"), figure(mean, ".6g"))
            for tier, mean in zip(self.tiers, means, strict=True)
        ]
        heading = "tier", "capacity", "stations per user"
        table = Table([heading, *rows], "<>>", caption=str(self.library))
        return [table, beside_poisson(self.law, self.tier_names)] if self.law.layout else [table]


def hit_probability(deployment: Deployment, placement: ArrayLike) -> float:
    """The chance that a request finds its file, whether or not the placement fits the caches.

    Parameters
    ----------
    deployment : Deployment
        The network.
    placement : placement
        Tiers x files: an array, rows by tier name, a DataFrame or a solution.

    Returns
    -------
    float
    """
    deployment = as_deployment(getattr(deployment, "deployment", deployment))
    require_coverage(deployment)
    return 1 - miss_probability(deployment, as_placement(deployment, placement))


def as_deployment(given: object) -> Deployment:
    if not isinstance(given, Deployment):
        advice = "; pass its .deployment" if hasattr(given, "deployment") else ""
        raise InputError(f"expected a Deployment, not a {type(given).__name__}{advice}")
    return given


def require_coverage(deployment: Deployment) -> None:
    if not deployment.law.is_known:
        deployment.law.outcomes()


def miss_probability(deployment: Deployment, placement: Array) -> float:
    return float(np.minimum(1.0, deployment.library.popularity @ deployment.law.miss(placement)))


def tier_curve(deployment: Deployment, tier: int, placement: Array) -> Curve:
    """The terms of Problem 4's objective, popularity included."""
    return deployment.law.curve(tier, placement).scaled(deployment.library.popularity)


def as_placement(deployment: Deployment, given: Any, *, clip: bool = True) -> Array:
    """A tiers x files array from an array, rows by tier name, a DataFrame or a solution.

    With `clip`, entries must be probabilities, give or take rounding.
    """
    if hasattr(given, "placement_for"):
        given = given.placement_for(deployment)
    if hasattr(given, "columns"):  # a DataFrame with a column for each tier
        given = dict(given.items())
    if isinstance(given, Mapping):
        given = in_tier_order(deployment, "placement", given)
    elif checks.is_flat(given):
        given = [given]
    if isinstance(given, list):
        by_name = partial(deployment.library.per_file, "placement")
        given = [by_name(row) if labels_of(row) else row for row in given]
    placement = checks.numbers("placement", given, ndim=2, least=-np.inf)
    if placement.shape != deployment.shape:
        raise InputError(
            f"placement must have shape {deployment.shape}, tiers x files, not {placement.shape}"
        )
    if not clip:
        return placement
    clipped = np.clip(placement, 0, 1)
    placement = np.where(np.abs(placement - clipped) <= ROUNDING, clipped, placement)
    return checks.numbers("placement", placement, ndim=2, most=1)


def in_tier_order(deployment: Deployment, what: str, given: Mapping[str, Any]) -> list[Any]:
    """The values of a mapping that must have exactly one for each tier."""
    for name in given:
        one_of(f"tier in {what}:", name, deployment.tier_names)
    for name in deployment.tier_names:
        if name not in given:
            raise InputError(f"{what} has nothing for tier {name!r}")
    return [given[name] for name in deployment.tier_names]


def by_tier(deployment: Deployment, values: Iterable[float]) -> ByTier:
    return ByTier(zip(deployment.tier_names, map(float, values), strict=True))


def storage(deployment: Deployment, placement: Array) -> Array:
    """The mean storage that `placement` takes at a station of each tier."""
    sizes = deployment.library.sizes
    return np.asarray(placement.sum(axis=1) if sizes is None else placement @ sizes)


def slots(deployment: Deployment) -> Array:
    """The paper's K: each capacity, as far as the library can fill it."""
    if as_deployment(deployment).library.sizes is not None:
        raise InputError(
            "this needs the paper's problem, in which all files are of one size, "
            "but the library has sizes"
        )
    require_coverage(deployment)
    for tier in deployment.tiers:
        if tier.capacity is None:
            raise InputError(
                f"tier {tier.name!r} has no capacity; give it one, "
                "or an objective or constraint that sizes it"
            )
    capacities = np.array([tier.capacity for tier in deployment.tiers], dtype=float)
    return np.asarray(np.minimum(capacities, len(deployment.library)))


def joint_dose(deployment: Deployment, needed_by: str) -> Dose:
    """The law as one convex curve, for things that need the tiers to be jointly convex."""
    if (dose := as_deployment(deployment).law.dose) is None:
        require_coverage(deployment)
        raise NotConvexError(
            f"{needed_by} needs independent Poisson tiers or Interference: under any other law the "
            "joint problem is not convex in general. Use solve, which searches and proves a gap, "
            "or TierModel for one tier with the others fixed."
        )
    return dose


def poisson_means(deployment: Deployment, needed_by: str) -> Array:
    """Each tier's t, for things that exist only where all tiers are Poisson."""
    joint_dose(deployment, needed_by)
    if (means := deployment.law.poisson_means) is None:
        raise InputError(f"{needed_by} needs independent Poisson tiers")
    return means


def top_row(
    ranking: Array, capacity: float, *, skip: float = 0.0, sizes: Array | None = None
) -> Array:
    """Store the files that rank highest, after passing over the first `skip` of their room."""
    order = np.argsort(-ranking, kind="stable")
    row = np.empty(len(ranking))
    room = np.ones(len(ranking)) if sizes is None else sizes[order]
    before = np.cumsum(room) - room
    row[order] = np.clip((skip + capacity - before) / room, 0, 1) - np.clip(
        (skip - before) / room, 0, 1
    )
    return row
