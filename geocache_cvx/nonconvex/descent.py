"""From a start to a local optimum: the master problem on nearby points, in a trust region.

Its columns are a step along each variable, and each file's best response nearby. So it needs no
derivatives, and takes kinks and every convex constraint across files as they are.
"""

import logging
from dataclasses import replace

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.expressions.conditions import no_price
from geocache_cvx.nonconvex.incumbent import Incumbent
from geocache_cvx.nonconvex.master import Master, Mix, labels
from geocache_cvx.nonconvex.projection import projected
from geocache_cvx.nonconvex.starts import Runs
from geocache_cvx.separable.aggregated import Cost
from geocache_cvx.separable.branching import Effort, cost_at, least_costs
from geocache_cvx.separable.formulas import Coordinate, Formula, at

log = logging.getLogger(__name__)

_MOST_STEPS = 80  # a safeguard: the radius shrinks away before
_STEPS_PER_OFFER = 8  # so that a time limit finds something, and a later one no less
_MOST_GROUPS = 60  # with a mix of their own; few, since every step solves a master problem
_LEAST_RADIUS, _MOST_RADIUS = 1e-7, 0.5  # of the trust region, in each variable's unit
_POOR, _GOOD = 0.2, 0.6  # shares of the predicted gain that a step delivers
_SHRINK = 4  # of the radius, after a poor step
_SETTLED = 0.03  # of the aim: a smaller predicted gain ends the descent
_OF_THE_GAP = 2e-3  # so does one under this share of the gap, if it is also under the aim
_NEAR = 0.05  # of the aim: an answer this near to the bound needs no more steps
_HOPELESS = 30  # times the predicted gain: a descent that is further behind the best is given up
_EXACT = 1e-10  # of each total: a descent ends only on a step that was predicted this well
_BOXES, _BOXES_PER_FILE = 4_000, 24  # few, since a response is only a direction to try
_ACTIVE = 1e-7  # of its constant: a local constraint with less slack has a price


