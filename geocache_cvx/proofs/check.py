"""Check that an answer to a convex problem is optimal. Usage: python check.py PROOF.npz

This file stands alone, and needs only NumPy and SciPy. A problem is a *graph*: a list of nodes,
each an atom applied to earlier ones. For any multipliers y >= 0 and any feasible x,

    loss(x) >= loss(x) + y . (left sides - right sides)(x) >= a plane in x.

1. The pass up gives every node its value at one point, and every curved atom a plane.
2. The pass down gives every node its *factor* in the sum above. A convex atom lies above its plane,
   so that may take its place wherever the factor is not negative. Any other sign ends the proof.
3. What is left is a plane in the variables. Its least value within their limits is the bound.

The point, the multipliers and the planes are the *evidence*. None of it is trusted, and nothing
here searches: poor evidence gives a weak bound, or none.
"""

import json
import math
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

Array = NDArray[np.float64]
Axes = tuple[int, ...]
Point = Mapping[int, Array]  # the value of each variable, by its node
Evidence = Mapping[str, Array]  # "point/NODE", "multiplier/CONSTRAINT" and "plane/NODE/ARGUMENT"

TOLERANCE = 1e-6  # the default: above what solvers leave, and below what a network would notice
BREACH = 1e-7  # a constraint holds if it is broken by at most this share of its size
EPSILON = float(np.finfo(float).eps)
ROUNDING = 16 * EPSILON  # of every value and every factor: taken off the bound
VANISHING = 1e-9  # of its parts: a slope towards a side without a limit must be this small,
REACH = 1e3  # and is still charged as far out as so many times the variable's size
STEP = 1e-2  # of each variable's least size: the move over which changes are measured
RESOLUTION = 0.1  # of the least such change: the size of a loss that is near 0
NEAR_ZERO = 1e-6  # of its resolution: a smaller loss counts as 0,
IN_DOUBT = 10  # if it is also within so many gaps of 0
DISAGREEMENT = 1e-9  # of its size: how far two ways of computing a loss may differ
LAST_DIGITS = 1e-14  # of a whole loss or a whole side, constants included
UNDERFLOW = 1e-100  # below this, nothing is told from 0
GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples spread evenly, with no random number

FORMAT = "geocache proof", 1
MOST_NODES = 100_000  # in a proof file,
MOST_ENTRIES = 500_000_000  # and entries in all of them together, or in its arrays


# The table of atoms.


def never(args_nonneg: Sequence[bool]) -> bool:
    return False


def always(args_nonneg: Sequence[bool]) -> bool:
    return True


class Atom(NamedTuple):
    """An operation on arrays, which broadcast. Whatever reduces an axis keeps it, at length 1."""

    value: Callable[..., Any]
    # A linear atom: what a factor on its value puts on the argument at a position.
    transposed: Callable[[Any, Sequence[Any], int], Any] | None = None
    # A curved atom: from its value and its arguments, the slope along each of those.
    slopes: Callable[..., Sequence[Any]] | None = None
    is_convex: bool = True  # otherwise concave
    floors: tuple[float, ...] = ()  # the domain: the least value of each argument
    is_nonneg: Callable[[Sequence[bool]], bool] = never  # given which of its arguments are
    is_homogeneous: bool = False  # so that its planes pass through 0
    # An atom with a kink is the best of a set of planes. This moves any slopes into that set.
    admissible: Callable[..., Sequence[Any]] | None = None
    # An atom may also read its hints in a way of its own; see `plane_of`.
    plane: Callable[[Sequence[Any], Sequence[Array]], tuple[Any, Sequence[Any]]] | None = None

    def value_or_nan(self, *args: Any) -> Any:
        """The value, with NaN wherever an argument is outside the domain."""
        marked = list(args)
        for position, floor in enumerate(self.floors):
            if not np.min(args[position]) >= floor:
                marked[position] = np.where(args[position] >= floor, args[position], np.nan)
        return self.value(*marked)


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def linear(value: Callable[..., Any], transposed: Any = lambda y, args, position: y) -> Atom:
    return Atom(value, transposed, is_nonneg=all)


def convex(value: Callable[..., Any], slopes: Callable[..., Any], **more: Any) -> Atom:
    """Unless `more` says otherwise, it is never negative."""
    return Atom(value, slopes=slopes, is_nonneg=always)._replace(**more)


def concave(value: Callable[..., Any], slopes: Callable[..., Any], **more: Any) -> Atom:
    """Unless `more` says otherwise, it takes no negative argument."""
    return Atom(value, slopes=slopes, is_convex=False, floors=(0,))._replace(**more)


def kinked(value: Callable[..., Any], slopes: Any, admissible: Any, **more: Any) -> Atom:
    return convex(value, slopes, admissible=admissible, is_homogeneous=True, **more)


def added(*args: Any) -> Any:
    """A sum that is only the rounding of its parts is 0, and so stays inside a domain."""
    total = reduce(np.add, args)
    is_rounding = np.abs(total) < 4 * EPSILON * np.abs(min(args, key=np.size))
    return np.where(is_rounding, 0.0, total) if is_rounding.any() else total


def multiplied(x: Any, y: Any) -> Any:
    """A weight of 0 cancels infinity: a file that nobody asks for counts for nothing."""
    product = x * y
    if not np.isnan(product).any():
        return product
    return np.where(((x == 0) & np.isinf(y)) | (np.isinf(x) & (y == 0)), 0.0, product)


