"""One night of the policy that a backtest calls PLAN."""

import time
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from geocache_cvx.common.errors import InputError, InputWarning
from geocache_cvx.common.spans import Span
from geocache_cvx.common.text import counted
from geocache_cvx.models.description import Description, Subject, as_description
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.network.lists import as_matrix, renamed
from geocache_cvx.network.points import Stations
from geocache_cvx.network.requests import (
    Requests,
    are_dates,
    doubts_about_times,
    moment,
    only,
    without_strays,
)
from geocache_cvx.replay.backtest import log_for
from geocache_cvx.replay.catalogue import Catalogue
from geocache_cvx.replay.past import Past
from geocache_cvx.replay.periods import Periods
from geocache_cvx.replay.refitting import Planner
from geocache_cvx.stations.clock import Clock
from geocache_cvx.stations.plan import Plan
from geocache_cvx.stations.planner import checked_previous, reported
from geocache_cvx.stations.task import why_nothing_fits

_FAR_SHORTER = 0.5  # of last night's requests
_OLD = 2  # periods since the last request, and at least as many days
_DAY = 86_400


def update(
    subject: Subject,
    log: Requests | None = None,
    previous: Any = None,
    *,
    period: float | str = "1d",
    objective: Term | None = None,
    constraints: Constraints | None = None,
    changes: int | None = None,
    fetch_cost: float | None = None,
    seed: int = 0,
) -> Plan:
    """The lists for the period after a log: one step of "PLAN" in `backtest`.

    The popularity is the backtest's forecast. A file is fetched only if that promises to save more
    backhaul than it costs.

    Parameters
    ----------
    subject : Deployment or Description
        A network of real sites.
    log : Requests, optional
        All requests so far, as `read_requests` returns them. By default, the description's own log.
    previous : lists, optional
        What the stations hold now, as for `plan`; on the first night, nothing. With last night's
        `Plan`, a log that is stale or far shorter than before is noticed.
    period : float or str, default "1d"
        The time between two updates, as for `backtest`.
    objective, constraints : optional
        As for `plan`.
    changes, fetch_cost : optional
        As for `plan`. Either replaces the rule for fetches, as in `backtest`.
    seed : int, default 0
        The same seed gives the same lists.

    Returns
    -------
    Plan
        Its hit probability is the forecast's. `added` and `dropped` are tonight's work.

    Examples
    --------
    >>> masts = geo.Stations(geo.Points([0], [0], names=["hill"]), radius=100)
    >>> square = geo.Sites(area=(0, 0, 50, 50), crs="local")
    >>> town = geo.Deployment(geo.Library([1]), [geo.Tier("lte", 1, masts)], coverage=square)
    >>> geo.update(town, geo.Requests(["news", "film", "news"], times=[0, 60, 120])).added["lte"]
    {'hill': ('news',)}
    """
    description = as_description(subject, objective, constraints)
    planner = Planner.of(seed, changes, fetch_cost)
    before = checked_previous(previous, None, None)
    span = Span.of("period", period)
    log, doubts = _without_the_future(log_for(subject, log))
    facts = _facts(log)
    doubts += _beside_last_night(facts, getattr(previous, "log", None))
    doubts += [] if log.times is None else doubts_about_times(log.times)
    for doubt in doubts:
        warnings.warn(doubt, InputWarning, stacklevel=2)

    with warnings.catch_warnings(action="ignore", category=InputWarning):  # of those stray times
        cut = Periods.of(log, None, period)
    past = Past(Catalogue.of(description, log), cut, "update")
    for _ in cut.parts:
        past.advance()
    outlook = past.outlook()
    task = outlook.task(has_terms=True)
    if cause := why_nothing_fits(task.sizes, task.capacities):
        raise InputError(cause)
    held = None
    if before is not None:
        before = renamed(before, task.deployment)
        held = as_matrix(before, task.labels, task.deployment.library)
    plan = reported(task, planner.found(outlook, held), before or {}, held, Clock(None))
    notes = [f"{doubt[0].upper()}{doubt[1:]}." for doubt in doubts]
    notes += _notes(description, facts, span)
    return replace(plan, log=facts, notes=tuple(notes))


def _without_the_future(log: Requests) -> tuple[Requests, list[str]]:
    """Stray times that have not come yet are surely wrong, and would take all the weight."""
    if log.times is None:
        return log, []
    is_wrong = np.arange(len(log)) >= without_strays(log.times).stop
    is_wrong &= log.times > time.time() + _DAY
    if not is_wrong.any():
        return log, []
    some = counted(int(is_wrong.sum()), "request")
    doubt = f"left out {some} with stray times in the future, such as {moment(log.times[-1])}"
    return only(log, ~is_wrong), [doubt]


def _facts(log: Requests) -> dict[str, Any]:
    first, last = (None, None) if log.times is None else log.times[[0, -1]].tolist()
    return {"requests": len(log), "first": first, "last": last}


def _beside_last_night(now: Mapping[str, Any], before: Mapping[str, Any] | None) -> Iterator[str]:
    if before is None:
        return
    if now["last"] is None or before["last"] is None:
        if now["requests"] == before["requests"]:
            yield "the log may be stale: it has just as many requests as at the last update"
    elif now["last"] <= before["last"]:
        yield f"the log is stale: at the last update, it already reached {moment(before['last'])}"
    if now["requests"] < _FAR_SHORTER * before["requests"]:
        counts = f"{counted(now['requests'], 'request')} against {before['requests']:,}"
        yield f"the log is far shorter than at the last update: {counts}"


def _notes(description: Description, facts: Mapping[str, Any], span: Span) -> Iterator[str]:
    if facts["last"] is not None and are_dates(facts["last"]):
        age = time.time() - facts["last"]
        if age > _OLD * max(span.length * span.is_time, _DAY):
            yield f"The log's last request is {age / _DAY:,.0f} days old."
    tiers = description.deployment.tiers
    if any(isinstance(tier.coverage, Stations) and not tier.coverage.sites.names for tier in tiers):
        yield "Sites without ids are numbered by their row, so keep the order of their list."
