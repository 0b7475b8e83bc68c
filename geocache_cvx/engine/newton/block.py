"""The Newton method's work on one block of files.

Each inequality has a slack s and a multiplier y, and a step aims at s y = the barrier. Each file
takes its own length of step, so that a few popular ones do not hold all back.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array, Mask
from geocache_cvx.engine import thresholds
from geocache_cvx.engine.newton.derivatives import (
    Derivatives,
    Matrix,
    Vector,
    add_outer,
    combined,
    dot,
)
from geocache_cvx.engine.newton.elimination import Elimination
from geocache_cvx.engine.newton.lifting import Height, Lifted
from geocache_cvx.engine.newton.totals import Totals, summed
from geocache_cvx.proofs.check import as_shares
from geocache_cvx.separable.formulas import Applied, Coordinate, Formula, Node, plus
from geocache_cvx.separable.functions import Exp, Fitted, LogSumExp, XExp

_KNOT = 0.02  # of a guarded argument: below it, the next step sees a parabola
_LEAST_SIZE = 0.01  # of its first size: an unknown at 0 may still have to move so far
_NEW_CUT = 2  # times a file's barrier: tangents that add less would crowd out those further off
_NEW_SHARE = 0.1  # of a height's price, which a new tangent starts with


class Model(NamedTuple):
    """The files' part of one Newton step, once their own unknowns are eliminated.

    If the prices move by dp and the shared unknowns by dz, the `totals` move by
    cross dz - schur dp. The files' cost has that `slope` and that `bend` in dz.

    The rest is their part in the error: the sum of all s y, and what their gradients and their
    local constraints' residuals are worth. `fall` is what the checker would take off for the
    gradients.
    """

    totals: Array
    schur: Array
    cross: Array
    slope: Array
    bend: Array
    barrier: float
    residual: float
    fall: float


class Step(NamedTuple):
    """A change in the unknowns `x`, the `slacks` and the `duals`, and each file's longest share."""

    x: Vector
    slacks: Array
    duals: Array
    primal: Array
    dual: Array


