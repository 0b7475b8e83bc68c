"""Other kinds of demand: popularity in doubt, classes of users, and coded files."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError, located
from geocache_cvx.common.values import Array
from geocache_cvx.models.variables import Variables
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.deployment import Deployment
from geocache_cvx.network.library import Library
from geocache_cvx.terms.base import Impartial, Objective, worst


@dataclass(frozen=True, eq=False)
class Scenarios(Objective):
    """The worst miss over several `popularities` p_s: max_s sum_j p_sj miss_j.

    Parameters
    ----------
    popularities : list of lists or libraries
        Each on any scale. A library is matched by name.
    """

    kind: ClassVar[str] = "scenarios"
    popularities: Sequence[ArrayLike | Library]

    def tells_apart(self, deployment: Deployment) -> list[Array]:
        """The per-file data that this term depends on.

        Parameters
        ----------
        deployment : Deployment
            The network.
        """
        if len(self.popularities) == 0:
            raise InputError("popularities is empty")
        return [_tastes(deployment, popularity) for popularity in self.popularities]

    def __call__(self, m: Variables) -> cp.Minimize:
        missed = cp.max(np.array(self.tells_apart(m.deployment)) @ m.miss)
        m.report("worst-case hit probability", 1 - missed)
        return cp.Minimize(missed)


@dataclass(frozen=True)
class L1Ball(Impartial, Objective):
    """The worst miss over every popularity p with sum_j abs(p_j - a_j) <= radius.

    The worst p moves radius / 2 from the files missed least to the one missed most. That is
    radius / 2 * (max_j miss_j - z) + sum_j a_j max(miss_j, z), at the best z.

    Parameters
    ----------
    radius : float
        From 0 to 2.
    """

    kind: ClassVar[str] = "l1-ball"
    radius: float

    def __call__(self, m: Variables) -> cp.Minimize:
        moved = checks.number("radius", self.radius, most=2) / 2
        z = cp.Variable(bounds=[0, 1])
        missed = m.total_miss
        if moved:
            missed = moved * (cp.max(m.miss) - z) + m.popularity @ cp.maximum(m.miss, z)
        m.report("worst-case hit probability", 1 - missed)
        return cp.Minimize(missed)


@dataclass(frozen=True, eq=False)
class UserClass:
    """Users with their own tastes, or their own coverage.

    Parameters
    ----------
    name : str
        What results call it.
    share : float, default 1
        Its part of the requests, on any scale.
    popularity : list or Library, optional
        By default, the library's.
    coverage : mapping of str to law, optional
        Its own law for some tiers, by the tier's name.
    """

    name: str
    _: KW_ONLY
    share: float = 1.0
    popularity: ArrayLike | Library | None = None
    coverage: Mapping[str, Coverage] = field(default_factory=dict)

    def view(self, deployment: Deployment) -> Deployment:
        """The deployment as these users meet it.

        Parameters
        ----------
        deployment : Deployment
            The network.
        """
        if not self.coverage:
            return deployment
        own = {deployment.tier(name): law for name, law in self.coverage.items()}
        tiers = [
            replace(tier, coverage=own.get(row, tier.coverage))
            for row, tier in enumerate(deployment.tiers)
        ]
        return Deployment(deployment.library, tiers, coverage=deployment.coverage)


@dataclass(frozen=True, eq=False)
class UserClasses(Objective):
    """The miss of class c is M_c = sum_j a_cj miss_cj. Minimise sum_c share_c M_c, or max_c M_c.

    Parameters
    ----------
    classes : list of UserClass
        Each with its own name.
    worst : bool, default False
        Whether to serve the worst class best, in place of the mean.
    """

    kind: ClassVar[str] = "user-classes"
    classes: Sequence[UserClass]
    _: KW_ONLY
    worst: bool = False

    def tells_apart(self, deployment: Deployment) -> list[Array]:
        """The per-file data that this term depends on.

        Parameters
        ----------
        deployment : Deployment
            The network.
        """
        return [_tastes(deployment, users.popularity) for users in self.classes]

    def __call__(self, m: Variables) -> cp.Minimize:
        shares = checks.shares("the classes' share", [users.share for users in self.classes])
        if len({users.name for users in self.classes}) < len(shares):
            raise InputError("each class needs its own name")
        misses = []
        audiences = []
        for share, users in zip(shares, self.classes, strict=True):
            with located(f"class {users.name!r}"):
                tastes = _tastes(m.deployment, users.popularity)
                view = users.view(m.deployment)
                misses.append(tastes @ m.miss_of(deployment=view))
            audiences.append((share, tastes, view))
            m.report(f"hit probability of {users.name}", 1 - misses[-1])
        missed = worst(misses) if self.worst else shares @ cp.hstack(misses)
        name = "worst user class" if self.worst else "mean over user classes"
        m.redefine_hit(name, 1 - missed, audiences=audiences, worst=self.worst)
        return cp.Minimize(missed)


@dataclass(frozen=True)
class Coded(Impartial, Objective):
    """MDS coding: every station holds its own coded fraction b_lj of each file, and any pieces
    that add up to a file rebuild it. Minimise the share still to fetch,

    sum_j a_j E[(1 - sum_l N_l b_lj)^+].
    """

    kind: ClassVar[str] = "coded"

    def __call__(self, m: Variables) -> cp.Minimize:
        counts, probabilities = m.deployment.law.table
        weights = np.vstack([probabilities, -counts.T * probabilities])
        counts, step = counts.astype(float), max(2**17 // len(counts), 1)

        def pieces(b: Array) -> Array:
            """The intercept and slopes of the sum over outcomes that leave a part to fetch."""
            blocks = (b[:, first : first + step] for first in range(0, b.shape[1], step))
            return np.hstack([weights[:, :0], *(weights @ (counts @ each < 1) for each in blocks)])

        def tangents(b: Array) -> tuple[Array, Array]:
            # A file with so little stored that no outcome rebuilds it is on the first piece.
            lines = np.repeat(weights.sum(axis=1, keepdims=True), b.shape[1], axis=1)
            others = np.flatnonzero(counts.max(axis=0) @ np.maximum(b, 0) >= 1)
            lines[:, others] = pieces(b[:, others])
            return np.maximum(lines[0] + (lines[1:] * b).sum(axis=0), 0), lines[1:]

        fetched = m.popularity @ m.by_tangents(m.placement, tangents)
        m.redefine_hit(
            "share of a coded file that caches supply",
            1 - fetched,
            whole_files=False,
            audiences=[(1, m.popularity, m.deployment)],
        )
        return cp.Minimize(fetched)


def _tastes(deployment: Deployment, popularity: ArrayLike | Library | None) -> Array:
    library = deployment.library
    if popularity is None:
        return library.popularity
    return checks.shares("popularity", library.per_file("popularity", popularity))
