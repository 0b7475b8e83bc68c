"""A conic model on groups of files: solve for the groups, prove on every file, and split.

The model's multipliers are prices, and the groups whose files would rather be placed otherwise at
those prices are split. With a group for every file, this is the full conic model.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine import thresholds
from geocache_cvx.engine.aggregated import AggregatedProblem
from geocache_cvx.engine.candidates import from_responses, without_specks
from geocache_cvx.engine.coupling import Multipliers
from geocache_cvx.engine.groups import differ_only_in_a_weight
from geocache_cvx.engine.newton.method import at_fixed_prices
from geocache_cvx.engine.outcome import Outcome, Scale
from geocache_cvx.engine.reformulation import Reformulation
from geocache_cvx.engine.search import Search
from geocache_cvx.engine.stalls import Stalls
from geocache_cvx.results.records import Attempt
from geocache_cvx.separable.responses import Responses
from geocache_cvx.solvers.backends import Backend, Tuning
from geocache_cvx.solvers.interrupting import stoppably

Setup = tuple[Backend, Tuning]


def by_groups(search: Search, outcome: Outcome, setup: Setup) -> Outcome:
    """For files that differ only in a weight, and whose formulas see only a dose."""
    decomposition = search.by_file
    if not search.grouping or decomposition is None or decomposition.obstacles:
        return outcome
    if (reformulation := search.reformulation(0)) is None or reformulation.doses is None:
        return outcome
    if reformulation.block_problem.separable.lacks_cones:
        return outcome
    if not (
        search.problem.stay_conic or differ_only_in_a_weight(reformulation.block_problem.separable)
    ):
        return outcome
    return _rounds(search, outcome, reformulation, setup, grouping=True)


def by_full_model(search: Search, outcome: Outcome, setup: Setup, form: int) -> Outcome:
    """For any problem, in the `form` with that number."""
    problem = search.problem
    is_large = problem.placement.size > thresholds.MOST_MONOLITHIC
    if is_large and (outcome.is_close_enough or (problem.stay_conic and search.grouping)):
        return outcome
    if not can_set_up_in_time(search):
        return outcome

    def solved() -> Outcome:
        reformulation = search.reformulation(form)
        if reformulation is None or reformulation.block_problem.separable.lacks_cones:
            return outcome
        return _rounds(search, outcome, reformulation, setup, grouping=False)

    is_small = problem.placement.size <= thresholds.STOPPABLE_ENTRIES
    if is_small or math.isinf(search.settings.deadline):
        return solved()
    try:
        found = stoppably(
            lambda: _portable(solved()), search.settings.last_moment + thresholds.GRACE
        )
    except TimeoutError:
        files = len(problem.file_sizes)
        return outcome.after(
            Attempt(setup[0].name, "abandoned", files, 1.0, 0.0, None, 0.0, strategy="full")
        )
    answer, certificate, lower, attempts, scale = found
    outcome = replace(outcome, attempts=attempts, scale=scale).with_bound(certificate, lower)
    return outcome if answer is None else outcome.with_answer(*answer)


def can_set_up_in_time(search: Search) -> bool:
    seconds = search.problem.placement.size / thresholds.ENTRIES_PER_SECOND
    return bool(seconds <= search.settings.seconds_left + thresholds.GRACE)


def _portable(outcome: Outcome) -> tuple[Any, ...]:
    """The parts of an `outcome` that can be pickled, to leave a worker process."""
    best = outcome.answer
    answer = best and (best.b, best.auxiliaries, best.attempt)
    return answer, outcome.certificate, outcome.lower, outcome.attempts, outcome.scale


def _rounds(
    search: Search, outcome: Outcome, reformulation: Reformulation, setup: Setup, *, grouping: bool
) -> Outcome:
    """Go round with one solver and tuning for as long as that pays."""
    aggregate = AggregatedProblem.first(
        reformulation.block_problem, *reformulation.room(), grouping=grouping
    )
    if outcome.answer is not None and not grouping:
        point = reformulation.decomposition.point(outcome.answer.values)
        aggregate = aggregate.around(np.asarray(point.x), np.nan_to_num(point.shared))
    stalls = Stalls(outcome.gap)
    for _ in range(thresholds.MOST_ROUNDS):
        attempt, x, found = _solved(search, aggregate, setup)
        outcome = outcome.after(attempt)
        if x is None or found is None:
            return outcome.recorded(reformulation.form)
        outcome = replace(outcome, scale=Scale.of(reformulation.block_problem, found))
        outcome, responses = _handed_in(search, outcome, reformulation, aggregate, x, found)
        if outcome.is_finished or search.settings.expired:
            break

        if reformulation.decomposition.tighten(found.unknowns):
            reformulation = Reformulation.of(search.problem, reformulation.decomposition)
            aggregate = replace(aggregate, problem=reformulation.block_problem)
            continue
        groups = aggregate.groups
        aggregate = aggregate.around(x, found.unknowns[reformulation.block_problem.shared])
        if reformulation.doses is not None:
            aggregate = aggregate.split(found.duals, responses.x, reformulation.doses.reach)
        stalls.record(outcome.gap)
        can_improve = aggregate.groups is not groups or outcome.answer is None
        if stalls.count > (thresholds.STALLED_ROUNDS if can_improve else 0):
            break
    return outcome


def _solved(
    search: Search, aggregate: AggregatedProblem, setup: Setup
) -> tuple[Attempt, Array | None, Multipliers | None]:
    """One call of a solver: the groups' coordinates and the multipliers, if it gave any."""
    backend, tuning = setup
    groups = aggregate.groups.count
    strategy = "groups" if groups < len(aggregate.file_sizes) else "full"
    model = aggregate.model(search.problem.advice, squares=not backend.has_cones)
    if not model.coupled.is_finite:
        failed = Attempt(backend.name, cp.SOLVER_ERROR, groups, 1.0, 0.0, None, 0.0)
        return replace(failed, strategy=strategy), None, None
    scale = tuning.scale * (backend.large_scale if groups > thresholds.MANY_GROUPS else 1)
    run = search.settings.run(model.coupled.problem(scale), backend, tuning, groups)
    attempt = replace(run.attempt, strategy=strategy)
    if not run.has_values:
        return attempt, None, None
    return attempt, model.x, model.coupled.multipliers()


