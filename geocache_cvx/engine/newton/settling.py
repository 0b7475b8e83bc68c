"""Turn a point of the Newton method into responses that the checker accepts.

Along an unknown without limits, the checker wants no slope at all. So Newton steps are taken on
those unknowns alone, at fixed prices, in which the multipliers take up what is left.
"""

from copy import copy

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.engine.newton.block import Block
from geocache_cvx.engine.newton.derivatives import Vector, add_outer, combined, dot
from geocache_cvx.engine.newton.elimination import Elimination
from geocache_cvx.engine.newton.iteration import Newton
from geocache_cvx.engine.newton.lifting import plane_of
from geocache_cvx.engine.newton.master import root_of_diagonal
from geocache_cvx.separable.responses import Responses

_STEPS = 3  # the first settles whatever is linear, and each squares the error of the rest
_CANCELLED = 1e-9  # of a multiplier: what is left of one that should become 0


def responses_of(newton: Newton, prices: Array, shared_prices: Array) -> Responses:
    """At the `prices` of the totals and of the shared unknowns, which are near the search's own."""
    separable = newton.problem.separable
    blocks = newton.blocks
    shared = newton.shared
    if len(shared) or blocks[0].is_open[: len(separable.low)].any():
        blocks = list(map(copy, blocks))
        for _ in range(_STEPS):
            shared = _settled(blocks, prices, shared_prices, shared, newton.barrier)

    def multipliers(block: Block) -> Array:
        rows = zip(separable.local_constraints, block.lifted.places, strict=True)
        listed = [
            (block.equality_duals if local.equality else block.duals)[at] for local, at in rows
        ]
        return np.reshape(listed, (-1, block.lifted.count))

    planes = {}
    heights = {}
    for node, height in blocks[0].lifted.heights.items():
        parts = [plane_of(each.lifted.heights[node], each.point, each.duals) for each in blocks]
        planes[node] = np.concatenate(parts, axis=-1)
        heights[node] = np.concatenate([block.x[height.row] for block in blocks])
    x = np.hstack([block.x[: len(separable.low)] for block in blocks])
    return Responses(
        x, shared, np.hstack(list(map(multipliers, blocks))) / newton.copies, planes, heights
    )


def _settled(
    blocks: list[Block], prices: Array, shared_prices: Array, shared: Array, barrier: float
) -> Array:
    """One step, which changes the `blocks`. Returns the new shared unknowns."""
    systems = [_System(block, prices, barrier) for block in blocks]
    slope = shared_prices + sum(system.block.on_shared(system.reduced) for system in systems)
    bend = np.sum([system.block.bend(system.elimination) for system in systems], axis=0)
    sizes = root_of_diagonal(bend)
    step = np.zeros(len(shared))
    if len(shared) and np.isfinite(bend).all() and np.isfinite(slope).all():
        step = -np.linalg.lstsq(bend / sizes / sizes[:, None], slope / sizes)[0] / sizes
    is_curved = np.any([system.is_curved[len(system.block.x) :] for system in systems], axis=0)
    shared = np.asarray(shared + step * is_curved)
    for system in systems:
        system.take(step, shared)
    return shared


class _System:
    """The Newton system of a `block`, with only the unknowns that lack a limit."""

    def __init__(self, block: Block, prices: Array, barrier: float) -> None:
        self.block = block
        own = len(block.x)
        is_free = np.append(block.is_open, np.ones(len(block.point.shared), bool))

        def free(vector: Vector) -> Vector:
            return {index: entry for index, entry in vector.items() if is_free[index]}

        gradient, hessian = block.lagrangian(prices)
        matrix = {pair: entry for pair, entry in hessian.items() if is_free[list(pair)].all()}
        self.is_curved = np.array([(index, index) in matrix for index in range(len(is_free))])
        lifted = block.lifted
        self._slopes = [free(block.point.slopes(local)) for local in lifted.inequalities]
        self._ratios = block.duals / block.slacks
        for ratio, slopes in zip(self._ratios, self._slopes, strict=True):
            add_outer(matrix, ratio, slopes)
        # An equality's multiplier is free, so it gives way far more easily than any other.
        self._equalities = [free(block.point.slopes(local)) for local in lifted.equalities]
        self._stiffnesses = block.stiffnesses
        for stiffness, slopes in zip(self._stiffnesses, self._equalities, strict=True):
            add_outer(matrix, stiffness, slopes)

        unknowns = np.flatnonzero(is_free[:own]).tolist()
        for index in unknowns:
            matrix[index, index] = matrix.get((index, index), 0.0) + ALMOST_ZERO**0.5
        limits = zip(block.duals[: lifted.limits], self._slopes, strict=False)
        self.elimination = Elimination(matrix, unknowns)
        self.reduced = self.elimination.forward(combined([(1.0, free(gradient)), *limits]))

    def take(self, shared_step: Array, shared: Array) -> None:
        """An unknown that enters only linearly need not move: any point gives the same planes."""
        block = self.block
        others = dict(enumerate(map(float, shared_step), start=len(block.x)))
        step = self.elimination.backward(self.reduced, others)
        block.duals = block.duals.copy()
        for dual, ratio, slopes in zip(block.duals, self._ratios, self._slopes, strict=True):
            if slopes:
                moved = dual + ratio * dot(slopes, step)
                dual[:] = np.where(moved > _CANCELLED * dual, moved, 0)
        block.equality_duals = block.equality_duals.copy()
        rows = zip(block.equality_duals, self._stiffnesses, self._equalities, strict=True)
        for dual, stiffness, slopes in rows:
            dual += stiffness * dot(slopes, step)
        block.x = block.x.copy()
        for index in np.flatnonzero(self.is_curved[: len(block.x)]).tolist():
            block.x[index] += step[index]
        block.go_to(shared)
