"""Walk through a user's expressions, and keep each part per-file for as long as that is possible.

A part that stops being so becomes an ordinary cvxpy expression in totals. If an operation is not
understood, every entry that goes into it gets a total of its own. That is always right, but it
keeps those files from being grouped.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.expressions.atoms import ByTangents, CurveShape
from geocache_cvx.expressions.elementwise import LINEAR, Rewrites, has_implicit_domain
from geocache_cvx.expressions.envelope import Envelope
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.expressions.filewise import MOST_ROWS, Filewise, NotSeparable, joined, mapped
from geocache_cvx.expressions.internals import (
    REARRANGING,
    SPREADING,
    MulExpression,
    OwnAtom,
    Sum,
    exact,
    is_opaque,
    with_sign_of,
)
from geocache_cvx.expressions.links import Link, LinkedAtom
from geocache_cvx.expressions.planes import Planes, signs_of
from geocache_cvx.expressions.reductions import Reductions, Traced
from geocache_cvx.expressions.rescaling import SizeOf, balanced, entrywise_units, rescaled
from geocache_cvx.expressions.separable_builder import LocalEntries, SeparableBuilder
from geocache_cvx.expressions.special import Special
from geocache_cvx.expressions.translation import is_curved, step_of
from geocache_cvx.separable.formulas import Formula

_MOST_SET_APART = 40  # entries of constraints on a few files each
MOST_SHARED = 4  # in one operand
_MANY_ROWS = 0.25  # for each file: a product with more rows leaves nothing to group


class Tracer:
    """A walk through a user's expressions that turns them into formulas and totals.

    By id, `stand_ins` replaces some variables, `fixed` gives others a value, and `names` has those
    that only stand for an expression. `size_of` gives the usual sizes by which atoms are rescaled,
    if they are to be. Without `splits`, only a coverage law is kept per-file. With `links`, each
    curved atom of the coupling gets unknowns of its own.

    The walk leaves these behind:

    - `planes`, `linked` and `domains` say where the checker's evidence can be read.
    - `obstacles` are the expressions that kept many files from being grouped.
    - `pairs` are the files that met in one entry of an expression.
    - `roots` pairs each of the user's expressions with what it has become, for comparing them.
    """

    def __init__(
        self,
        builder: SeparableBuilder,
        stand_ins: Mapping[int, Traced],
        fixed: Mapping[int, Array],
        *,
        size_of: SizeOf | None,
        splits: bool,
        links: bool,
        names: Mapping[int, cp.Expression],
    ) -> None:
        self.builder = builder
        self.stand_ins = stand_ins
        self.constants = Values(fixed)
        self.obstacles: list[cp.Expression] = []
        self.pairs: list[Integers] = []
        self.roots: list[tuple[cp.Expression, Traced | list[LocalEntries]]] = []
        self.envelopes: list[Envelope] = []
        self.planes = Planes()
        self.linked: dict[int, LinkedAtom] = {}  # by the id of its height
        self.spread: dict[int, Link] = {}  # the same, for what is broadcast
        self.domains: list[tuple[cp.Expression, cp.Constraint | list[LocalEntries]]] = []
        self._links = links
        self._set_apart = 0
        self._names = names
        self._size_of = size_of
        self._splits = splits
        self._rewrites = Rewrites(builder)
        self._reductions = Reductions(builder, self.planes)
        self._traced: dict[int, tuple[cp.Expression, Traced]] = {}
        self._coupled: dict[int, cp.Expression] = {}
        self._shared: dict[int, list[Formula]] = {}
        self._linked: set[int] = set()
        self._with_margins: set[int] = set()

    def constraint(
        self, written: cp.Constraint, *, is_priced: bool
    ) -> cp.Constraint | list[LocalEntries]:
        """The constraint in terms of totals, or else the local constraints that it has become.

        Unless it `is_priced`, it may become a bound on a variable instead.
        """
        equality = isinstance(written, cp.constraints.Equality)
        if not (equality or isinstance(written, cp.constraints.Inequality)):
            args = [self.checked(arg, written) for arg in written.args]
            if self._size_of is None:
                return written.copy(args)
            return balanced(written, args, self._size_of)
        excess = self._trace(written.expr) if self._splits else None
        if isinstance(excess, Filewise) and not self._is_best_in_totals(excess):
            with suppress(NotSeparable):
                local_constraints = []
                if is_priced or equality or not self.builder.narrow(excess):
                    local_constraints = self.builder.require(excess, equality=equality)
                self.roots.append((written.expr, local_constraints or excess))
                return local_constraints
        coupled = self.checked(written.expr, written)
        return coupled == 0 if equality else coupled <= 0

    def _is_best_in_totals(self, excess: Filewise) -> bool:
        """Whether a constraint on a few files goes to the coupling, which keeps the rest alike.

        Only the first few such constraints do.
        """
        if not excess.is_small:
            return False
        self._set_apart += excess.file.size
        return self._set_apart <= _MOST_SET_APART

    def checked(self, expression: cp.Expression, user: Any = None) -> cp.Expression:
        """`coupled`, with the result listed among the `roots`."""
        self.roots.append((expression, self.coupled(expression, user)))
        return self.roots[-1][1]

    def coupled(self, expression: cp.Expression, user: Any = None) -> cp.Expression:
        """`expression` in terms of totals. `user` is what it goes into."""
        if id(expression) not in self._coupled:
            traced = self._trace(expression) if self._splits else self._monolithic(expression)
            self._coupled[id(expression)] = self._in_totals(expression, traced, user)
        return self._coupled[id(expression)]

    def _in_totals(self, expression: cp.Expression, traced: Traced, user: Any) -> cp.Expression:
        if isinstance(traced, Filewise):
            if not traced.is_small and traced.file.size > 1:
                self.obstacles.append(expression if user is None else user)
            traced = self.builder.picked(traced)
        return with_sign_of(expression, traced)

    def _monolithic(self, expression: cp.Expression) -> Traced:
        """`expression` itself, changed only where it has to be."""
        if self.is_fixed(expression):
            is_plain = not expression.variables()
            return expression if is_plain else cp.Constant(self.constants.raw(expression))
        if isinstance(expression, CurveShape):
            return self._trace(expression)
        if isinstance(expression, ByTangents | Special):
            return self._enveloped(expression)
        stand_in = self.stand_ins.get(getattr(expression, "id", -1))
        if isinstance(expression, cp.Variable) and isinstance(stand_in, cp.Expression):
            return stand_in
        if is_opaque(expression):
            return self._linked_in(expression)
        return self._rebuilt(expression, list(map(self.coupled, expression.args)))

    def _rebuilt(self, atom: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
        if self._size_of is None:
            return exact(atom, args)
        if not self._links or all(arg.is_constant() for arg in args):
            return rescaled(atom, args, self._size_of)
        if isinstance(atom, SPREADING) and not isinstance(args[0], cp.Variable):
            return self._spread(atom, args[0])
        if (step := step_of(atom)) is None or not is_curved(step):
            return rescaled(atom, args, self._size_of)
        linked = LinkedAtom(atom, step, args, self._size_of)
        self.linked[linked.height.twin.id] = linked
        return linked.height.expression

    def _spread(self, atom: cp.Expression, x: cp.Expression) -> cp.Expression:
        """Broadcast a twin of `x`. cvxpy would copy a mean over all files into every entry."""
        assert self._size_of is not None
        link = Link.of(x, entrywise_units(self._size_of(atom.args[0])), bend=0)
        self.spread[link.twin.id] = link
        return exact(atom, [link.expression])

    def rows_behind(self, parts: Sequence[Any]) -> Iterator[cp.Constraint]:
        """The rows that define the linked unknowns in `parts`. Links that none uses are dropped."""
        waiting = [variable.id for part in parts for variable in part.variables()]
        seen = set()
        while waiting:
            if (key := waiting.pop()) in seen:
                continue
            seen.add(key)
            rows = [self.spread[key].row] if key in self.spread else []
            rows += self.linked[key].rows() if key in self.linked else []
            waiting += [variable.id for row in rows for variable in row.variables()]
            yield from rows
        self.linked = {key: atom for key, atom in self.linked.items() if key in seen}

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
            if expression.id in self._names:
                return self._trace(self._names[expression.id])
            return self.stand_ins.get(expression.id, expression)
        if is_opaque(expression):
            return self._linked_in(expression)
        moving = [arg for arg in expression.args if not self.is_fixed(arg)]
        moving = list(map(self._trace, moving))
        if any(isinstance(arg, Filewise) for arg in moving):
            try:
                return self._per_file(expression, moving)
            except NotSeparable as tie:
                if tie.pairs is not None:
                    self.pairs.append(tie.pairs)
        return self._across_files(expression)

    def _across_files(self, atom: cp.Expression) -> Traced:
        """An `atom` that is no per-file formula, in terms of totals."""
        if isinstance(atom, Special) and atom.size <= MOST_SHARED and not self.constants.given:
            with suppress(NotSeparable):
                return self._left_to_first_file(atom)
        if isinstance(atom, ByTangents | Special):
            return self._enveloped(atom)
        return self._rebuilt(atom, [self.coupled(arg, atom) for arg in atom.args])

    def _left_to_first_file(self, atom: cp.Expression) -> cp.Expression:
        """An `atom` of shared unknowns alone, as a formula of the first file, and so a total."""
        return self.builder.picked(self._elementwise(atom, np.zeros(atom.shape, np.int64)))

    def _enveloped(self, atom: ByTangents | Special) -> cp.Expression:
        self._require_margins(atom)
        if isinstance(atom, ByTangents):
            (x,) = atom.args
            stand_ins = (self.stand_ins.get(each.id) for each in x.variables())
            is_boxed = all(isinstance(each, Filewise) for each in stand_ins)
            envelope = Envelope(atom, self.checked(x, atom), floor=not is_boxed)
        else:
            rows = cp.Variable((atom.stand_in.moving, atom.size))
            for at, arg in enumerate(atom.args[: rows.shape[0]]):
                value = cp.vec(self.checked(arg, atom) + np.zeros(atom.shape), order="C")
                self.builder.links.append(self._link(rows[at], arg, value))
            data = [self.constants.of(arg) for arg in atom.args[rows.shape[0] :]]
            envelope = Envelope(atom.by_tangents(rows, data), rows, written=atom)
        self.envelopes.append(envelope)
        return cp.reshape(envelope.height, atom.shape, order="C")

    def _require_margins(self, atom: OwnAtom) -> None:
        if id(atom) in self._with_margins:
            return
        self._with_margins.add(id(atom))
        for margin in filter(self._can_require, atom.margins):
            traced = self.constraint(margin >= 0, is_priced=True)
            self.domains.append((margin, traced))
            if isinstance(traced, cp.Constraint):
                self.builder.links.append(traced)

    def _can_require(self, margin: cp.Expression) -> bool:
        """Whether `margin` >= 0 is convex. If not, the search omits it, but answers are checked."""
        return bool(margin.is_concave()) and not self.is_fixed(margin)

    def _per_file(self, atom: cp.Expression, moving: list[Traced]) -> Traced:
        x = next(arg for arg in moving if isinstance(arg, Filewise))
        if isinstance(atom, SPREADING):
            return x.arranged(lambda each: np.broadcast_to(each, atom.shape))
        if isinstance(atom, REARRANGING):
            arrays = [arg for arg in moving if isinstance(arg, Filewise)]
            if len(arrays) < len(atom.args):
                raise NotSeparable
            return shaped(joined(arrays, atom.numeric), atom.shape)
        if type(atom) is MulExpression:
            return shaped(self._product(atom, x), atom.shape)
        # Anything curved that is done to a few files is left to cvxpy, so the rest stay simple.
        stays = type(atom) in LINEAR or isinstance(atom, Sum | cp.exp | OwnAtom)
        if x.is_small and not (stays and all(isinstance(arg, Filewise) for arg in moving)):
            raise NotSeparable
        if isinstance(atom, ByTangents):
            return self._supplied(atom, x)
        if self._rewrites.of(atom) is not None:
            return self._elementwise(atom, np.broadcast_to(x.file, atom.shape))
        if len(moving) > 1:
            raise NotSeparable
        return shaped(self._reductions.reduced(atom, x), atom.shape)

    def _elementwise(self, atom: cp.Expression, file: Integers) -> Filewise:
        if (rewrite := self._rewrites.of(atom)) is None:
            raise NotSeparable
        operands = [self._operand(arg, file) for arg in atom.args]
        if has_implicit_domain(atom) and isinstance(operands[0], Filewise):
            local_constraints = self.builder.require(mapped(Formula.__neg__, operands[:1]))
            self.domains.append((atom.args[0], local_constraints))
        array = mapped(rewrite, operands)
        if isinstance(atom, cp.abs):
            signs = signs_of(atom.args[0], array)
            self.planes.add_kink(atom, lambda responses: [signs(responses)])
        elif isinstance(atom, cp.maximum | cp.minimum):
            self.planes.add_kink(atom, lambda found: list(array.gathered(found.plane)))
        elif isinstance(atom, Special):
            self._require_margins(atom)
            if atom.stand_in.fit and atom.stand_in.fit.has_kink:
                self.planes.add_kink(atom, lambda responses: [array.gathered(responses.plane)])
            else:
                self.planes.add_smooth(atom, operands)
        elif type(atom) not in LINEAR and (step := step_of(atom)) and is_curved(step):
            self.planes.add_smooth(atom, operands)
        return array

    def _operand(self, arg: cp.Expression, file: Integers) -> Filewise | Array:
        """An argument of an elementwise atom whose entries belong to `file`."""
        if self.is_fixed(arg):
            return self.constants.of(arg)
        if isinstance(traced := self._trace(arg), Filewise):
            return traced
        if isinstance(arg, SPREADING) or self._only_repeats(arg):
            return self._operand(next(each for each in arg.args if not self.is_fixed(each)), file)
        if arg.size > MOST_SHARED or arg.size == file.size > 1:
            return self._elementwise(arg, file)
        if id(arg) not in self._shared:
            entries = cp.vec(self.checked(arg), order="C")
            self._shared[id(arg)] = [self._share(arg, at, entries[at]) for at in range(arg.size)]
        numbers = np.broadcast_to(np.arange(arg.size).reshape(arg.shape), file.shape)
        return Filewise(tuple(self._shared[id(arg)]), numbers, file, self.builder.files)

    def _share(self, written: cp.Expression, entry: int, value: cp.Expression) -> Formula:
        """That `entry` of an expression, which has `value`, as an unknown that all files see."""
        formula, z = self.builder.new_shared(lambda _, values: values.of(written).flat[entry])
        self.builder.links.append(self._link(z, written, value))
        return formula

    def _link(self, z: cp.Variable, written: cp.Expression, value: cp.Expression) -> cp.Constraint:
        if written.is_affine():
            return z == value
        return z >= value if written.is_convex() else z <= value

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
        if weights.ndim < 2:
            weights = weights.reshape(1, -1)
        elif not on_left:
            weights = weights.T
        weights = sparse.csc_array(weights) if sparse.issparse(weights) else np.asarray(weights)
        matrix = x.arranged(
            lambda each: (each if on_left else each.T).reshape(weights.shape[1], -1)
        )
        product = self._reductions.product(weights, matrix)
        if isinstance(product, Filewise):
            return product if on_left else product.arranged(np.transpose)
        if atom.size > MOST_ROWS and atom.size > _MANY_ROWS * self.builder.files:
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
        function = atom.function(columns)
        array = mapped(lambda *column: self.builder.applied(function, *column), x.rows())
        self.planes.add_kink(atom, lambda responses: [array.gathered(responses.plane)])
        self._require_margins(atom)
        return array

    def _linked_in(self, expression: cp.Expression) -> cp.Expression:
        """`expression` as it is, with its variables tied to what stands for them.

        It is a variable, or something like cvxpy's `indicator`, which cannot be looked into.
        """
        for variable in expression.variables():
            is_replaced = variable.id in self.stand_ins or variable.id in self._names
            if variable.id not in self._linked and (is_replaced or self.is_fixed(variable)):
                self._linked.add(variable.id)
                value = self._in_totals(variable, self._trace(variable), expression)
                self.builder.links.append(variable == value)
        return expression


def shaped(traced: Traced, shape: tuple[int, ...]) -> Traced:
    if traced.shape == shape:
        return traced
    if isinstance(traced, Filewise):
        return traced.arranged(lambda each: each.reshape(shape))
    return cp.reshape(traced, shape, order="C")
