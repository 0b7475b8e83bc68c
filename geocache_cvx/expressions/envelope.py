"""A function known only by its tangents, where its columns mix several files."""

from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.expressions.atoms import ByTangents

_ALIKE = 11  # tangents that agree to so many digits are kept once
_ABOVE = 1e-7  # of its size: a tangent that passes further above a sample is not one
_DEPTH = 3  # times the lowest value seen, if that is negative
_CLOSE = 1e-12  # of the largest value: a height this near to the function needs no new tangent


class Envelope:
    """The tangents that stand in for a function.

    `height[j]` lies above the tangents at `points`, for column j of `x`.

    With a `floor`, it is also kept above a guessed lower limit, so that the model is bounded before
    it has tangents on every side. No bound may be taken until the floor is gone.
    """

    def __init__(
        self, atom: ByTangents, x: cp.Expression, *, floor: bool = False, written: Any = None
    ) -> None:
        self.atom = atom
        self.written = atom if written is None else written  # what the user has in its place
        self.x = cp.Variable(x.shape)
        self.height = cp.Variable(atom.size)
        self.floor = floor
        self.points: list[Array] = []
        self._link = self.x == x
        self._heights = [atom.numeric([sample]) for sample in atom.samples]  # NaN outside
        self._level = 0.0
        self._found = np.zeros((0, 2 + x.shape[0]))  # a row each: column, intercept, slopes
        self._taken_at = np.zeros((0, x.shape[0]))
        for sample in atom.samples or [np.zeros(x.shape)]:
            self._include(sample)

    def constraints(self) -> list[cp.Constraint]:
        column, intercept, *slopes = self._found.T
        column = column.astype(int)
        rise = cp.sum(cp.multiply(np.array(slopes), self.x[:, column]), axis=0)
        self.cuts = self.height[column] >= intercept + rise
        constraints = [self._link, self.cuts]
        if self.floor:
            constraints.append(self.height >= self._level)
        return constraints

    def mix(self, multipliers: Array) -> Array:
        """The plane that the `multipliers` of the `cuts` give, as `mixed_plane` takes it."""
        column = self._found[:, 0].astype(int)
        weights = np.maximum(multipliers, 0) + ALMOST_ZERO
        used = np.flatnonzero(weights > _CLOSE * np.bincount(column, weights)[column])
        used = used[np.argsort(column[used], kind="stable")]
        rank = np.arange(len(used)) - np.searchsorted(column[used], column[used])
        cuts = np.zeros((rank.max() + 1, 1 + self.x.shape[0], self.atom.size))
        cuts[rank, :, column[used]] = np.column_stack([weights[used], self._taken_at[used]])
        return cuts

    def add(self, x: Array) -> bool:
        """Add the tangents at `x`. False if none is new."""
        self.points.append(x)
        return self._include(x)

    def tighten(self, x: Array, height: Array) -> bool:
        """Add tangents if a solver's `height` at `x` is too low. False if nothing has changed."""
        values = self.atom.tangents(x)[0]
        is_too_low = (values > height + _CLOSE * np.abs(values).max()).any()
        level = self._level
        if is_too_low and self.add(x):
            return True
        if self.floor:
            self.add(x)
            self.floor = self._level < level  # a floor that had to sink is still needed
            return True
        return False

    def _include(self, x: Array) -> bool:
        values, slopes = self.atom.tangents(x)
        self._level = min(self._level, _DEPTH * float(np.nanmin(values, initial=0)))
        intercepts = values - (slopes * x).sum(axis=0)
        fresh = np.column_stack([np.arange(len(values)), intercepts, slopes.T])
        is_sound = np.isfinite(fresh).all(axis=1)
        for sample, height in zip(self.atom.samples, self._heights, strict=True):
            # Far outside its domain, a function may have tangents that pass above it inside.
            rises = slopes * sample
            size = np.abs(intercepts) + np.abs(rises).sum(axis=0)
            is_sound &= ~(intercepts + rises.sum(axis=0) > height + _ABOVE * size)
        known = len(self._found)
        found = np.vstack([self._found, fresh[is_sound]])
        fractions, exponents = np.frexp(found)
        alike = np.ldexp(fractions.round(_ALIKE), exponents)
        kept = np.sort(np.unique(alike, axis=0, return_index=True)[1])
        self._found = found[kept]
        self._taken_at = np.vstack([self._taken_at, x.T[is_sound]])[kept]
        return len(self._found) > known
