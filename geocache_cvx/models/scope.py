"""Which part of a placement a variant decides."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import cvxpy as cp
import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.expressions.atoms import LawMiss, shape_of
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.deployment import Deployment, joint_dose
from geocache_cvx.separable.functions import JointMiss


@dataclass(frozen=True, eq=False)
class Scope:
    """One `tier` beside the other rows of `fixed` or, without a tier, every row.

    A miss that is not convex in the rows together is refused, unless the variant `is_searched`.
    """

    deployment: Deployment
    tier: int | None
    fixed: Array
    is_searched: bool = False

    @classmethod
    def of(cls, deployment: Deployment) -> "Scope":
        """All that there is to decide. A tier that alone has room is convex under any law."""
        roomy = [row for row, tier in enumerate(deployment.tiers) if tier.capacity != 0] or [0]
        is_alone = len(roomy) == 1 and deployment.law.dose is None
        tier = roomy[0] if is_alone else None
        return cls(deployment, tier, np.zeros(deployment.shape), is_searched=True)

    @property
    def rows(self) -> list[int]:
        return list(range(len(self.deployment.tiers))) if self.tier is None else [self.tier]

    @cached_property
    def file_sizes(self) -> Array:
        """The storage that each file takes when all of it is stored."""
        library = self.deployment.library
        return np.broadcast_to(1.0, len(library)) if library.sizes is None else library.sizes

    @property
    def popularity(self) -> Array:
        return self.deployment.library.popularity

    @cached_property
    def capacities(self) -> Array:
        """Of the rows being decided; infinite where the terms are to size them."""
        given = [self.deployment.tiers[row].capacity for row in self.rows]
        return np.array([np.inf if capacity is None else capacity for capacity in given], float)

    def placement(self, decided: Array) -> Array:
        """The whole placement, tiers x files."""
        whole = self.fixed.copy()
        whole[self.rows] = decided
        return whole

    def is_convex_under(self, seen: Deployment) -> bool:
        return self.tier is not None or seen.law.dose is not None

    def miss(self, seen: Deployment, serving: Array, b: cp.Variable) -> cp.Expression:
        """Each file's miss under the coverage of `seen`, from the tiers where `serving` is 1."""
        if self.tier is not None:
            curve = seen.law.curve(self.tier, self.fixed * serving[:, None])
            reach = np.ones(1)
            if not serving[self.tier]:
                curve = replace(curve, floor=curve.miss(0.0), weight=0 * curve.weight)
        elif (dose := seen.law.dose) is not None:
            curve = dose.for_files(np.broadcast_to(1.0, len(self.file_sizes)))
            reach = dose.reach * serving
        else:
            if not (self.is_searched and seen.law.is_known):
                joint_dose(seen, "a variant over all tiers")
            return LawMiss(b, JointMiss(partial(_tangent, seen.law, serving[:, None])))
        miss = shape_of(curve, reach, b)
        if (curve.weight != 1).any():
            miss = cp.multiply(curve.weight, miss)
        return miss + curve.floor if curve.floor.any() else miss


def _tangent(law: Coverage, serving: Array, b: Array) -> tuple[Array, Array]:
    miss, gains = law.tangent(np.clip(b, 0, 1) * serving)
    return miss, gains * serving
