"""Judge a placement by the conditions of optimality, and say which file breaks them.

The objective is flat near its optimum, so a wrong formula can come within any tolerance of it.
The conditions are not: at the optimal prices, no file may gain by storing more or less. A file's
*residual* is how far its probability would move before that gain is lost in the prices' error.
Every optimal placement meets the conditions, so none needs to be singled out. Where a problem is
not convex they are only necessary, so the placement must also reach the global bound.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.errors import SolverFailure
from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.engine.outcome import Outcome
from geocache_cvx.expressions.conditions import Price
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.expressions.graph import Evaluated
from geocache_cvx.models.description import Description
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import (
    ROUNDING,
    miss_probability,
    slots,
    storage,
    tier_curve,
)
from geocache_cvx.network.feasibility import breaches
from geocache_cvx.nonconvex.nearby import nearby
from geocache_cvx.oracles import water_filling
from geocache_cvx.oracles.one_tier import price_range
from geocache_cvx.planning.measure import auxiliaries_at
from geocache_cvx.planning.searched import Searched
from geocache_cvx.planning.solve import solve, variant_of
from geocache_cvx.proofs.certificate import DIRECT
from geocache_cvx.proofs.verdict import checked
from geocache_cvx.solvers.settings import SolverSettings

OFF_BY = 1e-4  # by so much, a probability may be off unless the user says otherwise
_EXACT_PRICES = 1e-7  # the relative error of a price from a closed form, with room for rounding
_SOLVED_PRICES = 3e-5  # and of one from a solver
_REFERENCE_TOLERANCE = 1e-10  # prices are only as good as the root of it
_FINE_SECONDS = 0.5  # which a solve to that tolerance gets in any case
_FINE_TIMES = 10  # and it gets so many times what the usual tolerance took, on top
_SHORTFALL = 1e-6  # of the objective's size: no optimum is further behind the best
_NO_REGRET = 1e-10  # of that size: a placement this near the best shows no slope that counts
_SEARCH_STEPS = 36  # each halves the range of a move
_NO_VERDICT = "no verdict: the best placement that was found is not proven to be optimal"


class Finding(NamedTuple):
    """The `condition` that a placement breaks, in words. It is empty if the placement is optimal.

    `residuals` is tiers x files, and above 0 where too much is stored. `shortfall` is how far the
    objective is behind that of the `optimum`, or NaN if the placement is not feasible.
    """

    condition: str
    shortfall: float
    residuals: Array
    placement: Array
    optimum: Array

    @property
    def is_judged(self) -> bool:
        """False if nothing refutes the placement, but there is no proof to confirm it by."""
        return self.condition != _NO_VERDICT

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


def finding(
    description: Description, b: Array, tolerance: float, settings: SolverSettings
) -> Finding:
    """`tolerance` is by how much a probability may be off."""
    deployment = description.deployment
    judge = _judge(description, settings)
    inside = np.clip(b, 0, 1)
    with np.errstate(all="ignore"):
        judged = judge.judged(inside)
    residuals = np.where(np.abs(b - inside) > ROUNDING, b - inside, judged.residuals)
    passed = [name for name, breach in breaches(deployment, b).items() if breach > ROUNDING]
    shortfall = np.nan if passed or judged.broken else max(judged.loss - judge.least_loss, 0.0)
    is_short = not shortfall <= _SHORTFALL * judge.size
    if is_short and np.abs(residuals).max() <= tolerance:  # no file is to blame by itself
        residuals = _differences(description, inside, judge.optimum)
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
    return found if judge.is_proven else found._replace(condition=_NO_VERDICT)


def _judge(
    description: Description, settings: SolverSettings
) -> "_PaperConditions | _ConvexConditions | _LocalConditions":
    if not description.is_variant:
        return _PaperConditions(description, settings)
    variant = variant_of(description, grouping=True)
    kind = _ConvexConditions if variant.is_convex else _LocalConditions
    return kind(description, variant, settings)


def _differences(description: Description, b: Array, optimum: Array) -> Array:
    """`b` less the `optimum`. With Poisson tiers, only the part that changes an intensity."""
    if (means := description.deployment.law.poisson_means) is None or not means.any():
        return b - optimum
    return np.asarray(np.outer(means, means @ (b - optimum)) / (means @ means))


class _PaperConditions:
    """The paper's conditions, which hold just when each tier is at its best given the others."""

    unit = 1.0

    def __init__(self, description: Description, settings: SolverSettings) -> None:
        self.deployment = description.deployment
        limit = None if np.isinf(settings.deadline) else max(settings.seconds_left, 0)
        best = solve(self.deployment, method="analytic", time_limit=limit)
        self.optimum = best.placement
        self.least_loss = self.size = best.miss_probability
        self.is_proven = best.proven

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


