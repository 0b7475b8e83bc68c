"""Other ways to write a product of two unknowns, in which it splits by file."""

from collections.abc import Callable

import cvxpy as cp

from geocache_cvx.expressions.filewise import MOST_ROWS
from geocache_cvx.expressions.internals import STACKING, AddExpression, is_opaque


def entry_by_entry(product: cp.Expression) -> cp.Expression | None:
    """left @ right, as sums of products of entries. None if that takes too many."""
    left, right = product.args
    if left.ndim == right.ndim == 1:
        return cp.sum(cp.multiply(left, right))
    if max(left.ndim, right.ndim) > 2:
        return None
    if left.ndim == 1 and left.size <= MOST_ROWS:
        return sum(cp.multiply(left[at], right[at]) for at in range(left.size))
    if left.ndim == 2 and len(rows := range(left.shape[0])) <= MOST_ROWS:
        stack = cp.hstack if right.ndim == 1 else cp.vstack
        return stack([left[at] @ right for at in rows])
    if right.ndim == 1:
        return right @ left.T
    if left.ndim == 1 and right.shape[1] <= MOST_ROWS:
        return right.T @ left
    return None


def is_linear(expression: cp.Expression) -> bool:
    """Whether its last step is a sum, a constant factor or a change of shape."""
    if is_opaque(expression):
        return False
    return bool(expression.is_atom_convex() and expression.is_atom_concave())


def distributed(
    factor: cp.Expression, expression: cp.Expression, is_total: Callable[[cp.Expression], bool]
) -> cp.Expression:
    """One number `factor` times `expression`, moved inside every sum over files."""
    if not (is_total(expression) and is_linear(expression)):
        return cp.multiply(factor, expression)
    has_weights = not isinstance(expression, (AddExpression, *STACKING))
    return expression.copy(
        [
            arg if has_weights and arg.is_constant() else distributed(factor, arg, is_total)
            for arg in expression.args
        ]
    )
