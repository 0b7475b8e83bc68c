"""The part of a problem that ties the files together, in conic form.

It minimises costs . u + offset, where rhs - matrix @ u lies in some cones. For any y in their
dual cones, the objective is at least

    offset - rhs . y + (costs + matrix' y) . u.

The last factor is the *reduced costs*.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array, Integers

LARGEST = 1e150  # multiplier that can be reckoned with


class Cones(NamedTuple):
    """Some cones of one `kind` and size.

    `rows` has a column for each. Only "power" has `exponents`.
    """

    kind: str  # "zero", "nonneg", "soc", "psd", "exp" or "power"
    rows: Integers
    exponents: Array | None = None


@dataclass(frozen=True, eq=False)
class ConicForm:
    """A problem: minimise costs . u + offset, where rhs - matrix @ u lies in the `cones`."""

    costs: Array
    offset: float
    matrix: sparse.csr_array
    rhs: Array
    cones: list[Cones]

    def reduced_costs(self, duals: Array) -> Array:
        return np.asarray(self.costs + self.matrix.T @ duals)

    def magnitudes(self, duals: Array) -> Array:
        """The summed sizes of the parts of each reduced cost."""
        return np.asarray(np.abs(self.costs) + abs(self.matrix).T @ np.abs(duals))

    def in_dual_cones(self, duals: Array) -> Array:
        """Duals that lie in their cones. Those that already do are unchanged."""
        inside = np.zeros(len(self.rhs))
        for cones in self.cones:
            inside[cones.rows] = _in_dual_cone(cones, duals[cones.rows])
        return inside


def _in_dual_cone(cones: Cones, y: Array) -> Array:
    """`y` has a column for each cone, and is moved in place."""
    if cones.kind == "nonneg":
        y = np.maximum(y, 0)
    elif cones.kind == "soc":  # y0 >= |the rest|
        y[0] = np.maximum(y[0], np.hypot.reduce(y[1:], axis=0, initial=0))
    elif cones.kind == "exp":  # y0 <= 0 <= y2, and y1 >= y0 (1 + log(y2 / -y0))
        y[2] = np.maximum(y[2], 0)
        y[0] = np.minimum(y[0], 0) * (y[2] > 0)
        with np.errstate(all="ignore"):
            boundary = y[0] * (1 + np.log(y[2]) - np.log(-y[0]))
        y[1] = np.maximum(y[1], np.where(y[0] < 0, boundary, 0))
    elif cones.exponents is not None:  # |y2| <= (y0 / a) ** a * (y1 / (1 - a)) ** (1 - a)
        shares = np.array([cones.exponents, 1 - cones.exponents])
        y[:2] = np.maximum(y[:2], 0)
        mean = ((y[:2] / shares) ** shares).prod(axis=0)
        y[2] = np.clip(y[2], -mean, mean)
    elif cones.kind == "psd":
        y[:, 0] = _semidefinite(y[:, 0])
    return y


def triangle(entries: int) -> tuple[Integers, Integers, Array]:
    """The row, column and factor of each entry that a semidefinite cone lists of its matrix."""
    column, row = np.triu_indices(int(np.sqrt(2 * entries)))
    return row, column, np.where(row == column, 1, np.sqrt(2))


def spectrum(listed: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the matrix that a semidefinite cone lists."""
    row, column, factor = triangle(len(listed))
    matrix = np.zeros((row.max() + 1,) * 2)
    matrix[row, column] = np.nan_to_num(listed).clip(-LARGEST, LARGEST) / factor
    return np.linalg.eigh(matrix)


def _semidefinite(listed: Array) -> Array:
    values, vectors = spectrum(listed)
    if values.min() >= 0:
        return listed
    row, column, factor = triangle(len(listed))
    return np.asarray(((vectors * np.maximum(values, 0)) @ vectors.T)[row, column] * factor)
