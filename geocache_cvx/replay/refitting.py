"""Each planned policy's lists for the next period, from a forecast."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common import checks
from geocache_cvx.common.values import Array
from geocache_cvx.models.description import Description
from geocache_cvx.models.own_policies import Policy, placed_by
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.network.feasibility import require_fit
from geocache_cvx.planning.policies import Policies
from geocache_cvx.planning.solve import solve
from geocache_cvx.stations.best_lists import Update, cut_to_fit
from geocache_cvx.stations.clock import Clock
from geocache_cvx.stations.place import SLOT, drawn_lists
from geocache_cvx.stations.regions import Regions
from geocache_cvx.stations.search import Found, ListSearch
from geocache_cvx.stations.task import Task

# A fetch costs the backhaul as much as one miss, and so must save one while its file stays. That
# is taken to be as long as the log so far, or so many of the forecast's half-lives if that is less.
HITS_FOR_A_FETCH = 1.0
STAY_IN_HALF_LIVES = 8
PULL_SHARE = 0.9  # of the room is listed under PLAN-pull, and
_PULL_CHANGES = 0.05  # this share of a list may change in a period
_SOLVE_SECONDS = 20
_SOLVE_TOLERANCE = 1e-4  # a forecast is far less exact
_TOP_CANDIDATES = 2  # times the largest capacity


class Outlook(NamedTuple):
    """A `description` with the forecast as its library.

    The forecast has `seen` so many requests, and its `half_life` is in requests too.
    """

    description: Description
    regions: Regions
    seen: int
    half_life: float

    def task(self, *, has_terms: bool) -> Task:
        description = self.description if has_terms else Description(self.description.deployment)
        task = Task.of(description, "PLAN", regions=self.regions)
        task.require_room_for_pins()
        return task


# From an outlook and the last lists, or None, to new lists: a sparse stations x files.
Refit = Callable[[Outlook, Any], Any]


@dataclass(frozen=True)
class Planner:
    """It plans a `share` of each station's room. Without a limit or a cost it has its own."""

    seed: int
    changes: int | None
    fetch_cost: float | None
    share: float = 1.0

    @classmethod
    def of(cls, seed: int, changes: int | None, fetch_cost: float | None) -> "Planner":
        return cls(
            checks.whole("seed", seed),
            None if changes is None else checks.whole("changes", changes),
            None if fetch_cost is None else checks.number("fetch_cost", fetch_cost),
        )

    def __call__(self, outlook: Outlook, held: Any) -> Any:
        return self.found(outlook, held).stored

    def found(self, outlook: Outlook, held: Any) -> Found:
        task = outlook.task(has_terms=True)
        if self.share < 1:
            room = np.maximum(self.share * task.capacities, task.pinned_room)
            task = replace(task, capacities=room)
        search = ListSearch(self.seed, Clock(None))
        if held is None:
            return search.afresh(task)
        return search.updated(task, self._update(task, outlook, held))

    def _update(self, task: Task, outlook: Outlook, held: Any) -> Update:
        changes = len(task.sizes) if self.changes is None else self.changes
        if self.changes is not None or self.fetch_cost is not None:
            return Update(held, changes, self.fetch_cost or 0.0)
        mean_size = float(task.popularity @ task.sizes)
        if self.share < 1:
            room = float(np.median(task.capacities[task.has_users])) / self.share
            return Update(held, max(round(_PULL_CHANGES * room / mean_size), 1))
        stay = min(outlook.seen, STAY_IN_HALF_LIVES * outlook.half_life)
        return Update(held, changes, HITS_FOR_A_FETCH / (stay * mean_size))


def top_files(outlook: Outlook, held: Any) -> Any:
    task = outlook.task(has_terms=False)
    ranked = task.ranked[task.worth[task.ranked] > 0]
    room = _TOP_CANDIDATES * task.capacities.max()
    files = ranked[: np.searchsorted(np.cumsum(task.sizes[ranked]), room) + 1]
    return cut_to_fit(task, files, np.ones((len(task.capacities), len(files)), bool))


@dataclass(frozen=True)
class Drawer:
    """It draws lists from a `policy`'s placement: by its name, or by a user's rule.

    A station keeps its random number, so its list changes only as the placement does. A list that
    passes the station's own capacity loses its files of least worth.
    """

    policy: str | Policy
    seed: int

    def __call__(self, outlook: Outlook, held: Any) -> Any:
        task = outlook.task(has_terms=False)
        placement = self._placement(outlook.description, _with_usual_capacities(task))
        files = task.ranked[placement[:, task.ranked].any(axis=0)]
        column_of = np.zeros(len(task.sizes), np.int64)
        column_of[files] = np.arange(len(files))
        offsets = np.random.default_rng(self.seed).integers(SLOT, size=len(task.capacities))
        wanted = np.zeros((len(offsets), len(files)), bool)
        for tier, row in enumerate(placement):
            stations = np.flatnonzero(task.tier_of == tier)
            for station, drawn in zip(stations, drawn_lists(row, offsets[stations]), strict=True):
                wanted[station, column_of[drawn]] = True
        return cut_to_fit(task, files, wanted)

    def _placement(self, description: Description, deployment: Deployment) -> Array:
        description = Description(deployment, description.objective, description.constraints)
        if not isinstance(self.policy, str):
            placement = placed_by(self.policy, deployment)
            require_fit(deployment, placement)
            return placement.clip(0, 1)
        if self.policy == "OPT" and not description.is_variant:
            return solve(description, method="analytic", time_limit=_SOLVE_SECONDS).placement
        maker = Policies(
            description, solver=None, tolerance=_SOLVE_TOLERANCE, time_limit=_SOLVE_SECONDS
        )
        return maker.placed(self.policy)[0]


def _with_usual_capacities(task: Task) -> Deployment:
    """A tier that has a capacity only for each station gets their median."""
    return task.deployment.with_capacities(
        float(np.median(task.capacities[task.tier_of == row]))
        if tier.capacity is None
        else tier.capacity
        for row, tier in enumerate(task.deployment.tiers)
    )
