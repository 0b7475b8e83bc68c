"""The curve between two objectives, from weighted sums, with a band that their bounds prove."""

import math
import warnings
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError, InputWarning, SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.models.description import Description, Subject, as_description
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.models.variables import Variables
from geocache_cvx.planning.solve import solved_variant, variant_of
from geocache_cvx.proofs.check import LAST_DIGITS, TOLERANCE
from geocache_cvx.results.solution import Solution
from geocache_cvx.solvers.settings import SolverSettings
from geocache_cvx.studies import columns
from geocache_cvx.studies.band import Cut, widths
from geocache_cvx.terms.base import goals_of

_AIMS = ("first", "second")
_TIE_BREAK = 0.1  # of the tolerance: the other objective's weight at an end
_PRECISION = 0.1  # of the width that is wanted: what a solve may leave open
_FINEST = 1e-9  # of the tolerances that solves are given
_MOST_ROUNDS = 6  # of finding the ends and their ranges in turn
_SETTLED = 3  # ranges that have changed by a smaller factor need no new ends
_FAR = 10  # times a range, or an optimum: a value that is further off has no limit in sight
_SHOWN = ("hit_probability", "storage.", "measure.", "variable.")
_NOT_CONVEX = (
    "The terms could not be shown convex. Weighted sums miss every efficient point in a dent of "
    "the curve, and a point on the line between two rows may be out of reach. The band still "
    "holds on its better side: nothing lies beyond it."
)


