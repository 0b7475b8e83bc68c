"""The one loop: group, pose, solve, repair, prove on every file, and split what is to blame."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.engine.candidates import from_responses, try_last_resorts
from geocache_cvx.engine.conditions import Condition
from geocache_cvx.engine.coupling import CoupledModel
from geocache_cvx.engine.feasibility import cleaned
from geocache_cvx.engine.incumbent import Incumbent
from geocache_cvx.engine.mixing import MOST_TOTALS, Column, MixedModel, varied
from geocache_cvx.engine.proof import Multipliers, Proof, prove
from geocache_cvx.engine.question import Question
from geocache_cvx.engine.responses import Responder
from geocache_cvx.engine.surrogate import Surrogate
from geocache_cvx.engine.within_rules import projected
from geocache_cvx.proofs.formulas import Coordinate, Evaluation
from geocache_cvx.results.records import Attempt
from geocache_cvx.solvers.backends import Backend, Tuning
from geocache_cvx.solvers.settings import SolverSettings, failure

MOST_ROUNDS = 200  # with one solver and tuning
_MOST_MIXES = 12  # in one round
_MIXED_ENTRIES = 3e7  # in all the placements that one mix holds
Way = tuple[Backend, Tuning]


class _Round(NamedTuple):
    """A solver's answer for the groups, its `loss` there, and what that proves."""

    x: Array
    loss: float
    found: Multipliers
    proof: Proof
    responder: Responder


