"""Count hits in random scenes. No formula of the optimiser is used here."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from geocache_cvx.common import checks, limits
from geocache_cvx.common.disk import FORMAT_VERSION
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.text import columns
from geocache_cvx.common.values import Array, Integers, Report
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.deployment import require_coverage
from geocache_cvx.network.library import Library
from geocache_cvx.network.scenes import Links
from geocache_cvx.planning.description import Description, Subject, as_description
from geocache_cvx.planning.measure import Measure, variant_lines
from geocache_cvx.results import packing
from geocache_cvx.stations.lists import ByStation, as_matrix, lists_in
from geocache_cvx.stations.task import Task

SCENES = 400  # at least so many, so that their spread is well measured
LINKS_PER_SCENE = 1_000_000  # pairs of a user and a station, which bounds the memory
_QUANTILE = 0.975  # of a two-sided 95% interval


@dataclass(frozen=True, eq=False)
class Simulation(Report):
    """What `simulate` returns.

    Attributes
    ----------
    hit_probability : float
        The share of the simulated requests that hit.
    interval : (float, float)
        Its 95% confidence interval.
    expected_hit_probability : float
        What the optimiser's formula says of the same requests.
    requests : int
        How many were drawn.
    scenes : int
        In how many independent scenes.
    unseen : float
        The share of a replayed log that asks for items outside the library.
    objective : float or None
        A variant's objective, by its formula.
    broken : tuple of str
        The constraints that the placement breaks.
    hit_measure : str or None
        What a hit is, if a term has redefined it.
    """

    hit_probability: float
    interval: tuple[float, float]
    expected_hit_probability: float
    requests: int
    scenes: int
    unseen: float
    objective: float | None = None
    broken: tuple[str, ...] = ()
    hit_measure: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `--json` prints them."""
        return {"format_version": FORMAT_VERSION, **packing.plain(vars(self), pack=False)}

    def __str__(self) -> str:
        (low, high) = self.interval
        formula = self.expected_hit_probability
        where = "inside" if low <= formula <= high else "outside; about 1 run in 20 is"
        rows = [
            ("hit probability", f"{self.hit_probability:.6f}"),
            ("95% interval", f"{low:.6f} to {high:.6f}"),
            ("formula", f"{formula:.6f} ({where})"),
            ("requests", f"{self.requests:,} in {self.scenes:,} scenes"),
        ]
        rows += variant_lines(self.objective, self.broken, self.hit_measure)
        if self.unseen:
            rows.append(("unseen items", f"{self.unseen:.2%} of the log, counted as misses"))
        return columns(rows, "<<")


def simulate(
    subject: Subject,
    placement: Any = None,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    requests: int = 400_000,
    seed: int = 0,
    replay: Library | None = None,
) -> Simulation:
    """Scatter stations and users, fill every cache by the interval method, and count hits.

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

    Returns
    -------
    Simulation
    """
    requests = checks.whole("requests", requests, least=2)
    limits.REQUESTS.check(requests)
    rng = np.random.default_rng(checks.whole("seed", seed))
    measure = Measure(as_description(subject, objective, constraints))
    if (lists := lists_in(placement)) is not None:
        return _of_lists(measure.question, lists, requests, rng, replay)
    deployment = measure.question.deployment
    own_hit = measure.own_hit
    name = own_hit.name if own_hit else getattr(placement, "hit_measure", None)
    if name and not (own_hit and own_hit.audiences):
        advice = "give its terms too" if own_hit is None else "redefine_hit was given no audiences"
        raise InputError(f"simulate does not apply: a hit is here the {name}; {advice}")
    if own_hit and replay is not None:
        raise InputError(f"replay does not apply: a hit is here the {name}")
    require_coverage(deployment)
    b, score = measure.chosen(placement)
    demand = _demand(deployment.library, replay)
    audiences = list(own_hit.audiences) if own_hit else [(1.0, demand[:-1], deployment)]
    if own_hit and own_hit.worst:
        audiences = [(1.0, *max(audiences, key=lambda each: each[1] @ each[2].law.miss(b))[1:])]
    links_per_user = max(seen.law.links_per_user for *_, seen in audiences)
    scenes = len(users := _users_by_scene(requests, links_per_user))
    # One more file, stored nowhere, stands for every unseen item.
    ends = np.cumsum(np.pad(b, ((0, 0), (1, 1))), axis=1)
    hits = np.zeros(scenes)
    count_hits = _hits if own_hit is None or own_hit.whole_files else _coded_hits
    split = (
        rng.multinomial(users, [each[0] for each in audiences]) if audiences[1:] else users[:, None]
    )
    for (_, popularity, seen), counts in zip(audiences, split.T, strict=True):
        wanted = np.cumsum(np.append(popularity, demand[-1]))
        for scene in np.flatnonzero(counts):
            files = np.searchsorted(wanted, rng.random(counts[scene]) * wanted[-1], "right")
            hits[scene] += count_hits(seen.law, ends, files, rng)
    replayed = float(np.clip(demand[:-1] @ (1 - deployment.law.miss(b)), 0, 1))
    return Simulation(
        hit_probability=float(hits.sum() / requests),
        interval=_interval(hits, users),
        expected_hit_probability=score.hit_probability if own_hit else replayed,
        requests=requests,
        scenes=scenes,
        unseen=float(demand[-1]),
        objective=score.objective,
        broken=score.broken,
        hit_measure=name,
    )


