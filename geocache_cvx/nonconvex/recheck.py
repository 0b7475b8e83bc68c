"""The bound that saved leaves give. The files' responses are searched afresh; no solver runs."""

from collections.abc import Sequence

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.agreement import agrees
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.nonconvex.posing import Posed
from geocache_cvx.nonconvex.refining import final_effort
from geocache_cvx.proofs.tree import Leaf

_MORE_BOXES = 3  # times the search's, which began nearer to the responses
_FINER = 0.1  # times the search's slack
_ROUGH = 0.01  # of the loss: a first search, which settles most leaves


def bound_of_leaves(posed: Posed, leaves: Sequence[Leaf], answer: Values, aim: float) -> float:
    """The search for responses starts at the `answer`, and should come within `aim` of them."""
    if posed.obstacle or not agrees(posed.decomposition, answer):
        return -np.inf
    point = posed.decomposition.point(answer)
    loss = float(answer.of(posed.question.loss).item())

    def bound(leaf: Leaf) -> float:
        """From rough to fine, since most leaves are far above the answer."""
        sketch = posed.problem.relaxed(leaf.prices.levels)
        shared = np.repeat(np.nan_to_num(point.shared)[:, None], sketch.count, axis=1)
        start: Array = np.vstack([np.asarray(point.x)[:, sketch.members], shared])
        lower = -np.inf
        for gap in (_ROUGH * abs(loss - posed.question.constant), 0):
            effort = final_effort(sketch, _FINER * aim, gap)
            found = posed.problem.bound(
                leaf, start, effort._replace(boxes=_MORE_BOXES * effort.boxes)
            )
            lower = max(lower, found.lower)
            if lower >= loss or found.least is None:
                break
            start = found.least.x
        return lower

    with np.errstate(all="ignore"):
        return min(map(bound, leaves))
