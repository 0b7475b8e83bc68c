"""What the optimum depends on: its slope in each number, from one solve and its multipliers."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geocache_cvx.common.errors import GeocacheError, InputError, InputWarning
from geocache_cvx.models.description import Subject
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.proofs.check import LAST_DIGITS, uneven
from geocache_cvx.studies.at_points import forget_files
from geocache_cvx.studies.columns import reason_of
from geocache_cvx.studies.lagrangian import Optimum, optimum_of
from geocache_cvx.studies.numbers import Numbers

# Steps, as shares of a field's value, or of its unit where that is 0.
_FINE = 2e-7  # in the Lagrangian
_CHECK = 1e-4  # of all fields at once, for the solve that checks the multipliers
_COARSE = 1e-3  # the first one, where slopes come from solving again
_ON_SITES = 0.02  # in the coverage of real sites, which is counted user by user

_TELLING = 0.01, 10  # of the optimum: what one unit of such a field should change it by
_RESCALING, _RESCALINGS = 100, 10  # a unit changes by this factor, at most so often

_SAME = 3e-3  # slopes that differ by a smaller share are one slope
_SHRINKINGS = 6  # of a step, to a quarter each
_POLE = 8  # a secant that grows more in one shrinking has a pole; a mere jump gives 4
_KINK = "The optimum has a kink here: see left and right."
_JUMP = "The optimum jumps here, or has no finite slope."
_NOT_PROVEN = "The answer is not proven, so this may be the slope of a local optimum."


class Slopes(NamedTuple):
    """Of the optimum, to the `left` and to the `right` of a field's value. NaN if there is none."""

    left: float
    right: float
    note: str = ""

    @property
    def derivative(self) -> float:
        known = [each for each in (self.left, self.right) if math.isfinite(each)]
        return sum(known) / len(known) if known else math.nan


