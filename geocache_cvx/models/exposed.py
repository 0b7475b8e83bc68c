"""The cvxpy problem that a user can hold, solve and read a placement from."""

from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.engine.aggregated import AggregatedProblem
from geocache_cvx.engine.cones import Argument, Epigraphs
from geocache_cvx.expressions.atoms import ByTangents, CurveShape
from geocache_cvx.expressions.envelope import Envelope
from geocache_cvx.expressions.evaluation import nodes
from geocache_cvx.expressions.internals import (
    GeoMean,
    Pnorm,
    Power,
    exact,
    substituted,
    with_sign_of,
)
from geocache_cvx.expressions.problem import Problem
from geocache_cvx.separable.functions import Shape


class ExposedProblem:
    """The cvxpy problem that a user gets from a model.

    It is `problem` as a scaled model on groups; `sense` is -1 if the user maximises.

    If terms have variables, parameters or tangents of their own, it is written out in full
    around those.
    """

    def __init__(self, problem: Problem, sense: int, *, grouping: bool) -> None:
        self._problem = problem
        self._model = None
        written = [problem.loss, *problem.constraints]
        has_tangents = any(isinstance(node, ByTangents) for node in nodes(*written))
        has_tangents |= bool(problem.specials)
        if problem.auxiliaries or has_tangents or any(part.parameters() for part in written):
            plain = as_written(problem)
            loss = plain.objective.expr
            constraints = plain.constraints
        else:
            block_problem = problem.decomposition().compiled(problem.advice)
            how = problem.file_sizes, problem.capacities
            first = AggregatedProblem.first(
                block_problem, *how, grouping=grouping, exact=not problem.stay_conic
            )
            self._model = first.model(problem.advice)
            loss = self._model.coupled.loss
            constraints = self._model.coupled.constraints
        self.cvxpy_problem = cp.Problem(
            cp.Minimize(loss) if sense > 0 else cp.Maximize(-loss), constraints
        )

    def placement(self) -> Array:
        """The rows that the solved problem holds, made to fit."""
        x = self._problem.placement.value if self._model is None else self._model.x
        if x is None:
            raise InputError("the model's problem has no values; solve it first")
        b = np.array(x if self._model is None else x[:, self._model.groups.label])
        self._problem.repair(b)
        return b


def as_written(problem: Problem, *, is_exact: bool = False) -> cp.Problem:
    """The problem with a variable for every file, unscaled.

    Unless it `is_exact`, a function known by its tangents is stood in for by a few of them.
    """
    written = [problem.loss, *problem.constraints]
    b = problem.placement
    if problem.specials:
        name = problem.specials[0].stand_in.given.name
        raise InputError(f"a spline stands in for {name}, which has no plain cvxpy form")
    if is_exact and any(isinstance(node, ByTangents) for node in nodes(*written)):
        raise InputError("a function that is known by its tangents has no plain cvxpy form")
    loss, *constraints = _in_plain_cvxpy(written)
    return cp.Problem(cp.Minimize(loss), [*constraints, b >= 0, b <= 1])


def _in_plain_cvxpy(written: list[Any]) -> list[Any]:
    """Copies with exact exponents and only cvxpy's atoms, and the constraints that this adds."""
    added: list[cp.Constraint] = []
    replaced: dict[int, cp.Expression] = {}
    for node in nodes(*written):
        if isinstance(node, CurveShape):
            ones = np.ones(node.size)
            epigraphs = Epigraphs(ones, np.arange(node.size), added)
            shape = epigraphs.of(Shape(node.curve), Argument(node.args[0], 0 * ones, ones))
            replaced[id(node)] = cp.pos(shape)
        elif isinstance(node, ByTangents):
            envelope = Envelope(node, node.args[0], floor=True)
            added += envelope.constraints()
            replaced[id(node)] = with_sign_of(node, envelope.height)
        elif isinstance(node, Power | Pnorm | GeoMean) and exact(node, node.args) is not node:
            replaced[id(node)] = exact(node, [substituted(arg, replaced) for arg in node.args])
    return [*(substituted(part, replaced) for part in written), *added]
