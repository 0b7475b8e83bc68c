"""With few totals, search their prices by passes over the whole library.

The bound is a concave function of the prices, and its gradient is the totals of the files' best
responses. This is a proximal bundle method on that function, with its Hessian as the metric. The
master problem mixes the responses seen so far, and may move the totals further at a quadratic cost:
that of the price change which would move them so. Where the bound is smooth this is Newton's
method, and at a kink, such as two tiers at equal prices, the mix takes over.

No files are grouped, so data that differs from file to file costs nothing.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.coupling import CoupledModel, Inputs, Multipliers
from geocache_cvx.engine.method import Method, Progress, Way
from geocache_cvx.engine.proof import Start, best_mix
from geocache_cvx.engine.responses import Responder
from geocache_cvx.engine.rewritings import Rewritten
from geocache_cvx.engine.within_rules import projected
from geocache_cvx.proofs.formulas import Evaluation

import os; DBG=os.environ.get("DBG")
MOST_PRICES = 48  # each costs a pass or two whenever the Hessian is measured
MOST_STEPS = 80
MOST_STALLS = 10  # steps in a row that leave the predicted gain above half of its least
VARIATION = 1e-2  # of a price: the step over which the Hessian is measured
KINK = 3  # times more curvature on one side than on the other
STALE = 0.15  # of a price: once it has moved so far, the Hessian is measured again
IDLE_PRICE = 1e-2  # of the largest effect of any price: the size of one that is near 0
RIDGE = 1e-3  # of the loss's curvature, in every direction, so that every master is feasible
FINER = 1e-3  # the totals are only as exact as the root of the master's accuracy
NEAR = 30  # aims: with a smaller predicted gain, each step's answer is worth checking
COLUMNS = 6, 16  # that the master keeps, at the least and at the most
COLUMN_ENTRIES = 4e7  # in all of them together
UNUSED = 1e-7  # a column with less weight is dropped first


class Column(NamedTuple):
    """The files' best `x` at some `prices`, and the `inputs` to the coupling that it gives."""

    prices: Array
    x: Array
    inputs: Array

    @property
    def paid(self) -> float:
        return float(self.prices @ self.inputs)


