"""Supply the checker with cuts: each file's tangents around its best response to some prices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.engine.cutting_planes import SearchPlan, minimise
from geocache_cvx.engine.responses import Responses, SubproblemSolver
from geocache_cvx.proofs.checker import Block, lower_bound, prices_of, vanishes
from geocache_cvx.proofs.problem import Decomposed

_FIRST_SHARED_STEP = 2e-3  # of a shared unknown's unit
_PASSES_PER_SHARED = 15  # over all files, which are costly; each closes most of what is left


class WarmStart(NamedTuple):
    """Where searches begin: file j at column `label[j]` of `x`, and the `shared` unknowns."""

    x: Array
    label: Integers
    shared: Array
    shared_units: Array


class Proof(NamedTuple):
    """The checker's bound `lower` for some `duals`, or -inf; and the `responses`, the best first.

    `prices` are those of the totals, and `multipliers` those of each rule at each file.
    """

    lower: float
    duals: Array
    prices: Array
    multipliers: Array
    responses: Sequence[Responses]


def prove(
    problem: Decomposed, duals: Array, subproblem_solver: SubproblemSolver, start: WarmStart
) -> Proof:
    """The bound that `duals` give, with the best cuts that the `subproblem_solver` finds."""
    with np.errstate(all="ignore"):
        prices = prices_of(problem, problem.coupling.in_dual_cones(duals))
        of_totals, of_shared = prices[problem.totals], prices[problem.shared]
        mix, responses = best_mix(problem, of_totals, of_shared, subproblem_solver, start)
        multipliers = sum(weight * each.multipliers for weight, each in mix)
        lower = lower_bound(problem, duals, _mixed_blocks(mix))
    light = [each._replace(blocks=()) for each in responses]
    return Proof(lower, duals, of_totals, np.asarray(multipliers), light)


def best_mix(
    problem: Decomposed,
    prices: Array,
    shared_costs: Array,
    subproblem_solver: SubproblemSolver,
    start: WarmStart,
) -> tuple[list[tuple[float, Responses]], list[Responses]]:
    """Search the shared unknowns: the weighted responses whose slopes cancel, and the best ones."""
    cost = problem.separable.cost(prices)
    if not len(problem.shared):
        responses = subproblem_solver.respond(cost, start.shared, start.x, start.label)
        return [(1.0, responses)], [responses]
    units = start.shared_units
    met: list[Responses] = []
    paid: list[float] = []

    def probe(scaled: Array, _: Integers) -> tuple[Array, Array]:
        shared = scaled[:, 0] * units
        if met:
            near = met[int(np.argmin(paid))].x
            met.append(subproblem_solver.respond(cost, shared, near, np.arange(len(start.label))))
        else:
            met.append(subproblem_solver.respond(cost, shared, start.x, start.label))
        paid.append(float(shared_costs @ shared + met[-1].least.sum()))
        slopes = shared_costs + met[-1].slopes
        slopes[vanishes(slopes, np.abs(shared_costs))] = 0
        return np.array(paid[-1:]), np.append(slopes * units, len(met) - 1)[:, None]

    search = SearchPlan(
        low=problem.separable.shared_low / units,
        high=np.full(len(units), np.inf),
        step=_FIRST_SHARED_STEP,
        precision=2 * subproblem_solver.precision,
        deadline=subproblem_solver.deadline,
        most_cuts=_PASSES_PER_SHARED * (len(units) + 1),
    )
    cuts = minimise(probe, (start.shared / units)[:, None], search).cuts[..., 0]
    mix = [(float(weight), met[int(number)]) for weight, *_, number in cuts if weight > 0]
    best = [met[number] for number in np.argsort(paid)[: 2 * len(units) + 1]]
    return mix or [(1.0, best[0])], best


def _mixed_blocks(mix: Sequence[tuple[float, Responses]]) -> Sequence[Block]:
    if len(mix) == 1:
        return mix[0][1].blocks
    return [
        [
            cut._replace(weights=weight * cut.weights)
            for weight, responses in mix
            for cut in responses.blocks[number]
        ]
        for number in range(len(mix[0][1].blocks))
    ]
