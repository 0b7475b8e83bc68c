"""For a smooth loss of files that a sparse matrix ties: accelerated projected gradient.

A conic solver drowns in the fill of its factorisation there. Each entry of the placement has its
own step, from the row sums of the Hessian. The rewriting has a coordinate for each entry of the
tied expressions, so the gradient along those gives the multipliers of their links, and the bound is
that of the tangent plane.
"""

import time
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.engine.cuts import WarmStart, prove
from geocache_cvx.engine.method import Method, Progress, Setup
from geocache_cvx.engine.rewritings import Rewritten
from geocache_cvx.proofs.formulas import Coordinate, Evaluation, Formula
from geocache_cvx.proofs.separable import DenseSum
from geocache_cvx.results.records import Attempt

MOST_STEPS = 20_000  # a safeguard: stalls end a search long before
STEPS_PER_CHECK = 10  # of the gap, and per new measure of the curvature
MOST_STALLS = 60  # checks in a row that fail to halve the gap
SOFTENING = 0.9  # of the stiffness, after each step
STIFFENING = 1.6  # and after a step that lost more than it may
MOST_STIFFENINGS = 60  # by then a step is 1e-12 of what it was
MARGIN = 1.1  # below the aim, since the checker takes off a little for rounding
CURVATURE_STEP = 1e-6  # of a finite difference: far above rounding, and far below a placement
LEAST_CURVATURE = 1e-6  # of the mean
FILLED = 1e-13  # of a capacity: how closely a projection meets it
MOST_PROJECTION_STEPS = 100  # halving alone would be exact by then


class Ties(NamedTuple):
    """The map `offset + matrix @ b` to the tied coordinates, at the flat positions `tied`.

    Each is held there by a row of the coupling among `links`, in which it has that factor.
    `capacity_rows` has the row of each tier's capacity, or -1.
    """

    matrix: sparse.csr_array
    offset: Array
    tied: Integers
    links: Integers
    factors: Array
    capacity_rows: list[int]


def is_smooth(rewritten: Rewritten) -> bool:
    """Whether some expression ties files, and no function in the loss has a kink."""
    tracer = rewritten.decomposition.tracer
    applied = tracer.builder.separable().applied
    return bool(tracer.tied) and not any(node.function.has_kink for node in applied)


def ties_of(rewritten: Rewritten, progress: Progress) -> Ties | None:
    """None unless the capacities are the only constraints."""
    problem = rewritten.problem
    question = progress.best.question
    separable = problem.separable
    form = problem.coupling
    limited = np.isfinite(question.capacities)
    has_others = (
        len(question.constraints) > limited.sum() or separable.rules or question.auxiliaries
    )
    if has_others or len(form.costs) > len(problem.totals):
        return None
    links = np.concatenate([np.zeros(0, int), *(c.rows[0] for c in form.cones if c.kind == "zero")])
    capacities = iter(map(rewritten.decomposition.first_row, question.constraints))
    capacity_rows = [next(capacities) if is_limited else -1 for is_limited in limited]

    in_links = form.matrix[links][:, problem.totals]
    is_linked = abs(in_links).sum(axis=0) > 0
    by_coordinate = [sparse.csr_array((separable.totals, separable.files))] * len(separable.low)
    for each in separable.sums:
        if not is_linked[each.row].any():
            continue
        if isinstance(each, DenseSum) or not isinstance(each.node, Coordinate):
            return None
        part = sparse.csr_array((each.weights, (each.row, each.files)), by_coordinate[0].shape)
        by_coordinate[each.node.index] += part
    tiers = len(limited)
    on_placement = in_links @ sparse.hstack(by_coordinate[:tiers], format="csr")
    on_tied = in_links @ sparse.hstack(by_coordinate[tiers:], format="csr")
    if not len(links) or (np.diff(on_tied.indptr) != 1).any():
        return None
    matrix = sparse.csr_array(sparse.diags_array(-1 / on_tied.data) @ on_placement)
    return Ties(
        matrix,
        form.sides[links] / on_tied.data,
        on_tied.indices,
        links,
        on_tied.data,
        capacity_rows,
    )