def matrix_product(left: Any, right: Any) -> Any:
    """Of two matrices, one of which may be sparse. Here too 0 cancels infinity."""

    def infinities(weights: Any, x: Any) -> Any:
        if sparse.issparse(x):
            return np.zeros((1, 1))
        signs = np.sign(x) * np.isinf(x)
        rises = (weights > 0) @ signs.clip(0) + (weights < 0) @ (-signs).clip(0)
        falls = (weights < 0) @ signs.clip(0) + (weights > 0) @ (-signs).clip(0)
        return np.where(rises > 0, np.inf, 0.0) - np.where(falls > 0, np.inf, 0.0)

    if not np.isnan(product := left @ right).any():
        return product
    finite = [x if sparse.issparse(x) else np.where(np.isinf(x), 0.0, x) for x in (left, right)]
    return finite[0] @ finite[1] + infinities(left, right) + infinities(right.T, left.T).T


def matrix_transposed(y: Any, args: Sequence[Any], position: int) -> Any:
    left, right = (args[0].T, y) if position else (y, args[1].T)
    is_outer = left.shape[1] == 1 and not any(map(sparse.issparse, args))
    return left * right if is_outer else left @ right  # the same, but quicker


def part_of_join(y: Any, args: Sequence[Any], position: int) -> Any:
    first = sum(map(np.size, args[:position]))
    return y[first : first + np.size(args[position])].reshape(np.shape(args[position]))


def cumsum(axis: int) -> Atom:
    return linear(
        lambda x: x.cumsum(axis), lambda y, *_: np.flip(np.flip(y, axis).cumsum(axis), axis)
    )


def power(p: float) -> Atom:
    """x ** p, for x >= 0."""
    return convex(
        lambda x: np.abs(x) ** p,
        lambda _, x: [p * np.abs(x) ** (p - 1)],
        is_convex=not 0 < p < 1,
        floors=(0,),
    )


def signed_power(p: float, is_even: bool) -> Atom:
    """For any x: |x| ** p if it `is_even`, and otherwise max(x, 0) ** p."""
    require(p > 1, "this power needs an exponent above 1")
    base = np.abs if is_even else lambda x: np.maximum(x, 0)
    return convex(lambda x: base(x) ** p, lambda _, x: [np.copysign(p * base(x) ** (p - 1), x)])


def huber(threshold: float) -> Atom:
    """The square up to a `threshold`, and its tangent beyond."""
    require(threshold >= 0, "a threshold cannot be negative")

    def inside(x: Any) -> Any:
        return np.clip(x, -threshold, threshold)

    return convex(lambda x: inside(x) * (2 * x - inside(x)), lambda _, x: [2 * inside(x)])


def polynomial(coefficients: Array, degrees: NDArray[np.int64]) -> Atom:
    """A coverage law: the sum of coefficients[k] * x ** degrees[k], at a chance x of absence."""
    require(np.all(np.diff(degrees, prepend=0) >= 1), "a polynomial's degrees must rise from 1")
    require(np.all(coefficients >= 0), "a polynomial's coefficients cannot be negative")

    def by_horner(factors: Any, exponents: Any, x: Any) -> Any:
        total = 0.0
        steps = np.diff(exponents, prepend=0)
        for factor, row, step in zip(factors[::-1], coefficients[::-1], steps[::-1], strict=True):
            total = (total + factor * row) * (x if step == 1 else x**step)
        return total

    return convex(
        lambda x: by_horner(np.ones(len(degrees)), degrees, x),
        lambda _, x: [by_horner(degrees, degrees - 1, x)],
        floors=(0,),
    )


def hyperbola(w: float, v: float) -> Atom:
    """The miss under interference: 1 - x / (w x + v)."""
    require(w >= 0 and v > 0, "this hyperbola is not convex")
    return Atom(
        lambda x: 1 - x / (w * x + v), slopes=lambda _, x: [-v / (w * x + v) ** 2], floors=(0,)
    )


def polyline(knots: Array, gradients: Array, start: float, stands_for: str = "") -> Atom:
    """From `start` at the first knot, straight to each next. A hint picks its plane by slope."""
    require(knots.ndim == 1 and np.all(np.diff(knots) > 0), "a polyline's knots must rise")
    require(np.all(np.diff(gradients) >= 0), "this polyline is not convex")
    rises = gradients * np.diff(knots)
    heights = start + np.append(0, rises.cumsum())
    doubt = len(knots) * EPSILON * (abs(start) + np.abs(rises).sum())

    def plane(args: Sequence[Any], hint: Sequence[Array]) -> tuple[Any, list[Any]]:
        slope = np.clip(np.reshape(hint[0], np.shape(args[0])), gradients[0], gradients[-1])
        at = np.searchsorted(gradients, slope)
        rise = slope * (args[0] - knots[at])
        return heights[at] + rise - doubt - ROUNDING * np.abs(rise), [slope]

    def piece(x: Any) -> Any:
        return np.searchsorted(knots[1:-1], x)

    return Atom(
        lambda x: heights[(at := piece(x))] + gradients[at] * (x - knots[at]),
        slopes=lambda _, x: [gradients[piece(x)]],
        plane=plane,
    )


def quad_over_lin(axes: Axes) -> Atom:
    """The sum of x ** 2, over y."""
    return convex(
        lambda x, y: multiplied(np.square(x).sum(axes, keepdims=True), 1 / np.abs(y)),
        lambda value, x, y: [2 * x / y, -value / y],
        floors=(-np.inf, 0),
        is_homogeneous=True,
    )


