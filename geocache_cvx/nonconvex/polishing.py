"""A local optimum by the Newton method, where every formula is smooth. It need not converge."""

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.newton.iteration import Newton, Standins, Start
from geocache_cvx.engine.newton.running import Run
from geocache_cvx.engine.newton.settling import responses_of
from geocache_cvx.nonconvex.incumbent import Incumbent
from geocache_cvx.nonconvex.reformulation import Reformulation
from geocache_cvx.nonconvex.starts import Runs
from geocache_cvx.separable.functions import JointMiss

_AIM = 0.01  # of the gap that a proof needs


def can_polish(reformulation: Reformulation) -> bool:
    functions = [node.function for node in reformulation.nonconvex.block_problem.separable.applied]
    is_smooth = not any(each.has_kink or isinstance(each, JointMiss) for each in functions)
    return is_smooth and not (reformulation.has_ties or reformulation.nonconvex.is_integer.any())


def polished(best: Incumbent, runs: Runs) -> float:
    """Start where some `runs` of files are, offer the point reached, and return its loss."""
    problem = best.reformulation.nonconvex.block_problem
    decomposition = best.reformulation.decomposition
    own = len(problem.separable.low)
    standins = Standins.of(problem.separable, runs.label, runs.members)
    start = Start(runs.x[:own], runs.x[own:, 0], best.size)
    newton = Newton(problem, start, best.settings.afresh(), standins)
    run = Run(newton, best.settings.afresh())
    aim = 0.0
    while run.step(aim):
        aim = _AIM * best.aim(newton.loss)
        if not newton.error > aim:
            break
        if best.is_over():
            return np.inf
    if (found := newton.found) is None or not np.isfinite(newton.error):
        return np.inf

    def local_prices() -> Array:
        shared_prices = problem.coupling.reduced_costs(found.duals)[problem.shared]
        by_run = responses_of(newton, newton.prices, shared_prices).multipliers
        return by_run.take(runs.label, axis=1)

    best.record(run.attempt("optimal" if newton.error <= aim else "optimal_inaccurate"))
    x = newton.x.take(runs.label, axis=1)
    auxiliaries = decomposition.auxiliary_values(x, found.unknowns)
    price = best.reformulation.prices(found.duals, local_prices)
    return best.offer(decomposition.placement(x), auxiliaries, price)
