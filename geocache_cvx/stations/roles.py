"""What each station serves under given lists, and what is lost if it alone is down."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array
from geocache_cvx.stations.regions import Regions
from geocache_cvx.stations.task import Task


def served_and_lost(task: Task, stored: Any) -> tuple[Array, Array]:
    """Shares of the demand, by station. A hit with several holders is split equally among them."""
    used = np.unique(stored.indices)
    held = stored[:, used].toarray()
    demand = task.demand[used]
    regions = task.regions
    served, sole = _by_holder(regions.served, regions.counted(held), held, demand)
    if task.layout.nearest is None:
        return served, sole

    # The next nearest station steps in. So a user then has the `wider` set, without the one down.
    wider = Regions.of(replace(task.layout, nearest=task.layout.nearest + 1))
    users = np.flatnonzero(regions.of_user >= 0)
    pairs = task.layout.weights[users], (regions.of_user[users], wider.of_user[users])
    shared = sparse.csr_array(pairs, (len(regions.weights), len(wider.weights)))
    own_users = sparse.csr_array(regions.covers.T.astype(float) @ shared)
    _, sole = _by_holder(own_users, wider.counted(held), held, demand)
    before = regions.served @ regions.hits(held, demand)
    return served, before - (own_users @ wider.hits(held, demand) - sole)


def _by_holder(weights: Any, copies: Any, held: Any, demand: Array) -> tuple[Array, Array]:
    """Each station's share of its users' hits, and the hits of which it is the sole holder."""
    served, sole = np.zeros((2, len(held)))
    for station, is_held in enumerate(held):
        own = slice(weights.indptr[station], weights.indptr[station + 1])
        files = np.flatnonzero(is_held)
        holders = copies[weights.indices[own]][:, files]
        served[station] = weights.data[own] @ (1.0 / holders) @ demand[files]
        sole[station] = weights.data[own] @ (holders == 1) @ demand[files]
    return served, sole
