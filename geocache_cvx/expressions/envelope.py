"""A function known only by its tangents, where its columns mix several files."""

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.atoms import ByTangents


class Envelope:
    """`height[j]` lies above 0, and above the tangents found so far for column j of `x`."""

    def __init__(self, atom: ByTangents, x: cp.Expression) -> None:
        self.tangents, self.x, self.height = (
            atom.tangents,
            cp.Variable(x.shape),
            cp.Variable(atom.size),
        )
        self._link = self.x == x
        self._found = np.zeros((0, 2 + x.shape[0]))  # a row each: column, intercept, slopes
        for sample in atom.samples:
            self.tighten(sample, np.full(atom.size, -np.inf))

    def constraints(self) -> list[cp.Constraint]:
        column, intercept, *slopes = self._found.T
        column = column.astype(int)
        rise = cp.sum(cp.multiply(np.array(slopes), self.x[:, column]), axis=0)
        return [self._link, self.height >= 0, self.height[column] >= intercept + rise]

    def tighten(self, x: Array, height: Array) -> bool:
        """Add a tangent wherever a solver's `height` at `x` is too low. False if none is new."""
        values, slopes = self.tangents(x)
        low = np.flatnonzero(values > height + 1e-12)
        fresh = np.column_stack([low, (values - (slopes * x).sum(axis=0))[low], slopes.T[low]])
        known, found = len(self._found), np.vstack([self._found, fresh])
        self._found = found[np.unique(found.round(11), axis=0, return_index=True)[1]]
        return len(self._found) > known
