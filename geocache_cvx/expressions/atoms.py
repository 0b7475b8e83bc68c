"""Functions that cvxpy lacks. They are never compiled; the tracer replaces them."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError, NotConvexError
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.expressions.evaluation import Values, largest
from geocache_cvx.expressions.internals import OwnAtom, Stage
from geocache_cvx.expressions.translation import FOREIGN
from geocache_cvx.network.curves import Curve, Exponential
from geocache_cvx.proofs.building import GraphBuilder, Operand
from geocache_cvx.proofs.check import Atom
from geocache_cvx.separable.functions import Function, JointMiss, Supplied, Tangents, mixed_plane

BY_TANGENTS = "by_tangents"  # the operation of a user's own function, in a graph

_HALVINGS = 64  # which find the end of a domain to its last digit
_PROBED_COLUMNS = 40  # enough to show a fault, and cheap for any function
_INWARDS = (1e-12, 1e-6, 1e-2, 1)  # shares of the way from a point without a tangent to a sample
_SAME = 1e-11  # relative: two calls of one function that sum in another order
_ROUNDING = 1e-14  # of the largest value, for entries near 0
_ABOVE = 1e-7  # of the values: a tangent higher by more is no rounding or finite difference
_SAMPLE_LEVELS = (0.003, 0.03, 0.1, 0.3, 1)  # most files are stored little
_SAMPLE_SPREAD = (0.3, 1)  # of each level, so that entries differ


class _Convex(OwnAtom):
    """A convex function, by default never negative, of one affine argument."""

    def shape_from_args(self) -> tuple[int, ...]:
        return tuple(self.args[0].shape[-1:])

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return True

    def is_incr(self, index: int) -> bool:
        return False

    def is_decr(self, index: int) -> bool:
        return False

    def name(self) -> str:
        return f"{type(self).__name__}({self.args[0].name()})"


class CurveShape(_Convex):
    """The shape of each file's miss `curve` at its entry of the placement row `b`."""

    def __init__(self, b: cp.Expression, curve: Curve) -> None:
        self.curve = curve
        super().__init__(b)

    def get_data(self) -> list[Any]:
        return [self.curve]

    def numeric(self, values: list[Array]) -> Array:
        return self.curve.shape(values[0])

    def in_graph(self, builder: GraphBuilder, args: Sequence[Operand], stage: Stage) -> Operand:
        return builder.curve_shape(self.curve, args[0])


def shape_of(curve: Curve, reach: Array, b: cp.Expression) -> cp.Expression:
    """The shape of each file's `curve` at reach . b, for a placement `b` of some rows."""
    if isinstance(curve, Exponential):
        return cp.exp(-curve.rate * reach @ b)
    return CurveShape(reach @ b, curve)


