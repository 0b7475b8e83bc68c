"""Solve a program: pose it scaled, call a solver, repair, expand, prove; refine or retry."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.bounds.convex import lower_bound, relative_gap
from geocache_cvx.bounds.feasibility import swept
from geocache_cvx.common import limits
from geocache_cvx.common.values import Array
from geocache_cvx.models.cones import entries_per_file, express
from geocache_cvx.models.grouping import Classes, Groups
from geocache_cvx.models.programs import Program, Region
from geocache_cvx.models.scaling import emphasis, typical_shapes
from geocache_cvx.results.records import Attempt
from geocache_cvx.solvers.backends import Backend, Tuning
from geocache_cvx.solvers.settings import SolverSettings, failure

MOST_REFINEMENTS = 25
BLOCK = 2**14  # classes whose temporary arrays stay in the processor's cache


class Posed(NamedTuple):
    groups: Groups
    problem: cp.Problem
    region: Region


@dataclass
class Outcome:
    """The best answer and the best bound so far, which may come from different attempts."""

    b: Array  # rows x classes
    prices: Array
    miss: float = np.inf
    lower: float = -np.inf
    answered_by: Attempt | None = None
    attempts: list[Attempt] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Engine:
    """`floor` is the part of the miss probability that no placement can change."""

    program: Program
    classes: Classes
    floor: float
    grouping: bool

    @cached_property
    def first(self) -> Posed:
        groups = Groups.coarse(self.classes, self.program.budgets, merge=self.grouping)
        return self.posed(groups, np.inf)

    def posed(self, groups: Groups, best_miss: float) -> Posed:
        """The cvxpy problem. Its value is the miss probability, less `floor`."""
        program, curve, sizes = self.program, groups.curve, groups.sizes
        limits.MODEL.check(
            len(groups) * (3 * len(program.reach) + entries_per_file(curve)),
            "leave out the rarest files" if self.grouping else "switch grouping on",
        )
        region = program.region(sizes)
        typical = typical_shapes(curve, sizes, program.reach, program.capacities, best_miss)
        shape = express(curve, program.reach @ region.b, typical, emphasis(sizes))
        objective = cp.Minimize((sizes * curve.weight) @ shape.value)
        return Posed(
            groups, cp.Problem(objective, [*region.constraints, *shape.constraints]), region
        )

    def read(self, posed: Posed, dust: float) -> tuple[Array, Array]:
        """The values in a solved problem, made feasible: by group, and by class."""
        program, groups = self.program, posed.groups
        by_group = program.repaired(swept(posed.region.b.value, dust), groups.sizes)
        by_class = groups.expanded(by_group, program.reach)
        return by_group, program.repaired(by_class, self.classes.copies)

    def solve(self, settings: SolverSettings) -> Outcome:
        best, posed, refinements = Outcome(np.empty(0), np.empty(0)), self.first, 0
        for backend, tuning in settings.ladder():
            if best.attempts:
                posed = self.posed(posed.groups, best.miss)
            while True:
                finer = self._attempt(posed, best, settings, backend, tuning)
                if self._proven(best, settings.tolerance):
                    return best
                if finer is None or settings.expired or refinements == MOST_REFINEMENTS:
                    break
                posed, refinements = self.posed(finer, best.miss), refinements + 1
        if best.answered_by is None:
            raise failure(best.attempts, settings)
        return best

    def _attempt(
        self,
        posed: Posed,
        best: Outcome,
        settings: SolverSettings,
        backend: Backend,
        tuning: Tuning,
    ) -> Groups | None:
        """One solver call, recorded in `best`. Returns finer groups if those would help."""
        groups, program = posed.groups, self.program
        run = settings.run(posed.problem, backend, tuning, len(groups))
        if not run.has_values:
            best.attempts.append(run.attempt)
            return None
        prices = np.maximum(posed.region.prices(run), 0)
        by_group, b = self.read(posed, dust=100 * run.attempt.accuracy)
        miss, minima, blame = self._judged(b, prices)
        lower = lower_bound(minima, prices, program.budgets)
        attempt = replace(
            run.attempt,
            repair=float(np.abs(by_group - posed.region.b.value).max()),
            relative_gap=relative_gap(max(miss - lower, 0), miss + self.floor),
        )
        best.attempts.append(attempt)
        if miss < best.miss:
            best.b, best.miss, best.answered_by = b, miss, attempt
        if lower > best.lower:
            best.prices, best.lower = prices, lower
        if groups.exact or self._proven(best, settings.tolerance):
            return None

        coarse_miss = groups.sizes @ groups.curve.miss(program.reach @ by_group)
        coarse_minima = groups.sizes @ program.minima(groups.curve, prices)
        if coarse_miss - lower_bound(coarse_minima, prices, program.budgets) > (miss - lower) / 2:
            return None  # the solver is to blame, not the groups
        # Aiming well inside the tolerance costs a few groups, and often saves a round.
        finer = groups.refined(groups.total(blame), settings.tolerance * (miss + self.floor) / 10)
        return finer if len(finer) > len(groups) else None

    def _judged(self, b: Array, prices: Array) -> tuple[float, float, Array]:
        """On the full library: the miss, the sum of the minima, and each class's blame."""
        program, copies = self.program, self.classes.copies
        miss, minima, blame = 0.0, 0.0, np.empty(len(copies))
        for start in range(0, len(copies), BLOCK):
            part = slice(start, start + BLOCK)
            curve = self.classes.curve.take(part)
            misses, least = curve.miss(program.reach @ b[:, part]), program.minima(curve, prices)
            miss += float(np.sum(copies[part] * misses))
            minima += float(np.sum(copies[part] * least))
            blame[part] = misses + program.rent(b[:, part], prices) - least
        return miss, minima, blame

    def _proven(self, best: Outcome, tolerance: float) -> bool:
        # The margin lets the proof survive being recomputed in the user's file order.
        allowed = 0.99 * tolerance * (best.miss + self.floor)
        return best.answered_by is not None and best.miss - best.lower <= allowed