class Block:
    """The state of some files: their `lifted` formulas, and what they add to the `totals`.

    Each file's barrier has its entry of `weights` as a factor.
    """

    def __init__(self, lifted: Lifted, totals: Totals, shared: Array, weights: Array) -> None:
        self.lifted = lifted
        self.totals = totals
        self.weights = weights
        self.x = np.array(lifted.x)
        self._origin = self.x.copy()
        sizes = np.abs(self.x).mean(axis=1)
        self._units = np.where(sizes > 0, sizes, 1)
        self._is_used = dict(self._uses())
        self.knots: dict[tuple[Applied, int], Array] = {}
        self.go_to(shared)
        for node in lifted.applied:
            for position in node.function.guarded:
                arg = self.point.arguments(node)[position]
                usual = np.abs(arg).mean() or 1.0
                self.knots[node, position] = np.where(
                    arg > 0, _KNOT * arg, thresholds.FIRST_SLACK * usual
                )

        self.slacks = np.array([self._first_slack(row) for row in range(len(lifted.inequalities))])
        self.duals = weights / self.slacks
        self.equality_duals = np.zeros((len(lifted.equalities), lifted.count))
        limits = lifted.inequalities[: lifted.limits]
        limited = [index for local in limits for index in self.point.slopes(local)]
        self.is_open = np.bincount(limited, minlength=len(self.x)) < 2
        self._step: Step

    @property
    def pairs(self) -> float:
        return len(self.slacks) * float(self.weights.sum())

    def go_to(self, shared: Array) -> None:
        """Take the `point` afresh, at the present coordinates and those `shared` unknowns."""
        self.point = Derivatives(self.x, shared, self.knots, is_exact=not self.lifted.is_convex)

    def steepness(self, prices: Array) -> float:
        """About how much the files' cost changes if each unknown does by its own size."""
        gradient, _ = self.point.second_order(self.totals.cost(prices), self.lifted.applied)
        return sum(float(np.sum(np.abs(gradient.get(at, 0.0) * x))) for at, x in enumerate(self.x))

    def lagrangian(self, prices: Array) -> tuple[Vector, Matrix]:
        """The gradient and the Hessian of what the files pay, without the coordinates' limits."""
        lifted = self.lifted
        local_constraints = zip(
            self.duals[lifted.limits :], lifted.inequalities[lifted.limits :], strict=True
        )
        equalities = zip(self.equality_duals, lifted.equalities, strict=True)
        parts = [*self.totals.cost(prices), *local_constraints, *equalities]
        return self.point.second_order(parts, lifted.applied)

    def model(self, prices: Array, barrier: float) -> Model:
        """Factor the files' systems at the present point, for the steps that follow."""
        lifted = self.lifted
        point = self.point
        own = len(self.x)
        self._residuals = self.slacks.copy()
        for row, local in zip(self._residuals, lifted.inequalities, strict=True):
            row += point.of(local)
        self._slopes = [point.slopes(local) for local in lifted.inequalities]
        gradient, matrix = self.lagrangian(prices)
        fall = self._fall(gradient)
        limits = zip(self.duals[: lifted.limits], self._slopes, strict=False)
        self._gradient = combined([(1.0, gradient), *limits])

        residual = np.vdot(self.duals[lifted.limits :], np.abs(self._residuals[lifted.limits :]))
        for dual, local in zip(self.equality_duals, lifted.equalities, strict=True):
            residual += np.sum(np.abs(dual * point.of(local)))
        fall += residual + np.vdot(self.duals[lifted.limits :], self.slacks[lifted.limits :])
        for index in range(own):
            sizes = np.abs(self.x[index])
            usual = max(sizes.mean(), _LEAST_SIZE * self._units[index])
            residual += np.sum(np.abs(self._gradient.get(index, 0.0)) * np.maximum(sizes, usual))

        self._ratios = self.duals / self.slacks
        for ratio, slopes in zip(self._ratios, self._slopes, strict=True):
            add_outer(matrix, ratio, slopes)
        self._pull_back(matrix, barrier)
        self.stiffnesses = self._stiffen(matrix, barrier)
        self._elimination = Elimination(matrix, range(own))
        self._jacobian = self.totals.reduced(point, self._elimination)

        count = len(prices)
        shared = range(own, own + len(point.shared))
        schur = np.zeros((count, count))
        self._jacobian.add_schur(self._elimination.pivots, schur)
        cross = np.zeros((len(shared), count))
        for index, row in zip(shared, cross, strict=True):
            self._jacobian.add_times({index: 1.0}, row)
        return Model(
            totals=self.totals.at(point, count),
            schur=schur,
            cross=cross.T,
            slope=self.on_shared(self._gradient),
            bend=self.bend(self._elimination),
            barrier=float(np.vdot(self.slacks, self.duals)),
            residual=float(residual),
            fall=float(fall),
        )

    def aim_at(self, barrier: float | None, count: int) -> tuple[Array, Array]:
        """Aim at a `barrier`, or at none in a predictor. Returns what the files would do alone.

        That is the change in so many totals, and the slope that is left along the shared unknowns.
        """
        self._pushes = self._ratios * self._residuals - self.duals
        if barrier is not None:  # Mehrotra's corrector
            ahead = self._step
            second_order = ahead.slacks * ahead.duals
            second_order *= ahead.primal * ahead.dual
            self._pushes += (barrier * self.weights - second_order) / self.slacks
        point = self.point
        pairs = zip(self.stiffnesses, self.lifted.equalities, strict=True)
        pulls = [(stiffness * point.of(local), point.slopes(local)) for stiffness, local in pairs]
        pushes = zip(self._pushes, self._slopes, strict=True)
        self._reduced = self._elimination.forward(
            combined([(1.0, self._gradient), *pushes, *pulls])
        )

        drift = np.zeros(count)
        pivots = self._elimination.pivots.items()
        self._jacobian.add_times(
            {at: pivot * self._reduced.get(at, 0.0) for at, pivot in pivots}, drift
        )
        return -drift, self.on_shared(self._reduced)

    def step(self, price_step: Array, shared_step: Array, share: float) -> Step:
        """The files' part of a step, each going at most that `share` of the way to a boundary."""
        shared = dict(enumerate(map(float, shared_step), start=len(self.x)))
        x = self._elimination.backward(self._jacobian.priced(price_step, self._reduced), shared)
        rises = np.empty_like(self.slacks)
        for row, slopes in zip(rises, self._slopes, strict=True):
            row[:] = dot(slopes, x)
        duals = self._ratios * rises
        duals += self._pushes
        rises += self._residuals
        slacks = np.negative(rises, out=rises)

        primal = (slacks / self.slacks).min(axis=0) / -share
        for fall in self._falls(x):
            primal = np.maximum(primal, fall)
        dual = (duals / self.duals).min(axis=0) / -share
        self._step = Step(x, slacks, duals, 1 / np.maximum(primal, 1), 1 / np.maximum(dual, 1))
        return self._step

    def pulls(self, step: Step, index: int) -> Array:
        """Each file's share in the slope along the shared unknown `index`, around a `step`."""
        pull = np.zeros(self.lifted.count)
        for dual, change, slopes in zip(self.duals, step.duals, self._slopes, strict=True):
            if (slope := slopes.get(len(self.x) + index)) is not None:
                pull += np.abs(slope) * (dual + np.maximum(change, 0))
        return pull

    def barrier_after(self, step: Step) -> float:
        slacks = self.slacks + step.primal * step.slacks
        return float(np.vdot(slacks, self.duals + step.dual * step.duals))

    def move(self, length: float, shared: Array, barrier: float) -> None:
        """Take the latest step, by at most that `length`, to those `shared` unknowns."""
        step = self._step
        point = self.point
        primal = np.minimum(step.primal, length)
        equalities = zip(self.equality_duals, self.stiffnesses, self.lifted.equalities, strict=True)
        for dual, stiffness, local in equalities:
            dual += primal * stiffness * (point.of(local) + dot(point.slopes(local), step.x))
        self.x = self.x.copy()
        for index, row in enumerate(self.x):
            row += primal * step.x[index]
        self.slacks = self.slacks + primal * step.slacks
        self.duals = self.duals + np.minimum(step.dual, length) * step.duals
        self.knots = {key: self._next_knot(*key) for key in self.knots}
        self.go_to(shared)
        for height in self.lifted.heights.values():
            if height.points is not None:
                self._renew_cuts(height, barrier)

    def _next_knot(self, node: Applied, position: int) -> Array:
        """Outside a domain a step gets half the way back, so the parabola steepens no faster."""
        outside = -self.point.arguments(node)[position]
        keeping_pace = np.minimum(self.knots[node, position] / 2, outside)
        return np.asarray(np.maximum(_KNOT * self.point.inside(node)[position], keeping_pace))

    def _stiffen(self, matrix: Matrix, barrier: float) -> list[Array]:
        """Add a steep parabola for each equality to `matrix`. Returns how steep."""
        stiffnesses = []
        for local in self.lifted.equalities:
            slopes = self.point.slopes(local)
            own = {index: slope for index, slope in slopes.items() if index < len(self.x)}
            give = sum(np.square(slope) / matrix[at, at] for at, slope in own.items())
            reach = sum(np.square(slope * self._units[at]) for at, slope in own.items())
            least = barrier * self.weights / (reach + ALMOST_ZERO)
            stiffness = thresholds.STIFFNESS * np.maximum(1 / (give + ALMOST_ZERO), least)
            stiffnesses.append(np.where(reach > 0, stiffness, 0))
        for stiffness, local in zip(stiffnesses, self.lifted.equalities, strict=True):
            add_outer(matrix, stiffness, self.point.slopes(local))
        return stiffnesses

    def on_shared(self, vector: Vector) -> Array:
        """The sum over the files, for each shared unknown."""
        shared = range(len(self.x), len(self.x) + len(self.point.shared))
        return np.array([summed(vector.get(index, 0.0), self.lifted.count) for index in shared])

    def bend(self, elimination: Elimination) -> Array:
        """The curvature that an `elimination` leaves in the shared unknowns."""
        bend = np.zeros((len(self.point.shared),) * 2)
        for (row, column), entry in elimination.rest.items():
            at = row - len(self.x), column - len(self.x)
            bend[at] = bend[at[::-1]] = summed(entry, self.lifted.count)
        return bend

    def _pull_back(self, matrix: Matrix, barrier: float) -> None:
        """The barrier alone would push an unknown without limits out for ever."""
        for index in np.flatnonzero(self.is_open).tolist():
            far = thresholds.FAR * self._units[index]
            distance = self.x[index] - self._origin[index]
            bend = barrier / far * self.weights / np.sqrt(far**2 + distance**2)
            matrix[index, index] = plus(matrix.get((index, index), 0.0), bend)
            self._gradient[index] = plus(self._gradient.get(index, 0.0), bend * distance)

    def _fall(self, gradient: Vector) -> float:
        """How far the plane with that `gradient` falls, within the coordinates' limits."""
        fall = 0.0
        limits = zip(self.slacks[: self.lifted.limits], self._slopes, strict=False)
        for slack, slopes in limits:
            ((index, sign),) = slopes.items()
            fall += np.sum(slack * np.maximum(-sign * gradient.get(index, 0.0), 0))
        return float(fall)

    def _falls(self, step: Vector) -> Iterator[Array]:
        """For each argument that must not move too far, 1 / the longest share of a `step`."""
        point = self.point
        for node, is_used in self._is_used.items():
            for position in node.function.guarded:
                fall = dot(point.slopes(node.args[position]), step) / point.inside(node)[position]
                yield np.where(is_used, fall / -thresholds.TO_POLE, 0)
            if isinstance(node.function, Exp | XExp | LogSumExp):
                for arg in node.args:
                    yield dot(point.slopes(arg), step) * (is_used / thresholds.STEEPEST_RISE)
            if isinstance(node.function, Fitted):
                moves = [dot(point.slopes(arg), step) for arg in node.args]
                rise = node.function.steepening(point.arguments(node), point.tangent(node), moves)
                yield rise * (is_used / thresholds.STEEPEST_RISE)

    def _first_slack(self, row: int) -> Array:
        local = self.lifted.inequalities[row]
        excess = np.broadcast_to(self.point.of(local), self.lifted.count)
        if row < self.lifted.limits:
            return -excess
        unknowns = dict(enumerate(np.abs([*self.x.mean(axis=1), *self.point.shared]) + 0.0))
        steepness = {index: np.abs(slope) for index, slope in self.point.slopes(local).items()}
        usual = np.abs(excess).mean() + np.mean(dot(steepness, unknowns))
        return np.asarray(np.maximum(np.abs(excess), thresholds.FIRST_SLACK * usual or 1.0))

    def _uses(self) -> Iterator[tuple[Applied, Mask]]:
        """The files at which each function counts for something. Elsewhere it may be undefined."""
        lifted = self.lifted
        is_used: dict[Node, Any] = {}

        def use(formula: Formula, where: Any) -> None:
            for node, factor in formula.terms.items():
                if not isinstance(node, Coordinate):
                    is_used[node] = is_used.get(node, False) | (where & (np.asarray(factor) != 0))

        for formula in (*self.totals.dense.values(), *lifted.inequalities, *lifted.equalities):
            use(formula, True)
        for node, (_, weights) in self.totals.sparse.items():
            use(Formula({node: abs(weights).sum(axis=0)}), True)
        for node in reversed(lifted.applied):
            for arg in node.args:
                use(arg, is_used.get(node, False))
            yield node, np.asarray(is_used.get(node, False))

    def _renew_cuts(self, height: Height, barrier: float) -> None:
        """Where the function is above all its cuts, its tangent replaces the lowest of them.

        The height is then put just above the function, and the other cuts keep their shares.
        """
        lifted = self.lifted
        rows = slice(height.local_constraints.start, height.local_constraints.stop)
        args = np.array([np.broadcast_to(self.point.of(arg), lifted.count) for arg in height.args])
        value, slopes = height.function.tangent(list(args), slice(None))
        cuts = self.x[height.row] + [self.point.of(local) for local in lifted.inequalities[rows]]
        price = self.duals[rows].sum(axis=0)
        margin = barrier * self.weights / price
        is_renewed = value - cuts.max(axis=0) > _NEW_CUT * margin
        is_replaced = is_renewed & (np.arange(len(cuts))[:, None] == cuts.argmin(axis=0))
        lifted.replace_cuts(height, is_replaced, args, (value, slopes))

        level = np.maximum(self.x[height.row], value + margin)
        slacks = level - np.where(is_replaced, value, cuts)
        self.x[height.row] = np.where(is_renewed, level, self.x[height.row])
        self.slacks[rows] = np.where(is_renewed, slacks, self.slacks[rows])
        duals = np.where(is_replaced, _NEW_SHARE * price, self.duals[rows])
        self.duals[rows] = price * as_shares(duals, 0)
        self.go_to(self.point.shared)
