"""A variant's constraints: scaled for the solver, rechecked, and reported in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.results.records import ConstraintReport
from geocache_cvx.solvers.settings import Run

BREACH = 1e-7  # a constraint holds if it is broken by at most this share of its size


@dataclass(frozen=True, eq=False)
class Condition:
    """`written` is the user's constraint, and `posed` the same divided by `unit`.

    A breach is measured entry by entry, against the larger side or else against `least_size`.
    """

    written: cp.Constraint
    posed: cp.Constraint
    unit: float = 1.0
    least_size: Array | float = 1.0

    @classmethod
    def of(cls, written: cp.Constraint, unknown: set[int]) -> "Condition":
        """Call this while all variables but the `unknown` ones hold a typical value."""
        if not isinstance(written, cp.constraints.Inequality | cp.constraints.Equality):
            return cls(written, written)
        constant = _larger([side for side in written.args if side.is_constant()])
        known = [
            side for side in written.args if unknown.isdisjoint(v.id for v in side.variables())
        ]
        typical = _larger([side for side in known if not side.is_constant()])
        typical = np.where(typical > 0, typical, 1.0 if len(known) < 2 else np.max(typical) or 1.0)
        # A constant side sets the precision, except that no solver places b to within 1e-10.
        least_size = np.where(constant > 0, 1e-3 * typical * written.expr.is_affine(), typical)
        unit = float(np.min(np.where(constant > 0, constant, np.max(typical))))
        scaled = written.expr / unit
        posed = scaled <= 0 if isinstance(written, cp.constraints.Inequality) else scaled == 0
        return cls(written, posed, unit, least_size)

    @property
    def can_give(self) -> bool:
        return self.posed is not self.written

    @property
    def is_equality(self) -> bool:
        return isinstance(self.written, cp.constraints.Equality)

    def holds(self, breach: float) -> bool:
        sides = self.written.args
        size = _larger(sides) if self.can_give else max(_larger([side]).max() for side in sides)
        return bool(np.all(self.written.residual <= breach * np.maximum(size, self.least_size)))

    def relaxed(self, give: cp.Expression) -> list[cp.Constraint]:
        """The constraint, allowed to break by `give` of the user's units."""
        if not self.can_give:
            return [self.posed]
        signs = (1, -1) if self.is_equality else (1,)
        return [sign * self.posed.expr <= give / self.unit for sign in signs]

    def slack(self) -> Array:
        difference = np.asarray(self.written.expr.value, dtype=float)
        return np.zeros_like(difference) if self.is_equality else np.clip(-difference, 0, 1e308)

    def price(self, run: Run) -> Array:
        price = run.dual(self.posed).reshape(self.written.shape) / self.unit
        if not self.is_equality:
            return np.asarray(np.maximum(price, 0))
        return np.asarray(-price if self.written.args[0].is_constant() else price)


def report(conditions: Sequence[Condition], run: Run) -> ConstraintReport:
    """One term's slack and price; those of several constraints are joined end to end."""
    if not conditions or not all(condition.can_give for condition in conditions):
        return ConstraintReport(None, None)

    def joined(parts: list[Array]) -> float | Array:
        return plain(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=None))

    return ConstraintReport(
        joined([condition.slack() for condition in conditions]),
        joined([condition.price(run) for condition in conditions]),
    )


def plain(value: Any) -> float | Array:
    """A copy of a cvxpy value, as a number if it is one."""
    array = np.array(value, dtype=float)
    return array if array.ndim else float(array)


def _larger(sides: Sequence[cp.Expression]) -> Array:
    """Entry by entry, the largest finite magnitude among `sides`."""
    larger = np.zeros(())
    with np.errstate(all="ignore"):
        for side in sides:
            larger = np.maximum(larger, np.nan_to_num(np.abs(side.value), posinf=0))
    return larger
