"""Where each file's tangent shows the most, for a price of each tier in the paper's problem."""

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.responses import DoseProblem
from geocache_cvx.network.curves import Curve, Exponential
from geocache_cvx.separable.formulas import Applied, Coordinate, Formula
from geocache_cvx.separable.functions import Exp, Shape
from geocache_cvx.separable.separable import DenseSum, Separable


@np.errstate(all="ignore")
def tangent_placement(curve: Curve, reach: Array, prices: Array, near: Array) -> Array:
    """Each file's least curve_j(reach . b_j) + prices . b_j, searched from its column of `near`."""
    tiers = len(reach)
    dose = Formula({Coordinate(tier): float(reach[tier]) for tier in range(tiers)})
    if isinstance(curve, Exponential):
        shape = Applied(Exp(), (dose * -float(curve.rate),))
    else:
        shape = Applied(Shape(curve), (dose,))
    sums = [DenseSum(shape, 0, curve.weight)]
    sums += [DenseSum(Coordinate(tier), 1 + tier, 1.0) for tier in range(tiers)]
    box = np.zeros(tiers), np.ones(tiers)
    doses = DoseProblem.of(Separable(len(curve), *box, np.zeros(0), 1 + tiers, sums, []))
    assert doses is not None
    return doses.respond(np.append(1, prices), near).x
