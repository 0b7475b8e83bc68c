"""Judge a placement by the conditions of optimality, and say which file breaks them.

The objective is flat near its optimum, so a wrong formula can come within any tolerance of it.
The conditions are not: at the optimal prices, no file may gain by storing more or less. A file's
*residual* is how far its probability would move before that gain is lost in the prices' error.
Every optimal placement meets the conditions, so none needs to be singled out.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import NotConvexError, SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.conditions import Condition
from geocache_cvx.engine.feasibility import breaches
from geocache_cvx.engine.incumbent import CheckedBound, Incumbent
from geocache_cvx.engine.rewritings import Unfaithful
from geocache_cvx.expressions.decomposition import BY_FILE, Decomposition
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import (
    ROUNDING,
    miss_probability,
    slots,
    storage,
    tier_curve,
)
from geocache_cvx.oracles import water_filling
from geocache_cvx.oracles.one_tier import price_range
from geocache_cvx.planning.description import Description
from geocache_cvx.planning.measure import auxiliaries_at
from geocache_cvx.planning.solve import solve, variant_of
from geocache_cvx.proofs.formulas import Coordinate, Evaluation
from geocache_cvx.proofs.separable import Rule
from geocache_cvx.solvers.settings import SolverSettings

OFF_BY = 1e-4  # by so much, a probability may be off unless the user says otherwise
_EXACT_PRICES = 1e-7  # the relative error of a price from a closed form, with room for rounding
_SOLVED_PRICES = 3e-5  # and of one from a solver
_REFERENCE_TOLERANCE = 1e-10  # prices are only as good as the root of it
_FINE_SECONDS = 0.5  # to reach that, beside
_FINE_TIMES = 10  # so many times what the usual tolerance took
_SHORTFALL = 1e-6  # of the objective's size: no optimum is further behind the best
_NO_REGRET = 1e-10  # of that size: a placement this near the best shows no slope that counts
_SEARCH_STEPS = 36  # each cuts a third off the range of a move
_RULE_SLACK = 1e-9  # what rounding leaves of a rule that holds exactly


class Finding(NamedTuple):
    """What a placement breaks.

    `condition` says in words what a placement breaks, and is empty if it is optimal.

    `residuals` is tiers x files, and above 0 where too much is stored. `shortfall` is how far the
    objective is behind that of the `optimum`, or NaN if the placement is not feasible.
    """

    condition: str
    shortfall: float
    residuals: Array
    placement: Array
    optimum: Array

    @property
    def worst(self) -> tuple[int, int]:
        """The tier and the file with the largest residual."""
        tier, file = np.unravel_index(np.abs(self.residuals).argmax(), self.residuals.shape)
        return int(tier), int(file)


class _Judged(NamedTuple):
    """What the paper's problem or a variant says of a placement within its limits."""

    loss: float
    residuals: Array
    prices: Array
    broken: list[str]
    idle: list[str]  # constraints that have a price, and room to spare


def finding(question: Description, b: Array, tolerance: float, settings: SolverSettings) -> Finding:
    """`tolerance` is by how much a probability may be off."""
    deployment = question.deployment
    judge = (
        _VariantConditions(question, settings)
        if question.is_variant
        else _Paper(question, settings)
    )
    inside = np.clip(b, 0, 1)
    with np.errstate(all="ignore"):
        judged = judge.judged(inside)
    residuals = np.where(np.abs(b - inside) > ROUNDING, b - inside, judged.residuals)
    passed = [name for name, breach in breaches(deployment, b).items() if breach > ROUNDING]
    shortfall = np.nan if passed or judged.broken else max(judged.loss - judge.least_loss, 0.0)
    is_short = not shortfall <= _SHORTFALL * judge.size
    if is_short and np.abs(residuals).max() <= tolerance:  # no file is to blame by itself
        residuals = _differences(question, inside, judge.optimum)
    found = Finding("", shortfall, residuals, b, judge.optimum)
    tier, file = found.worst
    (name,) = deployment.library.names_of(np.array([file]))
    where = f"file {name!r} in tier {deployment.tier_names[tier]!r}"

    def conditions() -> Iterator[str]:
        if (np.abs(b - inside) > ROUNDING).any():
            stray = np.unravel_index(np.abs(b - inside).argmax(), b.shape)
            yield f"a probability is {b[stray]:.6g}, outside 0 to 1"
        yield from (f"it passes {capacity}" for capacity in passed)
        yield from (f"it breaks {place}" for place in judged.broken)
        if np.isinf(judged.loss):
            yield "the objective has no finite value"
        tiers = zip(deployment.tiers, storage(deployment, inside), judged.prices, strict=True)
        for each, used, price in tiers:
            unused = (each.capacity or 0) - used
            is_wasted = price * unused > _NO_REGRET * judge.size
            if is_wasted and unused > max(tolerance * judge.unit, ROUNDING * used):
                yield f"it leaves {unused:.4g} of the capacity of tier {each.name!r} unused"
        yield from (f"it leaves room in {place}, which has a price" for place in judged.idle)

    amount = residuals[tier, file]
    misplaced = f"{where} is stored too {'much' if amount > 0 else 'little'}, by {abs(amount):.2g}"
    if (first := next(conditions(), None)) is not None:
        return found._replace(
            condition=f"{first}; {misplaced}" if abs(amount) > tolerance else first
        )
    if np.abs(judged.residuals).max() > tolerance:
        return found._replace(
            condition=f"{misplaced}, at the tier's price of {judged.prices[tier]:.4g}"
        )
    if is_short:
        return found._replace(condition=f"a better placement exists; beside it, {misplaced}")
    return found


