"""The least that all files can pay at given prices, by the checker on a graph of their formulas."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.proofs.building import GraphBuilder, Operand
from geocache_cvx.proofs.check import Atom, Constraint, Evidence, Graph, kinked, lower_bound
from geocache_cvx.separable.formulas import Coordinate, Formula, Node, Shared
from geocache_cvx.separable.functions import Function, Norm, Supplied, mixed_plane
from geocache_cvx.separable.responses import Responses
from geocache_cvx.separable.separable import Separable


def evidence_of(separable: Separable, responses: Responses) -> Iterator[tuple[str, Array]]:
    """The `responses`, by the names under which a certificate keeps them."""
    yield "files/x", responses.x
    yield "files/shared", responses.shared
    yield "files/multipliers", responses.multipliers
    for number, node in enumerate(separable.applied):
        if node in responses.planes:
            yield f"files/planes/{number}", responses.planes[node]


def least_cost(separable: Separable, prices: Array, shared_prices: Array, given: Evidence) -> float:
    """No choice of the files' unknowns costs less. It is -inf if what is `given` shows nothing."""
    files = separable.files
    x, shared, multipliers = (
        np.ravel(given.get(f"files/{name}", ())) for name in ("x", "shared", "multipliers")
    )
    counts = (
        len(separable.low) * files,
        len(separable.shared_low),
        len(separable.local_constraints) * files,
    )
    if (len(x), len(shared), len(multipliers)) != counts:
        return -np.inf

    builder = GraphBuilder()
    nodes: dict[Node, Operand] = {}
    evidence: dict[str, Any] = {}
    for index, row in enumerate(x.reshape(-1, files)):
        limits = separable.low[index], separable.high[index]
        nodes[Coordinate(index)] = builder.variable("a coordinate", (files,), limits)
        evidence[f"point/{nodes[Coordinate(index)]}"] = row
    for index, low in enumerate(separable.shared_low):
        nodes[Shared(index)] = builder.variable("a shared unknown", (), (low, np.inf))
        evidence[f"point/{nodes[Shared(index)]}"] = np.asarray(shared[index])

    def operand(formula: Formula) -> Operand:
        parts = [builder.scaled(factor, nodes[node]) for node, factor in formula.terms.items()]
        return builder.apply("add", *parts, formula.offset + np.zeros(files))

    for number, node in enumerate(separable.applied):
        args = list(map(operand, node.args))
        nodes[node] = builder.apply_atom("a function", _atom(node.function), args, (files,))
        planes = given.get(f"files/planes/{number}", np.zeros(0))
        hints = [planes] if planes.ndim > 2 else list(np.atleast_2d(planes)) if planes.size else []
        evidence |= {f"plane/{nodes[node]}/{at}": hint for at, hint in enumerate(hints)}

    zero = builder.node(np.zeros(()))
    local_constraints: list[Constraint] = []
    for local, row in zip(separable.local_constraints, multipliers.reshape(-1, files), strict=True):
        evidence[f"multiplier/{len(local_constraints)}"] = (
            row if local.files is None else row * local.files
        )
        local_constraints.append(
            Constraint("a rule", builder.node(operand(local.excess)), zero, local.equality)
        )

    paid = [builder.apply("sum", operand(separable.cost(prices)), axes=(0,), to=())]
    paid += [builder.scaled(price, nodes[Shared(at)]) for at, price in enumerate(shared_prices)]
    return lower_bound(
        Graph(builder.nodes, builder.node(builder.apply("add", *paid)), local_constraints), evidence
    )


def _atom(function: Function) -> Atom:
    """Any tangent's height will do for a value, since its plane is on the safe side."""

    def height(*args: Array) -> Array:
        return function.tangent(args, slice(None))[0]

    def slopes(_: Array, *args: Array) -> Sequence[Array]:
        return function.tangent(args, slice(None))[1]

    def tangents(x: Array) -> tuple[Array, Array]:
        value, gradient = function.tangent(list(x), slice(None))
        return value, np.array(gradient)

    def mixed(args: Sequence[Array], hint: Sequence[Array]) -> tuple[Array, list[Array]]:
        heights, (gradient,) = mixed_plane(tangents, np.array(args), hint[0])
        return heights[0], list(gradient)

    if isinstance(function, Supplied):
        return Atom(height, slopes=slopes, plane=mixed)
    if isinstance(function, Norm):
        return kinked(height, slopes, lambda *s: list(s / np.maximum(height(*s), 1)))
    if function.has_kink and function.atom is not None:
        return function.atom
    return Atom(height, slopes=slopes, is_convex=function.is_convex)