class ByTangents(_Convex):
    """A user's function of each column of `x`, known by its values and gradients.

    `samples` are values that `x` can take. The function is refused if it is not convex on them, and
    counts as nonnegative if it is so there. It `is_uniform` if it treats all columns alike. Without
    samples, all three are assumed.
    """

    def __init__(self, x: cp.Expression, tangents: Tangents, samples: list[Array]) -> None:
        self.given = tangents
        self.samples = samples
        self.is_uniform = True
        self._is_nonneg = True
        self._inside = samples[-1] if samples else np.zeros((1, 1))
        super().__init__(x)
        if not samples:
            return
        columns = np.linspace(0, x.shape[1] - 1, _PROBED_COLUMNS).astype(int)
        narrow = np.hstack([sample[:, columns] for sample in samples])
        self.is_uniform = self._treats_columns_alike(narrow)
        if self.is_uniform:
            values, slopes = self._as_given(narrow)
            if (is_defined := np.isfinite(values)).any():
                self._inside = narrow[:, is_defined].mean(axis=1, keepdims=True)
            _require_convex(narrow.T[..., None], values[:, None], slopes.T[..., None])
        else:
            values, slopes = map(np.array, zip(*map(self._as_given, samples), strict=True))
            is_defined = np.isfinite(values)[:, None]
            self._inside = np.sum(samples * is_defined, axis=0) / is_defined.sum(axis=0).clip(1)
            _require_convex(np.array(samples), values, slopes)
        self._is_nonneg = not (values < 0).any()
        if x.shape[0] == 1:
            self.margins = self._margins(
                narrow[0, :, None] if self.is_uniform else np.vstack(samples)
            )

    def sign_from_args(self) -> tuple[bool, bool]:
        return self._is_nonneg, False

    def get_data(self) -> list[Any]:
        return [self.given, self.samples]

    def numeric(self, values: list[Array]) -> Array:
        """NaN outside the domain. At its very edge, such as x log x at 0, the value beside it."""
        x = np.asarray(values[0])
        given = self._as_given(x)[0]
        if not np.isnan(given).any():
            return given
        return np.where(np.isnan(given), self._as_given(np.nextafter(x, self._inside))[0], given)

    def in_graph(self, builder: GraphBuilder, args: Sequence[Operand], stage: Stage) -> Operand:
        atom = Atom(
            lambda x: self.numeric([x])[None],
            slopes=lambda _, x: [self.tangents(x)[1]],
            plane=lambda values, hint: mixed_plane(self.tangents, values[0], hint[0]),
        )
        return builder.apply_atom(BY_TANGENTS, atom, args, self.shape)

    def function(self, columns: Integers | None) -> Function:
        """As a formula's function. `columns` has each file's column, unless it `is_uniform`."""
        return Supplied(self.tangents, columns, self.size)

    def tangents(self, x: Array) -> tuple[Array, Array]:
        """The user's values and gradients. At the edge of a domain, a tangent from just inside."""
        values, slopes = self._as_given(x)
        for share in _INWARDS:
            known = np.isfinite(values) & np.isfinite(slopes).all(axis=0)
            if known.all() or not self.samples:
                break
            near = x + share * (self._inside - x)
            near_values, near_slopes = self._as_given(near)
            with np.errstate(all="ignore"):
                values = np.where(
                    known, values, near_values + (near_slopes * (x - near)).sum(axis=0)
                )
            slopes = np.where(known, slopes, near_slopes)
        return values, slopes

    def _margins(self, points: Array) -> list[cp.Expression]:
        """Find the ends of the domain by bisection, if some of `points` x columns are outside it.

        The function is convex in one number, so its domain is an interval.
        """

        def is_defined(x: Array) -> Any:
            return np.isfinite(self._as_given(x)[0])

        inside = self._inside
        margins = []
        for sign, outermost in ((1, points.min(axis=0)), (-1, points.max(axis=0))):
            near, far = inside, outermost[None]
            is_beyond = is_defined(near) & ~np.isfinite(self.numeric([far]))
            if not is_beyond.any():
                continue
            for _ in range(_HALVINGS):
                middle = (near + far) / 2
                is_inside = is_defined(middle)
                near = np.where(is_inside, middle, near)
                far = np.where(is_inside, far, middle)
            columns = np.flatnonzero(np.broadcast_to(is_beyond, self.size))
            ends = np.broadcast_to(far[0], self.size)[columns]
            margins.append(sign * (self.args[0][0, columns] - ends))
        return margins

    def _as_given(self, x: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            values, slopes = (np.asarray(part, float) for part in self.given(x))
        if values.shape != x.shape[1:] or slopes.shape != x.shape:
            raise InputError(
                f"by_tangents: for x of shape {x.shape}, the function must return values of shape "
                f"{x.shape[1:]} and gradients of shape {x.shape}, "
                f"not {values.shape} and {slopes.shape}"
            )
        return values, slopes

    def _treats_columns_alike(self, narrow: Array) -> bool:
        chosen = np.random.default_rng(0).integers(narrow.shape[1], size=self.size)
        whole = self._as_given(narrow[:, chosen])
        try:
            part = self._as_given(narrow)
        except (ValueError, IndexError):  # it has data of its own for each column
            return False
        pairs = zip(whole, part, strict=True)
        return all(
            np.allclose(
                wide, few[..., chosen], _SAME, _ROUNDING * largest(few).max(), equal_nan=True
            )
            for wide, few in pairs
        )


class LawMiss(ByTangents):
    """The miss of each column of a placement `b`, under a law that is not convex in all tiers.

    To cvxpy it passes for convex, so that its rules still check which way a term pushes it.
    """

    def __init__(self, b: cp.Expression, law: JointMiss) -> None:
        self.law = law
        super().__init__(b, self._tangents, [])

    def get_data(self) -> list[Any]:
        return [self.law]

    def function(self, columns: Integers | None) -> Function:
        return self.law

    def in_graph(self, builder: GraphBuilder, args: Sequence[Operand], stage: Stage) -> Operand:
        """It has no planes, since it is not convex."""
        atom = Atom(lambda b: self.law.miss_and_gains(b)[0])
        return builder.apply_atom(FOREIGN + "LawMiss", atom, args, self.shape)

    def _tangents(self, b: Array) -> tuple[Array, Array]:
        miss, gains = self.law.miss_and_gains(b)
        return miss, -gains


def _require_convex(points: Array, values: Array, slopes: Array) -> None:
    """No tangent may pass above the function. Axes: sample, then coordinate, then column."""
    size = largest(values).max(axis=0)
    for point, value, slope in zip(points, values, slopes, strict=True):
        with np.errstate(all="ignore"):
            rise = (slope * (points - point)).sum(axis=1)
            excess = value + rise - values - _ABOVE * (size + np.abs(rise))
            excess = np.nan_to_num(excess, posinf=0)
        if excess.max() > 0:
            sample, column = np.unravel_index(excess.argmax(), excess.shape)
            here, there = (np.round(x[:, column], 4).tolist() for x in (point, points[sample]))
            raise NotConvexError(
                f"the function given to by_tangents is not convex, or its gradient is wrong: its "
                f"tangent at {here} passes above it at {there}"
            )


def samples_of(x: cp.Expression) -> list[Array]:
    """Values that `x` takes while its variables are from 0 to 1, small ones above all."""
    random = np.random.default_rng(0)
    samples = []
    for level in _SAMPLE_LEVELS:
        point = {
            each.id: level * random.uniform(*_SAMPLE_SPREAD, each.shape) for each in x.variables()
        }
        samples.append(Values(point).of(x))
    for end in (0.0, 1.0):
        samples.append(Values({each.id: np.full(each.shape, end) for each in x.variables()}).of(x))
    return samples
