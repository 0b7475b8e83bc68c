"""What the engine is asked: a convex problem in a placement, and how to judge an answer to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression

from geocache_cvx.common.values import Array
from geocache_cvx.engine.conditions import BREACH, Condition
from geocache_cvx.engine.coupling import CoupledModel, Inputs
from geocache_cvx.engine.feasibility import refill
from geocache_cvx.expressions.decomposition import Decomposition
from geocache_cvx.expressions.values import Values
from geocache_cvx.solvers.settings import SolverSettings

Own = Mapping[int, Array]  # the values of the terms' own variables, by id


@dataclass(frozen=True, eq=False)
class Question:
    """Minimise `loss` over `placement`, rows x files in [0, 1], and any other variables in it.

    `conditions` are listed by the place that they come from. Among them is that each row stores at
    most its entry of `capacities`, where a file takes its entry of `room`. With `fills`, the loss
    is a miss probability, and an answer uses all of every capacity. A gap of `enough` is too small
    to matter. `advice` ends the message if the model is too large.
    """

    placement: cp.Variable
    loss: cp.Expression
    conditions: Mapping[str, Sequence[Condition]]
    room: Array
    capacities: Array
    fills: bool = False
    enough: float = 0.0
    advice: str = ""

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [each.written for listed in self.conditions.values() for each in listed]

    @cached_property
    def own(self) -> list[cp.Variable]:
        """The variables that terms brought."""
        every = {each.id: each for x in (self.loss, *self.constraints) for each in x.variables()}
        return [each for each in every.values() if each.id != self.placement.id]

    @property
    def constant(self) -> float:
        """The terms of the loss's sum that no variable moves. They say nothing about precision."""
        return 0.0 if self.fills else _constant(self.loss)

    def decomposition(self, fixed: Array | None = None) -> Decomposition:
        return Decomposition(self.loss, self.constraints, self.placement, fixed)

    def values(self, b: Array, own: Own) -> Values:
        return Values({**own, self.placement.id: b})

    def broken(self, values: Values, breach: float = BREACH) -> list[str]:
        """The places of the conditions that do not hold."""
        listed = self.conditions.items()
        return [
            place for place, all_of in listed if not all(c.holds(values, breach) for c in all_of)
        ]

    def loss_at(self, b: Array, own: Own) -> float:
        """The loss, or infinity where it has no value or a condition is broken."""
        values = self.values(b, own)
        loss = np.inf if self.broken(values) else float(values.of(self.loss).item())
        return loss if np.isfinite(loss) else np.inf

    def repair(self, b: Array) -> None:
        """Bring `b` inside [0, 1] and the capacities, in place."""
        np.clip(b, 0, 1, out=b)
        for row, used, capacity in zip(b, stored(b, self.room), self.capacities, strict=True):
            if self.fills or used > capacity:
                refill(row, self.room, capacity)

    def best_own(self, b: Array, settings: SolverSettings) -> Own | None:
        """The best values of the terms' own variables at the placement `b`, if any are allowed."""
        if not self.own:
            return {}
        decomposition = self.decomposition(fixed=b)
        problem, nothing = decomposition.compiled(self.advice), np.zeros(0)
        model = CoupledModel(
            problem, Inputs(cp.Variable(1), np.zeros((0, 1)), nothing, nothing, [])
        )
        for backend, tuning in settings.ladder():
            run = settings.run(model.problem(tuning.scale), backend, tuning, b.shape[1])
            if run.has_values and run.attempt.status == cp.OPTIMAL:
                return decomposition.values(b, model.multipliers().unknowns)
        return None


def stored(b: Any, room: Array) -> Any:
    """b @ room for an array or an expression, without a copy where every file takes 1."""
    is_one = not room.strides[0] and room[0] == 1
    return b.sum(axis=b.ndim - 1) if is_one else b @ room


def _constant(loss: cp.Expression) -> float:
    if loss.is_constant():
        return float(np.sum(loss.value))
    if isinstance(loss, NegExpression):
        return -_constant(loss.args[0])
    return sum(map(_constant, loss.args)) if isinstance(loss, AddExpression) else 0.0
