"""Where to start a descent: at a rounded mix, or with each tier spread over some run of ranks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.expressions.problem import SHARE_WITHOUT_CAPACITY
from geocache_cvx.network.deployment import top_row
from geocache_cvx.nonconvex.pricing import Pricing, Relaxed
from geocache_cvx.nonconvex.reformulation import Reformulation
from geocache_cvx.separable.levels import Ranking

_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples spread evenly, with no random number
_LEAST_SHARE = 1e-6  # of a mix: anything less is a solver's noise
_STEP = 0.1  # between the placements of neighbours: anything less is a slope
_MOST_SPREAD = 1.5  # the logarithm of how many times its capacity a tier is spread over
_NOISES = (0, 0.3, 1.5)  # in the logarithm of a file's worth


class Start(NamedTuple):
    """A point to descend from.

    In the order of the ranking, the files from position `firsts[i]` on are at `x[:, i]`.
    """

    firsts: Integers
    x: Array

    def slid(self, files: int) -> "Start":
        """With every point moved so many `files` down the ranks."""
        firsts = np.append(0, np.maximum(self.firsts[1:] + files, 0))
        is_used = np.append(np.diff(firsts) > 0, True)
        return Start(firsts[is_used], self.x[:, is_used])

    def exchanged(self, random: np.random.Generator) -> "Start":
        """With the point of one stored file moved to another's rank, or swapped with it."""
        stored = np.flatnonzero(self.x.any(axis=0))
        count = min(stored.max(initial=0) + 2, len(self.firsts))
        one, other = random.integers(count, size=2)
        order = np.arange(len(self.firsts))
        if random.integers(2):
            order[[one, other]] = other, one
        else:
            order = np.insert(np.delete(order, one), other, one)
        return Start(self.firsts, self.x[:, order])

    def runs(self, ranking: Ranking, levels: Integers) -> "Runs":
        """The files in runs that share a point, and that also begin at `levels`."""
        firsts = np.union1d(self.firsts[self.firsts < len(ranking.order)], levels)
        lengths = np.diff(firsts, append=len(ranking.order))
        label = np.empty(len(ranking.order), np.int64)
        label[ranking.order] = np.repeat(np.arange(len(firsts)), lengths)
        x = self.x[:, np.searchsorted(self.firsts, firsts, side="right") - 1]
        return Runs(label, ranking.order[firsts], x)


class Runs(NamedTuple):
    """A partition of the files into runs that share a point.

    `label` is each file's run. Each run has one of its files in `members`, and is at `x`.
    """

    label: Integers
    members: Integers
    x: Array