class FirstOrder(Method):
    """The gradient method, on a problem whose only constraints are the capacities."""

    name = "gradient"

    def __init__(self, rewritten: Rewritten, progress: Progress, ties: Ties) -> None:
        super().__init__(rewritten, progress)
        problem = rewritten.problem
        self.ties = ties
        self._back = ties.matrix.T.tocsr()
        self._back_sizes = abs(self._back)
        self._row_sums = abs(ties.matrix).sum(axis=1)
        cost = problem.separable.cost(problem.coupling.costs[problem.totals])
        self._cost = Formula({node: each for node, each in cost.terms.items() if np.any(each)})
        self._prices = np.zeros(len(ties.capacity_rows))

    def run(self, setup: Setup) -> None:
        started = time.perf_counter()
        b, tied, gap, loss, steps = self._descended()
        attempt = Attempt(
            solver="first-order",
            status="optimal" if gap <= self.best.aim(loss) else "user_limit",
            groups=b.shape[1],
            scale=1.0,
            accuracy=self.progress.settings.tolerance,
            iterations=steps,
            solve_seconds=time.perf_counter() - started,
            strategy=self.name,
        )
        self.progress.attempts.append(attempt)
        self._hand_in(b, tied)

    def _descended(self) -> tuple[Array, Array, float, float, int]:
        """The last placement, its tied coordinates, the gap, the loss and the number of steps."""
        shares = np.minimum(self.question.capacities / self.question.file_sizes.sum(), 0.5)
        b = ahead = np.repeat(shares[:, None], len(self.question.file_sizes), axis=1)
        tied = tied_ahead = self._tied(b)
        momentum = 1.0
        stiffness = 1.0
        stalls = 0
        least_gap = np.inf
        for number in range(MOST_STEPS):
            loss, slopes = self._tangent(ahead, tied_ahead)
            if number % STEPS_PER_CHECK == 0:
                curvature = self._curvature(ahead, tied_ahead)
                gap, _ = self._least_of_tangent(*self._tangent(b, tied), b)
                if gap > least_gap / 2:
                    stalls += 1
                else:
                    stalls = 0
                    least_gap = gap
                is_closed = gap <= self.best.aim(loss) / MARGIN
                if is_closed or stalls > MOST_STALLS or not np.isfinite(gap):
                    break
            if self.progress.settings.expired:
                break

            stiffness *= SOFTENING
            for _ in range(MOST_STIFFENINGS):
                metric = stiffness * curvature
                new = self._projected(ahead - slopes / metric, metric)
                tied_new = self._tied(new)
                step = new - ahead
                allowed = loss + np.vdot(slopes + metric * step / 2, step)
                if self._loss(new, tied_new) <= allowed + FILLED * abs(loss):
                    break
                stiffness *= STIFFENING

            if np.vdot(metric * step, new - b) < 0:  # the momentum leads uphill
                momentum = 1.0
            faster = (1 + np.sqrt(1 + 4 * momentum**2)) / 2  # Nesterov's sequence
            lead = (momentum - 1) / faster
            ahead = new + lead * (new - b)
            tied_ahead = tied_new + lead * (tied_new - tied)
            b = new
            tied = tied_new
            momentum = faster
        return b, tied, gap, loss, number

    def _hand_in(self, b: Array, tied: Array) -> None:
        problem = self.rewritten.problem
        ties = self.ties
        point = self._point(b, tied)
        loss, slopes = self._tangent(b, tied)
        duals = np.zeros(len(problem.coupling.sides))
        duals[ties.links] = -self._slopes(point)[len(b) :].ravel()[ties.tied] / ties.factors
        _, prices = self._least_of_tangent(loss, slopes, b)
        for row, price in zip(ties.capacity_rows, prices, strict=True):
            if row >= 0:
                duals[row] = price
        x = np.array(point.x)
        units = np.maximum(np.abs(x).mean(axis=1), np.finfo(float).tiny)
        units[: len(b)] = 1
        start = WarmStart(x, np.arange(x.shape[1]), np.zeros(0), np.zeros(0))
        self._offer_proof(prove(problem, duals, self._subproblem_solver(loss, units), start))
        self._offer(b.copy(), np.zeros(0))
        self._record()

    def _tied(self, b: Array) -> Array:
        return np.asarray(self.ties.matrix @ b.ravel() + self.ties.offset)

    def _point(self, b: Array, tied: Array) -> Evaluation:
        rows = np.zeros((len(self.rewritten.problem.separable.low) - len(b), b.shape[1]))
        rows.ravel()[self.ties.tied] = tied
        return Evaluation([*b, *rows], np.zeros(0), slice(None))

    def _loss(self, b: Array, tied: Array) -> float:
        by_file = self._point(b, tied).of(self._cost)
        return self.rewritten.problem.coupling.offset + float(by_file.sum())

    def _slopes(self, point: Evaluation) -> Array:
        """Along each coordinate alone."""
        found = point.gradient(self._cost)
        slopes = np.empty((len(point.x), len(self.question.file_sizes)))
        for index in range(len(slopes)):
            slopes[index] = found.get(Coordinate(index), 0.0)
        return slopes

    def _tangent(self, b: Array, tied: Array) -> tuple[float, Array]:
        point = self._point(b, tied)
        slopes = self._slopes(point)
        through_ties = self._back @ slopes[len(b) :].ravel()[self.ties.tied]
        loss = self.rewritten.problem.coupling.offset + float(point.of(self._cost).sum())
        return loss, slopes[: len(b)] + through_ties.reshape(b.shape)

    def _curvature(self, b: Array, tied: Array) -> Array:
        """About the sum of each row of the Hessian, without its signs."""
        moved = self._point(b + CURVATURE_STEP, tied + CURVATURE_STEP * self._row_sums)
        bends = np.abs(self._slopes(moved) - self._slopes(self._point(b, tied))) / CURVATURE_STEP
        through_ties = self._back_sizes @ bends[len(b) :].ravel()[self.ties.tied]
        sums = bends[: len(b)] + through_ties.reshape(b.shape)
        return np.asarray(np.maximum(sums, LEAST_CURVATURE * sums.mean() or 1.0))

    def _least_of_tangent(self, loss: float, slopes: Array, b: Array) -> tuple[float, Array]:
        """How far the tangent plane at `b` falls within the capacities, and their prices."""
        file_sizes = self.question.file_sizes
        prices = np.zeros(len(b))
        fall = np.vdot(slopes, b)
        for tier, capacity in enumerate(self.question.capacities):
            gains = -slopes[tier] / file_sizes
            if file_sizes @ (gains > 0) > capacity:
                prices[tier] = _marginal(gains, file_sizes, capacity)
                fall += prices[tier] * capacity
            fall += file_sizes @ np.maximum(gains - prices[tier], 0)
        return float(fall), prices

    def _projected(self, target: Array, metric: Array) -> Array:
        """The nearest placement that fits, by safeguarded Newton steps on each tier's price."""
        file_sizes = self.question.file_sizes
        b = np.empty_like(target)
        for tier, capacity in enumerate(self.question.capacities):
            price = self._prices[tier]
            low = -np.inf
            high = np.inf
            mobility = file_sizes / metric[tier]
            for _ in range(MOST_PROJECTION_STEPS):
                row = np.clip(target[tier] - price * mobility, 0, 1, out=b[tier])
                excess = file_sizes @ row - capacity
                if abs(excess) <= FILLED * capacity or (price == 0 and excess <= 0):
                    break
                low, high = (price, high) if excess > 0 else (low, price)
                slope = (file_sizes * mobility) @ ((row > 0) & (row < 1))
                price = max(price + excess / slope, 0) if slope else -np.inf
                if not low < price < high:
                    high = min(high, float(np.max(target[tier] / mobility)))
                    price = (low + high) / 2 if low >= 0 else 0.0
            self._prices[tier] = price
        return b


def _marginal(gains: Array, file_sizes: Array, capacity: float) -> float:
    """The gain of the file at which a cache is full, when the best come first."""
    order = np.argsort(-gains)
    return float(gains[order[np.searchsorted(np.cumsum(file_sizes[order]), capacity, "right")]])
