"""All that we use of cvxpy beyond its documented interface. A new release is adapted to here."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.conj import conj
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nonpos_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.utilities.power_tools import gm_constrs

from geocache_cvx.common.values import Array

__all__ = [
    "AddExpression",
    "Atom",
    "DivExpression",
    "GeoMean",
    "MulExpression",
    "NegExpression",
    "Pnorm",
    "Power",
    "QuadForm",
    "Sum",
    "gm_constrs",
]

Huber: Any = type(cp.huber(cp.Variable()))  # in some releases, cp.huber is a function
SPREADING = (Promote, broadcast_to)
STACKING = (Hstack, Vstack, Concatenate)
REARRANGING = (index, special_index, cp.reshape, transpose, conj, Wrap, *STACKING)
_EXACT = 1e-14  # an exponent or a weight that cvxpy changed by less was not rounded


def as_expression(value: Any) -> cp.Expression:
    return value if isinstance(value, cp.Expression) else cp.Constant(value)


def is_opaque(node: Any) -> bool:
    """Whether an expression is more than a function of its arguments' values, as `indicator` is."""
    is_special = isinstance(node, cp.perspective | SuppFuncAtom)
    return is_special or (isinstance(node, cp.Expression) and not isinstance(node, Atom))


def assign(variable: cp.Variable, value: Array) -> None:
    """Set a variable's value, without cvxpy's check of its attributes."""
    variable.save_value(value)


def attributes(variable: cp.Variable) -> dict[str, Any]:
    """Those that were given, such as nonneg or bounds."""
    listed = variable.attributes.items()
    return {name: value for name, value in listed if value is not None and value is not False}


def is_elementwise(atom: cp.Expression) -> bool:
    return isinstance(atom, Elementwise)


def is_whole(variable: cp.Variable) -> bool:
    return bool(attributes(variable).keys() & {"boolean", "integer"})


def limits_of(variable: cp.Variable) -> tuple[float, float] | None:
    """The range that every entry has. None if its attributes say more, whole values aside."""
    given = attributes(variable)
    low = 0.0 if variable.is_nonneg() else -np.inf
    high = 1.0 if "boolean" in given else np.inf
    if variable.is_nonpos():
        high = 0.0
    ends = [
        np.unique(default if end is None else getattr(end, "value", end))
        for end, default in zip(given.pop("bounds", (low, high)), (low, high), strict=True)
    ]
    is_plain = all(value is True for value in given.values())
    is_plain &= given.keys() <= {"nonneg", "nonpos", "pos", "neg", "boolean", "integer"}
    if not is_plain or any(len(end) > 1 for end in ends):
        return None
    return max(low, float(ends[0][0])), min(high, float(ends[1][0]))


def in_unit(variable: cp.Variable, unit: float) -> cp.Variable:
    """A variable that may take the values of `variable` / `unit`, and any between whole ones."""
    if is_whole(variable):
        return cp.Variable(variable.shape, bounds=list(limits_of(variable) or ()))
    if unit == 1:
        return variable
    given = attributes(variable)
    if "bounds" in given:
        given["bounds"] = [None if limit is None else limit / unit for limit in given["bounds"]]
    return cp.Variable(variable.shape, **given)


def substituted(part: Any, by_id: Mapping[int, cp.Expression]) -> Any:
    """A copy of an expression or a constraint, with some nodes replaced."""
    if id(part) in by_id:
        return by_id[id(part)]
    args = [] if is_opaque(part) or not by_id else [substituted(arg, by_id) for arg in part.args]
    if all(new is old for new, old in zip(args, part.args, strict=False)):
        return part
    return exact(part, args) if isinstance(part, cp.Expression) else part.copy(args)


def with_sign_of(written: cp.Expression, rewritten: cp.Expression) -> cp.Expression:
    """cvxpy needs the signs that a rewriting has lost, to see that a square is convex."""
    if written.is_nonneg() and not rewritten.is_nonneg():
        return nonneg_wrap(rewritten)
    if written.is_nonpos() and not rewritten.is_nonpos():
        return nonpos_wrap(rewritten)
    return rewritten


def exponent(atom: cp.Expression) -> float:
    """Of a power or a p-norm, as it was written."""
    return float(atom.p.value if isinstance(atom, Power) else atom.original_p)


def mean_weights(atom: GeoMean) -> Array:
    """The weights of a geometric mean as they were written, adding up to 1."""
    used = np.asarray(getattr(atom, "_keep", np.ones(len(atom.p), bool)))
    weights = np.zeros(len(used))
    weights[used] = np.array(atom.p, float)
    return np.asarray(weights / weights.sum())


def exact(atom: cp.Expression, args: Sequence[cp.Expression]) -> cp.Expression:
    """`atom` on `args`, with its exponents as written where cvxpy would round them."""
    if isinstance(atom, Power) and atom.approx_error > _EXACT:
        return cp.power(args[0], exponent(atom), approx=False)
    if isinstance(atom, Pnorm):
        is_rounded = abs(atom.p - atom.original_p) > _EXACT
        # cvxpy cannot compile a norm that keeps its dimensions and has one entry.
        axis = None if atom.size == 1 else atom.axis
        x = cp.vec(args[0], order="F") if axis is None and args[0].ndim != 1 else args[0]
        copy = cp.pnorm(x, atom.original_p, axis, approx=not is_rounded)
    elif isinstance(atom, cp.rel_entr | cp.kl_div):  # nor these, where they broadcast
        spread = [x if x.shape == atom.shape else x + np.zeros(atom.shape) for x in args]
        copy = type(atom)(*spread)
    elif isinstance(atom, GeoMean) and atom.approx_error > _EXACT:
        along = {} if getattr(atom, "axis", None) is None else {"axis": atom.axis}
        copy = cp.geo_mean(args[0], mean_weights(atom), approx=False, **along)
    elif all(new is old for new, old in zip(args, atom.args, strict=True)):
        return atom
    else:
        copy = atom.copy(list(args))
    # Some atoms forget `keepdims` when they are copied.
    return copy if copy.shape == atom.shape else cp.reshape(copy, atom.shape, order="C")


class ConicData(NamedTuple):
    """A problem as SCS takes it. By id, each variable's first column and constraint's first row."""

    costs: Array
    offset: float
    matrix: Any
    sides: Array
    zero: int
    nonneg: int
    soc: list[int]
    psd: list[int]
    exp: int
    power: list[float]
    columns: dict[int, int]
    rows: dict[int, int]


def conic_data(problem: cp.Problem) -> ConicData:
    with warnings.catch_warnings(action="ignore"):  # advice on cones and speed, not for our users
        options = {"use_quad_obj": False}
        data, _, inverse = problem.get_problem_data(cp.SCS, ignore_dpp=True, solver_opts=options)
    program = data["param_prob"]
    dims = data["dims"]
    linear = [each for each in program.constraints if isinstance(each, cp.Zero | cp.NonNeg)]
    firsts = np.cumsum([0, *(each.size for each in linear)]).tolist()
    return ConicData(
        *(data["c"], float(inverse[-1]["offset"]), data["A"], data["b"]),
        *(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d),
        columns=dict(program.var_id_to_col),
        rows={each.id: first for each, first in zip(linear, firsts, strict=False)},
    )
