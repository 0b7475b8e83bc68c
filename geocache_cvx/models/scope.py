"""Which part of a placement a variant decides."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from geocache_cvx.common.values import Array, Integers, distinct_rows
from geocache_cvx.network.curves import Curve, Exponential
from geocache_cvx.network.deployment import Deployment, poisson_means


@dataclass(frozen=True, eq=False)
class Scope:
    """One `tier` beside the other rows of `fixed` or, without a tier, every row.

    Each file has a column of unknowns, unless the scope is merged: then file j shares column
    `column_of[j]`, and `members` has one file of each column.
    """

    deployment: Deployment
    tier: int | None
    fixed: Array
    column_of: Integers | None = None
    members: Any = None

    def merged(self, data: Iterable[Array]) -> "Scope":
        """The files together that neither the deployment nor these rows of `data` tell apart."""
        library = self.deployment.library
        own = [library.popularity, library.sizes, *(() if self.tier is None else self.fixed)]
        members, column_of = distinct_rows(row for row in (*own, *data) if row is not None)
        if len(members) == len(library):
            return self
        return replace(self, column_of=column_of, members=members)

    @property
    def rows(self) -> list[int]:
        return list(range(len(self.deployment.tiers))) if self.tier is None else [self.tier]

    @cached_property
    def room(self) -> Array:
        """The storage that each column takes when all of it is stored."""
        library = self.deployment.library
        ones = np.broadcast_to(1.0, len(library))
        return self._summed(ones if library.sizes is None else library.sizes)

    @cached_property
    def popularity(self) -> Array:
        return self._summed(self.deployment.library.popularity)

    @cached_property
    def capacities(self) -> Array:
        """Of the rows being decided; infinite where the terms are to size them."""
        given = [self.deployment.tiers[row].capacity for row in self.rows]
        return np.array([np.inf if capacity is None else capacity for capacity in given], float)

    def by_column(self, placement: Array) -> Array:
        return placement if self.column_of is None else placement[:, self.members]

    def by_file(self, by_column: Any) -> Any:
        """An array or an expression, with a column for each file."""
        if self.column_of is None:
            return by_column
        return by_column[self.column_of] if by_column.ndim == 1 else by_column[:, self.column_of]

    def placement(self, decided: Array) -> Array:
        """The whole placement, tiers x files."""
        whole = self.fixed.copy()
        whole[self.rows] = self.by_file(decided)
        return whole

    def curve(self, seen: Deployment, serving: Array) -> tuple[Curve, Array]:
        """Each column's miss as a curve in reach . b, and that reach.

        Coverage is that of `seen`, and `serving` is 1 for each tier that counts and 0 for the rest.
        """
        if self.tier is None:
            means = poisson_means(seen, "a variant over all tiers") * serving
            return Exponential(np.zeros(1), np.broadcast_to(1.0, len(self.room)), 1.0), means
        curve = seen.law.curve(self.tier, self.by_column(self.fixed) * serving[:, None])
        if not serving[self.tier]:
            curve = replace(curve, floor=curve.miss(0.0), weight=0 * curve.weight)
        return curve, np.ones(1)

    def _summed(self, values: Array) -> Array:
        if self.column_of is None:
            return values
        return np.asarray(np.bincount(self.column_of, values), float)
