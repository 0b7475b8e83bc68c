"""Local optima of a problem that is not convex, on a sketch of the library, from many starts.

Tier by tier, a search cannot trade between tiers under a budget or a floor. SciPy's SLSQP moves all
tiers at once, and is quick on a few dozen groups. Its answers are only starts, and prove nothing.
"""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import minimize

from geocache_cvx.common.values import Array
from geocache_cvx.engine.groups import Groups
from geocache_cvx.engine.guessing import completed
from geocache_cvx.proofs.formulas import Coordinate, Evaluation, Formula, Node, Shared
from geocache_cvx.proofs.problem import Decomposed

MOST_UNKNOWNS = 300
_EDGE = 1e-9  # a logarithm has no slope at 0


class Scout:
    """`shares` is each group's share of the requests, by which its unknowns are scaled."""

    def __init__(self, problem: Decomposed, groups: Groups, shares: Array) -> None:
        separable, form = problem.separable, problem.coupling
        self.problem, self.groups = problem, groups
        self._members = groups.members([*separable.inner_data()])
        self._weights: dict[Node, Any] = {}
        for each in separable.sums:
            part = each.by_group(1.0, groups.label, (separable.totals, groups.count)).toarray()
            self._weights[each.node] = self._weights.get(each.node, 0) + part
        self._others = np.setdiff1d(np.arange(len(form.costs)), problem.inputs)
        self._entries, self._matrix = len(separable.low) * groups.count, form.matrix.toarray()
        free = np.full(len(self._others), np.inf)
        low = np.where(separable.high == 1, _EDGE, separable.low)
        self._low = np.concatenate([np.repeat(low, groups.count), separable.shared_low, -free])
        self._high = np.full(len(self._low), np.inf)
        self._high[: self._entries] = np.repeat(separable.high, groups.count)
        self._units = np.ones(len(self._low))
        self._units[: self._entries] = np.tile(np.maximum(shares, 1e-3) ** -0.5, len(low))
        self._last: tuple[bytes, Any] = b"", None

    @staticmethod
    def can_take(problem: Decomposed, groups: Groups) -> bool:
        is_linear = all(cones.kind in ("zero", "nonneg") for cones in problem.coupling.cones)
        unknowns = len(problem.separable.low) * groups.count + len(problem.coupling.costs)
        return is_linear and unknowns <= MOST_UNKNOWNS

    def descended(self, placement: Array) -> tuple[float, float, Array]:
        """From a `placement` by group: the worst breach, the loss, and the placement reached."""
        guess = completed(self.problem.separable, placement, self._members)
        start = np.concatenate([guess.x.ravel(), guess.shared, np.zeros(len(self._others))])
        start = np.clip(start, self._low, self._high) / self._units
        rows, slopes, is_equality = self._rows(start)
        sizes = np.linalg.norm(slopes, axis=1)
        sizes = np.where(sizes > 0, sizes, np.maximum(np.abs(rows), 1))

        def part(which: Any) -> dict[str, Any]:
            return {
                "fun": lambda v: (self._rows(v)[0] / sizes)[which],
                "jac": lambda v: (self._rows(v)[1] / sizes[:, None])[which],
            }

        kinds = {"eq": np.flatnonzero(is_equality), "ineq": np.flatnonzero(~is_equality)[1:]}
        with warnings.catch_warnings(action="ignore"):
            found = minimize(
                x0=start,
                **part(0),
                method="SLSQP",
                bounds=np.column_stack([self._low, self._high]) / self._units[:, None],
                constraints=[{"type": kind, **part(at)} for kind, at in kinds.items() if len(at)],
                options={"ftol": 1e-10, "maxiter": 150},
            ).x
        rows = np.nan_to_num(self._rows(found)[0], nan=np.inf)
        breach = (np.where(is_equality, np.abs(rows), -rows) / sizes)[1:].max(initial=0)
        x = (found * self._units)[: placement.size].reshape(placement.shape)
        return float(breach), float(rows[0]), np.nan_to_num(x)

    def _rows(self, scaled: Array) -> tuple[Array, Array, Any]:
        """The loss and then every constraint's slack; their gradients; which are equalities."""
        if self._last[0] != scaled.tobytes():
            with np.errstate(all="ignore"):
                self._last = scaled.tobytes(), self._computed(scaled * self._units)
        return self._last[1]  # type: ignore[no-any-return]

    def _computed(self, v: Array) -> tuple[Array, Array, Any]:
        problem, form, rest = self.problem, self.problem.coupling, v[self._entries :]
        x = v[: self._entries].reshape(-1, self.groups.count)
        point = Evaluation(x, rest[: len(problem.shared)], self._members)
        u, moves = np.zeros(len(form.costs)), np.zeros((len(form.costs), len(v)))
        plain = np.concatenate([problem.shared, self._others])
        u[plain], moves[plain, self._entries + np.arange(len(rest))] = rest, 1
        for node, weights in self._weights.items():
            values, slopes = self._tangent(point, Formula({node: 1.0}), len(v))
            u[problem.totals] += weights @ values
            moves[problem.totals] += weights @ slopes
        is_zero = np.zeros(len(form.sides), bool)
        for cones in form.cones:
            is_zero[cones.rows] = cones.kind == "zero"
        parts = [(form.costs[None] @ u, form.costs[None] @ moves, np.zeros(1, bool))]
        parts.append((form.sides - self._matrix @ u, -self._matrix @ moves, is_zero))
        for rule in problem.separable.rules:
            values, slopes = self._tangent(point, -rule.excess, len(v))
            held = slice(None) if rule.files is None else rule.files[self._members]
            parts.append((values[held], slopes[held], np.full(len(values), rule.equality)[held]))
        rows, slopes, equalities = map(np.concatenate, zip(*parts, strict=True))
        return rows, np.clip(slopes * self._units, -1e12, 1e12), equalities

    def _tangent(self, point: Evaluation, formula: Formula, unknowns: int) -> tuple[Array, Array]:
        """The value in each group, and its gradient along all unknowns."""
        every = np.arange(self.groups.count)
        slopes = np.zeros((len(every), unknowns))
        for node, slope in point.gradient(formula).items():
            if isinstance(node, Coordinate):
                slopes[every, node.index * len(every) + every] = slope
            elif isinstance(node, Shared):
                slopes[:, self._entries + node.index] = slope
        return np.broadcast_to(point.of(formula), len(every)), slopes
