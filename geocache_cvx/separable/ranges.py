"""Limits for the unknowns that have none of their own, from the constraints that they are in.

If a sum is limited and all of its terms but one are, then so is that one.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.separable.aggregated import AggregatedProblem, Boxes
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.branching import Effort, least_costs
from geocache_cvx.separable.conic import ConicForm
from geocache_cvx.separable.formulas import Applied, Coordinate, Formula, at
from geocache_cvx.separable.rounding import DATA_ROUNDING, ROUNDING, widened
from geocache_cvx.separable.separable import DenseSum, Separable

_ROUNDS = 3  # in which limits pass from the files to the totals, and back
_PASSES = 6  # over the coupling's rows, in each round
_SLACK = 1e-4  # of a sum's range, which the search for either of its ends may lose
_BOXES, _BOXES_PER_LEVEL = 5_000, 200  # in that search


class _Rows(NamedTuple):
    """Linear constraints on the coupling's unknowns: `matrix` @ u <= `rhs`."""

    matrix: Any
    rhs: Array


def limited(
    problem: BlockProblem,
    aggregate: AggregatedProblem,
    spans: Mapping[int, Sequence[Formula]],
    ceiling: float,
) -> AggregatedProblem:
    """`aggregate` with narrower ranges, which keep every optimum under the `ceiling`.

    `spans` has each shared unknown that stands for a maximum or a mean, with what it is that of.
    """
    own = aggregate.coordinates
    low, high = aggregate.low.copy(), aggregate.high.copy()
    with np.errstate(all="ignore"):
        rows = _linear_rows(problem.coupling, ceiling)
        for rounds_left in reversed(range(_ROUNDS)):
            box = replace(aggregate, low=low, high=high).box()
            boxes = Boxes(aggregate, np.arange(aggregate.count), *box)
            ends = np.repeat([[-np.inf], [np.inf]], len(problem.coupling.costs), axis=1)
            ends[:, problem.totals] = reachable = _totals(boxes)
            ends[:, problem.shared] = low[own:], high[own:]
            if not rounds_left and np.isfinite(box).all():
                rows += _searched_rows(problem, aggregate, box, reachable)
            _by_rows(rows, ends)
            low[own:], high[own:] = ends[:, problem.shared]
            _by_local_constraints(boxes, low, high)
            _by_totals(problem.separable, reachable, ends[:, problem.totals], low, high)
            for index, formulas in spans.items():
                entries = [boxes.of(formula) for formula in formulas]
                least = min(each.low.min() for each in entries)
                most = max(-least, *(each.high.max() for each in entries))
                low[own + index] = max(low[own + index], min(least, 0))
                high[own + index] = min(high[own + index], most)
    outer_low, outer_high = widened(low, high)
    return aggregate.within(
        np.maximum(outer_low, aggregate.low), np.minimum(outer_high, aggregate.high)
    )


def _totals(boxes: Boxes) -> Array:
    """The least and the most that each total can be. One without any sum can be anything."""
    aggregate = boxes.aggregate
    every = np.arange(aggregate.count)
    ends, sizes = np.zeros((2, 2, aggregate.separable.totals))
    has_sum = np.zeros(aggregate.separable.totals, bool)
    for each in aggregate.sums:
        units = every if isinstance(each, DenseSum) else each.files
        node = boxes.of_node(each.node)
        terms = each.weights * np.array([node.low, node.high])[:, units]
        terms[np.isnan(terms)] = 0  # a file without weight adds nothing, whatever its range
        rows = np.broadcast_to(each.row, len(units))
        has_sum[rows] = True
        for end, part in enumerate(np.sort(terms, axis=0)):
            np.add.at(ends[end], rows, part)
            np.add.at(sizes[end], rows, np.abs(part))
    outwards = np.array([[-1], [1]])
    return np.asarray(np.where(has_sum, ends + outwards * ROUNDING * sizes, outwards * np.inf))


def _linear_rows(form: ConicForm, ceiling: float) -> list[_Rows]:
    """The coupling's linear constraints, and that its loss is under the `ceiling`."""
    linear = [(1, cones.rows[0]) for cones in form.cones if cones.kind in ("zero", "nonneg")]
    linear += [(-1, cones.rows[0]) for cones in form.cones if cones.kind == "zero"]
    most = ceiling - form.offset + ROUNDING * abs(form.offset)
    loss = _Rows(sparse.csr_array(form.costs[None]), np.array([most]))
    return [*(_Rows(sign * form.matrix[at], sign * form.rhs[at]) for sign, at in linear), loss]


