"""Walk through a user's expressions, and keep each part per-file for as long as that is possible.

A part that stops being so becomes an ordinary cvxpy expression in totals. If an operation is not
understood, every entry that goes into it gets a total of its own. That is always right, but it
keeps those files from being grouped.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.conj import conj
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from scipy import sparse

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.expressions.atoms import ByTangents, CurveShape
from geocache_cvx.expressions.builder import RuleEntries, SeparableBuilder
from geocache_cvx.expressions.elementwise import LINEAR, Rewrites, has_unspoken_domain
from geocache_cvx.expressions.envelope import Envelope
from geocache_cvx.expressions.filewise import MOST_ROWS, Filewise, NotSeparable, joined, mapped
from geocache_cvx.expressions.reductions import Reductions, Traced
from geocache_cvx.expressions.values import SPREADING, Values, exact
from geocache_cvx.proofs.formulas import Formula
from geocache_cvx.proofs.functions import Supplied

_REARRANGING = (index, special_index, cp.reshape, transpose, Hstack, Vstack, Concatenate, conj)
_MOST_SHARED = 4  # in one operand


class Tracer:
    """`per_file` has the variables that are per-file unknowns, and `fixed` those with a value.

    `obstacles` gathers the expressions that forced many files to stay apart.
    """

    def __init__(
        self,
        builder: SeparableBuilder,
        per_file: Mapping[int, Filewise],
        fixed: Mapping[int, Array],
    ) -> None:
        self.builder, self.per_file, self.constants = builder, per_file, Values(fixed)
        self.obstacles: list[cp.Expression] = []
        self.envelopes: list[Envelope] = []
        self._rewrites, self._reductions = Rewrites(builder), Reductions(builder)
        self._traced: dict[int, tuple[cp.Expression, Traced]] = {}
        self._coupled: dict[int, cp.Expression] = {}
        self._shared: dict[int, list[Formula]] = {}

    def constraint(self, written: cp.Constraint) -> cp.Constraint | list[RuleEntries]:
        """The constraint in terms of totals, or else the rules that it has become."""
        equality = isinstance(written, cp.constraints.Equality)
        if not (equality or isinstance(written, cp.constraints.Inequality)):
            return written.copy([self.coupled(arg, written) for arg in written.args])
        excess = self._trace(written.expr)
        if isinstance(excess, Filewise) and not excess.is_small:
            with suppress(NotSeparable):
                return self.builder.require(excess, equality=equality)
        coupled = self.coupled(written.expr, written)
        return coupled == 0 if equality else coupled <= 0

    def coupled(self, expression: cp.Expression, user: Any = None) -> cp.Expression:
        """`expression` in terms of totals. `user` is what it goes into."""
        if id(expression) not in self._coupled:
            traced = self._trace(expression)
            if isinstance(traced, Filewise):
                if not traced.is_small and traced.file.size > 1:
                    self.obstacles.append(expression if user is None else user)
                traced = self.builder.picked(traced)
            # cvxpy needs to know the signs that totals have lost, to see that a square is convex.
            if expression.is_nonneg() and not traced.is_nonneg():
                traced = wraps.nonneg_wrap(traced)
            elif expression.is_nonpos() and not traced.is_nonpos():
                traced = wraps.nonpos_wrap(traced)
            self._coupled[id(expression)] = traced
        return self._coupled[id(expression)]

    def is_fixed(self, expression: Any) -> bool:
        """Whether an expression or a constraint has nothing left to decide."""
        known: Collection[int] = self.constants.given
        if isinstance(expression, cp.Expression) and (expression.is_constant() or not known):
            return bool(expression.is_constant())
        return all(variable.id in known for variable in expression.variables())

    def _trace(self, expression: cp.Expression) -> Traced:
        if id(expression) not in self._traced:
            self._traced[id(expression)] = expression, self._traced_afresh(expression)
        return self._traced[id(expression)][1]

    def _traced_afresh(self, expression: cp.Expression) -> Traced:
        if self.is_fixed(expression):
            return cp.Constant(self.constants.raw(expression))
        if isinstance(expression, cp.Variable):
            return self.per_file.get(expression.id, expression)
        if not isinstance(expression, Atom):
            return self._transform(expression)
        moving = [self._trace(arg) for arg in expression.args if not self.is_fixed(arg)]
        if any(isinstance(arg, Filewise) for arg in moving):
            with suppress(NotSeparable):
                return self._per_file(expression, moving)
        args = [self.coupled(arg, expression) for arg in expression.args]
        if isinstance(expression, ByTangents):
            self.envelopes.append(Envelope(expression, args[0]))
            return self.envelopes[-1].height
        if (unit := self._unit(expression)) is not None:
            degree = float(expression.p.value) if isinstance(expression, Power) else 2
            return unit**degree * exact(expression, [args[0] / unit, *args[1:]])
        return exact(expression, args)

    def _unit(self, atom: cp.Expression) -> float | None:
        """The usual size of what a power is taken of, if it is far from 1, as bytes are.

        The cone of a power holds a constant 1, which no later scaling can move.
        """
        base = atom.args[0]
        is_power = isinstance(atom, Power | cp.quad_over_lin) and base.is_affine()
        if not is_power or any(each.id not in self.per_file for each in base.variables()):
            return None
        point = {each.id: np.full(each.shape, 0.1) for each in base.variables()}
        size = float(np.abs(Values(point).of(base)).max())
        return size if 1e3 < size < 1e30 else None

    def _per_file(self, atom: cp.Expression, moving: list[Traced]) -> Traced:
        x = next(arg for arg in moving if isinstance(arg, Filewise))
        if isinstance(atom, SPREADING):
            return x.arranged(lambda each: np.broadcast_to(each, atom.shape))
        if isinstance(atom, (*_REARRANGING, wraps.Wrap)):
            arrays = [arg for arg in moving if isinstance(arg, Filewise)]
            if len(arrays) < len(atom.args):
                raise NotSeparable
            return _shaped(joined(arrays, atom.numeric), atom.shape)
        if type(atom) is MulExpression:
            return _shaped(self._product(atom, x), atom.shape)
        # Anything curved that is done to a few files is left to cvxpy, so the rest stay simple.
        stays = type(atom) in LINEAR or isinstance(atom, Sum | cp.exp | CurveShape | ByTangents)
        if x.is_small and not (stays and all(isinstance(arg, Filewise) for arg in moving)):
            raise NotSeparable
        if isinstance(atom, ByTangents):
            return self._supplied(atom, x)
        if self._rewrites.of(atom) is not None:
            return self._elementwise(atom, np.broadcast_to(x.file, atom.shape))
        if len(moving) > 1:
            raise NotSeparable
        return _shaped(self._reductions.reduced(atom, x), atom.shape)

    def _elementwise(self, atom: cp.Expression, file: Integers) -> Filewise:
        if (rewrite := self._rewrites.of(atom)) is None:
            raise NotSeparable
        operands = [self._operand(arg, file) for arg in atom.args]
        if has_unspoken_domain(atom) and isinstance(operands[0], Filewise):
            self.builder.require(mapped(Formula.__neg__, operands[:1]))
        return mapped(rewrite, operands)

    def _operand(self, arg: cp.Expression, file: Integers) -> Filewise | Array:
        """An argument of an elementwise atom whose entries belong to `file`."""
        if self.is_fixed(arg):
            return self.constants.of(arg)
        if isinstance(traced := self._trace(arg), Filewise):
            return traced
        if isinstance(arg, SPREADING) or self._only_repeats(arg):
            return self._operand(next(each for each in arg.args if not self.is_fixed(each)), file)
        if arg.size > _MOST_SHARED or arg.size == file.size > 1:
            return self._elementwise(arg, file)
        if id(arg) not in self._shared:
            self._shared[id(arg)] = [
                *map(self._share, cp.vec(self.coupled(arg), order="C"), [arg] * arg.size)
            ]
        numbers = np.broadcast_to(np.arange(arg.size).reshape(arg.shape), file.shape)
        return Filewise(tuple(self._shared[id(arg)]), numbers, file, self.builder.files)

    def _share(self, value: cp.Expression, written: cp.Expression) -> Formula:
        formula, z = self.builder.new_shared()
        if written.is_affine():
            self.builder.links.append(z == value)
        else:
            self.builder.links.append(z >= value if written.is_convex() else z <= value)
        return formula

    def _only_repeats(self, atom: cp.Expression) -> bool:
        """Whether `atom` is a product with ones, which is how cvxpy broadcasts a matrix."""
        if type(atom) is not MulExpression or atom.ndim != 2 or atom.args[0].shape[1] != 1:
            return False
        return any(self.is_fixed(arg) and (self.constants.of(arg) == 1).all() for arg in atom.args)

    def _product(self, atom: cp.Expression, x: Filewise) -> Traced:
        left, right = atom.args
        on_left = self.is_fixed(left)
        if max(left.ndim, right.ndim) > 2 or not (on_left or self.is_fixed(right)):
            raise NotSeparable
        weights = self.constants.raw(left if on_left else right)
        weights = weights.reshape(1, -1) if weights.ndim < 2 else weights if on_left else weights.T
        weights = sparse.csc_array(weights) if sparse.issparse(weights) else np.asarray(weights)
        matrix = x.arranged(
            lambda each: (each if on_left else each.T).reshape(weights.shape[1], -1)
        )
        product = self._reductions.product(weights, matrix)
        if isinstance(product, Filewise):
            return product if on_left else product.arranged(np.transpose)
        if atom.size > MOST_ROWS and 4 * atom.size > self.builder.files:
            self.obstacles.append(atom)
        return product if on_left else product.T

    def _supplied(self, atom: ByTangents, x: Filewise) -> Filewise:
        if not x.has_one_file_per_column:
            raise NotSeparable
        columns = None
        if not atom.is_uniform:
            columns = np.full(x.files, -1)
            columns[x.file[0]] = np.arange(atom.size)
            if np.count_nonzero(columns >= 0) < atom.size:
                raise NotSeparable
        function = Supplied(atom.tangents, columns)
        return mapped(lambda *column: self.builder.applied(function, *column), x.rows())

    def _transform(self, expression: cp.Expression) -> cp.Expression:
        """Something like cvxpy's `indicator`, which cannot be looked into."""
        for variable in expression.variables():
            if variable.id in self.per_file or variable.id in self.constants.given:
                self.builder.links.append(variable == self.coupled(variable, expression))
        return expression


def _shaped(traced: Traced, shape: tuple[int, ...]) -> Traced:
    if traced.shape == shape:
        return traced
    if isinstance(traced, Filewise):
        return traced.arranged(lambda each: each.reshape(shape))
    return cp.reshape(traced, shape, order="C")
