"""The checker for problems that are not convex: from any tree and multipliers, a true bound.

For any prices, the sum of each file's *global* least cost is a bound, convex or not. Each file
gets its own copy of every shared unknown, at a price that the others pay back. What is left of the
gap belongs to a few files and to the shared unknowns. A tree splits their ranges, and each leaf
has prices of its own.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Mask
from geocache_cvx.separable.aggregated import AggregatedProblem
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.branching import Effort, Least, least_costs
from geocache_cvx.separable.duality import priced
from geocache_cvx.separable.levels import Ranking
from geocache_cvx.separable.rounding import ROUNDING, whole_numbers_within

EVERY_FILE = -1  # in place of a file, for a limit on a shared unknown
_DEEPEST = 300  # limits on one leaf
_PER_LIMIT = 4  # numbers in a packed limit
_MOST_LEVELS = 2**31  # more would not be an index


class Branch(NamedTuple):
    """A branch of the tree: a `file`'s `variable` is at most `value`, or at least that."""

    file: int
    variable: int
    value: float
    is_upper: bool


class Prices(NamedTuple):
    """The `duals` of the coupling's rows, and the prices of the `copies` at so many `levels`.

    Unless they `count_the_loss`, a bound above 0 shows that there is no feasible point.
    """

    duals: Array
    copies: Array
    levels: int
    count_the_loss: bool = True


class Leaf(NamedTuple):
    """A part of the problem, within some `limits`, and the `prices` that bound it."""

    limits: tuple[Branch, ...]
    prices: Prices

    @property
    def key(self) -> Hashable:
        duals, copies, *rest = self.prices
        return self.limits, duals.tobytes(), copies.tobytes(), *rest


class Bound(NamedTuple):
    """A bound: no loss is below `lower`. `least` has each level's response."""

    lower: float
    least: Least | None = None


@dataclass(frozen=True, eq=False)
class NonconvexProblem:
    """A problem that need not be convex, in the form that a bound is proven on.

    `files` is `block_problem` as an aggregated problem in which every file stands for itself. Its
    ranges cut off only points with a loss over the `ceiling`. `is_integer_shared` marks the shared
    unknowns that are integers.
    """

    block_problem: BlockProblem
    files: AggregatedProblem
    ranking: Ranking
    is_integer_shared: Mask
    ceiling: float = np.inf

    @cached_property
    def is_integer(self) -> Mask:
        """Which variables take whole values. A file's copy of a shared unknown need not."""
        return np.append(self.files.is_integer[: self.files.coordinates], self.is_integer_shared)

    @cached_property
    def without_loss(self) -> BlockProblem:
        form = self.block_problem.coupling
        return replace(self.block_problem, coupling=replace(form, costs=0 * form.costs, offset=0.0))

    def relaxed(self, levels: int) -> AggregatedProblem:
        if levels not in self._relaxed:
            self._relaxed[levels] = self.ranking.relaxed(self.files, self.ranking.levels(levels))
        return self._relaxed[levels]

    def box(self, aggregate: AggregatedProblem, limits: Sequence[Branch]) -> tuple[Array, Array]:
        """The corners of each stand-in's box. Only a file that is alone can have limits."""
        low, high = aggregate.box()
        is_integer = self.is_integer
        for file, variable, value, is_upper in limits:
            is_shared = variable >= aggregate.coordinates
            at = slice(None) if is_shared else (aggregate.members == file) & self.is_alone[file]
            if is_upper:
                high[variable, at] = np.minimum(high[variable, at], value)
            else:
                low[variable, at] = np.maximum(low[variable, at], value)
        low[is_integer], high[is_integer] = whole_numbers_within(low[is_integer], high[is_integer])
        return low, high

    def bound(self, leaf: Leaf, start: Array, effort: Effort) -> Bound:
        """In one `leaf`. The search for each level's response begins at `start`."""
        found = self._bound(leaf, start, effort)
        lower = min(found.lower, self.ceiling)
        self._shown[leaf.key] = max(lower, self.shown(leaf))
        return found._replace(lower=lower)

    def shown(self, leaf: Leaf) -> float:
        """The most that `bound` has given for that `leaf`, which no time limit can take back."""
        return self._shown.get(leaf.key, -np.inf)

    def _bound(self, leaf: Leaf, start: Array, effort: Effort) -> Bound:
        prices = leaf.prices
        problem = self.block_problem if prices.count_the_loss else self.without_loss
        aggregate = self.relaxed(prices.levels)
        low, high = self.box(aggregate, leaf.limits)
        if (low > high).any():
            return Bound(np.inf)
        coupling = priced(problem, prices.duals)
        fits = prices.copies.shape == (len(problem.shared), aggregate.count)
        if coupling is None or not fits or not np.isfinite([low, high]).all():
            return Bound(-np.inf)

        cost = aggregate.cost(coupling.prices[problem.totals], prices.copies)
        least = least_costs(aggregate, cost, (low, high), start, effort)
        if np.isposinf(least.lower).any():  # a file cannot keep its local constraints
            return Bound(np.inf)
        ends = np.array([low[aggregate.coordinates :, 0], high[aggregate.coordinates :, 0]])
        slopes = coupling.prices[problem.shared] - prices.copies.sum(axis=1)
        slope_sizes = coupling.magnitudes[problem.shared] + np.abs(prices.copies).sum(axis=1)
        parts = np.concatenate([least.lower, (slopes * ends).min(axis=0)])
        size = np.abs(parts).sum() + slope_sizes @ np.abs(ends).max(axis=0)
        lower = problem.coupling.offset + (coupling.constant + parts.sum() - ROUNDING * size)
        if not prices.count_the_loss:
            lower = np.inf if lower > 0 else -np.inf
        return Bound(-np.inf if np.isnan(lower) else float(lower), least)

    @cached_property
    def _relaxed(self) -> dict[int, AggregatedProblem]:
        return {}

    @cached_property
    def _shown(self) -> dict[Hashable, float]:
        return {}

    @cached_property
    def is_alone(self) -> Mask:
        is_alone = np.empty(len(self.ranking.order), bool)
        is_alone[self.ranking.order] = self.ranking.alone
        return is_alone