class Descent:
    """A local search that starts where some `runs` of files are. `mix` is its latest model."""

    def __init__(self, best: Incumbent, runs: Runs) -> None:
        self.best = best
        self.problem = problem = best.reformulation.nonconvex
        self._run_of = runs.label
        self.mix: Mix | None = None
        sums = problem.files.separable.sums_by_group(runs.label)
        self.aggregate = aggregate = replace(problem.files, members=runs.members, sums=sums)
        label = labels(problem.ranking.is_apart[aggregate.members], _MOST_GROUPS)
        self.master = Master(best.reformulation, aggregate, label, best.solve)

        self._coordinates = aggregate.coordinates
        self._is_integer = problem.is_integer
        self._box = problem.box(aggregate, ())
        x = runs.x
        spans = aggregate.high - aggregate.low
        self._units = np.minimum(spans, np.abs(x).mean(axis=1).clip(1))
        x = self._made_feasible(x)
        self._units[self._is_integer] = 0
        self._usual_units = self._units.copy()
        self.x = self._made_feasible(np.where(self._is_integer[:, None], x.round(), x))
        if not aggregate.allows_points(self.x).all() and best.reformulation.is_limited:
            low, high = (end.copy() for end in self._box)
            low[self._coordinates :] = high[self._coordinates :] = self.x[self._coordinates :]
            self.x = least_costs(aggregate, Cost(Formula()), (low, high), self.x, self._effort(1)).x

    def run(self, radius: float, lower: float) -> float:
        """Offer the best point reached, and return its loss. It stops near the bound `lower`."""
        best = self.best
        master = self.master
        if not self.aggregate.allows_points(self.x).all():
            return np.inf
        mix = responses = None
        before = self.x
        for step in range(1, 1 + _MOST_STEPS):
            master.clear((self.x, self.x))
            master.add([self.x, *self._nearby(radius, before, responses)], self.x)
            size = best.size if mix is None else min(best.size, best.size_near(mix.loss))
            if (found := master.solve(size)) is None:
                break
            self.mix = mix = found
            trial = self._trial(mix)
            predicted, _ = self._merit(self.x, mix)
            left, error = self._merit(trial, mix)
            if left <= max(predicted, 0) or error <= _EXACT:
                before = self.x
                self.x = trial

            if mix.feasible and not step % _STEPS_PER_OFFER:
                self._offered(mix)
            if best.is_over():
                return np.inf
            if mix.feasible and best.is_tiny(mix.loss):
                self._narrow_shared()

            enough = self._least_useful_gain(mix, lower)
            if predicted < enough or left > (1 - _POOR) * predicted:
                radius /= _SHRINK
            elif left < (1 - _GOOD) * predicted:
                radius = min(2 * radius, _MOST_RADIUS)
            responses, saving = self._responses(
                master.cost(mix), radius, _SETTLED * max(predicted, enough)
            )
            log.debug(
                "a step predicts %.3g and leaves %.3g; loss %.9g, radius %.2g",
                predicted,
                left,
                mix.loss,
                radius,
            )
            promise = max(predicted, saving)
            if mix.feasible and mix.loss - _HOPELESS * promise > best.loss and left <= predicted:
                return np.inf
            is_near = mix.feasible and mix.loss + left - lower < _NEAR * best.aim(mix.loss)
            if promise < enough or is_near or best.settings.expired:
                if error <= _EXACT or not mix.feasible:
                    break
                if (loss := self._offered(mix)) < np.inf:
                    return loss
                radius /= _SHRINK
            if radius < _LEAST_RADIUS:
                break
        return np.inf if mix is None else self._offered(mix)

    def _least_useful_gain(self, mix: Mix, lower: float) -> float:
        if not mix.feasible:  # then the loss is by how much the constraints are broken
            return _SETTLED * _SETTLED * mix.loss
        aim = self.best.aim(mix.loss)
        gap = mix.loss - lower if np.isfinite(lower) else 0
        return max(_SETTLED * aim, min(_OF_THE_GAP * gap, aim))

    def _narrow_shared(self) -> None:
        """Beside a tiny loss, take shorter steps along shared unknowns such as the largest miss."""
        units = self._units[self._coordinates :]
        shared = np.abs(self.x[self._coordinates :, 0])
        units[:] = np.where(
            shared > 0, np.minimum(self._usual_units[self._coordinates :], shared), units
        )

    def _nearby(self, radius: float, before: Array, responses: Array | None) -> list[Array]:
        """Points within `radius`: along each axis, onwards from `before`, and at `responses`."""
        steps = np.diag(radius * self._units)[self._units > 0, :, None]
        reach = radius * self._units[:, None]
        points = [
            self.x + step for step in (*steps, *-steps, np.clip(self.x - before, -reach, reach))
        ]
        if responses is not None:
            shared = steps[steps[:, self._coordinates :].any(axis=(1, 2))]
            points += [responses, (responses + self.x) / 2]
            points += [responses + step for step in (*shared, *-shared)]
        return list(map(self._made_feasible, points))

    def _responses(self, cost: Cost, radius: float, slack: float) -> tuple[Array | None, float]:
        """Each run's cheapest point within `radius`, and what all of them save together."""
        if not self.best.reformulation.is_enclosable:
            return None, 0.0
        reach = radius * self._units[:, None]
        reach[self._coordinates :] = 0
        box = np.clip(self.x - reach, *self._box), np.clip(self.x + reach, *self._box)
        least = least_costs(self.aggregate, cost, box, self.x, self._effort(slack))
        return least.x, float(
            (cost_at(self.aggregate, cost, self.x, slice(None)) - least.upper).sum()
        )

    def _effort(self, slack: float) -> Effort:
        boxes = _BOXES + _BOXES_PER_FILE * self.aggregate.count
        return Effort(slack * self.aggregate.importance, boxes)

    def _trial(self, mix: Mix) -> Array:
        x = self.master.mixed(mix)
        x[self._coordinates :] = mix.inputs[self.aggregate.separable.totals :, None]
        x = self._made_feasible(np.where(self._is_integer[:, None], self.x, x))
        is_allowed = self.aggregate.allows_points(x)
        x[: self._coordinates] = np.where(is_allowed, x, self.x)[: self._coordinates]
        return x if self.aggregate.allows_points(x).all() else self.x

    def _merit(self, x: Array, mix: Mix) -> tuple[float, float]:
        """The priced error of the totals at `x` against `mix`, and their largest relative error.

        A costly error counts twice, so that no step gains by breaking a constraint.
        """
        inputs = self.master.inputs_at(x)
        errors = inputs - mix.inputs
        costs = mix.prices * errors
        sizes = mix.found.column_sizes[self.problem.block_problem.inputs]
        merit = costs.sum() + np.maximum(costs, 0).sum()
        return float(merit), float(np.abs(errors / sizes).max(initial=0))

    def _made_feasible(self, x: Array) -> Array:
        x = np.clip(x, *self._box)
        if (separable := self.aggregate.separable).local_constraints:
            own = self._coordinates
            x[:own] = projected(
                separable, x[:own], x[own:, 0], self._units[:own], self.aggregate.members
            )
        return np.asarray(np.clip(x, *self._box))

    def _offered(self, mix: Mix) -> float:
        reformulation = self.best.reformulation
        decomposition = reformulation.decomposition
        by_run = self.x
        x = by_run[: self._coordinates].take(self._run_of, axis=1)
        auxiliaries = decomposition.auxiliary_values(x, mix.found.unknowns)
        price = reformulation.prices(
            mix.found.duals, lambda: self._local_prices(by_run.take(self._run_of, axis=1), mix)
        )
        return self.best.offer(
            decomposition.placement(x), auxiliaries, price if mix.feasible else no_price
        )

    def _local_prices(self, x: Array, mix: Mix) -> Array:
        """The multipliers that make each file stationary, as local constraints x files."""
        files = self.problem.files
        separable = self.aggregate.separable
        prices = np.zeros((len(separable.local_constraints), files.count))
        if not separable.local_constraints:
            return prices
        values = files.values(x)
        is_free = ((x > files.low[:, None]) & (x < files.high[:, None]))[: self._coordinates]

        def slopes(formula: Formula) -> Array:
            found = values.gradient(formula)
            rows = [
                found.get(Coordinate(variable), 0) + 0 * x[0]
                for variable in range(self._coordinates)
            ]
            return np.asarray(is_free * np.array(rows))

        left = slopes(separable.cost(mix.prices[: separable.totals]))
        for row, local in zip(prices, separable.local_constraints, strict=True):
            slope = slopes(local.excess)
            size = 1 + np.abs(at(local.excess.offset, values.files))
            is_active = values.of(local.excess) >= -_ACTIVE * size
            row[:] = -(left * slope).sum(axis=0) / np.maximum((slope**2).sum(axis=0), ALMOST_ZERO)
            row *= is_active & (local.equality | (row > 0)) & (local.files is None or local.files)
            left = left + row * slope
        return prices
