"""Formulas that are the same for every file, apart from their data; their values and gradients."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.separable.functions import Files, Function, Tangent

Data = Array | float  # one number for each file, or one for all


@dataclass(frozen=True)
class Coordinate:
    """An unknown that each file has for itself: its placement in a tier, or a term's variable."""

    index: int


@dataclass(frozen=True)
class Shared:
    """An unknown number that all files have in common, such as the largest miss."""

    index: int


@dataclass(frozen=True, eq=False)
class Applied:
    """A `function` of some formulas."""

    function: Function
    args: tuple["Formula", ...]


Node = Coordinate | Shared | Applied


@dataclass(frozen=True, eq=False)
class Formula:
    """A weighted sum: offset + the sum of factor * node over `terms`."""

    terms: Mapping[Node, Data] = field(default_factory=dict)
    offset: Data = 0.0

    def __add__(self, other: "Formula | Data") -> "Formula":
        if not isinstance(other, Formula):
            return Formula(self.terms, plus(self.offset, other))
        terms = dict(self.terms)
        for node, factor in other.terms.items():
            terms[node] = plus(terms.get(node, 0.0), factor)
        return Formula(terms, plus(self.offset, other.offset))

    def __mul__(self, factor: Data) -> "Formula":
        terms = {node: times(own, factor) for node, own in self.terms.items()}
        kept = {node: own for node, own in terms.items() if not is_number(own, 0)}
        return Formula(kept, times(self.offset, factor))

    def __neg__(self) -> "Formula":
        return self * -1.0

    def __sub__(self, other: "Formula") -> "Formula":
        return self + -other

    def data(self) -> list[Data]:
        return [*self.terms.values(), self.offset]


def is_number(data: Data, number: float) -> bool:
    return isinstance(data, float) and data == number


def plus(left: Data, right: Data) -> Any:
    """A sum that copies no long array for nothing."""
    if is_number(left, 0):
        return right
    return left if is_number(right, 0) else left + right


def times(left: Data, right: Data) -> Any:
    """A product that copies no long array for nothing."""
    if is_number(left, 0) or is_number(right, 0):
        return 0.0
    if is_number(left, 1):
        return right
    return left if is_number(right, 1) else left * right


def at(data: Data, files: Files) -> Any:
    return data if isinstance(data, float) else data[files]


def applied_in(roots: Iterable[Node], seen: set[Node] | None = None) -> Iterator[Applied]:
    """Every function applied in `roots`, each once, the innermost first."""
    seen = set() if seen is None else seen
    for node in roots:
        if isinstance(node, Applied) and node not in seen:
            seen.add(node)
            for arg in node.args:
                yield from applied_in(arg.terms, seen)
            yield node


class Evaluation:
    """A point at which formulas are evaluated: the `x` of some `files`, and `shared` unknowns."""

    def __init__(self, x: Array | Sequence[Data], shared: Array, files: Files) -> None:
        self.x = x
        self.shared = shared
        self.files = files
        self._arguments: dict[Applied, list[Array]] = {}
        self._tangents: dict[Applied, Tangent] = {}

    def of_node(self, node: Node) -> Any:
        if isinstance(node, Coordinate):
            return self.x[node.index]
        if isinstance(node, Shared):
            return self.shared[node.index]
        return self.tangent(node)[0]

    def of(self, formula: Formula) -> Array:
        total = at(formula.offset, self.files)
        for node, factor in formula.terms.items():
            total = plus(total, times(at(factor, self.files), self.of_node(node)))
        return np.atleast_1d(total)

    def gradient(self, formula: Formula) -> dict[Node, Data]:
        """The slope along each coordinate and shared unknown that `formula` depends on."""
        slopes: dict[Node, Data] = {
            node: at(factor, self.files) for node, factor in formula.terms.items()
        }
        for node in reversed(list(applied_in(formula.terms))):
            outer = slopes.pop(node)
            for arg, slope in zip(node.args, self.tangent(node)[1], strict=True):
                carried = times(outer, slope) if arg.terms else 0.0
                for inner, factor in arg.terms.items():
                    share = times(carried, at(factor, self.files))
                    slopes[inner] = plus(slopes.get(inner, 0.0), share)
        return slopes

    def arguments(self, node: Applied) -> list[Array]:
        if node not in self._arguments:
            self._arguments[node] = [self.of(arg) for arg in node.args]
        return self._arguments[node]

    def tangent(self, node: Applied) -> Tangent:
        if node not in self._tangents:
            self._tangents[node] = node.function.tangent(self.arguments(node), self.files)
        return self._tangents[node]


class TrueValues(Evaluation):
    """An evaluation whose functions have their true values, and not their tangents' heights."""

    def __init__(self, x: Array | Sequence[Data], shared: Array, files: Files) -> None:
        super().__init__(x, shared, files)
        self._values: dict[Applied, Array] = {}

    def of_node(self, node: Node) -> Any:
        if not isinstance(node, Applied):
            return super().of_node(node)
        if node not in self._values:
            self._values[node] = node.function.value(self.arguments(node), self.files)
        return self._values[node]
