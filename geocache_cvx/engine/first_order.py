"""For a smooth loss of files that a sparse matrix ties: accelerated projected gradient.

A conic solver drowns in the fill of its factorisation there. The checker's two passes give the
gradient, and the bound is that of the tangent plane. Each entry of the placement has its own step,
from the row sums of the Hessian.
"""

import time
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine import thresholds
from geocache_cvx.engine.outcome import Outcome
from geocache_cvx.engine.search import Search
from geocache_cvx.engine.stalls import Stalls
from geocache_cvx.expressions.graph import Findings
from geocache_cvx.expressions.problem import Problem
from geocache_cvx.proofs.certificate import DIRECT, Certificate
from geocache_cvx.proofs.check import Graph, Linearisation
from geocache_cvx.results.records import Attempt

_CURVATURE_STEP = 1e-6  # of a finite difference: far above rounding, and far below a placement
_LEAST_CURVATURE = 1e-6  # of the mean
_FILLED = 1e-13  # of a capacity: how closely a projection meets it
_ROUNDING = 1e-13  # of the loss
_MOST_PROJECTION_STEPS = 100  # halving alone would be exact by then
_PLACEMENT = 0  # its node


def by_gradients(search: Search, outcome: Outcome) -> Outcome:
    """For a smooth loss under the capacities alone. It never stands in for a named solver."""
    problem = search.problem
    is_large = len(problem.file_sizes) > thresholds.FEW_TIED_FILES
    if search.settings.is_named or not (search.grouping and is_large and _is_smooth(problem)):
        return outcome
    started = time.perf_counter()
    descent = _Descent(problem)
    steps, is_closed = descent.run(search, outcome)
    status = cp.OPTIMAL if is_closed else cp.USER_LIMIT
    seconds = time.perf_counter() - started
    files = len(problem.file_sizes)
    attempt = Attempt(
        "first-order", status, files, 1.0, outcome.tolerance, steps, seconds, strategy="gradient"
    )

    _, prices = descent.least_of_tangent()
    limited = prices[np.isfinite(problem.capacities)]
    multipliers = {each.id: price for each, price in zip(problem.constraints, limited, strict=True)}
    evidence = problem.evidence(
        Findings({problem.placement.id: descent.b.copy()}, multipliers, {}, {})
    )
    certificate = Certificate(form=DIRECT, multipliers=np.zeros(0), evidence=evidence)
    outcome = outcome.after(attempt).with_bound(certificate, problem.direct_bound(certificate))
    return outcome.with_answer(descent.b, {}, attempt).recorded("as written")


def _is_smooth(problem: Problem) -> bool:
    if problem.auxiliaries or len(problem.constraints) > np.isfinite(problem.capacities).sum():
        return False
    atoms = (node.atom for node in problem.graph.graph.nodes)
    return not (
        problem.graph.beyond_the_table or any(each.admissible or each.plane for each in atoms)
    )


class _Slopes(Linearisation):
    """The two passes at a placement, without the sizes that only a proof needs."""

    def __init__(self, graph: Graph, b: Array) -> None:
        super().__init__(graph, {f"point/{_PLACEMENT}": b})
        is_void = any(plane.void is not None for plane in self.planes.values())
        self.loss = np.inf if is_void else float(self.values[graph.loss])

    def gradient(self) -> Array:
        *_, (_, slopes, _) = self.factors([(self.graph.loss, 1.0)])
        return slopes

    def _carried(self, index: int, position: int, factor: Array, size: Array) -> tuple[Any, Any]:
        node = self.graph.nodes[index]
        if node.atom.transposed is None:
            return factor * self.planes[index].slopes[position], 0.0
        args = [self.values[arg] for arg in node.args]
        return node.atom.transposed(factor, args, position), 0.0


