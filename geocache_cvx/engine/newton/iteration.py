"""A primal-dual interior-point method, with Mehrotra's predictor and corrector.

Every file's Newton system is factored by itself, block by block. That leaves a small quadratic in
the totals and the shared unknowns, which the master problem minimises under the coupling.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.engine import thresholds
from geocache_cvx.engine.coupling import Multipliers
from geocache_cvx.engine.newton.block import Block, Model, Step
from geocache_cvx.engine.newton.lifting import Lifted
from geocache_cvx.engine.newton.master import Master, MasterStep, root_of
from geocache_cvx.engine.newton.totals import Totals
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.separable import DenseSum, Separable, SparseSum
from geocache_cvx.solvers.settings import SolverSettings

_INSIDE = 0.01  # of its range or its size: how far inside its limits a coordinate starts
_STEP_SIZES = 1e-4, 100  # of the loss at the least, and times the barrier's sum at the most


class Start(NamedTuple):
    """A point to start from, and about how large the loss is there."""

    x: Array
    shared: Array
    size: float


class Standins(NamedTuple):
    """Files that stand for groups: each of the `members` for so many `copies`.

    They have the group's `sums`, and its total `weights` in the barrier.
    """

    members: Integers
    copies: Integers
    sums: Sequence[DenseSum | SparseSum]
    weights: Array

    @classmethod
    def of(cls, separable: Separable, label: Integers, members: Integers) -> "Standins":
        """File j is in the group `label[j]`."""
        weights = np.bincount(label, _importance(separable)).astype(float)
        return cls(members, np.bincount(label), separable.sums_by_group(label), weights)


class Snapshot(NamedTuple):
    """A point of the search, from which another can go on. `arrays` have a column for each file."""

    arrays: list[Array]
    cuts: list[Array]
    shared: Array
    prices: Array
    barrier: float


class Newton:
    """The search on a `problem`, for all its files or for some `standins`.

    After each `step`, `found` has the master's answer and `loss` its loss. `error` estimates how
    far that is from a bound.
    """

    def __init__(
        self,
        problem: BlockProblem,
        start: Start,
        settings: SolverSettings,
        standins: Standins | None = None,
    ) -> None:
        separable = problem.separable
        self.problem = problem
        self.shared = np.maximum(
            start.shared, separable.shared_low + _INSIDE * np.abs(start.shared).clip(_INSIDE)
        )
        self.blocks = _blocks(separable, _inside(start.x, separable), self.shared, standins)
        self.master = Master(problem, np.where(self.shared == 0, 1, np.abs(self.shared)), settings)
        self.prices = problem.coupling.costs[problem.totals].copy()
        self.prices[self.prices * separable.signs < 0] = 0
        self.found: Multipliers | None = None
        self.error = self.loss = np.inf
        self.steps = 0
        self.size = start.size
        self._pairs = sum(block.pairs for block in self.blocks)
        steepness = sum(block.steepness(self.prices) for block in self.blocks)
        self.barrier = max(start.size, np.nan_to_num(steepness, posinf=0)) / self._pairs
        self.copies = 1 if standins is None else standins.copies
        for block in self.blocks:
            block.duals *= self.barrier
        self._model: Model | None = None

    @property
    def x(self) -> Array:
        return np.hstack([block.x[: len(self.problem.separable.low)] for block in self.blocks])

    def step(self, aim: float) -> bool:
        """One step towards an error of `aim`. False if the master problem gave none."""
        model = self._model or self._measured()
        root = root_of(model.schur) if all(np.isfinite(part).all() for part in model) else None
        if root is None or (ahead := self._direction(model, root, None, 1.0)) is None:
            return False
        pairs = zip(self.blocks, ahead[1], strict=True)
        left = sum(block.barrier_after(step) for block, step in pairs) / model.barrier
        centring = min(max(left**2, thresholds.LEAST_CENTRING), 1)
        # The barrier falls neither below the residuals, nor far below what is aimed at.
        floor = 0.0 if self.found is None else max(self._residual, thresholds.LEAST_BARRIER * aim)
        target = max(centring * model.barrier, min(floor, model.barrier)) / self._pairs
        if (chosen := self._direction(model, root, target, thresholds.TO_BOUNDARY)) is None:
            return False

        coupled, steps = chosen
        length = self._length(steps, coupled.shared)
        self.shared = self.shared + length * coupled.shared
        self.prices = self.prices + length * coupled.prices
        for block in self.blocks:
            block.move(length, self.shared, target)
        self.found = coupled.found
        self.steps += 1
        self._model = self._measured()
        return bool(np.isfinite(self.error))

    def snapshot(self) -> Snapshot:
        """With the multipliers for a weight of 1."""

        def arrays(block: Block) -> list[Array]:
            duals = block.duals / block.weights, block.equality_duals / block.weights
            knots = [np.broadcast_to(knot, block.lifted.count) for knot in block.knots.values()]
            return [block.x, block.slacks, *duals, np.reshape(knots, (-1, block.lifted.count))]

        def cuts(block: Block) -> list[Array]:
            return [
                each.points for each in block.lifted.heights.values() if each.points is not None
            ]

        def joined(parts: Any) -> list[Array]:
            return [
                np.concatenate(each, axis=-1) for each in zip(*map(parts, self.blocks), strict=True)
            ]

        return Snapshot(joined(arrays), joined(cuts), self.shared, self.prices, self.barrier)

    def resume(self, snapshots: Sequence[Snapshot], label: Integers) -> None:
        """Go on from one of the `snapshots` of a search, with file j at its column `label[j]`.

        That is the last one whose barrier outweighs the residuals that the files are left with.
        """
        self._restore(snapshots[-1], label)
        self._model = self._measured()
        least = thresholds.WARM_BARRIER * self._model.residual / self._pairs
        if snapshots[-1].barrier < least:
            wide = [each for each in snapshots if each.barrier >= least] or snapshots[:1]
            self._restore(wide[-1], label)
            self._model = None

    def _restore(self, snapshot: Snapshot, label: Integers) -> None:
        self.shared = snapshot.shared
        self.prices = snapshot.prices
        self.barrier = snapshot.barrier
        for block in self.blocks:
            own, label = np.split(label, [block.lifted.count])
            x, block.slacks, *duals, knots = (each.take(own, axis=-1) for each in snapshot.arrays)
            block.duals, block.equality_duals = (each * block.weights for each in duals)
            block.x = x
            block.knots = dict(zip(block.knots, knots, strict=True))
            block.go_to(self.shared)
            heights = [each for each in block.lifted.heights.values() if each.points is not None]
            for height, points in zip(heights, snapshot.cuts, strict=True):
                block.lifted.take_cuts(height, points.take(own, axis=-1))

    def _measured(self) -> Model:
        """The files' model at the present point, which also tells the error."""
        parts = [block.model(self.prices, self.barrier) for block in self.blocks]
        model = Model._make(map(sum, zip(*parts, strict=True)))
        self.barrier = model.barrier / self._pairs
        if self.found is None:
            return model
        problem = self.problem
        form = problem.coupling
        unknowns = self.found.unknowns
        reduced = form.reduced_costs(self.found.duals)
        mismatch = np.abs(self.prices) @ np.abs(model.totals - unknowns[problem.totals])
        mismatch += np.abs(model.totals) @ np.abs(self.prices - reduced[problem.totals])
        mismatch += np.abs(self.shared) @ np.abs(reduced[problem.shared] + model.slope)
        self.loss = float(form.costs @ unknowns + form.offset)
        self._residual = model.residual + mismatch
        self.error = max(model.barrier + model.residual, model.fall) + mismatch
        return model

    def _direction(
        self, model: Model, root: Array, target: float | None, share: float
    ) -> tuple[MasterStep, list[Step]] | None:
        alone = [block.aim_at(target, len(self.prices)) for block in self.blocks]
        drift, slope = (np.sum(parts, axis=0) for parts in zip(*alone, strict=True))
        least, most = _STEP_SIZES
        size = min(self.size, abs(self.loss - self.problem.coupling.offset) or self.size)
        size = max(least * size, min(self.size, most * model.barrier))
        moved = model._replace(totals=model.totals + drift, slope=slope)
        if (coupled := self.master.solve(moved, root, self.prices, self.shared, size)) is None:
            return None
        return coupled, [block.step(coupled.prices, coupled.shared, share) for block in self.blocks]

    def _length(self, steps: Sequence[Step], shared_step: Array) -> float:
        """For the prices and the shared unknowns: the longest step that most files can take.

        A shared unknown also waits for those that pull hardest at it, however few they are.
        """
        lengths = np.concatenate([np.minimum(step.primal, step.dual) for step in steps])
        length = np.quantile(lengths[:: len(steps)], thresholds.BLOCKED)
        short = np.flatnonzero(lengths < length) if len(shared_step) else np.zeros(0, int)
        short = short[np.argsort(lengths[short])]
        for index in range(len(shared_step)):
            pairs = zip(self.blocks, steps, strict=True)
            pulls = np.concatenate([block.pulls(step, index) for block, step in pairs])
            is_felt = np.cumsum(pulls[short]) > thresholds.BLOCKED * pulls.sum()
            length = lengths[short[is_felt]].min(initial=length)
        room = (self.shared - self.problem.separable.shared_low) / -shared_step
        return float(np.min(thresholds.TO_POLE * room, where=shared_step < 0, initial=length))


