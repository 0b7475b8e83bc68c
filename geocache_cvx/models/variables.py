"""What the objective and constraints of a variant are written in."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError, NotConvexError
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.expressions.atoms import ByTangents, samples_of
from geocache_cvx.expressions.problem import stored
from geocache_cvx.models.scope import Scope
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.separable.functions import Tangents

# A share of the requests, their popularity, and their coverage.
Audience = tuple[float, Array, Deployment]


class OwnHit(NamedTuple):
    name: str
    value: cp.Expression
    whole_files: bool
    audiences: Sequence[Audience]
    worst: bool


class Fallback(NamedTuple):
    """A request costs the `first`, and each of the `rises` if all of its tiers miss."""

    first: float
    rises: Sequence[tuple[float, Sequence[int]]]


@dataclass
class Extras:
    """What terms ask for besides an objective and constraints."""

    measures: dict[str, cp.Expression] = field(default_factory=dict)
    hit: OwnHit | None = None
    fallbacks: dict[str, Fallback] = field(default_factory=dict)  # measures that can be simulated
    uses_miss: bool = False
    objective_uses_hit: bool = False
    is_convex: bool = True  # the miss, in all the rows together
    is_marked: bool = False  # by `nonconvex`: the term that is being called
    has_mark: bool = False  # any term so far
    notes: tuple[str, ...] = ()


Requests = Extras  # its name in older pickles


class Variables:
    """The `m` that every term is called with. Files and tiers are in the user's order.

    Attributes
    ----------
    deployment : Deployment
        The network being planned.
    popularity : array
        The share of requests that each file gets.
    """

    def __init__(self, scope: Scope, decided: cp.Variable, requests: Extras) -> None:
        self.deployment = scope.deployment
        self.popularity = scope.deployment.library.popularity
        self._scope = scope
        self._decided = decided
        self._requests = requests
        self._misses: dict[object, tuple[Deployment, cp.Expression]] = {}

    @cached_property
    def placement(self) -> cp.Expression:
        """b: the probability that a station stores a file, tiers x files."""
        return self._all_rows

    @cached_property
    def storage(self) -> cp.Expression:
        """The mean storage used at a station of each tier, in slots or in the unit of the sizes."""
        return stored(self._all_rows, self._scope.file_sizes)

    @cached_property
    def intensity(self) -> cp.Expression:
        """d: the mean number of stations in reach that store each file. Poisson tiers only."""
        if (means := self.deployment.law.poisson_means) is None:
            raise NotConvexError(
                "m.intensity needs independent Poisson tiers; use m.hit or m.placement"
            )
        return means @ self._all_rows

    @cached_property
    def miss(self) -> cp.Expression:
        """The probability that no station in reach stores each file. Convex."""
        return self._miss_under(self.deployment, np.ones(len(self.deployment.tiers)))

    @cached_property
    def hit(self) -> cp.Expression:
        """1 - miss. Concave."""
        return 1 - self.miss

    @cached_property
    def total_miss(self) -> cp.Expression:
        """popularity @ miss: the paper's objective."""
        return self.popularity @ self.miss

    def file(self, file: int | str) -> int:
        """The position of a file.

        Parameters
        ----------
        file : int or str
            A position from 0, or a name.
        """
        return self.deployment.library.file(file)

    def tier(self, tier: int | str) -> int:
        """The position of a tier.

        Parameters
        ----------
        tier : int or str
            A tier, by its position from 0 or its name.
        """
        return self.deployment.tier(tier)

    def miss_of(
        self,
        files: Iterable[int | str] | None = None,
        *,
        tiers: Iterable[int | str] | None = None,
        deployment: Deployment | None = None,
    ) -> cp.Expression:
        """`miss` of some files, or as some other users meet it.

        Parameters
        ----------
        files : list of names or positions, optional
            The files to give an entry for. By default, all of them.
        tiers : list of names or positions, optional
            The only tiers that serve. By default, all of them.
        deployment : Deployment, optional
            Another deployment with the same tiers, whose coverage is to be used.
        """
        seen = deployment or self.deployment
        if seen.tier_names != self.deployment.tier_names:
            raise InputError(f"miss_of needs a deployment of tiers {self.deployment.tier_names}")
        serving: Array = np.ones(len(seen.tiers))
        if tiers is not None:
            serving = np.isin(np.arange(len(serving)), [*map(self.tier, tiers)]).astype(float)
        is_usual = seen is self.deployment and serving.all()
        miss = self.miss if is_usual else self._miss_under(seen, serving)
        return miss if files is None else miss[self.deployment.library.files(files)]

    def distinct(self) -> tuple[Integers, Array]:
        """The files that anyone asks for, and their popularity."""
        asked = np.flatnonzero(self.popularity)
        return asked, self.popularity[asked]

    def by_tangents(self, x: cp.Expression, tangents: Tangents) -> cp.Expression:
        """A convex function f of each column of `x`, for one that cvxpy cannot express.

        Parameters
        ----------
        x : expression
            An affine matrix, such as `m.placement`. A vector counts as one row.
        tangents : function
            Takes an array of the shape of `x`. Returns f at each column, and the gradients in the
            shape of `x`.

        Raises
        ------
        NotConvexError
            If a tangent is found to pass above the function.
        """
        if not x.is_affine():
            raise NotConvexError("by_tangents needs an affine x, such as m.placement")
        x = x if x.ndim == 2 else cp.reshape(x, (1, x.size), order="C")
        return ByTangents(x, tangents, samples_of(x))

    def report(self, name: str, value: cp.Expression) -> None:
        """Have the solution give a value among its `measures`.

        Parameters
        ----------
        name : str
            Its key there.
        value : expression
            One number, or one for each file. Where a single number is needed, as in a sweep or
            beside a simulation, that is their mean over requests.
        """
        self._requests.measures[name] = value

    def redefine_hit(
        self,
        name: str,
        value: cp.Expression,
        *,
        whole_files: bool = True,
        audiences: Sequence[Audience] = (),
        worst: bool = False,
    ) -> None:
        """Have every tool give `value` as the hit probability.

        Parameters
        ----------
        name : str
            What a hit then means, for summaries.
        value : expression
            One number.
        whole_files : bool, default True
            False if the placement holds coded fractions of files, and not probabilities.
        audiences : list of (share, popularity, deployment), optional
            The kinds of user whose hits `value` averages. `simulate` needs them.
        worst : bool, default False
            True if `value` is that of the audience that is served worst.
        """
        self._requests.hit = OwnHit(name, value, whole_files, audiences, worst)

    @cached_property
    def _all_rows(self) -> cp.Expression:
        scope = self._scope
        if len(scope.rows) == len(scope.fixed):
            return self._decided
        return np.eye(len(scope.fixed))[:, scope.rows] @ self._decided + scope.fixed

    def _miss_under(self, seen: Deployment, serving: Array) -> cp.Expression:
        key = id(seen), serving.tobytes()
        if key not in self._misses:
            self._requests.uses_miss = True
            self._requests.is_convex &= self._scope.is_convex_under(seen)
            self._misses[key] = seen, self._scope.miss(seen, serving, self._decided)
        return self._misses[key][1]
