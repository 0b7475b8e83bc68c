"""Find out which constraints of an infeasible variant are in conflict, and by how much."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InfeasibleError, InputError, SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.engine import solved
from geocache_cvx.engine.outcome import Outcome
from geocache_cvx.engine.search import Search
from geocache_cvx.expressions.conditions import Condition, Price
from geocache_cvx.expressions.graph import OBJECTIVES_DOMAIN
from geocache_cvx.expressions.problem import Auxiliaries, Problem
from geocache_cvx.proofs.certificate import DIRECT, Certificate
from geocache_cvx.proofs.check import BREACH
from geocache_cvx.solvers.settings import SolverSettings

_NO_SLACK = 1e-12  # of a constraint's size: it holds, as far as a search can tell
_PRICED = 1e-5  # of a slack's cost: a constraint with a lower price has no part in the conflict


class LeastSlack(NamedTuple):
    """The answer to a softened problem: its auxiliary variables, and each condition's `price`.

    Only a convex one has a `certificate`.
    """

    b: Array
    auxiliaries: Auxiliaries
    price: Price
    certificate: Certificate | None = None


class Conflicts:
    """The search for what makes a `problem` infeasible.

    `capacity_places` has the place of each row's capacity. `least_slack` solves a softened
    problem, if it can. Unless the conflict `is_proven` already, its certificate must prove it.
    """

    def __init__(
        self,
        problem: Problem,
        capacity_places: Sequence[str],
        least_slack: Callable[[Problem], LeastSlack | None],
        *,
        is_proven: bool = False,
    ) -> None:
        self.is_proven = is_proven
        self.problem = problem
        self.capacity_places = capacity_places
        self.least_slack = least_slack

    def raise_after(self, outcome: Outcome) -> None:
        """`raise_any`. A conflict that is too slight to measure may still show in an `outcome`."""
        self.raise_any()
        certificate = outcome.certificate
        evidence = (certificate and certificate.form == DIRECT and certificate.evidence) or {}
        graph = self.problem.graph.graph

        def is_shown_without(place: str | None) -> bool:
            listed = enumerate(graph.constraints)
            dropped = {f"multiplier/{number}" for number, each in listed if each.name == place}
            kept = {name: evidence[name] for name in evidence.keys() - dropped}
            return self.problem.is_shown_infeasible(kept)

        if is_shown_without(None):
            places = [place for place in self.problem.conditions if not is_shown_without(place)]
            message = "no placement meets these constraints together, if only by a hair:"
            raise InfeasibleError("\n  ".join([message, *places]), dict.fromkeys(places))

    def raise_any(self, *remarks: str) -> None:
        """Raise InfeasibleError if the constraints can be proven to conflict.

        First every constraint may give way at a cost; those with a price in that problem are the
        ones in conflict. Then each of them gives way alone. `remarks` end the message.
        """
        asked = self.problem
        limits = [each.argument >= each.floor for each in asked.graph.domains_of_loss]
        domain = [Condition(each) for each in limits if each.is_dcp()]
        extra = {OBJECTIVES_DOMAIN: domain} if domain else {}
        problem = replace(asked, conditions={**asked.conditions, **extra})
        if not (together := self._slacks(problem, problem.conditions)):
            return
        conflicts = {place: self._slacks(problem, [place]).get(place) for place in together}
        lines = [_line(place, alone, together[place]) for place, alone in conflicts.items()]
        message = "no placement meets these constraints together. If only one gave way:"
        raise InfeasibleError("\n  ".join([message, *lines, *remarks]), conflicts)

    def _slacks(self, problem: Problem, soft: Collection[str]) -> dict[str, float]:
        """How far each `soft` constraint that matters must give; nothing if that is of no use."""
        relaxed, slacks, units = softened(problem, soft, self.capacity_places)
        if (best := self.least_slack(relaxed)) is None:
            return {}
        if not (self.is_proven or self._is_shown(problem, relaxed, best)):
            return {}
        total = sum(float(best.auxiliaries[slack.id]) for slack in slacks.values())
        found = {}
        for place, slack in slacks.items():
            amount = float(best.auxiliaries[slack.id])
            price = sum(best.price(row).sum() for row in relaxed.conditions[place]) * units[place]
            if len(soft) == 1 or price > _PRICED:
                found[place] = amount * units[place] if amount > BREACH * total else 0.0
        return found

    def _is_shown(self, problem: Problem, relaxed: Problem, best: LeastSlack) -> bool:
        """Whether the evidence for the `relaxed` problem shows that the user's has no solution."""
        if (certificate := best.certificate) is None or certificate.evidence is None:
            return False
        if certificate.form != DIRECT:
            answer = relaxed.values(best.b, best.auxiliaries)
            return relaxed.bound(answer, certificate, 0).lower > BREACH
        findings = relaxed.graph.findings(certificate.evidence)
        multipliers = {}
        domains = dict(findings.domains)
        for place, listed in problem.conditions.items():
            rows = iter(relaxed.conditions[place])
            for condition in listed:
                first = next(rows)
                multiplier = findings.multipliers.get(
                    first.written.id, np.zeros(first.written.shape)
                )
                if condition.is_equality and first is not condition:
                    multiplier = multiplier - best.price(next(rows))
                multipliers[condition.written.id] = multiplier
                if place == OBJECTIVES_DOMAIN:
                    floor, argument = condition.written.args
                    key = id(argument), float(np.max(floor.value))
                    domains[key] = domains.get(key, 0) + multiplier
        asked = self.problem
        point = {each.id: np.zeros(each.shape) for each in asked.auxiliaries} | dict(findings.point)
        evidence = asked.graph.evidence(
            findings._replace(point=point, multipliers=multipliers, domains=domains)
        )
        return asked.is_shown_infeasible(evidence)


def _line(place: str, alone: float | None, share: float) -> str:
    if alone:
        return f"{place} would have to give by {alone:.4g}"
    return f"{place} cannot settle it alone" + (f" (its share is {share:.4g})" if share else "")


def softened(
    problem: Problem, soft: Collection[str], capacity_places: Sequence[str]
) -> tuple[Problem, dict[str, cp.Variable], dict[str, float]]:
    """The problem of how little the `soft` constraints must give; each one's slack; its unit."""
    conditions = dict(problem.conditions)
    sample = problem.units.sample(1, problem.units.guesses[0])
    units = {
        place: min((each.unit(sample) for each in conditions[place]), default=1) for place in soft
    }
    slacks = {place: cp.Variable(nonneg=True) for place in soft}
    for place, slack in slacks.items():
        conditions[place] = [
            row for each in conditions[place] for row in each.relaxed(slack * units[place])
        ]
    relaxed = replace(
        problem,
        loss=sum(slacks.values(), cp.Constant(0)),
        conditions=conditions,
        capacities=np.where(
            [place in soft for place in capacity_places], np.inf, problem.capacities
        ),
        enough=_NO_SLACK,
        unreported=(),
    )
    return relaxed, slacks, units


def convex_slack(
    softened: Problem, popularity: Array, settings: SolverSettings, *, grouping: bool
) -> LeastSlack | None:
    """For a convex problem. The arguments are those of a `Search`."""
    try:
        outcome = solved(Search(softened, popularity, settings, grouping=grouping), _give_up)
    except (SolverFailure, InputError):  # neither says anything about the user's own problem
        return None
    assert outcome.answer is not None
    price = partial(softened.price, outcome.certificate)
    return LeastSlack(outcome.answer.b, outcome.answer.auxiliaries, price, outcome.certificate)


def _give_up(_: Outcome) -> None:
    raise SolverFailure("there is no feasible point")
