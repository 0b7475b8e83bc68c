"""What a plan for each station is asked: the network, the files, and what is pinned or barred."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from geocache_cvx import terms
from geocache_cvx.common.errors import InfeasibleError, InputError, located, one_of
from geocache_cvx.common.values import Array, Integers, Mask
from geocache_cvx.models.description import Description
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.network.layout import Layout
from geocache_cvx.network.library import Library
from geocache_cvx.stations.regions import Regions

FREE, PINNED, BARRED = 0, 1, -1
SPARE = 1 + 1e-12  # a sum of sizes may pass a capacity by its rounding


@dataclass(frozen=True, eq=False)
class Task:
    """What a plan is asked.

    `rules` is tiers x files, of FREE, PINNED and BARRED. `capacities` are by station.

    Hits count by request or `by_byte`. A `budget` limits the storage of all stations together.
    """

    deployment: Deployment
    layout: Layout
    regions: Regions
    capacities: Array
    rules: Any
    by_byte: bool = False
    budget: float | None = None

    @classmethod
    def of(
        cls,
        description: Description,
        command: str,
        *,
        is_sizing: bool = False,
        regions: Regions | None = None,
    ) -> "Task":
        """While `is_sizing` the caches, a tier needs no capacity. `regions` may be at hand."""
        deployment = description.deployment
        if (layout := deployment.law.layout) is None:
            raise InputError(
                f'{command} needs real sites (model = "sites"); where only a density is known, '
                "use place, which draws each station's files at random"
            )
        room = _usable(capacities_of(deployment, is_sizing=is_sizing), deployment.library)
        by_byte = _counts_bytes(description, command)
        rules = _rules(description, command)
        return cls(deployment, layout, regions or Regions.of(layout), room, rules, by_byte)

    def within(self, budget: float) -> "Task":
        library = self.deployment.library
        budget = budget if library.sizes is not None else float(np.floor(budget * SPARE))
        return replace(self, capacities=np.minimum(self.capacities, budget), budget=budget)

    @cached_property
    def tier_of(self) -> Integers:
        """Each station's tier."""
        return np.repeat(np.arange(len(self.layout.names)), [*map(len, self.layout.names)])

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        """Each station's tier and name."""
        listed = zip(self.deployment.tier_names, self.layout.names, strict=True)
        return [(tier, name) for tier, names in listed for name in names]

    @property
    def popularity(self) -> Array:
        return self.deployment.library.popularity

    @cached_property
    def traffic(self) -> Array:
        """Each file's share of the bytes that are asked for."""
        asked = self.popularity * self.sizes
        return np.asarray(asked / asked.sum())

    @property
    def demand(self) -> Array:
        """Each file's share of what counts."""
        return self.traffic if self.by_byte else self.popularity

    @cached_property
    def sizes(self) -> Array:
        sizes = self.deployment.library.sizes
        return np.ones(len(self.popularity)) if sizes is None else sizes

    @cached_property
    def worth(self) -> Array:
        """Demand per unit of size, or 0 for a file that no station has room for."""
        fits = self.sizes <= self.capacities.max() * SPARE
        return np.asarray(self.demand / self.sizes * fits)

    @cached_property
    def ranked(self) -> Integers:
        """The files by falling worth."""
        return np.argsort(-self.worth, kind="stable")

    @cached_property
    def has_users(self) -> Mask:
        return np.asarray(np.diff(self.regions.served.indptr) > 0)

    @cached_property
    def pinned_room(self) -> Array:
        return np.asarray(((self.rules == PINNED) @ self.sizes)[self.tier_of])

    @cached_property
    def free_room(self) -> Array:
        """What each station has left beside its pinned files; nothing if it covers nobody."""
        left = self.capacities * SPARE - self.pinned_room
        return np.where(self.has_users, left, np.minimum(left, 0))

    @property
    def free_budget(self) -> float:
        return np.inf if self.budget is None else self.budget * SPARE - self.pinned_room.sum()

    @cached_property
    def even_room(self) -> Array:
        """The capacities, or else equal shares of the budget, as far as the capacities allow."""
        if self.budget is None:
            return self.capacities
        ceilings = self.capacities * self.has_users
        rising = np.sort(ceilings)
        shares = (self.budget - np.cumsum(rising) + rising) / np.arange(len(rising), 0, -1)
        return np.asarray(np.minimum(ceilings, shares.max()))

    def require_room_for_pins(self) -> None:
        if self.free_budget < 0:
            raise InfeasibleError(
                f"the pinned files need a budget of {self.pinned_room.sum():,.10g}",
                {"the budget": float(-self.free_budget)},
            )
        if self.free_room.min() < 0:
            tier, name = self.labels[self.free_room.argmin()]
            lack = float(-self.free_room.min())
            raise InfeasibleError(
                f"the pinned files do not fit station {name!r} of tier {tier!r}, "
                f"which lacks room for {lack:.4g}",
                {f"the capacity of tier {tier!r}": lack},
            )

    def broken(self, stored: Any) -> tuple[list[str], float]:
        """What these lists break, and the worst overfilling as a share of a capacity."""
        used = stored @ self.sizes
        broken = []
        if len(full := np.flatnonzero(used > self.capacities * SPARE)):
            tier, name = self.labels[full[0]]
            more = f", and of {len(full) - 1:,} more" * (len(full) > 1)
            broken.append(f"the capacity of station {name!r} in tier {tier!r}{more}")
        for row, tier in enumerate(self.deployment.tier_names):
            own = sparse.csr_array(stored)[self.tier_of == row]
            holders = own.sum(axis=0)
            broken += [f"a pin in tier {tier!r}"] * bool(
                (holders[self.rules[row] == PINNED] < own.shape[0]).any()
            )
            broken += [f"a bar in tier {tier!r}"] * bool(holders[self.rules[row] == BARRED].any())
        units = np.where(self.capacities > 0, self.capacities, used.max() or 1)
        return broken, float(max(((used - self.capacities) / units).max(), 0))


