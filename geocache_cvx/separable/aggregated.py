"""A problem that need not be convex, on a few stand-ins for its files.

A file's unknowns are its coordinates, and then a copy of each shared unknown. Together they are
the *variables* of its box.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Integers, Mask
from geocache_cvx.separable import enclosures
from geocache_cvx.separable.enclosures import Enclosure
from geocache_cvx.separable.formulas import (
    Applied,
    Coordinate,
    Evaluation,
    Formula,
    Node,
    Shared,
    TrueValues,
    at,
    is_number,
)
from geocache_cvx.separable.functions import Product
from geocache_cvx.separable.rounding import DATA_ROUNDING
from geocache_cvx.separable.separable import DenseSum, LocalConstraint, Separable, SparseSum

RULE_ROUNDING = 1e-11  # of the size of its parts: by so much a point may break a local constraint
_LEAST_IMPORTANCE = 1e-3  # so that a stand-in without weight is not searched for ever
_PROPORTIONAL = 1e-15  # two rows of factors that differ by rounding alone


class Cost(NamedTuple):
    """What each stand-in pays: `formula`, whose factors are by stand-in and not by file."""

    formula: Formula

    def of(self, values: Evaluation, owner: Any) -> Array:
        """At the points that `values` has, each of which belongs to that stand-in in `owner`."""
        total: Array = np.zeros(np.size(values.x[0])) + at(self.formula.offset, owner)
        for node, factor in self.formula.terms.items():
            weight = at(factor, owner)
            total += np.where(weight == 0, 0, weight * values.of_node(node))
        return total


@dataclass(frozen=True, eq=False)
class AggregatedProblem:
    """A library in which a few stand-ins take the place of all files.

    Stand-in i has the data of file `members[i]`, and its own weights in `sums`.

    The variables run from `low` to `high`, and `is_integer` marks the integer ones.
    """

    separable: Separable
    members: Integers
    sums: Sequence[DenseSum | SparseSum]
    low: Array
    high: Array
    is_integer: Mask

    @property
    def count(self) -> int:
        return len(self.members)

    @property
    def coordinates(self) -> int:
        """The number of variables that are a file's own."""
        return len(self.separable.low)

    def box(self) -> tuple[Array, Array]:
        """Both corners, as variables x stand-ins."""
        low, high = (np.repeat(end[:, None], self.count, 1) for end in (self.low, self.high))
        return low, high

    def within(self, low: Array, high: Array) -> "AggregatedProblem":
        return replace(self, low=low, high=high)

    def cost_of(self, formula: Formula) -> Cost:
        """A `formula` of the files, as what each stand-in pays."""
        terms = {node: at(factor, self.members) for node, factor in formula.terms.items()}
        return Cost(Formula(terms, at(formula.offset, self.members)))

    def cost(self, prices: Array, copy_prices: Array) -> Cost:
        """At `prices` for the totals, and `copy_prices` (shared x stand-ins) for the copies."""
        formula = Formula({Shared(index): row for index, row in enumerate(copy_prices)})
        for each in self.sums:
            formula += Formula({each.node: each.cost(prices, self.count)})
        return Cost(formula)

    def values(self, x: Array, owner: Any = slice(None)) -> Evaluation:
        return TrueValues(x[: self.coordinates], x[self.coordinates :], self.members[owner])

    def allows_points(self, x: Array) -> Mask:
        """`allows`, for a point of each stand-in."""
        return self.allows(self.values(x))

    def allows(self, values: Evaluation) -> Mask:
        """Whether each point keeps its local constraints, and is in every function's domain."""
        allowed: Mask = np.ones(np.size(values.x[0]), np.bool_)
        for local in self.separable.local_constraints:
            excess = values.of(local.excess)
            size = np.abs(at(local.excess.offset, values.files))
            for node, factor in local.excess.terms.items():
                size = size + np.abs(at(factor, values.files)) * (1 + np.abs(values.of_node(node)))
            holds = (np.abs(excess) if local.equality else excess) <= RULE_ROUNDING * size
            allowed &= holds if local.files is None else holds | ~local.files[values.files]
        for node in self.separable.applied:
            if (least := node.function.least_argument) > -np.inf:
                first, *others = values.arguments(node)
                allowed &= first > least if node.function.has_pole else first >= least
                for other in others:
                    allowed &= other >= least
        return allowed

    @cached_property
    def importance(self) -> Array:
        """Each stand-in's mean share in the totals' weights. No bound depends on it."""
        shares = np.full(self.count, _LEAST_IMPORTANCE / self.count)
        for each in self.sums:
            if isinstance(each, DenseSum) and np.any(each.weights):
                sizes = np.abs(np.broadcast_to(each.weights, self.count))
                shares += sizes / sizes.sum()
        return np.asarray(shares / shares.sum())

    @cached_property
    def direction(self) -> Array | None:
        """The one weighted sum of several coordinates through which they enter curved functions.

        Poisson tiers have such a sum. As a further variable of the box, it saves covering a whole
        valley of equally good points with small boxes.
        """
        parts = [part for part in map(_linear_part, self._curved_arguments()) if part]
        if not parts or len(parts[0]) < 2:
            return None
        largest = int(np.argmax(np.abs(next(iter(parts[0].values())))))
        direction = np.zeros(self.coordinates)
        for index, factor in parts[0].items():
            direction[index] = np.ravel(factor)[largest % np.size(factor)]
        return direction if all(_is_along(part, direction) for part in parts) else None

    def _curved_arguments(self) -> Iterator[Formula]:
        for node in self.separable.applied:
            if not isinstance(node.function, Product):
                yield from node.args


