"""A convex problem over files, in the form that a bound is proven on."""

from dataclasses import dataclass

import numpy as np

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.separable.conic import ConicForm
from geocache_cvx.separable.separable import Separable


@dataclass(frozen=True, eq=False)
class BlockProblem:
    """A problem as its `separable` part and the conic `coupling` between the files.

    `totals` and `shared` are the positions of those among the coupling's unknowns. Any other
    unknown is *auxiliary*. `sizes` is a hint for solvers, where not 0; no bound depends on it.
    """

    separable: Separable
    coupling: ConicForm
    totals: Integers
    shared: Integers
    sizes: Array

    @property
    def inputs(self) -> Integers:
        """The unknowns by which the files enter the coupling."""
        return np.concatenate([self.totals, self.shared])
