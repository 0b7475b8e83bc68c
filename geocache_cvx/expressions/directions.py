"""Which parts of a problem follow cvxpy's rules of convexity, seen from the top down."""

from collections.abc import Iterable

import cvxpy as cp

from geocache_cvx.expressions.evaluation import nodes
from geocache_cvx.expressions.internals import is_opaque

SMALL = 1  # the problem wants this part small, so it may be convex
EITHER = 0


class Directions:
    """Whether each part of a `loss` and its `constraints` should be small or large.

    Any other expression counts as EITHER.
    """

    def __init__(self, loss: cp.Expression, constraints: Iterable[cp.Constraint]) -> None:
        roots = [(loss, SMALL)]
        for each in constraints:
            if isinstance(each, cp.constraints.Inequality):
                roots.append((each.expr, SMALL))
            else:
                roots += [(arg, EITHER) for arg in each.args]
        self._roots = roots  # which keeps their ids in use
        self._wanted: dict[int, int] = {}
        for root, direction in roots:
            self._want(root, direction)
        for node in reversed(list(nodes(*(root for root, _ in roots)))):
            if not is_opaque(node):
                for position, arg in enumerate(node.args):
                    self._want(arg, self._of_argument(node, position))

    def is_convex(self, atom: cp.Expression) -> bool:
        """Whether `atom` bends the way that the problem allows there, whatever its arguments do."""
        direction = self._wanted.get(id(atom), EITHER)
        if direction == EITHER:
            return bool(atom.is_atom_convex() and atom.is_atom_concave())
        return bool(atom.is_atom_convex() if direction == SMALL else atom.is_atom_concave())

    def _of_argument(self, atom: cp.Expression, position: int) -> int:
        if atom.args[position].is_constant() or not self.is_convex(atom):
            return EITHER
        if getattr(atom, "margins", ()):  # which hold it from either side
            return EITHER
        direction = self._wanted[id(atom)]
        return direction if atom.is_incr(position) else -direction * atom.is_decr(position)

    def _want(self, node: cp.Expression, direction: int) -> None:
        agrees = self._wanted.get(id(node), direction) == direction
        self._wanted[id(node)] = direction if agrees else EITHER
