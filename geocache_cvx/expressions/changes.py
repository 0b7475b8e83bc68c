"""How much an expression moves under a small step: the size against which it counts as 0.

Tolerances rest on this, so every doubt is settled towards the smaller change. Above all, a steep
penalty must not make everything beside it look like rounding.
"""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.evaluation import Values, largest, nodes
from geocache_cvx.expressions.internals import STACKING, AddExpression

_JOINING = (AddExpression, cp.maximum, cp.minimum, *STACKING)
_BALANCED = 1e3  # parts whose changes are within this factor count as equally steep


class Changes:
    """How much expressions move from some `values` to two `nearby` points, on opposite sides."""

    def __init__(self, values: Values, nearby: Iterator[Values]) -> None:
        self._values = values
        self._coming = nearby

    def largest(self, expression: cp.Expression) -> Array:
        """Entry by entry, the larger finite change."""
        here = self._values.of(expression)
        with np.errstate(all="ignore"):
            return largest(*(near.of(expression) - here for near in self._nearby))

    def least(self, expression: cp.Expression) -> Array:
        """Entry by entry, the smaller change, and less if some part is far steeper than another.

        A step that changes nothing, or only takes away what is left of a 0, does not count.
        """
        if expression.is_constant():
            return np.zeros(expression.shape)
        here = self._values.of(expression)
        least = np.full(expression.shape, np.inf)
        with np.errstate(all="ignore"):
            for there in (near.of(expression) for near in self._nearby):
                counts = np.isfinite(there) & (there != here) & ((there != 0) | (here == 0))
                least = np.where(counts, np.fmin(least, np.abs(there - here)), least)
        return np.asarray(np.nan_to_num(least, posinf=0) / self._imbalance(expression))

    @cached_property
    def _nearby(self) -> list[Values]:
        return list(self._coming)

    def _imbalance(self, expression: cp.Expression) -> float:
        worst = 1.0
        for node in nodes(expression):
            if isinstance(node, _JOINING):
                moving = [arg for arg in node.args if not arg.is_constant()]
                steps = [float(self.largest(arg).max(initial=0)) for arg in moving]
                if any(steps):
                    worst = max(worst, max(steps) / min(filter(None, steps)) / _BALANCED)
        return worst