def _of_lists(
    question: Description,
    lists: ByStation,
    requests: int,
    rng: np.random.Generator,
    replay: Library | None,
) -> Simulation:
    """Real stations with fixed lists. A replayed item hits wherever a list names it."""
    task = Task.of(Description(question.deployment), "simulating lists", is_sizing=True)
    law = question.deployment.law
    unseen = float(_demand(question.deployment.library, replay)[-1])
    library = question.deployment.library if replay is None else replay
    stored = as_matrix(lists, task.labels, library, quiet=replay is not None)
    firsts = np.searchsorted(task.tier_of, range(law.width))
    wanted = np.cumsum(library.popularity)

    def hits_among(count: int) -> float:
        files = np.searchsorted(wanted, rng.random(count) * wanted[-1], "right")

        def holds(tier: int, links: Links) -> Any:
            return (
                stored[firsts[tier] + links.stations, files[links.users]]
                if len(links.users)
                else np.zeros(0, bool)
            )

        return float(law.served(rng, count, holds).sum())

    users = _users_by_scene(requests, law.links_per_user)
    hits = np.array([*map(hits_among, users)])
    exact = float(task.regions.weights @ task.regions.hits(stored, library.popularity))
    return Simulation(
        float(hits.sum() / requests), _interval(hits, users), exact, requests, len(users), unseen
    )


def _users_by_scene(requests: int, links_per_user: float) -> Integers:
    limits.LINKS.check(requests * links_per_user, "ask for fewer requests")
    per_scene = min(requests / SCENES, LINKS_PER_SCENE / (1 + links_per_user))
    scenes = min(requests, math.ceil(requests / per_scene))
    return np.diff(np.linspace(0, requests, scenes + 1).round().astype(int))


def _demand(library: Library, replay: Library | None) -> Array:
    """The chance of a request for each file, and last for any unseen item."""
    if replay is None:
        return np.append(library.popularity, 0)
    if not isinstance(replay, Library):
        raise InputError("replay must be a Library; read_library() reads one from a log")
    files = [len(library) if at is None else at for at in map(library.position_of, replay.names)]
    return np.asarray(np.bincount(files, replay.popularity, len(library) + 1), float)


def _hits(law: Coverage, ends: Array, files: Integers, rng: np.random.Generator) -> float:
    """How many of the users, one for each of `files`, find theirs in a fresh scene."""

    def holds(tier: int, links: Links) -> Any:
        number = rng.random(links.stations.max(initial=0) + 1)[links.stations]
        row = ends[tier]
        file = files[links.users]
        return np.ceil(row[file + 1] - number) > np.ceil(row[file] - number)

    return float(law.served(rng, len(files), holds).sum())


def _coded_hits(law: Coverage, ends: Array, files: Integers, rng: np.random.Generator) -> float:
    """How many whole files the pieces that these users find add up to."""
    found = np.zeros(len(files))
    for row, links in zip(np.diff(ends), law.scatter(rng, len(files)), strict=True):
        found += np.bincount(links.users, row[files[links.users]], len(files))
    return float(np.minimum(found, 1).sum())


def _interval(hits: Array, users: Integers) -> tuple[float, float]:
    """Wilson's interval. Users in a scene share stations, so only scenes are independent: their
    spread gives the number of independent requests that would be as precise.
    """
    total = users.sum()
    scenes = len(users)
    rate = hits.sum() / total
    variance = ((hits - rate * users) ** 2).sum() / total**2 * scenes / (scenes - 1)
    effective = min(rate * (1 - rate) / variance, total) if variance > 0 else total
    pull = stdtrit(scenes - 1, _QUANTILE) ** 2 / effective
    centre = rate + pull / 2
    reach = math.sqrt(pull * rate * (1 - rate) + pull**2 / 4)
    low = (centre - reach) / (1 + pull)
    high = (centre + reach) / (1 + pull)
    return float(np.clip(low, 0, rate)), float(np.clip(high, rate, 1))
