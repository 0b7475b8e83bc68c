"""Find out which constraints of an infeasible variant are in conflict, and by how much."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InfeasibleError, SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.conditions import BREACH, Condition, Price
from geocache_cvx.engine.engine import Engine
from geocache_cvx.engine.question import Auxiliaries, Question
from geocache_cvx.solvers.settings import SolverSettings

DOMAIN = "the domain of the objective"
_PRICED = 1e-5  # of a slack's cost: a constraint with a lower price has no part in the conflict


class LeastSlack(NamedTuple):
    """The answer to a softened question: its auxiliary variables, and each condition's `price`."""

    auxiliaries: Auxiliaries
    price: Price


class Conflicts:
    """The search for what makes a `question` infeasible.

    `capacity_places` has the place of each row's capacity. `least_slack` solves a softened
    question, and returns None unless a conflict is proven.
    """

    def __init__(
        self,
        question: Question,
        capacity_places: Sequence[str],
        least_slack: Callable[[Question], LeastSlack | None],
    ) -> None:
        self.question = question
        self.capacity_places = capacity_places
        self.least_slack = least_slack

    def raise_any(self, *remarks: str) -> None:
        """Raise InfeasibleError if the constraints can be proven to conflict.

        First every constraint may give way at a cost; those with a price in that problem are the
        ones in conflict. Then each of them gives way alone. `remarks` end the message.
        """
        asked = self.question
        domain = [Condition(each) for each in asked.loss.domain if _is_convex_inequality(each)]
        question = (
            replace(asked, conditions={**asked.conditions, DOMAIN: domain}) if domain else asked
        )
        if not (together := self._slacks(question, question.conditions)):
            return
        conflicts = {place: self._slacks(question, [place]).get(place) for place in together}
        lines = [_line(place, alone, together[place]) for place, alone in conflicts.items()]
        message = "no placement meets these constraints together. If only one gave way:"
        raise InfeasibleError("\n  ".join([message, *lines, *remarks]), conflicts)

    def _slacks(self, question: Question, soft: Collection[str]) -> dict[str, float]:
        """How far each `soft` constraint that matters must give; nothing if that is of no use."""
        relaxed, slacks, units = softened(question, soft, self.capacity_places)
        if (best := self.least_slack(relaxed)) is None:
            return {}
        found = {}
        for place, slack in slacks.items():
            amount = float(best.auxiliaries[slack.id])
            price = sum(best.price(row).sum() for row in relaxed.conditions[place]) * units[place]
            if len(soft) == 1 or price > _PRICED:
                found[place] = amount * units[place] if amount > BREACH else 0.0
        return found


def _line(place: str, alone: float | None, share: float) -> str:
    if alone:
        return f"{place} would have to give by {alone:.4g}"
    return f"{place} cannot settle it alone" + (f" (its share is {share:.4g})" if share else "")


def _is_convex_inequality(limit: cp.Constraint) -> bool:
    """Whether a part of a domain can be a condition. A variable's own limits always hold."""
    is_inequality = isinstance(limit, cp.constraints.Inequality)
    is_own_limit = any(isinstance(side, cp.Variable) for side in limit.args)
    return bool(is_inequality and not is_own_limit and limit.variables() and limit.is_dcp())


def softened(
    question: Question, soft: Collection[str], capacity_places: Sequence[str]
) -> tuple[Question, dict[str, cp.Variable], dict[str, float]]:
    """The question of how little the `soft` constraints must give; each one's slack; its unit."""
    conditions = dict(question.conditions)
    sample = question.units.sample(1, question.units.guesses[0])
    units = {
        place: min((each.unit(sample) for each in conditions[place]), default=1) for place in soft
    }
    slacks = {place: cp.Variable(nonneg=True) for place in soft}
    for place, slack in slacks.items():
        conditions[place] = [
            row for each in conditions[place] for row in each.relaxed(slack * units[place])
        ]
    relaxed = replace(
        question,
        loss=sum(slacks.values(), cp.Constant(0)),
        conditions=conditions,
        capacities=np.where(
            [place in soft for place in capacity_places], np.inf, question.capacities
        ),
        enough=BREACH / 2,
        unreported=(),
    )
    return relaxed, slacks, units


def proven_slack(
    softened: Question, popularity: Array, settings: SolverSettings, *, grouping: bool
) -> LeastSlack | None:
    """For a convex question. The arguments are those of an `Engine`."""
    try:
        engine = Engine(softened, popularity, settings, grouping=grouping, on_infeasible=_give_up)
        best = engine.run().best
    except SolverFailure:
        return None
    # Only the checker's bound shows a conflict.
    return (
        LeastSlack(best.answer.auxiliaries, best.price) if engine.verdict.lower > BREACH else None
    )


def _give_up() -> None:
    raise SolverFailure("there is no feasible point")
