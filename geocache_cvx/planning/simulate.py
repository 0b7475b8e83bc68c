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
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.library import Library
from geocache_cvx.planning.description import Subject
from geocache_cvx.planning.solve import plan_for

SCENES = 400  # at least so many, so that their spread is well measured
LINKS_PER_SCENE = 1_000_000


@dataclass(frozen=True, eq=False)
class Simulation(Report):
    """A measured hit rate with its 95% `interval`.

    `expected_hit_probability` is what the optimiser's formula says of the same requests, and
    `unseen` is the share of a replayed log that asks for items outside the library.
    """

    hit_probability: float
    interval: tuple[float, float]
    expected_hit_probability: float
    requests: int
    scenes: int
    unseen: float

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **vars(self), "interval": list(self.interval)}

    def __str__(self) -> str:
        (low, high), formula = self.interval, self.expected_hit_probability
        where = "inside" if low <= formula <= high else "outside; about 1 run in 20 is"
        rows = [
            ("hit probability", f"{self.hit_probability:.6f}"),
            ("95% interval", f"{low:.6f} to {high:.6f}"),
            ("formula", f"{formula:.6f} ({where})"),
            ("requests", f"{self.requests:,} in {self.scenes:,} scenes"),
        ]
        if self.unseen:
            rows.append(("unseen items", f"{self.unseen:.2%} of the log, counted as misses"))
        return columns(rows, "<<")


def simulate(
    subject: Subject,
    placement: Any = None,
    *,
    requests: int = 400_000,
    seed: int = 0,
    replay: Library | None = None,
) -> Simulation:
    """Scatter stations and users, fill every cache by the interval method, and draw requests.

    Without a `placement`, the best one is used. With `replay`, requests follow that second
    library, whose files are matched by name.
    """
    requests = checks.whole("requests", requests, least=2)
    limits.REQUESTS.check(requests)
    rng = np.random.default_rng(checks.whole("seed", seed))
    deployment, b = plan_for(subject, placement, "simulate", own_hit_allowed=False)
    law, links_per_user = deployment.law, float(deployment.law.means.sum())
    limits.LINKS.check(requests * links_per_user, "ask for fewer requests")
    demand = _demand(deployment.library, replay)

    per_scene = min(requests / SCENES, LINKS_PER_SCENE / (1 + links_per_user))
    scenes = min(requests, math.ceil(requests / per_scene))
    users = np.diff(np.linspace(0, requests, scenes + 1).round().astype(int))
    # One more file, stored nowhere, stands for every unseen item.
    ends = np.cumsum(np.pad(b, ((0, 0), (1, 1))), axis=1)
    wanted = np.cumsum(demand)
    hits = np.array(
        [
            _hits(law, ends, np.searchsorted(wanted, rng.random(count) * wanted[-1], "right"), rng)
            for count in users
        ]
    )
    return Simulation(
        hit_probability=float(hits.sum() / requests),
        interval=_interval(hits, users),
        expected_hit_probability=float(np.clip(demand[:-1] @ (1 - law.miss(b)), 0, 1)),
        requests=requests,
        scenes=scenes,
        unseen=float(demand[-1]),
    )


def _demand(library: Library, replay: Library | None) -> Array:
    """The chance of a request for each file, and last for any unseen item."""
    if replay is None:
        return np.append(library.popularity, 0)
    if not isinstance(replay, Library):
        raise InputError("replay must be a Library; read_library() reads one from a log")
    files = [library._positions.get(name, len(library)) for name in replay.names]
    return np.asarray(np.bincount(files, replay.popularity, len(library) + 1), float)


def _hits(law: Coverage, ends: Array, files: Integers, rng: np.random.Generator) -> int:
    """How many of the users, one for each of `files`, find theirs in a fresh scene."""
    found = np.zeros(len(files), bool)
    for row, links in zip(ends, law.scatter(rng, len(files)), strict=True):
        number = rng.random(links.stations.max(initial=0) + 1)[links.stations]
        file = files[links.users]
        stored = np.ceil(row[file + 1] - number) > np.ceil(row[file] - number)
        found[links.users[stored]] = True
    return int(found.sum())


def _interval(hits: Integers, users: Integers) -> tuple[float, float]:
    """Wilson's interval. Users in a scene share stations, so only scenes are independent: their
    spread gives the number of independent requests that would be as precise.
    """
    total, scenes = users.sum(), len(users)
    rate = hits.sum() / total
    variance = ((hits - rate * users) ** 2).sum() / total**2 * scenes / (scenes - 1)
    effective = min(rate * (1 - rate) / variance, total) if variance > 0 else total
    pull = stdtrit(scenes - 1, 0.975) ** 2 / effective
    centre, reach = rate + pull / 2, math.sqrt(pull * rate * (1 - rate) + pull**2 / 4)
    low, high = (centre - reach) / (1 + pull), (centre + reach) / (1 + pull)
    return float(np.clip(low, 0, rate)), float(np.clip(high, rate, 1))
