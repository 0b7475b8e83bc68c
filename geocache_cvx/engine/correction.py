"""Turn a solver's multipliers into ones that the checker accepts.

The reduced cost of every auxiliary unknown must vanish, which a solver's multipliers do only
roughly. Newton's method mends that, in coordinates that keep each multiplier in its dual cone.
"""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geocache_cvx.common.values import Array, Integers, Mask
from geocache_cvx.engine.coupling import Multipliers, cone_of_each_row
from geocache_cvx.engine.stalls import Stalls
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.conic import Cones, ConicForm, spectrum, triangle
from geocache_cvx.separable.duality import prices_of
from geocache_cvx.solvers.interrupting import patiently

_TINY = 1e-150  # keeps a multiplier off 0, and its square from underflowing
_IDLE_SHARES = 1e-13, 1e-11, 1e-9, 1e-7, 1e-7  # of the largest effect: what may be idle, in turn
_NOISE = 1e-7  # a multiplier with under this share of the largest effect may be a solver's noise
_NEARLY_VANISHING = 1e-5  # a price under this share of its parts may be a solver's noise
_LEAST_MOVE = 1e-14  # of the largest effect: how far a multiplier at 0 can move in one step
_CONVERGED = 1e-13  # of the parts of a reduced cost
_NEGLIGIBLE = 1e-40  # of a step: what is left belongs to multipliers that should be 0
_DAMPING = 1e-12  # keeps the Newton system solvable where its rows depend on each other
# Such a system needs no pivoting, which would fill it in wherever a row has an entry for each file.
_QUASI_DEFINITE = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}
_QUICK = 10_000  # a matrix with fewer entries is not worth a thread
_MOST_STEPS = 12  # Newton's method needs far fewer where it works at all
_PROGRESS = 0.8  # of the error, which a useful step leaves at most
_MOST_STALLS = 1  # steps that leave more than that share of the error


def corrected(
    problem: BlockProblem, found: Multipliers, deadline: float, *, denoised: bool = False
) -> Array:
    """Multipliers near those `found` that leave no cost on an auxiliary unknown, if there are any.

    If `denoised`, multipliers and prices that are nearly 0 become exactly 0. An unknown without
    limits needs that where the objective is flat along it.
    """
    form = problem.coupling
    duals = found.duals
    most = max(np.abs(duals * found.row_sizes).max(), _TINY) / found.row_sizes
    cone_of = cone_of_each_row(form)

    def whole_cones(rows: Mask) -> Mask:
        return np.asarray(np.bincount(cone_of, ~rows, len(rows))[cone_of] == 0)

    vanishing = np.ones(len(form.costs), bool)
    vanishing[problem.inputs] = False
    idle = np.zeros(len(duals), bool)
    if denoised:
        idle = whole_cones(np.abs(duals) <= _NOISE * most)
        vanishing |= np.abs(form.reduced_costs(duals)) <= _NEARLY_VANISHING * form.magnitudes(duals)

    for share in _IDLE_SHARES:
        newton = partial(_newton, form, duals, vanishing, idle, _LEAST_MOVE * most, deadline)
        try:
            duals = newton() if form.matrix.nnz < _QUICK else patiently(newton, deadline)
        except TimeoutError:
            break
        prices = prices_of(problem, duals)
        vanishing[problem.totals] |= prices[problem.totals] * problem.separable.signs < 0
        # A constraint that is idle has a multiplier of exactly 0, which no iteration reaches.
        is_small = np.abs(duals) <= share * most
        while (left := vanishing & (prices != 0)).any():
            rows = is_small & ~idle & (abs(form.matrix) @ left > 0)
            if not rows.any():
                break
            idle |= rows | (whole_cones(is_small) & np.isin(cone_of, cone_of[rows]))
            duals = form.in_dual_cones(np.where(idle, 0, duals))
            idle |= duals == 0
            prices = prices_of(problem, duals)
        if not left.any():
            break
    return duals