def tradeoff(
    subject: Subject,
    first: Term,
    second: Term,
    *,
    constraints: Constraints | None = None,
    tolerance: float = 1e-3,
    max_solves: int = 200,
    solver: str | None = None,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """What one objective costs in another: efficient points, closest where the curve bends.

    Parameters
    ----------
    subject : Deployment or Description
        The network, and any constraints. An objective of its own is left aside.
    first, second : function
        Objectives, as for `solve`. The constraints that either brings hold everywhere.
    constraints : list or mapping of functions, optional
        As for `solve`.
    tolerance : float, default 1e-3
        How far the true curve may be from the lines between the points, as a share of each
        objective's range.
    max_solves : int, default 200
        No point is added after so many solves. A warning then gives the width of the band.
    solver, time_limit : optional
        As for `solve`. Each solve has the time limit for itself.

    Returns
    -------
    pandas.DataFrame
        A row for each point, from the best `first` to the best `second`. No placement is better
        than the lines to a row's neighbours by more than its `gap` in both objectives at once,
        again as a share of their ranges. `weight` is what a unit of the second counted in units of
        the first. Then come `hit_probability`, "storage.", "measure." and "variable.", as in a
        `sweep`.

    Examples
    --------
    >>> curve = geo.tradeoff(geo.example("paper"), geo.terms.Miss(), geo.terms.StorageCost())
    >>> round(float(curve["first"][0]), 5), bool(curve.gap.max() <= 1e-3)
    (0.38748, True)
    """
    description = as_description(subject, None, constraints)
    tolerance = checks.tolerance(tolerance)
    max_solves = checks.whole("max_solves", max_solves, least=2)
    curve = _Curve(description, (first, second), tolerance, solver, time_limit)
    curve.find_ends()
    curve.refine(max_solves)
    gaps = curve.gaps()
    if not curve.is_convex:
        warnings.warn(_NOT_CONVEX, InputWarning, stacklevel=2)
    if curve.shortfall > tolerance:
        doubt = (
            f"One end of the curve stops {curve.shortfall:.1%} of its objective's range short of "
            "the best value, near which the other objective has no limit."
        )
        warnings.warn(doubt, InputWarning, stacklevel=2)
    if gaps.max(initial=0) > tolerance:
        cause = "max_solves was reached" if len(curve.cuts) >= max_solves else "bounds are weak"
        doubt = f"The band is up to {gaps.max():.1e} wide, and not {tolerance:g}: {cause}."
        warnings.warn(doubt, InputWarning, stacklevel=2)

    beside = np.maximum(np.append(gaps, 0), np.append(0, gaps))
    rows = pd.DataFrame(map(curve.row, curve.points, beside))
    rows.attrs["names"] = [*map(_name, (first, second), _AIMS)]
    rows.attrs["ranges"] = curve.ranges.tolist()
    rows.attrs["is_convex"] = curve.is_convex
    rows.attrs["solves"] = len(curve.cuts)
    return rows


@dataclass(frozen=True, eq=False)
class _Point:
    """The `best` answer under some `weights`. Its `losses` are both objectives, to be minimised."""

    weights: Array
    losses: Array
    best: Solution


class _Curve:
    """The `points` so far, from the best first objective on, and a cut for every solve."""

    def __init__(
        self,
        description: Description,
        aims: tuple[Term, Term],
        tolerance: float,
        solver: str | None,
        time_limit: float | None,
    ) -> None:
        self.description = description
        self.aims = aims
        self.tolerance = tolerance
        self.solver = solver
        self.time_limit = time_limit
        self.points: list[_Point] = []
        self.cuts: list[Cut] = []
        self.is_convex = True
        self.shortfall = 0.0  # of an end behind its objective's best, as a share of the range
        self._senses = np.ones(2)
        self._widest = np.full(2, np.inf)

    @property
    def ranges(self) -> Array:
        """For an objective without a limit at the other's best, only the part near its own."""
        return np.asarray(np.minimum(self._spans, self._widest))

    @property
    def _spans(self) -> Array:
        return np.asarray(np.abs(self.points[-1].losses - self.points[0].losses))

    def find_ends(self) -> None:
        """Each objective at its best, with just enough weight on the other to break ties.

        That weight is a share of the ranges, which only the ends give. So the two take turns.
        """
        alone = [self._solved(weights, TOLERANCE) for weights in np.eye(2)]
        ideal = np.array([alone[0].losses[0], alone[1].losses[1]])
        doubts = np.array([_doubt(each) for each in alone])
        ranges = np.array([alone[1].losses[0], alone[0].losses[1]]) - ideal
        apart = ranges
        ranges = np.where(np.isfinite(ranges) & (ranges > doubts), ranges, np.abs(ideal))
        ranges[ranges <= doubts] = 1
        light = np.full(2, _TIE_BREAK * self.tolerance)
        for _ in range(_MOST_ROUNDS):
            shares = np.array([[1, light[0]], [light[1], 1]])
            self.points = [
                self._solved_to(weights / ranges, near, each * self.tolerance)
                for weights, near, each in zip(shares, alone, light, strict=True)
            ]
            if (self.ranges <= 2 * doubts).any():  # the objectives do not conflict
                self.points = [self.points[int(self.ranges[1] > 2 * doubts[1])]]
                return
            is_open = ~(apart < _FAR * self._spans) & (np.abs(ideal) > doubts)
            self._widest[is_open] = _FAR * np.abs(ideal[is_open])
            behind = np.diag([each.losses for each in self.points]) - ideal
            is_short = behind > doubts + _TIE_BREAK * self.tolerance * self.ranges
            is_short &= (self._spans <= self._widest)[::-1]  # or that end would run off
            self.shortfall = float(((behind - doubts) / self.ranges).max())
            is_settled = np.abs(np.log(self.ranges / ranges)) < math.log(_SETTLED)
            if is_settled.all() and not is_short.any():
                return
            if is_settled.all():
                light[is_short] *= _TIE_BREAK
            ranges = self.ranges

    def refine(self, max_solves: int) -> None:
        """Solve across the line whose band is widest, until all are narrow or have been tried."""
        tried: set[tuple[_Point, _Point]] = set()
        while len(self.cuts) < max_solves:
            lines = zip(self.gaps(), pairwise(self.points), strict=True)
            wide = [each for each in lines if each[0] > self.tolerance and each[1] not in tried]
            if not wide:
                return
            _, (left, right) = max(wide, key=lambda each: each[0])
            tried.add((left, right))
            weights = np.abs(right.losses - left.losses)[::-1]
            weights /= weights @ self.ranges
            found = self._solved_to(weights, left, _PRECISION * self.tolerance)
            is_between = np.all((found.losses - left.losses) * (right.losses - found.losses) > 0)
            gain = weights @ (left.losses - found.losses)
            if is_between and gain > _PRECISION * self.tolerance:
                self.points.insert(self.points.index(right), found)

    def gaps(self) -> Array:
        """The width of the band along each line."""
        return widths(np.array([each.losses for each in self.points]), self.cuts, self.ranges)

    def row(self, point: _Point, gap: float) -> dict[str, Any]:
        best = point.best
        results = columns.of_solution(self.description.deployment, best)
        return {
            **dict(zip(_AIMS, self._senses * point.losses, strict=True)),
            "gap": gap,
            "weight": point.weights[1] / point.weights[0],
            **{name: value for name, value in results.items() if name.startswith(_SHOWN)},
        }

    def _solved_to(self, weights: Array, near: _Point, gap: float) -> _Point:
        """To within that `gap`, if the losses are about those of the point `near`."""
        size = weights @ np.abs(np.nan_to_num(near.losses, posinf=0))
        finest = _FINEST if self.is_convex else TOLERANCE
        point = self._solved(weights, float(np.clip(gap / (size or 1), finest, TOLERANCE)))
        if not np.isfinite(point.losses).all():
            raise SolverFailure("a weighted sum of the objectives gave one of them no finite value")
        return point

    def _solved(self, weights: Array, tolerance: float) -> _Point:
        losses: list[cp.Expression] = []

        def weighted(m: Variables) -> list[Any]:
            places = [f"the {aim} objective" for aim in _AIMS]
            goals, constraints = goals_of(m, zip(places, self.aims, strict=True))
            self._senses = np.array([1 if isinstance(goal, cp.Minimize) else -1 for goal in goals])
            losses[:] = [sense * goal.expr for sense, goal in zip(self._senses, goals, strict=True)]
            total = sum(
                weight * loss for weight, loss in zip(weights, losses, strict=True) if weight
            )
            return [cp.Minimize(total), *constraints]

        variant = variant_of(replace(self.description, objective=weighted), grouping=True)
        if not weights.all():  # what the other one reports may have variables that nothing uses
            variant.extras.measures.clear()
            variant.extras.hit = None
        best = solved_variant(variant, SolverSettings(self.solver, tolerance, self.time_limit))
        self.is_convex &= variant.is_convex
        self.cuts.append(Cut(weights, -math.inf if best.bound is None else best.bound))

        problem = variant.problem
        auxiliaries = {each.id: each.value for each in problem.auxiliaries}
        values = problem.values(best.placement[variant.scope.rows], auxiliaries)
        found = [
            values.of(loss).item()
            if all(each.id in values.given for each in loss.variables())
            else math.nan
            for loss in losses
        ]
        if not any(loss.variables() for loss in losses):
            raise InputError("neither objective depends on the placement")
        return _Point(weights, np.array(found), best)


def _doubt(alone: _Point) -> float:
    """By how much the best value of one objective may be off."""
    size = abs(alone.best.objective or 0.0)
    gap = alone.best.objective_gap if alone.best.proven else None
    return max(gap or 0.0, TOLERANCE * _PRECISION * size, LAST_DIGITS)


def _name(term: Term, aim: str) -> str:
    term = getattr(term, "term", term)
    name = str(getattr(term, "kind", getattr(term, "__name__", aim)))
    return aim if name == "<lambda>" else name