def geo_mean(weights: Array) -> Atom:
    """Of a vector. The `weights` count as shares."""
    require(np.all(weights > 0), "a mean needs positive weights")
    shares = weights / weights.sum()
    return concave(
        lambda x: np.exp(np.sum(shares * np.log(x), keepdims=True)),
        lambda value, x: [value * shares / x],
        is_homogeneous=True,
    )


def concave_norm(p: float, axes: Axes) -> Atom:
    """The sum of x ** p, to the power 1 / p."""
    require(p < 1, "this norm is not concave")
    return concave(
        lambda x: np.exp(special.logsumexp(p * np.log(x), axes, keepdims=True) / p),
        lambda value, x: [(x / value) ** (p - 1)],
        is_homogeneous=True,
    )


def norm(p: float, axes: Axes) -> Atom:
    """For p from 1 to infinity. Along no axis, it is the absolute value."""
    require(p >= 1, "this norm is not convex")

    def length(x: Any, order: float = p) -> Any:
        if order == 1:
            return np.abs(x).sum(axes, keepdims=True)
        largest = np.abs(x).max(axes, keepdims=True)
        scaled = np.abs(x) / np.where((largest > 0) & (largest < np.inf), largest, 1)
        return largest * (scaled**order).sum(axes, keepdims=True) ** (1 / order)

    def admissible(s: Any) -> list[Any]:
        return [np.clip(s, -1, 1) if p == 1 else s / np.maximum(length(s, 1 + 1 / (p - 1)), 1)]

    def slopes(value: Any, x: Any) -> list[Any]:
        return admissible(np.sign(x) * (np.abs(x) / np.where(value > 0, value, 1)) ** (p - 1))

    return kinked(length, slopes, admissible)


def as_shares(weights: Any, axes: int | Axes) -> Any:
    weights = np.maximum(weights, 0.0)
    return weights / weights.sum(axes, keepdims=True)


def entrywise_extreme(choose: np.ufunc) -> Atom:
    """The largest or the least of the arguments. Its slopes are shares."""
    return kinked(
        lambda *args: reduce(choose, args),
        lambda value, *args: list(as_shares([arg == value for arg in args], 0)),
        lambda *slopes: list(as_shares(slopes, 0)),
        is_convex=choose is np.maximum,
        is_nonneg=any if choose is np.maximum else all,
    )


def extreme(choose: np.ufunc, axes: Axes) -> Atom:
    """The largest or the least entry. Its slopes are shares."""
    return kinked(
        lambda x: choose.reduce(x, axes, keepdims=True),
        lambda value, x: [as_shares(x == value, axes)],
        lambda slopes: [as_shares(slopes, axes)],
        is_convex=choose is np.maximum,
        is_nonneg=all,
    )


def sum_largest(count: float) -> Atom:
    """Of a vector's `count` largest entries. Its slopes lie in [0, 1], and add up to that."""
    require(count > 0, "a count must be positive")

    def chosen(x: Any) -> Any:
        whole = min(int(count), len(x) - 1)
        order = np.argpartition(-x, whole)
        slopes = np.zeros(len(x))
        slopes[order[:whole]] = 1
        slopes[order[whole]] = min(count - whole, 1)
        return slopes

    def admissible(s: Any) -> list[Any]:
        s = np.clip(s, 0, 1)
        missing = min(count, len(s)) - s.sum()
        leeway = s * (1 - s)
        if not abs(missing) < leeway.sum():
            leeway = 1 - s if missing > 0 else s
        return [s + leeway * (missing / leeway.sum()) if missing else s]

    return kinked(
        lambda x: multiplied(chosen(x), x).sum(keepdims=True),
        lambda _, x: [chosen(x)],
        admissible,
        is_nonneg=all,
    )


# From an operation's name and its data, to its atom.
ATOMS: dict[str, Callable[..., Atom]] = {
    "constant": lambda entries: Atom(lambda: entries, is_nonneg=lambda _: entries.min() >= 0),
    # The data suggest sizes for a variable, from `least_size` to `size`.
    "variable": lambda name, low, high, least_size, size: Atom(
        lambda x: x if np.min(x) >= low.max() and np.max(x) <= high.min() else x.clip(low, high),
        is_nonneg=lambda _: low.min() >= 0,
    ),
    "add": lambda: linear(added),
    "multiply": lambda: linear(multiplied, lambda y, args, position: y * args[1 - position]),
    "divide": lambda: linear(np.divide, lambda y, args, _: y / args[1]),
    "matmul": lambda: linear(matrix_product, matrix_transposed),
    "sum": lambda axes: linear(lambda x: x.sum(axes, keepdims=True)),
    "cumsum": cumsum,
    "reshape": lambda: linear(lambda x: x),
    "broadcast": lambda shape: linear(lambda x: np.broadcast_to(x, shape)),
    # Positions count through the entries row by row. They are an array, or a slice.
    "take": lambda positions: linear(lambda x: x.reshape(-1)[positions]),
    "join": lambda: linear(lambda *args: np.concatenate(args, axis=None), part_of_join),
    "exp": lambda: convex(np.exp, lambda value, _: [value]),
    "log": lambda: concave(np.log, lambda _, x: [1 / np.abs(x)]),
    "log1p": lambda: concave(np.log1p, lambda _, x: [1 / (1 + x)], floors=(-1,)),
    "entr": lambda: concave(special.entr, lambda _, x: [-1 - np.log(x)]),
    "logistic": lambda: convex(lambda x: np.logaddexp(0, x), lambda _, x: [special.expit(x)]),
    "xexp": lambda: convex(
        lambda x: x * np.exp(x), lambda _, x: [(1 + x) * np.exp(x)], floors=(0,)
    ),
    "rel_entr": lambda: convex(
        special.rel_entr,
        lambda _, x, y: [1 + np.log(x / y), -x / y],
        floors=(0, 0),
        is_nonneg=never,
        is_homogeneous=True,
    ),
    "kl_div": lambda: convex(
        lambda x, y: special.rel_entr(x, y) - x + y,
        lambda _, x, y: [np.log(x / y), 1 - x / y],
        floors=(0, 0),
        is_homogeneous=True,
    ),
    "log_sum_exp": lambda axes: convex(
        lambda x: special.logsumexp(x, axes, keepdims=True),
        lambda _, x: [special.softmax(x, axes)],
        is_nonneg=never,
    ),
    "polyline": polyline,
    "maximum": lambda: entrywise_extreme(np.maximum),
    "minimum": lambda: entrywise_extreme(np.minimum),
    "max": lambda axes: extreme(np.maximum, axes),
    "min": lambda axes: extreme(np.minimum, axes),
    **{make.__name__: make for make in (power, signed_power, huber, polynomial, hyperbola)},
    **{make.__name__: make for make in (quad_over_lin, geo_mean, concave_norm, norm, sum_largest)},
}


