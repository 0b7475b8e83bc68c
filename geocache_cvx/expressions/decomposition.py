"""A cvxpy problem over files, split into per-file formulas and a conic problem in their totals."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common import limits
from geocache_cvx.common.errors import GeocacheError, SolverFailure
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.expressions.blocks import Blocks
from geocache_cvx.expressions.compiling import compiled
from geocache_cvx.expressions.evaluation import Values, largest
from geocache_cvx.expressions.filewise import MOST_ROWS, Filewise
from geocache_cvx.expressions.graph import Findings
from geocache_cvx.expressions.internals import attributes, in_unit, is_integer_variable, limits_of
from geocache_cvx.expressions.separable_builder import SeparableBuilder, multipliers_of
from geocache_cvx.expressions.tracer import Tracer
from geocache_cvx.expressions.units import Units, allowed
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.formulas import Evaluation, TrueValues
from geocache_cvx.separable.responses import Responses

log = logging.getLogger(__name__)

BY_FILE = "by file"  # each part is kept per-file for as long as that is possible
IN_BLOCKS = "in blocks"  # the same, with each small block of tied files as one file
MONOLITHIC = "whole"  # cvxpy compiles everything, with the arguments of atoms brought near 1
AS_WRITTEN = "as written"  # cvxpy compiles the user's own expressions
FORMS = (BY_FILE, IN_BLOCKS, MONOLITHIC, AS_WRITTEN)

_FEW_FILES = 200  # up to which a per-file variable is cheap enough in the coupling
_ENTRIES_PER_TOTAL = 8  # about what each adds to a conic model
_LEVELS = (0.3, 1, 3)  # times the likely share: the points at which usual sizes are read


class Unfaithful(SolverFailure):
    """A rewriting failed, or has other values than the user's expressions."""


@contextmanager
def unfaithful_on_error() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except SolverFailure as error:
        raise Unfaithful(str(error)) from None
    except (GeocacheError, MemoryError):
        raise
    except Exception as error:  # users' expressions reach corners of cvxpy that we do not know
        log.debug("a rewriting failed", exc_info=True)
        raise Unfaithful(f"cvxpy could not compile it ({type(error).__name__}: {error})") from error


class FormOptions(NamedTuple):
    """One of `FORMS`, with the auxiliary variables measured in `scales`.

    In the form by file, a variable is otherwise scaled by the rows that it is in; `force_scales`
    turns that off. If it `is_linked`, each curved atom gets unknowns of its own (see `links.py`).
    """

    form: str
    scales: Array
    force_scales: bool = False
    is_linked: bool = False