def sensitivity(
    subject: Subject | Callable[..., Subject],
    at: Mapping[str, Any] | None = None,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    solver: str | None = None,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """How the optimum changes with each number of a problem, the most telling first.

    That is the objective or, without one of yours, the hit probability. All slopes come from one
    solve and its multipliers. A second solve, with every field moved a little, checks them. If it
    disagrees, as it does at a kink, each field is solved for on both sides.

    Parameters
    ----------
    subject : Deployment, Description or function
        The network; or a function that takes the fields as keywords and returns one.
    at : mapping of str to number, optional
        The fields to study, named as for `sweep`, and their values. By default, every number of
        the description, or every argument of the function that has a number as its default. Every
        named `cp.Parameter` counts too, unless this picks a description's fields.
    objective, constraints : optional
        A variant's terms, as for `solve`.
    solver, tolerance, time_limit : optional
        As for `solve`. Each solve has the time limit for itself.

    Returns
    -------
    pandas.DataFrame
        By field: its `value`, the `derivative`, and the `elasticity`, which is the derivative times
        the value over the optimum. `left` and `right` are the slopes on either side,
        and the derivative is their mean. `proven` is about the optimum, and `note` tells of a kink,
        or why there is no slope.

    Examples
    --------
    >>> slopes = geo.sensitivity(geo.example("paper"))
    >>> slopes.index[0], round(float(slopes.elasticity.iloc[0]), 3)
    ('library.zipf', 0.856)
    """
    numbers = Numbers(subject, at, objective, constraints)
    study = _Study(numbers, {"solver": solver, "tolerance": tolerance, "time_limit": time_limit})
    if not numbers.values:
        raise InputError("there is no number to study; give the fields and their values in at")
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # each was given once
        slopes = study.slopes()
    forget_files()

    best = study.best
    divisor = best.value if abs(best.value) > best.doubt + LAST_DIGITS else math.nan
    doubts = [] if best.proven else [_NOT_PROVEN]
    rows = {
        field: {
            "value": numbers.values[field],
            "derivative": each.derivative,
            "elasticity": each.derivative * numbers.values[field] / divisor,
            "left": each.left,
            "right": each.right,
            "proven": best.proven,
            "note": " ".join([each.note, *doubts]).strip(),
        }
        for field, each in slopes.items()
    }
    effects = {
        field: abs(each.derivative * numbers.values[field]) for field, each in slopes.items()
    }
    ranked = sorted(rows, key=lambda field: -np.nan_to_num(effects[field], nan=-1))
    return pd.DataFrame([rows[field] for field in ranked], pd.Index(ranked, name="field"))


class _Study:
    """The `best` answer at some `numbers`, and the ways to find its slopes."""

    def __init__(self, numbers: Numbers, options: dict[str, Any]) -> None:
        self.numbers = numbers
        self.options = options
        self.best = optimum_of(numbers.description, **options)
        self._units: dict[str, float] = {}
        numbers.add(self.best.parameters)

    def slopes(self) -> dict[str, Slopes]:
        level = self._lagrangian({})
        found = {}
        smooth = {}
        for field in self.numbers.values:
            try:
                if not self.numbers.values[field]:
                    self._units[field] = self._unit(field, level)
                if self._is_counted(field):
                    found[field] = self._on_sites(field)
                else:
                    smooth[field] = self._by_multipliers(field, level)
            except Exception as error:  # a user's function may raise anything
                is_whole = "whole number" in str(error) or "as an integer" in str(error)
                why = "It takes whole values only." if is_whole else reason_of(error)
                found[field] = Slopes(math.nan, math.nan, why)
        confirmed = self._confirmed(smooth, level)
        for field, slope in smooth.items():
            found[field] = Slopes(slope, slope) if field in confirmed else self._by_solving(field)
        return found

    def _unit(self, field: str, level: float) -> float:
        """A field that is 0 does not show its own size, so that is read from its effect."""
        least, most = np.multiply(_TELLING, abs(self.best.value) or 1)
        slope = self._by_multipliers(field, level)
        if least <= abs(slope) <= most and self._is_smooth(field, slope, level):
            return 1.0
        unit = 1.0
        has_shrunk = has_grown = False
        for _ in range(_RESCALINGS):
            effect = abs(self._secant(field, _COARSE * unit)[0]) * unit  # NaN without an answer
            if least <= effect <= most or (has_shrunk and effect < least):
                return unit
            if effect < least:
                unit *= _RESCALING
                has_grown = True
                continue
            unit /= _RESCALING
            has_shrunk = True
            if has_grown:
                return unit
        return 1.0

    def _confirmed(self, slopes: Mapping[str, float], level: float) -> Collection[str]:
        """All fields; or else those in which the Lagrangian itself is smooth; or else none."""
        usable = {field: slope for field, slope in slopes.items() if math.isfinite(slope)}
        if self._passes(usable, level):
            return usable
        smooth = {
            field: each for field, each in usable.items() if self._is_smooth(field, each, level)
        }
        return smooth if smooth != usable and self._passes(smooth, level) else ()

    def _is_smooth(self, field: str, slope: float, level: float) -> bool:
        step = -self._step(field, _CHECK)
        try:
            change = self._lagrangian({field: step}) - level
        except GeocacheError:
            return False
        return abs(change - slope * step) <= _SAME * abs(change) + _rounding(level)

    def _by_multipliers(self, field: str, level: float) -> float:
        """Towards larger sizes if that is allowed, since the check goes the other way."""
        step = self._step(field, _FINE)
        try:
            return (self._lagrangian({field: step}) - level) / step
        except GeocacheError:
            return (level - self._lagrangian({field: -step})) / step

    def _is_counted(self, field: str) -> bool:
        is_real = self.numbers.description.deployment.law.layout is not None
        return is_real and field.startswith("tier.") and field.endswith(".coverage.radius")

    def _on_sites(self, field: str) -> Slopes:
        step = self._step(field, _ON_SITES)
        slope = (self._lagrangian({field: step}) - self._lagrangian({field: -step})) / (2 * step)
        note = f"Coverage is counted, so this is the slope over {_ON_SITES:.0%} to either side."
        return Slopes(slope, slope, note)

    def _passes(self, slopes: Mapping[str, float], level: float) -> bool:
        """Whether a solve nearby has the value that `slopes` predict, and the same slope back."""
        if not slopes:
            return True
        steps = {
            field: self._step(field, _CHECK * share) * (-1 if self.numbers.values[field] else 1)
            for field, share in zip(slopes, uneven((len(slopes),)), strict=True)
        }
        try:
            with self.numbers.moved(self._values(steps)) as description:
                nearby = optimum_of(description, **self.options)
                back = nearby.lagrangian(description)
            back -= nearby.lagrangian(self.numbers.description)
        except GeocacheError:
            return False
        changes = [slopes[field] * step for field, step in steps.items()]
        allowed = _SAME * sum(map(abs, changes)) + _rounding(level) * len(steps)
        surprise = abs(nearby.value - self.best.value - sum(changes))
        is_right = surprise <= allowed + self.best.doubt + nearby.doubt
        return is_right and abs(back - sum(changes)) <= allowed

    def _by_solving(self, field: str) -> Slopes:
        """The step shrinks until the two sides have settled, on one slope or on two."""
        before = np.full(2, np.nan)
        for shrinking in range(_SHRINKINGS):
            step = abs(self._step(field, _COARSE)) / 4**shrinking
            sides, noise = np.transpose([self._secant(field, sign * step) for sign in (-1, 1)])
            is_known = np.isfinite(sides)
            allowed = _SAME * np.abs(sides[is_known]).max(initial=0) + 2 * noise.max()
            left, right = map(float, sides)
            if abs(right - left) <= allowed and abs(sides.mean() - before.mean()) <= allowed:
                return Slopes((left + right) / 2, (left + right) / 2)
            if (np.abs(sides - before)[is_known] <= allowed / 4).all():
                if noise.max() > np.abs(sides - before)[is_known].max(initial=0):
                    left, right = map(float, before)  # the longer step has less noise
                return Slopes(left, right, _KINK if is_known.all() else _one_sided(left, right))
            if (np.abs(sides) > _POLE * (np.abs(before) + allowed)).any():
                break
            before = sides
        return Slopes(math.nan, math.nan, _JUMP)

    def _secant(self, field: str, step: float) -> tuple[float, float]:
        """Its slope, and by how much that may be off."""
        try:
            with self.numbers.moved(self._values({field: step})) as description:
                other: Optimum = optimum_of(description, **self.options)
        except GeocacheError:
            return math.nan, 0.0
        doubt = other.doubt + self.best.doubt + LAST_DIGITS * abs(other.value)
        return (other.value - self.best.value) / step, doubt / abs(step)

    def _lagrangian(self, steps: Mapping[str, float]) -> float:
        with self.numbers.moved(self._values(steps)) as description:
            return self.best.lagrangian(description)

    def _values(self, steps: Mapping[str, float]) -> dict[str, float]:
        return {field: self.numbers.values[field] + step for field, step in steps.items()}

    def _step(self, field: str, share: float) -> float:
        return share * (self.numbers.values[field] or self._units.get(field, 1.0))


def _rounding(level: float) -> float:
    """Of a slope from the Lagrangian at that `level`, over the step of the check."""
    return LAST_DIGITS * abs(level) * _CHECK / _FINE


def _one_sided(left: float, right: float) -> str:
    sides = {"below": left, "above": right}
    lacking = " or ".join(side for side, slope in sides.items() if math.isnan(slope))
    return f"There is no answer just {lacking} this value."