def capacities_of(deployment: Deployment, *, is_sizing: bool = False) -> Array:
    """Of each real station, as they were described."""
    layout = deployment.law.layout
    capacities = []
    assert layout is not None
    for row, (tier, names) in enumerate(zip(deployment.tiers, layout.names, strict=True)):
        own = layout.capacities[row] if layout.capacities else None
        if own is None and tier.capacity is None and not is_sizing:
            raise InputError(f"tier {tier.name!r} needs a capacity, or one for each station")
        usual = np.inf if tier.capacity is None else tier.capacity
        capacities.append(np.full(len(names), usual) if own is None else own)
    return np.concatenate(capacities)


def why_nothing_fits(sizes: Array, capacities: Array) -> str | None:
    smallest = sizes.min()
    most = capacities.max()
    if smallest <= most * SPARE:
        return None
    return (
        f"no file fits any station: the smallest takes {smallest:,.10g}, and the most room is "
        f"{most:,.10g}. Capacities and sizes must be in one unit"
    )


def _usable(capacities: Array, library: Library) -> Array:
    if library.sizes is None:
        return np.asarray(np.minimum(np.floor(capacities * SPARE), len(library)))
    return np.asarray(np.minimum(capacities, library.sizes.sum()))


def _counts_bytes(description: Description, command: str) -> bool:
    objective = getattr(description.objective, "term", description.objective)
    if objective is None:
        return False
    if not isinstance(objective, terms.Miss):
        name = getattr(objective, "kind", getattr(objective, "__name__", type(objective).__name__))
        raise InputError(
            f"{command} maximises the hits, by request or by byte, and cannot heed the objective "
            f"{name!r}{_advice(objective)}"
        )
    by_byte = one_of("by", objective.by, ["request", "byte"]) == "byte"
    return by_byte and description.deployment.library.sizes is not None


def _advice(term: object) -> str:
    if isinstance(term, terms.Budget | terms.HitTarget | terms.StorageCost):
        return ". To size the caches, leave it out and give plan a budget or a target"
    if isinstance(term, terms.ChangeCost | terms.ChangeLimit):
        return ". To update lists, leave it out and give plan the previous ones"
    return ""


def _rules(description: Description, command: str) -> Any:
    deployment = description.deployment
    rules = np.zeros(description.deployment.shape, np.int8)
    for name, given in description.constraints.items():
        if not isinstance(term := getattr(given, "term", given), terms.Pinned | terms.Barred):
            raise InputError(
                f"{command} cannot heed constraint {name!r}; it takes only pinned and barred files"
                + _advice(term)
            )
        with located(f"constraint {name!r}"):
            row = deployment.tier(term.tier)
            files = term.positions(deployment)
        rule = PINNED if isinstance(term, terms.Pinned) else BARRED
        if (rules[row, files] == -rule).any():
            raise InfeasibleError(
                f"constraint {name!r} makes a file both pinned and barred",
                {f"constraint {name!r}": 1.0},
            )
        rules[row, files] = rule
    return rules
