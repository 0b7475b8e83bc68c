"""Sums, products with matrices, maxima and norms.

Across a file's own entries, such as its tiers, these give a formula. Across files they give totals,
for which a maximum or a norm needs one shared unknown z.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.expressions.elementwise import Rewrite, Rewrites
from geocache_cvx.expressions.filewise import MOST_ROWS, Filewise, NotSeparable, joined, mapped
from geocache_cvx.expressions.internals import GeoMean, Pnorm, Sum, exponent, mean_weights
from geocache_cvx.expressions.planes import Planes, Slopes, signs_of
from geocache_cvx.expressions.separable_builder import SeparableBuilder, multipliers_of
from geocache_cvx.separable.formulas import Formula
from geocache_cvx.separable.functions import Share
from geocache_cvx.separable.responses import Responses

Traced: TypeAlias = Filewise | cp.Expression
_MOST_COLUMNS = 4  # that are reduced over files one by one, since each needs a shared unknown


class Reduced(NamedTuple):
    """What a reduction has become. One with a kink says where its `slopes` can be read."""

    traced: Traced
    slopes: Slopes | None = None


class Reductions:
    """The rewriting of atoms that reduce an array.

    The z of a maximum or a norm is only an upper bound, which a convex problem presses down to the
    true value. Any other problem needs `is_exact`, and then such atoms raise NotSeparable.
    """

    def __init__(
        self, builder: SeparableBuilder, planes: Planes, *, is_exact: bool = False
    ) -> None:
        self.builder = builder
        self.planes = planes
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
        if len(x.shape) > 2 or isinstance(getattr(atom, "axis", None), tuple):
            raise NotSeparable
        signs: Slopes = lambda _: np.ones(())  # noqa: E731
        if isinstance(atom, cp.norm1 | cp.norm_inf):
            x = mapped(self.rewrites.size_of(atom.args[0]), [x])
            signs = signs_of(atom.args[0], x)
        traced, slopes = self._along_axis(atom, x)
        if slopes is not None:
            self.planes.add_kink(atom, lambda responses: [signs(responses) * slopes(responses)])
        elif not isinstance(atom, Sum):
            self.planes.add_smooth(atom, [x])
        return traced

    def _along_axis(self, atom: cp.Expression, x: Filewise) -> Reduced:
        axis = getattr(atom, "axis", None)
        if axis is None or len(x.shape) < 2:
            if isinstance(atom, Sum) and len(x.shape) == 2:  # first along the shorter axis
                x = x if x.shape[0] <= x.shape[1] else x.arranged(np.transpose)
            return self._over_files(atom, x)
        if axis == 0:
            return self._by_column(atom, x)
        traced, slopes = self._by_column(atom, x.arranged(np.transpose))
        return Reduced(traced, slopes and (lambda responses: slopes(responses).T))

    def _by_column(self, atom: cp.Expression, x: Filewise) -> Reduced:
        if isinstance(atom, Sum):
            return Reduced(self.product(np.broadcast_to(1.0, (1, x.shape[0])), x))
        if x.has_one_file_per_column:
            return self._within_file(atom, x)
        if x.shape[1] > _MOST_COLUMNS:
            raise NotSeparable
        columns = [self._over_files(atom, each) for each in x.arranged(np.transpose).rows()]
        traced = cp.hstack([column.traced for column in columns])
        readers = [column.slopes for column in columns if column.slopes]
        if not readers:
            return Reduced(traced)
        return Reduced(traced, lambda responses: np.array([read(responses) for read in readers]).T)

    def _within_file(self, atom: cp.Expression, x: Filewise) -> Reduced:
        rewrites = self.rewrites
        known: dict[type, Rewrite] = {
            cp.max: rewrites.maximum,
            cp.min: rewrites.minimum,
            cp.log_sum_exp: rewrites.log_sum_exp,
            cp.norm1: lambda *row: reduce(operator.add, row),
            cp.norm_inf: rewrites.maximum,
        }
        is_length = isinstance(atom, Pnorm) and exponent(atom) == 2
        if not (is_length or type(atom) in known):
            raise NotSeparable
        array = mapped(rewrites.norm if is_length else known[type(atom)], x.rows())
        if isinstance(atom, cp.log_sum_exp):
            return Reduced(array)
        if isinstance(atom, cp.norm1) or (x.shape[0] == 1 and not is_length):
            return Reduced(array, _ones(x))
        return Reduced(array, lambda responses: array.gathered(responses.plane))

    def _over_files(self, atom: cp.Expression, x: Filewise) -> Reduced:
        if isinstance(atom, Sum):
            return Reduced(self._total(x))
        if isinstance(atom, cp.norm1):
            return Reduced(self._total(x), _ones(x))
        if isinstance(atom, cp.max | cp.norm_inf):
            return self._largest(x)
        if isinstance(atom, cp.min):
            largest, slopes = self._largest(mapped(operator.neg, [x]))
            return Reduced(-largest, slopes)  # type: ignore[operator]
        if isinstance(atom, cp.sum_largest):
            return self._sum_largest(x, float(atom.k))
        if isinstance(atom, cp.log_sum_exp):
            return Reduced(self._log_sum_exp(x))
        if isinstance(atom, Pnorm):
            return self._norm(x, exponent(atom))
        if isinstance(atom, GeoMean) and atom.args[0].ndim == 1:
            return Reduced(self._geometric_mean(x, mean_weights(atom)))
        if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant():
            squares = mapped(lambda each: self.rewrites.power(each, 2), [x])
            return Reduced(self._total(squares) / float(np.sum(atom.args[1].value)))
        raise NotSeparable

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

    def _largest(self, x: Filewise) -> Reduced:
        """The least z with every x <= z."""
        z, variable = self._shared(x, np.max)
        local_constraints = self.builder.require(mapped(lambda each: each - z, [x]))

        def slopes(responses: Responses) -> Array:
            return multipliers_of(local_constraints, x.shape, responses.multipliers) + ALMOST_ZERO

        return Reduced(variable, slopes)

    def _sum_largest(self, x: Filewise, count: float) -> Reduced:
        """The least count * z + sum (x - z)^+."""
        if count >= x.file.size:
            return Reduced(self._total(x), _ones(x))
        rank = x.file.size - int(np.ceil(count))
        z, variable = self._shared(x, lambda entries: np.partition(entries, rank)[rank])
        above = mapped(lambda each: self.rewrites.maximum(each - z, Formula()), [x])
        traced = count * variable + self._total(above)
        return Reduced(traced, lambda responses: above.gathered(responses.plane)[0])

    def _log_sum_exp(self, x: Filewise) -> cp.Expression:
        """The least z - 1 + log n + mean exp(x - z), over n entries."""
        n = x.file.size
        z, variable = self._shared(x, lambda entries: logsumexp(entries) - np.log(n))
        total = self._total(mapped(lambda each: self.builder.applied(Share(), each - z), [x]))
        return variable - 1 + np.log(n) + total / n

    def _norm(self, x: Filewise, p: float) -> Reduced:
        """A power mean is the best z (1 - 1/p) + mean |x| ** p / (p z ** (p - 1)), by Young."""
        n = x.file.size
        z, variable = self._shared(x, lambda entries: _power_mean(entries, p), low=0)
        powers = mapped(lambda each: self.rewrites.power_over(each, z, p), [x])
        traced = n ** (1 / p) * ((1 - 1 / p) * variable + self._total(powers) / (p * n))

        def slopes(responses: Responses) -> Array:
            point = responses.point()
            shares = x.values(point) / (n ** (1 / p) * point.of(z) + ALMOST_ZERO)
            return np.asarray(np.sign(shares) * np.abs(shares) ** (p - 1))

        return Reduced(traced, slopes if p > 1 else None)

    def _geometric_mean(self, x: Filewise, weights: Array) -> cp.Expression:
        """The largest z + sum weight * z log(x / z)."""
        used = np.flatnonzero(weights)
        x = x.arranged(lambda each: each[used])
        weights = weights[used]
        z, variable = self._shared(x, lambda entries: np.exp(weights @ np.log(entries)), low=0)
        logs = mapped(lambda each: -self.rewrites.rel_entr(z, each), [x])
        return variable + self.builder.summed(weights[None], logs)[0]


def _ones(x: Filewise) -> Slopes:
    return lambda _: np.ones(x.shape)


def _power_mean(entries: Array, p: float) -> float:
    logs = p * np.log(np.abs(entries))
    return float(np.exp((logsumexp(logs) - np.log(len(entries))) / p))


def _weighted(weights: Any) -> Rewrite:
    return lambda *row: reduce(operator.add, map(operator.mul, row, map(float, weights)))


def _stacked(rows: list[Any]) -> Any:
    return rows[0][None] if len(rows) == 1 else np.stack(rows)