class Rounding:
    """Ways to round a `relaxed` mix to a placement.

    `jumps` marks the levels whose mean point is much worse than their mix. The files of such a
    level are dealt out among its columns.
    """

    def __init__(self, pricing: Pricing, relaxed: Relaxed) -> None:
        self._ranking = ranking = pricing.problem.ranking
        self._coordinates = own = pricing.aggregate.coordinates
        self._mean = relaxed.x
        self._shared = relaxed.mix.inputs[pricing.aggregate.separable.totals :]
        allowed = pricing.best.aim(relaxed.mix.loss) * pricing.aggregate.importance
        self.jumps = pricing.mismatches(relaxed) > allowed

        fullest = np.argsort(-relaxed.columns[:, :own].sum(axis=1), axis=0, kind="stable")
        self._columns = np.take_along_axis(relaxed.columns, fullest[:, None], 0)
        shares = np.take_along_axis(relaxed.mix.shares, fullest, 0)
        shares = np.where(shares > _LEAST_SHARE, shares, 0)
        shares /= shares.sum(axis=0)
        # All files lie end to end, and each level's columns take their shares of its mass in turn.
        masses = ranking.masses(ranking.levels(pricing.levels))
        begins = np.cumsum(masses) - masses + masses * (np.cumsum(shares, axis=0) - shares)
        self._begins = begins.T.ravel()
        self._before = np.cumsum(ranking.size) - ranking.size

    @property
    def has_step(self) -> bool:
        """Whether some file is placed quite unlike the next, so that the two could trade."""
        return bool(
            self.jumps.any() or (np.abs(np.diff(self._mean[: self._coordinates])) > _STEP).any()
        )

    def at_means(self) -> Start:
        return self._start(np.broadcast_to(self._mean, self._columns.shape), 0.5, 0)

    def scattered(self) -> Start:
        """With some files rounded up and some down, so that many roundings cancel."""
        offsets = np.asarray(np.arange(len(self._before)) * _GOLDEN_RATIO % 1, float)
        return self._start(self._shared_out, offsets, 0)

    def shifted(self, files: int) -> Start:
        """With each file at its nearest column, and the widest step moved by so many `files`."""
        return self._start(self._shared_out, 0.5, files)

    @property
    def _shared_out(self) -> Array:
        return np.where(self.jumps, self._columns, self._mean)

    def _start(self, columns: Array, offsets: Array | float, shift: int) -> Start:
        """Each file takes the column that lies at its entry of `offsets`, from 0 to 1."""
        firsts = np.searchsorted(self._before + offsets * self._ranking.size, self._begins)
        points = columns.transpose(1, 2, 0).reshape(len(self._mean), -1)
        is_used = np.diff(firsts, append=len(self._before)) > 0
        firsts = firsts[is_used]
        x = points[:, is_used]
        x[self._coordinates :] = self._shared[:, None]
        if shift and len(firsts) > 1:
            widest = 1 + np.abs(np.diff(x)).max(axis=0).argmax()
            moved = np.clip(firsts[widest] + shift, 0, len(self._before))
            firsts[:widest] = np.minimum(firsts[:widest], moved)
            firsts[widest:] = np.maximum(firsts[widest:], moved)
            firsts[widest] = moved
        is_used = np.diff(firsts, append=len(self._before)) > 0
        return Start(firsts[is_used], x[:, is_used])


def windows(reformulation: Reformulation, firsts: Integers, evenness: float) -> Iterator[Start]:
    """Endless starts, in which each tier stores some window of ranks.

    Runs of files begin at `firsts`. A share `evenness` of each cache is spread over all files.
    """
    problem = reformulation.problem
    ranking = reformulation.nonconvex.ranking
    files = reformulation.nonconvex.files
    file_sizes = np.add.reduceat(ranking.size, firsts)
    value_per_size = np.abs(ranking.ratio[firsts])
    likely = SHARE_WITHOUT_CAPACITY * file_sizes.sum()
    capacities = np.where(np.isfinite(problem.capacities), problem.capacities, likely)
    capacities = np.minimum(capacities, file_sizes.sum())
    even = np.repeat(capacities[:, None] / file_sizes.sum(), len(file_sizes), axis=1)
    random = np.random.default_rng(0)
    tiers = len(capacities)

    def completed(b: Array, level: float) -> Start:
        """With the other unknowns where they are at a sample point."""
        if len(files.low) == tiers:
            return Start(firsts, np.minimum(b, files.high[:, None]))
        sample = problem.units.sample(level, reformulation.decomposition.form_options.scales)
        x = reformulation.variables_at(sample, ranking.order[firsts])
        x[:tiers] = b
        return Start(firsts, np.clip(x, files.low[:, None], files.high[:, None]))

    def spread_over(skips: Array, spreads: Array, noise: float) -> Array:
        rows = [
            top_row(
                value_per_size * random.lognormal(0, noise, len(file_sizes)),
                capacity * spread,
                skip=skip,
                sizes=file_sizes,
            )
            / spread
            for capacity, skip, spread in zip(capacities, skips, spreads, strict=True)
        ]
        return np.asarray((1 - evenness) * np.array(rows) + evenness * even)

    yield completed(even, 1)
    yield completed(spread_over(np.zeros(tiers), np.ones(tiers), 0), 1)
    orders = (1, -1) if tiers > 1 else ()
    for order in orders:
        ahead = (np.cumsum(capacities[::order]) - capacities[::order])[::order]
        yield completed(spread_over(ahead, np.ones(tiers), 0), 1)
    while True:
        skips = random.integers(2, size=tiers) * random.random(tiers) * capacities.sum()
        spreads = np.exp(random.uniform(0, _MOST_SPREAD, tiers) * random.integers(2, size=tiers))
        yield completed(spread_over(skips, spreads, random.choice(_NOISES)), random.lognormal())
