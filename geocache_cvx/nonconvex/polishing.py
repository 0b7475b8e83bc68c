"""A local optimum by the Newton method, where every formula is smooth. It need not converge."""

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.newton.iteration import Newton, Standins, Start
from geocache_cvx.engine.newton.running import Run
from geocache_cvx.engine.newton.settling import responses_of
from geocache_cvx.expressions.conditions import Condition, no_price
from geocache_cvx.nonconvex.incumbent import Incumbent
from geocache_cvx.nonconvex.reformulation import Reformulation
from geocache_cvx.nonconvex.starts import Runs
from geocache_cvx.separable.functions import JointMiss

_AIM = 0.01  # of the gap that a proof needs


def can_polish(reformulation: Reformulation) -> bool:
    functions = [node.function for node in reformulation.nonconvex.block_problem.separable.applied]
    is_smooth = not any(each.has_kink or isinstance(each, JointMiss) for each in functions)
    return is_smooth and not (
        reformulation.decomposition.tracer.ties or reformulation.nonconvex.is_integer.any()
    )


def polished(best: Incumbent, runs: Runs) -> float:
    """Offer the point that it reaches from that of some `runs` of files, and return its loss."""
    problem = best.reformulation.nonconvex.block_problem
    decomposition = best.reformulation.decomposition
    own = len(problem.separable.low)
    standins = Standins.of(problem.separable, runs.label, runs.members)
    start = Start(runs.x[:own], runs.x[own:, 0], best.size)
    newton = Newton(problem, start, best.settings.afresh(), standins)
    run = Run(newton, best.settings.afresh())
    aim = 0.0
    while run.step(aim) and newton.error > (aim := _AIM * best.aim(newton.loss)):
        if best.is_over():
            return np.inf
    if (found := newton.found) is None or not np.isfinite(newton.error):
        return np.inf

    def price(condition: Condition) -> Array:
        if not condition.can_be_relaxed:
            return no_price(condition)
        shared_prices = problem.coupling.reduced_costs(found.duals)[problem.shared]
        local_prices = responses_of(newton, newton.prices, shared_prices).multipliers
        by_file = local_prices.take(runs.label, axis=1)
        return condition.price(decomposition.price(condition.written, found.duals, by_file))

    best.attempts.append(run.attempt("optimal" if newton.error <= aim else "optimal_inaccurate"))
    x = newton.x.take(runs.label, axis=1)
    auxiliaries = decomposition.auxiliary_values(x, found.unknowns)
    return best.offer(decomposition.placement(x), auxiliaries, price)
