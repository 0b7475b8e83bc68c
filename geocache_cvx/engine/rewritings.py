"""The ways in which a question may be rewritten, and the check that one is faithful."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import GeocacheError, SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.coupling import CoupledModel, Inputs
from geocache_cvx.engine.question import Own, Question
from geocache_cvx.expressions.agreement import agrees, agrees_at_samples
from geocache_cvx.expressions.decomposition import (
    AS_WRITTEN,
    BY_FILE,
    WHOLE,
    Decomposition,
    Rewriting,
)
from geocache_cvx.proofs.problem import Decomposed
from geocache_cvx.solvers.settings import SolverSettings

log = logging.getLogger(__name__)


class Unfaithful(SolverFailure):
    """A rewriting failed, or has other values than the user's expressions."""


class Rewritten(NamedTuple):
    decomposition: Decomposition
    problem: Decomposed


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


def rewritten(question: Question, rewriting: Rewriting, fixed: Array | None = None) -> Rewritten:
    """The question in that form. With a `fixed` placement, the caller has to check it."""
    try:
        with np.errstate(all="ignore"):
            decomposition = question.decomposition(rewriting, fixed)
            problem = decomposition.compiled(question.advice)
            is_faithful = question.fills or fixed is not None or agrees_at_samples(decomposition)
    except SolverFailure as error:
        raise Unfaithful(str(error)) from None
    except (GeocacheError, MemoryError):
        raise
    except Exception as error:  # users' expressions reach corners of cvxpy that we do not know
        log.debug("the rewriting %r failed", rewriting.form, exc_info=True)
        raise Unfaithful(f"cvxpy could not compile it ({type(error).__name__}: {error})") from error
    if not is_faithful:
        raise Unfaithful("its rewriting has other values than cvxpy gives it")
    return Rewritten(decomposition, problem)


def best_own(question: Question, b: Array, settings: SolverSettings) -> Own | None:
    """The best values of the terms' own variables at the placement `b`, if any are allowed."""
    if not question.own:
        return {}
    nothing = np.zeros(0)
    for rewriting in rewritings(question):
        try:
            decomposition, problem = rewritten(question, rewriting, fixed=b)
        except Unfaithful:
            continue
        inputs = Inputs(cp.Variable(1), np.zeros((0, 1)), nothing, nothing, [])
        model = CoupledModel(problem, inputs)
        for backend, tuning in settings.ladder():
            run = settings.run(model.problem(tuning.scale), backend, tuning, b.shape[1])
            if run.has_values and run.attempt.status == cp.OPTIMAL:
                own = decomposition.own_values(b, model.multipliers().unknowns)
                if agrees(decomposition, question.values(b, own)):
                    return own
                break
        else:
            return None
    return None