def _handed_in(
    search: Search,
    outcome: Outcome,
    reformulation: Reformulation,
    aggregate: AggregatedProblem,
    x: Array,
    found: Multipliers,
) -> tuple[Outcome, Responses]:
    """With a solver's answer `x` for the groups, and the bound that its multipliers give."""
    groups = aggregate.groups
    separable = reformulation.block_problem.separable
    doses = reformulation.doses

    def respond(prices: Array, shared_prices: Array) -> Responses:
        if doses is None:
            return at_fixed_prices(reformulation, prices, shared_prices, search.settings)
        is_linear = not (separable.applied or separable.local_constraints)
        if is_linear:  # then any point gives the same plane
            return Responses(x.take(groups.label, 1), np.zeros(0), np.zeros((0, separable.files)))
        return doses.respond(prices, x, groups.label)

    def candidates() -> Iterator[Array]:
        """Coordinates for every file, the most promising first."""
        if doses is not None and not groups.exact:
            yield from_responses(search.problem, groups, x, responses.x, doses.reach)
        specks = thresholds.SPECKS * outcome.attempts[-1].accuracy
        yield without_specks(reformulation, x.take(groups.label, 1), specks)
        yield x.take(groups.label, 1)
        if doses is not None and groups.exact and reformulation.decomposition.blocks is None:
            yield from_responses(search.problem, groups, x, responses.x, doses.reach)

    outcome, responses = reformulation.proved(outcome, found, respond, search.settings)
    for candidate in candidates():
        outcome = reformulation.offered(outcome, candidate, found.unknowns)
        if outcome.is_finished or (outcome.answer and search.settings.expired):
            break
    inside = np.clip(x, separable.low[:, None], separable.high[:, None])
    return outcome.recorded(reformulation.form, float(np.abs(inside - x).max())), responses