class Engine:
    """One solve of `question`. Afterwards `best` has the answer and its bound.

    `popularity` ranks the files for a last resort. `on_infeasible` is called once, if a solver
    finds no feasible point.
    """

    def __init__(
        self,
        question: Question,
        popularity: Array,
        settings: SolverSettings,
        *,
        grouping: bool,
        on_infeasible: Callable[[], None] = lambda: None,
    ) -> None:
        self.question, self.settings, self._popularity = question, settings, popularity
        self.best, self.attempts = Incumbent(question, settings.tolerance), list[Attempt]()
        self.decomposition = question.decomposition()
        problem = self.decomposition.compiled(question.advice)
        self.surrogate = Surrogate.first(
            problem, question.room, question.capacities, grouping=grouping
        )
        self._on_infeasible: Callable[[], None] | None = on_infeasible

    def run(self) -> "Engine":
        best, was_proven = self.best, False
        if self.question.loss.is_constant():  # any feasible placement is the best
            best.lower = float(np.sum(self.question.loss.value))
        for way in self.settings.ladder():
            self._refine(way)
            if best.is_finished or was_proven:
                break
            was_proven = best.is_proven
        if not best.is_proven and (best.exists or self.settings.expired):
            try_last_resorts(best, self.surrogate.guess, self._popularity, self.settings)
        if not best.exists:
            if not self.settings.expired:
                self._infeasible()
            raise failure(self.attempts, self.settings)
        best.check_bound(self.surrogate.has_tangents)
        return self

    def price(self, condition: Condition) -> Array:
        """How much the loss falls per unit by which each entry of `condition` is relaxed."""
        if (proof := self.best.proof) is None or not condition.can_give:
            return np.zeros(condition.written.shape)
        multipliers = proof.responses[0].multipliers
        return condition.price(
            self.decomposition.price(condition.written, proof.duals, multipliers)
        )

    def surplus(self, row: int) -> float:
        """How far the price of an empty cache could fall before any file would be stored in it."""
        if self.best.proof is None:
            return 0.0
        rent, gain = self.marginals(row)
        return max(float(np.min((rent - gain) / self.question.room)), 0.0)

    def marginals(self, row: int = 0) -> tuple[Array, Array]:
        """At the proof's prices, what each file pays for more of `row`, and what it gains."""
        assert self.best.proof is not None
        cost, first = self.surrogate.problem.separable.cost(self.best.proof.prices), Coordinate(row)
        rent = cost.terms.get(first, 0.0) + np.zeros(len(self.question.room))
        slopes = Evaluation(self.best.x, self.best.shared, slice(None)).gradient(cost)
        return rent, rent - slopes.get(first, 0.0)

    def _refine(self, way: Way) -> None:
        """Go round with one solver and tuning for as long as that pays."""
        best, stalls, believed, has_stalled = self.best, 0, -np.inf, False
        for turn in range(MOST_ROUNDS):
            before = best.gap
            if (solved := self._solve_groups(way)) is None or self._is_over():
                return
            # A solver that stalls may leave anything. Its answer counts only if its prices agree.
            agrees = abs(solved.loss - solved.proof.lower) <= 1e-3 * abs(solved.loss)
            if self.attempts[-1].status != cp.OPTIMAL and not agrees:
                self.surrogate = self.surrogate.split(solved.proof, solved.responder.reach)
                if has_stalled or self.attempts[-1].status != cp.OPTIMAL_INACCURATE:
                    return
                has_stalled = True
                continue
            if self.decomposition.tighten(solved.found.unknowns):
                problem = self.decomposition.compiled(self.question.advice)
                self.surrogate = replace(self.surrogate, problem=problem)
                continue
            if self.surrogate.has_tangents:  # first let those settle on the groups at hand
                rise, believed = solved.loss - believed, solved.loss
                if rise > max(best.aim(solved.loss), 0.02 * min(best.gap, 1e-2 * best.size)):
                    continue
            finer = self.surrogate.split(solved.proof, solved.responder.reach)
            is_quick = turn == 0 or best.gap < min(before, 1e-3 * best.size) / 10
            if finer is self.surrogate or not is_quick:
                self._mix(solved, way)
            stalls += not best.gap < before / 2
            patience = 2 if finer is not self.surrogate or finer.has_tangents else 0
            self.surrogate, believed = finer, -np.inf
            if self._is_over() or stalls > patience:
                return

    def _is_over(self) -> bool:
        return self.best.is_finished or self.settings.expired

    def _solve_groups(self, way: Way) -> _Round | None:
        surrogate, best = self.surrogate, self.best
        model, groups = surrogate.model(self.question.advice), surrogate.groups
        if (found := self._called(model.coupled, way)) is None or (x := model.x) is None:
            self._after_failure(way)
            return None
        best.measure(surrogate.problem, found)
        loss, attempt = float(model.coupled.loss.value), self.attempts[-1]
        responder = self._responder(loss)
        proof = self._proved(found, responder, x, groups.label)
        rows, responses = len(self.question.capacities), proof.responses[0].x
        clean = np.vstack([cleaned(x[:rows], 10 * attempt.accuracy), x[rows:]])
        candidates: list[Callable[[], Array]] = [
            lambda: from_responses(self.question, groups, clean, responses, responder.reach),
            lambda: clean.take(groups.label, 1),
            lambda: x.take(groups.label, 1),
        ]
        if surrogate.problem.separable.rules:
            candidates.append(lambda: self._within_rules(x.take(groups.label, 1), found))
        for candidate in candidates[1:] + candidates[:1] if groups.exact else candidates:
            if not best.is_finished:
                self._offer(candidate(), found)
        self._record(repair=float(np.abs(clean - x).max()))
        if not best.is_finished:
            self.surrogate = surrogate.around(
                x, found.unknowns[surrogate.problem.shared], responses
            )
        return _Round(x, loss, found, proof, responder)

    def _mix(self, solved: _Round, way: Way) -> None:
        """Mix the files' responses to several prices, to serve each file and each constraint."""
        problem, groups, best = self.surrogate.problem, self.surrogate.groups, self.best
        if problem.separable.totals > MOST_TOTALS:
            return
        found, proof, stalls = solved.found, solved.proof, 0
        x, shared = solved.x.take(groups.label, 1), found.unknowns[problem.shared]
        is_close = best.loss - solved.loss <= 10 * abs(solved.loss - best.lower)
        if (
            best.exists
            and is_close
            and Column.of(problem, groups, best.x, best.shared).usable.all()
        ):
            x, shared = best.x, best.shared
        elif problem.separable.rules:
            x = self._within_rules(x, found)
        columns, most = list[Column](), int(np.clip(_MIXED_ENTRIES / x.size, 5, 12))
        for _ in range(_MOST_MIXES):
            before, responder = best.gap, self._responder(solved.loss)
            radius = float(np.clip(np.sqrt(before / best.size if best.exists else 1e-4), 1e-5, 0.1))
            fresh = [Column.of(problem, groups, each.x, each.shared) for each in proof.responses]
            fresh += varied(problem, groups, responder, proof, found, radius, self._random)
            columns = [*fresh, *columns][: max(most, len(fresh))]
            base = Column.of(problem, groups, x, shared)
            model = MixedModel(problem, groups, [base, *columns], proof, found, radius)
            if (mixed := self._called(model.coupled, way)) is None:
                return
            found, x, shared = mixed, model.mixed(), mixed.unknowns[problem.shared]
            self._offer(x, found)
            if not self._is_over():
                proof = self._proved(found, responder, x, np.arange(x.shape[1]))
            self._record()
            stalls += not best.gap < before / 2
            if self._is_over() or stalls > 1:
                return

    def _within_rules(self, x: Array, found: Multipliers) -> Array:
        problem, units = self.surrogate.problem, self.surrogate.guess.units
        with np.errstate(all="ignore"):
            return projected(problem.separable, x, found.unknowns[problem.shared], units)

    def _called(self, model: CoupledModel, way: Way) -> Multipliers | None:
        run = self.settings.run(model.problem(way[1].scale), *way, self.surrogate.groups.count)
        self.attempts.append(run.attempt)
        return model.multipliers() if run.has_values else None

    def _responder(self, loss: float) -> Responder:
        separable, units = self.surrogate.problem.separable, self.surrogate.guess.units
        aim, size = self.best.aim(loss), abs(loss - self.question.constant)
        size = max(size, aim / self.settings.tolerance)
        return Responder(separable, units, size, aim / 10, self.settings.deadline)

    def _proved(self, found: Multipliers, responder: Responder, x: Array, label: Integers) -> Proof:
        with np.errstate(all="ignore"):
            proof = prove(self.surrogate.problem, found, responder, x, label)
        self.best.raise_bound(proof)
        return proof

    def _offer(self, x: Array, found: Multipliers) -> None:
        shared = found.unknowns[self.surrogate.problem.shared]
        self.best.offer(x, shared, self.decomposition.values(x, found.unknowns), self.attempts[-1])

    def _record(self, repair: float | None = None) -> None:
        gap = self.best.gap / self.best.size if np.isfinite(self.best.gap) else None
        self.attempts[-1] = replace(self.attempts[-1], repair=repair, relative_gap=gap)

    def _after_failure(self, way: Way) -> None:
        status, surrogate, best = self.attempts[-1].status, self.surrogate, self.best
        if status == cp.UNBOUNDED and way[1] != way[0].ladder[0] and np.isinf(best.lower):
            raise InputError("the objective is unbounded: bound the variables that terms bring")
        if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) and not best.exists:
            self._infeasible()
            scores = [self._popularity / surrogate.room, *surrogate.problem.separable.inner_data()]
            surrogate = surrogate.split_along(surrogate.groups.copies.astype(float), scores)
        even = np.minimum(self.question.capacities / surrogate.room.sum(), 0.5)
        if not best.exists and len(self.attempts) % 3:  # the guess may have been the trouble
            surrogate = surrogate.evenly(even if len(self.attempts) % 3 == 1 else 1e-3 * even)
        self.surrogate = surrogate

    def _infeasible(self) -> None:
        diagnose, self._on_infeasible = self._on_infeasible, None
        if diagnose is not None:
            diagnose()

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(0)
