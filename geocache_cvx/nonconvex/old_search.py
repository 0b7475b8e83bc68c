"""Find a good start for LOA where the problem is not convex, and bound the global optimum."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, permutations
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.deployment import Deployment, slots
from geocache_cvx.nonconvex.branch import Bound, Relaxed, free_bound
from geocache_cvx.oracles import water_filling
from geocache_cvx.proofs.certificate import PriceBound
from geocache_cvx.results.records import Step

HEAD = 100  # so many top files stay on their own in a sketch
BINS = 150
RANDOM_STARTS = 24
Start = tuple[Array, Sequence[int]]


@dataclass(frozen=True, eq=False)
class Sketch:
    """A library in a few hundred bins of rank. Bins ignore ties, so equal files can part ways."""

    deployment: Deployment
    order: Integers
    popularity: Array
    copies: Array
    record: list[tuple[int | None, float]] = field(default_factory=list)  # tiers placed, and misses

    @classmethod
    def of(cls, deployment: Deployment) -> "Sketch":
        popularity, capacities = deployment.library.popularity, slots(deployment)
        order, files = np.argsort(-popularity), len(popularity)
        cuts = [np.arange(HEAD), np.geomspace(HEAD, max(files, HEAD), BINS), capacities]
        cuts += [np.cumsum(capacities), np.cumsum(capacities[::-1])]
        edges = np.unique(np.minimum(np.concatenate(cuts).round(), files).astype(int))
        copies = np.diff(edges).astype(float)
        return cls(
            deployment, order, np.add.reduceat(popularity[order], edges[:-1]) / copies, copies
        )

    def miss(self, b: Array) -> float:
        return float(self.copies * self.popularity @ self.deployment.law.miss(b))

    def descend(
        self, start: Start, rounds: int, tolerance: float, deadline: float
    ) -> tuple[float, Start]:
        """LOA with oracle steps. A round that beats all before it goes into `record`."""
        b, order = start[0].copy(), start[1]
        capacities, miss = slots(self.deployment), np.inf
        for _ in range(rounds):
            steps = []
            for tier in order:
                curve = self.deployment.law.curve(tier, b).scaled(self.popularity)
                b[tier] = water_filling.fill(curve, capacities[tier], self.copies, near=b[tier])
                steps.append((tier, float(self.copies @ curve.miss(b[tier]))))
            before, miss = miss, steps[-1][1]
            if miss < (least := self.record[-1][1]) * (1 - 1e-7):
                self.record.extend((tier, min(reached, least)) for tier, reached in steps)
            if before - miss <= tolerance * miss or time.monotonic() > deadline:
                break
        return miss, (b, order)

    def window(self, capacity: float, skip: float, spread: float) -> Array:
        """A cache shared evenly among `spread` times as many files, after the first `skip`."""
        ends, files = np.cumsum(self.copies), self.copies.sum()
        length = min(max(capacity * spread, 1), files)
        covered = np.clip(ends - min(skip, files - length), 0, length)
        return np.asarray(np.diff(covered, prepend=0) / self.copies * capacity / length)

    def plain_starts(self) -> Iterator[Start]:
        capacities, rng = slots(self.deployment), np.random.default_rng(0)
        tiers = len(capacities)
        orders: list[Sequence[int]] = list(islice(permutations(range(tiers)), 6))
        if tiers > 3:
            orders = [range(tiers), *(rng.permutation(tiers).tolist() for _ in range(5))]
        for order in orders:
            ahead = np.empty(tiers)
            ahead[list(order)] = np.cumsum(capacities[list(order)]) - capacities[list(order)]
            yield np.zeros((tiers, len(self.copies))), order
            for skips in (np.zeros(tiers), ahead):
                yield np.array([*map(self.window, capacities, skips, np.ones(tiers))]), order
        for _ in range(RANDOM_STARTS):
            skips = rng.integers(2, size=tiers) * np.floor(
                rng.random(tiers) * (capacities.sum() + 1)
            )
            spreads = 1 + rng.random(tiers) * np.maximum(self.deployment.law.means, 1)
            rows = [*map(self.window, capacities, skips, spreads)]
            yield np.array(rows), rng.permutation(tiers).tolist()

    def priced_starts(self, bound: Bound) -> Iterator[Start]:
        """What each file would choose at the bound's prices, with the thresholds moved a little."""
        nearest = np.interp(self.popularity, bound.levels, np.arange(len(bound.levels))).round()
        columns, bins = bound.choices[:, nearest.astype(int)], np.arange(len(nearest))
        for shift in (0, 1, -1, 2, -2):
            for first in range(min(len(columns), 3)):
                order = np.roll(np.arange(len(columns)), -first).tolist()
                yield columns[:, np.clip(bins + shift, 0, bins[-1])], order

    def expanded(self, b: Array) -> Array:
        placement = np.empty(self.deployment.shape)
        placement[:, self.order] = np.repeat(b, self.copies.astype(int), axis=1)
        return placement


class Found(NamedTuple):
    """The best `start` for LOA, a `bound` on the miss, and the `history` of the search."""

    start: Start
    bound: PriceBound
    history: list[Step]


def search(deployment: Deployment, tolerance: float, deadline: float) -> Found:
    """Run LOA on a sketch from many starts, and bound the optimum."""
    sketch, capacities = Sketch.of(deployment), slots(deployment)
    top = np.array([sketch.window(capacity, 0, 1) for capacity in capacities])
    sketch.record.append((None, sketch.miss(top)))

    def after(share: float) -> float:
        return time.monotonic() + share * (deadline - time.monotonic())

    def best_of(starts: Iterator[Start], end: float) -> tuple[float, Start]:
        scouted, halfway = [], (time.monotonic() + end) / 2
        for start in starts:
            scouted.append(sketch.descend(start, 6, 1e-6, end))
            if time.monotonic() > halfway:
                break
        distinct = {f"{miss:.7e}": (miss, start) for miss, start in scouted}.values()
        leaders = sorted(distinct, key=lambda found: found[0])[:4]
        finished = (sketch.descend(start, 100, 1e-9, end) for _, start in leaders)
        return min(finished, key=lambda found: found[0])

    miss, start = best_of(sketch.plain_starts(), after(0.3))
    popularity = deployment.library.popularity
    relaxed = Relaxed.of(deployment.law, popularity, capacities)
    bound = relaxed.bound(start[0], max(miss, 1e-300), tolerance * miss / 2, after(0.7))
    lower = bound.lower
    if miss - lower > tolerance * miss:
        _, start = min(
            (miss, start), best_of(sketch.priced_starts(bound), after(0.6)), key=lambda f: f[0]
        )
        lower = max(lower, free_bound(deployment.law, popularity, capacities))
    names = deployment.tier_names
    history = [
        Step(-(-at // len(names)), None if tier is None else names[tier], 1 - reached)
        for at, (tier, reached) in enumerate(sketch.record)
    ]
    return Found((sketch.expanded(start[0]), start[1]), PriceBound(lower, bound.prices), history)
