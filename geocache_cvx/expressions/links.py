"""Give each curved atom of the coupling unknowns of its own, so that a solver prices them.

The price of an argument, over that of the atom, is the slope of the plane that the solver used.
That is far finer evidence than a tangent at the solver's answer, which is only roughly in place.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import special

from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.expressions.internals import is_elementwise, with_sign_of
from geocache_cvx.expressions.rescaling import SizeOf, entrywise_units, rescaled, scaled_by
from geocache_cvx.expressions.translation import Step
from geocache_cvx.proofs.check import ATOMS

_MARGIN = 1e-8  # of its unit: an argument stays so far inside a domain, beyond a solver's noise

Dual = Callable[[cp.Constraint], Array]
Primal = Callable[[cp.Variable], Array]


class Link(NamedTuple):
    """An unknown `twin` that stands for an expression over its `unit`, tied to it by a `row`.

    The expression's price is the row's multiplier times `sign`.
    """

    twin: cp.Variable
    unit: Array
    sign: int
    row: cp.Constraint

    @classmethod
    def of(cls, value: cp.Expression, unit: Array, bend: int) -> "Link":
        """The twin lies above a convex `value`, whose `bend` is 1, and below a concave one."""
        twin = cp.Variable(value.shape)
        excess = scaled_by(1 / unit, value) - twin
        row = excess == 0 if not bend else excess <= 0 if bend > 0 else -excess <= 0
        return cls(twin, unit, bend or 1, row)

    @property
    def expression(self) -> cp.Expression:
        return scaled_by(self.unit, self.twin)

    def price(self, dual: Dual) -> Array:
        return np.asarray(self.sign * dual(self.row) / self.unit)


class LinkedAtom:
    """An `atom` from the checker's table on `args`, which stand for its own arguments."""

    def __init__(
        self, atom: cp.Expression, step: Step, args: Sequence[cp.Expression], size_of: SizeOf
    ) -> None:
        self.atom = atom
        self._step = step
        self._table_atom = ATOMS[step.operation](**step.data)
        self._links: list[Link | None] = []
        twins = []
        for written, arg in zip(atom.args, args, strict=True):
            link = None if arg.is_constant() else self._linked(written, arg, size_of)
            self._links.append(link)
            twins.append(arg if link is None else with_sign_of(written, link.expression))
        self._constants: list[Any] = [arg.value if arg.is_constant() else None for arg in args]
        bend = 1 if self._table_atom.is_convex else -1
        value = rescaled(atom, twins, size_of)
        self.height = Link.of(value, entrywise_units(size_of(atom)), bend)

    def rows(self) -> Iterator[cp.Constraint]:
        yield self.height.row
        yield from (link.row for link in self._links if link is not None)
        if self._has_reachable_floor and (link := self._links[0]):
            yield link.twin >= _MARGIN

    def plane(self, dual: Dual, primal: Primal) -> tuple[list[Array | None], Array | None]:
        """The hint for each argument, and any multiplier that keeps the first in its domain."""
        factor = self.height.price(dual)
        prices = [link and link.price(dual) for link in self._links]
        axes = self._step.data.get("axes", ())
        if axes and factor.ndim and factor.ndim < self.atom.args[0].ndim:
            factor = np.expand_dims(factor, axes)
        slopes = [None if price is None else price / factor for price in prices]
        if self._table_atom.admissible is not None:
            return self._of_kink(slopes, factor), None

        pairs = zip(self._links, self._constants, strict=True)
        near: list[Any] = [
            constant if link is None else link.unit * primal(link.twin) for link, constant in pairs
        ]
        tangent_point = _TANGENT_POINTS.get(self._step.operation)
        exact = near if tangent_point is None else tangent_point(slopes, near, **self._step.data)
        is_found = np.isfinite(self._table_atom.slopes(1.0, *exact)[0])  # type: ignore[misc]
        hints: list[Array | None] = []
        for link, point, fallback in zip(self._links, exact, near, strict=True):
            is_usable: Any = np.isfinite(point)
            if np.shape(point) == is_found.shape:
                is_usable = is_usable & is_found
            if axes or self._step.operation == "geo_mean":
                is_usable = is_usable.all()
            hints.append(link and np.where(is_usable, point, np.maximum(fallback, self._least)))
        if not self._has_reachable_floor:
            return hints, None
        (slope,) = self._table_atom.slopes(1.0, *hints)  # type: ignore[misc]
        return hints, np.where(hints[0] > 0, 0, np.maximum(factor * slope - prices[0], 0))  # type: ignore[operator]

    @property
    def _least(self) -> float:
        return float((self._table_atom.floors or (-np.inf,))[0] + ALMOST_ZERO**0.5)

    @property
    def _has_reachable_floor(self) -> bool:
        """Whether the slope stays finite where the domain ends, so that an answer may lie there."""
        return self._step.operation == "power" and self._step.data["p"] > 1

    def _linked(self, written: cp.Expression, arg: cp.Expression, size_of: SizeOf) -> Link:
        size = size_of(written)
        if is_elementwise(self.atom) and arg.shape != self.atom.shape:
            if self._table_atom.admissible is not None:  # it has a slope in every entry
                arg = arg + np.zeros(self.atom.shape)
        elif not is_elementwise(self.atom):
            size = size.max()
        bend = 0 if written.is_affine() else 1 if written.is_convex() else -1
        return Link.of(arg, entrywise_units(size), bend)

    def _of_kink(self, slopes: list[Any], factor: Array) -> list[Array | None]:
        """The slopes of a maximum or a norm. Without a price, any admissible ones will do.

        A maximum's slopes add up to 1, so its highest constant argument gets the remainder.
        """
        is_share = self._step.operation != "norm"
        known = [
            None if s is None else np.nan_to_num(s, nan=is_share, posinf=1, neginf=0)
            for s in slopes
        ]
        constants = [at for at, slope in enumerate(known) if slope is None]
        if constants:
            left = np.maximum(1 - sum(slope for slope in known if slope is not None), 0)
            sign = 1 if self._table_atom.is_convex else -1
            heights = [sign * self._constants[at] + 0 * left for at in constants]
            for number, at in enumerate(constants):
                known[at] = left * (np.argmax(heights, axis=0) == number)
        return known


