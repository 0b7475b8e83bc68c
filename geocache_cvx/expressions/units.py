"""The sizes of things, read from the problem's data and never from a solver's answer.

A variable has no size of its own. It gets one wherever it meets something that has: in a sum, a
comparison or a maximum, or inside a function such as exp, whose argument is a pure number.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.atoms import ByTangents
from geocache_cvx.expressions.evaluation import Values, arguments, largest, nodes
from geocache_cvx.expressions.internals import (
    SPREADING,
    STACKING,
    AddExpression,
    Huber,
    NegExpression,
    attributes,
)
from geocache_cvx.expressions.translation import dense
from geocache_cvx.proofs.check import uneven

NEAR_ONE = 64  # a size within this factor of 1 is left as it is
_MEETINGS = (
    cp.Constraint,
    AddExpression,
    cp.maximum,
    cp.minimum,
    cp.kl_div,
    cp.rel_entr,
    *STACKING,
)
_OF_PURE_NUMBERS = (cp.exp, cp.log1p, cp.logistic, cp.log_sum_exp, cp.xexp, ByTangents)
_LEAST_DEGREE = 0.1  # a flatter expression says too little about its variable
_LARGEST_LOG = 230  # of a unit: about 1e100, whose square is still finite


class _Use(NamedTuple):
    """An argument of a `node`, with only the auxiliary variables `inside` it, by id.

    It has that `size` where they are near 1, and grows with their power `degree`. `beside` has the
    arguments that it is added to or compared with, each with the variables inside that.
    """

    node: Any
    inside: frozenset[int]
    beside: list[tuple[cp.Expression, frozenset[int]]]
    size: float
    degree: float


class Units:
    """The usual sizes of the variables in a problem.

    `parts` are its loss and constraints, over `placement` and the auxiliary variables.

    `shares` is the part of the library that each row of the placement is likely to store.
    """

    def __init__(
        self,
        parts: Sequence[Any],
        placement: cp.Variable,
        auxiliaries: Sequence[cp.Variable],
        shares: Array,
    ) -> None:
        self.parts = parts
        self.placement = placement
        self.auxiliaries = auxiliaries
        self.shares = shares

    @cached_property
    def guesses(self) -> list[Array]:
        """The auxiliary variables' scales, likeliest first: the middle, largest and least size."""
        found: list[Array] = []
        for choose in (_middle, max, min):
            scales = rounded(np.array([choose(sizes) for sizes in self._sizes]))
            if all((rounded(scales / other) != 1).any() for other in found):
                found.append(scales)
        return found

    def sample(self, level: float, scales: Array) -> Values:
        """An uneven point, at so many times the likely shares and the variables' `scales`."""
        b = np.minimum(level * self.shares[:, None], 1) * self._unevenness
        given = {self.placement.id: b}
        for variable, scale in zip(self.auxiliaries, scales, strict=True):
            given[variable.id] = allowed(variable, level * scale * uneven(variable.shape))
        return Values(given)

    def size_range(self, number: int) -> tuple[float, float]:
        """The least and the likeliest size of the auxiliary variable with that `number`."""
        sizes = self._sizes[number]
        return min(sizes), _middle(sizes)

    def nudged(self, values: Values, step: float) -> Iterator[Values]:
        """A `step` away, towards empty caches or full ones and along each auxiliary variable."""
        b = values.given[self.placement.id]
        for sign in (-1, 1):
            given = {self.placement.id: np.clip(b + sign * step * self._unevenness, 0, 1)}
            for variable, sizes in zip(self.auxiliaries, self._sizes, strict=True):
                move = sign * step * min(sizes) * uneven(variable.shape)
                given[variable.id] = allowed(variable, values.given[variable.id] + move)
            yield Values(given)

    @property
    def _unevenness(self) -> Array:
        return uneven(self.placement.shape)

    @cached_property
    def _sizes(self) -> list[list[float]]:
        """For each auxiliary variable, the size that it has at each place where it is used."""
        if not self.auxiliaries:
            return []
        sizes: dict[int, list[float]] = {}
        known = {self.placement.id: self.shares[:, None] * self._unevenness}
        # Sizes pass from variable to variable. The least one counts, as a loose limit says little.
        for _ in range(len(self.auxiliaries)):
            before = sizes
            sizes = self._sizes_beside(known)
            if all(key in before and min(before[key]) < 2 * min(sizes[key]) for key in sizes):
                break
            for variable in self.auxiliaries:
                if variable.id in sizes:
                    value = min(sizes[variable.id]) * uneven(variable.shape)
                    known[variable.id] = allowed(variable, value)
        return [sizes.get(variable.id, [1.0]) for variable in self.auxiliaries]

    def _sizes_beside(self, known: Mapping[int, Array]) -> dict[int, list[float]]:
        """By id, the sizes that variables get from other things, whose values are `known`."""
        found: dict[int, list[float]] = defaultdict(list)
        for variable in self.auxiliaries:
            limits = attributes(variable).get("bounds", ())
            numbers = [getattr(limit, "value", limit) for limit in limits if limit is not None]
            if size := _usual(*map(dense, numbers)):
                found[variable.id].append(size)

        values = Values(known)
        sizes_of: dict[int, list[float]] = {}  # of an argument's added parts, by its `id`
        for use in self._uses:
            beside = [arg for arg, inside in use.beside if inside <= known.keys()]
            for arg in beside:
                if id(arg) not in sizes_of:
                    sizes_of[id(arg)] = [_usual(values.of(part)) for part in _added(arg)]
            sizes = [size for arg in beside for size in sizes_of[id(arg)] if size]
            targets = np.array(_expected_sizes(use.node, sizes))
            logs = (np.log(targets) - np.log(use.size)) / use.degree
            for key in use.inside:
                found[key] += np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)).tolist()
        return {key: sizes for key, sizes in found.items() if sizes}

    @cached_property
    def _uses(self) -> list[_Use]:
        auxiliaries = {variable.id: variable for variable in self.auxiliaries}
        inside: dict[int, frozenset[int]] = {}
        uses = []
        for node in nodes(*self.parts):
            args = arguments(node)
            below = (inside[id(arg)] for arg in args)
            is_variable = isinstance(node, cp.Variable)
            inside[id(node)] = frozenset([node.id] if is_variable else ()).union(*below)
            if not isinstance(node, (*_MEETINGS, *_OF_PURE_NUMBERS, Huber)):
                continue
            for arg in args:
                own = inside[id(arg)]
                if not frozenset() < own <= auxiliaries.keys():
                    continue
                if growth := _growth(arg, [auxiliaries[key] for key in own]):
                    met = args if isinstance(node, _MEETINGS) else []
                    others = [(x, inside[id(x)]) for x in met if inside[id(x)].isdisjoint(own)]
                    uses.append(_Use(node, own, others, *growth))
        return uses


