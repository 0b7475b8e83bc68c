"""Coverage laws of several tiers at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Array, Integers, Value
from geocache_cvx.network.coverage import Coupling, Coverage, checked_table
from geocache_cvx.network.curves import Curve, Power, series
from geocache_cvx.network.laws.base import NEGLIGIBLE
from geocache_cvx.network.scenes import Links, Nearest


@dataclass(frozen=True, eq=False, init=False)
class Table(Value, Coverage):
    """Any joint law of correlated tiers.

    Parameters
    ----------
    counts : table of int
        A row for each case, with the number of stations of each tier that cover a user.
    probabilities : list of float
        The chance of each row. They sum to 1.
    """

    counts: Integers
    probabilities: Array

    def __init__(self, counts: ArrayLike, probabilities: ArrayLike) -> None:
        rows, chances = checked_table(counts, probabilities)
        self._set(counts=rows, probabilities=chances)

    def outcomes(self) -> tuple[Integers, Array]:
        return self.counts, self.probabilities


@dataclass(frozen=True)
class Unknown(Coverage):
    """No coverage was given, as for a variant with a hit formula of its own."""

    tiers: tuple[str, ...]
    is_known = False

    @property
    def width(self) -> int:
        return len(self.tiers)

    def outcomes(self) -> tuple[Integers, Array]:
        raise InputError(
            f"tier {self.tiers[0]!r} needs a coverage, or the deployment a joint one. Only terms "
            "that are written in m.placement and m.storage alone can do without"
        )

    def miss(self, placement: Array) -> Array:
        return np.full(placement.shape[1], np.nan)


@dataclass(frozen=True)
class Independent(Coverage):
    """G is the product of the tiers' own."""

    laws: tuple[Coverage, ...]

    @property
    def width(self) -> int:
        return len(self.laws)

    @property
    def poisson_means(self) -> Array | None:
        means = [law.poisson_means for law in self.laws]
        known = [mean for mean in means if mean is not None]
        return np.concatenate(known) if len(known) == len(means) else None

    def outcomes(self) -> tuple[Integers, Array]:
        table = self.laws[0].table
        for law in self.laws[1:]:
            table = _product(table, law.table)
        return table

    def miss(self, placement: Array) -> Array:
        if (means := self.poisson_means) is not None:
            return np.exp(-means @ placement)
        return super().miss(placement)

    def curve(self, tier: int, placement: Array) -> Curve:
        others = np.ones(placement.shape[1])
        for row, law in enumerate(self.laws):
            if row != tier:
                others *= law.miss(placement[row : row + 1])
        return self.laws[tier].curve(0, placement[tier : tier + 1]).scaled(others)

    def scatter(self, rng: np.random.Generator, users: int) -> Sequence[Links]:
        return [law.scatter(rng, users)[0] for law in self.laws]

    def surroundings(
        self, rng: np.random.Generator, users: int, stations: int
    ) -> Sequence[Nearest]:
        return [law.surroundings(rng, users, stations)[0] for law in self.laws]


@dataclass(frozen=True, eq=False, init=False)
class MOrNone(Value, Coupling):
    """A joint law: a user whom the first tier covers has exactly M stations of the other tiers.

    Any other user has none. The first tier gives its own law, and the others give none.

    Parameters
    ----------
    helpers : int
        M, the number of those stations.
    shares : list of float, optional
        For each helper tier, how likely a helper is to belong to it. By default, equally.
    """

    helpers: int
    shares: Array | None

    def __init__(self, helpers: int, *, shares: ArrayLike | None = None) -> None:
        self._set(
            helpers=checks.whole("helpers", helpers),
            shares=None if shares is None else checks.shares("shares", shares),
        )
        limits.DEGREE.check(self.helpers)

    def law(self, given: dict[str, Any]) -> Coverage:
        (first, macro), *rest = given.items()
        if not rest:
            raise InputError("M-or-None needs at least one helper tier after the first tier")
        refuse_own_laws(dict(rest), "is a helper tier of M-or-None")
        shares = np.full(len(rest), 1 / len(rest)) if self.shares is None else self.shares
        if len(shares) != len(rest):
            tiers = counted(len(rest), "helper tier")
            raise InputError(f"shares has {len(shares)} entries for {tiers}")
        return _Helped(own_law(first, macro), self.helpers, shares)


