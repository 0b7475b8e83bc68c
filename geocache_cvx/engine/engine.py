"""One solve: give the methods their turns, until the verdict is "proven"."""

import logging
from collections.abc import Callable, Iterator, Mapping

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError, NotConvexError
from geocache_cvx.common.values import Array
from geocache_cvx.engine.candidates import try_last_resorts
from geocache_cvx.engine.choice import Choice
from geocache_cvx.engine.grouping import Grouping
from geocache_cvx.engine.guessing import has_tangents
from geocache_cvx.engine.incumbent import Incumbent
from geocache_cvx.engine.method import Method, Progress, Setup
from geocache_cvx.engine.question import Question
from geocache_cvx.expressions.agreement import agrees
from geocache_cvx.proofs.formulas import Coordinate, Data, Node
from geocache_cvx.proofs.verdict import Verdict
from geocache_cvx.results.records import Attempt
from geocache_cvx.solvers.settings import SolverSettings, failure

log = logging.getLogger(__name__)
_FORMS_FOR_OTHER_SOLVERS = 2  # the later forms are long shots, which only the first solver gets


class Engine:
    """One solve of `question`. Afterwards `best` has the answer, and `verdict` what is proven.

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
        self.question = question
        self.settings = settings
        self.best = Incumbent(question, settings.tolerance)
        self.progress = Progress(self.best, settings, popularity)
        self.attempts = self.progress.attempts
        self.choice = Choice(self.progress, grouping=grouping)
        self.verdict = Verdict(-np.inf, np.inf, 0.0, proven=False)
        self._on_infeasible: Callable[[], None] | None = on_infeasible

    def run(self) -> "Engine":
        best = self.best
        with np.errstate(all="ignore"):  # a search strays outside domains, and all is rechecked
            self._search()
            if not best.is_close_enough and (best.exists or self.lacks_time):
                try_last_resorts(self.progress)
        if not best.exists:
            self._raise_failure()
        self.verdict = best.verdict()
        if self.verdict.overshoot and self._rests_on_a_users_tangents:
            raise NotConvexError(
                "the function given to by_tangents is not convex, or its gradient is wrong: "
                "a placement does better than its tangents allow"
            )
        return self

    @property
    def lacks_time(self) -> bool:
        return self.settings.expired or self.choice.lacks_time

    @property
    def answered_by(self) -> Attempt:
        """The attempt behind the answer, or else the last one."""
        nothing = Attempt("none", "user_limit", 0, 1.0, self.settings.tolerance, None, 0.0)
        return self.best.answer.attempt or (self.attempts or [nothing])[-1]

    def surplus(self, row: int) -> float:
        """How far the price of an empty cache could fall before any file would be stored in it."""
        if self.best.bound is None:
            return 0.0
        storage_cost, gain = self.marginals(row)
        return max(float(np.min((storage_cost - gain) / self.question.file_sizes)), 0.0)

    def marginals(self, row: int = 0) -> tuple[Array, Array]:
        """At the proof's prices, what each file pays for more of `row`, and what it gains."""
        bound = self.best.bound
        assert bound is not None
        decomposition = bound.decomposition
        cost = bound.problem.separable.cost(bound.proof.prices)
        point = decomposition.point(self.best.answer.values)

        def by_file(factors: Mapping[Node, Data]) -> Array:
            rows = [factors.get(Coordinate(index), 0.0) for index in range(len(point.x))]
            full = np.array(np.broadcast_arrays(*rows, point.x[0])[:-1])
            return np.asarray(decomposition.placement(full)[row])

        storage_cost = by_file(cost.terms)
        return storage_cost, storage_cost - by_file(point.gradient(cost))

    def _search(self) -> None:
        best = self.best
        was_close_enough = False
        for method, setup in self._turns():
            method.run(setup)
            self._withdraw_unfaithful_bound()
            # A proof that falls short of the aim gets one more turn.
            if self.progress.is_over or was_close_enough:
                return
            was_close_enough = best.is_close_enough
            if not best.exists and self.progress.seems_infeasible:
                self._diagnose()

    def _turns(self) -> Iterator[tuple[Method, Setup]]:
        """Every method with the first solver, and then the conic models in every other way."""
        first, *others = self.settings.ladder()
        conic: list[Method] = []
        for method in self.choice.methods():
            yield method, first
            if isinstance(method, Grouping) and method not in conic:
                conic.append(method)
            if self.best.is_close_enough and conic:
                break
        if self._seems_unbounded:
            return
        for setup in others:
            is_first_solver = setup[0] is first[0]
            for method in conic if is_first_solver else conic[:_FORMS_FOR_OTHER_SOLVERS]:
                yield method, setup

    def _withdraw_unfaithful_bound(self) -> None:
        """A rewriting must also have the user's values at the answer."""
        bound = self.best.bound
        best = self.best
        if bound is None or not best.exists or self.question.fills:
            return
        if not agrees(bound.decomposition, best.answer.values):
            log.info("the form %r is wrong at the answer", bound.decomposition.rewriting.form)
            best.bound = bound._replace(proof=bound.proof._replace(lower=-np.inf))

    @property
    def _seems_unbounded(self) -> bool:
        """By the word of the solvers, which is only used to word an error."""
        said = [attempt.status == cp.UNBOUNDED for attempt in self.attempts]
        return not self.best.exists and 2 * sum(said) > len(said)

    @property
    def _rests_on_a_users_tangents(self) -> bool:
        bound = self.best.bound
        return bool(bound and (bound.tangent_points or has_tangents(bound.problem.separable)))

    def _diagnose(self) -> None:
        diagnose = self._on_infeasible
        self._on_infeasible = None
        if diagnose is not None:
            diagnose()

    def _raise_failure(self) -> None:
        if self._seems_unbounded:
            raise InputError("the objective is unbounded: bound the variables that terms bring")
        if not self.lacks_time:
            self._diagnose()
        raise failure(self.attempts, self.lacks_time)
