"""Sums, products with matrices, maxima and norms.

Across a file's own entries, such as its tiers, these give a formula. Across files they give totals,
for which a maximum or a norm needs one shared unknown z.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.elementwise import Rewrite, Rewrites
from geocache_cvx.expressions.filewise import MOST_ROWS, Filewise, NotSeparable, joined, mapped
from geocache_cvx.expressions.internals import GeoMean, Pnorm, Sum, exponent, mean_weights
from geocache_cvx.expressions.separable_builder import SeparableBuilder
from geocache_cvx.proofs.formulas import Formula
from geocache_cvx.proofs.functions import Share

Traced: TypeAlias = Filewise | cp.Expression
OverFiles = Callable[[Filewise], cp.Expression]
_MOST_COLUMNS = 4  # that are reduced over files one by one, since each needs a shared unknown


class Reductions:
    """The rewriting of atoms that reduce an array.

    A shared unknown has its true value only in a convex problem. If `is_exact`, none is used.
    """

    def __init__(self, builder: SeparableBuilder, *, is_exact: bool = False) -> None:
        self.builder = builder
        self.rewrites = Rewrites(builder)
        self._is_exact = is_exact

    def product(self, weights: Any, x: Filewise) -> Traced:
        """weights @ x, for two matrices."""
        if x.has_one_file_per_column and weights.shape[0] <= MOST_ROWS:
            dense = weights.toarray() if sparse.issparse(weights) else weights
            return joined([mapped(_weighted(row), x.rows()) for row in dense], _stacked)
        if x.shape[1] <= MOST_ROWS:
            columns = x.arranged(np.transpose).rows()
            return cp.vstack([self.builder.summed(weights, column) for column in columns]).T
        spread = sparse.kron(weights, sparse.eye_array(x.shape[1]), format="csc")
        totals = self.builder.summed(spread, x.arranged(np.ravel))
        return cp.reshape(totals, (weights.shape[0], x.shape[1]), order="C")

    def reduced(self, atom: cp.Expression, x: Filewise) -> Traced:
        """`atom` of `x`, as a vector with an entry for each entry of `atom`."""
        axis = getattr(atom, "axis", None)
        if len(x.shape) > 2 or isinstance(axis, tuple):
            raise NotSeparable
        if axis is not None and len(x.shape) == 2:
            x = x if axis == 0 else x.arranged(np.transpose)
        elif isinstance(atom, Sum) and len(x.shape) == 2:  # first along the shorter axis
            x = x if x.shape[0] <= x.shape[1] else x.arranged(np.transpose)
            return self._total(x)
        else:
            return self._over_files(atom)(x)
        if isinstance(atom, Sum):
            return self.product(np.broadcast_to(1.0, (1, x.shape[0])), x)
        if x.has_one_file_per_column:
            return mapped(self._within_file(atom), x.rows())
        if x.shape[1] > _MOST_COLUMNS:
            raise NotSeparable
        return cp.hstack([*map(self._over_files(atom), x.arranged(np.transpose).rows())])

    def _within_file(self, atom: cp.Expression) -> Rewrite:
        rewrites = self.rewrites
        size = rewrites.size_of(atom.args[0])
        if isinstance(atom, Pnorm) and exponent(atom) == 2:
            return rewrites.norm
        known: dict[type, Rewrite] = {
            cp.max: rewrites.maximum,
            cp.min: rewrites.minimum,
            cp.log_sum_exp: rewrites.log_sum_exp,
            cp.norm1: lambda *row: reduce(operator.add, map(size, row)),
            cp.norm_inf: lambda *row: rewrites.maximum(*map(size, row)),
        }
        if type(atom) not in known:
            raise NotSeparable
        return known[type(atom)]

    def _over_files(self, atom: cp.Expression) -> OverFiles:
        rewrites = self.rewrites
        size = rewrites.size_of(atom.args[0])
        if isinstance(atom, Pnorm):
            return lambda x: self._norm(x, exponent(atom))
        if isinstance(atom, GeoMean) and atom.args[0].ndim == 1:
            return lambda x: self._geometric_mean(x, mean_weights(atom))
        if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant():
            below = float(np.sum(atom.args[1].value))
            return lambda x: self._total(mapped(lambda each: rewrites.power(each, 2), [x])) / below
        known: dict[type, OverFiles] = {
            Sum: self._total,
            cp.max: self._largest,
            cp.min: lambda x: -self._largest(mapped(operator.neg, [x])),
            cp.norm1: lambda x: self._total(mapped(size, [x])),
            cp.norm_inf: lambda x: self._largest(mapped(size, [x])),
            cp.log_sum_exp: self._log_sum_exp,
            cp.sum_largest: lambda x: self._sum_largest(x, float(atom.k)),
        }
        if type(atom) not in known:
            raise NotSeparable
        return known[type(atom)]

    def _total(self, x: Filewise) -> cp.Expression:
        if len(x.shape) == 2 and x.has_one_file_per_column:
            x = mapped(_weighted(np.ones(x.shape[0])), x.rows())
        flat = x.arranged(lambda each: each.reshape(-1))
        return self.builder.summed(np.broadcast_to(1.0, (1, flat.file.size)), flat)[0]

    def _shared(
        self, x: Filewise, best: Callable[[Array], Any], low: float = -np.inf
    ) -> tuple[Formula, cp.Variable]:
        """A new shared unknown, whose `best` value follows from the entries of `x`."""
        if self._is_exact:
            raise NotSeparable
        self.builder.spans[len(self.builder.shared)] = x
        return self.builder.new_shared(lambda point, _: float(best(x.values(point).ravel())), low)

    def _largest(self, x: Filewise) -> cp.Expression:
        """The least z with every x <= z."""
        z, variable = self._shared(x, np.max)
        self.builder.require(mapped(lambda each: each - z, [x]))
        return variable

    def _sum_largest(self, x: Filewise, count: float) -> cp.Expression:
        """The least count * z + sum (x - z)^+."""
        if count >= x.file.size:
            return self._total(x)
        rank = x.file.size - int(np.ceil(count))
        z, variable = self._shared(x, lambda entries: np.partition(entries, rank)[rank])
        above = mapped(lambda each: self.rewrites.maximum(each - z, Formula()), [x])
        return count * variable + self._total(above)

    def _log_sum_exp(self, x: Filewise) -> cp.Expression:
        """The least z - 1 + log n + mean exp(x - z), over n entries."""
        n = x.file.size
        z, variable = self._shared(x, lambda entries: logsumexp(entries) - np.log(n))
        total = self._total(mapped(lambda each: self.builder.applied(Share(), each - z), [x]))
        return variable - 1 + np.log(n) + total / n

    def _norm(self, x: Filewise, p: float) -> cp.Expression:
        """A power mean is the best z (1 - 1/p) + mean |x| ** p / (p z ** (p - 1)), by Young."""
        n = x.file.size
        z, variable = self._shared(x, lambda entries: _power_mean(entries, p), low=0)
        powers = mapped(lambda each: self.rewrites.power_over(each, z, p), [x])
        return n ** (1 / p) * ((1 - 1 / p) * variable + self._total(powers) / (p * n))

    def _geometric_mean(self, x: Filewise, weights: Array) -> cp.Expression:
        """The largest z + sum weight * z log(x / z)."""
        used = np.flatnonzero(weights)
        x = x.arranged(lambda each: each[used])
        weights = weights[used]
        z, variable = self._shared(x, lambda entries: np.exp(weights @ np.log(entries)), low=0)
        logs = mapped(lambda each: -self.rewrites.rel_entr(z, each), [x])
        return variable + self.builder.summed(weights[None], logs)[0]


def _power_mean(entries: Array, p: float) -> float:
    logs = p * np.log(np.abs(entries))
    return float(np.exp((logsumexp(logs) - np.log(len(entries))) / p))


def _weighted(weights: Any) -> Rewrite:
    return lambda *row: reduce(operator.add, map(operator.mul, row, map(float, weights)))


def _stacked(rows: list[Any]) -> Any:
    return rows[0][None] if len(rows) == 1 else np.stack(rows)
