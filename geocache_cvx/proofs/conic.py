"""The part of a problem that ties the files together, in conic form, and its exact duals.

It minimises costs . u + offset, where sides - matrix @ u lies in some cones. For any y in their
dual cones, the objective is at least

    offset - sides . y + (costs + matrix' y) . u.

The last factor, the *reduced costs*, gives the price of each total. Along every other unknown it
must vanish, which a solver's y does only roughly, so y is corrected first.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from geocache_cvx.common.values import Array, Integers

_TINY = 1e-150


class Cones(NamedTuple):
    """Cones of one `kind` and size: `rows` has a column for each. Only "power" has `exponents`."""

    kind: str  # "zero", "nonneg", "soc", "psd", "exp" or "power"
    rows: Integers
    exponents: Array | None = None


@dataclass(frozen=True, eq=False)
class ConicForm:
    costs: Array
    offset: float
    matrix: sparse.csr_array
    sides: Array
    cones: list[Cones]

    def reduced_costs(self, duals: Array) -> Array:
        return np.asarray(self.costs + self.matrix.T @ duals)

    def corrected(self, duals: Array, vanishing: NDArray[np.bool_], row_sizes: Array) -> Array:
        """Duals near the given ones, inside their cones, whose `vanishing` reduced costs are 0.

        Each dual moves in proportion to its size, so that those of idle constraints stay near 0.
        `row_sizes` is the usual size of each row, against which a dual counts as small.
        """
        floor = 1e-14 * max(np.abs(duals * row_sizes).max(), _TINY) / row_sizes
        chart = _Chart(self.cones, duals, floor)
        if not vanishing.any():
            return chart.duals()[0]
        best, least, columns = duals, np.inf, self.matrix[:, vanishing].T.tocsr()
        for _ in range(12):
            duals, moves = chart.duals()
            residual = self.costs[vanishing] + columns @ duals
            steps = (columns @ moves).tocsr()
            size = np.maximum(np.sqrt(steps.multiply(steps).sum(axis=1)), _TINY)
            error = float(np.abs(residual / size).max(initial=0))
            if not error >= least:
                best, least = duals, error
            if not error > 1e-15:
                break
            steps = sparse.diags_array(1 / size) @ steps
            damping = -1e-13 * sparse.eye_array(len(size))
            system = sparse.block_array([[sparse.eye_array(len(duals)), steps.T], [steps, damping]])
            wanted = np.concatenate([np.zeros(len(duals)), -residual / size])
            chart.move(splu(system.tocsc()).solve(wanted)[: len(duals)])
        return best


class _Chart:
    """Coordinates in which staying inside the dual cones means only keeping some signs.

    In a curved cone, one entry is replaced by its distance from the boundary.
    """

    def __init__(self, cones: list[Cones], duals: Array, floor: Array) -> None:
        self.cones, self.floor, self.point = cones, floor, duals.copy()
        self.signs, self.flips = np.zeros(len(duals)), np.ones(len(duals))
        for kind, rows, _ in cones:
            if kind == "nonneg":
                self.signs[rows] = 1
            elif kind == "exp":
                self.signs[rows[0]], self.signs[rows[2]] = -1, 1
            elif kind == "power":
                self.signs[rows[:2]] = 1
                self.flips[rows[2]] = np.where(duals[rows[2]] < 0, -1, 1)
            elif kind == "psd":
                self.point[rows[:, 0]] = _semidefinite(duals[rows[:, 0]])
        self._keep_signs()
        for head, _, boundary, _, inward in self._boundaries():
            self.point[head] = inward * (self.flips[head] * duals[head] - boundary)
            self.signs[head] = 1
        self._keep_signs()

    def duals(self) -> tuple[Array, sparse.csr_array]:
        """The duals at the current point, and how they move with each scaled coordinate."""
        duals, self.scales = self.point.copy(), np.abs(self.point) + self.floor
        diagonal, every, bends = self.flips.copy(), np.arange(len(duals)), []
        for head, tail, boundary, slopes, inward in self._boundaries():
            duals[head] = self.flips[head] * (boundary + inward * self.point[head])
            diagonal[head] *= inward
            if inward < 0:  # |w| <= boundary has a second side
                duals[head] = np.clip(duals[head], -boundary, boundary)
            self.scales[tail] += np.abs(duals[head]) * (self.signs[tail] == 0)
            where = np.broadcast_to(head, tail.shape).ravel(), tail.ravel()
            bends.append(((self.flips[head] * slopes).ravel(), *where))
        for kind, rows, _ in self.cones:
            if kind == "psd":
                self.scales[rows] = 0
        entries = [(diagonal, every, every), *bends]
        factors, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        moves = factors * self.scales[columns], (rows, columns)
        return duals, sparse.csr_array(moves, (len(duals), len(duals)))

    def move(self, step: Array) -> None:
        self.point += self.scales * step
        self._keep_signs()

    def _keep_signs(self) -> None:
        signed = self.signs * np.maximum(self.signs * self.point, _TINY)
        self.point = np.where(self.signs == 0, self.point, signed)

    def _boundaries(self) -> Iterator[tuple[Integers, Integers, Array, Array, int]]:
        """For curved cones: the replaced entry, the others, the boundary as a function of those,
        its slopes, and the side of it that is inside.
        """
        for kind, rows, exponents in self.cones:
            y = self.point[rows]
            if kind == "soc":
                length = np.linalg.norm(y[1:], axis=0)
                yield rows[0], rows[1:], length, y[1:] / np.maximum(length, _TINY), 1
            elif kind == "exp":
                log_ratio = np.log(y[2]) - np.log(-y[0])
                slopes = np.array([log_ratio, y[0] / y[2]])
                yield rows[1], rows[::2], y[0] * (1 + log_ratio), slopes, 1
            elif exponents is not None:
                shares = np.array([exponents, 1 - exponents])
                mean = ((y[:2] / shares) ** shares).prod(axis=0)
                yield rows[2], rows[:2], mean, shares * mean / y[:2], -1


def triangle(entries: int) -> tuple[Integers, Integers, Array]:
    """The row, column and factor of each entry that a semidefinite cone lists of its matrix."""
    column, row = np.triu_indices(int(np.sqrt(2 * entries)))
    return row, column, np.where(row == column, 1, np.sqrt(2))


def _semidefinite(listed: Array) -> Array:
    row, column, factor = triangle(len(listed))
    matrix = np.zeros((row.max() + 1,) * 2)
    matrix[row, column] = listed / factor
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(((vectors * np.maximum(values, 0)) @ vectors.T)[row, column] * factor)
