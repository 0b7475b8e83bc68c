"""The small records that results are made of."""

from dataclasses import dataclass
from typing import Literal

from geocache_cvx.common.values import Array, Report, Value

Status = Literal["optimal", "converged", "feasible"]


@dataclass(frozen=True)
class Attempt:
    """One turn of a method, such as one call of a conic solver.

    `status` is its own word. It worked on so many `groups` of files, with the loss times `scale`,
    and aimed for that `accuracy`. `repair` is how far its answer had to move to be feasible, and
    `relative_gap` is what was proven afterwards, on the full library. `strategy` is as in
    `Solution`.
    """

    solver: str
    status: str
    groups: int
    scale: float
    accuracy: float
    iterations: int | None
    solve_seconds: float
    repair: float | None = None
    relative_gap: float | None = None
    strategy: str | None = None


@dataclass(frozen=True)
class Step:
    """The hit probability after LOA placed `tier`. Round 0 is the start, and has no tier."""

    round: int
    tier: str | None
    hit_probability: float
    objective: float | None = None  # of a variant


@dataclass(frozen=True, eq=False)
class ConstraintReport(Value):
    """A constraint at the answer: numbers for a scalar constraint, arrays for any other.

    `slack` is in the constraint's units. `price` is how much the objective improves per unit by
    which the constraint is relaxed; for an equality, per unit by which its constant side rises.
    Both are None for a cone, which has no one direction to give in.
    """

    slack: float | Array | None
    price: float | Array | None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Answer(Report):
    """A miss probability, and what is proven about it."""

    status: Status
    miss_probability: float
    gap: float | None
    solver: str | None
    attempts: tuple[Attempt, ...] = ()

    @property
    def hit_probability(self) -> float:
        return 1 - self.miss_probability

    @property
    def relative_gap(self) -> float | None:
        if self.gap is None:
            return None
        return self.gap / self.miss_probability if self.miss_probability > 0 else 0.0

    def __repr__(self) -> str:
        gap = "None" if self.gap is None else f"{self.gap:.1e}"
        return (
            f"{type(self).__name__}(status={self.status!r}, "
            f"hit_probability={self.hit_probability:.6f}, gap={gap})"
        )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ReducedSolution(Answer):
    """The answer to Problem 3.

    Attributes
    ----------
    status : {"optimal", "converged", "feasible"}
        How the search ended; see "Status" in the manual. Only "optimal" implies a proof.
    miss_probability : float
        The chance that a request is not served from a cache.
    gap : float or None
        A proven limit on the hit probability that is left to gain. None for a variant.
    solver : str or None
        The solver that answered, or None for a closed form.
    attempts : tuple of Attempt
        Every call of a solver, with its scale, accuracy and gap.
    intensity : array
        d, for each file.
    attainable : bool
        Whether some placement has this intensity. `oracles.theorem2` then gives it.
    """

    intensity: Array
    attainable: bool
