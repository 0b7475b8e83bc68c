"""Column generation on groups of files: solve for the groups, prove on every file, and split.

The model on groups is the master problem. Its multipliers are prices, each file's best response to
them is a subproblem, and the groups whose files would rather be placed otherwise are split.
With a group for every file, this is the full conic model.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.engine.candidates import from_responses
from geocache_cvx.engine.coupling import Multipliers
from geocache_cvx.engine.cuts import Proof, WarmStart
from geocache_cvx.engine.feasibility import cleaned
from geocache_cvx.engine.groups import Groups
from geocache_cvx.engine.method import Method, Progress, Setup
from geocache_cvx.engine.mixing import MOST_TOTALS, Column, MixedModel, varied
from geocache_cvx.engine.responses import SubproblemSolver
from geocache_cvx.engine.rewritings import Rewritten
from geocache_cvx.engine.surrogate import Surrogate
from geocache_cvx.engine.within_rules import projected

MOST_ROUNDS = 200  # with one solver and tuning
RETRY_FILLS = (1, 1e-3, None)  # guesses after failures, in turn: even, nearly empty, and no new one
MOST_STALLS = 2  # rounds that fail to halve the gap, while the model can still get finer
AGREEMENT = 1e-3  # of the loss: a stalled solver's answer counts if its own bound is this close
SETTLED = 0.02  # of the gap: new tangents that raise the model's loss by less have done their work
WIDE_GAP = 1e-2  # of the size: any wider gap counts as this, where tangents settle
NARROW_GAP = 1e-3  # of the size: below it, splitting alone may do
QUICK_PROGRESS = 10  # and it does if each round divides the gap by this much
SPECKS = 10  # times a solver's accuracy: an entry this near to 0 or 1 is put there

MOST_MIXES = 12  # in one round
MIXED_COLUMNS = 5, 12  # whole placements that one mix holds, at the least and at the most
MIXED_ENTRIES = 3e7  # in all of them together
MIX_RADII = 1e-5, 0.1  # by how much prices are varied, at the least and at the most
FIRST_RADIUS = 1e-2  # while there is no answer
NEAR_THE_MODEL = 10  # times the model's own gap: an answer this near is a good base for a mix


class _Round(NamedTuple):
    """A solver's answer for the groups, its `loss` there, and what that proves."""

    x: Array
    loss: float
    found: Multipliers
    proof: Proof
    subproblem_solver: SubproblemSolver


