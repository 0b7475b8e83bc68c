"""The least and the most that an expression can be, by its variables' limits alone."""

from itertools import product

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions import internals
from geocache_cvx.expressions.evaluation import Values, nodes

Ends = tuple[Array, Array]

_UNKNOWN = np.array(-np.inf), np.array(np.inf)


def ends_of(expression: cp.Expression) -> tuple[float, float]:
    """Over all its entries. Either is infinite where no simple rule gives it."""
    known: dict[int, Ends] = {}
    with np.errstate(all="ignore"):
        for node in nodes(expression):
            low, high = _of_node(node, known)
            low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)
            known[id(node)] = np.broadcast_to(low, node.shape), np.broadcast_to(high, node.shape)
    low, high = known[id(expression)]
    return float(low.min()), float(high.max())


def _of_node(node: cp.Expression, known: dict[int, Ends]) -> Ends:
    if isinstance(node, internals.Placement):
        return np.zeros(()), np.ones(())
    if isinstance(node, cp.Variable):
        return internals.entrywise_limits(node)
    if node.is_constant():  # a sparse matrix is not filled in for this
        is_small = node.ndim < 2 or not hasattr(Values({}).raw(node), "toarray")
        return (Values({}).of(node),) * 2 if is_small else _UNKNOWN
    if internals.is_opaque(node):
        return _UNKNOWN
    args = [known[id(arg)] for arg in node.args]
    if isinstance(node, cp.multiply | internals.DivExpression):
        return _of_product(node, *args)
    if type(node) is internals.MulExpression and not node.is_affine():
        is_positive = all(low.min() >= 0 for low, _ in args)
        return (args[0][0] @ args[1][0], args[0][1] @ args[1][1]) if is_positive else _UNKNOWN
    return _by_trends(node, args) or _of_curved(node)


def _of_product(node: cp.Expression, x: Ends, y: Ends) -> Ends:
    if isinstance(node, internals.DivExpression):
        one = np.where((y[0] > 0) | (y[1] < 0), 1, np.nan)
        y = one / y[1], one / y[0]
    corners = np.broadcast_arrays(*(one * other for one, other in product(x, y)))
    return np.min(corners, axis=0), np.max(corners, axis=0)


def _by_trends(node: cp.Expression, args: list[Ends]) -> Ends | None:
    """If the atom only rises or only falls with each argument, given that argument's sign."""
    twins = [
        arg
        if arg.is_constant()
        else cp.Variable(arg.shape, nonneg=low.min() >= 0, nonpos=low.min() < 0 >= high.max())
        for arg, (low, high) in zip(node.args, args, strict=True)
    ]
    atom = node.copy(twins)
    lowest, highest = {}, {}
    for position, (twin, ends) in enumerate(zip(twins, args, strict=True)):
        if twin.is_constant():
            continue
        if not (atom.is_incr(position) or atom.is_decr(position)):
            return None
        lowest[twin.id], highest[twin.id] = ends if atom.is_incr(position) else ends[::-1]
    low, high = Values(lowest).of(atom), Values(highest).of(atom)
    is_defined = ~(np.isnan(low) | np.isnan(high))
    return np.where(is_defined, low, np.nan), np.where(is_defined, high, np.nan)


def _of_curved(node: cp.Expression) -> Ends:
    if isinstance(node, internals.OwnAtom):
        return np.array(node.ends[0]), np.array(node.ends[1])
    return np.array(0.0 if node.is_nonneg() else -np.inf), np.array(np.inf)