@dataclass(frozen=True, eq=False)
class _Helped(Coverage):
    """G(x) = p0 + (G_1(x_1) - p0) * (sum_l s_l x_l) ** M, where p0 = G_1(0)."""

    macro: Coverage
    helpers: int
    shares: Array

    @property
    def width(self) -> int:
        return 1 + len(self.shares)

    @property
    def poisson_means(self) -> Array | None:
        means = self.macro.poisson_means
        return None if self.helpers or means is None else np.pad(means, (0, len(self.shares)))

    def outcomes(self) -> tuple[Integers, Array]:
        splits = np.zeros((1, 0), dtype=np.int64)
        for _ in self.shares[1:]:
            options = np.arange(self.helpers + 1)[:, None]
            splits, _ = _product((splits, np.ones(len(splits))), (options, np.ones(len(options))))
            splits = splits[splits.sum(axis=1) <= self.helpers]
        splits = np.column_stack([splits, self.helpers - splits.sum(axis=1)])
        log_terms = xlogy(splits, self.shares) - gammaln(splits + 1)
        multinomial = np.exp(gammaln(self.helpers + 1) + log_terms.sum(axis=1))
        counts, chances = _product(self.macro.table, (splits, multinomial))
        counts[counts[:, 0] == 0] = 0
        return counts, chances

    def curve(self, tier: int, placement: Array) -> Curve:
        uncovered = self.macro.miss(np.ones((1, 1)))
        if tier == 0:
            unhelped = np.maximum(1 - self.shares @ placement[1:], 0) ** self.helpers
            macro = self.macro.curve(0, placement[:1])
            return macro.scaled(unhelped, plus=uncovered * (1 - unhelped))
        needed = np.maximum(self.macro.miss(placement[:1]) - uncovered, 0)
        if self.helpers == 0 or len(self.shares) == 1:
            alone = series(np.array([self.helpers]), np.ones((1, 1)), len(needed))
            return alone.scaled(needed, plus=uncovered)
        share = self.shares[tier - 1]
        left = share + np.delete(self.shares, tier - 1) @ (1 - np.delete(placement, [0, tier], 0))
        reach = share / np.where(left > 0, left, 1)
        return Power(uncovered, needed * left**self.helpers, reach, self.helpers)

    def scatter(self, rng: np.random.Generator, users: int) -> Sequence[Links]:
        (macro,) = self.macro.scatter(rng, users)
        covered = np.bincount(macro.users, minlength=users) > 0
        helpers = rng.multinomial(self.helpers * covered, self.shares)
        return [macro, *(Links.unshared(column) for column in helpers.T)]

    def surroundings(
        self, rng: np.random.Generator, users: int, stations: int
    ) -> Sequence[Nearest]:
        (macro,) = self.macro.surroundings(rng, users, stations)
        helpers = rng.multinomial(self.helpers * macro.in_reach.any(axis=1), self.shares)
        return [macro, *(Nearest.counted(column, stations) for column in helpers.T)]


def joint_law(given: dict[str, Any], coverage: Coverage | Coupling | None) -> Coverage:
    """The law of a whole deployment, from its tiers' `coverage` by name and its own."""
    if coverage is None and all(law is None for law in given.values()):
        return Unknown(tuple(given))
    if coverage is None:
        return Independent(tuple(own_law(name, law) for name, law in given.items()))
    if isinstance(coverage, Coupling):
        return coverage.law(given)
    if not isinstance(coverage, Coverage):
        raise InputError(f"coverage must be a joint law such as MOrNone or Table, not {coverage!r}")
    refuse_own_laws(given, "is covered by the joint law")
    if coverage.width != len(given):
        raise InputError(
            f"the joint law has {counted(coverage.width, 'count')} in each row, but the "
            f"deployment has {counted(len(given), 'tier')}; give one count for each tier"
        )
    return coverage


def own_law(tier: str, law: object) -> Coverage:
    if law is None:
        raise InputError(f"tier {tier!r} needs a coverage, or the deployment a joint one")
    if not isinstance(law, Coverage):
        raise InputError(
            f"tier {tier!r}: coverage must be a law such as Poisson or Pmf, not {law!r}; "
            'lists of stations need the joint coverage Sites (model = "sites"), and Transmitters '
            'need Interference (model = "interference")'
        )
    if law.width != 1:
        raise InputError(f"tier {tier!r}: a law of {law.width} tiers belongs on the deployment")
    return law


def refuse_own_laws(given: dict[str, Any], because: str) -> None:
    for name, law in given.items():
        if law is not None:
            raise InputError(f"tier {name!r} {because}, so it takes no coverage of its own")


def _product(left: tuple[Integers, Array], right: tuple[Integers, Array]) -> tuple[Integers, Array]:
    """The table of two independent tables."""
    limits.OUTCOMES.check(len(left[1]) * len(right[1]))
    chances = np.outer(left[1], right[1])
    first, second = np.nonzero(chances > NEGLIGIBLE)
    return np.hstack([left[0][first], right[0][second]]), chances[first, second]
