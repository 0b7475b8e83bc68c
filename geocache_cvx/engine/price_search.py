"""With few totals, search their prices by passes over the whole library.

The bound is a concave function of the prices, and its gradient is the totals of the files' best
responses. This is a proximal bundle method on that function, with its Hessian as the metric. The
master problem mixes the responses seen so far, and may move the totals further at a quadratic cost:
that of the price change which would move them so. Where the bound is smooth this is Newton's
method, and at a kink, such as two tiers at equal prices, the mix takes over.

No files are grouped, so data that differs from file to file costs nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.coupling import CoupledModel, Inputs, Multipliers
from geocache_cvx.engine.cuts import WarmStart, best_mix
from geocache_cvx.engine.method import Method, Progress, Setup
from geocache_cvx.engine.responses import SubproblemSolver
from geocache_cvx.engine.rewritings import Rewritten
from geocache_cvx.engine.within_rules import projected
from geocache_cvx.proofs.formulas import Evaluation

MOST_PRICES = 48  # each costs a pass or two whenever the Hessian is measured
MOST_STEPS = 80  # a safeguard: stalls end a search before
MOST_STALLS = 12  # steps in a row that leave the predicted gain above half of its least
VARIATION = 1e-2  # of a price: the step over which the Hessian is measured
KINK = 3  # times more curvature on one side than on the other
STALE = 0.15  # of the prices: once they have moved so far, the Hessian is measured again
IDLE_PRICE = 1e-2  # of the largest effect of any price: the size of one that is near 0
RIDGE = 1e-3  # of the loss's curvature, in every direction, so that every master is feasible
FINER = 1e-3  # the totals are only as exact as the root of the master's accuracy
CLOSE = 0.3  # of the aim: with a smaller predicted gain, the prices are good enough
NEAR = 3  # aims: a mix whose totals had to move by less than they are worth is checked
OVERSHOOT = 8  # by which each step then grows
LEAST_STIFFNESS = 1e-5  # longer steps leave the master too badly scaled to solve
COLUMNS = 6, 16  # that the master keeps, at the least and at the most
COLUMN_ENTRIES = 4e7  # in all of them together
UNUSED = 1e-7  # a column with less weight is dropped first


class Pass(NamedTuple):
    """The files' best `x` at some `prices`, and the `inputs` to the coupling that it gives."""

    prices: Array
    x: Array
    inputs: Array

    @property
    def paid(self) -> float:
        return float(self.prices @ self.inputs)


class _MasterAnswer(NamedTuple):
    """The master's answer: its `loss`, each column's share, and the worth of what it `moved`."""

    found: Multipliers
    loss: float
    shares: Array
    moved: float


@dataclass
class _Pace:
    """The length of the steps. The metric is `stiffness` times the Hessian: more means shorter."""

    stiffness: float = 1.0
    stalls: int = 0
    least_gain: float = np.inf
    was_close: bool = False

    def adapt(self, predicted: float, achieved: float, *, is_close: bool) -> None:
        """After a step, from the gains in the bound."""
        if is_close:  # overshoot, until the columns surround the answer and need no moving
            self.stiffness = max(self.stiffness / OVERSHOOT, LEAST_STIFFNESS)
            self.was_close = True
        elif not achieved > -predicted:  # the step went past where the metric holds
            self.stiffness *= 2
        elif achieved > predicted / 2 and self.stiffness > 1:
            self.stiffness = max(self.stiffness / 2, 1)

        if is_close or predicted > self.least_gain / 2:
            self.stalls += 1
        else:
            self.stalls = 0
            self.least_gain = predicted


