"""The paper's convex problems as graphs, and the bound that a price for each tier gives on them."""

from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.network.curves import Curve
from geocache_cvx.network.deployment import Deployment, miss_probability, slots, storage
from geocache_cvx.network.feasibility import breaches
from geocache_cvx.proofs.building import GraphBuilder
from geocache_cvx.proofs.certificate import PRICES, Certificate
from geocache_cvx.proofs.check import BREACH, ROUNDING, Constraint, Graph, Proof, lower_bound
from geocache_cvx.proofs.verdict import Bound

_BLOCK = 2**15  # files whose arrays stay in the processor's cache
_PLACEMENT = 0  # its node


class Placed(NamedTuple):
    """An answer `b` to one of the paper's problems, whose `loss` is the miss probability.

    It passes the `limits` that are named, and each capacity by its entry of `overfill`.
    """

    b: Array
    loss: float
    limits: list[str]
    overfill: Array
    constant: tuple[float, bool] = (0.0, False)

    @classmethod
    def of(cls, deployment: Deployment, b: Array) -> "Placed":
        limits = [name for name, breach in breaches(deployment, b).items() if breach > BREACH]
        inside = b if b.min() >= 0 and b.max() <= 1 else np.clip(b, 0, 1)
        overfill = np.maximum(storage(deployment, inside) - slots(deployment), 0)
        return cls(inside, miss_probability(deployment, inside), limits, overfill)

    def broken(self) -> list[str]:
        return self.limits

    def resolution(self) -> float:
        return 0.0  # a miss is judged by its own size, however small

    def prices_in(self, certificate: Certificate) -> Array | None:
        """One for each tier, if the `certificate` has that."""
        if certificate.form != PRICES or certificate.multipliers.shape != self.overfill.shape:
            return None
        return np.maximum(np.nan_to_num(certificate.multipliers, posinf=0), 0)

    def under(self, lower: float, prices: Array) -> Bound:
        """The bound `lower` that those `prices` give. A miss is a probability."""
        return Bound(max(lower, 0.0), float(prices @ self.overfill))


class CurveProblem(NamedTuple):
    """Minimise sum_j curve_j(reach . b_j), where row l of b adds up to at most capacities[l]."""

    curve: Curve
    reach: Array
    capacities: Array

    def proof(self, b: Array, prices: Array, tangent: Array) -> Proof:
        """For the answer `b`. Each file's plane is taken at its column of `tangent`."""
        evidence = {f"point/{_PLACEMENT}": tangent, "multiplier/0": prices}
        return Proof(self._graph(), {_PLACEMENT: b}, evidence)

    def lower_bound(self, prices: Array, tangent: Array) -> float:
        """The checker's bound for that proof. Given prices, it splits into blocks of files."""
        prices = np.maximum(prices, 0)
        lower = -float(prices @ self.capacities) * (1 + ROUNDING)
        for first in range(0, len(self.curve), _BLOCK):
            files = slice(first, first + _BLOCK)
            block = CurveProblem(self.curve.take(files), self.reach, 0 * self.capacities)
            graph, _, evidence = block.proof(tangent[:, files], prices, tangent[:, files])
            lower += lower_bound(graph, evidence)
        return lower

    def _graph(self) -> Graph:
        curve = self.curve
        builder = GraphBuilder()
        b = builder.variable("placement", (len(self.reach), len(curve)), (0, 1))
        shapes = builder.curve_shape(curve, builder.weighted_sum(self.reach, b))
        miss = builder.weighted_sum(curve.weight, shapes)
        # As a weighted sum, the floor is no constant term, and so counts in the size of the miss.
        floor = np.broadcast_to(curve.floor, len(curve)).sum(keepdims=True)
        parts = builder.apply("join", miss, floor, to=(2,))
        loss = builder.apply("sum", parts, axes=(0,), to=())
        stored = builder.apply("sum", b, axes=(1,), to=self.capacities.shape)
        capacity = Constraint("the capacities", stored, builder.node(self.capacities))
        return Graph(builder.nodes, loss, [capacity])
