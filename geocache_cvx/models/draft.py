"""One posing of a variant as a cvxpy problem, and the recheck of what a solver leaves in it."""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from geocache_cvx.bounds.feasibility import refilled, swept
from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.models.conditions import BREACH, Condition, plain, report
from geocache_cvx.models.term_errors import Term, called, nodes
from geocache_cvx.models.variables import Frame, Variables
from geocache_cvx.results.solution import Solution, described
from geocache_cvx.solvers.backends import Backend, Tuning
from geocache_cvx.solvers.settings import Run, SolverSettings

MOST_ROUNDS = 200


class Draft:
    def __init__(
        self,
        frame: Frame,
        objective: Term | None,
        constraints: Mapping[str, Term],
        guess: Array | None,
    ) -> None:
        _check_size(3 * len(frame.rows) * len(frame.members))
        self.frame, self.m = frame, Variables(frame, guess)
        m, b = self.m, self.m._b
        self.goal, written = _written(m, objective, constraints)
        self.reported = {name: f"constraint {name!r}" for name in constraints}
        self.capacity = {
            row: f"the capacity of tier {frame.deployment.tiers[row].name!r}"
            for row, capacity in zip(frame.rows, frame.capacities, strict=True)
            if np.isfinite(capacity)
        }
        for row, place in self.capacity.items():
            decided = frame.rows.index(row)
            written[place] = [b[decided] @ frame.room <= frame.capacities[decided]]

        self.nonnegative = b >= 0
        chains = [cone for shape in m._shapes for cone in shape.constraints]
        self._firm = [self.nonnegative, b <= 1, *chains]
        everything = [self.goal, *self.structure, *(c for each in written.values() for c in each)]
        _check_size(_entries(everything))
        ours = [*self.structure, *(envelope.height >= 0 for envelope in m._envelopes)]
        self._own = _ids(everything) - _ids(ours)  # the variables that terms brought
        # Something of everything, unevenly, so that no expression is 0 by chance.
        self._assign(np.random.default_rng(0).uniform(0.5, 1, b.shape))
        self.conditions = {
            place: [Condition.of(part, self._own) for part in parts]
            for place, parts in written.items()
        }
        b.value = None
        self.problem = self._problem()

    @property
    def structure(self) -> list[cp.Constraint]:
        """The constraints that no term asked for, and that cannot give way."""
        return [*self._firm, *(cut for each in self.m._envelopes for cut in each.constraints())]

    def _problem(self) -> cp.Problem:
        posed = [part.posed for parts in self.conditions.values() for part in parts]
        return cp.Problem(self.goal, [*self.structure, *posed])

    def run(self, settings: SolverSettings, backend: Backend, tuning: Tuning) -> list[Run]:
        """Call a solver, and again for as long as more tangents would change its answer."""
        how = backend, tuning, len(self.frame.members), self.m._b
        runs = [settings.run(self.problem, *how)]
        while self.m._envelopes and runs[-1].has_values:
            believed = self.loss()
            grown = any([envelope.tighten() for envelope in self.m._envelopes])  # noqa: C419
            true = self._loss_if_feasible(self.m._b.value)
            if not grown or true - believed <= settings.tolerance / 10 * abs(believed):
                break
            if settings.expired or len(runs) == MOST_ROUNDS:
                return [*runs[:-1], runs[-1].noted(status=cp.USER_LIMIT)]
            self.problem = self._problem()
            runs.append(settings.run(self.problem, *how))
        return runs

    def decided(self, dust: float = 0) -> Array:
        """The solver's rows, inside [0, 1] and the capacities."""
        if self.m._b.value is None:
            raise InputError("the model's problem has no values; solve it first")
        b, room = swept(self.m._b.value, dust), self.frame.room
        for row, capacity in zip(b, self.frame.capacities, strict=True):
            if room @ row > capacity:
                row[:] = refilled(row, room, capacity)
        return b

    def placement(self, dust: float) -> Array:
        placement = self.frame.fixed.copy()
        placement[self.frame.rows] = self.decided(dust)[:, self.frame.group_of]
        return placement

    def loss(self) -> float:
        """The objective at the current values, as something to minimise."""
        with np.errstate(all="ignore"):
            value = float(self.goal.value)
        loss = value if isinstance(self.goal, cp.Minimize) else -value
        return loss if np.isfinite(loss) else np.inf

    def recheck(self, run: Run) -> Solution | None:
        """The repaired answer, if every constraint still holds for it."""
        raw = self.m._b.value
        clipped, clean = self.decided(), self.decided(dust=10 * run.attempt.accuracy)
        loss = self._loss_if_feasible(clipped)
        if np.isinf(clean_loss := self._loss_if_feasible(clean)) or clean_loss > loss + 1e-8 * abs(
            loss
        ):
            self._assign(clipped)  # what looked like dust was needed
            if np.isinf(loss):
                return None
        return self._solution(run.noted(repair=float(abs(self.m._b.value - raw).max())))

    def pinned_to(self, b: Array, settings: SolverSettings) -> bool:
        """Give the placement a value, and the terms' own variables their best, if they have one."""
        self._assign(b)
        if not self._own:
            return True
        posed = (part.posed for parts in self.conditions.values() for part in parts)
        involved = [part for part in posed if self._own & _ids([part])]
        problem = cp.Problem(self.goal, [self.m._b == b, *self.structure[2:], *involved])
        runs = (settings.run(problem, *way, b.shape[1], self.m._b) for way in settings.ladder())
        found = any(run.has_values and run.attempt.status == cp.OPTIMAL for run in runs)
        self._assign(b)
        return found

    def broken(self, breach: float = BREACH) -> list[str]:
        """Where the constraints come from that the current values break."""
        with np.errstate(all="ignore"):
            return [
                place
                for place, parts in self.conditions.items()
                if not all(part.holds(breach) for part in parts)
            ]

    def was_well_scaled(self) -> bool:
        """Whether the misses came out near the sizes that their cones were scaled for.

        If they are far smaller, a solver's absolute tolerance says little about them.
        """
        return all(np.sum(shape.value.value) >= 1e-3 * shape.expected for shape in self.m._shapes)

    def _assign(self, b: Array) -> None:
        self.m._b.save_value(b)
        with np.errstate(over="ignore"):
            for shape in self.m._shapes:
                shape.settle()
        for envelope in self.m._envelopes:
            envelope.settle()

    def _loss_if_feasible(self, b: Array) -> float:
        self._assign(b)
        return np.inf if self.broken() else self.loss()

    def _prices(self, run: Run) -> Array:
        prices = np.zeros(len(self.frame.deployment.tiers))
        # An empty cache has any price above the true one, the surplus sitting on every b >= 0.
        surplus = (run.dual(self.nonnegative) / self.frame.room).min(axis=1)
        for row, place in self.capacity.items():
            decided = self.frame.rows.index(row)
            price = self.conditions[place][0].price(run) - surplus[decided]
            holds_all = self.frame.capacities[decided] >= self.frame.room.sum()
            prices[row] = 0 if holds_all else max(float(price), 0)
        return prices

    def _solution(self, run: Run) -> Solution:
        m = self.m
        facts = described(self.frame.deployment, self.placement(dust=0), self._prices(run))
        if m._own_hit:
            name, hit, whole_files = m._own_hit
            facts |= {"hit_measure": name, "whole_files": whole_files}
            facts["miss_probability"] = float(np.clip(1 - hit.value, 0, 1))
        return Solution(
            status="converged" if run.attempt.status == cp.OPTIMAL else "feasible",
            gap=None,
            solver=run.attempt.solver,
            method="conic",
            attempts=(run.attempt,),
            groups=len(self.frame.members),
            objective=float(self.goal.value),
            constraints={
                name: report(self.conditions[place], run) for name, place in self.reported.items()
            },
            measures={name: _measured(name, value) for name, value in m._measures.items()},
            variables={
                variable.name(): plain(variable.value)
                for variable in self.problem.variables()
                if variable.id in self._own and variable.name() != f"var{variable.id}"
            },
            **facts,
        )


