"""What the built-in terms share: objectives that add and scale, and ways to name files."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.models.term_errors import Term, called, told_apart
from geocache_cvx.models.variables import Variables
from geocache_cvx.network.deployment import Deployment, in_tier_order

Files = Iterable[int | str]
PerTier = float | Mapping[str, float]


class Objective(ABC):
    """An objective that can be scaled, and added to another or to a plain function.

    A sum keeps the sense of its first part; a part of the opposite sense counts negatively.
    """

    @abstractmethod
    def __call__(self, m: Variables) -> Any:
        """cp.Minimize(...) or cp.Maximize(...), alone or in a list with constraints."""

    def __add__(self, other: Term) -> "Objective":
        return Sum(((1.0, self), (1.0, other)))

    def __radd__(self, other: Term | int) -> "Objective":
        return self if isinstance(other, int) and other == 0 else Sum(((1.0, other), (1.0, self)))

    def __mul__(self, weight: float) -> "Objective":
        return Sum(((checks.number("an objective's weight", weight), self),))

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that a NumPy number on the left defers to __rmul__


@dataclass(frozen=True)
class Sum(Objective):
    parts: tuple[tuple[float, Any], ...]

    def __call__(self, m: Variables) -> list[Any]:
        places = [
            (getattr(term, "kind", f"part {position}"), term)
            for position, (_, term) in enumerate(self.parts, start=1)
        ]
        goals, constraints = goals_of(m, places)
        sense = type(goals[0])
        values = [weight * goal.expr for (weight, _), goal in zip(self.parts, goals, strict=True)]
        signed = (v if type(goal) is sense else -v for v, goal in zip(values, goals, strict=True))
        return [sense(sum(signed)), *constraints]

    def tells_apart(self, deployment: Deployment) -> list[Array] | None:
        """The per-file data that this term depends on.

        Parameters
        ----------
        deployment : Deployment
            The network.
        """
        data = [told_apart(term, deployment) for _, term in self.parts]
        if any(rows is None for rows in data):
            return None
        return [row for rows in data for row in rows or ()]


def goals_of(m: Variables, terms: Iterable[tuple[str, Term]]) -> tuple[list[Any], list[Any]]:
    """The objective of each term, which comes with its place, and all that they constrain.

    If any of them is marked as not convex, so is the term that calls this.
    """
    goals = []
    constraints = []
    is_marked = m._requests.is_marked
    for place, term in terms:
        found, own = called(term, m, place)
        if len(found) != 1:
            raise InputError(f"{place} must return one objective: only objectives can be added")
        goals += found
        constraints += own
        is_marked |= m._requests.is_marked
    m._requests.is_marked = is_marked
    return goals, constraints


class Impartial:
    """A term that knows files only by their popularity and size."""

    def tells_apart(self, deployment: Deployment) -> list[Array]:
        """The per-file data that this term depends on.

        Parameters
        ----------
        deployment : Deployment
            The network.
        """
        return []


class OnFiles:
    """A term about some `files`, or about all of them if that is None."""

    files: Files | None

    def tells_apart(self, deployment: Deployment) -> list[Array]:
        """The per-file data that this term depends on.

        Parameters
        ----------
        deployment : Deployment
            The network.
        """
        chosen = np.zeros(len(deployment.library))
        chosen[self.positions(deployment)] = 1
        return [chosen]

    def positions(self, deployment: Deployment) -> Integers:
        """The positions of its files.

        Parameters
        ----------
        deployment : Deployment
            The network.
        """
        if self.files is None:
            return np.arange(len(deployment.library))
        if isinstance(self.files, str) or not isinstance(self.files, Iterable):
            raise InputError(f"files must be a list, such as [{self.files!r}]")
        if not len(positions := deployment.library.files(self.files)):
            raise InputError("files is empty")
        return positions


def per_tier(deployment: Deployment, what: str, given: PerTier) -> Array:
    """One number for every tier, or one for each by name."""
    if isinstance(given, Mapping):
        return checks.numbers(what, in_tier_order(deployment, what, given))
    return np.full(len(deployment.tiers), checks.number(what, given))


def sizes(m: Variables) -> Array:
    library = m.deployment.library
    return np.ones(len(library)) if library.sizes is None else library.sizes


def asked(m: Variables, per_file: cp.Expression) -> tuple[Array, cp.Expression]:
    """The popularity of the files that anyone asks for, and their entries of `per_file`."""
    if m.popularity.all():
        return m.popularity, per_file
    files = np.flatnonzero(m.popularity)
    return m.popularity[files], per_file[files]


def worst(values: list[cp.Expression]) -> cp.Expression:
    return cp.max(cp.hstack(values))
