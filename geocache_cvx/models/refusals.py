"""Why a term is not convex, and how else it could be written."""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.expressions.conditions import Condition
from geocache_cvx.expressions.evaluation import Values, nodes
from geocache_cvx.expressions.internals import (
    DivExpression,
    MulExpression,
    Power,
    exponent,
    is_even,
    is_integer_variable,
)
from geocache_cvx.expressions.special import Special
from geocache_cvx.expressions.units import allowed

_MARK = "To solve it as it stands, mark the term with @geo.nonconvex"
_CORNER_CHANCES = (0, 1, *[0.5] * 6)  # that an entry is at its upper end
_CHORD = (0.01, 0.5, 0.99)  # every entry's value, at its ends and in its middle
_FAR = 1e9  # stands for the end of a range that has none
_ROUNDING = 1e-12  # a base that should be 0, such as 1 less a sum of probabilities


def refusal(part: Any, shown: Callable[[Any], str]) -> str | None:
    """Why an objective or a constraint is not taken for convex, if it is not."""
    for variable in filter(is_integer_variable, part.variables()):
        return f"is not convex: {variable.name()} takes whole values only. {_MARK}"
    if part.is_dcp():
        return None
    culprit = next(node for node in nodes(part) if not node.is_dcp())
    arguments = " and ".join(f"{shown(arg)} is {arg.curvature.lower()}" for arg in culprit.args)
    is_known = isinstance(culprit, cp.Minimize | cp.Maximize) and _bends(culprit.args[0])
    verdict = "is not convex" if is_known else "could not be shown convex"
    rule = _rule(culprit)
    for node in nodes(culprit):
        if isinstance(node, Special) and node.stand_in.fit and node.stand_in.fit.is_straight:
            rule = f"{node.stand_in.given.name} is straight, so write it without geo.function"
    return f"{verdict}: in {shown(culprit)}, {arguments}; {rule}. {_MARK}"


def _bends(number: cp.Expression) -> bool:
    """Whether it is off its chord between two corners. cvxpy calls |x| convex even if x > 0."""
    corners = [
        {each.id: allowed(each, np.full(each.shape, end)) for each in number.variables()}
        for end in _CHORD
    ]
    low, middle, high = (Values(corner).of(number).item() for corner in corners)
    is_straight = all(
        np.allclose(corners[0][key] + corners[2][key], 2 * corners[1][key]) for key in corners[0]
    )
    return is_straight and abs(low + high - 2 * middle) > _ROUNDING * (abs(low) + abs(high))


def misread_power(part: Any, placement: cp.Variable) -> cp.Expression | None:
    """A whole power, such as a cube, whose base is negative at some corner of the unknowns' ranges.

    cvxpy forbids such a base or takes it for 0, and neither is the formula as it is printed.
    """
    for node in nodes(part):
        if not isinstance(node, Power) or node.is_constant() or node.args[0].is_nonneg():
            continue
        if (power := exponent(node)) < 3 or power % 1 or is_even(power):
            continue
        if any((point.of(node.args[0]) < -_ROUNDING).any() for point in _corners(node, placement)):
            return node
    return None


def _corners(expression: cp.Expression, placement: cp.Variable) -> Iterator[Values]:
    """The lowest, the highest, and a few others."""
    random = np.random.default_rng(0)
    for chance in _CORNER_CHANCES:
        point = {}
        for variable in expression.variables():
            is_high = random.random(variable.shape) < chance
            far = np.where(is_high, _FAR, -_FAR)
            point[variable.id] = far.clip(0, 1) if variable is placement else allowed(variable, far)
        yield Values(point)


def _rule(culprit: Any) -> str:
    if isinstance(culprit, cp.Minimize | cp.Maximize):
        return "only a convex expression can be minimised, and only a concave one maximised"
    if isinstance(culprit, cp.Constraint):
        rule = "a constraint must be convex <= concave, or affine == affine"
        if _in_logarithms(culprit) is None:
            return rule
        return f"{rule}. For exp(x) >= c, write x >= log(c)"
    if isinstance(culprit, Special):
        if not culprit.stand_in.is_convex:
            return "on its range, that function's samples do not show it to be convex or concave"
        return "that function does not rise or fall with each argument as cvxpy's rules need"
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