def _measured(name: str, value: cp.Expression) -> float:
    if value.size != 1 or value.value is None:
        raise InputError(
            f"measure {name!r} must be one number, made of variables that the model uses"
        )
    return float(np.sum(value.value))


def _written(
    m: Variables, objective: Term | None, constraints: Mapping[str, Term]
) -> tuple[cp.Minimize | cp.Maximize, dict[str, list[cp.Constraint]]]:
    """The objective, and the constraints by the place that they come from."""
    goals, own = called(objective or (lambda m: cp.Minimize(m.total_miss)), m, "the objective")
    if len(goals) != 1:
        raise InputError("the objective must return one cp.Minimize(...) or cp.Maximize(...)")
    written = {"a constraint of the objective": own} if own else {}
    for name, term in constraints.items():
        place = f"constraint {name!r}"
        strays, written[place] = called(term, m, place)
        if strays:
            raise InputError(f"{place} returned an objective; pass it as the objective")
    return goals[0], written


def _ids(parts: list[cp.Constraint]) -> set[int]:
    return {variable.id for part in parts for variable in part.variables()}


def _entries(parts: list[cp.Constraint]) -> int:
    """About how many variables and cone entries `parts` come to."""
    seen: set[int] = set()
    total = 0
    for node in (node for part in parts for node in nodes(part, seen)):
        if isinstance(node, cp.Variable | cp.Constraint):
            total += node.size
        elif isinstance(node, cp.atoms.atom.Atom) and not node.is_atom_affine():
            total += 0 if node.is_constant() else 4 * max(arg.size for arg in node.args)
    return total


def _check_size(entries: int) -> None:
    limits.MODEL.check(
        entries,
        "a plain function gets a variable for every file, while built-in terms merge files of "
        "equal popularity; use those and round the popularity, or leave out the rarest files",
    )
