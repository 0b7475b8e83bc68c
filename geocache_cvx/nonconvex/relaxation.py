"""Bound a variant that is not convex, by solving it with a convex minorant as the miss."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.conditions import Price, no_price
from geocache_cvx.engine.engine import Engine
from geocache_cvx.expressions.atoms import ByTangents
from geocache_cvx.models.variant import Variant
from geocache_cvx.nonconvex.boxes import Tangent
from geocache_cvx.nonconvex.branch import Relaxed, first_pool
from geocache_cvx.nonconvex.minorant import Minorant
from geocache_cvx.proofs.certificate import Certificate
from geocache_cvx.proofs.functions import Tangents
from geocache_cvx.solvers.settings import SolverSettings

_COLUMNS = 40  # of the placement, at which the minorant gets the slope of the miss
_LEVELS = 100
_COARSE = 1e-4  # the tolerance for a library of more files than that
_STEEPEST = 1e6


class Relaxation(NamedTuple):
    """No loss is below `lower`, as the `certificate` shows. `price` is that of each condition.

    The relaxed problem's `placement` is a good start.
    """

    lower: float = -np.inf
    placement: Array | None = None
    certificate: Certificate | None = None
    price: Price = no_price


def relaxed(
    whole: Variant, b: Array, steps: Mapping[int, tuple[Variant, Engine]], settings: SolverSettings
) -> Relaxation:
    """The bound, made tight near a local optimum `b` whose convex `steps` give prices, by tier.

    Raises InfeasibleError if even the relaxed constraints conflict.
    """
    scope, deadline = whole.scope, settings.within(0.6).deadline
    columns = b
    if b.shape[1] > _COLUMNS:
        ranks = np.unique(np.geomspace(1, b.shape[1], _COLUMNS).round().astype(int)) - 1
        columns = b[:, np.argsort(-scope.popularity / scope.room)[ranks]]
    planes = _priced_slopes(whole, b, columns, steps), columns.copy()
    variant = _below(whole, b, planes, settings.tolerance, deadline)
    with suppress(SolverFailure):
        best = variant.solved(settings.briefly(_tolerance(b, settings.tolerance))).best
        return Relaxation(
            best.lower,
            variant.scope.placement(best.answer.b),
            best.bound and replace(best.bound.certificate(), planes=planes),
            prices_through(whole, variant, best.price),
        )
    return Relaxation()


def with_minorant(
    whole: Variant, b: Array, certificate: Certificate, tolerance: float
) -> Variant | None:
    """The convex variant that a `certificate` is about. The planes' heights are proven afresh."""
    planes = certificate.planes
    fits = len(planes) == 2 and all(each.ndim == 2 and len(each) == len(b) for each in planes)
    if not (fits and all(np.isfinite(each).all() for each in planes)):
        return None
    slopes, columns = np.clip(planes[0], 0, _STEEPEST), np.clip(planes[1], 0, 1)
    return _below(whole, b, (slopes, columns), tolerance, np.inf)


def prices_through(whole: Variant, convex: Variant, price: Price) -> Price:
    """The `price` of the conditions of `convex`, for the same ones in `whole`."""
    twins = dict(zip(whole.question.every_condition, convex.question.every_condition, strict=True))
    return lambda condition: price(twins[condition])


def _tolerance(b: Array, asked: float) -> float:
    return asked if b.shape[1] <= _COLUMNS else max(asked, _COARSE)


def _below(
    whole: Variant, b: Array, planes: tuple[Array, Array], tolerance: float, deadline: float
) -> Variant:
    """`whole` with a minorant for each miss, close enough for a `tolerance` near `b`."""

    def minorant(placement: cp.Variable, tangent: Tangent) -> cp.Expression:
        miss = max(float(whole.scope.popularity @ tangent(b)[0]), 1e-9)
        below = Minorant.of(tangent, *planes, 0.3 * _tolerance(b, tolerance) * miss, deadline)
        return ByTangents(placement, below.tangents, [])

    scope = replace(whole.scope, stand_in=minorant)
    return Variant(scope, whole.objective, whole.constraints, grouping=True)


def _priced_slopes(
    whole: Variant, b: Array, columns: Array, steps: Mapping[int, tuple[Variant, Engine]]
) -> Array:
    """The slopes that matter: what a file pays for each tier, over what its miss costs.

    They are taken at the local optimum's prices, and at those that give the best bound if misses
    keep their costs.
    """
    law, room = whole.scope.deployment.law, whole.scope.room
    worth, rays = whole.scope.popularity / room, []
    if len(steps) == len(b) and all(engine.best.bound for _, engine in steps.values()):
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
    return np.hstack([np.minimum(ray[:, None] / priced.levels, _STEEPEST) for ray in rays])