def covers_root(paths: Sequence[tuple[Branch, ...]], depth: int = 0) -> bool:
    """Whether every point keeps all the limits of at least one path."""
    if not paths or any(len(path) == depth for path in paths):
        return bool(paths)
    cut = paths[0][depth]
    halves = (cut._replace(is_upper=is_upper) for is_upper in (True, False))
    return all(
        covers_root([path for path in paths if path[depth] == half], depth + 1) for half in halves
    )


def packed(leaves: Sequence[Leaf]) -> Iterator[Array]:
    """Three arrays for each leaf, as a certificate keeps them."""
    for limits, prices in leaves:
        yield np.array([prices.levels, prices.count_the_loss, *np.ravel(limits)], float)
        yield prices.duals.copy()
        yield prices.copies.flatten()


def unpacked(arrays: Sequence[Array], problem: NonconvexProblem) -> list[Leaf] | None:
    """The leaves that were `packed`. None unless they fit the `problem`, and cover all of it."""
    if len(arrays) % 3 or not all(each.ndim == 1 and np.isfinite(each).all() for each in arrays):
        return None
    leaves = []
    shared = len(problem.is_integer_shared)
    for head, duals, copies in zip(arrays[::3], arrays[1::3], arrays[2::3], strict=True):
        is_whole = len(head) % _PER_LIMIT == 2 and len(head) <= _PER_LIMIT * _DEEPEST
        if not (is_whole and 0 < head[0] < _MOST_LEVELS):
            return None
        rows = head[2:].reshape(-1, _PER_LIMIT)
        limits = [
            Branch(int(file), int(variable), value, bool(up)) for file, variable, value, up in rows
        ]
        variables = len(problem.files.low)
        files = problem.files.count
        if not all(
            0 <= each.variable < variables and EVERY_FILE <= each.file < files for each in limits
        ):
            return None
        count = problem.relaxed(int(head[0])).count
        if copies.size != shared * count:
            return None
        prices = Prices(duals, copies.reshape(shared, count), int(head[0]), bool(head[1]))
        leaves.append(Leaf(tuple(limits), prices))
    return leaves if covers_root([leaf.limits for leaf in leaves]) else None
