"""Find out which constraints of an infeasible variant are in conflict, and by how much."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InfeasibleError, SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.conditions import BREACH
from geocache_cvx.engine.engine import Engine
from geocache_cvx.engine.question import Question
from geocache_cvx.solvers.settings import SolverSettings


class Conflicts:
    """`capacity_places` has the place of each row's capacity. The rest is as for an `Engine`."""

    def __init__(
        self,
        question: Question,
        capacity_places: Sequence[str],
        popularity: Array,
        settings: SolverSettings,
        grouping: bool,
    ) -> None:
        self.question, self.capacity_places = question, capacity_places
        self.popularity, self.settings, self.grouping = popularity, settings, grouping

    def raise_any(self) -> None:
        """Raise InfeasibleError if the constraints can be proven to conflict.

        First every constraint may give way at a cost; those with a price in that problem are the
        ones in conflict. Then each of them gives way alone.
        """
        if not (together := self._gives(self.question.conditions)):
            return
        conflicts = {place: self._gives([place]).get(place) for place in together}
        lines = [
            f"{place} would have to give by {amount:.4g}"
            if amount
            else f"{place} cannot settle it alone"
            + (f" (its share is {together[place]:.4g})" if together[place] else "")
            for place, amount in conflicts.items()
        ]
        message = "no placement meets these constraints together. If only one gave way:"
        raise InfeasibleError("\n  ".join([message, *lines]), conflicts)

    def _gives(self, soft: Collection[str]) -> dict[str, float]:
        """How far each `soft` constraint that matters must give; nothing if that is of no use."""
        relaxed, gives, units = softened(self.question, soft, self.capacity_places)
        how = self.popularity, self.settings
        try:
            engine = Engine(relaxed, *how, grouping=self.grouping, on_infeasible=give_up).run()
        except SolverFailure:
            return {}
        best = engine.best
        if not (best.lower > BREACH or (best.has_converged and best.loss > 2 * BREACH)):
            return {}
        return {
            place: float(best.own[give.id]) * units[place] * bool(best.own[give.id] > BREACH)
            for place, give in gives.items()
            if sum(engine.price(row).sum() for row in relaxed.conditions[place]) * units[place]
            > 1e-5
        }


def softened(
    question: Question, soft: Collection[str], capacity_places: Sequence[str]
) -> tuple[Question, dict[str, cp.Variable], dict[str, float]]:
    """The question of how little the `soft` constraints must give; each one's give; its unit."""
    conditions = dict(question.conditions)
    units = {place: min((each.unit for each in conditions[place]), default=1) for place in soft}
    gives = {place: cp.Variable(nonneg=True) for place in soft}
    for place, give in gives.items():
        conditions[place] = [
            row for each in conditions[place] for row in each.relaxed(give * units[place])
        ]
    relaxed = replace(
        question,
        loss=sum(gives.values(), cp.Constant(0)),
        conditions=conditions,
        capacities=np.where(
            [place in soft for place in capacity_places], np.inf, question.capacities
        ),
        enough=BREACH / 2,
    )
    return relaxed, gives, units


def give_up() -> None:
    raise SolverFailure("there is no feasible point")