# The problem, and the two passes.


class Node(NamedTuple):
    """The `atom` of an `operation` with its `data`, applied to the earlier nodes `args`.

    The entries of the result fill that `shape` row by row.
    """

    operation: str
    data: Mapping[str, Any]
    args: tuple[int, ...]
    shape: tuple[int, ...]
    atom: Atom

    def shaped(self, entries: Any) -> Any:
        return entries if np.shape(entries) == self.shape else np.reshape(entries, self.shape)


class Constraint(NamedTuple):
    """The node `left` is at most the node `right`, or equal to it."""

    name: str
    left: int
    right: int
    is_equality: bool = False


@dataclass(frozen=True, eq=False)
class Graph:
    """Minimise the node `loss` under the `constraints`. The objective is `sense` times the loss."""

    nodes: Sequence[Node]
    loss: int
    constraints: Sequence[Constraint]
    sense: int = 1

    @cached_property
    def variables(self) -> dict[int, Mapping[str, Any]]:
        """By its node, the data of each variable."""
        return {at: node.data for at, node in enumerate(self.nodes) if node.operation == "variable"}

    @cached_property
    def moves(self) -> list[bool]:
        """For each node, whether it depends on a variable."""
        moves: list[bool] = []
        for node in self.nodes:
            moves.append(node.operation == "variable" or any(moves[arg] for arg in node.args))
        return moves

    def is_linear(self, node: Node) -> bool:
        """A product is so only if a factor is constant, and a quotient if its divisor is."""
        moves = [self.moves[arg] for arg in node.args]
        if node.operation in ("multiply", "matmul"):
            return not all(moves)
        return not moves[1] if node.operation == "divide" else node.atom.transposed is not None

    @np.errstate(all="ignore")
    def values(self, point: Point) -> list[Any]:
        """Every node's value at `point`, which is first moved within the variables' limits."""
        values: list[Any] = []
        for index, node in enumerate(self.nodes):
            args = [point[index]] if index in self.variables else [values[at] for at in node.args]
            values.append(node.shaped(node.atom.value_or_nan(*args)))
        return values

    def multipliers(self, evidence: Evidence) -> Iterator[tuple[Constraint, Array]]:
        """The constraints that have some, in their shape and with an allowed sign."""
        for number, each in enumerate(self.constraints):
            if (given := evidence.get(f"multiplier/{number}")) is not None:
                shapes = self.nodes[each.left].shape, self.nodes[each.right].shape
                signed = given if each.is_equality else np.maximum(given, 0)
                yield each, np.reshape(signed, np.broadcast_shapes(*shapes))


def fitted(entries: Any, shape: tuple[int, ...]) -> Any:
    """`entries` in that `shape`: summed where it has only one, and repeated where they have."""
    whole = np.broadcast_shapes(np.shape(entries), shape)
    padded = (1,) * (len(whole) - len(shape)) + shape
    axes = tuple(axis for axis, length in enumerate(whole) if padded[axis] != length)
    entries = np.broadcast_to(entries, whole)
    return (entries.sum(axes) if axes else entries).reshape(shape)


class Plane(NamedTuple):
    """What stands in for a curved atom: at the point, it lies `drop` below the node's value.

    Entries that are `void` have no plane, and so must have no factor.
    """

    slopes: Sequence[Any]
    drop: Any = None
    void: Any = None


def plane_of(atom: Atom, args: Sequence[Any], value: Any, hint: Sequence[Array]) -> tuple[Any, Any]:
    """The height at `args`, and the slopes, of the plane that a `hint` picks.

    For an atom with a kink the hint has slopes. For any other, it is where to take the tangent.
    """
    if atom.plane is not None:
        return atom.plane(args, hint)
    shapes = [np.broadcast_shapes(np.shape(arg), np.shape(value)) for arg in args]
    if atom.admissible is not None:
        slopes = atom.admissible(*(np.reshape(*pair) for pair in zip(hint, shapes, strict=True)))
    else:
        hint = [np.reshape(at, np.shape(arg)) for at, arg in zip(hint, args, strict=True)]
        start = atom.value_or_nan(*hint)
        slopes = [each + 0 * start for each in atom.slopes(start, *hint)]  # type: ignore[misc]
    if atom.is_homogeneous:
        start, hint = np.zeros(np.shape(value)), [np.zeros(())] * len(args)
    rises = [multiplied(s, x - at) for s, x, at in zip(slopes, args, hint, strict=True)]
    height = start + sum(fitted(rise, np.shape(value)) for rise in rises)
    size = np.abs(start) + sum(fitted(np.abs(rise), np.shape(value)) for rise in rises)
    return height - (ROUNDING if atom.is_convex else -ROUNDING) * size, slopes