def _linear_part(formula: Formula) -> dict[int, Any]:
    terms = formula.terms.items()
    return {node.index: factor for node, factor in terms if isinstance(node, Coordinate)}


def _is_along(part: Mapping[int, Any], direction: Array) -> bool:
    if set(part) != set(np.flatnonzero(direction)):
        return False
    first, *others = (factor / direction[index] for index, factor in part.items())
    return all(np.allclose(first, other, _PROPORTIONAL, 0) for other in others)


class Boxes:
    """The enclosures of formulas over boxes.

    Those run from `low` to `high`, and each belongs to a stand-in in `owner`.
    """

    def __init__(
        self, aggregate: AggregatedProblem, owner: Integers, low: Array, high: Array
    ) -> None:
        self.aggregate = aggregate
        self.owner = owner
        self.files = aggregate.members[owner]
        self.low = low
        self.high = high
        self._direction = aggregate.direction if len(low) > len(aggregate.low) else None
        self._known: dict[Node, Enclosure] = {}

    def of_cost(self, cost: Cost) -> Enclosure:
        return self._sum(cost.formula, self.owner)

    def of(self, formula: Formula) -> Enclosure:
        return self._sum(formula, self.files)

    def excesses(self) -> list[Enclosure]:
        """What must not be above 0. An equality is there twice, once negated."""
        listed = []
        for local in self.aggregate.separable.local_constraints:
            excess = self._where_it_applies(local)
            listed += [excess, excess.negated()] if local.equality else [excess]
        if self._direction is not None:
            weights = enumerate([*self._direction, *np.zeros(self._shared), -1.0])
            parts = [(weight, self._variable(variable)) for variable, weight in weights if weight]
            excess = enclosures.weighted_sum(parts, 0.0, self.low.shape)
            listed += [excess, excess.negated()]
        return listed

    def of_node(self, node: Node) -> Enclosure:
        if isinstance(node, Coordinate):
            return self._variable(node.index)
        if isinstance(node, Shared):
            return self._variable(self.aggregate.coordinates + node.index)
        if node not in self._known:
            args = [self._argument(node, arg) for arg in node.args]
            self._known[node] = enclosures.applied(node.function, args, self.files)
        return self._known[node]

    @property
    def _shared(self) -> int:
        return len(self.aggregate.low) - self.aggregate.coordinates

    def _variable(self, variable: int) -> Enclosure:
        if (key := Coordinate(variable)) not in self._known:
            self._known[key] = Enclosure.of_variable(variable, self.low, self.high)
        return self._known[key]

    def _argument(self, node: Applied, arg: Formula) -> Enclosure:
        linear = _linear_part(arg)
        if self._direction is None or isinstance(node.function, Product) or not linear:
            return self.of(arg)
        index, factor = next(iter(linear.items()))
        terms = dict(arg.terms)
        for variable in linear:
            del terms[Coordinate(variable)]
        along = Formula({Coordinate(len(self.low) - 1): factor / self._direction[index]})
        return self.of(Formula(terms, arg.offset) + along)

    def _where_it_applies(self, local: LocalConstraint) -> Enclosure:
        excess = self.of(local.excess).widened(
            DATA_ROUNDING * np.abs(at(local.excess.offset, self.files))
        )
        if local.files is None:
            return excess
        return Enclosure(*(np.where(local.files[self.files], part, 0.0) for part in excess))

    def _sum(self, formula: Formula, index: Integers) -> Enclosure:
        parts = [(at(factor, index), self.of_node(node)) for node, factor in formula.terms.items()]
        offset = at(formula.offset, index)
        if len(parts) == 1 and is_number(parts[0][0], 1) and is_number(offset, 0):
            return parts[0][1]
        return enclosures.weighted_sum(parts, offset, self.low.shape)
