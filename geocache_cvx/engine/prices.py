"""The bound that a price for each tier gives on the paper's problem, without cvxpy."""

import math

import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array
from geocache_cvx.engine.cuts import WarmStart, prove
from geocache_cvx.engine.responses import SubproblemSolver
from geocache_cvx.engine.subproblems import subproblems_of
from geocache_cvx.network.curves import Curve, Exponential
from geocache_cvx.proofs.conic import Cones, ConicForm
from geocache_cvx.proofs.formulas import Applied, Coordinate, Formula
from geocache_cvx.proofs.functions import Exp, Shape
from geocache_cvx.proofs.problem import Decomposed
from geocache_cvx.proofs.separable import DenseSum, Separable

_PRECISION = 1e-13  # of the miss


def price_bound(curve: Curve, reach: Array, capacities: Array, prices: Array, near: Array) -> float:
    """No rows b within `capacities` bring sum_j curve_j(reach . b_j) below this.

    Each file's best response to `prices` is searched from its column of `near`.
    """
    problem = _decomposed(curve, reach, capacities)
    miss = float(curve.miss(reach @ near).sum())
    subproblem_solver = SubproblemSolver(
        problem.separable,
        subproblems_of(problem.separable),
        np.ones(len(reach)),
        miss,
        _PRECISION * miss,
        math.inf,
    )
    start = WarmStart(near, np.arange(len(curve)), np.zeros(0), np.zeros(0))
    return prove(problem, prices, subproblem_solver, start).lower


def _decomposed(curve: Curve, reach: Array, capacities: Array) -> Decomposed:
    """The first total is the miss, and the others are what each tier stores."""
    tiers = len(reach)
    dose = Formula({Coordinate(tier): float(reach[tier]) for tier in range(tiers)})
    if isinstance(curve, Exponential):
        shape = Applied(Exp(), (dose * -float(curve.rate),))
    else:
        shape = Applied(Shape(curve), (dose,))
    sums = [DenseSum(shape, 0, curve.weight)]
    sums += [DenseSum(Coordinate(tier), 1 + tier, 1.0) for tier in range(tiers)]
    separable = Separable(
        len(curve), np.zeros(tiers), np.ones(tiers), np.zeros(0), 1 + tiers, sums, []
    )
    coupling = ConicForm(
        costs=np.eye(1 + tiers)[0],
        offset=float(np.broadcast_to(curve.floor, len(curve)).sum()),
        matrix=sparse.csr_array(np.eye(1 + tiers)[1:]),
        sides=capacities,
        cones=[Cones("nonneg", np.arange(tiers)[None])],
    )
    return Decomposed(
        separable, coupling, np.arange(1 + tiers), np.zeros(0, int), np.zeros(1 + tiers)
    )
