"""From a question that is not convex to the problem that is searched, and that proofs are about."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import ALMOST_ZERO, Array, Mask
from geocache_cvx.expressions.agreement import agrees_at_samples
from geocache_cvx.expressions.by_formula import FormulaDecomposition, per_file_variables
from geocache_cvx.expressions.decomposition import Unfaithful, unfaithful_on_error
from geocache_cvx.expressions.internals import NEGATIVE_BASE, is_whole
from geocache_cvx.expressions.question import Question
from geocache_cvx.separable.branching import Effort, least_costs
from geocache_cvx.separable.enclosures import MOST_ARGUMENTS
from geocache_cvx.separable.formulas import Applied, Formula, applied_in
from geocache_cvx.separable.functions import Fitted, JointMiss, Maximum, PowerOf, Reciprocal
from geocache_cvx.separable.levels import Ranking
from geocache_cvx.separable.ranges import limited
from geocache_cvx.separable.rounding import widened
from geocache_cvx.separable.separable import DenseSum
from geocache_cvx.separable.sketch import Sketch
from geocache_cvx.separable.tree import NonconvexProblem

_FEW_LEVELS = 10  # ranges do not depend on the weights
_MOST_TIED_FILES = 2_000  # up to which a variable without limits is better left to the solver
_NEAR_ZERO = 1e-9  # of an argument's range
_BOXES = 200  # for each file, in the search for an argument's range
_SPARE_FILES = 100  # so that a library of one kind gets enough boxes too


class Detail(NamedTuple):
    """How finely a problem is searched.

    So many `head` files stay alone. Prices are searched on `coarse` levels, and the answer and
    its bound are worked out on `fine` ones. Files are split so many times, before other `starts`.
    """

    head: int
    coarse: int
    fine: int
    splits: int
    starts: int


# By the number of sides that are not whole. Each makes a response several times as costly to prove.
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


class Posed:
    """A `question` as a `problem` that proofs are about, by way of a checked `decomposition`."""

    def __init__(self, question: Question, long: Sequence[cp.Variable]) -> None:
        self.question = question
        listed = question.conditions
        unpriced = {each.written.id for place in question.unreported for each in listed[place]}
        with unfaithful_on_error():
            self.decomposition = decomposition = FormulaDecomposition(
                question.loss, question.constraints, question.units, long, unpriced
            )
            decomposed = decomposition.compiled(question.advice)
            if not agrees_at_samples(decomposition):
                raise Unfaithful("its rewriting has other values than cvxpy gives it")

        separable = decomposed.separable
        whole, whole_shared = decomposition.whole_sides()
        low = np.append(separable.low, separable.shared_low)
        high = np.append(separable.high, np.full(len(whole_shared), np.inf))
        tiers = len(question.capacities)
        _, fitting = widened(0, question.capacities / question.file_sizes.min())
        high[:tiers] = np.minimum(high[:tiers], fitting)
        whole = np.append(whole, np.zeros(len(whole_shared), bool))
        files = Sketch(separable, np.arange(separable.files), separable.sums, low, high, whole)
        self.detail = _DETAILS[min(int((~whole).sum()), len(_DETAILS)) - 1]
        ranking = Ranking.of(separable, question.file_sizes, self.detail.head)
        self._kinds = ranking.relaxed(files, ranking.levels(_FEW_LEVELS))
        self.problem = NonconvexProblem(decomposed, files, ranking, whole_shared)
        self.limit(np.inf)

    def limit(self, ceiling: float) -> None:
        """Narrow the unknowns' ranges to where the loss can be under that `ceiling`."""
        if self.is_enclosable:
            ceiling = min(ceiling, self.problem.ceiling)
            spans = self.decomposition.spans()
            self._kinds = kinds = limited(self.problem.decomposed, self._kinds, spans, ceiling)
            files = self.problem.files.within(kinds.low, kinds.high)
            self.problem = replace(self.problem, files=files, ceiling=ceiling)

    @classmethod
    def of(cls, question: Question) -> "Posed":
        """With every variable that can be a coordinate as one, unless that leaves no bound."""
        long = per_file_variables(question.units)
        posed = cls(question, long)
        needed = list(filter(is_whole, long))
        if (
            posed.obstacle
            and len(needed) < len(long)
            and len(question.file_sizes) <= _MOST_TIED_FILES
        ):
            try:
                other = cls(question, needed)
            except InputError:
                return posed
            return posed if other.obstacle else other
        return posed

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
        if not (self.is_limited or self.question.auxiliaries):
            return Obstacle("no limits were found for a sum over files inside a formula")
        if not self.is_limited:
            return Obstacle("a variable of the terms has no limits; give it bounds=[low, high]")
        return None

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite([self._kinds.low, self._kinds.high]).all())

    def require_defined(self) -> None:
        """Refuse a formula that can divide by zero, or that cvxpy would misread."""
        for node, lowest, highest in self._ranges((Reciprocal, PowerOf)):
            written = self.decomposition.tracer.written.get(node)
            function = node.function
            if isinstance(function, Reciprocal) and ((lowest <= 0) & (highest >= 0)).any():
                raise FormulaError(
                    "{} can divide by zero. Keep the divisor away from 0, by a constraint on each "
                    "file, by a variable's bounds, or as cp.maximum(divisor, 1e-6)",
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
        sketch = self._kinds
        if not (self.is_limited and self.is_enclosable):
            return
        for node in sketch.separable.applied:
            if isinstance(node.function, kinds) and not isinstance(node.function, Maximum):
                used = _users(sketch, node)
                lowest, highest = (
                    sign * _least(sketch, node.args[0] * sign) for sign in (1.0, -1.0)
                )
                margin = _NEAR_ZERO * (highest - lowest) * isinstance(node.function, PowerOf)
                yield node, (lowest + margin)[used], highest[used]


def _least(sketch: Sketch, formula: Formula) -> Array:
    """At most the least of `formula`, for each stand-in. The search ends once its sign is known."""
    cost = sketch.cost_of(formula)
    box = sketch.box()
    rough = least_costs(sketch, cost, box, box[0], Effort(np.full(sketch.count, np.inf), 0))
    if (rough.lower > 0).all():
        return rough.lower
    slack = np.where(np.isfinite(rough.upper), np.abs(rough.upper), 1) * _NEAR_ZERO + ALMOST_ZERO
    slack[rough.upper < 0] = np.inf
    effort = Effort(slack, _BOXES * (sketch.count + _SPARE_FILES))
    return least_costs(sketch, cost, box, rough.x, effort).lower


def _users(sketch: Sketch, node: Applied) -> Mask:
    """The stand-ins whose totals or rules have `node` in them."""
    used = np.zeros(sketch.count, bool)
    for each in sketch.sums:
        if node in applied_in([each.node]):
            used[slice(None) if isinstance(each, DenseSum) else each.files] |= each.weights != 0
    for rule in sketch.separable.rules:
        if node in applied_in(rule.excess.terms):
            used |= True if rule.files is None else rule.files[sketch.members]
    return used
