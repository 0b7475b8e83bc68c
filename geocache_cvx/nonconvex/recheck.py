"""The bound that a tree's leaves give. The files' responses are searched afresh; no solver runs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from geocache_cvx.expressions.agreement import agrees
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.expressions.graph import Evaluated
from geocache_cvx.nonconvex.reformulation import Reformulation
from geocache_cvx.proofs.certificate import Certificate
from geocache_cvx.proofs.verdict import Bound
from geocache_cvx.separable.branching import final_effort
from geocache_cvx.separable.tree import Leaf, unpacked

_FINER = 0.3  # times the aim, since the search may have used up the rest
_ROUGH = 0.01  # of the loss: a first search, which settles most leaves
_PASSES = 3  # each as fine as the gap that the one before has left
_CLOSING = 0.5  # of that gap: a pass that leaves more is followed by another


class TreeProblem(NamedTuple):
    """What checks a tree of leaves against a `reformulation`. If time `is_over`, it proves less."""

    reformulation: Reformulation
    is_over: Callable[[], bool] = bool

    def bound(self, answer: Evaluated, certificate: Certificate, tolerance: float) -> Bound:
        """The `answer` need not be feasible. The bound is inf if no point is."""
        reformulation = self.reformulation
        if certificate.multipliers.size:  # the loss under which the search narrowed its ranges
            reformulation.limit(float(np.fmin(certificate.multipliers.flat[0], np.inf)))
        if (leaves := unpacked(certificate.leaves, reformulation.nonconvex)) is None:
            return Bound()
        return self.bound_of_leaves(answer, leaves, tolerance)

    @np.errstate(all="ignore")
    def bound_of_leaves(self, answer: Evaluated, leaves: Sequence[Leaf], tolerance: float) -> Bound:
        reformulation = self.reformulation
        fitted = Values(answer.given) if reformulation.problem.specials else answer
        if reformulation.obstacle or not agrees(reformulation.decomposition, fitted):
            return Bound()
        variables = reformulation.variables_at(fitted)
        size = abs(answer.loss - reformulation.problem.constant)
        size = size if np.isfinite(size) else 1.0
        enough = np.inf if answer.broken() else answer.loss

        def bound(leaf: Leaf) -> float:
            """From rough to fine, since most leaves are far above the answer."""
            aggregate = reformulation.nonconvex.relaxed(leaf.prices.levels)
            start = variables[:, aggregate.members]
            lower = reformulation.nonconvex.shown(leaf)
            gap = _ROUGH * size
            for _ in range(_PASSES):
                effort = final_effort(aggregate, _FINER * tolerance * size, gap)
                found = reformulation.nonconvex.bound(
                    leaf, start, effort._replace(is_over=self.is_over)
                )
                lower = max(lower, found.lower)
                if found.lower >= enough or found.least is None:
                    break
                start = found.least.x
                lost = float(np.sum(found.least.upper - found.least.lower))
                left = max(enough - lower - lost, 0) if np.isfinite(enough - lower) else 0.0
                if left > _CLOSING * gap or lost > effort.slack.sum():  # more would not help
                    break
                gap = left
            return lower

        lower, leaf = min(((bound(leaf), leaf) for leaf in leaves), key=lambda pair: pair[0])
        return Bound(lower, self._priced_breach(answer, leaf) if np.isfinite(lower) else 0.0)

    def _priced_breach(self, answer: Evaluated, leaf: Leaf) -> float:
        """What breaking constraints gains, at the prices of the `leaf`. Local ones have none."""
        separable = self.reformulation.nonconvex.block_problem.separable
        unpriced = np.broadcast_to(0.0, (len(separable.local_constraints), separable.files))
        gain = 0.0
        for condition in self.reformulation.problem.every_condition:
            if not condition.can_be_relaxed:
                continue
            if (excess := np.maximum(condition.excess(answer), 0)).any():
                price = self.reformulation.decomposition.price(
                    condition.written, leaf.prices.duals, unpriced
                )
                gain += float(np.sum(np.abs(price) * excess))
        return gain
