"""A convex function with too many pieces to write out, built up from its tangents as needed."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array

Tangents = Callable[[Array], tuple[Array, Array]]


class Envelope:
    """`height[j]` lies above the tangents found so far for column j of `x`, and above 0."""

    def __init__(self, x: cp.Expression, tangents: Tangents) -> None:
        self.x, self.tangents = x, tangents
        self.height = cp.Variable(x.shape[1])
        self._found = np.zeros((0, 2 + x.shape[0]))  # a row each: column, intercept, slopes
        for level in (0, 0.01, 0.03, 0.1, 0.3):
            self._add(np.full(x.shape, level), np.full(x.shape[1], -np.inf))

    def constraints(self) -> list[cp.Constraint]:
        column, intercept, *slopes = self._found.T
        column = column.astype(int)
        rise = cp.sum(cp.multiply(np.array(slopes), self.x[:, column]), axis=0)
        return [self.height[column] >= intercept + rise]

    def tighten(self) -> bool:
        """Add a tangent wherever the solver's height is too low. False if none is new."""
        return self._add(self.x.value, np.maximum(self.height.value, 0))

    def settle(self) -> None:
        self.height.value = self.tangents(self.x.value)[0]

    def _add(self, x: Array, believed: Array) -> bool:
        values, slopes = self.tangents(x)
        low = np.flatnonzero(values > believed + 1e-12)
        fresh = np.column_stack([low, (values - (slopes * x).sum(axis=0))[low], slopes.T[low]])
        known, found = len(self._found), np.vstack([self._found, fresh])
        self._found = found[np.unique(found.round(11), axis=0, return_index=True)[1]]
        return len(self._found) > known
