"""A user's own function as a cvxpy atom, for which a spline stands in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.atoms import ByTangents
from geocache_cvx.expressions.ends import ends_of
from geocache_cvx.expressions.internals import Elementwise, OwnAtom, Stage
from geocache_cvx.proofs.building import GraphBuilder, Operand
from geocache_cvx.proofs.check import Atom
from geocache_cvx.separable.formulas import Data
from geocache_cvx.separable.functions import Fitted, mixed_plane
from geocache_cvx.separable.sampling import DETAILS, Given
from geocache_cvx.separable.splines import Fit

FITTED = "function"  # the operation of such an atom in a graph, unless it is a polyline

_MOST_MOVING = 3  # arguments of a fit; a branch and bound on more would not close
_ROUNDING = 1e-12  # of a range: an argument that passes it by less is inside
_FIRST_TANGENTS = np.linspace(0, 1, 9)  # shares of the range, for a conic model


@dataclass(frozen=True, eq=False)
class StandIn:
    """The `fit` of a `given` function, whose first few arguments are `moving`.

    If it `is_checked`, the fit's error is proven, and not only measured at samples.
    """

    given: Given
    moving: int
    fit: Fit | None
    is_checked: bool = False

    @classmethod
    def of(cls, given: Given, moving: int) -> "StandIn":
        """Fit the function. A concave one is negated, so that a fit is convex if it can be."""
        if moving > _MOST_MOVING or len(given.ranges) not in DETAILS:
            return cls(given, moving, None)
        fit = Fit.of(given, moving)
        if not fit.is_convex and (negated := fit.negated()).is_convex:
            return cls(replace(given, sign=-1.0), moving, negated)
        return cls(given, moving, fit)

    @property
    def is_convex(self) -> bool:
        return self.fit is not None and self.fit.is_convex

    def function(self, data: Sequence[Data]) -> Fitted:
        return Fitted(self.given, self.fit, tuple(data))

    def applied(self, *args: cp.Expression) -> cp.Expression:
        """The function as it was given, whichever sign its fit has."""
        atom = Special(*args, self)
        return atom if self.given.sign > 0 else -atom


class Special(OwnAtom, Elementwise):  # type: ignore[misc]
    """An elementwise function. Its arguments are those with variables, the data, and a StandIn."""

    def __init__(self, *args: Any) -> None:
        self.stand_in: StandIn = args[-1]
        super().__init__(*args[:-1])

    @cached_property
    def margins(self) -> list[cp.Expression]:  # type: ignore[override]
        """One for each end of a range that an argument could pass, by its variables' limits."""
        margins = []
        for arg, (low, high) in zip(self._moving, self.stand_in.given.ranges, strict=False):
            least, most = ends_of(arg)
            slack = _ROUNDING * (high - low)
            if least < low - slack:
                margins.append(arg - low)
            if most > high + slack:
                margins.append(high - arg)
        return margins

    @property
    def ends(self) -> tuple[float, float]:  # type: ignore[override]
        if (fit := self.stand_in.fit) is None:
            return -np.inf, np.inf
        return fit.coefficients.min() - fit.error, fit.coefficients.max() + fit.error

    def get_data(self) -> list[Any]:
        return [self.stand_in]

    def name(self) -> str:
        return self._called([arg.name() for arg in self.args])

    def _for_a_referee(self) -> str:
        given = self.stand_in.given
        if not self.stand_in.is_checked:
            return self._called(["x"])
        return f"-({given.name})" if given.sign < 0 else given.name  # the name is a whole formula

    def _called(self, arguments: Sequence[str]) -> str:
        given = self.stand_in.given
        call = given.at(arguments)
        return f"-{call}" if given.sign < 0 else call

    def sign_from_args(self) -> tuple[bool, bool]:
        if (fit := self.stand_in.fit) is None:
            return False, False
        return bool(fit.samples.values.min() >= 0), bool(fit.samples.values.max() <= 0)

    def is_atom_convex(self) -> bool:
        return self.stand_in.is_convex

    def is_incr(self, index: int) -> bool:
        return self._trend(index) > 0

    def is_decr(self, index: int) -> bool:
        return self._trend(index) < 0

    def numeric(self, values: list[Array]) -> Array:
        return self.stand_in.given.value(values)

    def in_graph(self, builder: GraphBuilder, args: Sequence[Operand], stage: Stage) -> Operand:
        fit = self.stand_in.fit
        if stage is Stage.LOWERED and fit is not None and self.is_polyline:
            knots, gradients, start = fit.polyline
            data = {"knots": knots, "gradients": gradients, "start": start}
            data["stands_for"] = self._for_a_referee()
            return builder.apply("polyline", *args, to=self.shape, **data)
        atom = Atom(lambda *values: self._value(values, stage))
        if self.stand_in.is_convex:
            atom = atom._replace(
                slopes=lambda _, *values: self.slopes(values),
                plane=lambda values, hint: self._plane(values, hint, stage),
            )
        return builder.apply_atom(FITTED, atom, args, self.shape)

    @property
    def is_polyline(self) -> bool:
        """Whether the checker's own table can bound it."""
        return self.stand_in.is_convex and len(self.args) == 1

    def slopes(self, values: Sequence[Array]) -> list[Array]:
        """Along every argument. Data do not move."""
        moving = self.stand_in.moving
        _, slopes = self._on(values).tangent(values[:moving], ...)  # type: ignore[arg-type]
        return [*slopes, *(np.zeros(()) for _ in values[moving:])]

    def by_tangents(self, x: cp.Expression, data: Sequence[Array]) -> ByTangents:
        """The same function, for a matrix `x` with a row for each moving argument."""
        atom = ByTangents(x, self._tangents(data), [])
        low, high = np.transpose(self.stand_in.given.ranges[: x.shape[0]])[:, :, None]
        atom.samples = [low + share * (high - low) + np.zeros(x.shape) for share in _FIRST_TANGENTS]
        return atom

    @property
    def _moving(self) -> list[cp.Expression]:
        return list(self.args[: self.stand_in.moving])

    def _trend(self, index: int) -> int:
        fit = self.stand_in.fit
        return fit.trends[index] if fit is not None and index < fit.moving else 0

    def _on(self, values: Sequence[Array]) -> Fitted:
        return self.stand_in.function(values[self.stand_in.moving :])

    def _lowering(self, stage: Stage) -> float:
        fit = self.stand_in.fit
        is_lowered = stage is Stage.LOWERED and fit is not None and fit.is_convex
        return fit.error + fit.excess if fit and is_lowered else 0.0

    def _value(self, values: Sequence[Array], stage: Stage) -> Array:
        if stage is Stage.GIVEN or self.stand_in.fit is None:
            return self.numeric(list(values))
        return self.stand_in.fit.value(values) - self._lowering(stage)

    def _tangents(self, data: Sequence[Array]) -> Any:
        function = self.stand_in.function([self._flat(each) for each in data])

        def tangents(x: Array) -> tuple[Array, Array]:
            value, slopes = function.tangent(list(x), slice(None))
            return value, np.array(slopes)

        return tangents

    def _flat(self, array: Array) -> Array:
        return np.broadcast_to(array, self.shape).reshape(-1)

    def _plane(self, values: Sequence[Any], hint: Sequence[Array], stage: Stage) -> tuple[Any, Any]:
        """A plane below the function. `hint` has a tangent point, or a mix of tangents first."""
        moving = self.stand_in.moving
        x = np.array([self._flat(each) for each in values[:moving]])
        cuts = hint[0]
        if cuts.size == np.size(values[0]):
            points = (np.reshape(at, np.shape(each)) for at, each in zip(hint, values, strict=True))
            cuts = np.array([np.ones(self.size), *map(self._flat, points)][: 1 + moving])
        height, (slopes,) = mixed_plane(self._tangents(values[moving:]), x, cuts)
        of_data = [np.zeros(())] * (len(values) - moving)
        lowered = height.reshape(self.shape) - self._lowering(stage)
        return lowered, [*slopes.reshape(moving, *self.shape), *of_data]