class _VariantConditions(ABC):
    """What is asked of a placement under any `variant`."""

    def __init__(self, description: Description, variant: Variant) -> None:
        self.description = description
        self.variant = variant
        self.problem = variant.problem
        self.unit = float(variant.scope.file_sizes.mean())
        self.places = [
            place for place in self.problem.conditions if place not in variant.capacity_places
        ]

    def judged(self, placement: Array) -> _Judged:
        rows = self.variant.scope.rows
        residuals = placement.copy()  # a tier without room should store nothing
        residuals[rows] = 0
        prices = np.zeros(len(placement))
        if (auxiliaries := auxiliaries_at(self.variant, placement[rows])) is None:
            broken = ["the constraints on the terms' variables"]
            return _Judged(np.inf, residuals, prices, broken, [])
        values = self.problem.values(placement[rows], auxiliaries)
        loss = values.loss if np.isfinite(values.loss) else np.inf
        broken = [place for place in values.broken(ROUNDING) if place in self.places]
        return self._at_prices(_Judged(loss, residuals, prices, broken, []), values, placement)

    @abstractmethod
    def _at_prices(self, judged: _Judged, values: Evaluated, placement: Array) -> _Judged:
        """`judged`, with the prices and with the residuals at those prices."""

    def _idle(self, price: Price, values: Evaluated, size: float) -> list[str]:
        def worth(place: str) -> float:
            listed = filter(lambda each: each.can_be_relaxed, self.problem.conditions[place])
            return float(sum(np.sum(np.abs(price(each)) * each.slack(values)) for each in listed))

        return [place for place in self.places if worth(place) > _SHORTFALL * size]


class _LocalConditions(_VariantConditions):
    """For a variant that is not convex. The prices are those of the local optimum nearby."""

    def __init__(
        self, description: Description, variant: Variant, settings: SolverSettings
    ) -> None:
        super().__init__(description, variant)
        self._settings = settings
        self._searched = Searched(variant, settings.to_within(_SHORTFALL))
        self.least_loss = np.inf
        self._take(self._searched.answer.values)

    def _take(self, values: Evaluated) -> None:
        """Take a feasible point as the optimum, if it is better than the one so far."""
        if values.loss < self.least_loss and not values.broken():
            verdict = self._searched.verdict(values)
            self.is_proven = verdict.proven
            self.size = verdict.size
            self.least_loss = values.loss
            self.optimum = self.variant.scope.placement(values.given[self.problem.placement.id])

    def _at_prices(self, judged: _Judged, values: Evaluated, placement: Array) -> _Judged:
        if judged.broken or np.isinf(judged.loss):
            return judged
        if not self.is_proven:
            self._take(values)
        settings = self._settings.afresh().to_within(_REFERENCE_TOLERANCE)
        found = nearby(self._searched.search.reformulation, Values(values.given), settings)
        if found is None:
            return judged
        better = self.problem.as_given(found.best.answer.values)
        if better.broken() or judged.loss - better.loss <= _NO_REGRET * self.size:
            return judged
        self._take(better)
        there = self.variant.scope.placement(found.best.answer.b)
        rows = self.variant.scope.rows
        judged.residuals[rows] = (placement - there)[rows] * (found.savings > _SOLVED_PRICES)
        prices = self.variant.capacity_prices(found.best.price, None)
        return judged._replace(prices=prices, idle=self._idle(found.best.price, values, self.size))


