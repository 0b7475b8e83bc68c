"""Would planning have beaten the caches that only react, on this very log?"""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from geocache_cvx import terms
from geocache_cvx.common import checks
from geocache_cvx.common.errors import GeocacheError, InputError, located, one_of
from geocache_cvx.common.progress import progress_bar
from geocache_cvx.common.spans import Span
from geocache_cvx.descriptions.loading import own_requests
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.network.library import Library
from geocache_cvx.network.requests import Requests
from geocache_cvx.planning.description import Description, Subject, as_description
from geocache_cvx.planning.policies import checked_policies
from geocache_cvx.planning.rules import Rule, by_name
from geocache_cvx.replay import serving
from geocache_cvx.replay.caches import ByName, Lfu, Lru, ReactiveCache
from geocache_cvx.replay.catalogue import Catalogue
from geocache_cvx.replay.forecast import Forecast
from geocache_cvx.replay.periods import Periods
from geocache_cvx.replay.players import Outcome, Player, Stage
from geocache_cvx.replay.refitting import PULL_SHARE, Drawer, Outlook, Planner, top_files
from geocache_cvx.replay.result import Backtest
from geocache_cvx.replay.scene import scene_of, with_sites
from geocache_cvx.stations.relaxation import relaxed
from geocache_cvx.stations.task import SPARE, Task, capacities_of

_USUAL = ("PLAN", "PLAN-pull", "LRU", "LFU")
_LEAD = 3  # periods in which plans run before they are scored, so that they are not all fresh
_COUNTS = ("requests", "hits", "fetches")
_BYTES = ("bytes", "hit_bytes", "fetched_bytes")


