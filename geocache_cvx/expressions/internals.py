"""All that we use of cvxpy beyond its documented interface. A new release is adapted to here."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from enum import Enum, auto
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
from geocache_cvx.proofs.building import GraphBuilder, Operand

__all__ = [
    "AddExpression",
    "Atom",
    "DivExpression",
    "Elementwise",
    "GeoMean",
    "MulExpression",
    "NegExpression",
    "Pnorm",
    "Power",
    "QuadForm",
    "Sum",
    "gm_constrs",
    "index",
]

Inequality: Any = cp.constraints.Inequality
# In some releases these two are classes, and in others functions.
Huber: Any = type(cp.huber(cp.Variable()))
Perspective: Any = type(cp.perspective(cp.square(cp.Variable()), cp.Variable(nonneg=True)))
SPREADING = (Promote, broadcast_to)
STACKING = (Hstack, Vstack, Concatenate)
REARRANGING = (index, special_index, cp.reshape, transpose, conj, Wrap, *STACKING)
NEGATIVE_BASE = (
    "{} has a base that can be negative, which cvxpy allows only under the exponents 2, 4, 8 and "
    "so on. For a cube, write cp.multiply(x, cp.square(x))"
)

_COMPILER = "SCIPY"  # cvxpy's best tried. Its default in 1.10 cannot broadcast to a vector
_EXACT = 1e-14  # an exponent or a weight that cvxpy changed by less was not rounded


class Placement(cp.Variable):  # type: ignore[misc]
    """The variable whose entries are probabilities. cvxpy is not told their limits."""


class Stage(Enum):
    """What stands in a graph for a user's own function."""

    FITTED = auto()  # the spline that stands in for it, in a search
    LOWERED = auto()  # a convex function below it, for a bound
    GIVEN = auto()  # itself, for an answer


class OwnAtom(Atom):  # type: ignore[misc]
    """A function that cvxpy lacks, with values between its `ends`.

    Its domain is where all `margins` are at least 0. If it is concave, its negative is the atom.
    """

    margins: Sequence[cp.Expression] = ()
    ends = -np.inf, np.inf

    def in_graph(self, builder: GraphBuilder, args: Sequence[Operand], stage: Stage) -> Operand:
        """The same function, as nodes of the checker's graph."""
        raise TypeError(f"{type(self).__name__} has no form in a graph")

    def is_atom_concave(self) -> bool:
        return False

    def _grad(self, values: Sequence[Array]) -> list[None]:
        return [None] * len(values)


def is_smooth_only(node: Any) -> bool:
    """Whether it is one of the functions in `cp.nlp`, which have no cones."""
    listed = vars(getattr(cp, "nlp", cp.Problem)).values()
    return isinstance(node, Elementwise) and any(type(node) is each for each in listed)


def as_expression(value: Any) -> cp.Expression:
    return value if isinstance(value, cp.Expression) else cp.Constant(value)


def is_opaque(node: Any) -> bool:
    """Whether an expression is more than a function of its arguments' values, as `indicator` is."""
    is_special = isinstance(node, Perspective | SuppFuncAtom)
    return is_special or (isinstance(node, cp.Expression) and not isinstance(node, Atom))


def assign(leaf: cp.Variable | cp.Parameter, value: Array | float) -> None:
    """Set a variable's or a parameter's value, without cvxpy's check of its attributes."""
    leaf.save_value(value)


def assign_dual(constraint: cp.Constraint, value: Array | float | None) -> None:
    """Set a constraint's `dual_value`."""
    if value is not None and not constraint.ndim:
        value = np.float64(np.squeeze(value))
    for variable in constraint.dual_variables:
        variable.save_value(value)


def attributes(variable: cp.Variable) -> dict[str, Any]:
    """Those that were given, such as nonneg or bounds."""
    listed = variable.attributes.items()
    return {name: value for name, value in listed if value is not None and value is not False}


def is_elementwise(atom: cp.Expression) -> bool:
    return isinstance(atom, Elementwise)


def is_integer_variable(variable: cp.Variable) -> bool:
    return bool(attributes(variable).keys() & {"boolean", "integer"})


def entrywise_limits(variable: cp.Variable) -> tuple[Array, Array]:
    """The least and the most of each entry, by the variable's sign and its bounds."""
    low = np.asarray(0.0 if variable.is_nonneg() else -np.inf)
    high = np.asarray(0.0 if variable.is_nonpos() else np.inf)
    given = attributes(variable)
    if given.get("boolean") is True:
        high = np.minimum(high, 1)
    least, most = (getattr(end, "value", end) for end in given.get("bounds", (None, None)))
    if least is not None:
        low = np.maximum(low, least.toarray() if hasattr(least, "toarray") else least)
    if most is not None:
        high = np.minimum(high, most.toarray() if hasattr(most, "toarray") else most)
    return np.asarray(low, float), np.asarray(high, float)


