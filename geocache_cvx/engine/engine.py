"""One solve: try rewritings, solvers and tunings in turn, until the verdict is "proven"."""

import logging
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError, NotConvexError, SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.incumbent import Incumbent
from geocache_cvx.engine.question import Question
from geocache_cvx.engine.refinement import Refinement, Way
from geocache_cvx.engine.rewritings import Unfaithful, rewritings, rewritten
from geocache_cvx.expressions.agreement import agrees
from geocache_cvx.expressions.decomposition import BY_FILE, Rewriting
from geocache_cvx.proofs.formulas import Coordinate
from geocache_cvx.proofs.verdict import Verdict
from geocache_cvx.results.records import Attempt
from geocache_cvx.solvers.settings import SolverSettings, failure

log = logging.getLogger(__name__)

FIRST_WAYS = 2  # tunings that the first rewriting gets before the others have a turn
FEW_ENTRIES = 1_000  # of a placement, for which a model that is not split may be the quickest
MOST_WHOLE = 5_000  # and for which it is still worth a try


class Engine:
    """One solve of `question`. Afterwards `best` has the answer, and `verdict` what is proven.

    `popularity` ranks the files for a last resort. `on_infeasible` is called once, if a solver
    finds no feasible point. `refusals` says why rewritings were given up.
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
        self.question = question
        self.settings = settings
        self.best = Incumbent(question, settings.tolerance)
        self.verdict = Verdict(-np.inf, np.inf, 0.0, proven=False)
        self.attempts: list[Attempt] = []
        self.refinements: list[Refinement] = []
        self.refusals: list[str] = []
        self._popularity = popularity
        self._grouping = grouping
        self._on_infeasible: Callable[[], None] | None = on_infeasible

    def run(self) -> "Engine":
        best = self.best
        with np.errstate(all="ignore"):  # a search strays outside domains, and all is rechecked
            self._search()
            if not self.refinements:
                raise SolverFailure(f"this model cannot be solved: {self.refusals[-1]}")
            if not best.is_close_enough and (best.exists or self.settings.expired):
                self.refinements[0].try_last_resorts()
        if not best.exists:
            self._raise_failure()
        self.verdict = best.verdict()
        if self.verdict.overshoot and self._rests_on_a_users_tangents:
            raise NotConvexError(
                "the function given to by_tangents is not convex, or its gradient is wrong: "
                "a placement does better than its tangents allow"
            )
        return self

    def surplus(self, row: int) -> float:
        """How far the price of an empty cache could fall before any file would be stored in it."""
        if self.best.bound is None:
            return 0.0
        rent, gain = self.marginals(row)
        return max(float(np.min((rent - gain) / self.question.room)), 0.0)

    def marginals(self, row: int = 0) -> tuple[Array, Array]:
        """At the proof's prices, what each file pays for more of `row`, and what it gains."""
        bound = self.best.bound
        assert bound is not None
        cost = bound.problem.separable.cost(bound.proof.prices)
        rent = cost.terms.get(Coordinate(row), 0.0) + np.zeros(len(self.question.room))
        slopes = bound.decomposition.point(self.best.answer.values).gradient(cost)
        return rent, rent - slopes.get(Coordinate(row), 0.0)

    def _search(self) -> None:
        was_close_enough = False
        for refinement, way in self._turns():
            refinement.run(way)
            self._withdraw_unfaithful_bound()
            # A proof that falls short of the aim gets one more turn.
            if self.best.is_finished or was_close_enough or self.settings.expired:
                return
            was_close_enough = self.best.is_close_enough
            if not self.best.exists and self._last_status_is(
                cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE
            ):
                self._diagnose()

    def _turns(self) -> Iterator[tuple[Refinement, Way]]:
        """Every rewriting gets an early turn, since a poor one fails on every solver."""
        ways = list(self.settings.ladder())
        taken: list[Refinement] = []
        for refinement in self._in_order():
            for way in ways[: FIRST_WAYS if refinement is self.refinements[0] else 1]:
                yield refinement, way
            taken.append(refinement)
            if self.best.is_close_enough:
                break
        if self._seems_unbounded:
            return
        for number, way in enumerate(ways[1:], start=1):
            is_first_backend = way[0] is ways[0][0]
            for refinement in taken:
                if number >= FIRST_WAYS if refinement is self.refinements[0] else is_first_backend:
                    yield refinement, way

    def _in_order(self) -> Iterator[Refinement]:
        """In a small library, a costly search by file waits until the other forms have failed."""
        is_small = self.question.placement.size <= FEW_ENTRIES and not self.question.fills
        waiting: list[Refinement] = []
        for rewriting in rewritings(self.question):
            if (refinement := self._started(rewriting)) is None:
                continue
            if rewriting.form == BY_FILE and is_small and refinement.is_costly:
                waiting.append(refinement)
                continue
            yield refinement
        yield from waiting

    def _started(self, rewriting: Rewriting) -> Refinement | None:
        is_large = self.question.placement.size > MOST_WHOLE
        if self.refinements and is_large and rewriting.form != BY_FILE:
            return None
        try:
            parts = rewritten(self.question, rewriting)
        except Unfaithful as error:
            log.info("the form %r is given up: %s", rewriting.form, error)
            self.refusals.append(str(error))
            return None
        how = self._popularity, self.settings, self.attempts
        self.refinements.append(Refinement(parts, self.best, *how, grouping=self._grouping))
        return self.refinements[-1]

    def _withdraw_unfaithful_bound(self) -> None:
        """A rewriting must also have the user's values at the answer."""
        bound, best = self.best.bound, self.best
        if bound is None or not best.exists or self.question.fills:
            return
        if not agrees(bound.decomposition, best.answer.values):
            log.info(
                "the form %r has other values at the answer", bound.decomposition.rewriting.form
            )
            best.bound = bound._replace(proof=bound.proof._replace(lower=-np.inf))

    def _last_status_is(self, *statuses: str) -> bool:
        return bool(self.attempts) and self.attempts[-1].status in statuses

    @property
    def _seems_unbounded(self) -> bool:
        """By the word of the solvers, which is only used to word an error."""
        said = [attempt.status == cp.UNBOUNDED for attempt in self.attempts]
        return not self.best.exists and 2 * sum(said) > len(said)

    @property
    def _rests_on_a_users_tangents(self) -> bool:
        first = self.refinements[0]
        return first.surrogate.has_tangents or bool(first.decomposition.tracer.envelopes)

    def _diagnose(self) -> None:
        diagnose, self._on_infeasible = self._on_infeasible, None
        if diagnose is not None:
            diagnose()

    def _raise_failure(self) -> None:
        if self._seems_unbounded:
            raise InputError("the objective is unbounded: bound the variables that terms bring")
        if not self.settings.expired:
            self._diagnose()
        raise failure(self.attempts, self.settings)