def allowed(variable: cp.Variable, value: Array) -> Array:
    """The nearest value that the variable's attributes allow."""
    return dense(variable.project(value))


def rounded(sizes: Array) -> Array:
    """Powers of 2, by which scaling is exact, and 1 for a size that is near enough to that."""
    is_plain = (sizes == 0) | ((sizes >= 1 / NEAR_ONE) & (sizes <= NEAR_ONE))
    return np.asarray(np.exp2(np.round(np.log2(np.where(is_plain, 1, sizes)))))


def _expected_sizes(node: Any, beside: Sequence[float]) -> list[float]:
    """The sizes that an argument of `node` may have, given those of the parts `beside` it."""
    if isinstance(node, _OF_PURE_NUMBERS):
        return [1.0]
    if isinstance(node, Huber):
        return list(filter(None, [float(node.M.value)]))
    return sorted({min(beside), max(beside)}) if beside else []


def _added(expression: cp.Expression) -> list[cp.Expression]:
    if not isinstance(expression, (AddExpression, NegExpression, *SPREADING)):
        return [expression]
    return [part for arg in expression.args for part in _added(arg)]


def _growth(part: cp.Expression, variables: list[cp.Variable]) -> tuple[float, float] | None:
    """The size of `part` where its `variables` are near 1, and its degree, if it is homogeneous."""
    points = ({each.id: level * uneven(each.shape) for each in variables} for level in (1, 2, 4))
    try:
        once, twice, four_times = (_usual(Values(point).of(part)) for point in points)
    except ValueError:  # such as an eigenvalue of a matrix that is not symmetric
        return None
    if not (once and twice and np.isclose(four_times / twice, twice / once)):
        return None
    degree = float(np.log2(twice / once))
    return (once, degree) if abs(degree) >= _LEAST_DEGREE else None


def _usual(*arrays: Array) -> float:
    """The largest, over `arrays`, of the mean size of the entries that are finite and not 0."""
    sizes = (largest(array) for array in arrays)
    return max((float(each[each > 0].mean()) for each in sizes if each.any()), default=0.0)


def _middle(sizes: Sequence[float]) -> float:
    return sorted(sizes)[(len(sizes) - 1) // 2]
