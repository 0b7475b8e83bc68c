"""The best mix of a few whole placements, with weights of its own in each group of files.

Files that answer to nearly right prices are each placed well, but together they miss the
constraints by a little. A mix of their answers to several prices meets those exactly, and since the
problem is convex it is at least as good as the same mix of their totals. The multipliers of the mix
are better prices in turn. This is Dantzig-Wolfe decomposition, with prices kept inside a box.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array, Mask
from geocache_cvx.engine.coupling import CoupledModel, Inputs, Multipliers
from geocache_cvx.engine.cuts import Proof
from geocache_cvx.engine.groups import Groups
from geocache_cvx.engine.responses import SubproblemSolver
from geocache_cvx.proofs.formulas import Applied, Evaluation
from geocache_cvx.proofs.problem import Decomposed
from geocache_cvx.proofs.separable import Rule

MOST_TOTALS = 2000  # with more, a mix is no quicker than the grouped model
_BOX = 10  # how many times farther prices may move than they were varied
_BREACH = 2e-8  # of a rule's size: well inside what an answer is allowed
_IDLE = 1e-2  # of the usual size: by how much a price or an unknown at 0 is varied
_SHORTEST, _LONGEST = 1e-14, 1e3  # of the totals' sizes: other moves are rounding, or at a pole
_NOISE = 1e-9  # a solver's weight that stands for 0


class Column(NamedTuple):
    """A whole placement: each file's `x`, at some `shared` unknowns.

    By group, it has its `totals`, and whether it keeps the rules and so is `usable`.
    """

    x: Array
    shared: Array
    totals: Any
    usable: Any

    @classmethod
    def of(cls, problem: Decomposed, groups: Groups, x: Array, shared: Array) -> "Column":
        separable = problem.separable
        point = Evaluation(x, shared, slice(None))
        shape = (separable.totals, groups.count)
        broken = np.zeros(separable.files, bool)
        totals = sparse.csc_array(shape)
        for each in separable.sums:
            totals += each.by_group(point.of_node(each.node), groups.label, shape)
        for rule in separable.rules:
            broken |= _breaks(rule, point)
        usable = np.bincount(groups.label[broken], minlength=groups.count) == 0
        return cls(x, shared, sparse.csc_array(totals), usable)


def _breaks(rule: Rule, point: Evaluation) -> Mask:
    """Which files break a `rule` by more than rounding, against the sizes of its parts."""
    size = np.abs(rule.excess.offset)
    for node, factor in rule.excess.terms.items():
        value = np.abs(point.of_node(node))
        size = size + np.abs(factor) * (value if isinstance(node, Applied) else np.max(value))
    return rule.is_broken(point, _BREACH * size)


def varied(
    problem: Decomposed,
    groups: Groups,
    subproblem_solver: SubproblemSolver,
    proof: Proof,
    found: Multipliers,
    radius: float,
    random: np.random.Generator,
) -> Iterator[Column]:
    """The answers to prices and shared unknowns a relative `radius` to either side."""
    separable = problem.separable
    shared = found.unknowns[problem.shared]
    start = proof.responses[0].x, np.arange(separable.files)
    prices = proof.prices[:, None]
    usual = _usual(problem, proof, found)[: separable.totals, None]
    noise = radius * random.standard_normal((separable.totals, groups.count))
    for step in (noise, -noise):
        moved = np.where(
            separable.signs[:, None] == 0, prices + usual * step, prices * np.exp(step)
        )
        x = subproblem_solver.respond(separable.cost(moved, groups.label), shared, *start).x
        yield Column.of(problem, groups, x, shared)
    if not len(shared):
        return
    units = np.maximum(np.abs(shared), _IDLE * found.column_sizes[problem.shared])
    steps = np.diag(radius * units)
    for moved in np.maximum([*(shared + steps), *(shared - steps)], separable.shared_low):
        x = subproblem_solver.respond(separable.cost(proof.prices), moved, *start).x
        yield Column.of(problem, groups, x, moved)


class MixedModel:
    """The master problem: moves from the first of `columns` to the others, at nearby prices."""

    def __init__(
        self,
        problem: Decomposed,
        groups: Groups,
        columns: Sequence[Column],
        proof: Proof,
        found: Multipliers,
        radius: float,
    ) -> None:
        self.groups = groups
        self._columns = columns
        base, *others = columns
        sizes = np.maximum(found.column_sizes, np.abs(found.unknowns))[problem.inputs]
        totals = len(problem.totals)
        count = groups.count
        moves = sparse.hstack([each.totals - base.totals for each in others], format="csc")
        by_column = [(each.shared - base.shared) / sizes[totals:] for each in others]
        shifts = np.repeat(by_column, count, 0)
        lengths = (1 / sizes[:totals]) @ abs(moves)
        wanted = np.concatenate([each.usable for each in others]) & (lengths < _LONGEST)
        self._kept = np.flatnonzero(wanted & ((lengths > _SHORTEST) | shifts.any(axis=1)))
        self._weights = cp.Variable(len(self._kept) + 1)  # one spare, so that it is never empty
        by_group = sparse.csr_array(
            (np.ones(len(self._kept)), (self._kept % count, np.arange(len(self._kept)))),
            (count, self._weights.size),
        )
        constraints = [self._weights >= 0, by_group @ self._weights <= 1, self._weights[-1] <= 1]
        shared = [cp.Variable(1) for _ in base.shared]
        for z, shift in zip(shared, shifts[self._kept].T, strict=True):
            constraints.append(
                by_group @ cp.multiply(np.append(shift / radius, 0), self._weights) == z
            )

        # Buying and selling each input at the sides of the box keeps its price inside it.
        trades = cp.Variable(2 * len(sizes))
        steps = sparse.diags_array(radius * sizes, format="csc")
        prices = problem.coupling.reduced_costs(proof.duals)[problem.inputs]
        margin = _BOX * radius * _usual(problem, proof, found)
        costs = np.concatenate([margin - prices, margin + prices]) * np.tile(radius * sizes, 2)
        moves = sparse.block_diag([moves[:, self._kept], sparse.csc_array((len(shared), 1))])
        inputs = Inputs(
            cp.hstack([trades, self._weights, *shared]),
            sparse.hstack([steps, -steps, moves, steps[:, totals:]]),
            np.concatenate([base.totals.sum(axis=1), base.shared]),
            sizes,
            [*constraints, trades >= 0],
            np.append(costs, np.zeros(self._weights.size + len(shared))),
        )
        self.coupled = CoupledModel(problem, inputs, found.unknowns, radius)

    def mixed(self) -> Array:
        """Every file's coordinates, once the model is solved."""
        base, *others = self._columns
        weights = np.zeros((len(others), self.groups.count))
        weights.flat[self._kept] = self._weights.value[:-1]
        weights[weights < _NOISE] = 0
        weights /= np.maximum(weights.sum(axis=0), 1)
        x = base.x.copy()
        for column, weight in zip(others, weights, strict=True):
            if weight.any():
                x += weight[self.groups.label] * (column.x - base.x)
        return x


def _usual(problem: Decomposed, proof: Proof, found: Multipliers) -> Array:
    """The size of each input's price, which for an idle one is a small share of the others'."""
    prices = np.abs(problem.coupling.reduced_costs(proof.duals)[problem.inputs])
    sizes = np.maximum(found.column_sizes, np.abs(found.unknowns))[problem.inputs]
    return np.asarray(np.maximum(prices, _IDLE * (prices * sizes).max() / sizes))
