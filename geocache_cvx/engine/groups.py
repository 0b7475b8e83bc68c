"""Let files that are alike share their unknowns."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array, Integers
from geocache_cvx.engine import thresholds
from geocache_cvx.expressions.problem import SHARE_WITHOUT_CAPACITY
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.formulas import Coordinate, Evaluation, Formula, plus
from geocache_cvx.separable.separable import DenseSum, Separable, SparseSum

_BARELY_STORED = 0.01  # the share at which gains are read, since few files get more
_BINS_IN_ALL = 3_000  # where each kind of file needs bins of its own
_MOST_KINDS = 16  # past which files with and without weight are no longer kept apart
_LEVELS = 4096  # of a histogram, which stands in for sorting millions of files
_WIDEST_RANGE = 1e-40  # of the top file's value: all below share a level
_LEAST_RANGE = 1e-9  # relative: values within it differ by rounding alone
_SAMPLE = 2000  # files, which usually show at once that they are not equal
_MOST_PIECES = 64  # of one group in one split
_NO_PIECE = 0.1  # a share of a further piece that is not worth a cut
_HASH_SHIFT, _HASH_FACTOR = np.uint64(31), np.uint64(0x9E3779B97F4A7C15)  # as in SplitMix64


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the files: file j is in group `label[j]`.

    If `exact`, the files of a group do not differ at all.
    """

    label: Integers
    count: int
    exact: bool

    @classmethod
    def singles(cls, files: int) -> "Groups":
        return cls(np.arange(files), files, exact=True)

    @classmethod
    def of_equals(cls, problem: Separable, most: float) -> "Groups | None":
        """The files with equal data together, unless that leaves over `most` groups."""
        sample = slice(None, None, max(problem.files // _SAMPLE, 1))
        dense = [each.weights for each in problem.sums if isinstance(each, DenseSum)]
        data = [each for each in (*dense, *problem.inner_data()) if not isinstance(each, float)]
        if len(np.unique(_hashed([each[sample] for each in data]))) > most:
            return None
        groups = cls._by_hash([*data, *_patterns(problem, with_weights=True)], problem.files)
        return groups if groups.count <= most else None

    @classmethod
    def by_value(
        cls, problem: Separable, value: Array, file_sizes: Array, stored: float, bins: int
    ) -> "Groups":
        """Files under the same constraints together, if their `value` per size is close.

        `stored` is the capacity of the smallest cache. Each kind gets at most so many `bins`.
        """
        kinds = cls._by_hash(list(_patterns(problem, with_weights=False)), problem.files)
        for each in problem.sums:  # a formula may mean nothing for a file that it has no weight on
            if (
                isinstance(each, DenseSum)
                and kinds.count <= _MOST_KINDS
                and not np.all(each.weights)
            ):
                kinds = _renumbered(2 * kinds.label + (each.weights != 0))
        large_kinds = max(int((kinds.copies > 1).sum()), 1)
        bins = int(np.clip(_BINS_IN_ALL / large_kinds, 2, bins))
        code = _binned(value, file_sizes, stored, bins)
        return _renumbered(code if kinds.count == 1 else kinds.label * (bins + 2) + code)

    @classmethod
    def _by_hash(cls, data: list[Any], files: int) -> "Groups":
        if not data:
            return cls(np.broadcast_to(np.int64(0), files), 1, exact=True)
        hashes = _hashed(data)
        ordered = np.sort(hashes)
        distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
        if len(distinct) == files:
            return cls.singles(files)
        return cls(np.searchsorted(distinct, hashes), len(distinct), exact=True)

    @cached_property
    def copies(self) -> Integers:
        if self.count == 1:
            return np.array([len(self.label)])
        return np.bincount(self.label, minlength=self.count)

    def total(self, values: Array) -> Array:
        """The sum of a value of each file over each group."""
        if not values.strides[0]:
            return np.asarray(self.copies * values[0])
        return np.asarray(np.bincount(self.label, values, self.count), float)

    def mean(self, values: Array) -> Array:
        return self.total(values) / self.copies

    def members(self, data: list[Array]) -> Integers:
        """One file of each group: the one whose `data` is nearest to the group's mean."""
        files = np.arange(len(self.label))
        members = np.empty(self.count, np.int64)
        if data and not self.exact:
            distance = sum(
                np.abs(each - self.mean(each)[self.label]) / (each.std() or 1) for each in data
            )
            least = np.full(self.count, np.inf)
            np.minimum.at(least, self.label, distance)
            files = np.flatnonzero(distance <= least[self.label])
            members[self.label[files]] = files
        else:
            members[self.label] = files
        return members

    def split(self, blame: Array, scores: list[Array]) -> "Groups":
        """Cut each group along the sum of its files' `scores`, finely if it has much `blame`."""
        # The loss in a group falls with the square of its width, so the best cuts follow this root.
        urgency = np.cbrt(np.where(self.copies > 1, blame, 0))
        more = min(2 * self.count + thresholds.CONIC_GROUPS, thresholds.MOST_GROUPS - self.count)
        if self.exact or more <= 0 or not urgency.any():
            return self
        wanted = np.ceil(more * urgency / urgency.sum() - _NO_PIECE)
        pieces = np.clip(wanted, 1, _MOST_PIECES).astype(np.int64)
        files = np.flatnonzero((pieces > 1)[self.label])
        label = self.label[files]
        position = sum(self._across(score[files], label) for score in scores)
        code = (np.cumsum(pieces) - pieces)[self.label]
        code[files] += (self._across(np.asarray(position), label) * pieces[label]).astype(np.int64)
        finer = _renumbered(code)
        return finer if finer.count > self.count else self

    def _across(self, values: Array, label: Integers) -> Array:
        """Where each value lies between the least and the largest in its group, in [0, 1)."""
        low = np.full(self.count, np.inf)
        high = np.full(self.count, -np.inf)
        np.minimum.at(low, label, values)
        np.maximum.at(high, label, values)
        width = np.maximum(high - low, _LEAST_RANGE * np.abs(np.nan_to_num(high)))
        width = width * (1 + _LEAST_RANGE) + ALMOST_ZERO
        return np.asarray((values - low[label]) / width[label])


def even_shares(file_sizes: Array, capacities: Array) -> Array:
    """The part of every file that each tier stores, if it treats them all alike."""
    shares = np.minimum(capacities / file_sizes.sum(), 1)
    return np.where(np.isfinite(capacities), shares, SHARE_WITHOUT_CAPACITY)


def first_groups(
    problem: BlockProblem, file_sizes: Array, capacities: Array, bins: int
) -> tuple[Groups, Array]:
    """Files together that gain about as much from being stored; and what each gains."""
    even = even_shares(file_sizes, capacities)
    gain = gains(problem, even)
    smallest_cache = file_sizes.sum() * even.min(where=even > 0, initial=1)
    return Groups.by_value(
        problem.separable, gain / file_sizes, file_sizes, smallest_cache, bins
    ), gain


def gains(problem: BlockProblem, even: Array) -> Array:
    """About how much each file gains from being stored more than the `even` share of each tier.

    A curved total that only a constraint uses counts as much as the objective does.
    """
    separable = problem.separable
    tiers = [Coordinate(row) for row in range(len(even))]
    x = np.zeros(len(separable.low))
    x[: len(even)] = np.minimum(even, _BARELY_STORED)
    point = Evaluation(x.tolist(), 0.5 * np.isfinite(separable.shared_low), slice(None))
    priced = problem.coupling.costs[problem.totals]
    unpriced = np.where(priced == 0, separable.signs, 0)
    parts: list[Array] = []
    for prices in (priced, unpriced):
        part: Any = 0.0
        for each in separable.sums:
            if prices[each.row].any():
                slopes = point.gradient(Formula({each.node: 1.0}))
                slope = sum(slopes.get(tier, 0.0) for tier in tiers)
                gain = each.cost(prices, separable.files) * -slope
                part = plus(part, np.maximum(gain, 0))
        if isinstance(part, np.ndarray) and part.size > 1 and 0 < part.sum() < np.inf:
            parts.append(np.divide(part, part.sum(), out=part))
    return np.asarray(sum(parts[1:], parts[0])) if parts else np.zeros(separable.files)


def differ_only_in_a_weight(separable: Separable) -> bool:
    """Whether files have one number each, by which a few groups can stand for them all."""
    dense = [each for each in separable.sums if isinstance(each, DenseSum)]
    curved = [each.weights for each in dense if each.node in separable.applied]
    weights = {id(each) for each in curved if not isinstance(each, float)}
    return len(weights) <= 1 and not any(True for _ in separable.inner_data())


def _renumbered(code: Integers) -> Groups:
    used = np.bincount(code) > 0
    return Groups((np.cumsum(used) - 1)[code], int(used.sum()), exact=used.sum() == len(code))


def _binned(value: Array, file_sizes: Array, stored: float, bins: int) -> Integers:
    """A bin from 1 up for each file by its worth, or 0 if it has none.

    Bins are narrow where much is missed. Below the top files that goes by worth, while those that
    fill a cache are all missed about equally.
    """
    top = value.max()
    if not top > 0:
        return np.zeros(len(value), np.int64)
    bottom = max(np.min(value, where=value > 0, initial=top), _WIDEST_RANGE * top)
    step = max(np.log(top / bottom), _LEAST_RANGE) / _LEVELS
    level = np.log(np.maximum(value, bottom) / bottom) / step + 1
    level = level.astype(np.int64) * (value > 0)
    size_by_level = Groups(level, _LEVELS + 2, exact=False).total(file_sizes)
    full = len(size_by_level) - 1 - np.searchsorted(np.cumsum(size_by_level[::-1]), stored)
    levels_below_full = np.maximum(full - np.arange(len(size_by_level)), 0)
    urgency = np.cbrt(size_by_level * np.exp(step * -levels_below_full))
    urgency[0] = 0
    share = (np.cumsum(urgency) - urgency / 2) / urgency.sum()
    return np.asarray(np.append(0, 1 + (bins * share[1:]).astype(np.int64))[level])


def _patterns(problem: Separable, *, with_weights: bool) -> Iterator[Any]:
    """Which local constraints and sparse totals each file takes part in."""
    yield from (local.files for local in problem.local_constraints if local.files is not None)
    pattern = None
    for number, each in enumerate(problem.sums):
        if isinstance(each, SparseSum):
            pattern = np.zeros(problem.files, np.uint64) if pattern is None else pattern
            entries = [each.row + number * problem.totals, each.weights * with_weights + 0.0]
            np.add.at(pattern, each.files, _hashed(entries))
    if pattern is not None:
        yield pattern


def _hashed(data: list[Any]) -> Any:
    """One number for each file. A collision only makes a group less even, which the proof sees."""
    hashes = np.ones(1, np.uint64)
    for each in data:
        hashes = hashes + (each.view(np.uint64) if each.itemsize == hashes.itemsize else each)
        for _ in range(2):
            hashes ^= hashes >> _HASH_SHIFT
            hashes *= _HASH_FACTOR
    return hashes