class PriceSearch(Method):
    """The method of prices, from the multipliers `found` for a coarser model and its `start`."""

    name = "prices"

    def __init__(
        self,
        rewritten: Rewritten,
        progress: Progress,
        found: Multipliers,
        start: WarmStart,
        units: Array,
    ) -> None:
        super().__init__(rewritten, progress)
        self._found = found
        self._from = start
        self._units = units
        problem = rewritten.problem
        self._sizes = np.maximum(found.column_sizes, np.abs(found.unknowns))[problem.inputs]

    def run(self, setup: Setup) -> None:
        problem = self.rewritten.problem
        best = self.best
        settings = self.progress.settings
        loss = problem.coupling.offset + float(problem.coupling.costs @ self._found.unknowns)
        subproblem_solver = self._subproblem_solver(loss, self._units)
        centre, value = self._column_and_bound(self._found, subproblem_solver)
        if not np.isfinite(value):
            return
        backend, tuning = setup
        setup = backend, tuning._replace(tighten=FINER * tuning.tighten)
        columns = [centre]
        measured_at = np.full(len(centre.prices), np.inf)
        pace = _Pace()
        for _ in range(MOST_STEPS):
            if self._moved(centre.prices, measured_at) > STALE:
                metric, kinks = self._root_of_hessian(centre, subproblem_solver)
                measured_at = centre.prices
                columns += kinks
            step = self._step(columns, centre, np.sqrt(pace.stiffness) * metric, setup)
            if step is None:
                return

            gain = step.loss - value
            aim = best.aim(value)
            is_close = gain < CLOSE * aim
            is_last = pace.stalls >= MOST_STALLS or settings.expired
            if is_last or (is_close and (step.moved < NEAR * aim or not pace.was_close)):
                self._offer_mix(columns, step)
            if is_last or (is_close and value > best.lower + CLOSE * aim):
                self._proved(self._found, subproblem_solver, self._from)
            self._record()
            if self.progress.is_over or is_last:
                return

            column, reached = self._column_and_bound(step.found, subproblem_solver)
            pace.adapt(gain, reached - value, is_close=is_close)
            if reached > value:
                centre = column
                value = reached
                self._found = step.found
            if np.isfinite(reached):
                columns = self._kept(columns, step.shares, column)

    def _step(
        self, columns: list[Pass], centre: Pass, metric: Array, setup: Setup
    ) -> _MasterAnswer | None:
        problem = self.rewritten.problem
        weights = cp.Variable(len(columns))
        model = self._master(columns, weights, centre, metric)
        if (found := self._called(model, setup, problem.separable.files)) is None:
            return None
        shares = np.maximum(weights.value, 0)
        if not shares.any():  # a solver that stalls may leave anything
            return None
        shares /= shares.sum()
        mixed = shares @ np.array([each.inputs for each in columns])
        moved = np.abs(centre.prices) @ np.abs(found.unknowns[problem.inputs] - mixed)
        return _MasterAnswer(found, float(model.loss.value), shares, float(moved))

    def _column_and_bound(
        self, found: Multipliers, subproblem_solver: SubproblemSolver
    ) -> tuple[Pass, float]:
        """The responses to a solver's multipliers, and about the bound that those give."""
        problem = self.rewritten.problem
        form = self.rewritten.problem.coupling
        reduced = form.reduced_costs(found.duals)
        column = self._column(reduced[problem.inputs], subproblem_solver)
        self._from = self._from._replace(
            x=column.x,
            label=np.arange(column.x.shape[1]),
            shared=column.inputs[len(problem.totals) :],
        )
        auxiliary = np.delete(reduced * found.unknowns, problem.inputs).sum()
        return column, form.offset - float(form.sides @ found.duals) + auxiliary + column.paid

    def _column(self, prices: Array, subproblem_solver: SubproblemSolver) -> Pass:
        problem = self.rewritten.problem
        separable = problem.separable
        totals = len(problem.totals)
        prices = prices.copy()
        prices[:totals] *= prices[:totals] * separable.signs >= 0
        mix, _ = best_mix(problem, prices[:totals], prices[totals:], subproblem_solver, self._from)
        x = mix[0][1].x if len(mix) == 1 else np.asarray(sum(w * each.x for w, each in mix))
        shared = np.asarray(sum(weight * each.shared for weight, each in mix))
        inputs = np.append(separable.totals_at(Evaluation(x, shared, slice(None))), shared)
        return Pass(prices, x, inputs)

    def _price_sizes(self, prices: Array) -> Array:
        effects = np.abs(prices) * self._sizes
        return np.asarray(np.maximum(effects, IDLE_PRICE * effects.max()) / self._sizes)

    def _moved(self, prices: Array, before: Array) -> float:
        return float(np.abs(prices - before) @ self._sizes / (np.abs(prices) @ self._sizes))

    def _root_of_hessian(
        self, centre: Pass, subproblem_solver: SubproblemSolver
    ) -> tuple[Array, list[Pass]]:
        """L, where a change of prices moves the inputs by about -L L' times it; and kinks met."""
        problem = self.rewritten.problem
        sizes = self._price_sizes(centre.prices)
        signs = np.append(problem.separable.signs, np.zeros(len(problem.shared)))
        # The price of an input that is only in the objective never changes.
        free = np.flatnonzero(abs(problem.coupling.matrix).sum(axis=0)[problem.inputs])
        hessian = np.zeros((len(sizes), len(sizes)))  # in units of the prices' sizes
        kinks = []
        for index in free:
            if self.progress.settings.expired:
                break
            # Only a linear total's price can have a kink close by, and then on one side.
            sides = [signs[index]] if signs[index] else [1, -1]
            steps = np.outer(sides, VARIATION * sizes * (np.arange(len(sizes)) == index))
            met = [self._column(centre.prices + step, subproblem_solver) for step in steps]
            moves = np.array([centre.inputs - each.inputs for each in met])
            slopes = moves * sizes / (VARIATION * np.array(sides)[:, None])
            bends = np.abs(slopes[:, index])
            hessian[index, free] = slopes[bends.argmin(), free]
            if bends.max() > KINK * bends.min():
                kinks.append(met[bends.argmax()])
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
        ridge = np.diag(np.sqrt(RIDGE * sizes * self._sizes))
        roots = np.hstack([vectors * np.sqrt(np.maximum(values, 0)), ridge[:, free]])
        return roots / sizes[:, None], kinks

    def _master(
        self, columns: list[Pass], weights: cp.Variable, centre: Pass, metric: Array
    ) -> CoupledModel:
        size = np.sqrt(np.abs(centre.prices) @ self._sizes)
        steps = cp.Variable(metric.shape[1])
        moves = np.column_stack([each.inputs - centre.inputs for each in columns])
        inputs = Inputs(
            cp.hstack([weights, steps]),
            np.hstack([moves, size * metric]),
            centre.inputs,
            self._sizes,
            [weights >= 0, cp.sum(weights) == 1],
            np.append(np.zeros(len(columns)), -size * centre.prices @ metric),
            size**2 / 2 * cp.sum_squares(steps),
        )
        return CoupledModel(self.rewritten.problem, inputs)

    def _offer_mix(self, columns: list[Pass], step: _MasterAnswer) -> None:
        problem = self.rewritten.problem
        found = step.found
        used = np.flatnonzero(step.shares)
        x = np.asarray(sum(step.shares[index] * columns[index].x for index in used))
        if problem.separable.rules:
            x = projected(problem.separable, x, found.unknowns[problem.shared], self._units)
        self._offer(x, found.unknowns)

    def _kept(self, columns: list[Pass], shares: Array, newest: Pass) -> list[Pass]:
        """Those in use, and as many of the latest as there is room for."""
        most = int(np.clip(COLUMN_ENTRIES / newest.x.size, *COLUMNS))
        ranks = np.where(shares > UNUSED, len(columns) + shares, np.arange(len(columns)))
        kept = np.sort(np.argsort(-ranks)[: most - 1])
        return [*(columns[index] for index in kept), newest]