class Grouping(Method):
    """The method of groups. Without `grouping`, every file has unknowns of its own.

    Where splitting alone will not do and the relative gap is over `hands_over_above`, it stops, and
    leaves a start for the next method.
    """

    def __init__(self, rewritten: Rewritten, progress: Progress, *, grouping: bool) -> None:
        super().__init__(rewritten, progress)
        file_sizes = self.question.file_sizes
        capacities = self.question.capacities
        if (blocks := rewritten.decomposition.blocks) is not None:
            file_sizes = np.asarray(np.bincount(blocks.block, file_sizes), float)
            capacities = np.tile(capacities, blocks.width)  # each position is guessed at its share
        self._rows = len(capacities)
        self.surrogate = Surrogate.first(
            rewritten.problem, file_sizes, capacities, grouping=grouping
        )
        self.hands_over_above = np.inf
        self.handed_over: tuple[Multipliers, WarmStart, Array] | None = None
        self._failures = 0

    @property
    def name(self) -> str:
        return "groups" if self.surrogate.groups.count < len(self.surrogate.file_sizes) else "full"

    def ungrouped(self) -> "Grouping":
        """The full model, scaled around the answer that the groups have reached."""
        full = copy(self)
        full.surrogate = self.surrogate.regrouped(Groups.singles(len(self.surrogate.file_sizes)))
        return full

    def run(self, setup: Setup) -> None:
        """Go round with one solver and tuning for as long as that pays."""
        stalls = 0
        had_second_chance = False
        model_loss = -np.inf  # in the last round on the same groups
        for number in range(MOST_ROUNDS):
            gap_before = self.best.gap
            solved = self._solve_groups(setup)
            if solved is None or self.progress.is_over:
                return

            if not self._is_credible(solved):
                self.surrogate = self._split(solved)
                if had_second_chance or self.progress.attempts[-1].status != cp.OPTIMAL_INACCURATE:
                    return
                had_second_chance = True
                continue

            if self._tightened_envelopes(solved):
                continue
            is_settling = self._tangents_still_pay(solved, model_loss)
            model_loss = solved.loss
            if is_settling:
                continue

            gap = self.best.gap / self.best.size if self.best.exists else 0
            if gap > self.hands_over_above and not self._is_closing_quickly(gap_before):
                start = self._start(solved.found, solved.x, self.surrogate.groups.label)
                self.handed_over = solved.found, start, self.surrogate.guess.units
                return
            finer = self._split(solved)
            has_split = finer is not self.surrogate
            if not has_split or (number > 0 and not self._is_closing_quickly(gap_before)):
                self._mix(solved, setup)
            self.surrogate = finer
            model_loss = -np.inf

            if not self.best.gap < gap_before / 2:
                stalls += 1
            can_get_finer = has_split or finer.has_tangents
            if self.progress.is_over or stalls > (MOST_STALLS if can_get_finer else 0):
                return

    def _is_credible(self, solved: _Round) -> bool:
        """A solver that stalls may leave anything. Its answer counts only if its prices agree."""
        agrees = abs(solved.loss - solved.proof.lower) <= AGREEMENT * abs(solved.loss)
        return agrees or self.progress.attempts[-1].status == cp.OPTIMAL

    def _tightened_envelopes(self, solved: _Round) -> bool:
        if not self.rewritten.tighten(solved.found.unknowns):
            return False
        self.surrogate = replace(self.surrogate, problem=self.rewritten.problem)
        return True

    def _tangents_still_pay(self, solved: _Round, loss_before: float) -> bool:
        """Tangents are first left to settle on the groups at hand."""
        if not self.surrogate.has_tangents:
            return False
        gap = min(self.best.gap, WIDE_GAP * self.best.size)
        return solved.loss - loss_before > max(self.best.aim(solved.loss), SETTLED * gap)

    def _is_closing_quickly(self, gap_before: float) -> bool:
        return self.best.gap < min(gap_before, NARROW_GAP * self.best.size) / QUICK_PROGRESS

    def _split(self, solved: _Round) -> Surrogate:
        return self.surrogate.split(solved.proof, solved.subproblem_solver.reach)

    def _solve_groups(self, setup: Setup) -> _Round | None:
        surrogate = self.surrogate
        try:
            model = surrogate.model(self.question.advice, squares=not setup[0].has_cones)
        except InputError:
            if self.progress.attempts:  # too large, but not the only hope
                return None
            raise
        found = self._called(model.coupled, setup, self.surrogate.groups.count)
        if found is None or (x := model.x) is None:
            self._after_failure()
            return None
        self.best.measure(surrogate.problem, found)
        loss = float(model.coupled.loss.value)
        subproblem_solver = self._subproblem_solver(loss, surrogate.guess.units)
        proof = self._proved(
            found, subproblem_solver, self._start(found, x, surrogate.groups.label)
        )
        solved = _Round(x, loss, found, proof, subproblem_solver)

        clean = x.copy()
        clean[: self._rows] = cleaned(x[: self._rows], SPECKS * self.progress.attempts[-1].accuracy)
        for candidate in self._candidates(solved, clean):
            self._offer(candidate, found.unknowns)
            if self.best.is_finished or (self.best.exists and self.progress.settings.expired):
                break
        self._record(repair=float(np.abs(clean - x).max()))
        if not self.best.is_finished:
            shared = found.unknowns[surrogate.problem.shared]
            self.surrogate = surrogate.around(x, shared, proof.responses[0].x)
        return solved

    def _candidates(self, solved: _Round, clean: Array) -> Iterator[Array]:
        """Coordinates for every file, the most promising first."""
        groups = self.surrogate.groups

        def responses() -> Array:
            x = solved.proof.responses[0].x
            if self.rewritten.decomposition.blocks is not None:
                return x.copy()
            return from_responses(self.question, groups, clean, x, solved.subproblem_solver.reach)

        if not groups.exact:
            yield responses()
        yield clean.take(groups.label, 1)
        yield solved.x.take(groups.label, 1)
        if self.surrogate.problem.separable.rules:
            yield self._within_rules(solved.x.take(groups.label, 1), solved.found)
        if groups.exact:
            yield responses()

    def _mix(self, solved: _Round, setup: Setup) -> None:
        """Mix the files' responses to several prices, to serve each file and each constraint."""
        problem = self.surrogate.problem
        groups = self.surrogate.groups
        best = self.best
        if problem.separable.totals > MOST_TOTALS or not self.rewritten.decomposition.splits:
            return
        found = solved.found
        proof = solved.proof
        base = self._base_of_mix(solved)
        most_columns = int(np.clip(MIXED_ENTRIES / base.x.size, *MIXED_COLUMNS))
        columns: list[Column] = []
        stalls = 0
        for _ in range(MOST_MIXES):
            gap_before = best.gap
            subproblem_solver = self._subproblem_solver(solved.loss, self.surrogate.guess.units)
            radius = np.sqrt(gap_before / best.size) if best.exists else FIRST_RADIUS
            radius = float(np.clip(radius, *MIX_RADII))
            fresh = [Column.of(problem, groups, each.x, each.shared) for each in proof.responses]
            fresh += varied(problem, groups, subproblem_solver, proof, found, radius, self._random)
            columns = [*fresh, *columns][: max(most_columns, len(fresh))]
            model = MixedModel(problem, groups, [base, *columns], proof, found, radius)
            if (mixed := self._called(model.coupled, setup, self.surrogate.groups.count)) is None:
                return

            found = mixed
            x = model.mixed()
            self._offer(x, found.unknowns)
            if not self.progress.is_over:
                proof = self._proved(
                    found, subproblem_solver, self._start(found, x, np.arange(x.shape[1]))
                )
            self._record()
            if not best.gap < gap_before / 2:
                stalls += 1
            if self.progress.is_over or stalls > 1:
                return
            base = Column.of(problem, groups, x, found.unknowns[problem.shared])

    def _base_of_mix(self, solved: _Round) -> Column:
        """The best answer if it will do, and otherwise the solver's."""
        problem = self.surrogate.problem
        groups = self.surrogate.groups
        best = self.best
        is_near = best.loss - solved.loss <= NEAR_THE_MODEL * abs(solved.loss - best.lower)
        if best.exists and is_near:
            point = self.rewritten.decomposition.point(best.answer.values)
            column = Column.of(problem, groups, np.asarray(point.x), point.shared)
            if column.usable.all():
                return column
        x = solved.x.take(groups.label, 1)
        if problem.separable.rules:
            x = self._within_rules(x, solved.found)
        return Column.of(problem, groups, x, solved.found.unknowns[problem.shared])

    def _within_rules(self, x: Array, found: Multipliers) -> Array:
        problem = self.surrogate.problem
        units = self.surrogate.guess.units
        return projected(problem.separable, x, found.unknowns[problem.shared], units)

    def _after_failure(self) -> None:
        """Without any answer yet, the groups or the guess may have been the trouble."""
        if self.best.exists:
            return
        surrogate = self.surrogate
        if self.progress.seems_infeasible:
            value_per_size = self.progress.popularity / self.question.file_sizes
            scores = [
                value_per_size[: len(surrogate.file_sizes)],
                *surrogate.problem.separable.inner_data(),
            ]
            surrogate = surrogate.split_along(surrogate.groups.copies.astype(float), scores)
        fill = RETRY_FILLS[self._failures % len(RETRY_FILLS)]
        self._failures += 1
        if fill is not None:
            shares = np.resize(self.question.units.shares, self._rows)
            surrogate = surrogate.evenly(shares * fill)
        self.surrogate = surrogate

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(0)
