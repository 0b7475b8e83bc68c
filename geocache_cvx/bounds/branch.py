"""A proven lower bound on the miss probability where the problem is not convex.

The price bound of `convex` still holds, but its inner minimum, min_b a G(1 - b) + nu . b, is not
convex. Branch and bound proves it from below at a few hundred values of a. It is concave in a,
so the chords between those values bound every file at once.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from geocache_cvx.bounds.convex import lower_bound
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.coverage import Coverage

LEVELS = 300
BOXES = 600_000  # divided by the number of tiers; past that the bound stays valid but looser
POOL = 6_000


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

    @classmethod
    def of(cls, law: Coverage, popularity: Array, capacities: Array) -> "Relaxed":
        ranked = np.sort(popularity[popularity > 0])
        levels = np.unique(ranked)
        if len(levels) > LEVELS:
            by_rank = ranked[-np.geomspace(1, len(ranked), LEVELS // 3).round().astype(int)]
            by_size = np.geomspace(ranked[0], ranked[-1], 2 * LEVELS // 3)
            levels = np.unique(np.concatenate([by_rank, by_size]))
        position = np.interp(ranked, levels, np.arange(len(levels)))
        below = position.astype(int)
        files = np.bincount(below, 1 - (position - below), len(levels) + 1)
        files[1:] += np.bincount(below, position - below, len(levels))
        return cls(law, np.minimum(capacities, len(ranked)), levels, files[:-1].astype(float))

    def bound(self, known: Array, miss: float, allowed: float, deadline: float = np.inf) -> Bound:
        """The best bound found, given columns of a good placement and its `miss`.

        Prices are tuned against a pool of columns, which gives a hope; branch and bound then
        proves what it can, and adds the better columns that it met to the pool.
        """
        rng, tiers = np.random.default_rng(0), len(self.capacities)
        # Faces and small probabilities matter most, so the first pool favours them.
        spread = np.clip(rng.uniform(-0.6, 1.15, (tiers, POOL // 3)), 0, 1) ** 2
        pool = np.hstack([known, spread * self._top[:, None], self._top[:, None]])
        best = Bound(0.0, np.zeros(tiers), self.levels, np.zeros((tiers, len(self.levels))))
        for _ in range(4):
            prices, hope = self._tuned_prices(pool, miss)
            precision = max(allowed, 0.05 * (miss - hope), 1e-12 * miss) / 2
            minima, choices = self._minima(prices, pool, precision, deadline)
            lower = lower_bound(self.files @ minima, prices, self.capacities)
            if lower >= best.lower:
                best = Bound(lower, prices, self.levels, choices)
            stalled = self.files @ self._values(choices, prices) - prices @ self.capacities
            if hope - stalled <= precision or time.monotonic() > deadline:
                break
            pool = np.hstack([pool, choices])
        return best

    @property
    def _top(self) -> Array:
        return np.minimum(self.capacities, 1)

    def _values(self, columns: Array, prices: Array) -> Array:
        return np.asarray(self.levels * self.law.miss(columns) + prices @ columns)

    def _tuned_prices(self, pool: Array, miss: float) -> tuple[Array, float]:
        """Maximise the bound as the pool sees it, by cutting planes in rent per tier."""
        misses = np.outer(self.levels, self.law.miss(pool)) / miss
        usage = pool / np.where(self.capacities > 0, self.capacities, 1)[:, None]
        scarce = (self.capacities > 0) & (self.capacities < round(self.files.sum()))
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
        values = np.outer(self.levels, self.law.miss(pool)) + prices @ pool
        upper, choices = values.min(axis=1), pool[:, values.argmin(axis=1)]
        shares = np.maximum(upper, 1e-100)
        slack = max(precision, 1e-100) * shares / (self.files @ shares)
        proven = np.full(len(upper), np.inf)
        level = np.arange(len(upper))
        high = np.tile(self._top[:, None], len(upper))
        width, budget = high.copy(), BOXES // len(prices)
        while len(level):
            corner, drops, bends = self._box(level, high, width, prices)
            better = np.flatnonzero(corner < upper[level])
            better = better[np.argsort(-corner[better])]  # so that the best is written last
            upper[level[better]], choices[:, level[better]] = corner[better], high[:, better]
            floor = corner - drops.sum(axis=0)
            budget -= len(level)
            shortfall = (upper[level] - floor) / slack[level]
            keep = shortfall > 1
            affordable = budget // 8 if time.monotonic() < deadline else 0
            if keep.sum() > affordable:
                keep &= shortfall > np.sort(shortfall)[-max(affordable, 0) - 1]
            np.minimum.at(proven, level[~keep], floor[~keep])
            level, high, width = _halved(level[keep], high[:, keep], width[:, keep], bends[:, keep])
        return np.maximum(proven, self.levels * self.law.miss(self._top[:, None])), choices

    def _box(
        self, level: Integers, high: Array, width: Array, prices: Array
    ) -> tuple[Array, Array, Array]:
        """The value at each box's top corner, how far it can drop along each side, and how much
        each side is to blame for the doubt.

        G has no negative Taylor coefficient, so its tangent plane at the top corner of a box lies
        below it throughout the box.
        """
        popularity, gains, bends = self.levels[level], np.empty_like(high), np.empty_like(high)
        for tier in range(len(high)):
            curve = self.law.curve(tier, high)
            gains[tier] = popularity * curve.gain(high[tier])
            far_gain = popularity * curve.gain(np.maximum(high[tier] - width[tier], 0))
            bends[tier] = (far_gain - gains[tier]) * width[tier]
        corner = popularity * curve.miss(high[-1]) + prices @ high
        drops = np.maximum(prices[:, None] - gains, 0) * width
        return corner, drops, np.minimum(bends, drops) + drops * width


def _halved(
    level: Integers, high: Array, width: Array, blame: Array
) -> tuple[Integers, Array, Array]:
    side = np.arange(len(high))[:, None] == blame.argmax(axis=0)
    width = np.where(side, width / 2, width)
    return np.tile(level, 2), np.hstack([high, high - side * width]), np.tile(width, 2)
