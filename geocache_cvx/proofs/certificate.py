"""What is saved with a solution, so that its bound can be checked without a solver."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Value
from geocache_cvx.proofs.verdict import Verdict, judge

PRICES = "prices"


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Certificate(Value):
    """The numbers from which `check_proof` works out a bound. None of them is trusted.

    Attributes
    ----------
    form : str
        What the multipliers belong to: "prices" for the paper's problem, or else the way in which
        a variant was rewritten, such as "by file" or "whole".
    multipliers : array
        With "prices", one for each tier's capacity. With "by formula", at most one number: a loss
        under which variables without limits have some. Otherwise one for each row of the conic
        form.
    scales : array
        The unit that each of the terms' own variables was measured in.
    variables : tuple of array
        The values of those variables, named or not, in the order in which the terms use them.
    tangent_points : tuple of array
        Where the tangents were taken of each `by_tangents` function that ties files together.
    leaves : tuple of array
        With the form "by formula", three arrays for each leaf of a branch and bound: the limits
        that define it, its multipliers, and the prices of the files' copies of shared unknowns.
    """

    form: str
    multipliers: Array
    scales: Array = field(default_factory=_nothing)
    variables: tuple[Array, ...] = ()
    tangent_points: tuple[Array, ...] = ()
    leaves: tuple[Array, ...] = ()

    def __repr__(self) -> str:
        return f"Certificate(form={self.form!r}, multipliers={np.size(self.multipliers)})"


class PriceBound(NamedTuple):
    """A bound on the paper's problem.

    No miss probability is below `lower`, as `multipliers` on the tiers' capacities show.
    """

    lower: float
    multipliers: Array

    def verdict(self, miss: float, tolerance: float) -> Verdict:
        return judge(miss, max(self.lower, 0.0), tolerance)  # a miss is a probability
