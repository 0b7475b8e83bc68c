"""A user's loss and constraints as the checker's graph, and their values at a point."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.conditions import Condition, is_near_cone
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.expressions.internals import Stage, entrywise_limits, has_only_limits
from geocache_cvx.expressions.translation import FOREIGN, Domain, Translation, without_repeats
from geocache_cvx.expressions.units import Units
from geocache_cvx.proofs.building import GraphBuilder
from geocache_cvx.proofs.check import BREACH, Answer, Constraint, Evidence, Graph, Linearisation

OBJECTIVES_DOMAIN = "the domain of the objective"


class Findings(NamedTuple):
    """Evidence in cvxpy's terms, by the ids of variables and constraints, and `id` of atoms.

    `domains` has the multipliers that keep an argument inside a domain, by its `id` and floor.
    """

    point: Mapping[int, Array]
    multipliers: Mapping[int, Array]
    planes: Mapping[int, Sequence[Array | None]]
    domains: Mapping[tuple[int, float], Array]


class ProblemGraph:
    """The `graph` of a loss under some conditions, and where each part of them is in it."""

    def __init__(
        self,
        loss: cp.Expression,
        conditions: Mapping[str, Sequence[Condition]],
        units: Units,
        stage: Stage,
    ) -> None:
        builder = GraphBuilder()
        placement = units.placement
        self.variables = {placement.id: builder.variable("placement", placement.shape, (0, 1))}
        for number, variable in enumerate(units.auxiliaries):
            is_named = variable.name() != f"var{variable.id}"
            self.variables[variable.id] = builder.variable(
                variable.name() if is_named else f"variable {number + 1}",
                variable.shape,
                entrywise_limits(variable),
                units.size_range(number),
            )
        self.translation = Translation(builder, lambda variable: self.variables[variable.id], stage)
        self.numbers: dict[int, int] = {}  # by a constraint's id, its position in the graph
        self.domains: dict[tuple[int, float], int] = {}  # the same, for a domain
        self.cones: list[tuple[str, cp.Constraint, list[int]]] = []  # each with its sides' nodes
        self._constraints: list[Constraint] = []

        loss_node = builder.node(builder.reshaped(self.translation.of(loss), ()))
        self.domains_of_loss = list(self.translation.domains)
        self._add_domains(OBJECTIVES_DOMAIN)
        for place, listed in conditions.items():
            for condition in listed:
                self._add_condition(place, condition)
            self._add_domains(place)
        self.graph = Graph(builder.nodes, loss_node, self._constraints)
        self._odd_variables = [each for each in units.auxiliaries if not has_only_limits(each)]

    @cached_property
    def beyond_the_table(self) -> list[str]:
        """The atoms, cones and kinds of variable that the checker lacks."""
        operations = (node.operation for node in self.graph.nodes)
        names = [each.removeprefix(FOREIGN) for each in operations if each.startswith(FOREIGN)]
        names += [f"the cone {type(cone).__name__}" for _, cone, _ in self.cones]
        names += [f"the attributes of {each.name()}" for each in self._odd_variables]
        return list(dict.fromkeys(names))

    def evidence(self, findings: Findings) -> dict[str, Array]:
        """Those of the `findings` that concern this graph, by the checker's names."""
        evidence = {f"point/{node}": findings.point[key] for key, node in self.variables.items()}
        for numbers, found in (
            (self.numbers, findings.multipliers),
            (self.domains, findings.domains),
        ):
            for key in numbers.keys() & found.keys():
                evidence[f"multiplier/{numbers[key]}"] = found[key]  # type: ignore[index]
        for key, node in self.translation.nodes().items():
            for position, hint in enumerate(findings.planes.get(key, ())):
                if hint is not None:
                    evidence[f"plane/{node}/{position}"] = hint
        return {name: np.asarray(evidence[name], float) for name in sorted(evidence)}

    def findings(self, evidence: Evidence) -> Findings:
        """The inverse of `evidence`."""

        def multipliers(numbers: Mapping[Any, int]) -> dict[Any, Array]:
            names = {key: f"multiplier/{number}" for key, number in numbers.items()}
            return {key: evidence[name] for key, name in names.items() if name in evidence}

        planes = {
            key: [
                evidence.get(f"plane/{node}/{at}") for at in range(len(self.graph.nodes[node].args))
            ]
            for key, node in self.translation.nodes().items()
        }
        point = {key: evidence[f"point/{node}"] for key, node in self.variables.items()}
        return Findings(point, multipliers(self.numbers), planes, multipliers(self.domains))

    @np.errstate(all="ignore")
    def slopes(self, evidence: Evidence) -> dict[int, tuple[Array, Array]]:
        """By a variable's id, the Lagrangian's slope along it, and the size of its parts."""
        seeds: list[tuple[int, Any]] = [(self.graph.loss, 1.0)]
        for constraint, multiplier in self.graph.multipliers(evidence):
            seeds += [(constraint.left, multiplier), (constraint.right, -multiplier)]
        factors = Linearisation(self.graph, evidence).factors(seeds)
        found = {
            node: (slope, size) for node, slope, size in factors if node in self.graph.variables
        }
        zeros = {node: np.zeros(self.graph.nodes[node].shape) for node in self.graph.variables}
        return {key: found.get(node, (zeros[node],) * 2) for key, node in self.variables.items()}

    def _add_condition(self, place: str, condition: Condition) -> None:
        written = condition.written
        if not written.size:
            return
        sides = [self.translation.dense(side) for side in written.args]
        builder = self.translation.builder
        if not condition.can_be_relaxed:
            self.cones.append((place, written, list(map(builder.node, sides))))
            return
        if any(isinstance(side, int) and builder.shape(side) == written.shape for side in sides):
            sides = [side if isinstance(side, int) else without_repeats(side) for side in sides]
        self.numbers[written.id] = len(self._constraints)
        left, right = map(builder.node, sides)
        self._constraints.append(Constraint(place, left, right, condition.is_equality))

    def _add_domains(self, place: str) -> None:
        """List each domain as a constraint, so that it can have a price. It holds in any case."""
        translation = self.translation
        while translation.domains:
            domain: Domain = translation.domains.pop(0)
            if domain.key not in self.domains:
                self.domains[domain.key] = len(self._constraints)
                floor = translation.builder.node(np.array(domain.floor, float))
                argument = translation.builder.node(translation.of(domain.argument))
                self._constraints.append(Constraint(place, floor, argument))


