"""What the objective and constraints of a variant are written in."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.models.cones import Shape, express
from geocache_cvx.models.cuts import Envelope, Tangents
from geocache_cvx.models.scaling import typical_shapes
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.curves import Curve, Exponential
from geocache_cvx.network.deployment import Deployment, poisson_means


@dataclass(frozen=True, eq=False)
class Frame:
    """What a variant decides: one `tier` beside `fixed` rows, or all; and one column per group.

    File j is in group `group_of[j]`, and `members[g]` is one file of group g.
    """

    deployment: Deployment
    tier: int | None
    fixed: Array
    group_of: Integers
    members: Integers

    @property
    def rows(self) -> list[int]:
        return list(range(len(self.deployment.tiers))) if self.tier is None else [self.tier]

    @cached_property
    def room(self) -> Array:
        """The storage that each group takes when all of it is stored."""
        return np.bincount(self.group_of, self.deployment.library.sizes).astype(float)

    @cached_property
    def popularity(self) -> Array:
        return np.asarray(np.bincount(self.group_of, self.deployment.library.popularity), float)

    @cached_property
    def capacities(self) -> Array:
        """Of the rows being decided; infinite where the terms are to size them."""
        given = [self.deployment.tiers[row].capacity for row in self.rows]
        return np.array([np.inf if capacity is None else capacity for capacity in given], float)


class Variables:
    """The `m` that every term is called with. Files and tiers are in the user's order."""

    def __init__(self, frame: Frame, guess: Array | None = None) -> None:
        """`guess` is a placement of the decided rows, by group, to scale the cones around."""
        self.deployment = frame.deployment
        self.popularity = frame.deployment.library.popularity
        self._frame, self._guess = frame, guess
        self._b = cp.Variable((len(frame.rows), len(frame.members)), name="placement")
        self._shapes: list[Shape] = []
        self._envelopes: list[Envelope] = []
        self._measures: dict[str, cp.Expression] = {}
        self._own_hit: tuple[str, cp.Expression, bool] | None = None

    @cached_property
    def placement(self) -> cp.Expression:
        """b: the probability that a station stores a file, tiers x files."""
        return self._by_file(self._all_rows)

    @cached_property
    def storage(self) -> cp.Expression:
        """The mean storage used at a station of each tier, in slots or in the unit of the sizes."""
        return self._all_rows @ self._frame.room

    @cached_property
    def intensity(self) -> cp.Expression:
        """d: the mean number of stations in reach that store each file. Poisson tiers only."""
        return self._by_file(poisson_means(self.deployment, "m.intensity") @ self._all_rows)

    @cached_property
    def miss(self) -> cp.Expression:
        """The probability that no station in reach stores each file. Convex."""
        return self._by_file(self._group_miss)

    @cached_property
    def hit(self) -> cp.Expression:
        """1 - miss. Concave."""
        return 1 - self.miss

    @cached_property
    def total_miss(self) -> cp.Expression:
        """popularity @ miss: the paper's objective, well scaled however small it is."""
        return self._frame.popularity @ self._group_miss

    def file(self, file: int | str) -> int:
        """The position of a file given by name or position."""
        return self.deployment.library.file(file)

    def tier(self, tier: int | str) -> int:
        """The position of a tier given by name or position."""
        return self.deployment.tier(tier)

    def miss_of(
        self,
        files: Iterable[int | str] | None = None,
        *,
        tiers: Iterable[int | str] | None = None,
        deployment: Deployment | None = None,
    ) -> cp.Expression:
        """`miss` of some `files` only, if only some `tiers` serve, or under the coverage of
        another `deployment` with the same tiers.
        """
        seen = deployment or self.deployment
        if seen.tier_names != self.deployment.tier_names:
            raise InputError(f"miss_of needs a deployment of tiers {self.deployment.tier_names}")
        serving: Array = np.ones(len(seen.tiers))
        if tiers is not None:
            serving = np.isin(np.arange(len(serving)), [*map(self.tier, tiers)]).astype(float)
        chosen = slice(None) if files is None else [self.file(file) for file in files]
        groups, position = np.unique(self._frame.group_of[chosen], return_inverse=True)
        return self._misses(seen, serving, groups)[position]

    def distinct(self) -> tuple[Integers, Array]:
        """One file from each set that the model treats as equal, and the set's popularity.

        A sum over these is a smaller model than the same sum over all files. Sets that nobody
        asks for are left out.
        """
        asked = self._frame.popularity > 0
        return self._frame.members[asked], self._frame.popularity[asked]

    def by_tangents(self, x: cp.Expression, tangents: Tangents) -> cp.Expression:
        """A convex function f >= 0 of each column of the affine `x`, too long to write out.

        `tangents(values)` gives f and its gradient at each column. The model is solved again with
        more tangents until they leave nothing out.
        """
        self._envelopes.append(Envelope(x, tangents))
        return cp.pos(self._envelopes[-1].height)

    def report(self, name: str, value: cp.Expression) -> None:
        """Have the solution give this scalar's value among its `measures`."""
        self._measures[name] = value

    def redefine_hit(self, name: str, value: cp.Expression, *, whole_files: bool = True) -> None:
        """Have the solution give `value` as its hit probability, and `name` as what that means.

        `whole_files=False` says that the placement holds fractions of files, not probabilities.
        """
        self._own_hit = name, value, whole_files

    @cached_property
    def _all_rows(self) -> cp.Expression:
        frame = self._frame
        if frame.tier is None:
            return self._b
        rows = [row[None, frame.members] for row in frame.fixed]
        return cp.vstack([*rows[: frame.tier], self._b, *rows[frame.tier + 1 :]])

    @cached_property
    def _group_miss(self) -> cp.Expression:
        groups = np.arange(len(self._frame.members))
        return self._misses(self.deployment, np.ones(len(self.deployment.tiers)), groups)

    def _by_file(self, by_group: cp.Expression) -> cp.Expression:
        frame = self._frame
        if len(frame.members) == len(frame.group_of):
            return by_group
        return by_group[frame.group_of] if by_group.ndim == 1 else by_group[:, frame.group_of]

    def _misses(self, seen: Deployment, serving: Array, groups: Integers) -> cp.Expression:
        frame = self._frame
        curve, reach = self._curve(seen, serving)
        if self._guess is not None:
            typical = curve.shape(reach @ self._guess)
        elif np.isfinite(frame.capacities).all():
            worth = curve.scaled(frame.popularity / frame.room)
            typical = typical_shapes(worth, frame.room, reach, frame.capacities)
        else:
            typical = np.ones(len(curve))
        b = self._b if len(groups) == len(curve) else self._b[:, groups]
        curve = curve.take(groups)
        shape = express(curve, reach @ b, np.broadcast_to(typical, len(frame.members))[groups])
        self._shapes.append(shape)
        # A chain of cones is affine in its helper variables, and true only if pushed down. Marking
        # it convex makes cvxpy refuse any term that would push it up.
        value = cp.pos(shape.value) if shape.constraints else shape.value
        if (curve.weight != 1).any():
            value = cp.multiply(curve.weight, value)
        return value + curve.floor if curve.floor.any() else value

    def _curve(self, seen: Deployment, serving: Array) -> tuple[Curve, Array]:
        """Each group's miss as a curve in reach . b, where b is the decided rows."""
        frame, ones = self._frame, np.ones(len(self._frame.members))
        if frame.tier is None:
            means = poisson_means(seen, "a variant over all tiers") * serving
            return Exponential(np.zeros(1), ones, 1.0), means
        law: Coverage = seen.law
        curve = law.curve(frame.tier, frame.fixed[:, frame.members] * serving[:, None])
        if not serving[frame.tier]:
            curve = replace(curve, floor=curve.miss(0.0), weight=0 * ones)
        return curve, np.ones(1)
