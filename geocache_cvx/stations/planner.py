"""Choose every real station's files together, and prove how far that is from the best."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InfeasibleError, InputError
from geocache_cvx.common.progress import progress_bar
from geocache_cvx.common.values import Integers
from geocache_cvx.models.term_errors import Constraints
from geocache_cvx.planning.description import Subject, as_description
from geocache_cvx.stations import diving
from geocache_cvx.stations.greedy import greedy
from geocache_cvx.stations.lists import as_lists, as_matrix, lists_in, without
from geocache_cvx.stations.plan import Plan
from geocache_cvx.stations.relaxation import checked_limit, relaxed
from geocache_cvx.stations.responses import Lists
from geocache_cvx.stations.task import PINNED, Task

_SINGLE_STEPS = 200  # up to so many changes, the allowance grows by one at a time


def plan(
    subject: Subject,
    *,
    constraints: Constraints | None = None,
    previous: Any = None,
    changes: int | None = None,
    time_limit: float | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Plan:
    """Choose a list of whole files for each real station, so that neighbours complement each other.

    No station passes its capacity. Unless a time limit or `changes` stands in the way, the lists
    are at least as good as the greedy algorithm's.

    Parameters
    ----------
    subject : Deployment or Description
        A network of real sites.
    constraints : list of terms, optional
        `Pinned` and `Barred` terms, beside the description's own. Any other term is refused.
    previous : lists, optional
        What the stations hold now: a `Plan`, what `place` or `read_lists` returns, or a mapping by
        tier and station. Stations and files may have come or gone since.
    changes : int, optional
        The most files that any station may fetch, a new one included. By default, no limit.
    time_limit : float, optional
        Seconds, after which the best lists so far are made to fit and returned.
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
        If the pinned files do not fit, or need more than `changes`.

    Examples
    --------
    >>> masts = geo.Stations(geo.Points([0, 50], [0, 0]), radius=100)
    >>> square = geo.Sites(area=(0, 0, 50, 50), crs="local")
    >>> town = geo.Deployment(geo.Library([5, 3, 2]), [geo.Tier("lte", 1, masts)], coverage=square)
    >>> round(geo.plan(town).hit_probability, 6)
    0.8
    """
    end = time.monotonic() + (
        math.inf if time_limit is None else checks.number("time_limit", time_limit)
    )
    task = Task.of(as_description(subject, None, constraints), "plan")
    task.require_room_for_pins()
    random, library = (
        np.random.default_rng(checks.whole("seed", seed or 0)),
        task.deployment.library,
    )
    before = None if previous is None else lists_in(previous)
    if before is None and (previous is not None or changes is not None):
        raise InputError(
            "previous must be the stations' lists, such as from read_lists(); changes needs them"
        )
    held = None if before is None else as_matrix(before, task.labels, library)
    allowed = len(library) if changes is None else checks.whole("changes", changes)

    with progress_bar(
        "plan", diving.rounds(task) + 4, sys.stderr.isatty() if progress is None else progress
    ) as advance:
        bound, hit, stored, files = _afresh(task, random, _clock(end), advance)
        if held is not None:
            kept = _updated(task, held, files, allowed, end)
            if hit <= kept.hit_probability or (stored > held).sum(axis=1).max() > allowed:
                stored = _spread(task, kept)
        advance()
    lists = as_lists(stored, task.labels, library)
    by_region = task.regions.hits(stored, task.popularity)
    hit = float(task.regions.weights @ by_region)
    return Plan(
        lists=lists,
        hit_probability=hit,
        bound=checked_limit(hit, bound),
        added=None if before is None else without(lists, before, lists),
        dropped=None if before is None else without(before, lists, lists),
        user_hits=np.append(by_region, 0)[task.regions.of_user],
        deployment=task.deployment,
    )


def _clock(end: float) -> Callable[[float], float]:
    """From a share of the time that is left, to the moment when that is used up."""
    return lambda share: time.monotonic() + share * (end - time.monotonic())


def _afresh(
    task: Task,
    random: np.random.Generator,
    after: Callable[[float], float],
    advance: Callable[[], None],
) -> tuple[float, float, Any, Integers]:
    """Ignoring any previous lists: the bound, the best hit, its lists, and the candidate files."""
    bound, levels, state = relaxed(task, after(0.3))
    advance()
    files = diving.candidates(task, levels, state)
    rounded = diving.dived(task, files, levels, state, random, after(0.4), advance)
    best = Lists(task, files, rounded).improve(after(0.4))
    hit, stored = best.hit_probability, _spread(task, best)
    del best
    advance()
    greedy_hit, simple = greedy(task, after(0.9))
    if greedy_hit > hit - 0.1 * (bound - hit) and time.monotonic() < after(1):
        rival = _started(task, simple, files).improve(after(1))
        if rival.hit_probability > hit:
            hit, stored = rival.hit_probability, _spread(task, rival)
    advance()
    return bound, hit, stored, files


def _updated(task: Task, held: Any, files: Integers, changes: int, deadline: float) -> Lists:
    """From the lists `held`, with an allowance that grows. So more `changes` never do worse."""
    lists = _started(task, held, files)
    lists.previous = lists.stored.copy()
    needed = ((task.rules[:, lists.files] == PINNED)[task.tier_of] & ~lists.previous).sum(axis=1)
    if needed.max() > changes:
        tier, name = task.labels[needed.argmax()]
        message = f"station {name!r} of tier {tier!r} must fetch {needed.max()} pinned files"
        message += f", but changes is {changes}"
        raise InfeasibleError(message, {"changes": float(needed.max() - changes)})
    while True:
        lists.improve(deadline)
        is_used_up = (lists.stored & ~lists.previous).sum(axis=1).max() >= lists.changes
        if lists.changes == changes or not is_used_up:
            return lists
        is_late = time.monotonic() > deadline
        step = changes if is_late else 1 if lists.changes < _SINGLE_STEPS else lists.changes // 4
        lists.changes = min(lists.changes + step, changes)


def _started(task: Task, stored: Any, files: Integers) -> Lists:
    files = np.union1d(files, stored.indices)
    return Lists(task, files, stored[:, files].toarray())


def _spread(task: Task, lists: Lists) -> Any:
    """As a sparse matrix over the whole library."""
    stations, columns = lists.stored.nonzero()
    entries = np.ones(len(stations), bool), (stations, lists.files[columns])
    return sparse.csr_array(entries, (len(lists.stored), len(task.sizes)))
