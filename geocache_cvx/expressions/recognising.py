"""Give stand-ins to the parts of a marked term that are functions of one number.

Those of `cp.nlp` always get one, since nothing else encloses them. A formula gets one if it turns
out to be convex or concave, and enclosures then prove how near the spline is to it.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.expressions.elementwise import Rewrites
from geocache_cvx.expressions.ends import ends_of
from geocache_cvx.expressions.evaluation import Values, arguments, nodes
from geocache_cvx.expressions.internals import Stage, exact, index, is_opaque, is_smooth_only
from geocache_cvx.expressions.separable_builder import SeparableBuilder
from geocache_cvx.expressions.special import Special, StandIn
from geocache_cvx.separable.aggregated import AggregatedProblem, Boxes
from geocache_cvx.separable.formulas import Coordinate, Formula
from geocache_cvx.separable.sampling import Given

_PROVEN_ERROR = 4e-9  # of the spread: the boxes that it takes grow with one over its root
_ROUNDS = 4  # of cutting boxes
_MOST_PIECES = 100  # of one box, in one round
_SPARE = 1.1  # times the pieces that should just do
_MOST_BOXES = 200_000  # in one round
_GLANCE = np.linspace(0, 1, 65)  # shares of a range, at which a formula must bend one way
_ROUNDING = 1e-12  # of the largest value, in such a second difference

Change = Callable[[Any, Any], cp.Expression | None]  # from a node and its copy, to what replaces it


def with_nlp_fitted(parts: Sequence[Any]) -> list[Any]:
    """Expressions or constraints, with each `cp.nlp` function fitted if its range is known."""

    def fitted(_: Any, node: Any) -> cp.Expression | None:
        if not is_smooth_only(node) or node.is_constant():
            return None
        function = partial(_numeric, node)
        stand_in = _stand_in(function, type(node).__name__, node.args[0])
        return stand_in and stand_in.applied(node.args[0])

    return _changed(parts, fitted)


def with_formulas_fitted(parts: Sequence[Any], shown: Callable[[Any], str]) -> list[Any]:
    """`parts`, with a fit for each convex or concave formula of one number that cvxpy refuses."""
    sources: dict[int, cp.Expression] = {}

    def fitted(written: Any, node: Any) -> cp.Expression | None:
        if not isinstance(written, cp.Expression) or written.is_constant():
            return None
        source = sources[id(written)] = _source(written, sources)
        if source is written or node.is_dcp() or not source.is_dcp():
            return None
        function = partial(_values, written, source)
        if not _bends_one_way(function, ends_of(source)):
            return None
        stand_in = _stand_in(function, shown(written), source)
        if stand_in is None or not stand_in.is_convex:
            return None
        checked = _checked(stand_in, written, source)
        return checked and checked.applied(source)

    return _changed(parts, fitted)


def _changed(parts: Sequence[Any], change: Change) -> list[Any]:
    new: dict[int, Any] = {}
    for node in nodes(*parts):
        args = [new[id(arg)] for arg in arguments(node)]
        copy = node
        if not is_opaque(node) and any(a is not b for a, b in zip(args, node.args, strict=False)):
            copy = exact(node, args) if isinstance(node, cp.Expression) else type(node)(*args)
        replacement = change(node, copy)
        new[id(node)] = copy if replacement is None else replacement
    return [new[id(part)] for part in parts]


def _numeric(atom: cp.Expression, x: Array) -> Any:
    return atom.numeric([x])


def _stand_in(function: Callable[[Array], Any], name: str, x: cp.Expression) -> StandIn | None:
    low, high = ends_of(x)
    if not -np.inf < low < high < np.inf:
        return None
    try:
        return StandIn.of(Given(function, name, [0], [(low, high)]), 1)
    except InputError:  # it has a pole there, or is not defined
        return None


def _source(node: cp.Expression, sources: dict[int, cp.Expression]) -> cp.Expression:
    """The innermost part x such that `node` is f(x), entry by entry, with one f for all."""
    is_formula = not is_opaque(node) and Rewrites(SeparableBuilder(1)).of(node) is not None
    if not is_formula or (isinstance(node, Special) and node.margins) or hasattr(node, "curve"):
        return node
    moving = [sources[id(arg)] for arg in node.args if not arg.is_constant()]
    constants = (Values({}).of(arg) for arg in node.args if arg.is_constant())
    is_uniform = all(each.min() == each.max() for each in constants)
    is_one = len(set(map(_key, moving))) == 1 and moving[0].shape == node.shape
    return moving[0] if is_uniform and is_one else node


def _key(node: Any) -> Hashable:
    """The same for two expressions that are written alike, such as `m.placement[0]` twice."""
    if isinstance(node, index):
        return repr(node.key), node.shape, _key(node.args[0])
    return id(node)


def _rebuilt(node: cp.Expression, source: cp.Expression, x: Any, build: Callable[..., Any]) -> Any:
    """`node` on `x` in place of its `source`. `build` makes an atom from its new arguments."""
    known: dict[int, Any] = {}

    def of(part: cp.Expression) -> Any:
        if part.is_constant():
            return build(None, float(Values({}).of(part).flat[0]))
        if _key(part) == _key(source):
            return x
        if id(part) not in known:
            known[id(part)] = build(part, *map(of, part.args))
        return known[id(part)]

    return of(node)


def _values(node: cp.Expression, source: cp.Expression, at: Array) -> Array:
    def build(atom: cp.Expression | None, *args: Any) -> cp.Expression:
        return cp.Constant(np.full(len(at), args[0])) if atom is None else atom.copy(list(args))

    x = cp.Variable(len(at))
    return Values({x.id: at}, Stage.GIVEN).of(_rebuilt(node, source, x, build))


def _bends_one_way(function: Callable[[Array], Array], ends: tuple[float, float]) -> bool:
    if not -np.inf < ends[0] < ends[1] < np.inf:
        return False
    values = function(ends[0] + _GLANCE * (ends[1] - ends[0]))
    if not np.isfinite(values).all():
        return False
    bends = np.diff(values, 2) / (_ROUNDING * np.abs(values).max() or 1)
    return bool(bends.min() > -1 or bends.max() < 1)


def _checked(stand_in: StandIn, node: cp.Expression, source: cp.Expression) -> StandIn | None:
    """With the error that enclosures prove for the formula `node`, if that is small."""
    assert stand_in.fit is not None
    builder = SeparableBuilder(1)
    rewrites = Rewrites(builder)

    def build(atom: cp.Expression | None, *args: Any) -> Formula:
        return Formula(offset=args[0]) if atom is None else rewrites.of(atom)(*args)  # type: ignore[misc]

    x = Formula({Coordinate(0): 1.0})
    exact_spline = replace(stand_in, fit=replace(stand_in.fit, error=0.0)).function(())
    error = _rebuilt(node, source, x, build) * stand_in.given.sign - builder.applied(
        exact_spline, x
    )
    points = stand_in.fit.samples.axes[0][::2]
    builder.box.append((points[0], points[-1]))
    ends = points[:1], points[-1:]
    aggregate = AggregatedProblem(
        builder.separable(), np.zeros(1, int), [], *ends, np.zeros(1, bool)
    )

    aim = _PROVEN_ERROR * stand_in.fit.samples.spread
    low, high = points[:-1], points[1:]
    for _ in range(_ROUNDS):
        with np.errstate(all="ignore"):
            found = Boxes(aggregate, np.zeros(len(low), int), low[None], high[None]).of(error)
            errors = np.maximum(-found.under, found.over) + np.abs(found.slopes[0])
            errors = np.fmin(errors, np.maximum(-found.low, found.high))
            is_open = ~(errors <= aim)
            pieces = np.fmin(np.ceil(_SPARE * np.sqrt(errors[is_open] / aim)), _MOST_PIECES)
        if not is_open.any():
            return replace(stand_in, fit=replace(stand_in.fit, error=aim), is_checked=True)
        if pieces.sum() > _MOST_BOXES:
            break
        low, high = _cut(low[is_open], high[is_open], pieces.astype(int))
    return None


def _cut(low: Array, high: Array, pieces: Any) -> tuple[Array, Array]:
    """Cut each interval into so many `pieces`. They share their ends, so rounding leaves no gap."""
    box = np.repeat(np.arange(len(low)), pieces)
    rank = np.arange(len(box)) - (np.cumsum(pieces) - pieces)[box]
    starts = np.minimum(low[box] + rank / pieces[box] * (high - low)[box], high[box])
    return starts, np.where(rank + 1 == pieces[box], high[box], np.roll(starts, -1))