def with_plane(atom: Atom, args: Sequence[Any], hint: Sequence[Array]) -> tuple[Any, Plane]:
    """A finite value for a curved atom, and its plane. Any value will do, as the drop makes up."""
    value = atom.value_or_nan(*args)
    if hint:
        height, slopes = plane_of(atom, args, value, hint)
        value = np.where(np.isfinite(value), value, height)
        plane = Plane(slopes, value - height)
    else:
        plane = Plane(atom.slopes(value, *args))  # type: ignore[misc]
    parts = [value, *plane.slopes, *([plane.drop] if hint else [])]
    if all(np.isfinite(np.sum(part)) for part in parts):
        return value, plane
    void = sum(fitted(~np.isfinite(part), np.shape(value)) for part in parts) > 0
    slopes = [np.where(void, 0.0, slope) for slope in plane.slopes]
    drop = np.where(void, 0.0, plane.drop) if hint else None
    return np.where(void, 0.0, value), Plane(slopes, drop, void)


class Factor:
    """A node's factor, and the summed sizes of the parts that it was added up from."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.parts: list[Any] = []  # those two, once there is a factor
        self._is_own = False  # whether they may be changed in place

    def add(self, factor: Any, size: Any) -> None:
        new = [fitted(factor, self.shape), fitted(size, self.shape)]
        self.parts = list(map(np.add, self.parts, new)) if self.parts else new
        self._is_own = False

    def add_at(self, positions: Any, factor: Any, size: Any) -> None:
        if not self._is_own:
            copies = [np.array(part, order="C") for part in self.parts]
            self.parts = copies or [np.zeros(self.shape), np.zeros(self.shape)]
            self._is_own = True
        for part, new in zip(self.parts, (factor, size), strict=True):
            if isinstance(positions, slice):
                part.reshape(-1)[positions] += new
            else:
                np.add.at(part.reshape(-1), positions, new)


class Linearisation:
    """The pass up: a `graph` at the point of some `evidence`, with a plane for each curved atom."""

    def __init__(self, graph: Graph, evidence: Evidence) -> None:
        self.graph = graph
        self.values: list[Any] = []
        self.planes: dict[int, Plane] = {}
        self._own_shapes: list[tuple[int, ...]] = []  # of each atom's result, before its node's
        for index, node in enumerate(graph.nodes):
            args = [self.values[arg] for arg in node.args]
            if index in graph.variables:
                value = node.atom.value(node.shaped(evidence[f"point/{index}"]))
            elif node.atom.slopes is not None and graph.moves[index]:
                keys = [f"plane/{index}/{position}" for position in range(len(args))]
                hint = list(map(evidence.get, keys, args)) if evidence.keys() & keys else []
                value, self.planes[index] = with_plane(node.atom, args, hint)
            else:
                value = node.atom.value_or_nan(*args)
            self._own_shapes.append(np.shape(value))
            self.values.append(node.shaped(value))

    def factors(self, seeds: Sequence[tuple[int, Any]]) -> Iterator[tuple[int, Array, Array]]:
        """The pass down: each node that moves, its factor in a weighted sum of nodes, and its size.

        `seeds` has those nodes with their weights.
        """
        nodes = self.graph.nodes
        found = [Factor(node.shape) for node in nodes]
        for index, weights in seeds:
            found[index].add(weights, np.abs(weights))
        for index in reversed(range(len(nodes))):
            if not ((parts := found.pop().parts) and self.graph.moves[index]):
                continue
            yield index, parts[0], parts[1]
            node = nodes[index]
            factor, size = (part.reshape(self._own_shapes[index]) for part in parts)
            if node.operation == "take":
                found[node.args[0]].add_at(node.data["positions"], factor, size)
                continue
            for position, arg in enumerate(node.args):
                if self.graph.moves[arg]:
                    found[arg].add(*self._carried(index, position, factor, size))

    def _carried(self, index: int, position: int, factor: Array, size: Array) -> tuple[Any, Any]:
        node = self.graph.nodes[index]
        if node.atom.transposed is None or not self.graph.is_linear(node):
            slope = self.planes[index].slopes[position] if index in self.planes else np.nan
            return factor * slope, size * np.abs(slope)
        args = sizes = [self.values[arg] for arg in node.args]
        if node.operation in ("multiply", "divide", "matmul"):
            sizes = [x if at == position else abs(x) for at, x in enumerate(args)]
        return (
            node.atom.transposed(factor, args, position),
            node.atom.transposed(size, sizes, position),
        )


def lower_bound(graph: Graph, evidence: Evidence, *, counts_loss: bool = True) -> float:
    """A number that no feasible point's loss is below. It is -inf if the evidence shows none.

    Unless it `counts_loss`, the loss is taken for 0. A bound above 0 then shows that there is no
    feasible point.
    """
    try:
        with np.errstate(all="ignore"):
            lower = sum(parts_of_bound(graph, evidence, counts_loss))
    except (KeyError, ValueError):  # the evidence does not fit the graph, or is of no use
        return -math.inf
    return float(lower) if math.isfinite(lower) else -math.inf


def parts_of_bound(graph: Graph, evidence: Evidence, counts_loss: bool) -> Iterator[float]:
    planes = Linearisation(graph, evidence)
    seeds: list[tuple[int, Any]] = [(graph.loss, 1.0)] if counts_loss else []
    for constraint, multiplier in graph.multipliers(evidence):
        seeds += [(constraint.left, multiplier), (constraint.right, -multiplier)]
    for index, weights in seeds:
        terms = np.where(weights == 0, 0.0, weights * planes.values[index])
        yield np.sum(terms) - ROUNDING * np.sum(np.abs(terms))

    for index, factor, size in planes.factors(seeds):
        node, value = graph.nodes[index], planes.values[index]
        if node.operation not in ("reshape", "broadcast", "take", "join"):  # which round nothing
            yield -ROUNDING * weighted_size(size, value)
        if index in graph.variables:
            yield -fall(node.data, value, factor, size)
        if (plane := planes.planes.get(index)) is not None:
            is_safe = np.min(factor) >= 0 if node.atom.is_convex else np.max(factor) <= 0
            require(is_safe, "a plane is on the wrong side of its atom")
            require(plane.void is None or not np.vdot(size, plane.void), "an atom has no plane")
            yield 0.0 if plane.drop is None else -np.vdot(factor, plane.drop)


def weighted_size(weights: Array, value: Any) -> float:
    total = float(np.vdot(weights, np.abs(value)))
    return total if math.isfinite(total) else np.sum(weights * np.abs(value), where=weights != 0)


def fall(variable: Mapping[str, Any], x: Array, slope: Array, size: Array) -> float:
    """How far a plane with that `slope` falls from `x`, within the `variable`'s limits."""
    low, high = variable["low"], variable["high"]
    if np.isinf(low).any() or np.isinf(high).any():
        leads_out = np.where(slope > 0, np.isinf(low), np.isinf(high))
        require(np.all(np.abs(slope) <= VANISHING * size, where=leads_out), "a slope leads out")
        reach = REACH * np.maximum(np.abs(x), variable["size"])
        low = np.where(np.isinf(low), x - reach, low)
        high = np.where(np.isinf(high), x + reach, high)
    doubt = ROUNDING * size
    return float(np.sum(np.maximum((slope + doubt) * (x - low), (slope - doubt) * (x - high))))


