"""The Newton method in the schedule: first on groups where that pays, then on all files."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.engine import thresholds
from geocache_cvx.engine.candidates import from_responses, without_specks
from geocache_cvx.engine.groups import Groups, differ_only_in_a_weight, first_groups
from geocache_cvx.engine.newton.iteration import Newton, Snapshot, Standins, Start
from geocache_cvx.engine.newton.running import Run
from geocache_cvx.engine.newton.settling import responses_of
from geocache_cvx.engine.outcome import Outcome
from geocache_cvx.engine.reformulation import Reformulation
from geocache_cvx.engine.search import Search
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.conic import Cones, ConicForm
from geocache_cvx.separable.responses import Responses
from geocache_cvx.separable.separable import DenseSum
from geocache_cvx.solvers.settings import SolverSettings

_FIRST_SHARE = 0.9  # of an even spread, so that the start is inside the capacities
_SPECK = 1e-6  # of the largest probability: the barrier keeps so much from 0 or 1
_FILES_PER_GROUP = 3  # with fewer, groups do not pay
_RESPONSE_ERROR = 1e-9  # of what the files pay
_PRICE_ERROR = 0.05  # of the aim: groups are solved so finely, since only their prices are kept


def by_newton(search: Search, outcome: Outcome, form: int = 0) -> Outcome:
    """For any problem with a small coupling."""
    decomposition = search.decomposition(form)
    if decomposition is None or decomposition.coupling_size > thresholds.LARGEST_COUPLING:
        return outcome
    if decomposition.tracer.envelopes or not search.settings.backends[0].has_cones:
        return outcome
    reformulation = search.reformulation(form)
    if (
        reformulation is None
        or len(reformulation.block_problem.coupling.costs) > 2 * thresholds.LARGEST_COUPLING
    ):
        return outcome

    warm = None
    if search.grouping and (groups := _groups_that_pay(reformulation)) is not None:
        outcome, warm = _on_groups(reformulation, groups, search.settings, outcome)
        if outcome.is_finished or search.settings.expired:
            return outcome
    newton = Newton(reformulation.block_problem, _start(reformulation), search.settings)
    if warm is not None:
        newton.resume(*warm)

    def hand_in(outcome: Outcome) -> Outcome:
        return _handed_in(reformulation, newton, None, search.settings, outcome)

    return Run(newton, search.settings).until_proven(outcome, hand_in)


def at_fixed_prices(
    reformulation: Reformulation, prices: Array, shared_prices: Array, settings: SolverSettings
) -> Responses:
    """Every file's best response to another method's prices."""
    separable = reformulation.block_problem.separable
    sums = [DenseSum(node, 0, cost) for node, cost in separable.cost(prices).terms.items()]
    is_limited = np.isfinite(separable.shared_low)
    limits = -np.eye(1 + len(shared_prices))[1:][is_limited]
    matrix = sparse.csr_array(np.vstack([limits, np.zeros(1 + len(shared_prices))]))
    rhs = np.append(-separable.shared_low[is_limited], 1)
    cones = [Cones("nonneg", np.arange(len(rhs))[None])]
    coupling = ConicForm(np.append(1, shared_prices), 0.0, matrix, rhs, cones)
    inputs = np.arange(1 + len(shared_prices))
    paying = replace(separable, totals=1, sums=sums)
    problem = BlockProblem(paying, coupling, inputs[:1], inputs[1:], np.zeros(len(inputs)))

    start = _start(reformulation)
    newton = Newton(problem, start, settings.with_any_solver())
    run = Run(newton, settings)
    aim = _RESPONSE_ERROR * start.size
    while run.step(aim) and newton.error > aim:
        aim = _RESPONSE_ERROR * min(start.size, abs(newton.loss) or start.size)
    return responses_of(newton, np.ones(1), shared_prices)


def _handed_in(
    reformulation: Reformulation,
    newton: Newton,
    label: Integers | None,
    settings: SolverSettings,
    outcome: Outcome,
) -> Outcome:
    """With the point of a search and its bound. File j is its column `label[j]`, or its own."""
    assert newton.found is not None

    def spread(array: Array) -> Array:
        return array if label is None else array.take(label, axis=-1)

    def respond(prices: Array, shared_prices: Array) -> Responses:
        x, shared, multipliers, planes, heights, _ = responses_of(newton, prices, shared_prices)
        planes, heights = (
            {node: spread(each[node]) for node in each} for each in (planes, heights)
        )
        return Responses(spread(x), shared, spread(multipliers), planes, heights)

    outcome, _ = reformulation.proved(outcome, newton.found, respond, settings)
    x = spread(newton.x)
    unknowns = newton.found.unknowns
    outcome = reformulation.offered(outcome, without_specks(reformulation, x, _SPECK), unknowns)
    if not outcome.is_finished:
        outcome = reformulation.offered(outcome, x, unknowns)
    return outcome.recorded(reformulation.form)


def _on_groups(
    reformulation: Reformulation, groups: Groups, settings: SolverSettings, outcome: Outcome
) -> tuple[Outcome, tuple[list[Snapshot], Integers] | None]:
    """Groups settle a problem if they are exact, or by each file's response to their prices.

    Otherwise they leave a point from which the search on all files can go on.
    """
    separable = reformulation.block_problem.separable
    standins = Standins.of(separable, groups.label, groups.members(list(separable.inner_data())))
    start = _start(reformulation, standins.members)
    newton = Newton(reformulation.block_problem, start, settings, standins)
    doses = reformulation.doses if differ_only_in_a_weight(separable) else None
    snapshots: list[Snapshot] = []
    is_warm = False

    def watch() -> bool:
        nonlocal is_warm
        if not is_warm:
            snapshots.append(newton.snapshot())
            size = min(abs(newton.loss - reformulation.block_problem.coupling.offset), start.size)
            is_warm = newton.error < thresholds.WARM_ERROR * size
        return is_warm and not (groups.exact or doses)

    def hand_in(outcome: Outcome) -> Outcome:
        if groups.exact or doses is None:
            return _handed_in(reformulation, newton, groups.label, settings, outcome)
        assert newton.found is not None
        x = newton.x
        outcome, responses = reformulation.proved(
            outcome,
            newton.found,
            lambda prices, _: doses.respond(prices, x, groups.label),
            settings,
        )
        moved = from_responses(reformulation.problem, groups, x, responses.x, doses.reach)
        return reformulation.offered(outcome, moved, newton.found.unknowns).recorded(
            reformulation.form
        )

    run = Run(newton, settings, "groups")
    if groups.exact:
        outcome = run.until_proven(outcome, hand_in, is_enough=watch)
    else:
        outcome = run.until_proven(outcome, hand_in, is_enough=watch, share=_PRICE_ERROR, checks=1)
    return outcome, (snapshots, groups.label) if is_warm else None


def _groups_that_pay(reformulation: Reformulation) -> Groups | None:
    separable = reformulation.block_problem.separable
    most = min(thresholds.NEWTON_GROUPS, separable.files // _FILES_PER_GROUP)
    if separable.files <= thresholds.FEW_FILES:
        return None
    if (groups := Groups.of_equals(separable, most)) is not None:
        return groups
    groups, _ = first_groups(reformulation.block_problem, *reformulation.room(), most)
    return groups if _FILES_PER_GROUP * groups.count <= separable.files else None


def _start(reformulation: Reformulation, members: Integers | None = None) -> Start:
    """Nearly an even spread, with the terms' variables at their usual sizes."""
    problem = reformulation.problem
    decomposition = reformulation.decomposition
    sample = problem.units.sample(1, decomposition.form_options.scales)
    sample.given[problem.placement.id][:] = _FIRST_SHARE * problem.units.shares[:, None]
    point = decomposition.point(sample)
    size = abs(float(sample.of(problem.loss).item()) - problem.constant)
    x = np.asarray(point.x)
    shared = np.nan_to_num(point.shared, nan=1, posinf=1, neginf=-1)
    return Start(
        x if members is None else x[:, members], shared, size if 0 < size < np.inf else 1.0
    )
