"""Count hits, and a user's own metrics, in random scenes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from geocache_cvx.checking.estimates import Estimate, Tally
from geocache_cvx.checking.metrics import Metric, checked_metrics, measured
from geocache_cvx.checking.scene import Scene
from geocache_cvx.checking.simulation import Simulation
from geocache_cvx.checking.traffic import DrawnCaches, ListedCaches, Traffic, users_by_scene
from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.progress import progress_bar
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.models.description import Description, Subject, as_description
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.models.variables import Extras, Fallback
from geocache_cvx.network.deployment import Deployment, require_coverage
from geocache_cvx.network.library import Library
from geocache_cvx.network.lists import ByStation, as_matrix, lists_in, renamed
from geocache_cvx.planning.measure import Measure, Score
from geocache_cvx.stations.task import Task

LINKS_PER_SCENE = 1_000_000  # pairs of a user and a station
_LINKS_FOR_METRICS = 100_000  # in a scene, so that a metric's arrays stay in the processor's cache
_MOST_STATIONS = 100_000  # of a tier, for each request
_LINKS_PER_REQUEST = 50  # what a request costs besides, as if it were so many more
_LONG_RUN = 200_000_000  # links, which take some seconds
_UNCHECKED = (
    "The objective's own formula was not checked, since it does not use the built-in hit. To "
    'simulate it, give a metric named "objective", or as a measure that it reports.'
)


def simulate(
    subject: Subject,
    placement: Any = None,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    requests: int = 400_000,
    seed: int = 0,
    replay: Library | None = None,
    metrics: Mapping[str, Metric] | None = None,
    stations: int = 100,
    progress: bool = True,
) -> Simulation:
    """Scatter stations and users, fill every cache at random, and count hits and your own metrics.

    Parameters
    ----------
    subject : Deployment or Description
        The network, and any objective and constraints.
    placement : placement or lists, optional
        What to simulate: a placement, or real stations' lists. By default, the best placement.
    objective, constraints : optional
        A variant's terms, as for `solve`. User classes are drawn by their shares, or the class that
        is served worst is. With coded files, a request counts by the share that it finds.
    requests : int, default 400,000
        How many to draw.
    seed : int, default 0
        The same seed gives the same scenes.
    replay : Library, optional
        A second log for the requests to follow. Files are matched by name.
    metrics : mapping of str to function, optional
        Your own, each from a `Scene` to a value for each request. One is held against the measure
        that a term reports under its name, or against the objective if it is named "objective".
    stations : int, default 100
        How many of each tier a `Scene` has for each request: the nearest.
    progress : bool, default True
        Whether a long run shows a bar on standard error.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> def copies(scene):
    ...     return (scene.holds & scene.in_reach).sum(axis=1)
    >>> run = geo.simulate(geo.example("paper"), metrics={"copies": copies}, requests=1000)
    >>> run.metrics["copies"].mean > run.hit_probability
    True
    """
    draws = Draws.of(requests, seed, stations, progress)
    own = checked_metrics(metrics)
    if own and replay is not None:
        raise InputError("metrics do not apply to a replayed log, whose items may be no file")
    description = as_description(subject, objective, constraints)
    if (lists := lists_in(placement)) is not None:
        model = _of_lists(description.deployment, lists, replay)
    else:
        model = _of_placement(Measure(description), placement, replay, has_metrics=bool(own))

    traffic = model.traffic
    users = users_by_scene(requests, traffic.links_per_user, LINKS_PER_SCENE)
    hit = draws.tallied(traffic, users, traffic.found).estimate(model.hit, is_share=True)
    tallies, doubts = draws.of_metrics(traffic, own)
    for name, fallback in model.fallbacks.items():
        if name not in own:
            tallies[name] = draws.tallied(traffic, users, partial(traffic.paid, fallback))
    estimates = {name: each.estimate(model.formulas.get(name)) for name, each in tallies.items()}
    return Simulation(
        hit_probability=hit.mean,
        interval=hit.interval,
        expected_hit_probability=model.hit,
        requests=draws.requests,
        scenes=len(users),
        unseen=model.unseen,
        objective=model.score.objective,
        broken=model.score.broken,
        hit_measure=model.hit_measure,
        metrics=estimates,
        uses_hit=model.uses_hit,
        notes=(*doubts, *_notes(model, estimates)),
    )


@dataclass(frozen=True)
class Draws:
    """The settings of a simulation, which are the arguments of `simulate` with these names."""

    requests: int
    seed: int
    stations: int
    progress: bool

    @classmethod
    def of(cls, requests: int, seed: int, stations: int, progress: bool) -> "Draws":
        requests = checks.whole("requests", requests, least=2)
        limits.REQUESTS.check(requests)
        stations = checks.whole("stations", stations, least=1)
        checks.number("stations", stations, most=_MOST_STATIONS)
        return cls(requests, checks.whole("seed", seed), stations, progress)

    def tallied(self, traffic: Traffic, users: Integers, count: Callable[..., Array]) -> Tally:
        """Tally `count`, which gives a value for each request from a law, files and a generator."""
        rng = np.random.default_rng(self.seed)
        tally = Tally(users)
        for scene, seen, files in self._asked("hits", traffic, users, traffic.links_per_user, rng):
            tally.add(scene, count(seen.law, files, rng))
        return tally

    def of_metrics(
        self, traffic: Traffic, metrics: Mapping[str, Metric]
    ) -> tuple[dict[str, Tally], list[str]]:
        """A tally of each, and what the scenes lacked."""
        if not metrics:
            return {}, []
        links = self.stations * len(traffic.audiences[0][2].tiers)
        users = users_by_scene(self.requests, links, _LINKS_FOR_METRICS)
        of_files, of_scenes, of_metrics = np.random.SeedSequence(self.seed).spawn(3)
        rng = np.random.default_rng(of_scenes)
        own_rngs = {name: np.random.default_rng(of_metrics) for name in metrics}
        tallies = {name: Tally(users) for name in metrics}
        doubts: dict[str, None] = {}
        asked = self._asked("metrics", traffic, users, links, np.random.default_rng(of_files))
        for number, seen, files in asked:
            scene = Scene(seen, files, traffic.caches, self.stations, rng)
            for name, metric in metrics.items():
                scene.rng = own_rngs[name]
                tallies[name].add(number, measured(name, metric, scene))
            doubts |= dict.fromkeys(scene._doubts())
        return tallies, list(doubts)

    def _asked(
        self, title: str, traffic: Traffic, users: Integers, links: float, rng: np.random.Generator
    ) -> Iterator[tuple[int, Deployment, Integers]]:
        is_long = self.requests * (links + _LINKS_PER_REQUEST) > _LONG_RUN
        steps = len(users) * len(traffic.audiences)
        with progress_bar(title, steps, self.progress and is_long) as advance:
            for scene in traffic.asked(users, rng):
                yield scene
                advance()


@dataclass(frozen=True)
class _Model:
    """The `traffic` to simulate, and what the formulas say of it: its `hit`, and others by name."""

    traffic: Traffic
    hit: float
    unseen: float
    score: Score = Score(np.nan)  # noqa: RUF009  # it is a tuple
    hit_measure: str | None = None
    uses_hit: bool = True
    formulas: Mapping[str, float | None] = field(default_factory=dict)
    fallbacks: Mapping[str, Fallback] = field(default_factory=dict)


def _of_placement(
    measure: Measure, placement: Any, replay: Library | None, has_metrics: bool
) -> _Model:
    deployment = measure.description.deployment
    own_hit = measure.own_hit
    name = own_hit.name if own_hit else getattr(placement, "hit_measure", None)
    if name and not (own_hit and (own_hit.audiences or has_metrics)):
        advice = "redefine_hit was given no audiences, and there is no metric of that name"
        advice = advice if own_hit else "give its terms too"
        raise InputError(f"simulate does not apply: a hit is here the {name}; {advice}")
    if own_hit and replay is not None:
        raise InputError(f"replay does not apply: a hit is here the {name}")
    require_coverage(deployment)
    b, score = measure.chosen(placement)
    demand = _demand(deployment.library, replay)
    caches = DrawnCaches(b, whole_files=own_hit is None or own_hit.whole_files)
    formulas = {"objective": score.objective, **score.measures}
    if own_hit:
        formulas.setdefault(own_hit.name, score.hit_probability)
    extras = measure.variant.extras if measure.variant else Extras(objective_uses_hit=True)

    if own_hit and own_hit.audiences:
        audiences = list(own_hit.audiences)
        if own_hit.worst:
            misses = [popularity @ seen.law.miss(b) for _, popularity, seen in audiences]
            _, popularity, seen = audiences[np.argmax(misses)]
            audiences = [(1.0, popularity, seen)]
        return _Model(
            Traffic(audiences, caches), score.hit_probability, 0.0, score, name, True, formulas
        )
    return _Model(
        Traffic([(1.0, demand, deployment)], caches),
        hit=float(np.clip(demand[:-1] @ (1 - deployment.law.miss(b)), 0, 1)),
        unseen=float(demand[-1]),
        score=score,
        uses_hit=extras.objective_uses_hit and own_hit is None,
        formulas=formulas,
        fallbacks=extras.fallbacks if replay is None and caches.whole_files else {},
    )


def _of_lists(deployment: Deployment, lists: ByStation, replay: Library | None) -> _Model:
    """Real stations with fixed lists. A replayed item hits wherever a list names it."""
    task = Task.of(Description(deployment), "simulating lists", is_sizing=True)
    unseen = float(_demand(deployment.library, replay)[-1])
    library = deployment.library if replay is None else replay
    stored = as_matrix(
        renamed(lists, task.deployment), task.labels, library, quiet=replay is not None
    )
    caches = ListedCaches(stored, np.searchsorted(task.tier_of, range(deployment.law.width)))
    exact = float(task.regions.weights @ task.regions.hits(stored, library.popularity))
    return _Model(Traffic([(1.0, library.popularity, deployment)], caches), exact, unseen)


def _notes(model: _Model, estimates: Mapping[str, Estimate]) -> Iterator[str]:
    unmatched = [name for name, each in estimates.items() if each.expected is None]
    unchecked = [name for name in model.score.measures if name not in estimates]
    if unmatched and unchecked:
        yield f"No term reports {unmatched[0]!r}, and no metric is named {unchecked[0]!r}."
    if not model.uses_hit and len(unmatched) == len(estimates):
        yield _UNCHECKED


def _demand(library: Library, replay: Library | None) -> Array:
    """The chance of a request for each file, and last for any unseen item."""
    if replay is None:
        return np.append(library.popularity, 0)
    if not isinstance(replay, Library):
        raise InputError("replay must be a Library; read_library() reads one from a log")
    files = [len(library) if at is None else at for at in map(library.position_of, replay.names)]
    return np.asarray(np.bincount(files, replay.popularity, len(library) + 1), float)
