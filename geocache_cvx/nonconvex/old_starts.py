"""Where to start a variant that is not convex."""

from collections.abc import Iterator

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.feasibility import cleaned
from geocache_cvx.engine.groups import Groups
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import top_row
from geocache_cvx.nonconvex.scouting import Scout
from geocache_cvx.solvers.settings import SolverSettings

_BINS = 30  # of the library, in a sketch
_EFFORT = 900  # starts times the unknowns in a sketch


def variant_starts(whole: Variant, settings: SolverSettings) -> Iterator[Array]:
    """Placements, the most promising first: distinct local optima of a sketch, then plain ones."""
    room, worth = whole.scope.room, whole.scope.popularity / whole.scope.room
    capacities = np.where(
        np.isfinite(whole.scope.capacities), whole.scope.capacities, room.sum() / 10
    )
    capacities = np.minimum(capacities, room.sum())
    problem = whole.question.decomposition().compiled(whole.question.advice)
    groups = Groups.by_rank(problem.separable, worth, room, capacities, _BINS)
    if Scout.can_take(problem, groups):
        scout, found = Scout(problem, groups, groups.total(whole.scope.popularity)), []
        starts = _windows(groups.total(whole.scope.popularity), groups.total(room), capacities)
        for _ in range(int(np.clip(_EFFORT / (len(capacities) * groups.count), 8, 60))):
            found.append(scout.descended(next(starts)))
            if settings.expired:
                break
        found.sort(key=lambda each: (max(each[0], 1e-6), each[1]))
        distinct = {f"{loss:.5e}": x for _, loss, x in reversed(found[:12])}
        for loss in list(dict.fromkeys(f"{each[1]:.5e}" for each in found[:12]))[:3]:
            yield cleaned(distinct[loss], 1e-8).take(groups.label, 1)
    yield np.repeat(capacities[:, None] / room.sum(), len(room), axis=1)
    for skips in (np.cumsum(capacities) - capacities, 0 * capacities):
        yield np.array(
            [top_row(worth, k, skip=n, sizes=room) for k, n in zip(capacities, skips, strict=True)]
        )


def _windows(popularity: Array, room: Array, capacities: Array) -> Iterator[Array]:
    """Endless starts by group: each tier spread over some run of ranks, and a little over all."""
    random, worth = np.random.default_rng(0), popularity / room
    even = np.repeat(capacities[:, None] / room.sum(), len(room), axis=1)
    yield even
    while True:
        skips = random.integers(2, size=len(even)) * random.random(len(even)) * capacities.sum()
        spreads = np.exp(random.uniform(0, 1.5, len(even)) * random.integers(2, size=len(even)))
        noise = random.lognormal(0, random.choice([0, 0.3, 1.5]), even.shape)
        rows = [
            top_row(worth * shake, capacity * spread, skip=skip, sizes=room) / spread
            for capacity, skip, spread, shake in zip(capacities, skips, spreads, noise, strict=True)
        ]
        yield 0.9 * np.array(rows) + 0.1 * even