def _differences(question: Description, b: Array, optimum: Array) -> Array:
    """Between two placements. With Poisson tiers only that of their intensities counts."""
    if (means := question.deployment.law.poisson_means) is None or not means.any():
        return b - optimum
    return np.asarray(np.outer(means, means @ (b - optimum)) / (means @ means))


def _best_move(paid: Callable[[Array], Array], longest: Array, doubt: Array) -> Array:
    """For each file, the step up to `longest` that lowers what it has `paid` the most.

    Only a slope beyond `doubt` counts. What is paid is convex in the step, or infinite past a rule.
    """
    short = 0 * longest
    long = longest
    for _ in range(_SEARCH_STEPS):
        near = short + (long - short) / 3
        far = long - (long - short) / 3
        falls = paid(far) + doubt * far < paid(near) + doubt * near
        short = np.where(falls, near, short)
        long = np.where(falls, long, far)
    return np.where(paid(short) + doubt * short < paid(0 * short), short, 0.0)


class _Paper:
    """A placement meets the conditions just when each tier is at its best beside the others."""

    unit = 1.0

    def __init__(self, question: Description, settings: SolverSettings) -> None:
        self.deployment = question.deployment
        limit = None if np.isinf(settings.deadline) else max(settings.seconds_left, 0)
        best = solve(self.deployment, method="analytic", time_limit=limit)
        self.optimum = best.placement
        self.least_loss = self.size = best.miss_probability

    def judged(self, b: Array) -> _Judged:
        residuals = np.zeros(b.shape)
        prices = np.zeros(len(b))
        for tier, capacity in enumerate(slots(self.deployment)):
            curve = tier_curve(self.deployment, tier, b)
            best = water_filling.fill(curve, capacity, np.ones(len(curve)))
            prices[tier] = price = price_range(curve, best)[0]
            row = b[tier]
            way = np.sign(best - b[tier])

            # The slope is known here, so the move is found more finely than by values.
            short = 0 * row
            long = np.abs(best - row)
            for _ in range(_SEARCH_STEPS):
                middle = (short + long) / 2
                gains = way * (curve.gain(row + way * middle) - price) > _EXACT_PRICES * price
                short = np.where(gains, middle, short)
                long = np.where(gains, long, middle)
            residuals[tier] = -way * short
        return _Judged(miss_probability(self.deployment, b), residuals, prices, [], [])


