"""From cvxpy's expressions to the checker's graph, atom by atom. Nothing is rewritten."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array
from geocache_cvx.expressions import internals
from geocache_cvx.expressions.internals import Stage, exponent, is_even, is_opaque
from geocache_cvx.proofs.building import GraphBuilder, Operand
from geocache_cvx.proofs.check import ATOMS, Atom

FOREIGN = "cvxpy."  # begins the operation of an atom that only cvxpy can evaluate

_ENTRYWISE: dict[type, str] = {
    internals.AddExpression: "add",
    internals.DivExpression: "divide",
    cp.multiply: "multiply",
    cp.exp: "exp",
    cp.kl_div: "kl_div",
    cp.log: "log",
    cp.log1p: "log1p",
    cp.logistic: "logistic",
    cp.maximum: "maximum",
    cp.minimum: "minimum",
    cp.rel_entr: "rel_entr",
}
_ALONG_AXES: dict[type, str] = {
    internals.Sum: "sum",
    cp.log_sum_exp: "log_sum_exp",
    cp.max: "max",
    cp.min: "min",
    cp.quad_over_lin: "quad_over_lin",
}


class Step(NamedTuple):
    """An `operation` from the checker's table, with its `data`."""

    operation: str
    data: dict[str, Any] = {}  # noqa: RUF012


class Domain(NamedTuple):
    """Some atom takes no `argument` below that `floor`."""

    argument: cp.Expression
    floor: float

    @property
    def key(self) -> tuple[int, float]:
        return id(self.argument), self.floor


def step_of(atom: cp.Expression) -> Step | None:
    """The operation that `atom` is, on the same arguments, if the table has one."""
    kind = type(atom)
    if _is_identity(atom):
        return None
    if kind in _ENTRYWISE:
        return Step(_ENTRYWISE[kind])
    if kind in _ALONG_AXES:
        return Step(_ALONG_AXES[kind], {"axes": _axes(atom)})
    if isinstance(atom, internals.Power):
        return _power(atom)
    if isinstance(atom, internals.Pnorm):
        p = exponent(atom)
        return Step("norm" if p >= 1 else "concave_norm", {"p": p, "axes": _axes(atom)})
    if kind in (cp.norm1, cp.norm_inf):
        return Step("norm", {"p": 1.0 if kind is cp.norm1 else np.inf, "axes": _axes(atom)})
    if kind is cp.abs:
        return Step("norm", {"p": 1.0, "axes": ()})
    if kind is cp.entr:
        return Step("entr")
    if kind is cp.xexp and atom.is_atom_convex():
        return Step("xexp")
    if kind is internals.Huber:
        return Step("huber", {"threshold": float(atom.M.value)})
    if kind is cp.cumsum and atom.axis is not None and atom.ndim:
        return Step("cumsum", {"axis": int(atom.axis)})
    if kind is cp.sum_largest and atom.size == 1:
        return Step("sum_largest", {"count": float(atom.k)})
    if isinstance(atom, internals.GeoMean) and atom.args[0].ndim == 1:
        weights = internals.mean_weights(atom)
        return Step("geo_mean", {"weights": weights}) if weights.all() else None
    return None


def _is_identity(atom: cp.Expression) -> bool:
    """Whether it is x ** 1 or the mean of one entry. cvxpy gives those no domain."""
    if isinstance(atom, internals.GeoMean):
        return bool(atom.args[0].size == 1)
    return isinstance(atom, internals.Power) and exponent(atom) == 1


def _power(atom: cp.Expression) -> Step | None:
    """As cvxpy has it: an affine base may not be negative, and any other is cut off at 0."""
    p = exponent(atom)
    if p == 0 or atom.args[0].is_constant():
        return None
    if is_even(p) or (p > 1 and not atom.args[0].is_affine()):
        return Step("signed_power", {"p": p, "is_even": is_even(p)})
    return Step("power", {"p": p})


def _axes(atom: cp.Expression) -> tuple[int, ...]:
    axis = getattr(atom, "axis", None)
    every = range(atom.args[0].ndim)
    return tuple(every) if axis is None else tuple(every[at] for at in np.atleast_1d(axis))