class _ConvexConditions(_VariantConditions):
    """The prices come from a solve that is as exact as the solvers can make it."""

    def __init__(
        self, description: Description, variant: Variant, settings: SolverSettings
    ) -> None:
        super().__init__(description, variant)
        best = _finely_solved(variant, settings)
        assert best.answer is not None
        self.best = best.answer.values
        self.certificate = best.certificate
        as_given = self.problem.as_given(self.best)
        verdict = checked(self.problem, as_given, self.certificate, _SHORTFALL)
        self.is_proven = verdict.proven
        self.optimum = variant.scope.placement(best.answer.b)
        self.least_loss = as_given.loss
        self.size = verdict.size

    def _at_prices(self, judged: _Judged, values: Evaluated, placement: Array) -> _Judged:
        if not self.is_proven:
            return judged
        price = partial(self.problem.price, self.certificate)
        judged.residuals[self.variant.scope.rows] = self._residuals(values, placement)
        prices = self.variant.capacity_prices(price, self.certificate)
        return judged._replace(prices=prices, idle=self._idle(price, values, self.size))

    def _residuals(self, values: Evaluated, placement: Array) -> Array:
        """The slope of the Lagrangian says which entries are off, and the optimum by how much."""
        rows = self.variant.scope.rows
        b = placement[rows]
        if self.certificate is None or self.certificate.form != DIRECT:
            return np.zeros(b.shape)
        excess, excess_at_best = map(self._excess_slope, (values, self.best))
        apart = b - self.optimum[rows]
        distances = np.abs(_differences(self.description, placement, self.optimum)[rows])
        # Where a slope holds the optimum at 0 or 1, no other optimum can be elsewhere.
        distances = np.where(excess_at_best * apart > 0, np.abs(apart), distances)
        room = np.where(excess > 0, b, 1 - b)
        return np.asarray(excess * np.minimum(distances, room))

    def _excess_slope(self, values: Evaluated) -> Array:
        """From -1 to 1: the share of each entry's slope that the prices' error cannot explain."""
        assert self.certificate is not None and self.certificate.evidence is not None
        translated = self.problem.graph
        evidence = {
            f"point/{node}": values.given[key] for key, node in translated.variables.items()
        }
        for name, part in self.certificate.evidence.items():
            kind, number, *_ = name.split("/")
            if kind == "multiplier" or (kind == "plane" and self._has_kink(int(number))):
                evidence[name] = part
        slope, size = translated.slopes(evidence)[self.problem.placement.id]
        beyond = np.maximum(1 - _SOLVED_PRICES * size / (np.abs(slope) + ALMOST_ZERO), 0)
        return np.asarray(np.nan_to_num(np.sign(slope) * beyond))

    def _has_kink(self, index: int) -> bool:
        """Whether a node may have a kink at the optimum, so that its plane there must be kept."""
        node = self.problem.graph.graph.nodes[index]
        if node.operation == "norm" and 1 < node.data["p"] < np.inf:
            at_best = self.best.answer
            return bool(np.any(at_best.values[index] <= OFF_BY * at_best.change(index)))
        return node.atom.admissible is not None or node.atom.plane is not None


def _finely_solved(variant: Variant, settings: SolverSettings) -> Outcome:
    """The last digits may be out of the solvers' reach, so they get only so much time."""
    started = time.monotonic()
    _, usual = variant.searched(settings.to_within(_SHORTFALL))
    patience = _FINE_SECONDS + _FINE_TIMES * (time.monotonic() - started)
    with suppress(SolverFailure):
        _, fine = variant.searched(settings.to_within(_REFERENCE_TOLERANCE).for_at_most(patience))
        return min(fine, usual, key=lambda best: best.gap)
    return usual
