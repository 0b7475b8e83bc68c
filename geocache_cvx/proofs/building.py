"""Build a graph for the checker, node by node. Whatever is constant is worked out at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.network import curves
from geocache_cvx.proofs.check import ATOMS, Atom, Node

Operand = Any  # the position of a node, which is an int; or a constant array, perhaps sparse


class GraphBuilder:
    """The `nodes` of a graph, as they are added."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._constants: dict[int, int] = {}  # by the id of its array, each constant's node

    def shape(self, operand: Operand) -> tuple[int, ...]:
        return self.nodes[operand].shape if isinstance(operand, int) else tuple(operand.shape)

    def variable(
        self,
        name: str,
        shape: tuple[int, ...],
        limits: tuple[Any, Any],
        sizes: tuple[float, float] = (1.0, 1.0),
    ) -> int:
        low, high = (np.asarray(limit, float) for limit in limits)
        data = {"name": name, "low": low, "high": high, "least_size": sizes[0], "size": sizes[1]}
        return self._appended(Node("variable", data, (), shape, ATOMS["variable"](**data)))

    def node(self, operand: Operand) -> int:
        """The position of `operand`, which becomes a node if it is a constant."""
        if isinstance(operand, int):
            return operand
        if id(operand) not in self._constants:
            atom = ATOMS["constant"](operand)
            constant = Node("constant", {"entries": operand}, (), tuple(operand.shape), atom)
            self._constants[id(operand)] = self._appended(constant)
        return self._constants[id(operand)]

    def apply(
        self, operation: str, *args: Operand, to: tuple[int, ...] | None = None, **data: Any
    ) -> Operand:
        """An `operation` from the table. The shape `to` is by default that of its arguments."""
        return self.apply_atom(operation, ATOMS[operation](**data), args, to, data)

    def apply_atom(
        self,
        operation: str,
        atom: Atom,
        args: Sequence[Operand],
        shape: tuple[int, ...] | None = None,
        data: Mapping[str, Any] = {},
    ) -> Operand:
        """Any `atom`, from the table or not."""
        if shape is None:
            shape = np.broadcast_shapes(*map(self.shape, args))
        node = Node(operation, data, (), shape, atom)
        if any(isinstance(arg, int) for arg in args):
            return self._appended(node._replace(args=tuple(map(self.node, args))))
        with np.errstate(all="ignore"):
            return np.asarray(node.shaped(atom.value_or_nan(*args)), float)

    def reshaped(self, operand: Operand, shape: tuple[int, ...]) -> Operand:
        if self.shape(operand) == shape:
            return operand
        if isinstance(operand, int):
            return self.apply("reshape", operand, to=shape)
        return operand.reshape(shape)

    def scaled(self, factor: Array | float, operand: Operand) -> Operand:
        if np.size(factor) == 1 and np.all(factor == 1):
            return operand
        return self.apply("multiply", np.asarray(factor, float), operand)

    def weighted_sum(self, weights: Array, operand: Operand) -> Operand:
        """weights @ operand, for a vector of `weights`, and a vector or a matrix."""
        shape = self.shape(operand)
        matrix = self.reshaped(operand, (shape[0], 1) if len(shape) == 1 else shape)
        return self.apply("matmul", weights[None], matrix, to=shape[1:])

    def curve_shape(self, curve: curves.Curve, b: Operand) -> Operand:
        """The shape of each file's miss `curve`, at its entry of `b`."""
        if isinstance(curve, curves.Exponential):
            return self.apply("exp", self.scaled(-curve.rate, b))
        if isinstance(curve, curves.Hyperbolic):
            x = self.apply("add", curve.offset, self.scaled(curve.rate, b))
            once = self.apply("hyperbola", x, w=float(curve.w), v=float(curve.v))
            if curve.attempts == 1:
                return once
            return self.apply("signed_power", once, p=float(curve.attempts), is_even=False)
        if isinstance(curve, curves.Power):
            reach, coefficients, degrees = curve.reach, np.ones((1, 1)), np.array([curve.degree])
        else:
            assert isinstance(curve, curves.Polynomial)
            reach, coefficients, degrees = np.ones(1), curve.coefficients, curve.degrees
        absent = self.apply("add", np.ones(()), self.scaled(-reach, b))
        degrees = degrees.astype(np.int64)
        return self.apply("polynomial", absent, coefficients=coefficients, degrees=degrees)

    def _appended(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1