def has_only_limits(variable: cp.Variable) -> bool:
    """Whether its attributes say no more than `entrywise_limits` does."""
    return attributes(variable).keys() <= {"nonneg", "nonpos", "pos", "neg", "bounds"}


def limits_of(variable: cp.Variable) -> tuple[float, float] | None:
    """The range that all entries share. None if the attributes ask for more, integers aside."""
    flags = attributes(variable)
    flags.pop("bounds", None)
    is_plain = all(value is True for value in flags.values())
    is_plain &= flags.keys() <= {"nonneg", "nonpos", "pos", "neg", "boolean", "integer"}
    low, high = map(np.unique, entrywise_limits(variable))
    if not is_plain or len(low) > 1 or len(high) > 1:
        return None
    return float(low[0]), float(high[0])


def in_unit(variable: cp.Variable, unit: float) -> cp.Variable:
    """A variable for `variable` / `unit`. An integer one is relaxed to a continuous one."""
    if is_integer_variable(variable):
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


def with_true_curvature(part: Any, nodes: Iterable[Any]) -> Any:
    """`part`, with exact powers among its `nodes` where cvxpy rounds one to 0 or 1.

    cvxpy would take those for affine. A copy of a constraint shares its dual value.
    """
    by_id: dict[int, cp.Expression] = {}
    for node in nodes:
        if isinstance(node, Power) and node.p_used in (0, 1) and exponent(node) not in (0, 1):
            base = substituted(node.args[0], by_id)
            by_id[id(node)] = cp.power(base, exponent(node), approx=False)
    if not by_id:
        return part
    if not isinstance(part, cp.Constraint):
        return type(part)(substituted(part.expr, by_id))
    copy = substituted(part, by_id)
    copy.dual_variables = part.dual_variables
    return copy


def with_sign_of(written: cp.Expression, rewritten: cp.Expression) -> cp.Expression:
    """cvxpy needs the signs that a rewriting has lost, to see that a square is convex."""
    if written.is_nonneg() and not rewritten.is_nonneg():
        return nonneg_wrap(rewritten)
    if written.is_nonpos() and not rewritten.is_nonpos():
        return nonpos_wrap(rewritten)
    return rewritten


def value_of(atom: cp.Expression, args: Sequence[Array]) -> Array:
    """cvxpy's own value for `atom` of `args`, or NaN outside its domain.

    The `args` of an atom that is opaque are the values of its variables.
    """
    undefined = np.full(atom.shape, np.nan)
    if is_opaque(atom):
        for variable, value in zip(atom.variables(), args, strict=True):
            assign(variable, value)
        return undefined if atom.value is None else np.reshape(atom.value, atom.shape)
    if isinstance(atom, Power):  # of a constant, which may be negative
        return np.asarray(args[0] ** exponent(atom))
    if any(np.isnan(arg).any() for arg in args):
        return undefined
    if isinstance(atom, GeoMean) and atom.args[0].size > 1:
        atom = exact(atom, atom.args)
        atom = atom.args[0] if isinstance(atom, cp.reshape) else atom
    try:
        value = atom.numeric(list(args))
    except np.linalg.LinAlgError:
        return undefined
    if not _is_in_domain(atom, args):
        return undefined
    return np.reshape(value.toarray() if hasattr(value, "toarray") else value, undefined.shape)


def _is_in_domain(atom: cp.Expression, args: Sequence[Array]) -> bool:
    limits = [each for each in atom._domain() if isinstance(each, cp.PSD | Inequality)]
    known = {
        id(arg): cp.Constant(value) for arg, value in zip(atom.args, args, strict=True) if limits
    }
    for limit in (substituted(each, known) for each in limits):
        if limit.variables():
            continue
        allowed = _EXACT * np.abs(limit.args[0].value).max() if isinstance(limit, cp.PSD) else 0
        if np.any(limit.violation() > allowed):
            return False
    return True


def is_even(exponent: float) -> bool:
    """Whether cvxpy allows a negative number under this exponent: 2, 4, 8 and so on."""
    return bool(exponent > 1 and np.log2(exponent) % 1 == 0)


def is_rectified(atom: cp.Expression) -> bool:
    """Whether `atom` is a power that takes a negative base for 0."""
    if not isinstance(atom, Power) or atom.args[0].is_affine():
        return False
    return exponent(atom) > 1 and not is_even(exponent(atom))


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
    if is_rectified(atom):
        # cvxpy keeps the base's own unknown above 0, and other uses of the base may share that.
        args = args if args[0].is_nonneg() else [cp.pos(args[0])]
    if isinstance(atom, GeoMean) and atom.args[0].size == 1:  # which cvxpy leaves unbounded
        return cp.reshape(args[0], atom.shape, order="C")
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
    rhs: Array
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
        data, _, inverse = problem.get_problem_data(
            cp.SCS, ignore_dpp=True, canon_backend=_COMPILER, solver_opts=options
        )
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