class _VariantConditions:
    """The conditions of optimality of a variant.

    The prices come from a solve that is as exact as the solvers can make it.
    """

    def __init__(self, question: Description, settings: SolverSettings) -> None:
        self.variant = variant = variant_of(question, grouping=True)
        if not variant.is_convex:
            raise NotConvexError(
                "the conditions of optimality settle only a convex variant, and this one is not. "
                "Use compare or verify, which hold a rule against the best that is found"
            )
        self.description = question
        self.question = variant.question
        self.best = _finely_solved(variant, settings)
        self.optimum = variant.scope.placement(self.best.answer.b)
        self.least_loss = self.best.loss
        self.size = self.best.size
        self.unit = float(variant.scope.file_sizes.mean())

    def judged(self, placement: Array) -> _Judged:
        variant = self.variant
        question = self.question
        rows = self.variant.scope.rows
        prices = variant.capacity_prices(self.best.price)
        residuals = placement.copy()  # a tier without room should store nothing
        residuals[rows] = 0
        if (own := auxiliaries_at(variant, placement[rows])) is None:
            return _Judged(
                np.inf, residuals, prices, ["the constraints on the terms' variables"], []
            )
        values = question.values(placement[rows], own)
        loss = float(values.of(question.loss).item())
        loss = loss if np.isfinite(loss) else np.inf
        places = [place for place in question.conditions if place not in variant.capacity_places]
        broken = [place for place in question.broken(values, ROUNDING) if place in places]
        idle = [place for place in places if self._has_priced_room(place, values)]
        with suppress(Unfaithful):
            residuals[rows] = self._residuals(values)
        return _Judged(loss, residuals, prices, broken, idle)

    def _has_priced_room(self, place: str, values: Values) -> bool:
        conditions = filter(lambda each: each.can_be_relaxed, self.question.conditions[place])
        worth = sum(
            np.sum(np.abs(self.best.price(each)) * each.slack(values)) for each in conditions
        )
        return bool(worth > _SHORTFALL * self.size)

    def _residuals(self, values: Values) -> Array:
        bound = self.best.bound
        best = self.best.answer.values
        residuals = np.zeros(self.question.placement.shape)
        if bound is not None and _is_by_file(bound):
            residuals = _moves(bound.decomposition, bound.proof.prices, values, best)
            if all(cones.kind in ("zero", "nonneg") for cones in bound.problem.coupling.cones):
                return residuals

        # Where the totals meet in a curved function, its slopes at the placement itself count too.
        regret = values.of(self._lagrangian) - best.of(self._lagrangian)
        if not regret.item() > _NO_REGRET * self.size:
            return residuals
        free = replace(self.question, loss=self._lagrangian, conditions={}, unreported=())
        decomposition = free.decomposition()
        moves = _moves(decomposition, decomposition.slopes_of_totals(values), values, best)
        # Those slopes know no curvature, so the optimum says how far a move would go.
        placement = self.variant.scope.placement(values.given[self.question.placement.id])
        differences = _differences(self.description, placement, self.optimum)[
            self.variant.scope.rows
        ]
        return _larger(residuals, np.clip(moves, -np.abs(differences), np.abs(differences)))

    @cached_property
    def _lagrangian(self) -> cp.Expression:
        def charge(condition: Condition) -> cp.Expression:
            price = condition.price(self.best.price(condition))  # with the sign of its excess
            return cp.sum(cp.multiply(price, condition.written.expr))

        conditions = filter(lambda each: each.can_be_relaxed, self.question.every_condition)
        return sum(map(charge, conditions), self.question.loss)


def _finely_solved(variant: Variant, settings: SolverSettings) -> Incumbent:
    """The last digits may be out of the solvers' reach, so they get only so much time."""
    started = time.monotonic()
    usual = variant.solved(settings.to_within(_SHORTFALL)).best
    patience = _FINE_SECONDS + _FINE_TIMES * (time.monotonic() - started)
    with suppress(SolverFailure):
        fine = variant.solved(settings.to_within(_REFERENCE_TOLERANCE).for_at_most(patience)).best
        return min(fine, usual, key=lambda best: best.gap)
    return usual


def _is_by_file(bound: CheckedBound) -> bool:
    return bound.decomposition.rewriting.form == BY_FILE and not bound.decomposition.obstacles


def _moves(decomposition: Decomposition, prices: Array, values: Values, best: Values) -> Array:
    """Each file's residuals: its longest move along one tier, or else towards the `best` point."""
    separable = decomposition.tracer.builder.separable()
    cost = separable.cost(prices)
    here = decomposition.point(values)
    x = np.asarray(here.x)
    tiers = decomposition.units.placement.shape[0]
    linear = (each for each in separable.sums if isinstance(each.node, Coordinate))
    rents = sum(np.abs(each.cost(prices, None, separable.files)) for each in linear)
    slopes = sum(np.abs(slope) for slope in here.gradient(cost).values())
    doubt = _SOLVED_PRICES * np.maximum(rents + 0 * x[0], np.nan_to_num(slopes))
    allowed = [np.maximum(_excess(here, rule), 0) + _RULE_SLACK for rule in separable.rules]

    def paid(way: Array, step: Array) -> Array:
        point = Evaluation(x + way * step, here.shared, slice(None))
        total = point.of(cost) + 0 * step
        for rule, most in zip(separable.rules, allowed, strict=True):
            total = np.where(_excess(point, rule) <= most, total, np.inf)
        return total

    towards = np.asarray(decomposition.point(best).x) - x
    distance = np.abs(towards[:tiers]).max(axis=0)
    ways = [(towards / np.maximum(distance, ROUNDING), distance)]
    for tier in range(tiers):
        along = np.eye(len(x))[:, [tier]]
        ways += [(along, 1 - x[tier]), (-along, x[tier])]
    residuals = np.zeros((tiers, x.shape[1]))
    for way, longest in ways:
        move = -way[:tiers] * _best_move(partial(paid, way), longest, doubt)
        residuals = _larger(residuals, move)
    return residuals


def _larger(one: Array, other: Array) -> Array:
    return np.where(np.abs(other) > np.abs(one), other, one)


def _excess(point: Evaluation, rule: Rule) -> Array:
    excess = np.abs(point.of(rule.excess)) if rule.equality else point.of(rule.excess)
    return excess if rule.files is None else np.where(rule.files, excess, 0.0)
