"""Each form of curve as a cvxpy expression, in the smallest set of cones that is exact.

Solvers work best when every cone holds numbers near 1. So each shape is divided by `typical`,
its expected size at the answer, inside the cone, and multiplied by it again outside. Any
`stretch` multiplies a whole cone, which changes nothing but its weight in a solver's residuals.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.network.curves import Curve, Exponential, Polynomial, Power


class Shape(NamedTuple):
    """A curve's shape, file by file, and the constraints that define it.

    `expected` is the sum that it is scaled for. `settle` gives any helper variables their exact
    values once b has a value.
    """

    value: cp.Expression
    expected: float = 0.0
    constraints: tuple[cp.Constraint, ...] = ()
    settle: Callable[[], None] = lambda: None


@singledispatch
def express(curve: Curve, b: cp.Expression, typical: Array, stretch: Array | None = None) -> Shape:
    raise TypeError(f"no cone is known for {type(curve).__name__}")


@express.register
def _(curve: Exponential, b: cp.Expression, typical: Array, stretch: Array | None = None) -> Shape:
    typical = np.clip(typical, 1e-300, 1)
    exponent = -curve.rate * b - np.log(typical)
    if stretch is None:
        return Shape(cp.multiply(typical, cp.exp(exponent)), typical.sum())
    above = cp.Variable(len(stretch))  # above >= stretch * exp(exponent)
    cones = cp.ExpCone(cp.multiply(stretch, exponent), stretch, above)
    return Shape(cp.multiply(typical / stretch, above), typical.sum(), (cones,))


@express.register
def _(curve: Power, b: cp.Expression, typical: Array, stretch: Array | None = None) -> Shape:
    absent = 1 - cp.multiply(curve.reach, b)
    if curve.degree == 1:
        return Shape(absent)
    typical = np.clip(typical, 1e-3**curve.degree + 1e-300, 1)
    scaled = cp.multiply(typical ** (-1 / curve.degree), absent)
    return Shape(cp.multiply(typical, cp.power(scaled, curve.degree)), typical.sum())


@express.register
def _(curve: Polynomial, b: cp.Expression, typical: Array, stretch: Array | None = None) -> Shape:
    """With y_0 = 1 and y_1 = (1 - b) / unit, the cones y_n y_(n mod 2) >= y_ceil(n/2) ** 2 give
    y_n >= y_1 ** n. Halving keeps the chain short, so that errors cannot pile up along it.
    """
    files, degrees = len(curve), curve.degrees[:, None]
    with np.errstate(divide="ignore", over="ignore"):  # no power may exceed 30 typical shapes
        limits = (30 * np.maximum(typical, 1e-300) / curve.coefficients) ** (1 / degrees)
    unit = np.clip(limits.min(axis=0), 1e-3, 1)
    chain = np.array(_with_halves(set(curve.degrees.tolist())))
    higher = cp.Variable((len(chain) - 2, files))
    stretch = np.ones(files) if stretch is None else stretch
    first = cp.multiply(stretch / unit, 1 - b)
    y = cp.vstack([stretch[None], cp.reshape(first, (1, files), order="C"), higher])

    def rows(exponents: Array) -> cp.Expression:
        return cp.vec(y[np.searchsorted(chain, exponents)], order="C")

    power, parity, half = rows(chain[2:]), rows(chain[2:] % 2), rows((chain[2:] + 1) // 2)
    cones = cp.SOC(power + parity, cp.vstack([2 * half, power - parity]))
    costs = np.zeros((len(chain), files))
    costs[np.searchsorted(chain, curve.degrees)] = curve.coefficients * unit**degrees / stretch

    def settle() -> None:
        higher.value = stretch * np.maximum(first.value / stretch, 0) ** chain[2:, None]

    return Shape(cp.sum(cp.multiply(costs, y), axis=0), typical.sum(), (cones,), settle)


def entries_per_file(curve: Curve) -> int:
    """Roughly how many variables and cone entries `express` makes for one file."""
    if isinstance(curve, Polynomial):
        return 4 * len(_with_halves(set(curve.degrees.tolist())))
    return 8 * curve.degree.bit_length() if isinstance(curve, Power) else 4


def _with_halves(degrees: set[int]) -> list[int]:
    while not degrees >= (halves := {(degree + 1) // 2 for degree in degrees} | {0, 1}):
        degrees |= halves
    return sorted(degrees)
