"""The local optimum beside a given placement, and the files that gain by moving there."""

from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.nonconvex.descent import Descent
from geocache_cvx.nonconvex.incumbent import Incumbent
from geocache_cvx.nonconvex.reformulation import Reformulation
from geocache_cvx.nonconvex.starts import Start
from geocache_cvx.separable.formulas import at
from geocache_cvx.solvers.settings import SolverSettings

_RADIUS = 0.02  # of the first step


class Nearby(NamedTuple):
    """The `best` point of a descent.

    `savings` is what each file saves by moving there, at that point's prices, as a share of the
    parts of its cost that change.
    """

    best: Incumbent
    savings: Array


@np.errstate(all="ignore")
def nearby(reformulation: Reformulation, values: Values, settings: SolverSettings) -> Nearby | None:
    """Descend from the point that has those `values`. None if nothing feasible is found."""
    files = reformulation.nonconvex.files
    ranking = reformulation.nonconvex.ranking
    start = reformulation.variables_at(values)
    levels = ranking.levels(reformulation.detail.fine)
    best = Incumbent(reformulation, settings)
    descent = Descent(best, Start(levels, start[:, ranking.order[levels]]).runs(ranking, levels))
    descent.run(_RADIUS, -np.inf)
    if descent.mix is None or not best.exists:
        return None

    end = reformulation.variables_at(Values(best.answer.values.given))
    start[files.coordinates :] = end[files.coordinates :]
    cost = files.cost(descent.mix.prices[: files.separable.totals], np.zeros((0, files.count)))
    before, after = files.values(start), files.values(end)
    changes = [
        at(factor, slice(None)) * (before.of_node(node) - after.of_node(node))
        for node, factor in cost.formula.terms.items()
    ]
    size = sum(map(np.abs, changes), np.full(files.count, ALMOST_ZERO))
    return Nearby(best, sum(changes) / size)