class Decomposition:
    """A problem, rewritten as per-file formulas and a coupling of their totals.

    It minimises `loss` under `constraints`, over the variables of `units`.
    If `fixed` gives the placement a value, only the other variables are left to decide.
    `names` has the variables that only stand for an expression, and `unpriced` the constraints
    whose prices nobody asks for, both by id.
    `obstacles` lists the expressions that keep files from being grouped, each with the constraint
    that it is in, or None in the loss.
    """

    def __init__(
        self,
        loss: cp.Expression,
        constraints: Sequence[cp.Constraint],
        units: Units,
        form_options: FormOptions,
        fixed: Array | None = None,
        names: Mapping[int, cp.Expression] = {},
        unpriced: Collection[int] = (),
    ) -> None:
        self._unpriced = unpriced
        self._written = {each.id: each for each in constraints}
        self.names = names
        self.units = units
        self.form_options = form_options
        self.fixed = fixed
        self._scales = {
            each.id: float(scale)
            for each, scale in zip(units.auxiliaries, form_options.scales, strict=True)
        }
        self._unknown = [each for each in units.auxiliaries if each.id not in names]
        per_file = self._per_file_variables()
        self.blocks: Blocks | None = None
        self._trace(loss, constraints, per_file)
        if form_options.form == IN_BLOCKS:
            self.blocks = Blocks.of(self.tracer.pairs, units.placement.shape[1])
            self._trace(loss, constraints, [])
        # Obstacles force the full model, where a variable is best left as it was written.
        if self.obstacles and per_file and form_options.form == BY_FILE:
            self._trace(loss, constraints, [])

    @property
    def splits(self) -> bool:
        """Whether any of the user's expressions are kept per-file."""
        return self.form_options.form not in (MONOLITHIC, AS_WRITTEN)

    @property
    def coupling_size(self) -> int:
        """The number of the coupling's unknowns, before cvxpy adds its own."""
        unknowns = [*self.tracer.builder.totals, *self._twins.values()]
        return sum(each.size for each in unknowns)

    def compiled(self, advice: str = "") -> BlockProblem:
        """The two parts. `advice` ends the message if the problem is too large."""
        builder = self.tracer.builder
        limits.MODEL.check(_ENTRIES_PER_TOTAL * sum(each.size for each in builder.totals), advice)
        rows = [each for each in self.constraints.values() if isinstance(each, cp.Constraint)]
        rows += builder.links
        for each in self.units.auxiliaries:
            if each.id in self._twins:
                rows.append(self._twins[each.id] == in_unit(each, self._scales[each.id]))
        rows += [cut for envelope in self.tracer.envelopes for cut in envelope.constraints()]
        rows += list(self.tracer.rows_behind([self._loss, *rows]))
        unknowns = [*builder.totals, *builder.shared]
        form, self._columns, self._rows = compiled(self._loss, rows, unknowns)
        columns = self._all_positions(builder.totals)
        shared = self._all_positions(builder.shared)
        sizes = np.full(len(form.costs), float(not self.splits))
        if self.form_options.force_scales:
            sizes[self._all_positions(list(self._twins.values()))] = 1
            sizes[shared] = np.abs(self.point(self._samples[1]).shared)
        return BlockProblem(builder.separable(), form, columns, shared, sizes)

    def placement(self, x: Array) -> Array:
        """The placement among the files' coordinates `x`."""
        return (
            x[: self.units.placement.shape[0]] if self.blocks is None else self.blocks.placement(x)
        )

    def auxiliary_values(self, x: Array, unknowns: Array) -> dict[int, Array]:
        """The terms' unknown variables by id, from the files' `x` and the coupling's `unknowns`."""
        scaled = {key: unknowns[self._positions(twin)] for key, twin in self._twins.items()}
        for key, (first, array) in self._as_coordinates.items():
            scaled[key] = x[first + array.formula, array.file]
        auxiliaries = self._unknown
        return {
            each.id: allowed(each, self._scales[each.id] * scaled[each.id]) for each in auxiliaries
        }

    def point(self, values: Values) -> Evaluation:
        """The formulas at the user's `values`, with each shared unknown at what it stands for."""
        builder = self.tracer.builder
        x = values.given[self.units.placement.id]
        if self.fixed is not None:
            x = x[:0]
        if self.blocks is not None:
            x = self.blocks.coordinates(x)
        for key, (first, array) in self._as_coordinates.items():
            x = np.vstack([x, np.empty((len(array.formulas), builder.files))])
            x[first + array.formula, array.file] = values.given[key] / self._scales[key]
        point = TrueValues(x, np.zeros(len(builder.shared)), slice(None))
        with np.errstate(all="ignore"):
            for index, best in enumerate(builder.best_shared):
                point.shared[index] = best(point, values)
        return point

    def coupled_values(self, values: Values, point: Evaluation) -> Values:
        """The coupling's expressions at the user's `values`, which give that `point`."""
        builder = self.tracer.builder
        given = dict(values.given)
        totals = builder.separable().totals_at(point)
        for variable in builder.totals:
            given[variable.id] = totals[: variable.size]
            totals = totals[variable.size :]
        for variable, value in zip(builder.shared, point.shared, strict=True):
            given[variable.id] = value
        for key, twin in self._twins.items():
            given[twin.id] = values.given[key] / self._scales[key]
        for envelope in self.tracer.envelopes:
            given[envelope.height.id] = values.of(envelope.written).reshape(-1)
        return Values(given)

    def first_row(self, written: cp.Constraint) -> int:
        """In the coupling, for a constraint that did not become local constraints."""
        return self._rows[self.constraints[written.id].id]

    def price(self, written: cp.Constraint, duals: Array, multipliers: Array) -> Array:
        """The multiplier of each entry of a constraint, whether it became coupling or local."""
        return self._price(self.constraints.get(written.id, []), written.shape, duals, multipliers)

    def findings(self, duals: Array, unknowns: Array, responses: Responses) -> Findings:
        """Carry the coupling's solution and the files' `responses` back to the user's problem."""

        def dual(row: cp.Constraint) -> Array:
            return self._price(row, row.shape, duals, responses.multipliers)

        def primal(twin: cp.Variable) -> Array:
            return unknowns[self._positions(twin)]

        tracer = self.tracer
        point = self.auxiliary_values(responses.x, unknowns)
        if self.fixed is None:
            point[self.units.placement.id] = self.placement(responses.x)
        multipliers = {
            key: self.price(written, duals, responses.multipliers)
            for key, written in self._written.items()
            if isinstance(written, cp.constraints.Equality | cp.constraints.Inequality)
        }
        domains: dict[tuple[int, float], Array] = defaultdict(lambda: np.zeros(()))
        for argument, traced in tracer.domains:
            shape = traced.shape if isinstance(traced, cp.Constraint) else argument.shape
            found = self._price(traced, shape, duals, responses.multipliers)
            domains[id(argument), 0] = domains[id(argument), 0] + found

        planes: dict[int, Sequence[Array | None]] = {}
        for linked in tracer.linked.values():
            planes[id(linked.atom)], floor = linked.plane(dual, primal)
            if floor is not None:
                domains[id(linked.atom.args[0]), 0] = domains[id(linked.atom.args[0]), 0] + floor
        for envelope in tracer.envelopes:
            planes[id(envelope.written)] = [envelope.mix(dual(envelope.cuts))]
        planes.update(tracer.planes.hints(responses))
        return Findings(point, multipliers, planes, domains)

    def _price(
        self, traced: Any, shape: tuple[int, ...], duals: Array, local_prices: Array
    ) -> Array:
        if not isinstance(traced, cp.Constraint):
            return multipliers_of(traced, shape, local_prices)
        first = self._rows[traced.id]
        return duals[first : first + traced.size].reshape(shape, order="F")

    def tighten(self, unknowns: Array) -> bool:
        """Add the tangents that a solver's `unknowns` show to be missing. False if none is."""
        added = [
            each.tighten(unknowns[self._positions(each.x)], unknowns[self._positions(each.height)])
            for each in self.tracer.envelopes
        ]
        return any(added)

    def _trace(
        self, loss: cp.Expression, constraints: Sequence[cp.Constraint], per_file: list[cp.Variable]
    ) -> None:
        placement = self.units.placement
        tiers, files = placement.shape
        builder = SeparableBuilder(files if self.blocks is None else self.blocks.number)
        stand_ins: dict[int, Any] = {}
        if self.blocks is not None:
            by_block = builder.coordinates((self.blocks.width * tiers, builder.files), 1, 0, 1)
            stand_ins[placement.id] = by_block.arranged(self.blocks.placement)
        elif self.fixed is None:
            stand_ins[placement.id] = builder.coordinates(placement.shape, 1, 0, 1)
        self._as_coordinates: dict[int, tuple[int, Filewise]] = {}
        self._twins: dict[int, cp.Variable] = {}
        for each in self._unknown:
            scale = self._scales[each.id]
            if any(each is other for other in per_file):
                low, high = np.divide(limits_of(each) or (), scale)
                first = len(builder.box)
                axis = each.shape.index(builder.files)
                stand_ins[each.id] = builder.coordinates(each.shape, axis, low, high, scale)
                self._as_coordinates[each.id] = first, stand_ins[each.id]
            else:
                # cvxpy replaces a variable that has attributes, but never a plain twin.
                self._twins[each.id] = cp.Variable(each.shape)
                if scale != 1 or is_integer_variable(each):
                    stand_ins[each.id] = scale * self._twins[each.id]

        self.tracer = tracer = self._tracer(builder, stand_ins)
        self._loss = tracer.checked(loss)
        self.constraints: dict[int, Any] = {}
        self.obstacles: list[tuple[Any, cp.Constraint | None]] = []
        self.obstacles += [(each, None) for each in tracer.obstacles]
        for written in constraints:
            if self.fixed is None or not tracer.is_fixed(written):
                self.constraints[written.id] = tracer.constraint(
                    written, is_priced=written.id not in self._unpriced
                )
                fresh = tracer.obstacles[len(self.obstacles) :]
                self.obstacles += [(each, written) for each in fresh]

    def _per_file_variables(self) -> list[cp.Variable]:
        """The auxiliary variables that become coordinates of each file."""
        files = self.units.placement.shape[1]
        if self.fixed is not None or self.form_options.form != BY_FILE or files <= _FEW_FILES:
            return []
        plain = (each for each in self._unknown if attributes(each).keys() <= {"nonneg", "nonpos"})
        return [each for each in plain if runs_over_files(each, files)]

    def _tracer(self, builder: SeparableBuilder, stand_ins: dict[int, Any]) -> Tracer:
        form = self.form_options.form
        return Tracer(
            builder,
            stand_ins,
            {} if self.fixed is None else {self.units.placement.id: self.fixed},
            size_of=None if form == AS_WRITTEN else self._usual_size,
            splits=self.splits,
            links=self.form_options.is_linked,
            names=self.names,
        )

    @cached_property
    def _samples(self) -> list[Values]:
        return [self.units.sample(level, self.form_options.scales) for level in _LEVELS]

    def _usual_size(self, expression: cp.Expression) -> Array:
        return largest(*(sample.of(expression) for sample in self._samples))

    def _positions(self, variable: cp.Variable) -> Integers:
        first = self._columns[variable.id]
        return np.arange(first, first + variable.size).reshape(variable.shape, order="F")

    def _all_positions(self, variables: Sequence[cp.Variable]) -> Integers:
        return np.concatenate([np.zeros(0, int), *map(self._positions, variables)], axis=None)


def runs_over_files(variable: cp.Variable, files: int) -> bool:
    """Whether it has a few entries for each file."""
    return files in variable.shape and variable.size <= MOST_ROWS * files