def backtest(
    subject: Subject,
    log: Requests | None = None,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    policies: Iterable[str] | None = None,
    placements: Mapping[str, Rule] | None = None,
    caches: Mapping[str, Callable[[float], ReactiveCache]] | None = None,
    periods: int | None = None,
    period: float | str | None = None,
    warm_up: float = 0.5,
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
    question = as_description(subject, objective, constraints)
    if log is None:
        log = own_requests(as_description(subject), None)
    if not isinstance(log, Requests):
        raise InputError(f"log must be what read_requests returns, not a {type(log).__name__}")
    cut = Periods.of(log, periods, period)
    unscored = math.floor(checks.number("warm_up", warm_up, most=1) * len(cut.parts) * SPARE)
    if unscored == len(cut.parts):
        raise InputError("warm_up leaves no period to score")
    planner = Planner(
        checks.whole("seed", seed),
        None if changes is None else checks.whole("changes", changes),
        None if fetch_cost is None else checks.number("fetch_cost", fetch_cost),
    )

    for_sites, for_users = np.random.default_rng(planner.seed).spawn(2)
    notes = []
    if question.deployment.law.layout is None:
        drawn = with_sites(question.deployment, for_sites)
        question = Description(drawn, question.objective, question.constraints)
        notes.append("The network has no real sites, so one scene of its Poisson tiers was drawn.")
    catalogue = Catalogue.of(question, log)
    stage = _stage(catalogue, scene_of(question.deployment, log, for_users))
    players = _players(stage, catalogue, planner, policies, placements, caches)

    run = _Run(catalogue, stage, cut, players, log)
    is_shown = sys.stderr.isatty() if progress is None else progress
    with progress_bar("backtest", len(cut.parts), is_shown) as advance:
        for number in range(len(cut.parts)):
            run.play(
                number, is_planned=number >= max(unscored - _LEAD, 1), is_scored=number >= unscored
            )
            advance()
    return run.result((*notes, *stage.scene.notes))


def _stage(catalogue: Catalogue, scene: Any) -> Stage:
    sizes = np.ones(len(catalogue.names)) if catalogue.sizes is None else catalogue.sizes
    capacities = capacities_of(catalogue.question.deployment) * SPARE
    if sizes.min() > capacities.max():
        raise InputError(
            f"no file fits any station: the smallest takes {sizes.min():,.10g}, and the most "
            f"room is {capacities.max():,.10g}. Capacities and sizes must be in one unit"
        )
    return Stage(catalogue.files, sizes, scene, capacities)


def _players(
    stage: Stage,
    catalogue: Catalogue,
    planner: Planner,
    policies: Iterable[str] | None,
    placements: Any,
    caches: Any,
) -> dict[str, Player]:
    puller = replace(planner, share=PULL_SHARE)
    kinds: dict[str, dict[str, Any]] = {
        "PLAN": {"refit": planner},
        "PLAN-pull": {"refit": puller, "caches": Lru, "way": serving.by_sole_holder},
        "LRU": {"caches": Lru},
        "LRU-nearest": {"caches": Lru, "most_asked": 1},
        "LRU-all": {"caches": Lru, "way": serving.by_all},
        "LFU": {"caches": Lfu, "way": serving.by_sole_holder},
        "H1": {"refit": top_files},
    }
    kinds |= {
        name: {"refit": Drawer(name, planner.seed)} for name in ("OPT", "PAPER", "LOA", "H2", "H3")
    }
    rules = by_name("placements", placements, kinds)
    classes = by_name("caches", caches, [*kinds, *rules])
    for name, given in (rules | classes).items():
        if not callable(given):
            raise InputError(
                f"policy {name!r} must be a function or a class, since the files change"
            )
    own: dict[str, dict[str, Any]] = {
        name: {"refit": Drawer(rule, planner.seed)} for name, rule in rules.items()
    }
    own |= {
        name: {"caches": partial(ByName, make, catalogue.names)} for name, make in classes.items()
    }

    spelt = {name.upper(): name for name in kinds}
    listed = _USUAL if policies is None else [policies] if isinstance(policies, str) else policies
    chosen = {}
    for name in (str(each).strip() for each in listed if each not in own):
        if "/" in name:
            (mix,) = checked_policies([name], len(catalogue.question.deployment.tiers))
            chosen[mix] = {"refit": Drawer(mix, planner.seed)}
        else:
            name = one_of("policy", spelt.get(name.upper(), name), kinds)
            chosen[name] = kinds[name]
    if not (chosen or own):
        raise InputError("policies is empty")
    players = {}
    for name, kind in (chosen | own).items():
        with _blamed(f"policy {name!r}", is_own=name in classes):
            players[name] = Player(stage, **kind)
    return players


@contextmanager
def _blamed(place: str, *, is_own: bool) -> Iterator[None]:
    """Whatever a user's own cache raises is bad input."""
    with located(place):
        try:
            yield
        except Exception as error:
            if isinstance(error, GeocacheError) or not is_own:
                raise
            raise InputError(f"the cache raised {type(error).__name__}: {error}") from error


class _Run:
    """The players, the forecast that they share, and the rows so far."""

    def __init__(
        self,
        catalogue: Catalogue,
        stage: Stage,
        cut: Periods,
        players: dict[str, Player],
        log: Requests,
    ) -> None:
        self._catalogue = catalogue
        self._stage = stage
        self._cut = cut
        self._players = players
        self._times = log.times
        self._records: list[dict[str, Any]] = []
        self._planned = tuple(name for name, player in players.items() if player.plans)
        if self._planned:
            question = catalogue.question
            self._regions = regions = Task.of(Description(question.deployment), "backtest").regions
            room = regions.weights @ (regions.covers @ stage.capacities) / regions.weights.sum()
            by_byte = getattr(question.objective, "term", question.objective) == terms.Miss(
                by="byte"
            )
            self._forecast = Forecast(stage.sizes, float(room), catalogue.named, by_byte=by_byte)

    def play(self, number: int, *, is_planned: bool, is_scored: bool) -> None:
        part, outlook = self._cut.parts[number], None
        if is_planned and self._planned:
            half_life = self._forecast.half_life * part.start / number
            question = self._catalogue.asked(self._forecast.counts)
            outlook = Outlook(question, self._regions, part.start, half_life)
        bound = self._in_hindsight(part) if is_scored and self._planned else math.nan
        for name, player in self._players.items():
            with _blamed(f"policy {name!r}, period {number + 1}", is_own=not player.plans):
                if outlook is not None:
                    player.prepare(outlook)
                outcome = player.play(part)
            if is_scored:
                start = math.nan if self._times is None else float(self._times[part.start])
                record = {
                    "period": number + 1,
                    "start": start,
                    "policy": name,
                    **self._counts(part, outcome),
                }
                self._records.append(record | {"promised": player.promised, "bound": bound})
        if self._planned:
            self._forecast.see(self._stage.files[part], self._cut.moments(part))

    def result(self, notes: tuple[str, ...]) -> Backtest:
        has_sizes = self._catalogue.sizes is not None
        totals = {}
        for name, player in self._players.items():
            own = [record for record in self._records if record["policy"] == name]
            total = {
                key: sum(record[key] for record in own) for key in _COUNTS + _BYTES * has_sizes
            }
            total["first_fill"] = player.first_fill.files
            totals[name] = total | (
                {"first_fill_bytes": player.first_fill.bytes} if has_sizes else {}
            )
        half_life = None
        if self._planned and math.isfinite(periods := self._forecast.half_life):
            half_life = str(Span(periods * self._cut.span.length, self._cut.span.is_time))
        return Backtest(totals, tuple(self._records), self._planned, half_life, notes)

    def _counts(self, part: slice, outcome: Outcome) -> dict[str, float]:
        requests, (missed, besides) = part.stop - part.start, outcome
        counts: list[float] = [requests, requests - missed.files, missed.files + besides.files]
        if self._catalogue.sizes is not None:
            asked = float(self._stage.sizes[self._stage.files[part]].sum())
            counts += [asked, asked - missed.bytes, missed.bytes + besides.bytes]
        return dict(zip(_COUNTS + _BYTES, counts, strict=False))

    def _in_hindsight(self, part: slice) -> float:
        files, counts = np.unique(self._stage.files[part], return_counts=True)
        sizes = self._catalogue.sizes
        library = Library(counts, sizes=None if sizes is None else sizes[files])
        known = Description(self._catalogue.question.deployment.with_library(library))
        return relaxed(Task.of(known, "backtest", regions=self._regions), math.inf)[0]
