"""Which part of a placement a variant decides."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array, Integers, distinct_rows
from geocache_cvx.expressions.atoms import ByTangents, shape_of
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.deployment import Deployment, joint_dose
from geocache_cvx.proofs.functions import Tangents


@dataclass(frozen=True, eq=False)
class Scope:
    """One `tier` beside the other rows of `fixed` or, without a tier, every row.

    Each file has a column of unknowns, unless the scope is merged: then file j shares column
    `column_of[j]`, and `members` has one file of each column.

    A miss that is not convex in the rows together is refused, unless `stand_in` gives a function
    to use for it.
    """

    deployment: Deployment
    tier: int | None
    fixed: Array
    column_of: Integers | None = None
    members: Any = None
    stand_in: Callable[[Tangents], Tangents] | None = None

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

    def is_convex_under(self, seen: Deployment) -> bool:
        return self.tier is not None or seen.law.dose is not None

    def miss(self, seen: Deployment, serving: Array, b: cp.Variable) -> cp.Expression:
        """Each column's miss under the coverage of `seen`, from the tiers where `serving` is 1."""
        if self.tier is not None:
            curve, reach = (
                seen.law.curve(self.tier, self.by_column(self.fixed) * serving[:, None]),
                np.ones(1),
            )
            if not serving[self.tier]:
                curve = replace(curve, floor=curve.miss(0.0), weight=0 * curve.weight)
        elif (dose := seen.law.dose) is not None:
            curve, reach = (
                dose.for_files(np.broadcast_to(1.0, len(self.room))),
                dose.reach * serving,
            )
        else:
            if self.stand_in is None or not seen.law.is_known:
                joint_dose(seen, "a variant over all tiers")
            assert self.stand_in is not None
            return ByTangents(b, self.stand_in(partial(_tangent, seen.law, serving[:, None])), [])
        miss = shape_of(curve, reach, b)
        if (curve.weight != 1).any():
            miss = cp.multiply(curve.weight, miss)
        return miss + curve.floor if curve.floor.any() else miss

    def _summed(self, values: Array) -> Array:
        if self.column_of is None:
            return values
        return np.asarray(np.bincount(self.column_of, values), float)


def as_it_is(tangent: Tangents) -> Tangents:
    """The true miss. A model with it can judge placements and be searched, but proves nothing."""

    def tangents(b: Array) -> tuple[Array, Array]:
        miss, gains = tangent(b)
        return miss, -gains

    return tangents


def _tangent(law: Coverage, serving: Array, b: Array) -> tuple[Array, Array]:
    miss, gains = law.tangent(np.clip(b, 0, 1) * serving)
    return miss, gains * serving
