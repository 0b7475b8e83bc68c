"""A function of the totals that is not convex and does not split: its values and its slopes."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.expressions.internals import DivExpression, assign, is_elementwise

_STEP = 1e-6  # of an argument, for a central difference
_LEAST_SIZE = 1e-6  # so that an argument at 0 still gets a step for its slope


class Tie:
    """A part that is not convex and does not split by file.

    It is an `atom` whose `args` are affine in the totals and shared unknowns. The variable `height`
    stands for it in the coupling.
    """

    def __init__(self, atom: cp.Expression, args: Sequence[cp.Expression]) -> None:
        self.atom = atom
        self.args = args
        self.height = cp.Variable(atom.size)
        self._twins = [arg if arg.is_constant() else cp.Variable(arg.shape) for arg in args]
        self._function = atom.copy(self._twins)

    def tangent(self, values: Values) -> tuple[Array, dict[int, Any]]:
        """The entries of `height`, and by each variable's id their slopes along its entries."""
        pairs = zip(self._twins, self.args, strict=True)
        point = {twin.id: values.of(arg) for twin, arg in pairs if not arg.is_constant()}
        slopes: dict[int, Any] = {}
        for twin, inner in zip(self._twins, self._slopes_of_args, strict=True):
            outer = self._slope(twin, point) if inner else None
            for key, matrix in inner.items():
                slopes[key] = slopes.get(key, 0) + outer @ matrix
        return self._at(point), slopes

    def _at(self, point: dict[int, Array]) -> Array:
        return Values(point).of(self._function).ravel("F")

    def _slope(self, twin: cp.Variable, point: dict[int, Array]) -> Any:
        if not (is_elementwise(self.atom) or isinstance(self.atom, cp.multiply | DivExpression)):
            for each in self._function.variables():
                assign(each, point[each.id])
            return _matrix(self._function.grad[twin], twin.size, self.atom.size)
        step = _STEP * np.maximum(np.abs(point[twin.id]), _LEAST_SIZE)
        above, below = (self._at(point | {twin.id: point[twin.id] + s * step}) for s in (1, -1))
        entries = np.arange(twin.size).reshape(twin.shape, order="F")
        columns = np.broadcast_to(entries, self.atom.shape).ravel("F")
        slopes = np.nan_to_num((above - below) / (2 * step.ravel("F")[columns]), posinf=0, neginf=0)
        shape = self.atom.size, twin.size
        return sparse.csr_array((slopes, (np.arange(self.atom.size), columns)), shape)

    @cached_property
    def _slopes_of_args(self) -> list[dict[int, Any]]:
        for each in (variable for arg in self.args for variable in arg.variables()):
            assign(each, np.zeros(each.shape))
        return [
            {each.id: _matrix(slope, each.size, arg.size) for each, slope in arg.grad.items()}
            for arg in self.args
        ]


def _matrix(gradient: Any, inputs: int, outputs: int) -> Any:
    """One of cvxpy's gradients, as outputs x inputs. It is None outside the domain."""
    if gradient is None:
        return sparse.csr_array((outputs, inputs))
    listed = gradient if sparse.issparse(gradient) else np.reshape(gradient, (inputs, outputs))
    return sparse.csr_array(listed.T)