@np.errstate(all="ignore")
def _newton(
    form: ConicForm, duals: Array, vanishing: Mask, idle: Mask, floor: Array, deadline: float
) -> Array:
    """Each multiplier moves in proportion to its size, and the `idle` ones stay at 0."""
    best = form.in_dual_cones(np.where(idle, 0, duals))
    if not vanishing.any():
        return best
    chart = _Chart(form.cones, np.where(idle, 0, duals), floor)
    columns = form.matrix[:, vanishing].T.tocsr()
    least = np.inf
    stalls = Stalls(share=_PROGRESS)
    for _ in range(_MOST_STEPS):
        duals, moves = chart.duals()
        duals[idle] = 0
        residual = form.costs[vanishing] + columns @ duals
        magnitudes = np.abs(form.costs[vanishing]) + abs(columns) @ np.abs(duals)
        residual[np.abs(residual) <= _CONVERGED * magnitudes] = 0
        steps = (columns @ sparse.diags_array(1.0 - idle) @ moves).tocsr()
        size = np.maximum(np.sqrt(steps.multiply(steps).sum(axis=1)), _TINY)
        error = float(np.abs(residual / size).max())
        if not np.isfinite(error):
            break
        stalls.record(error)
        if error < least:
            best = form.in_dual_cones(duals)
            least = error
        if error < _NEGLIGIBLE or stalls.count > _MOST_STALLS or time.monotonic() > deadline:
            break
        steps = sparse.diags_array(1 / size) @ steps
        damping = -_DAMPING * sparse.eye_array(len(size))
        system = sparse.block_array([[sparse.eye_array(len(duals)), steps.T], [steps, damping]])
        wanted = np.concatenate([np.zeros(len(duals)), -residual / size])
        try:
            chart.move(splu(system.tocsc(), **_QUASI_DEFINITE).solve(wanted)[: len(duals)])
        except RuntimeError:  # singular
            break
    return best


class _Chart:
    """A system of coordinates in which staying inside the dual cones means only keeping signs.

    In a curved cone, one entry is replaced by its distance from the boundary. A semidefinite
    matrix L L' moves to L (1 + S) L'.
    """

    def __init__(self, cones: list[Cones], duals: Array, floor: Array) -> None:
        self.cones = cones
        self.floor = floor
        self.point = duals.copy()
        self.signs = np.zeros(len(duals))
        self.flips = np.ones(len(duals))
        for kind, rows, _ in cones:
            if kind == "nonneg":
                self.signs[rows] = 1
            elif kind == "exp":
                self.signs[rows[0]] = -1
                self.signs[rows[2]] = 1
            elif kind == "power":
                self.signs[rows[:2]] = 1
                self.flips[rows[2]] = np.where(duals[rows[2]] < 0, -1, 1)
        self._keep_signs()
        for head, _, boundary, _, inward in self._boundaries():
            self.point[head] = inward * (self.flips[head] * duals[head] - boundary)
            self.signs[head] = 1
        self._keep_signs()

    def duals(self) -> tuple[Array, sparse.csr_array]:
        """The duals at the current point, and how they move with each scaled coordinate."""
        duals = self.point.copy()
        self._scales = np.abs(self.point) + self.floor
        diagonal = self.flips.copy()
        entries = []
        for head, tail, boundary, slopes, inward in self._boundaries():
            duals[head] = self.flips[head] * (boundary + inward * self.point[head])
            diagonal[head] *= inward
            if inward < 0:  # |w| <= boundary has a second side
                duals[head] = np.clip(duals[head], -boundary, boundary)
            self._scales[tail] += np.abs(duals[head]) * (self.signs[tail] == 0)
            heads = np.broadcast_to(head, tail.shape)
            entries.append(((self.flips[head] * slopes).ravel(), heads.ravel(), tail.ravel()))
        self._blocks = []
        for listed in (rows[:, 0] for kind, rows, _ in self.cones if kind == "psd"):
            duals[listed], block = _semidefinite_moves(self.point[listed], self.floor[listed].max())
            self.point[listed] = duals[listed]
            self._scales[listed] = 1
            diagonal[listed] = 0
            self._blocks.append((listed, block))
            across, along = np.meshgrid(listed, listed, indexing="ij")
            entries.append((block.ravel(), across.ravel(), along.ravel()))
        every = np.arange(len(duals))
        entries.append((diagonal, every, every))
        factors, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        moves = factors * self._scales[columns], (rows, columns)
        return duals, sparse.csr_array(moves, (len(duals), len(duals)))

    def move(self, step: Array) -> None:
        step = self._scales * step
        for listed, block in self._blocks:
            step[listed] = block @ step[listed]
        self.point += step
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


def _semidefinite_moves(listed: Array, floor: float) -> tuple[Array, Array]:
    """The nearest semidefinite L L', and the map from S to L S L', both as cones list them."""
    values, vectors = spectrum(listed)
    row, column, factor = triangle(len(listed))
    nearest = ((vectors * np.maximum(values, 0)) @ vectors.T)[row, column] * factor
    root = vectors * np.sqrt(np.maximum(values, floor))
    pairs = (
        root[row][:, row] * root[column][:, column] + root[row][:, column] * root[column][:, row]
    )
    return nearest, pairs * np.outer(factor, factor) / 2