class PriceSearch(Method):
    """It starts from the multipliers `found` for a coarser model, and that model's `start`."""

    name = "prices"

    def __init__(
        self,
        rewritten: Rewritten,
        progress: Progress,
        found: Multipliers,
        start: Start,
        units: Array,
    ) -> None:
        super().__init__(rewritten, progress)
        self._found = found
        self._from = start
        self._units = units
        problem = rewritten.problem
        self._sizes = np.maximum(found.column_sizes, np.abs(found.unknowns))[problem.inputs]

    def run(self, way: Way) -> None:
        problem, best = self.rewritten.problem, self.best
        loss = problem.coupling.offset + float(problem.coupling.costs @ self._found.unknowns)
        responder = self._responder(loss, self._units)
        centre, value = self._column_and_bound(self._found, responder)
        if not np.isfinite(value):
            return
        way = way[0], way[1]._replace(tighten=FINER * way[1].tighten)
        columns = [centre]
        metric = measured_at = None
        stalls, least_gain, stiffness = 0, np.inf, 1.0
        for _ in range(MOST_STEPS):
            if metric is None or self._moved(centre.prices, measured_at) > STALE:
                metric, around = self._root_of_hessian(centre, responder)
                measured_at = centre.prices
                columns += around
            if self.progress.settings.expired or not np.isfinite(metric).all():
                return
            weights = cp.Variable(len(columns))
            model = self._master(columns, weights, centre, np.sqrt(stiffness) * metric)
            if (found := self._called(model, way, problem.separable.files)) is None:
                return
            shares = np.maximum(weights.value, 0) / np.maximum(weights.value, 0).sum()
            gain = float(model.loss.value) - value
            column, reached = self._column_and_bound(found, responder)
            if not np.isfinite(reached):
                return

            DBG and print(f"gain {gain:.1e} rise {reached-value:.1e} stiff {stiffness} used {(shares>1e-6).sum()} moved {self._moved(centre.prices, measured_at):.2f}")
            is_stuck = stalls >= MOST_STALLS or self.progress.settings.expired
            if gain < NEAR * best.aim(value) or is_stuck:
                self._offer_mix(columns, shares, found)
                if reached > best.lower + best.aim(value) / 10:
                    self._proved(found, responder, self._from)
            self._record()
            if self.progress.is_over or is_stuck:
                return

            # A step that loses far more than it was to gain went past where the metric holds.
            if reached < value - gain:
                stiffness *= 2
            elif reached > value + gain / 2:
                stiffness = max(stiffness / 2, 1)
            if reached > value:
                centre, value = column, reached
            columns = self._kept(columns, shares, column)
            stalls = stalls + 1 if abs(gain) > least_gain / 2 else 0
            least_gain = least_gain if stalls else abs(gain)

    def _column_and_bound(self, found: Multipliers, responder: Responder) -> tuple[Column, float]:
        """The responses to a solver's multipliers, and about the bound that those give."""
        problem, form = self.rewritten.problem, self.rewritten.problem.coupling
        reduced = form.reduced_costs(found.duals)
        column = self._column(reduced[problem.inputs], responder)
        self._from = self._from._replace(x=column.x, label=np.arange(column.x.shape[1]))
        self._from = self._from._replace(shared=column.inputs[len(problem.totals) :])
        auxiliary = np.delete(reduced * found.unknowns, problem.inputs).sum()
        return column, form.offset - float(form.sides @ found.duals) + auxiliary + column.paid

    def _column(self, prices: Array, responder: Responder) -> Column:
        problem = self.rewritten.problem
        separable, totals = problem.separable, len(problem.totals)
        prices = prices.copy()
        prices[:totals] *= prices[:totals] * separable.signs >= 0
        mix, _ = best_mix(problem, prices[:totals], prices[totals:], responder, self._from)
        x = mix[0][1].x if len(mix) == 1 else sum(weight * each.x for weight, each in mix)
        shared = np.asarray(sum(weight * each.shared for weight, each in mix))
        inputs = np.append(separable.totals_at(Evaluation(x, shared, slice(None))), shared)
        return Column(prices, np.asarray(x), inputs)

    def _price_sizes(self, prices: Array) -> Array:
        effects = np.abs(prices) * self._sizes
        return np.asarray(np.maximum(effects, IDLE_PRICE * effects.max()) / self._sizes)

    def _moved(self, prices: Array, before: Array | None) -> float:
        assert before is not None
        return float((np.abs(prices - before) / self._price_sizes(before)).max())

    def _root_of_hessian(self, centre: Column, responder: Responder) -> tuple[Array, list[Column]]:
        """L, where a change of prices moves the inputs by about -L L' times it; and kinks met."""
        problem = self.rewritten.problem
        sizes = self._price_sizes(centre.prices)
        signs = np.append(problem.separable.signs, np.zeros(len(problem.shared)))
        kinks = []
        hessian = np.zeros((len(sizes), len(sizes)))  # in units of the prices' sizes
        for index in np.flatnonzero(self._is_free):
            slopes, met = [], []
            # Only a linear total's price can have a kink close by, and then on one side.
            for side in (signs[index],) if signs[index] else (1, -1):
                prices = centre.prices.copy()
                prices[index] += side * VARIATION * sizes[index]
                met.append(self._column(prices, responder))
                moved = met[-1].inputs - centre.inputs
                slopes.append(-moved * sizes / (side * VARIATION))
            bends = np.abs(np.array(slopes)[:, index])
            hessian[index] = slopes[bends.argmin()]
            if bends.max() > KINK * bends.min():
                kinks.append(met[bends.argmax()])
            if self.progress.settings.expired:
                break
        free = np.flatnonzero(self._is_free)
        hessian[:, ~self._is_free] = hessian[~self._is_free].T * 0
        hessian[np.ix_(free, free)] = (hessian + hessian.T)[np.ix_(free, free)] / 2
        hessian = self._completed(hessian, centre.prices / sizes)
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian))
        ridge = RIDGE * np.sqrt(sizes * self._sizes)
        roots = np.hstack(
            [vectors * np.sqrt(np.maximum(values, 0)), np.diag(ridge / np.sqrt(RIDGE))]
        )
        return roots / sizes[:, None], kinks

    @property
    def _is_free(self) -> Array:
        """Whether each input's price can change at all."""
        problem = self.rewritten.problem
        return np.asarray(abs(problem.coupling.matrix).sum(axis=0)[problem.inputs] > 0)

    def _completed(self, hessian: Array, prices: Array) -> Array:
        """With the rows of the fixed prices. Scaling all prices together moves no response."""
        fixed = np.flatnonzero(~self._is_free & (prices != 0))
        if len(fixed):
            shares = np.zeros(len(prices))
            shares[fixed] = prices[fixed] / (prices[fixed] @ prices[fixed])
            lift = np.eye(len(prices)) - np.outer(shares, prices)
            hessian = lift @ hessian @ lift.T
        return hessian

    def _master(
        self, columns: list[Column], weights: cp.Variable, centre: Column, metric: Array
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

    def _offer_mix(self, columns: list[Column], shares: Array, found: Multipliers) -> None:
        problem = self.rewritten.problem
        x = np.asarray(
            sum(share * each.x for share, each in zip(shares, columns, strict=True) if share > 0)
        )
        if problem.separable.rules:
            x = projected(problem.separable, x, found.unknowns[problem.shared], self._units)
        self._offer(x, found.unknowns)

    def _kept(self, columns: list[Column], shares: Array, newest: Column) -> list[Column]:
        """Those in use, and as many of the latest as there is room for."""
        most = int(np.clip(COLUMN_ENTRIES / newest.x.size, *COLUMNS))
        ranks = np.where(shares > UNUSED, len(columns) + shares, np.arange(len(columns)))
        kept = np.sort(np.argsort(-ranks)[: most - 1])
        return [*(columns[index] for index in kept), newest]