def _row_sums(graph: Graph, b: Array) -> Array:
    """About the sum of each row of the Hessian at `b`, without its signs."""
    here = Linearisation(graph, {f"point/{_PLACEMENT}": b})
    factors = {index: factor for index, factor, _ in here.factors([(graph.loss, 1.0)])}
    reach = {_PLACEMENT: np.ones(b.shape)}  # how far each node moves, if every entry does by 1
    bends: list[tuple[int, Any]] = []
    for index in sorted(factors.keys() - {_PLACEMENT}):
        node = graph.nodes[index]
        if node.atom.slopes is None:
            weight = 0.0 if node.operation in ("add", "join") else 1.0  # of a constant argument
            sizes = [
                reach[at] if at in reach else weight * abs(here.values[at]) for at in node.args
            ]
            reach[index] = node.shaped(node.atom.value(*sizes))
            continue
        moved = [here.values[at] + _CURVATURE_STEP * reach.get(at, 0.0) for at in node.args]
        value = node.atom.value(*moved)
        reach[index] = np.abs(node.shaped(value) - here.values[index]) / _CURVATURE_STEP
        factor = np.reshape(factors[index], np.shape(value))
        slopes = node.atom.slopes(value, *moved), here.planes[index].slopes
        for arg, new, old in zip(node.args, *slopes, strict=True):
            bends.append((arg, np.abs(factor * (new - old)) / _CURVATURE_STEP))
    found = {index: size for index, _, size in here.factors(bends)}
    sums = found.get(_PLACEMENT, np.zeros(b.shape))
    return np.asarray(np.maximum(sums, _LEAST_CURVATURE * sums.mean() or 1.0))


class _Descent:
    """The search. `b` is its latest placement."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.graph = problem.graph.graph
        shares = np.minimum(problem.capacities / problem.file_sizes.sum(), 0.5)
        self.b = np.repeat(shares[:, None], len(problem.file_sizes), axis=1)
        self._prices = np.zeros(len(shares))

    def run(self, search: Search, outcome: Outcome) -> tuple[int, bool]:
        """Returns the number of steps, and whether they closed the gap."""
        ahead = self.b
        momentum = 1.0
        stiffness = 1.0
        stalls = Stalls()
        for number in range(thresholds.GRADIENT_STEPS):
            here = _Slopes(self.graph, ahead)
            if number % thresholds.STEPS_PER_CHECK == 0:
                curvature = _row_sums(self.graph, ahead)
                gap, _ = self.least_of_tangent()
                stalls.record(gap)
                if gap <= thresholds.GRADIENT_AIM * outcome.aim(here.loss):
                    return number, True
            is_stuck = stalls.count > thresholds.STALLED_CHECKS or not np.isfinite(gap)
            if is_stuck or search.settings.expired:
                break

            slopes = here.gradient()
            stiffness *= thresholds.SOFTENING
            for _ in range(thresholds.MOST_STIFFENINGS):
                metric = stiffness * curvature
                new = self._projected(ahead - slopes / metric, metric)
                step = new - ahead
                allowed = here.loss + np.vdot(slopes + metric * step / 2, step)
                loss = self.graph.values({_PLACEMENT: new})[self.graph.loss]
                if loss <= allowed + _ROUNDING * abs(here.loss):
                    break
                stiffness *= thresholds.STIFFENING

            if np.vdot(metric * step, new - self.b) < 0:  # the momentum leads uphill
                momentum = 1.0
            faster = (1 + np.sqrt(1 + 4 * momentum**2)) / 2  # Nesterov's sequence
            ahead = np.clip(new + (momentum - 1) / faster * (new - self.b), 0, 1)
            self.b = new
            momentum = faster
        return number, False

    def least_of_tangent(self) -> tuple[float, Array]:
        """How far the tangent plane at `b` falls within the capacities, and their prices."""
        file_sizes = self.problem.file_sizes
        slopes = _Slopes(self.graph, self.b).gradient()
        prices = np.zeros(len(slopes))
        fall = np.vdot(slopes, self.b)
        for tier, capacity in enumerate(self.problem.capacities):
            gains = -slopes[tier] / file_sizes
            if file_sizes @ (gains > 0) > capacity:
                prices[tier] = _marginal(gains, file_sizes, capacity)
                fall += prices[tier] * capacity
            fall += file_sizes @ np.maximum(gains - prices[tier], 0)
        return float(fall), prices

    def _projected(self, target: Array, metric: Array) -> Array:
        """The nearest placement that fits, by safeguarded Newton steps on each tier's price."""
        file_sizes = self.problem.file_sizes
        b = np.empty_like(target)
        for tier, capacity in enumerate(self.problem.capacities):
            price = self._prices[tier]
            low = -np.inf
            high = np.inf
            mobility = file_sizes / metric[tier]
            for _ in range(_MOST_PROJECTION_STEPS):
                row = np.clip(target[tier] - price * mobility, 0, 1, out=b[tier])
                excess = file_sizes @ row - capacity
                if abs(excess) <= _FILLED * capacity or (price == 0 and excess <= 0):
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
