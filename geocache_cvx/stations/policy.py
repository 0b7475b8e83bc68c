"""A plan as one policy among placements, for `compare` and `sweep`."""

import warnings
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.errors import InputWarning
from geocache_cvx.common.values import Array
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.planning.description import Description
from geocache_cvx.planning.measure import Score
from geocache_cvx.proofs.check import judge
from geocache_cvx.stations.lists import ByStation, as_matrix
from geocache_cvx.stations.planner import plan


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


def planned(question: Description, time_limit: float | None) -> Planned:
    best = plan(question, time_limit=time_limit, progress=False)
    shares = []
    for tier, own in best.lists.items():
        stored = as_matrix({tier: own}, [(tier, name) for name in own], best.deployment.library)
        shares.append(stored.sum(axis=0) / len(own))
    bound = 1 - best.bound
    objective = bound + best.gap if question.is_variant else None
    measures = {"byte hit ratio": best.bound - best.gap} if best.by == "byte" else {}
    score = Score(1 - best.hit_probability, objective, (), measures)
    return Planned(np.array(shares), score, bound, best.gap, best.lists)
