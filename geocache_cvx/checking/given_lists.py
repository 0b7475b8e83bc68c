"""Judge a user's own lists for real stations against the bound."""

import math
import time

from geocache_cvx.checking.verification import Judgement, Verification
from geocache_cvx.models.description import Description
from geocache_cvx.network.lists import ByStation, as_matrix, renamed
from geocache_cvx.stations.relaxation import checked_limit, relaxed
from geocache_cvx.stations.task import Task
from geocache_cvx.terms.unseen import with_unseen_files


def verified_lists(
    description: Description, lists: ByStation, time_limit: float | None
) -> Verification:
    task = Task.of(with_unseen_files(description), "judging lists")
    stored = as_matrix(renamed(lists, task.deployment), task.labels, task.deployment.library)
    hit = float(task.regions.weights @ task.regions.hits(stored, task.demand))
    broken, violation = task.broken(stored)
    bound = relaxed(task, time.monotonic() + (math.inf if time_limit is None else time_limit))[0]
    bound = bound if broken else checked_limit(hit, bound)
    shortfall = None if broken else bound - hit
    judged = Judgement(not broken, hit, None, shortfall, violation, tuple(broken), bound)
    counted = ", with hits counted by byte" if task.by_byte else ""
    note = f"For this popularity, no lists can pass {bound:.6f}{counted}."
    return Verification((), (note,), placement=judged)
