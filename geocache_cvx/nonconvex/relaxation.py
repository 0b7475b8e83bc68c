"""Bound a variant that is not convex, by solving it with a convex minorant as the miss."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.errors import SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.engine import Engine
from geocache_cvx.models.variant import Variant
from geocache_cvx.nonconvex.boxes import Tangent
from geocache_cvx.nonconvex.branch import Relaxed, first_pool
from geocache_cvx.nonconvex.minorant import Minorant
from geocache_cvx.proofs.functions import Tangents
from geocache_cvx.solvers.settings import SolverSettings

_COLUMNS = 40  # of the placement, at which the minorant gets the slope of the miss
_LEVELS = 100


class Relaxation(NamedTuple):
    """No loss is below `lower`. The relaxed problem's `placement` is a good start."""

    lower: float
    placement: Array | None


def relaxed(
    whole: Variant, b: Array, steps: Mapping[int, tuple[Variant, Engine]], settings: SolverSettings
) -> Relaxation:
    """The bound, made tight near a local optimum `b` whose convex `steps` give prices, by tier.

    Raises InfeasibleError if even the relaxed constraints conflict.
    """
    scope, deadline = whole.scope, settings.within(0.6).deadline
    ranked = b[:, np.argsort(-scope.popularity / scope.room)]
    columns = ranked[:, np.unique(np.geomspace(1, b.shape[1], _COLUMNS).round().astype(int)) - 1]
    is_small = b.shape[1] <= _COLUMNS
    columns, tolerance = (
        (b, settings.tolerance) if is_small else (columns, max(settings.tolerance, 1e-4))
    )
    slopes = _priced_slopes(whole, b, columns, steps)

    def below(tangent: Tangent) -> Tangents:
        slack = 0.3 * tolerance * max(float(scope.popularity @ tangent(b)[0]), 1e-9)
        return Minorant.of(tangent, slopes, columns, slack, deadline).tangents

    variant = Variant(replace(scope, stand_in=below), whole.objective, whole.constraints, True)
    with suppress(SolverFailure):
        best = variant.solved(settings.briefly(tolerance)).best
        return Relaxation(best.lower, variant.scope.placement(best.b))
    return Relaxation(-np.inf, None)


def _priced_slopes(
    whole: Variant, b: Array, columns: Array, steps: Mapping[int, tuple[Variant, Engine]]
) -> Array:
    """The slopes that matter: what a file pays for each tier, over what its miss costs.

    They are taken at the local optimum's prices, and at those that give the best bound if misses
    keep their costs.
    """
    law, room = whole.scope.deployment.law, whole.scope.room
    worth, rays = whole.scope.popularity / room, []
    if len(steps) == len(b) and all(engine.best.proof for _, engine in steps.values()):
        rents, benefits = np.array([steps[tier][1].marginals() for tier in range(len(b))]).swapaxes(
            0, 1
        )
        costs = benefits.sum(axis=0) / np.maximum(law.tangent(b)[1].sum(axis=0), 1e-100) / room
        worth = np.maximum(costs, 0) if costs.max() > 0 else worth
        rays.append(np.maximum(np.median(rents / room, axis=1), 0))
    worth = np.where(worth > 1e-12 * worth.max(), worth, 0)
    priced = Relaxed.of(law, worth, b @ room, room=room, levels=_LEVELS)
    miss = max(float(worth * room @ law.miss(b)), 1e-100)
    rays.append(priced.tuned_prices(first_pool(columns, np.ones(len(b))), miss)[0])
    return np.hstack([np.minimum(ray[:, None] / priced.levels, 1e6) for ray in rays])
