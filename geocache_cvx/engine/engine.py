"""One solve: give the methods their turns, until the answer seems proven."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError, SolverFailure
from geocache_cvx.engine.candidates import with_simple_policies
from geocache_cvx.engine.grouping import can_set_up_in_time
from geocache_cvx.engine.outcome import Outcome
from geocache_cvx.engine.schedule import schedule
from geocache_cvx.engine.search import Search
from geocache_cvx.solvers.settings import failure


@np.errstate(all="ignore")  # a search strays outside domains, and all is rechecked
def solved(search: Search, on_infeasible: Callable[[Outcome], None] = lambda _: None) -> Outcome:
    """An outcome that has an answer. `on_infeasible` is called once, if there seems to be none."""
    outcome = Outcome(search.problem, search.settings.tolerance)
    too_large: InputError | None = None
    is_diagnosed = False
    for method in schedule(search):
        before = outcome
        try:
            outcome = method(search, before)
        except InputError as error:  # its model is too large, but a later one may do
            too_large = too_large or error
        # A proof that falls short of the aim gets one more turn.
        had_last_turn = before.is_close_enough and outcome.attempts != before.attempts
        if _seems_unbounded(outcome):  # it is not, if it is bounded at any one placement
            outcome = with_simple_policies(search, outcome)
        if (
            outcome.is_finished
            or had_last_turn
            or search.settings.expired
            or _seems_unbounded(outcome)
        ):
            break
        if outcome.seems_infeasible and not is_diagnosed:
            is_diagnosed = True
            on_infeasible(outcome)

    if too_large and not outcome.attempts:
        raise too_large
    if not outcome.is_close_enough and (outcome.answer or lacks_time(search, outcome)):
        outcome = with_simple_policies(search, outcome)
    if outcome.answer is not None:
        return outcome
    if _seems_unbounded(outcome):
        raise InputError(
            "the objective is unbounded, by the solvers' account: bound the variables that terms "
            "bring, or bring their factors nearer to 1"
        )
    if search.refusals and not (outcome.attempts or lacks_time(search, outcome)):
        raise SolverFailure(f"this model cannot be solved: {search.refusals[-1]}")
    if not (is_diagnosed or lacks_time(search, outcome)):
        on_infeasible(outcome)
    raise failure(outcome.attempts, lacks_time(search, outcome))


def lacks_time(search: Search, outcome: Outcome) -> bool:
    """Whether the time is up, or was too short for the last resort."""
    return search.settings.expired or not (outcome.is_close_enough or can_set_up_in_time(search))


def _seems_unbounded(outcome: Outcome) -> bool:
    """By the word of two solves in a row, which is only used to word an error."""
    said = [attempt.status == cp.UNBOUNDED for attempt in outcome.attempts[-2:]]
    return outcome.answer is None and sum(said) == 2
