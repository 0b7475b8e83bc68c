"""A plan as one policy among placements, for `compare` and `sweep`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common import amounts
from geocache_cvx.common.errors import InputError, InputWarning
from geocache_cvx.common.values import Array
from geocache_cvx.models.description import Description
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.network.lists import ByStation, as_matrix
from geocache_cvx.planning.measure import Score
from geocache_cvx.proofs.check import judge
from geocache_cvx.stations.planner import plan
from geocache_cvx.stations.task import Task

SIZING = ("budget", "target")


class Planned(NamedTuple):
    """A plan as a policy. `shares` is tiers x files: the share of the stations that store it."""

    shares: Array
    score: Score
    bound: float
    gap: float
    lists: ByStation

    def is_proven(self, tolerance: float) -> bool:
        return judge(self.bound + self.gap, self.bound, tolerance).proven


def warn_if_unlike(deployment: Deployment) -> None:
    """Placements know only a tier's capacity, and keep to it only on average."""
    layout = deployment.law.layout
    if layout is not None and any(own is not None for own in layout.capacities):
        doubt = "only PLAN heeds each station's own capacity; other policies get their tier's"
        warnings.warn(doubt, InputWarning, stacklevel=3)
    if deployment.library.sizes is not None:
        doubt = "only PLAN fits whole files; other policies keep to a capacity only on average"
        warnings.warn(doubt, InputWarning, stacklevel=3)


def check_sizing(deployment: Deployment, fields: Sequence[str]) -> None:
    if len(fields) > 1:
        raise InputError("vary budget or target, not both")
    if deployment.law.layout is None:
        raise InputError(
            f"vary {fields[0]}: it sizes the caches of real sites. Elsewhere, vary a field of a "
            "constraint of the kind budget or hit-target"
        )


def evenly_sized(
    description: Description, budget: Any, lists: Callable[[], Planned]
) -> Description:
    """With equal shares of the `budget` as capacities; or without one, of what the `lists` take."""
    deployment = description.deployment
    if budget is None:
        budget = lists().score.measures["storage"]
    task = Task.of(Description(deployment), "a budget", is_sizing=True)
    task = task.within(amounts.storage("budget", budget, deployment.library.sizes))
    stations = np.bincount(task.tier_of, task.has_users)
    capacities = np.bincount(task.tier_of, task.even_room) / np.maximum(stations, 1)
    return replace(description, deployment=deployment.with_capacities(capacities.tolist()))


def planned(description: Description, time_limit: float | None, **sizing: Any) -> Planned:
    best = plan(description, time_limit=time_limit, progress=False, **sizing)
    shares = []
    for tier, own in best.lists.items():
        stored = as_matrix({tier: own}, [(tier, name) for name in own], best.deployment.library)
        shares.append(stored.sum(axis=0) / len(own))
    bound = 1 - best.bound
    objective = bound + best.gap if description.is_variant else None
    measures = {"byte hit ratio": best.bound - best.gap} if best.by == "byte" else {}
    if sizing:
        measures["storage"] = best.storage
    score = Score(1 - best.hit_probability, objective, (), measures)
    return Planned(np.array(shares), score, bound, best.gap, best.lists)
