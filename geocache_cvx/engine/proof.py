"""A proven lower bound on a convex problem over files, from a solver's multipliers.

With the totals priced, the objective is at least a constant plus what each file pays at its best
response. That holds for any prices. The solver's only make it tight.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.engine.cutting_planes import Search, minimise
from geocache_cvx.engine.responses import RANGE, Responder, Responses, leans_outwards
from geocache_cvx.proofs.problem import Decomposed

_ROUNDING = 64 * np.finfo(float).eps


class Multipliers(NamedTuple):
    """What a solver left of the coupling: its `duals` and `unknowns`, with their usual sizes."""

    duals: Array
    unknowns: Array
    row_sizes: Array
    column_sizes: Array


class Proof(NamedTuple):
    """`lower` is -inf if these multipliers prove nothing. The best `responses` come first."""

    lower: float
    duals: Array
    prices: Array
    responses: Sequence[Responses]


def prove(
    problem: Decomposed, found: Multipliers, responder: Responder, start: Array, label: Integers
) -> Proof:
    """The bound that `found` gives. File j is searched from column `label[j]` of `start`."""
    coupling, signs = problem.coupling, problem.separable.signs
    vanishing = np.ones(len(coupling.costs), bool)
    vanishing[problem.totals] = vanishing[problem.shared] = False
    for _ in range(4):
        duals = coupling.corrected(found.duals, vanishing, found.row_sizes)
        reduced = coupling.reduced_costs(duals)
        wrong = problem.totals[(reduced[problem.totals] * signs < 0) & ~vanishing[problem.totals]]
        vanishing[wrong] = True
        if not len(wrong):
            break
    prices = np.where(vanishing, 0, reduced)[problem.totals]
    sizes = np.maximum(np.abs(found.unknowns), found.column_sizes)
    least, responses = _least_over_shared(
        problem, responder, prices, reduced[problem.shared], found, start, label
    )
    magnitude = float(np.abs(responses[0].least).sum() + np.abs(coupling.sides) @ np.abs(duals))
    left_over = float(np.abs(reduced[vanishing]) @ sizes[vanishing])
    if not left_over <= max(responder.precision / RANGE, 1e3 * _ROUNDING * magnitude):
        return Proof(-np.inf, duals, prices, responses)
    lower = least - float(coupling.sides @ duals) - _ROUNDING * magnitude - 10 * left_over
    return Proof(
        coupling.offset + lower if np.isfinite(lower) else -np.inf, duals, prices, responses
    )


def _least_over_shared(
    problem: Decomposed,
    responder: Responder,
    prices: Array,
    shared_costs: Array,
    found: Multipliers,
    start: Array,
    label: Integers,
) -> tuple[float, list[Responses]]:
    """The least that the files and the shared unknowns can pay together."""
    cost, first = problem.separable.cost(prices), found.unknowns[problem.shared]
    if not len(first):
        responses = responder.respond(cost, first, start, label)
        return float(responses.least.sum()), [responses]

    units = np.maximum(np.abs(first), 1e-2 * found.column_sizes[problem.shared])
    met: list[tuple[float, Responses]] = []

    def cut(scaled: Array, _: Integers) -> tuple[Array, Array]:
        shared = scaled[:, 0] * units
        near = (met[0][1].x, np.arange(len(label))) if met else (start, label)
        responses = responder.respond(cost, shared, *near)
        value = float(shared_costs @ shared + responses.least.sum())
        met[:] = sorted([*met, (value, responses)], key=lambda each: each[0])[: 2 * len(units) + 1]
        return np.array([value]), ((shared_costs + responses.slopes) * units)[:, None]

    low, high = problem.separable.shared_low / units, np.full(len(units), np.inf)
    box = np.maximum(low, -RANGE), np.minimum(high, RANGE)
    precision = 2 * responder.precision
    search = Search(*box, 2e-3, precision, responder.deadline, 10 + 15 * len(units))
    best = minimise(cut, (first / units)[:, None], search)
    escapes = leans_outwards(best.gradient[:, 0], low, high, precision)
    return -np.inf if escapes else float(best.lower[0]), [responses for _, responses in met]