# The verdict.


class Answer:
    """A `point` of a `graph`: its loss, what it breaks, and the sizes that it is judged by."""

    def __init__(self, graph: Graph, point: Point) -> None:
        self.graph = graph
        self.point = point
        self.values = graph.values(point)
        self.loss = float(np.sum(self.values[graph.loss]))

    @np.errstate(all="ignore")
    def broken(self, breach: float = BREACH) -> list[str]:
        """The names of the limits and the constraints that do not hold."""
        names = []
        for index, variable in self.graph.variables.items():
            given, inside = self.point[index], self.values[index]
            allowed = breach * variable["least_size"]
            if given is not inside and not np.all(np.abs(given - inside) <= allowed):
                names.append(f"the limits of {variable['name']}")
        names += [each.name for each in self.graph.constraints if not self._holds(each, breach)]
        return list(dict.fromkeys(names))

    @np.errstate(all="ignore")
    def excess(self, constraint: Constraint) -> Any:
        """By how much each entry is broken, or else at most 0. It is NaN outside a domain."""
        excess = self.values[constraint.left] - self.values[constraint.right]
        return np.abs(excess) if constraint.is_equality else excess

    def priced_breach(self, evidence: Evidence) -> float:
        """What the loss gains by the little that the constraints are broken."""
        priced = self.graph.multipliers(evidence)
        return sum(weighted_size(np.abs(y), np.maximum(self.excess(each), 0)) for each, y in priced)

    def resolution(self) -> float:
        """The size of a loss that is near 0."""
        return RESOLUTION * self.least_effect(self.graph.loss)

    @np.errstate(all="ignore")
    def least_effect(self, *roots: int) -> float:
        """The least that a step changes `roots` by way of any one entry of any one node.

        That is their size near 0. A steep part cannot make a gentle one look like rounding.
        """
        _, above = self._nearby
        graph = self.graph
        planes = Linearisation(graph, {f"point/{index}": above[index] for index in graph.variables})
        for index, node in enumerate(graph.nodes):
            if node.atom.slopes is None or node.atom.admissible:  # no slope at a kink is over 1
                planes.planes[index] = Plane([1.0] * len(node.args))
        least = math.inf
        for index, _, size in planes.factors([(root, 1.0) for root in roots]):
            effects = size * self.change(index)
            least = min(least, np.min(effects, where=effects > 0, initial=math.inf))
        return least if least < math.inf else UNDERFLOW

    @np.errstate(all="ignore")
    def change(self, index: int) -> Any:
        """How much each entry of a node changes under a step, up or down."""
        moves = (np.abs(nearby[index] - self.values[index]) for nearby in self._nearby)
        return np.maximum(*(np.nan_to_num(move, posinf=0) for move in moves))

    @cached_property
    def constant(self) -> tuple[float, bool]:
        """The terms of the loss's sum that no variable moves; and whether no loss is below that."""
        graph = self.graph
        is_nonneg: list[bool] = []
        for node in graph.nodes:
            is_nonneg.append(bool(node.atom.is_nonneg([is_nonneg[arg] for arg in node.args])))
        constant, is_least = 0.0, True
        weights = np.zeros(len(graph.nodes))
        weights[graph.loss] = 1
        for index in (at for at in range(graph.loss, -1, -1) if weights[at]):
            node = graph.nodes[index]
            args = [self.values[arg] for arg in node.args]
            if not graph.moves[index]:
                constant += weights[index] * float(self.values[index].sum())
            elif graph.is_linear(node) and all(np.shape(x) in ((), (1,), (1, 1)) for x in args):
                for position, arg in enumerate(node.args):
                    if graph.moves[arg] or node.operation == "add":
                        share = node.atom.transposed(np.ones((1, 1)), args, position)  # type: ignore[misc]
                        weights[arg] += weights[index] * np.sum(share)
            else:
                is_least &= weights[index] > 0 and is_nonneg[index]
        return float(constant), bool(is_least)

    @cached_property
    def _nearby(self) -> list[list[Any]]:
        steps = {
            index: STEP * variable["least_size"] * uneven(self.graph.nodes[index].shape)
            for index, variable in self.graph.variables.items()
        }
        points = ({at: self.values[at] + sign * steps[at] for at in steps} for sign in (-1, 1))
        return [self.graph.values(point) for point in points]

    def _holds(self, constraint: Constraint, breach: float) -> bool:
        """Entry by entry, a breach counts against the larger side, or its slope if that is less."""
        excess = self.excess(constraint)
        if np.all(excess <= 0):
            return True
        sides = constraint.left, constraint.right
        size = np.nan_to_num(np.maximum(*(np.abs(self.values[at]) for at in sides)), posinf=0)
        excess = excess - LAST_DIGITS * size
        if np.all(excess <= 0):
            return True
        slope = np.maximum(*map(self.change, sides)) / STEP
        if not np.all(excess <= breach * slope):
            return False
        excess = excess - breach * size
        return bool(np.all(excess <= 0) or np.all(excess <= breach * self.least_effect(*sides)))