class Evaluated(Values):
    """The values of a problem's graph at one point, with the `loss` and what is `broken` there."""

    def __init__(self, translated: ProblemGraph, given: Mapping[int, Array]) -> None:
        super().__init__(given, translated.translation.stage)
        self.translated = translated
        point = {node: np.asarray(given[key], float) for key, node in translated.variables.items()}
        self.answer = Answer(translated.graph, point)
        self.loss = self.answer.loss
        self._broken: dict[float, list[str]] = {}

    @property
    def constant(self) -> tuple[float, bool]:
        return self.answer.constant

    def resolution(self) -> float:
        return self._resolution

    def broken(self, breach: float = BREACH) -> list[str]:
        """The places of the conditions that do not hold."""
        if breach not in self._broken:
            listed = self.translated.cones
            cones = [place for place, cone, at in listed if not self._holds(cone, at, breach)]
            self._broken[breach] = list(dict.fromkeys([*self.answer.broken(breach), *cones]))
        return self._broken[breach]

    def raw(self, expression: cp.Expression) -> Any:
        if expression not in self.translated.translation:
            return super().raw(expression)
        operand = self.translated.translation.of(expression)
        return self.answer.values[operand] if isinstance(operand, int) else operand

    @cached_property
    def _resolution(self) -> float:
        return self.answer.resolution()

    def _holds(self, cone: Any, nodes: Any, breach: float) -> bool:
        sides = [self.answer.values[node] for node in nodes]
        if not all(np.isfinite(side).all() for side in sides):
            return False
        sizes = (
            np.maximum(np.abs(self.answer.values[at]), self.answer.least_effect(at)) for at in nodes
        )
        return is_near_cone(cone, sides, [breach * size for size in sizes])
