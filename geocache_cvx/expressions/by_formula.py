"""The rewriting of a problem that is not convex.

Whatever belongs to one file becomes a formula, however it bends. A number that multiplies others,
or divides a total, becomes a shared unknown. What is left is convex in the totals, or else a `Tie`.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array, Integers, Mask
from geocache_cvx.expressions.atoms import ByTangents
from geocache_cvx.expressions.decomposition import Decomposition, FormOptions, runs_over_files
from geocache_cvx.expressions.directions import Directions
from geocache_cvx.expressions.evaluation import Values, nodes
from geocache_cvx.expressions.filewise import Filewise, NotSeparable
from geocache_cvx.expressions.internals import (
    REARRANGING,
    SPREADING,
    DivExpression,
    MulExpression,
    is_integer_variable,
    limits_of,
    substituted,
)
from geocache_cvx.expressions.products import distributed, entry_by_entry, is_linear
from geocache_cvx.expressions.reductions import Reductions, Traced
from geocache_cvx.expressions.separable_builder import SeparableBuilder
from geocache_cvx.expressions.special import Special
from geocache_cvx.expressions.ties import Tie
from geocache_cvx.expressions.tracer import MOST_SHARED, Tracer, shaped
from geocache_cvx.expressions.units import Units
from geocache_cvx.proofs.certificate import BY_FORMULA
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.formulas import Applied, Evaluation, Formula

_MOST_TIED = 16  # entries of a variable inside a tie; each adds columns to every step
_MOST_INTEGERS = 1_000  # entries of an integer variable that is not per-file


class FormulaTracer(Tracer):
    """A tracer that keeps a part per-file however it bends.

    `ties` lists what does not split. `written` has the expression behind each function.
    """

    def __init__(self, directions: Directions, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.ties: list[Tie] = []
        self.written: dict[Applied, cp.Expression] = {}
        self.entries: dict[tuple[int, int], int] = {}  # by a variable's id and position, its index
        self._directions = directions
        self._exact_reductions = Reductions(self.builder, self.planes, is_exact=True)

    def shared_entries(self, variable: cp.Variable, positions: Sequence[int]) -> list[int]:
        """Make some entries of an auxiliary `variable` shared unknowns. Returns their indices."""
        for position in positions:
            if (variable.id, position) not in self.entries:
                self.entries[variable.id, position] = len(self.builder.shared)
                self._share(variable, position, cp.vec(self.coupled(variable), order="C")[position])
        return [self.entries[variable.id, position] for position in positions]

    def all_shared(self, variable: cp.Variable, because: str, most: int) -> list[int]:
        if variable.size > most:
            raise InputError(
                f"variable {variable.name()} {because}, so it must have an entry for each file, or "
                f"at most {most:,} entries"
            )
        return self.shared_entries(variable, range(variable.size))

    def _is_convex(self, atom: cp.Expression) -> bool:
        return self._directions.is_convex(atom)

    def _link(self, z: cp.Variable, written: cp.Expression, value: cp.Expression) -> cp.Constraint:
        return super()._link(z, value, value)

    def _can_require(self, margin: cp.Expression) -> bool:
        return True

    def _per_file(self, atom: cp.Expression, moving: list[Traced]) -> Traced:
        if self._is_convex(atom):
            return super()._per_file(atom, moving)
        x = next(arg for arg in moving if isinstance(arg, Filewise))
        if isinstance(atom, ByTangents):
            return self._supplied(atom, x)
        if self._rewrites.of(atom) is not None:
            file = x.file if x.file.size == atom.size else np.broadcast_to(x.file, atom.shape)
            return shaped(self._elementwise(atom, file), atom.shape)
        if len(moving) > 1:
            raise NotSeparable
        return shaped(self._exact_reductions.reduced(atom, x), atom.shape)

    def _elementwise(self, atom: cp.Expression, file: Integers) -> Filewise:
        array = super()._elementwise(atom, file)
        for node in self.builder.functions():
            self.written.setdefault(node, atom)
        return array

    def _operand(self, arg: cp.Expression, file: Integers) -> Filewise | Array:
        if self.is_fixed(arg) or isinstance(self._trace(arg), Filewise):
            return super()._operand(arg, file)
        has_files = self._has_files(arg)
        if not has_files and len(arg.variables()) == 1 and _only_rearranges(arg):
            return self._as_shared(arg, file)
        if self._rewrites.of(arg) is not None and not (has_files and is_linear(arg)):
            return self._elementwise(arg, file)
        return super()._operand(arg, file)

    def _as_shared(self, arg: cp.Expression, file: Integers) -> Filewise:
        """Entries of one variable. Each is one shared unknown, wherever it is used."""
        (variable,) = arg.variables()
        labels = np.arange(variable.size, dtype=float).reshape(variable.shape)
        used, numbers = np.unique(Values({variable.id: labels}).of(arg), return_inverse=True)
        if len(used) > MOST_SHARED:
            raise NotSeparable
        indices = self.shared_entries(variable, used.astype(int).tolist())
        formulas = tuple(map(self.builder.of_shared, indices))
        spread = np.broadcast_to(numbers.reshape(arg.shape), file.shape)
        return Filewise(formulas, spread, file, self.builder.files)

    def _across_files(self, atom: cp.Expression) -> Traced:
        if self._is_convex(atom) and not isinstance(atom, ByTangents | Special):
            return super()._across_files(atom)
        if type(atom) is MulExpression and (same := entry_by_entry(atom)) is not None:
            return shaped(self._trace(same), atom.shape)
        is_of_files = any(isinstance(self._trace(arg), Filewise) for arg in atom.args)
        if self._rewrites.of(atom) is not None and atom.size <= MOST_SHARED and not is_of_files:
            if (same := self._inside_totals(atom)) is not None:
                return self._trace(same)
            return self._left_to_first_file(atom)
        return self._tied(atom)

    def _inside_totals(self, atom: cp.Expression) -> cp.Expression | None:
        """Move a factor or a divisor of a total inside the sum, if `atom` has that form."""
        if isinstance(atom, DivExpression):
            pairs = [(atom.args[0], 1 / atom.args[1])]
        elif isinstance(atom, cp.multiply):
            pairs = [atom.args[::-1], atom.args]
        else:
            return None
        for total, factor in pairs:
            if self._is_total(total) and is_linear(total):
                entries = cp.vec(cp.broadcast_to(total, atom.shape), order="C")
                factors = [factor] * atom.size if factor.size == 1 else cp.vec(factor, order="C")
                products = [
                    distributed(_number(factors[at]), entries[at], self._is_total)
                    for at in range(atom.size)
                ]
                return cp.reshape(cp.hstack(products), atom.shape, order="C")
        return None

    def _tied(self, atom: cp.Expression) -> cp.Expression:
        if isinstance(atom, ByTangents):
            raise InputError(
                "in a problem that is not convex, each column given to by_tangents must belong to "
                "one file"
            )
        if isinstance(atom, Special):
            self._require_margins(atom)
        args = [self.coupled(arg, atom) for arg in atom.args]
        shared = {}
        for variable in filter(lambda each: not self._has_files(each), atom.variables()):
            indices = self.all_shared(
                variable, "is in a part that does not split by file", _MOST_TIED
            )
            entries = cp.hstack([self.builder.shared[index] for index in indices])
            shared[id(self.coupled(variable))] = cp.reshape(entries, variable.shape, order="C")
        self.ties.append(tie := Tie(atom, [substituted(arg, shared) for arg in args]))
        self.builder.totals.append(tie.height)
        return cp.reshape(tie.height, atom.shape, order="F")

    def _has_files(self, expression: cp.Expression) -> bool:
        stand_ins = (self.stand_ins.get(each.id) for each in expression.variables())
        return any(isinstance(each, Filewise) for each in stand_ins)

    def _is_total(self, expression: cp.Expression) -> bool:
        return self._has_files(expression) and not isinstance(self._trace(expression), Filewise)


def _number(expression: cp.Expression) -> cp.Expression:
    return cp.reshape(expression, (), order="C") if expression.shape else expression


def _only_rearranges(expression: cp.Expression) -> bool:
    return all(
        isinstance(node, (cp.Variable, *REARRANGING, *SPREADING)) for node in nodes(expression)
    )


class FormulaDecomposition(Decomposition):
    """The decomposition of a problem that is not convex.

    The auxiliary variables in `per_file` become coordinates of each file.
    """

    tracer: FormulaTracer

    def __init__(
        self,
        loss: cp.Expression,
        constraints: Sequence[cp.Constraint],
        units: Units,
        per_file: Sequence[cp.Variable],
        unpriced: Collection[int],
    ) -> None:
        self._directions = Directions(loss, constraints)
        self._given_per_file = per_file
        are_integer = [is_integer_variable(each) for each in units.auxiliaries]
        form_options = FormOptions(BY_FORMULA, np.where(are_integer, 1.0, units.guesses[0]))
        super().__init__(loss, constraints, units, form_options, unpriced=unpriced)
        self._integer_shared = [
            index
            for each in filter(is_integer_variable, units.auxiliaries)
            if each.id not in self._as_coordinates
            for index in self.tracer.all_shared(each, "takes whole values", _MOST_INTEGERS)
        ]

    def compiled(self, advice: str = "") -> BlockProblem:
        problem = super().compiled(advice)
        return replace(problem, separable=replace(problem.separable, is_convex=False))

    def integer_variables(self) -> tuple[Mask, Mask]:
        """Which coordinates are integers, and which shared unknowns."""
        builder = self.tracer.builder
        coordinates = np.zeros(len(builder.box), bool)
        for each in filter(is_integer_variable, self._given_per_file):
            first, array = self._as_coordinates[each.id]
            coordinates[first : first + len(array.formulas)] = True
        return coordinates, np.isin(np.arange(len(builder.shared)), self._integer_shared)

    def spans(self) -> dict[int, Sequence[Formula]]:
        return {index: array.formulas for index, array in self.tracer.builder.spans.items()}

    def coupled_values(self, values: Values, point: Evaluation) -> Values:
        heights = {tie.height.id: values.of(tie.atom).ravel("F") for tie in self.tracer.ties}
        return Values({**super().coupled_values(values, point).given, **heights})

    def with_ties(self, inputs: Array) -> tuple[Array, Any]:
        """The totals and shared unknowns with each tie's height filled in; and their slopes."""
        builder = self.tracer.builder
        places = {}
        first = 0
        for each in (*builder.totals, *builder.shared):
            places[each.id] = np.arange(first, first + each.size).reshape(each.shape)
            first += each.size
        inputs = inputs.copy()
        slopes = sparse.eye_array(len(inputs), format="csr")
        for tie in self.tracer.ties:
            rows = places[tie.height.id]
            inputs[rows], along = tie.tangent(
                Values({key: inputs[at] for key, at in places.items()})
            )
            tied = sum(matrix @ slopes[places[key].ravel()] for key, matrix in along.items())
            slopes = sparse.vstack([slopes[: rows[0]], tied, slopes[rows[-1] + 1 :]], format="csr")
        return inputs, slopes

    def _per_file_variables(self) -> list[cp.Variable]:
        return list(self._given_per_file)

    def _tracer(self, builder: SeparableBuilder, stand_ins: dict[int, Any]) -> Tracer:
        options = {"size_of": self._usual_size, "splits": True, "links": False, "names": {}}
        return FormulaTracer(self._directions, builder, stand_ins, {}, **options)


def per_file_variables(units: Units) -> list[cp.Variable]:
    """The auxiliary variables that can be coordinates of each file."""
    files = units.placement.shape[1]
    shaped_so = (each for each in units.auxiliaries if runs_over_files(each, files))
    return [each for each in shaped_so if limits_of(each) is not None]
