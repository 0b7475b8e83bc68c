"""An optimum with its multipliers, and its Lagrangian under other values of the problem's numbers.

By the envelope theorem, the optimum has the Lagrangian's slope, so nothing is solved again.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.checking.proof import of_variant
from geocache_cvx.common.values import Array
from geocache_cvx.expressions.atoms import BY_TANGENTS
from geocache_cvx.models.description import Description
from geocache_cvx.models.function import watching_parameters
from geocache_cvx.models.variant import Variant
from geocache_cvx.network.deployment import miss_probability, slots
from geocache_cvx.planning.solve import solve, solved_variant, variant_of
from geocache_cvx.proofs.check import Graph, plane_of
from geocache_cvx.solvers.settings import SolverSettings

_FINER = 0.01  # of the tolerance: multipliers are less exact than the objective


@dataclass(frozen=True)
class Optimum:
    """The best `value` of an objective, which may be off by `doubt`.

    `lagrangian` takes a description with other numbers, and is NaN if its model has another form.
    """

    value: float
    doubt: float
    proven: bool
    lagrangian: Callable[[Description], float]
    parameters: list[cp.Parameter]


def optimum_of(description: Description, **options: Any) -> Optimum:
    """Without an objective of the user's, the value is the hit probability."""
    return (_of_variant if description.is_variant else _of_paper)(description, **options)


def _of_paper(description: Description, solver: str | None, **options: Any) -> Optimum:
    method: Any = "analytic" if solver is None else "conic"
    best = solve(description, method=method, solver=solver, **options)
    prices = np.asarray(best.prices)
    room = slots(description.deployment)

    def lagrangian(other: Description) -> float:
        deployment = other.deployment
        if deployment.shape != best.placement.shape or other.is_variant:
            return np.nan
        gain = prices @ (slots(deployment) - room)
        return float(gain - miss_probability(deployment, best.placement))

    doubt = min(
        options["tolerance"] * best.miss_probability, np.inf if best.gap is None else best.gap
    )
    return Optimum(best.hit_probability, doubt, best.proven, lagrangian, [])


def _of_variant(description: Description, **options: Any) -> Optimum:
    settings = SolverSettings(**options)
    as_data: list[cp.Parameter] = []
    with watching_parameters(as_data.extend):
        variant = variant_of(description, grouping=True)
        problem = variant.problem
    can_be_finer = variant.is_convex and not problem.specials
    tolerance = settings.tolerance * (_FINER if can_be_finer else 1)
    best = solved_variant(variant, settings.to_within(tolerance))
    is_proven = best.proven
    if can_be_finer and not is_proven:
        is_proven = of_variant(variant, best, settings.tolerance).verdict.proven

    point = [best.placement[variant.scope.rows], *(each.value for each in problem.auxiliaries)]
    evidence = (best.certificate and best.certificate.evidence) or {}
    saddle = _Saddle(_graph(variant), point, {**_multipliers(variant), **evidence})
    sense = -1 if description.objective is None else variant.sense

    def lagrangian(other: Description) -> float:
        return sense * saddle.value_on(_graph(variant_of(other, grouping=True)))

    assert best.objective is not None
    value = 1 - best.objective if description.objective is None else best.objective
    doubt = settings.tolerance * abs(variant.sense * best.objective - problem.constant)
    if best.objective_gap is not None and is_proven:
        doubt = best.objective_gap
    parts = [problem.loss, *problem.constraints]
    parameters = {each.id: each for part in parts for each in part.parameters()}
    parameters |= {each.id: each for each in as_data}
    return Optimum(value, doubt, is_proven, lagrangian, list(parameters.values()))


def _graph(variant: Variant) -> Graph:
    return variant.problem.graph_as_given.graph


def _multipliers(variant: Variant) -> dict[str, Array]:
    """As evidence, from the dual values that a solve has left."""
    numbers = variant.problem.graph_as_given.numbers
    pairs = zip(variant.as_written, variant.problem.every_condition, strict=True)
    return {
        f"multiplier/{numbers[condition.written.id]}": np.asarray(kept.dual_value / condition.rate)
        for kept, condition in pairs
        if condition.written.id in numbers
    }


class _Saddle:
    """A `point` of a `graph` and its `evidence`, to be carried to another graph of the same form.

    Nodes are matched by their order, since a number such as 1 saves a node or two.
    """

    def __init__(self, graph: Graph, point: list[Array], evidence: Mapping[str, Array]) -> None:
        self._form = _form(graph)
        self._evidence = evidence
        self._variables = list(zip(point, graph.variables.values(), strict=True))
        self._planes = [
            [
                evidence.get(f"plane/{at}/{position}")
                for position in range(len(graph.nodes[at].args))
            ]
            for at in _kinks(graph)
        ]

    @np.errstate(all="ignore")
    def value_on(self, graph: Graph) -> float:
        """At a kink, the plane that the multipliers chose stands in for the atom."""
        if _form(graph) != self._form:
            return np.nan
        variables = dict(zip(graph.variables, self._variables, strict=True))
        planes = dict(zip(_kinks(graph), self._planes, strict=True))
        values: list[Any] = []
        for at, node in enumerate(graph.nodes):
            args = [values[arg] for arg in node.args]
            if at in variables:
                values.append(node.shaped(_following(*variables[at], node.data)))
                continue
            value = node.atom.value_or_nan(*args)
            if any(hint is not None for hint in planes.get(at, ())):
                hints = [
                    arg if hint is None else hint
                    for hint, arg in zip(planes[at], args, strict=True)
                ]
                value, _ = plane_of(node.atom, args, value, hints)
            values.append(node.shaped(value))
        total = float(np.sum(values[graph.loss]))
        for constraint, multiplier in graph.multipliers(self._evidence):
            priced = multiplier * (values[constraint.left] - values[constraint.right])
            total += np.sum(priced, where=multiplier != 0)
        return total


def _kinks(graph: Graph) -> list[int]:
    nodes = enumerate(graph.nodes)
    return [at for at, node in nodes if node.atom.admissible or node.operation == BY_TANGENTS]


def _form(graph: Graph) -> list[Any]:
    nodes = graph.nodes
    rows = [
        (each.name, np.broadcast_shapes(nodes[each.left].shape, nodes[each.right].shape))
        for each in graph.constraints
    ]
    return [
        *rows,
        *((nodes[at].operation, nodes[at].shape) for at in (*graph.variables, *_kinks(graph))),
    ]


def _following(x: Array, before: Mapping[str, Any], after: Mapping[str, Any]) -> Array:
    """`x`, moved along with its nearer limit. Only at a limit does that change the Lagrangian."""
    moves = [np.nan_to_num(after[end] - before[end]) for end in ("low", "high")]
    if not any(map(np.any, moves)):
        return x
    return np.asarray(x + np.where(x - before["low"] <= before["high"] - x, *moves))
