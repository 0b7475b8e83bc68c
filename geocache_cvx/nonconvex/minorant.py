"""A convex function that is proven to lie below a miss that is not convex.

Every term of a variant gets worse as a miss rises. With this in the place of the miss, a variant is
therefore relaxed to a convex one, whose optimum is a bound.
"""

from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.nonconvex.boxes import Tangent, lowest
from geocache_cvx.nonconvex.branch import first_pool

_ROUNDING = 1e-14  # of a plane's height, which is at most 1


class Minorant(NamedTuple):
    """The highest of the planes `heights[k] - slopes[:, k] . b`."""

    heights: Array
    slopes: Array

    @classmethod
    def of(
        cls, tangent: Tangent, slopes: Array, columns: Array, slack: float, deadline: float
    ) -> "Minorant":
        """With planes of these `slopes`, and of those that the miss has at `columns`.

        Each plane is within about `slack` of touching the miss.
        """
        top = np.ones(len(columns))
        own = tangent(np.column_stack([columns, 0 * top, top]))[1]
        slopes = np.unique(np.column_stack([slopes, own, 0 * top]).round(12), axis=1)
        slacks = np.full(slopes.shape[1], slack)
        heights, _ = lowest(tangent, slopes, top, first_pool(columns, top), slacks, deadline)
        return cls(np.maximum(heights - _ROUNDING, 0), slopes)

    def tangents(self, b: Array) -> tuple[Array, Array]:
        """The value and the gradient at each column of `b`."""
        blocks = (b[:, first : first + 2048] for first in range(0, max(b.shape[1], 1), 2048))
        plane = np.concatenate([(self.heights - x.T @ self.slopes).argmax(axis=1) for x in blocks])
        slopes = self.slopes[:, plane]
        return self.heights[plane] - (slopes * b).sum(axis=0), -slopes
