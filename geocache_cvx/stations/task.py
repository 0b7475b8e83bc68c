"""What a plan for each station is asked: the network, the files, and what is pinned or barred."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from geocache_cvx import terms
from geocache_cvx.common.errors import InfeasibleError, InputError, located
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.network.layout import Layout
from geocache_cvx.planning.description import Description
from geocache_cvx.stations.regions import Regions

FREE, PINNED, BARRED = 0, 1, -1
SPARE = 1 + 1e-12  # a sum of sizes may pass a capacity by its rounding


@dataclass(frozen=True, eq=False)
class Task:
    """`rules` is tiers x files, of FREE, PINNED and BARRED. `capacities` are by station."""

    deployment: Deployment
    layout: Layout
    capacities: Array
    rules: Any

    @classmethod
    def of(cls, question: Description, command: str) -> "Task":
        deployment = question.deployment
        if (layout := deployment.law.layout) is None:
            raise InputError(
                f'{command} needs real sites (model = "sites"); where only a density is known, '
                "use place, which draws each station's files at random"
            )
        capacities = []
        for row, (tier, names) in enumerate(zip(deployment.tiers, layout.names, strict=True)):
            own = layout.capacities[row] if layout.capacities else None
            if own is None and tier.capacity is None:
                raise InputError(f"tier {tier.name!r} needs a capacity, or one for each station")
            capacities.append(np.full(len(names), tier.capacity, float) if own is None else own)
        room = np.concatenate(capacities)
        if (sizes := deployment.library.sizes) is None:
            room = np.floor(room * SPARE)
        room = np.minimum(room, len(deployment.library) if sizes is None else sizes.sum())
        return cls(deployment, layout, room, _rules(question, command))

    @cached_property
    def regions(self) -> Regions:
        return Regions.of(self.layout)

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
    def sizes(self) -> Array:
        sizes = self.deployment.library.sizes
        return np.ones(len(self.popularity)) if sizes is None else sizes

    @cached_property
    def worth(self) -> Array:
        """Popularity per unit of size, or 0 for a file that no station has room for."""
        fits = self.sizes <= self.capacities.max() * SPARE
        return np.asarray(self.popularity / self.sizes * fits)

    @cached_property
    def ranked(self) -> Integers:
        """The files by falling worth."""
        return np.argsort(-self.worth, kind="stable")

    @cached_property
    def free_room(self) -> Array:
        """What each station has left beside its pinned files."""
        return np.asarray(
            self.capacities * SPARE - ((self.rules == PINNED) @ self.sizes)[self.tier_of]
        )

    def require_room_for_pins(self) -> None:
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
        used, broken = stored @ self.sizes, []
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
        return broken, float(
            max(((used - self.capacities) / np.maximum(self.capacities, 1)).max(), 0)
        )


def _rules(question: Description, command: str) -> Any:
    deployment, rules = question.deployment, np.zeros(question.deployment.shape, np.int8)
    objective = getattr(question.objective, "term", question.objective)
    if objective not in (None, terms.Miss()):
        name = getattr(objective, "kind", getattr(objective, "__name__", type(objective).__name__))
        raise InputError(
            f"{command} maximises the hit probability, and cannot heed the objective {name!r}"
        )
    for name, given in question.constraints.items():
        if not isinstance(term := getattr(given, "term", given), terms.Pinned | terms.Barred):
            raise InputError(
                f"{command} cannot heed constraint {name!r}; it takes only pinned and barred files"
            )
        with located(f"constraint {name!r}"):
            row, files = deployment.tier(term.tier), term.positions(deployment)
        rule = PINNED if isinstance(term, terms.Pinned) else BARRED
        if (rules[row, files] == -rule).any():
            raise InfeasibleError(
                f"constraint {name!r} makes a file both pinned and barred",
                {f"constraint {name!r}": 1.0},
            )
        rules[row, files] = rule
    return rules