class Translation:
    """Expressions as operands of a graph. `variable` gives the operand of each variable.

    If that is a constant for all of them, so is every expression: its value.
    """

    def __init__(
        self, builder: GraphBuilder, variable: Callable[[cp.Variable], Operand], stage: Stage
    ) -> None:
        self.stage = stage
        self.builder = builder
        self.domains: list[Domain] = []  # those that no sign makes certain
        self._variable = variable
        self._known: dict[int, tuple[cp.Expression, Operand]] = {}

    def __contains__(self, expression: cp.Expression) -> bool:
        return id(expression) in self._known

    def of(self, expression: cp.Expression) -> Operand:
        waiting = [expression]  # no recursion: users nest expressions in long loops
        while waiting:
            last = waiting[-1]
            if missing := [arg for arg in _arguments(last) if arg not in self]:
                waiting += reversed(missing)
            elif waiting.pop() not in self:
                self._known[id(last)] = last, self._translated(last)
        return self._known[id(expression)][1]

    def dense(self, expression: cp.Expression) -> Operand:
        """`of`, except that a sparse matrix is filled in."""
        operand = self.of(expression)
        return dense(operand) if sparse.issparse(operand) else operand

    def nodes(self) -> dict[int, int]:
        """By its `id`, the node of each expression that moves."""
        listed = self._known.items()
        return {key: operand for key, (_, operand) in listed if isinstance(operand, int)}

    def _translated(self, expression: cp.Expression) -> Operand:
        if isinstance(expression, cp.Variable):
            return self._variable(expression)
        if isinstance(expression, internals.Power) and exponent(expression) == 0:
            return np.ones(expression.shape)
        if not expression.size:
            return np.zeros(expression.shape)
        args = [self._known[id(arg)][1] for arg in _arguments(expression)]
        if not args:
            return _data(expression.value, expression.shape)
        if isinstance(expression, internals.OwnAtom):
            self.domains += [Domain(margin, 0) for margin in expression.margins]
            return expression.in_graph(self.builder, args, self.stage)

        is_constant = not any(isinstance(arg, int) for arg in args)
        if is_constant and expression.is_constant() and any(map(sparse.issparse, args)):
            return _data(expression.numeric(args), expression.shape)
        if type(expression) is internals.MulExpression and self._is_matrix_product(expression):
            return self._matrix_product(expression, *args)
        args = [dense(arg) if sparse.issparse(arg) else arg for arg in args]
        if isinstance(expression, internals.REARRANGING):
            return self._rearranged(expression, args)
        if any(arg.size == 0 for arg in _arguments(expression)):
            return self._foreign(expression, args)
        return self._computed(expression, args)

    def _computed(self, atom: cp.Expression, args: list[Operand]) -> Operand:
        builder = self.builder
        if isinstance(atom, internals.SPREADING):
            return builder.apply("broadcast", *args, to=atom.shape, shape=atom.shape)
        if isinstance(atom, internals.NegExpression):
            return builder.scaled(-1.0, args[0])
        if _is_identity(atom):
            return builder.reshaped(args[0], atom.shape)
        if (step := step_of(atom)) is None:
            if type(atom) is cp.xexp:  # where cvxpy's rules do not apply, it is as printed
                return builder.apply("multiply", args[0], builder.apply("exp", args[0]))
            return self._foreign(atom, args)

        if step.operation == "sum_largest":
            args = [builder.reshaped(args[0], (atom.args[0].size,))]
        has_shape = any(isinstance(arg, int) and builder.shape(arg) == atom.shape for arg in args)
        if has_shape and type(atom) in _ENTRYWISE:
            args = [arg if isinstance(arg, int) else without_repeats(arg) for arg in args]
        operand = builder.apply(step.operation, *args, to=atom.shape, **step.data)
        if isinstance(operand, int):
            for arg, floor in zip(atom.args, builder.nodes[operand].atom.floors, strict=False):
                if floor > -np.inf and not (arg.is_constant() or arg.is_nonneg()):
                    self.domains.append(Domain(arg, floor))
        return operand

    def _is_matrix_product(self, atom: cp.Expression) -> bool:
        return all(arg.ndim in (1, 2) and arg.size for arg in atom.args)

    def _matrix_product(self, atom: cp.Expression, left: Operand, right: Operand) -> Operand:
        inner = atom.args[0].shape[-1]
        left = self.builder.reshaped(left, (atom.args[0].size // inner, inner))
        right = self.builder.reshaped(right, (inner, atom.args[1].size // inner))
        return self.builder.apply("matmul", left, right, to=atom.shape)

    def _rearranged(self, atom: cp.Expression, args: list[Operand]) -> Operand:
        """An index, reshape or stack. Applied to positions, it shows where each entry goes."""
        if not any(isinstance(arg, int) for arg in args):
            return _data(atom.numeric(args), atom.shape)
        sizes = [arg.size for arg in atom.args]
        parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        marks = [part.reshape(arg.shape) for part, arg in zip(parts, atom.args, strict=True)]
        positions = np.asarray(atom.numeric(marks), np.int64).reshape(-1)

        used = [arg for arg, size in zip(args, sizes, strict=True) if size]
        source = used[0] if len(used) == 1 else self.builder.apply("join", *used, to=(sum(sizes),))
        step = int(positions[1] - positions[0]) if len(positions) > 1 else 1
        if step <= 0 or (np.diff(positions) != step).any():
            return self.builder.apply("take", source, to=atom.shape, positions=positions)
        if len(positions) == sum(sizes):
            return self.builder.reshaped(source, atom.shape)
        evenly = slice(int(positions[0]), int(positions[-1]) + 1, step)
        return self.builder.apply("take", source, to=atom.shape, positions=evenly)

    def _foreign(self, atom: cp.Expression, args: Sequence[Operand]) -> Operand:
        by_cvxpy = Atom(lambda *values: internals.value_of(atom, values))
        return self.builder.apply_atom(FOREIGN + type(atom).__name__, by_cvxpy, args, atom.shape)


def is_curved(step: Step) -> bool:
    return ATOMS[step.operation](**step.data).slopes is not None


def dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sparse.issparse(value) else value, float)


def without_repeats(array: Array) -> Array:
    """A broadcast `array`, with length 1 along the axes on which it only repeats itself."""
    if all(array.strides):
        return array
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]


def _data(value: Any, shape: tuple[int, ...]) -> Operand:
    if sparse.issparse(value):
        is_matrix = len(shape) == 2
        return sparse.csr_array(value, dtype=float) if is_matrix else dense(value).reshape(shape)
    array = np.asarray(np.nan if value is None else value, float)
    return array if array.shape == shape else np.reshape(array, shape)


def _arguments(expression: cp.Expression) -> list[cp.Expression]:
    """Those whose values give that of `expression`. Of one that is opaque, its variables."""
    is_one = isinstance(expression, internals.Power) and exponent(expression) == 0
    if isinstance(expression, cp.Variable) or is_one or not expression.size:
        return []
    return list(expression.variables() if is_opaque(expression) else expression.args)
