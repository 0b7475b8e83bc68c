"""What is saved with a solution, so that its bound can be checked without a solver."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from geocache_cvx.common.values import Array, Value

PRICES = "prices"  # the paper's problem: a price for each tier
DIRECT = "direct"  # a convex variant: evidence for `check.py`, on the user's own expressions
CONIC = "conic"  # one with an atom that `check.py` lacks: multipliers of cvxpy's conic form
BY_FORMULA = "by formula"  # one that is not convex: the leaves of a tree


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Certificate(Value):
    """The numbers from which `check_proof` works out a bound. None of them is trusted.

    Attributes
    ----------
    form : str
        What kind of proof it is: "prices" for the paper's problem, "direct" for a convex variant,
        "by formula" for one that is not convex, or "conic" and the name of a rewriting where the
        checker lacks an atom. Any other form is from an earlier release.
    multipliers : array
        With "prices", one for each tier's capacity. With "by formula", at most one number: a loss
        under which variables without limits have some. With "conic", one for each row of the conic
        form.
    scales : array
        With "conic", the unit that each of the terms' own variables was measured in.
    variables : tuple of array
        The values of those variables, named or not, in the order in which the terms use them.
    tangent_points : tuple of array
        With "conic", where tangents were taken of each `by_tangents` function that ties files.
    leaves : tuple of array
        With the form "by formula", three arrays for each leaf of a branch and bound: the limits
        that define it, its multipliers, and the prices of the files' copies of shared unknowns.
    evidence : mapping of str to array, or None
        For a convex variant: a point, each constraint's multipliers, and planes for some atoms.
    """

    form: str
    multipliers: Array
    scales: Array = field(default_factory=_nothing)
    variables: tuple[Array, ...] = ()
    tangent_points: tuple[Array, ...] = ()
    leaves: tuple[Array, ...] = ()
    evidence: Mapping[str, Array] | None = None

    def __repr__(self) -> str:
        listed = (self.evidence or {}).items()
        count = sum(np.size(part) for name, part in listed if name.startswith("multiplier/"))
        return f"Certificate(form={self.form!r}, multipliers={np.size(self.multipliers) or count})"