def uneven(shape: tuple[int, ...]) -> Array:
    """Numbers from 1/2 to 1, so that differences of entries do not cancel."""
    steps = np.arange(1, 1 + math.prod(shape)) * GOLDEN_RATIO
    steps -= np.floor(steps)
    return (0.5 + steps / 2).reshape(shape)


class Verdict(NamedTuple):
    """What is proven about an answer.

    No loss is below `lower`, which is -inf if nothing is known. `gap` is relative to `size`.
    `overshoot` is by how much a bound passed a feasible answer, and was therefore withdrawn.
    """

    lower: float
    gap: float
    size: float
    proven: bool
    overshoot: float = 0.0


def judge(
    loss: float,
    lower: float,
    tolerance: float,
    *,
    constant: tuple[float, bool] = (0.0, False),
    resolution: Callable[[], float] = float,
    priced_breach: float = 0.0,
) -> Verdict:
    """The one rule for "proven": on a feasible answer with that `loss`, given a `lower` bound.

    An answer may break constraints by a hair. What it gains by that, its `priced_breach`, counts
    against the tolerance. The other arguments are as in `Answer`.
    """
    offset, is_least = constant
    size = abs(loss - offset)
    if math.isfinite(loss) and not size > IN_DOUBT * abs(loss - lower):  # the optimum may be 0
        near_zero = resolution()
        if size <= NEAR_ZERO * near_zero:
            size = near_zero
            lower = offset if is_least and not lower > offset else lower
    if not (math.isfinite(loss) and math.isfinite(lower)):
        return Verdict(-math.inf, math.inf, size, proven=False)

    overshoot = lower - loss
    if overshoot > priced_breach + DISAGREEMENT * size + LAST_DIGITS * abs(loss) + UNDERFLOW:
        return Verdict(-math.inf, math.inf, size, proven=False, overshoot=overshoot)
    # Where the bound passes the answer, the answer's own loss is a weaker bound, and so a true one.
    gap = max(loss - lower, 0.0)
    return Verdict(min(lower, loss), gap, size, proven=gap + priced_breach <= tolerance * size)


def judge_answer(answer: Any, lower: float, priced_breach: float, tolerance: float) -> Verdict:
    """`judge`, for an `Answer` or the like. One that breaks anything is not proven."""
    if answer.broken() or not math.isfinite(answer.loss):
        return Verdict(lower, math.inf, abs(answer.loss), proven=False)
    return judge(
        answer.loss,
        lower,
        tolerance,
        constant=answer.constant,
        resolution=answer.resolution,
        priced_breach=priced_breach,
    )


# A proof file: a NumPy archive. "problem" is JSON, whose data name the other arrays.


class Proof(NamedTuple):
    """A problem, an answer to it, and the evidence."""

    graph: Graph
    point: Point
    evidence: Evidence

    def checked(self, tolerance: float = TOLERANCE) -> tuple[Answer, Verdict]:
        answer = Answer(self.graph, self.point)
        lower = lower_bound(self.graph, self.evidence)
        priced_breach = answer.priced_breach(self.evidence) if math.isfinite(lower) else 0.0
        return answer, judge_answer(answer, lower, priced_breach, tolerance)