def _inside(x: Array, separable: Separable) -> Array:
    low, high = separable.low[:, None], separable.high[:, None]
    size = np.abs(x).mean(axis=1, keepdims=True)
    margin = _INSIDE * np.minimum(high - low, np.where(size > 0, size, 1))
    return np.asarray(np.clip(x, low + margin, high - margin))


def _importance(separable: Separable) -> Array:
    """Each file's weight in the barrier: how many times its factors are their mean, if more."""
    factors = [each.weights for each in separable.sums if isinstance(each, DenseSum)]
    factors += [factor for formula in separable.formulas for factor in formula.terms.values()]
    importance = np.ones(separable.files)
    for factor in {id(each): each for each in factors if np.ndim(each)}.values():
        if mean := (sizes := np.abs(factor)).mean():
            np.maximum(importance, sizes / mean, out=importance)
    return importance


def _blocks(
    separable: Separable, x: Array, shared: Array, standins: Standins | None
) -> list[Block]:
    count = x.shape[1]
    edges = np.linspace(0, count, 1 + -(-count // thresholds.BLOCK)).astype(int).tolist()
    weights = _importance(separable) if standins is None else standins.weights
    blocks = []
    for block in map(slice, edges[:-1], edges[1:]):
        files = block if standins is None else standins.members[block]
        lifted = Lifted(separable, files, x[:, block], shared)
        totals = Totals((standins or separable).sums, block, lifted.summed)
        blocks.append(Block(lifted, totals, shared, weights[block]))
    return blocks
