"""What every file does at some prices, with all that shows it to be the best."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.separable.formulas import Applied, Evaluation, Node
from geocache_cvx.separable.functions import WITHOUT_CONES


class Responses(NamedTuple):
    """Each file's coordinates `x` and local `multipliers`, and the `shared` unknowns.

    A function with a kink has `planes`: its slope along each argument, by file. For one that is
    known by its tangents they are cuts x (a share and then a point) x files. `heights` has the
    values that the search gave all those, which may be a little above their true ones.
    """

    x: Array
    shared: Array
    multipliers: Array
    planes: Mapping[Applied, Array] = {}
    heights: Mapping[Applied, Array] = {}
    paid: float = -np.inf  # an estimate of what all files pay, if there is one

    def plane(self, node: Applied) -> Array:
        """Its entry of `planes`. A function that counts for nothing may have any."""
        if node in self.planes:
            return self.planes[node]
        rows = (
            (1, 1 + len(node.args))
            if isinstance(node.function, WITHOUT_CONES)
            else (len(node.args),)
        )
        return np.ones((*rows, self.x.shape[1]))

    def point(self) -> Evaluation:
        return _AtHeights(self)


class _AtHeights(Evaluation):
    def __init__(self, responses: Responses) -> None:
        super().__init__(responses.x, responses.shared, slice(None))
        self._heights = responses.heights

    def of_node(self, node: Node) -> Any:
        height = self._heights.get(node) if isinstance(node, Applied) else None
        return super().of_node(node) if height is None else np.asarray(height)
