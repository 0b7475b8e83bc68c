"""Why a term is not convex, and how else it could be written."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.engine.conditions import Condition
from geocache_cvx.expressions.evaluation import Values, nodes
from geocache_cvx.expressions.internals import DivExpression, MulExpression, is_whole

_MARK = "To solve it as it stands, mark the term with @geo.nonconvex"


def refusal(part: Any, shown: Callable[[Any], str]) -> str | None:
    """What keeps an objective or a constraint from being convex, if anything does."""
    for variable in filter(is_whole, part.variables()):
        return f"{variable.name()} takes whole values only. {_MARK}"
    if part.is_dcp():
        return None
    culprit = next(node for node in nodes(part) if not node.is_dcp())
    arguments = " and ".join(f"{shown(arg)} is {arg.curvature.lower()}" for arg in culprit.args)
    return f"in {shown(culprit)}, {arguments}; {_rule(culprit)}. {_MARK}"


def _rule(culprit: Any) -> str:
    if isinstance(culprit, cp.Minimize | cp.Maximize):
        return "only a convex expression can be minimised, and only a concave one maximised"
    if isinstance(culprit, cp.Constraint):
        rule = "a constraint must be convex <= concave, or affine == affine"
        if _in_logarithms(culprit) is None:
            return rule
        return f"{rule}. For exp(x) >= c, write x >= log(c)"
    if isinstance(culprit, DivExpression):
        rule = "cvxpy only divides by constants"
        if culprit.args[0].is_constant():
            return f"{rule}. For a / x with x > 0, write a * cp.inv_pos(x)"
        return (
            f"{rule}. For x / (w * x + v), write (1 - v * cp.inv_pos(w * x + v)) / w; and for "
            "x / y <= c with y > 0, write x <= c * y"
        )
    if isinstance(culprit, MulExpression) and not any(arg.is_constant() for arg in culprit.args):
        return (
            "cvxpy only multiplies by constants. For x * x, write cp.square(x); for x * log(x), "
            "-cp.entr(x); and for a product of misses, m.miss_of or cp.exp of a sum"
        )
    return "cvxpy's rules give this combination no known curvature"


def condition_of(written: cp.Constraint) -> Condition:
    """The constraint, in a convex form with the same solutions if it has a known one."""
    if written.is_dcp() or (same := _in_logarithms(written)) is None:
        return Condition(written)
    return Condition(same, original=written, rate=1 / Values({}).of(written.args[0]))


def _in_logarithms(written: cp.Constraint) -> cp.Constraint | None:
    """log(c) <= x, for c <= exp(x)."""
    if not isinstance(written, cp.constraints.Inequality):
        return None
    level, curve = written.args
    if not (level.is_constant() and isinstance(curve, cp.exp) and curve.args[0].is_concave()):
        return None
    numbers = Values({}).of(level)
    return curve.args[0] >= np.log(numbers) if (numbers > 0).all() else None
