"""A cvxpy problem over files, split into per-file formulas and a conic problem in their totals."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common import limits
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.expressions.builder import SeparableBuilder
from geocache_cvx.expressions.compiling import compiled
from geocache_cvx.expressions.filewise import MOST_ROWS, Filewise
from geocache_cvx.expressions.tracer import Tracer
from geocache_cvx.proofs.problem import Decomposed

_LONG = 200  # a term's variable with fewer entries than this is cheap enough as it is
_ENTRIES_PER_TOTAL = 8


class Decomposition:
    """Minimise `loss` under `constraints`, over `placement` (tiers x files) and other variables.

    If `fixed` gives the placement a value, only the other variables are left to decide.
    `obstacles` lists the expressions that keep files from being grouped, each with the constraint
    that it is in, or None in the loss.
    """

    def __init__(
        self,
        loss: cp.Expression,
        constraints: Sequence[cp.Constraint],
        placement: cp.Variable,
        fixed: Array | None = None,
    ) -> None:
        every = {each.id: each for part in (loss, *constraints) for each in part.variables()}
        self.variables = [each for each in every.values() if each.id != placement.id]
        long = [each for each in self.variables if _is_per_file(each, placement.shape[1])]
        self._trace(loss, constraints, placement, fixed, long if fixed is None else [])
        if self.obstacles and long:  # in the full model they are better off as they were written
            self._trace(loss, constraints, placement, fixed, [])
        self._twins = {
            each.id: cp.Variable(each.shape) for each in self.variables if each.id not in self._long
        }

    def compiled(self, advice: str = "") -> Decomposed:
        """The two parts. `advice` ends the message if the problem is too large."""
        builder, envelopes = self._tracer.builder, self._tracer.envelopes
        limits.MODEL.check(_ENTRIES_PER_TOTAL * sum(total.size for total in builder.totals), advice)
        # cvxpy replaces a variable that has attributes, so a plain twin is what can be found again.
        twins = [self._twins[each.id] == each for each in self.variables if each.id in self._twins]
        coupled = [each for each in self._constraints.values() if isinstance(each, cp.Constraint)]
        cuts = [cut for envelope in envelopes for cut in envelope.constraints()]
        everything, unknowns = (
            [*coupled, *builder.links, *twins, *cuts],
            [*builder.totals, *builder.shared],
        )
        form, self._columns, self._rows = compiled(self._loss, everything, unknowns)
        totals, shared = (
            np.concatenate([np.zeros(0, int), *map(self._positions, variables)], axis=None)
            for variables in (builder.totals, builder.shared)
        )
        return Decomposed(builder.separable(), form, totals, shared)

    def values(self, x: Array, unknowns: Array) -> dict[int, Array]:
        """The terms' own variables by id, from the files' `x` and the coupling's `unknowns`."""
        values = {key: unknowns[self._positions(twin)] for key, twin in self._twins.items()}
        for key, array in self._long.items():
            rows = np.array([next(iter(each.terms)).index for each in array.formulas])  # type: ignore[union-attr]
            values[key] = x[rows[array.formula], array.file]
        return {each.id: np.asarray(each.project(values[each.id])) for each in self.variables}

    def price(self, written: cp.Constraint, duals: Array, multipliers: Array) -> Array:
        """The multiplier of each entry of a constraint, from the coupling's and the rules'."""
        traced, price = self._constraints.get(written.id, []), np.zeros(written.shape)
        if isinstance(traced, cp.Constraint):
            first = self._rows[traced.id]
            return duals[first : first + written.size].reshape(written.shape, order="F")
        for rule, where, files in traced:
            price[where] = (multipliers[rule, files] / np.bincount(files)[files]).reshape(
                price[where].shape
            )
        return price

    def tighten(self, unknowns: Array) -> bool:
        """Add the tangents that a solver's `unknowns` show to be missing. False if none is."""
        added = [
            each.tighten(unknowns[self._positions(each.x)], unknowns[self._positions(each.height)])
            for each in self._tracer.envelopes
        ]
        return any(added)

    def _trace(
        self,
        loss: cp.Expression,
        constraints: Sequence[cp.Constraint],
        placement: cp.Variable,
        fixed: Array | None,
        long: list[cp.Variable],
    ) -> None:
        builder, per_file = SeparableBuilder(placement.shape[1]), dict[int, Filewise]()
        if fixed is None:
            per_file[placement.id] = builder.coordinates(placement.shape, 1, 0, 1)
        self._long = {}
        for each in long:
            box = 0 if each.is_nonneg() else -np.inf, 0 if each.is_nonpos() else np.inf
            self._long[each.id] = builder.coordinates(
                each.shape, each.shape.index(builder.files), *box
            )
        known: Mapping[int, Array] = {} if fixed is None else {placement.id: fixed}
        self._tracer = tracer = Tracer(builder, per_file | self._long, known)
        self._loss, self._constraints = tracer.coupled(loss), dict[int, Any]()
        self.obstacles: list[tuple[Any, cp.Constraint | None]] = [
            (each, None) for each in tracer.obstacles
        ]
        for written in constraints:
            if fixed is None or not tracer.is_fixed(written):
                self._constraints[written.id] = tracer.constraint(written)
                self.obstacles += [
                    (each, written) for each in tracer.obstacles[len(self.obstacles) :]
                ]

    def _positions(self, variable: cp.Variable) -> Integers:
        first = self._columns[variable.id]
        return np.arange(first, first + variable.size).reshape(variable.shape, order="F")


def _is_per_file(variable: cp.Variable, files: int) -> bool:
    given = {name for name, value in variable.attributes.items() if value not in (None, False)}
    shaped = files in variable.shape and variable.size <= MOST_ROWS * files
    return shaped and files > _LONG and given <= {"nonneg", "nonpos"}