def _ratio(ratio: Any, near: Sequence[Array], is_first_fixed: bool) -> list[Array]:
    """A point at which the first argument is that `ratio` times the second."""
    x, y = near
    if np.shape(x) != np.shape(y) and min(np.size(x), np.size(y)) < np.size(ratio):
        return [x, y] if is_first_fixed or np.size(x) < np.size(ratio) else [ratio * y, y]
    return [x, x / ratio] if is_first_fixed else [ratio * np.abs(y), np.abs(y)]


def _of_divergence(offset: float) -> Callable[..., list[Array]]:
    """For x log(x / y), whose slopes are 1 + log(x / y) and -x / y, less that `offset` in each."""

    def point(slopes: Sequence[Any], near: Sequence[Array]) -> list[Array]:
        along_x, along_y = slopes
        ratio = offset - along_y if along_x is None else np.exp(along_x + offset - 1)
        return _ratio(ratio, near, along_x is None)

    return point


def _of_quotient(slopes: Sequence[Any], near: Sequence[Array], axes: Any) -> list[Array]:
    x, y = near
    if slopes[0] is None:
        return [x, np.sqrt(np.sum(np.square(x)) / -np.sum(slopes[1]))]
    return [slopes[0] * y / 2, y]


def _of_power(slopes: Sequence[Any], _: Any, p: float, is_even: bool = False) -> list[Array]:
    (slope,) = slopes
    size = np.abs(slope / p) if is_even else np.maximum(slope / p, 0)
    return [size ** (1 / (p - 1)) * (np.sign(slope) if is_even else 1)]


# For each smooth atom, the inverse of its gradient: from slopes, a point nearby and its data, to
# the point that has those slopes. Any other atom gets its tangent at the point nearby.
_TANGENT_POINTS: dict[str, Callable[..., list[Array]]] = {
    "concave_norm": lambda s, _, p, axes: [s[0] ** (1 / (p - 1))],
    "entr": lambda s, _: [np.exp(-1 - s[0])],
    "exp": lambda s, _: [np.log(s[0])],
    "geo_mean": lambda s, _, weights: [weights / s[0]],
    "huber": lambda s, _, threshold: [s[0] / 2],
    "kl_div": _of_divergence(1),
    "log": lambda s, _: [1 / s[0]],
    "log1p": lambda s, _: [1 / s[0] - 1],
    "log_sum_exp": lambda s, _, axes: [np.log(np.maximum(s[0], ALMOST_ZERO))],
    "logistic": lambda s, _: [special.logit(s[0])],
    "power": _of_power,
    "quad_over_lin": _of_quotient,
    "rel_entr": _of_divergence(0),
    "signed_power": _of_power,
    "xexp": lambda s, _: [np.maximum(special.lambertw(np.e * s[0]).real - 1, 0)],
}
