"""Would planning have beaten the caches that only react, on this very log?"""

import math
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.progress import progress_bar
from geocache_cvx.models.description import Description, Subject, as_description
from geocache_cvx.models.own_policies import Policy
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.network.deployment import Deployment, Tier
from geocache_cvx.network.measured import Measured
from geocache_cvx.network.requests import Requests
from geocache_cvx.reading.own_log import own_requests
from geocache_cvx.replay.caches import ReactiveCache
from geocache_cvx.replay.catalogue import Catalogue
from geocache_cvx.replay.lineup import players_of
from geocache_cvx.replay.periods import Periods
from geocache_cvx.replay.players import Stage
from geocache_cvx.replay.refitting import Planner
from geocache_cvx.replay.result import Backtest
from geocache_cvx.replay.run import Run
from geocache_cvx.replay.scene import Scene, scene_of, with_sites, within_the_area
from geocache_cvx.stations.plan import Plan
from geocache_cvx.stations.planner import plan
from geocache_cvx.stations.task import SPARE, capacities_of, why_nothing_fits

_LEAD = 3  # periods in which plans run before they are scored, so that they are not all fresh


def backtest(
    subject: Subject,
    log: Requests | None = None,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    policies: Iterable[str] | None = None,
    placements: Mapping[str, Policy] | None = None,
    caches: Mapping[str, Callable[[float], ReactiveCache]] | None = None,
    periods: int | None = None,
    period: float | str | None = None,
    warm_up: float = 0.5,
    budget: float | str | None = None,
    target: float | None = None,
    changes: int | None = None,
    fetch_cost: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Backtest:
    """Replay a log in order, refitting every planned policy before each period on the past alone.

    Parameters
    ----------
    subject : Deployment or Description
        A network of real sites, or of Poisson tiers, of which one scene is drawn.
    log : Requests, optional
        What `read_requests` returns. By default, the description's own log.
    objective, constraints : optional
        A variant's terms, which "OPT" heeds, and "PLAN" as far as `plan` can.
    policies : list of str, optional
        "PLAN", "PLAN-pull", "LRU" and "LFU", which are the default; "LRU-nearest" and "LRU-all";
        or "OPT", "H1" or another placement of `compare`.
    placements : mapping of str to rule, optional
        Planned policies of your own: functions from the forecast's deployment to a placement.
    caches : mapping of str to class, optional
        Reactive policies of your own, each a `ReactiveCache`.
    periods : int, default 20
        Into how many periods of equally many requests the log is cut.
    period : float or str, optional
        In place of that, a period's length: seconds, or such as "1d" or "5000 requests". Days
        start at midnight UTC.
    warm_up : float, default 0.5
        The share of the periods that is played but not scored.
    budget, target : optional
        As for `plan`, which then sizes each station's cache on the counts of the warm-up alone.
        Every policy gets those capacities.
    changes, fetch_cost : optional
        As for `plan`, for each period. By default, a fetch of "PLAN" must promise to pay for
        itself in backhaul, and "PLAN-pull" changes 5% of a list.
    seed : int, default 0
        The same seed gives the same users and lists.
    progress : bool, optional
        Whether to show a bar on standard error. By default, only on a terminal.

    Returns
    -------
    Backtest
    """
    description = as_description(subject, objective, constraints)
    log = log_for(subject, log)
    cut = Periods.of(log, periods, period)
    unscored = math.floor(checks.number("warm_up", warm_up, most=1) * len(cut.parts) * SPARE)
    if unscored == len(cut.parts):
        raise InputError("warm_up leaves no period to score")
    planner = Planner.of(seed, changes, fetch_cost)

    for_sites, for_users = np.random.default_rng(planner.seed).spawn(2)
    notes = []
    if description.deployment.law.layout is None:
        drawn = with_sites(description.deployment, for_sites)
        description = Description(drawn, description.objective, description.constraints)
        notes.append("The network has no real sites, so one scene of its Poisson tiers was drawn.")
    catalogue = Catalogue.of(description, log)
    scene = scene_of(description.deployment, log, for_users)
    sizing = None
    if budget is not None or target is not None:
        if not unscored:
            raise InputError("a budget or a target is sized on the warm-up, and there is none")
        counts = np.bincount(
            catalogue.files[: cut.parts[unscored].start], minlength=catalogue.named
        )
        sizing = plan(
            catalogue.asked(counts.astype(float)),
            budget=budget,
            target=target,
            seed=seed,
            progress=progress,
        )
        catalogue = catalogue._replace(description=_sized(catalogue.description, sizing))
    stage = _stage(catalogue, scene)._replace(is_sized=sizing is not None)
    players = players_of(stage, catalogue, planner, policies, placements, caches)

    if not unscored and any(player.plans for player in players.values()):
        notes.append(
            "The first period is scored, in which planned policies have no past and no lists. "
            "Shorter periods or a longer warm_up avoid that."
        )

    run = Run(catalogue, stage, cut, players, log)
    is_shown = sys.stderr.isatty() if progress is None else progress
    with progress_bar("backtest", len(cut.parts), is_shown) as advance:
        for number in range(len(cut.parts)):
            run.play(
                number, is_planned=number >= max(unscored - _LEAD, 1), is_scored=number >= unscored
            )
            advance()
    return run.result((*notes, *stage.scene.notes), sizing)


def log_for(subject: Subject, log: Requests | None) -> Requests:
    """The `log`, or else the description's own, as far as it is about this network."""
    description = as_description(subject)
    if log is None:
        log = own_requests(description, None)
    if not isinstance(log, Requests):
        raise InputError(f"log must be what read_requests returns, not a {type(log).__name__}")
    return within_the_area(description.deployment, log)


def _sized(description: Description, sizing: Plan) -> Description:
    """With what each station stores in that plan as its capacity."""
    deployment = description.deployment
    layout = deployment.law.layout
    assert layout is not None
    stored = np.split(sizing.stations().stored.to_numpy(float), layout.firsts[1:-1])
    law = Measured(replace(layout, capacities=tuple(stored)))
    tiers = [Tier(name, None) for name in deployment.tier_names]
    return replace(description, deployment=Deployment(deployment.library, tiers, coverage=law))


def _stage(catalogue: Catalogue, scene: Scene) -> Stage:
    sizes = catalogue.room_taken
    capacities = capacities_of(catalogue.description.deployment)
    if cause := why_nothing_fits(sizes, capacities):
        raise InputError(cause)
    return Stage(catalogue.files, sizes, scene, capacities * SPARE)