def _searched_rows(
    problem: BlockProblem, aggregate: AggregatedProblem, box: tuple[Array, Array], reachable: Array
) -> Iterator[_Rows]:
    """The equalities that define shared unknowns, with their totals at the least and at the most.

    That takes a branch and bound. One enclosure for each part would miss that the parts cancel.
    """
    form = problem.coupling
    is_limited = np.isfinite(reachable).all(axis=0)
    low, high = np.where(is_limited, reachable, 0)
    no_copies = np.zeros((0, aggregate.count))
    boxes = _BOXES + _BOXES_PER_LEVEL * aggregate.count
    magnitudes = np.maximum(-low, high)
    for row, sign in product(_definitions(problem), (1, -1)):
        (factors,) = sign * form.matrix[[row]].toarray()
        prices = factors[problem.totals] * is_limited
        if not (width := np.abs(prices) @ (high - low)):
            continue
        factors[problem.totals] -= prices
        cost = aggregate.cost(prices, no_copies)
        effort = Effort(_SLACK * width * aggregate.importance, boxes)
        least = least_costs(aggregate, cost, box, box[0], effort).lower
        size = abs(form.rhs[row]) + np.abs(least).sum() + np.abs(prices) @ magnitudes
        most = sign * form.rhs[row] - least.sum() + ROUNDING * size
        if np.isfinite(most):
            yield _Rows(sparse.csr_array(factors[None]), np.array([most]))


def _definitions(problem: BlockProblem) -> Integers:
    """The coupling's equalities that have a shared unknown and a total of curved formulas."""
    form = problem.coupling
    zero = [cones.rows[0] for cones in form.cones if cones.kind == "zero"]
    rows = np.concatenate([np.zeros(0, int), *zero])
    sums = (each for each in problem.separable.sums if isinstance(each, DenseSum))
    curved = problem.totals[[each.row for each in sums if isinstance(each.node, Applied)]]
    sizes = abs(form.matrix[rows])
    has_shared = sizes[:, problem.shared].sum(axis=1) > 0
    has_curved = sizes[:, curved].sum(axis=1) > 0
    return np.asarray(rows[has_shared & has_curved])


def _by_rows(rows: Sequence[_Rows], ends: Array) -> None:
    """Narrow the `ends` of the coupling's unknowns, in place."""
    matrix = sparse.vstack([each.matrix for each in rows], format="coo")
    rhs = np.concatenate([each.rhs for each in rows])
    row = matrix.row
    column = matrix.col
    factor = matrix.data
    rises = factor > 0

    def by_row(terms: Array) -> Array:
        return np.asarray(np.bincount(row, terms, len(rhs))[row])

    for _ in range(_PASSES):
        least = factor * np.where(rises, ends[0, column], ends[1, column])
        is_open = ~np.isfinite(least)
        least[is_open] = 0
        slack = rhs[row] - (by_row(least) - least)
        slack += DATA_ROUNDING * np.abs(rhs[row]) + ROUNDING * by_row(np.abs(least))
        limit = np.where(by_row(is_open.astype(float)) > is_open, np.inf, slack) / factor
        np.minimum.at(ends[1], column[rises], limit[rises])
        np.maximum.at(ends[0], column[~rises], limit[~rises])


def _by_local_constraints(boxes: Boxes, low: Array, high: Array) -> None:
    """Give open coordinates the limits that a constraint on every file implies, in place."""
    for local in boxes.aggregate.separable.local_constraints:
        if local.files is not None:
            continue
        for excess in (local.excess, -local.excess) if local.equality else (local.excess,):
            for node, factor in excess.terms.items():
                if not isinstance(node, Coordinate):
                    continue
                others = {each: own for each, own in excess.terms.items() if each != node}
                slope = at(factor, boxes.files)
                limits = -boxes.of(Formula(others, excess.offset)).low / slope
                if np.all(slope > 0) and np.isinf(high[node.index]):
                    high[node.index] = limits.max()
                if np.all(slope < 0) and np.isinf(low[node.index]):
                    low[node.index] = limits.min()


def _by_totals(
    separable: Separable, reachable: Array, allowed: Array, low: Array, high: Array
) -> None:
    """Give coordinates a second limit, in place, where one file alone would pass a total's."""
    for each in separable.sums:
        if not (isinstance(each, DenseSum) and isinstance(each.node, Coordinate)):
            continue
        variable = each.node.index
        for sign, end in ((1, 0), (-1, 1)):  # the total may not rise too far, or fall too far
            limit, least = allowed[1 - end, each.row], reachable[end, each.row]
            slack = sign * (limit - least) + ROUNDING * (abs(limit) + abs(least))
            rises = np.min(sign * each.weights)
            falls = np.min(-sign * each.weights)
            if rises > 0 and np.isinf(high[variable]) and np.isfinite(slack):
                high[variable] = low[variable] + slack / rises
            if falls > 0 and np.isinf(low[variable]) and np.isfinite(slack):
                low[variable] = high[variable] - slack / falls
