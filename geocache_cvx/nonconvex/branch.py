"""A proven lower bound on the miss probability where the problem is not convex.

For any prices nu >= 0, the best miss is at least sum_j min_b (a_j G(1 - b) + nu . b) - nu . K. The
inner minimum is not convex. Branch and bound proves it from below at a few hundred values of a. It
is concave in a, so the chords between those values bound every file at once.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.nonconvex.boxes import lowest
from geocache_cvx.proofs.checker import ROUNDING

LEVELS = 300  # for two tiers; fewer for more
POOL = 6_000
_KNOWN_COLUMNS = 300  # of a placement, which a check starts from


class Bound(NamedTuple):
    """`choices` (tiers x levels) is the best column at `prices` for a file of each popularity."""

    lower: float
    prices: Array
    levels: Array
    choices: Array


@dataclass(frozen=True, eq=False)
class Relaxed:
    """Problem 1 with its capacities priced. `files[i]` stand in at popularity `levels[i]`."""

    law: Coverage
    capacities: Array
    levels: Array
    files: Array
    top: Array

    @classmethod
    def of(
        cls,
        law: Coverage,
        worth: Array,
        capacities: Array,
        *,
        room: Array | None = None,
        levels: int = 0,
    ) -> "Relaxed":
        """`worth` is each file's popularity per unit of its `room`, which is 1 by default."""
        count = levels or max(LEVELS // (len(capacities) - 1 or 1) ** 2, 45)
        asked = worth[worth > 0]
        masses = np.ones(len(asked)) if room is None else room[worth > 0]
        ranked = np.sort(asked)
        if len(chosen := np.unique(ranked)) > count:
            by_rank = ranked[-np.geomspace(1, len(ranked), count // 3).round().astype(int)]
            by_size = np.geomspace(ranked[0], ranked[-1], 2 * count // 3)
            chosen = np.unique(np.concatenate([by_rank, by_size]))
        position = np.interp(asked, chosen, np.arange(len(chosen)))
        below = position.astype(int)
        files = np.bincount(below, masses * (1 - (position - below)), len(chosen) + 1)
        files[1:] += np.bincount(below, masses * (position - below), len(chosen))
        top = np.minimum(capacities / masses.min(), 1)
        return cls(law, np.minimum(capacities, masses.sum()), chosen, files[:-1].astype(float), top)

    def bound(self, known: Array, miss: float, allowed: float, deadline: float = np.inf) -> Bound:
        """The best bound found, given columns of a good placement and its `miss`.

        Prices are tuned against a pool of columns, which gives a hope; branch and bound then
        proves what it can, and adds the better columns that it met to the pool.
        """
        tiers, pool = len(self.capacities), first_pool(known, self.top)
        best = Bound(0.0, np.zeros(tiers), self.levels, np.zeros((tiers, len(self.levels))))
        for _ in range(4):
            prices, hope = self.tuned_prices(pool, miss)
            precision = max(allowed, 0.05 * (miss - hope), 1e-12 * miss) / 2
            minima, choices = self._minima(prices, pool, precision, deadline)
            lower = _less_rounding(self.files @ minima, prices @ self.capacities)
            if lower >= best.lower:
                best = Bound(lower, prices, self.levels, choices)
            stalled = self.files @ self._values(choices, prices) - prices @ self.capacities
            if hope - stalled <= precision or time.monotonic() > deadline:
                break
            pool = np.hstack([pool, choices])
        return best

    def at_prices(self, prices: Array, known: Array, precision: float) -> float:
        """The bound at given `prices`, to about that `precision`."""
        minima, _ = self._minima(prices, first_pool(known, self.top), precision, np.inf)
        return _less_rounding(self.files @ minima, prices @ self.capacities)

    def _values(self, columns: Array, prices: Array) -> Array:
        return np.asarray(self.levels * self.law.miss(columns) + prices @ columns)

    def tuned_prices(self, pool: Array, miss: float) -> tuple[Array, float]:
        """Maximise the bound as the pool sees it, by cutting planes in rent per tier."""
        misses = np.outer(self.levels, self.law.tangent(pool)[0]) / miss
        usage = pool / np.where(self.capacities > 0, self.capacities, 1)[:, None]
        scarce = (self.capacities > 0) & (self.capacities < self.files.sum() * (1 - 1e-12))
        ranges = [(0, min(1 / miss, 1e4) if is_scarce else 0) for is_scarce in scarce]
        rents, cuts, offsets = scarce / (2.0 * len(scarce)), [], []
        best_rents, best = rents, -np.inf
        for _ in range(30 + 25 * len(rents)):
            chosen = np.argmin(misses + rents @ usage, axis=1)
            offset = self.files @ misses[np.arange(len(chosen)), chosen]
            slope = usage[:, chosen] @ self.files - 1
            if offset + slope @ rents > best:
                best_rents, best = rents, float(offset + slope @ rents)
            cuts.append([*-slope, 1])
            offsets.append(offset)
            plan = linprog([0] * len(rents) + [-1], cuts, offsets, bounds=[*ranges, (None, None)])
            if not plan.success or -plan.fun - best < 1e-7:
                break
            rents = (np.maximum(plan.x[:-1], 0) + best_rents) / 2  # half steps zigzag less
        return best_rents * miss / np.where(scarce, self.capacities, 1), best * miss

    def _minima(
        self, prices: Array, pool: Array, precision: float, deadline: float
    ) -> tuple[Array, Array]:
        """Each level's inner minimum from below, and the best column seen."""
        values = np.outer(self.levels, self.law.tangent(pool)[0]) + prices @ pool
        shares = np.maximum(values.min(axis=1), 1e-100)
        slack = max(precision, 1e-100) * shares / (self.files @ shares) / self.levels
        slopes = np.minimum(prices[:, None] / self.levels, 1e100)
        least, choices = lowest(self.law.tangent, slopes, self.top, pool, slack, deadline)
        return self.levels * least, choices


def first_pool(known: Array, top: Array) -> Array:
    """The `known` columns and random ones. Faces and small probabilities matter most."""
    spread = np.clip(np.random.default_rng(0).uniform(-0.6, 1.15, (len(top), POOL // 3)), 0, 1) ** 2
    return np.column_stack([known, spread * top[:, None], top])


def free_bound(law: Coverage, popularity: Array, capacities: Array) -> float:
    """A user sees at most sum_l N_l K_l different files, and at best the most popular ones."""
    try:
        counts, chances = law.table
    except InputError:  # the table of counts is too long to list
        return 0.0
    tails = np.append(np.cumsum(np.sort(popularity))[::-1], 0)
    least = chances @ np.interp(counts @ capacities, np.arange(len(tails)), tails)
    return _less_rounding(least, 0.0)


def bound_at_prices(
    law: Coverage, popularity: Array, capacities: Array, prices: Array, near: Array, gap: float
) -> float:
    """The bound at saved `prices`, fine enough to show that `gap` for a placement `near`."""
    ranks = np.unique(np.geomspace(1, len(popularity), _KNOWN_COLUMNS).round().astype(int)) - 1
    relaxed = Relaxed.of(law, popularity, capacities)
    known = np.minimum(near[:, np.argsort(-popularity)[ranks]], relaxed.top[:, None])
    with np.errstate(all="ignore"):
        lower = relaxed.at_prices(prices, known, gap / 8)
    return max(lower if np.isfinite(lower) else 0.0, free_bound(law, popularity, capacities))


def _less_rounding(minima: Array | float, rent: Array | float) -> float:
    return max(0.0, float(minima - rent - 4 * ROUNDING * (minima + rent)))
