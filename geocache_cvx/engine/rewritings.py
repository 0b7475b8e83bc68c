"""The ways in which a question may be rewritten, and the check that one is faithful."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import GeocacheError, SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.coupling import CoupledModel, Inputs
from geocache_cvx.engine.groups import FEW, Groups
from geocache_cvx.engine.question import Auxiliaries, Question
from geocache_cvx.engine.subproblems import Subproblem, subproblems_of
from geocache_cvx.expressions.agreement import agrees, agrees_at_samples
from geocache_cvx.expressions.decomposition import (
    AS_WRITTEN,
    BY_FILE,
    WHOLE,
    Rewriting,
)
from geocache_cvx.expressions.internals import is_whole
from geocache_cvx.proofs.problem import Decomposed
from geocache_cvx.solvers.settings import SolverSettings

log = logging.getLogger(__name__)


class Unfaithful(SolverFailure):
    """A rewriting failed, or has other values than the user's expressions."""


class Rewritten:
    """A `question` in one form. Its `problem` is there once it has passed `check`.

    With a `fixed` placement, the caller has to compare the values itself.
    """

    problem: Decomposed

    def __init__(
        self, question: Question, rewriting: Rewriting, fixed: Array | None = None
    ) -> None:
        self.question = question
        with unfaithful_on_error():
            self.decomposition = question.decomposition(rewriting, fixed)

    def check(self) -> "Rewritten":
        is_ours = self.question.fills or self.decomposition.fixed is not None
        with unfaithful_on_error():
            self.compile()
            is_faithful = is_ours or agrees_at_samples(self.decomposition)
        if not is_faithful:
            raise Unfaithful("its rewriting has other values than cvxpy gives it")
        return self

    def compile(self) -> None:
        self.problem = self.decomposition.compiled(self.question.advice)
        vars(self).pop("subproblems", None)

    def tighten(self, unknowns: Array) -> bool:
        """Add the tangents that a solver's `unknowns` show to be missing. False if none is."""
        if has_changed := self.decomposition.tighten(unknowns):
            self.compile()
        return has_changed

    @cached_property
    def subproblems(self) -> list[Subproblem]:
        return subproblems_of(self.problem.separable)

    @property
    def dimensions(self) -> int:
        """Of the search for one file's response."""
        return max(each.dimensions for each in self.subproblems)

    @property
    def has_equal_files(self) -> bool:
        """Whether so many files are equal that a few groups stand for them exactly."""
        groups = Groups.of_equals(self.problem.separable, FEW)
        return groups is not None and groups.count < self.problem.separable.files


@contextmanager
def unfaithful_on_error() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except SolverFailure as error:
        raise Unfaithful(str(error)) from None
    except (GeocacheError, MemoryError):
        raise
    except Exception as error:  # users' expressions reach corners of cvxpy that we do not know
        log.debug("a rewriting failed", exc_info=True)
        raise Unfaithful(f"cvxpy could not compile it ({type(error).__name__}: {error})") from error


def rewritings(question: Question) -> Iterator[Rewriting]:
    """The likeliest to succeed first. The paper's own problems need only that one."""
    likeliest, *others = question.units.guesses
    yield Rewriting(BY_FILE, likeliest)
    if question.fills:
        return
    for scales in others:
        yield Rewriting(BY_FILE, scales, insists=True)
    yield Rewriting(WHOLE, likeliest)
    for scales in others:
        yield Rewriting(WHOLE, scales)
    yield Rewriting(AS_WRITTEN, np.ones(len(likeliest)))


def best_auxiliaries(question: Question, b: Array, settings: SolverSettings) -> Auxiliaries | None:
    """The best values of the auxiliary variables at the placement `b`, if any are allowed.

    Raises Unfaithful if what is left of the question has no convex form.
    """
    if not question.auxiliaries:
        return {}
    nothing = np.zeros(0)
    if any(map(is_whole, question.auxiliaries)):
        raise Unfaithful("some auxiliary variables take whole values only")
    for rewriting in rewritings(question):
        try:
            rewritten = Rewritten(question, rewriting, fixed=b).check()
        except Unfaithful:
            continue
        decomposition = rewritten.decomposition
        problem = rewritten.problem
        inputs = Inputs(cp.Variable(1), np.zeros((0, 1)), nothing, nothing, [])
        model = CoupledModel(problem, inputs)
        for backend, tuning in settings.ladder():
            run = settings.run(model.problem(tuning.scale), backend, tuning, b.shape[1])
            if run.has_values and run.attempt.status == cp.OPTIMAL:
                auxiliaries = decomposition.auxiliary_values(b, model.multipliers().unknowns)
                if agrees(decomposition, question.values(b, auxiliaries)):
                    return auxiliaries
                break
        else:
            return None
    raise Unfaithful("the auxiliary variables have no convex model")
