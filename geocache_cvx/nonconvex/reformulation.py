"""A problem that is not convex, in the form that is searched and that its bounds are about."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import ALMOST_ZERO, Array, Integers, Mask
from geocache_cvx.expressions.agreement import agrees_at_samples
from geocache_cvx.expressions.by_formula import FormulaDecomposition, per_file_variables
from geocache_cvx.expressions.conditions import Condition, Price, no_price
from geocache_cvx.expressions.decomposition import Unfaithful, unfaithful_on_error
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.expressions.internals import NEGATIVE_BASE, is_integer_variable
from geocache_cvx.expressions.problem import Problem
from geocache_cvx.separable.aggregated import AggregatedProblem
from geocache_cvx.separable.branching import Effort, least_costs
from geocache_cvx.separable.enclosures import MOST_ARGUMENTS
from geocache_cvx.separable.formulas import Applied, Formula, applied_in
from geocache_cvx.separable.functions import Fitted, JointMiss, Maximum, PowerOf, Reciprocal
from geocache_cvx.separable.levels import Ranking
from geocache_cvx.separable.ranges import limited
from geocache_cvx.separable.rounding import widened
from geocache_cvx.separable.separable import DenseSum
from geocache_cvx.separable.tree import NonconvexProblem

_FEW_LEVELS = 10  # ranges do not depend on the weights
_MOST_TIED_FILES = 2_000  # up to which a variable without limits is better left to the solver
_NEAR_ZERO = 1e-9  # of an argument's range
_BOXES = 200  # for each file, in the search for an argument's range
_SPARE_FILES = 100  # so that a library of one kind gets enough boxes too


class Detail(NamedTuple):
    """How finely a problem is searched.

    The `head` most popular files are never grouped. Prices are searched on `coarse` levels, and the
    answer and its bound are worked out on `fine` ones. The tree branches on files at most `splits`
    times. If a gap is left, local searches begin at `starts` further points.
    """

    head: int
    coarse: int
    fine: int
    splits: int
    starts: int


# By the number of continuous variables. Each makes a response several times as costly to prove.
_DETAILS = (
    Detail(head=100, coarse=150, fine=4_000, splits=12, starts=6),
    Detail(head=100, coarse=150, fine=2_000, splits=12, starts=6),
    Detail(head=100, coarse=100, fine=600, splits=12, starts=6),
    Detail(head=40, coarse=60, fine=150, splits=4, starts=3),
    Detail(head=15, coarse=40, fine=40, splits=0, starts=2),
)


class Obstacle(NamedTuple):
    """The reason why there can be no bound. `template` may have a place for the `culprit`."""

    template: str
    culprit: cp.Expression | None = None


class FormulaError(InputError):
    """A formula that cannot be bounded. `template` has a place for the `culprit`."""

    def __init__(self, template: str, culprit: cp.Expression | None) -> None:
        super().__init__(template.format("a formula"))
        self.template = template
        self.culprit = culprit


class Reformulation:
    """A user's `problem`, its `decomposition` by file, and the `nonconvex` arrays that come of it.

    The auxiliary variables in `per_file` become coordinates. The decomposition is compared with the
    user's expressions at sample points, since bounds rest on it.
    """

    def __init__(self, problem: Problem, per_file: Sequence[cp.Variable]) -> None:
        self.problem = problem
        listed = problem.conditions
        unpriced = {each.written.id for place in problem.unreported for each in listed[place]}
        with unfaithful_on_error():
            self.decomposition = decomposition = FormulaDecomposition(
                problem.loss, problem.constraints, problem.units, per_file, unpriced
            )
            block_problem = decomposition.compiled(problem.advice)
            if not agrees_at_samples(decomposition):
                raise Unfaithful("its rewriting has other values than cvxpy gives it")

        separable = block_problem.separable
        is_integer, is_integer_shared = decomposition.integer_variables()
        low = np.append(separable.low, separable.shared_low)
        high = np.append(separable.high, np.full(len(is_integer_shared), np.inf))
        tiers = len(problem.capacities)
        _, fitting = widened(0, problem.capacities / problem.file_sizes.min())
        high[:tiers] = np.minimum(high[:tiers], fitting)
        is_integer = np.append(is_integer, np.zeros(len(is_integer_shared), bool))
        files = AggregatedProblem(
            separable, np.arange(separable.files), separable.sums, low, high, is_integer
        )
        self.detail = _DETAILS[min(int((~is_integer).sum()), len(_DETAILS)) - 1]
        ranking = Ranking.of(separable, problem.file_sizes, self.detail.head)
        self._kinds = ranking.relaxed(files, ranking.levels(_FEW_LEVELS))
        self.nonconvex = NonconvexProblem(block_problem, files, ranking, is_integer_shared)
        self.limit(np.inf)

    def limit(self, ceiling: float) -> None:
        """Narrow the unknowns' ranges to where the loss can be under that `ceiling`."""
        if self.is_enclosable:
            ceiling = min(ceiling, self.nonconvex.ceiling)
            spans = self.decomposition.spans()
            self._kinds = kinds = limited(self.nonconvex.block_problem, self._kinds, spans, ceiling)
            files = self.nonconvex.files.within(kinds.low, kinds.high)
            self.nonconvex = replace(self.nonconvex, files=files, ceiling=ceiling)

    @classmethod
    def of(cls, problem: Problem) -> "Reformulation":
        """With as many variables as possible as coordinates, unless that leaves no bound."""
        per_file = per_file_variables(problem.units)
        reformulation = cls(problem, per_file)
        integers = list(filter(is_integer_variable, per_file))
        has_choice = len(integers) < len(per_file) and len(problem.file_sizes) <= _MOST_TIED_FILES
        if not (has_choice and reformulation.obstacle):
            return reformulation
        try:
            other = cls(problem, integers)
        except InputError:
            return reformulation
        return reformulation if other.obstacle else other

    def variables_at(self, values: Values, files: Integers | slice = slice(None)) -> Array:
        """Variables x `files`: their coordinates and shared unknowns, at the user's `values`."""
        point = self.decomposition.point(values)
        coordinates = np.asarray(point.x)[:, files]
        shared = np.repeat(np.nan_to_num(point.shared)[:, None], coordinates.shape[1], axis=1)
        return np.vstack([coordinates, shared])

    def prices(self, duals: Array, local_prices: Callable[[], Array]) -> Price:
        """For the user's conditions. The `local_prices` are only worked out if one is asked for."""
        local_prices = cache(local_prices)

        def price(condition: Condition) -> Array:
            if not condition.can_be_relaxed:
                return no_price(condition)
            multiplier = self.decomposition.price(condition.written, duals, local_prices())
            return condition.price(multiplier)

        return price

    @property
    def has_ties(self) -> bool:
        return bool(self.decomposition.tracer.ties)

    @property
    def obstacle(self) -> Obstacle | None:
        if ties := self.decomposition.tracer.ties:
            return Obstacle(
                "{} could not be shown convex, and does not split by file", ties[0].atom
            )
        for node in self._without_fit():
            written = self.decomposition.tracer.written.get(node)
            return Obstacle("{} has too many arguments to be fitted", written)
        if not self.is_enclosable:
            return Obstacle(f"a function has over {MOST_ARGUMENTS} arguments for one file")
        if not (self.is_limited or self.problem.auxiliaries):
            return Obstacle("no limits were found for a sum over files inside a formula")
        if not self.is_limited:
            return Obstacle("a variable of the terms has no limits; give it bounds=[low, high]")
        return None

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite([self._kinds.low, self._kinds.high]).all())

    def require_defined(self) -> None:
        """Refuse a formula that may divide by zero, or that cvxpy would misread."""
        for node, lowest, highest in self._ranges((Reciprocal, PowerOf)):
            written = self.decomposition.tracer.written.get(node)
            function = node.function
            if isinstance(function, Reciprocal) and ((lowest <= 0) & (highest >= 0)).any():
                raise FormulaError(
                    "{} can divide by zero, or could not be shown not to. Keep the divisor away "
                    "from 0, by a constraint on each file, by a variable's bounds, or as "
                    "cp.maximum(divisor, 1e-6)",
                    written,
                )
            is_odd = isinstance(function, PowerOf) and function.exponent > 1 and not function.even
            if is_odd and written is not None and not written.is_dcp() and (lowest < 0).any():
                raise FormulaError(NEGATIVE_BASE, written)

    def require_finite(self) -> None:
        """Refuse a formula with a part that can be infinite, as log(x) is at 0."""
        for node, lowest, highest in self._ranges(object):
            if node.function.has_pole and (lowest <= _NEAR_ZERO * highest).any():
                raise FormulaError(
                    "{} can be infinite, so the formula has no enclosure. Keep its argument away "
                    "from 0; for x * log(x), write -cp.entr(x)",
                    self.decomposition.tracer.written.get(node),
                )

    @property
    def is_enclosable(self) -> bool:
        return not self._without_fit() and all(
            sum(bool(arg.terms) for arg in node.args) <= MOST_ARGUMENTS
            for node in self._kinds.separable.applied
            if not isinstance(node.function, JointMiss)
        )

    def _without_fit(self) -> list[Applied]:
        applied = self._kinds.separable.applied
        return [n for n in applied if isinstance(n.function, Fitted) and n.function.fit is None]

    def _ranges(self, kinds: type | tuple[type, ...]) -> Iterator[tuple[Applied, Array, Array]]:
        """For functions of those `kinds`: the range of the argument, at each file that uses it."""
        aggregate = self._kinds
        if not (self.is_limited and self.is_enclosable):
            return
        for node in aggregate.separable.applied:
            if isinstance(node.function, kinds) and not isinstance(node.function, Maximum):
                used = _users(aggregate, node)
                lowest, highest = (
                    sign * _least(aggregate, node.args[0] * sign) for sign in (1.0, -1.0)
                )
                margin = _NEAR_ZERO * (highest - lowest) * isinstance(node.function, PowerOf)
                yield node, (lowest + margin)[used], highest[used]


def _least(aggregate: AggregatedProblem, formula: Formula) -> Array:
    """A lower bound on `formula`, for each stand-in. The search ends once its sign is known."""
    cost = aggregate.cost_of(formula)
    box = aggregate.box()
    rough = least_costs(aggregate, cost, box, box[0], Effort(np.full(aggregate.count, np.inf), 0))
    if (rough.lower > 0).all():
        return rough.lower
    slack = np.where(np.isfinite(rough.upper), np.abs(rough.upper), 1) * _NEAR_ZERO + ALMOST_ZERO
    slack[rough.upper < 0] = np.inf
    effort = Effort(slack, _BOXES * (aggregate.count + _SPARE_FILES))
    return least_costs(aggregate, cost, box, rough.x, effort).lower


def _users(aggregate: AggregatedProblem, node: Applied) -> Mask:
    """The stand-ins whose totals or local constraints have `node` in them."""
    used = np.zeros(aggregate.count, bool)
    for each in aggregate.sums:
        if node in applied_in([each.node]):
            used[slice(None) if isinstance(each, DenseSum) else each.files] |= each.weights != 0
    for local in aggregate.separable.local_constraints:
        if node in applied_in(local.excess.terms):
            used |= True if local.files is None else local.files[aggregate.members]
    return used
