"""Choose every real station's files together, and prove how far that is from the best."""

import sys
import warnings
from typing import Any

import numpy as np

from geocache_cvx.common import amounts, checks
from geocache_cvx.common.errors import InputError, InputWarning
from geocache_cvx.common.progress import progress_bar
from geocache_cvx.models.description import Subject, as_description
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.network.lists import ByStation, as_lists, as_matrix, lists_in, renamed, without
from geocache_cvx.stations import diving
from geocache_cvx.stations.best_lists import Update
from geocache_cvx.stations.clock import Clock
from geocache_cvx.stations.plan import Plan
from geocache_cvx.stations.relaxation import checked_limit
from geocache_cvx.stations.search import Found, ListSearch
from geocache_cvx.stations.task import Task, why_nothing_fits
from geocache_cvx.terms.unseen import with_unseen_files

_OTHER_STEPS = 3  # of the progress bar, beside the rounds of the dive


def plan(
    subject: Subject,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    budget: float | str | None = None,
    target: float | None = None,
    previous: Any = None,
    changes: int | None = None,
    fetch_cost: float | None = None,
    time_limit: float | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Plan:
    """Choose a list of whole files for each real station, so that neighbours complement each other.

    No station passes its capacity. Unless `time_limit`, `changes` or `fetch_cost` stands in the
    way, the lists are at least as good as the greedy algorithm's.

    Parameters
    ----------
    subject : Deployment or Description
        A network of real sites.
    objective : Miss, optional
        `Miss(by="byte")` to count hits in bytes. By default, the description's own.
    constraints : list of terms, optional
        `Pinned` and `Barred` terms, beside the description's own. Any other term is refused.
    budget : float or str, optional
        The storage of all stations together: files, the unit of the sizes, or such as "2 TB". A
        station's capacity is then its ceiling, and a tier needs none.
    target : float, optional
        In place of a budget: the hit probability to reach, with as little storage as possible.
    previous : lists, optional
        What the stations hold now: a `Plan`, what `place` or `read_lists` returns, or a mapping by
        tier and station. Stations and files may have come or gone since.
    changes : int, optional
        The most files that any station may fetch, a new one included. By default, no limit.
    fetch_cost : float, optional
        The hit probability that a fetch must gain, for each file or each unit of size.
    time_limit : float, optional
        Seconds. The search stops in time to make the best lists so far fit, and to report.
    seed : int, optional
        For breaking ties. The same seed gives the same lists, and the default is 0.
    progress : bool, optional
        Whether to show a bar on standard error. By default, only on a terminal.

    Returns
    -------
    Plan

    Raises
    ------
    InputError
        Without real sites, or with a term that a plan cannot heed.
    InfeasibleError
        If the pinned files do not fit, or need more than `changes`; or if `target` is out of reach.
    SolverFailure
        If no lists were found that reach `target`, although the bound allows them.

    Examples
    --------
    >>> masts = geo.Stations(geo.Points([0, 50], [0, 0]), radius=100)
    >>> square = geo.Sites(area=(0, 0, 50, 50), crs="local")
    >>> town = geo.Deployment(geo.Library([5, 3, 2]), [geo.Tier("lte", 1, masts)], coverage=square)
    >>> round(geo.plan(town).hit_probability, 6)
    0.8
    """
    clock = Clock(None if time_limit is None else checks.number("time_limit", time_limit))
    seed = checks.whole("seed", seed or 0)
    before = checked_previous(previous, changes, fetch_cost)
    if target is not None:
        target = checks.number("target", target, most=1)
        others = {"budget": budget, "changes": changes, "fetch_cost": fetch_cost}
        if given := [name for name, value in others.items() if value is not None]:
            raise InputError(
                f"target does not go with {given[0]}: a target finds the least budget, with which "
                "you can then plan again"
            )

    description = with_unseen_files(as_description(subject, objective, constraints))
    library = description.deployment.library
    task = Task.of(description, "plan", is_sizing=budget is not None or target is not None)
    if budget is not None:
        task = task.within(amounts.storage("budget", budget, library.sizes))
    task.require_room_for_pins()
    if doubt := why_nothing_fits(task.sizes, task.capacities[task.has_users]):
        warnings.warn(doubt, InputWarning, stacklevel=2)
    before = before and renamed(before, task.deployment)
    held = None if before is None else as_matrix(before, task.labels, library)

    is_shown = sys.stderr.isatty() if progress is None else progress
    with progress_bar("plan", diving.rounds(task) + _OTHER_STEPS, is_shown) as advance:
        search = ListSearch(seed, clock, advance)
        if target is not None:
            found = search.for_target(task, target, held)
        elif held is None:
            found = search.afresh(task)
        else:
            allowed = len(library) if changes is None else checks.whole("changes", changes)
            cost = checks.number("fetch_cost", fetch_cost or 0)
            found = search.updated(task, Update(held, allowed, cost))
    return reported(task, found, before, held, clock)


def checked_previous(previous: Any, changes: Any, fetch_cost: Any) -> ByStation | None:
    if previous is None and changes is None and fetch_cost is None:
        return None
    if (before := lists_in(previous)) is None:
        raise InputError(
            "previous must be the stations' lists, or {} for empty caches; changes and fetch_cost "
            "need them"
        )
    return before


def reported(task: Task, found: Found, before: ByStation | None, held: Any, clock: Clock) -> Plan:
    regions = task.regions
    library = task.deployment.library
    lists = as_lists(found.stored, task.labels, library)
    by_region = regions.hits(found.stored, np.column_stack([task.popularity, task.traffic]))
    by_request, by_byte = (regions.weights @ by_region).tolist()
    old_hit = None if held is None else float(regions.weights @ regions.hits(held, task.demand))
    plan = Plan(
        lists=lists,
        hit_probability=by_request,
        bound=checked_limit(by_byte if task.by_byte else by_request, found.bound),
        added=None if before is None else without(lists, before, lists),
        dropped=None if before is None else without(before, lists, lists),
        user_hits=np.append(by_region[:, 0], 0)[regions.of_user],
        deployment=task.deployment,
        byte_hit_probability=None if library.sizes is None else by_byte,
        by="byte" if task.by_byte else "request",
        previous_hit_probability=old_hit,
        budget=task.budget,
        least_storage=found.least_storage,
        stopped=clock.has_stopped,
    )
    vars(plan).update(_regions=regions, _stored=found.stored)  # spares working them out again
    return plan