def load(file: Any) -> Proof:
    """The proof in a `file`. Raises ValueError if that is damaged, or too large."""
    try:
        with zipfile.ZipFile(file) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
            require(unpacked <= np.dtype(float).itemsize * MOST_ENTRIES, "it is too large")
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                for name in archive.namelist()
            }
        proof = parsed(json.loads(arrays.pop("problem").tobytes()), arrays)
        proof.checked()
    except FileNotFoundError:
        raise
    except Exception as error:  # whatever a damaged file makes NumPy raise
        raise ValueError(f"it is not a sound proof file ({error!r:.200})") from None
    return proof


def parsed(problem: Mapping[str, Any], arrays: Mapping[str, Any]) -> Proof:
    require((problem["format"], problem["format_version"]) == FORMAT, "its format is unknown")
    require(len(problem["nodes"]) <= MOST_NODES, "it has too many nodes")
    require(all(each.dtype in (float, np.int64) for each in arrays.values()), "odd numbers")
    nodes: list[Node] = []
    entries = 0
    for operation, listed, args, shape in problem["nodes"]:
        require(all(0 <= arg < len(nodes) for arg in args), "a node uses a later one")
        require(operation in ATOMS, f"{operation!r:.40} is unknown; a newer check.py may have it")
        data = {name: datum(value, arrays) for name, value in listed.items()}
        node = Node(operation, data, tuple(args), tuple(shape), ATOMS[operation](**data))
        entries += entries_of(node, [nodes[arg] for arg in args])
        require(entries <= MOST_ENTRIES, "it is too large")
        nodes.append(node)

    constraints = [Constraint(*each) for each in problem["constraints"]]
    roots = [problem["loss"], *(at for each in constraints for at in (each.left, each.right))]
    require(all(0 <= at < len(nodes) for at in roots), "a node is missing")
    require(nodes[problem["loss"]].shape == () and abs(problem["sense"]) == 1, "a poor objective")
    pairs = (np.broadcast_shapes(nodes[c.left].shape, nodes[c.right].shape) for c in constraints)
    require(sum(map(math.prod, pairs)) <= MOST_ENTRIES, "it is too large")
    graph = Graph(nodes, problem["loss"], constraints, problem["sense"])
    point = {index: nodes[index].shaped(arrays[f"answer/{index}"]) for index in graph.variables}
    return Proof(graph, point, arrays)


def datum(value: Any, arrays: Mapping[str, Any]) -> Any:
    """JSON has numbers and names as they are, axes as lists, and anything else as an object."""
    if not isinstance(value, dict):
        return tuple(value) if isinstance(value, list) else value
    if "slice" in value:
        return slice(*value["slice"])
    if "array" in value:
        return arrays[value["array"]]
    entries, rows, columns = (arrays[name] for name in value["sparse"])
    return sparse.coo_array((entries, (rows, columns)), tuple(value["shape"]))


def entries_of(node: Node, args: Sequence[Node]) -> int:
    """At least the work that a `node` takes, which is known before any is done."""
    is_sparse = [sparse.issparse(arg.data.get("entries")) for arg in args]
    require(sum(is_sparse) <= (node.operation == "matmul"), "a sparse matrix is misused")
    require(min(node.shape, default=1) > 0, "a node is empty")
    shapes = [arg.shape for arg in args]
    if node.operation == "constant":
        return int(node.data["entries"].size)
    if node.operation == "matmul":
        (rows, _), (_, columns) = shapes
        return max(rows * columns, math.prod(node.shape))
    if node.operation in ("take", "join"):
        return max(sum(map(math.prod, shapes)) * (node.operation == "join"), math.prod(node.shape))
    whole = np.broadcast_shapes(node.data.get("shape", () if args else node.shape), *shapes)
    for name in node.data.keys() & {"low", "high", "weights", "coefficients"}:
        own = np.shape(node.data[name])[name == "coefficients" :]
        require(np.broadcast_shapes(own, whole) == whole, "some data do not fit their node")
    return math.prod(whole) * max(len(args), len(node.data.get("degrees", ())), 1)


def described(graph: Graph) -> Iterator[str]:
    """The problem, a line for each node and each constraint."""

    def shown(value: Any) -> str:
        if not hasattr(value, "shape"):
            return ascii(value)
        if value.size == 1:
            return f"{value.sum():.12g}"
        return f"{value.shape} from {value.min():.6g} to {value.max():.6g}"

    for index, node in enumerate(graph.nodes):
        parts = [f"n{arg}" for arg in node.args]
        parts += [f"{name}={shown(value)}" for name, value in node.data.items()]
        yield f"n{index} = {node.operation}({', '.join(parts)}), of shape {node.shape}"
    yield f"minimise n{graph.loss}" if graph.sense > 0 else f"maximise -n{graph.loss}"
    for name, left, right, is_equality in graph.constraints:
        yield f"subject to n{left} {'==' if is_equality else '<='} n{right}: {name!a}"


def main(arguments: Sequence[str]) -> int:
    """Print the problem in a proof file, and the verdict. The status is 0 only if it is proven."""
    try:
        names_a_file = len(arguments) == 1 and arguments[0] not in ("-h", "--help")
        require(names_a_file, "usage: python check.py PROOF.npz")
        proof = load(arguments[0])
    except (OSError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    answer, verdict = proof.checked()
    print(*described(proof.graph), sep="\n", end="\n\n")
    for name in answer.broken():
        print(f"The answer breaks {name!a}.")
    print(f"objective  {proof.graph.sense * answer.loss:.12g}")
    print(f"bound      {proof.graph.sense * verdict.lower:.12g}")
    print(f"Proven to {TOLERANCE:g}." if verdict.proven else "NOT proven.")
    return 0 if verdict.proven else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
