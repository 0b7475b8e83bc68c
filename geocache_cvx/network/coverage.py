"""What the rest of the package may ask of a coverage law."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError, located
from geocache_cvx.common.values import Array, Integers, Mask
from geocache_cvx.network.curves import Curve, Exponential, powers, series
from geocache_cvx.network.layout import Layout
from geocache_cvx.network.scenes import Links, Nearest


class Dose(NamedTuple):
    """A file's miss is one convex `curve`, of length 1, in the weighted sum reach . b."""

    curve: Curve
    reach: Array

    def for_files(self, weights: Array) -> Curve:
        """Each file's miss, times its entry of `weights`."""
        is_one = not self.curve.floor.any() and self.curve.weight[0] == 1
        return replace(self.curve, weight=weights) if is_one else self.curve.scaled(weights)


class Coverage(ABC):
    """How many stations cover a user: the law of one tier, or of all tiers jointly.

    A new law needs `outcomes` and nothing else. The other methods follow from it; the built-in
    laws override them where they have a closed form or a geometry.
    """

    is_known = True  # False where the user gave no coverage at all

    @abstractmethod
    def outcomes(self) -> tuple[ArrayLike, ArrayLike]:
        """The counts that can occur, and their probabilities.

        For one tier the counts are a list; for several, a table with a column for each tier.
        """

    @cached_property
    def table(self) -> tuple[Integers, Array]:
        """`outcomes`, checked: counts as rows x tiers, and each row's probability."""
        counts, probabilities = self.outcomes()
        with located(f"{type(self).__name__}.outcomes()"):
            return checked_table(counts, probabilities)

    @property
    def width(self) -> int:
        """The number of tiers described."""
        return int(self.table[0].shape[1])

    @property
    def poisson_means(self) -> Array | None:
        """Each tier's t, if the tiers are independent and Poisson."""
        return None

    @property
    def dose(self) -> Dose | None:
        """The law as a curve in one weighted sum of the tiers, which makes it jointly convex."""
        if (means := self.poisson_means) is None:
            return None
        return Dose(Exponential(np.zeros(1), np.ones(1), 1.0), means)

    @property
    def layout(self) -> Layout | None:
        """The real stations and users, if the law was measured on some."""
        return None

    @property
    def means(self) -> Array:
        """The mean number of stations of each tier that cover a user."""
        nothing = np.zeros((self.width, 1))
        return np.array([self.curve(tier, nothing).gain(0.0)[0] for tier in range(self.width)])

    def miss(self, placement: Array) -> Array:
        """G(1 - b) for each column b of `placement`, where G(x) = E[prod_l x_l ** N_l].

        Parameters
        ----------
        placement : array
            Tiers x files.
        """
        return self.curve(0, placement).miss(placement[0])

    def curve(self, tier: int, placement: Array) -> Curve:
        """`miss` as a function of one row of `placement`.

        Parameters
        ----------
        tier : int
            The row that varies.
        placement : array
            Tiers x files.
        """
        degrees, others, probabilities = self._by_tier[tier]
        files = placement.shape[1]
        if self.width == 1:
            return series(degrees, probabilities, files)
        limits.COEFFICIENTS.check(len(degrees) * files, "leave out the rarest files")
        absent = 1 - np.delete(placement, tier, axis=0)
        coefficients = np.empty((len(degrees), files))
        step = max(1, 2**19 // len(others))
        for start in range(0, files, step):
            block = slice(start, start + step)
            missed = powers(absent[0, block], others[:, 0])
            for row in range(1, len(absent)):
                missed *= powers(absent[row, block], others[:, row])
            coefficients[:, block] = probabilities @ missed
        return series(degrees, coefficients, files)

    def tangent(self, placement: Array) -> tuple[Array, Array]:
        """`miss`, and how fast it falls as each entry of `placement` grows.

        Parameters
        ----------
        placement : array
            Tiers x files.
        """
        if type(self).curve is not Coverage.curve or self.width == 1:
            curves = [self.curve(tier, placement) for tier in range(len(placement))]
            gains = [curve.gain(row) for curve, row in zip(curves, placement, strict=True)]
            return curves[0].miss(placement[0]), np.array(gains)
        counts = self.table[0].astype(float)
        probabilities = self.table[1]
        weights = np.vstack([probabilities, counts.T * probabilities])
        absent = np.maximum(1 - placement, 1e-30)
        step = max(1, 2**16 // len(counts))
        logs = np.log(absent)
        sums = np.empty((len(weights), placement.shape[1]))
        for first in range(0, placement.shape[1], step):
            missed = counts @ logs[:, first : first + step]
            sums[:, first : first + step] = weights @ np.exp(
                np.maximum(missed, -600, out=missed), out=missed
            )
        return sums[0], sums[1:] / absent

    def scatter(self, rng: np.random.Generator, users: int) -> Sequence[Links]:
        """A random scene, tier by tier. Without a geometry, only counts are drawn.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness.
        users : int
            How many users the scene has.
        """
        counts, probabilities = self.table
        drawn = counts[rng.choice(len(counts), users, p=probabilities)]
        return [Links.unshared(column) for column in drawn.T]

    def served(
        self, rng: np.random.Generator, users: int, holds: Callable[[int, Links], Any]
    ) -> Any:
        """Which users of a random scene get their file.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness.
        users : int
            How many users the scene has.
        holds : function
            From a tier and its links, to whether each link has the file.
        """
        found = np.zeros(users, bool)
        for tier, links in enumerate(self.scatter(rng, users)):
            found[links.users[holds(tier, links)]] = True
        return found

    def surroundings(
        self, rng: np.random.Generator, users: int, stations: int
    ) -> Sequence[Nearest]:
        """Each user's nearest stations, tier by tier. Without a geometry, only counts are drawn.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness.
        users : int
            How many users the scene has.
        stations : int
            How many stations of each tier to give for each.
        """
        counts = (np.bincount(links.users, minlength=users) for links in self.scatter(rng, users))
        return [Nearest.counted(each, stations) for each in counts]

    def reaching(self, rng: np.random.Generator, nearest: Sequence[Nearest], holds: Mask) -> Mask:
        """Users x the stations of all tiers: whether one would serve, if it had the file.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness.
        nearest : list
            What `surroundings` gave.
        holds : array
            Whether each station has the file.
        """
        return np.hstack([each.in_reach for each in nearest])

    @property
    def links_per_user(self) -> float:
        """How many stations a simulation looks at for each user."""
        return float(self.means.sum())

    @cached_property
    def _by_tier(self) -> list[tuple[Integers, Integers, Array]]:
        """For each tier: its counts, the other tiers' counts, and the probability of each pair."""
        counts, probabilities = self.table
        split = []
        for tier in range(self.width):
            own, row = np.unique(counts[:, tier], return_inverse=True)
            others, column = np.unique(np.delete(counts, tier, 1), axis=0, return_inverse=True)
            pairs = np.zeros((len(own), len(others)))
            np.add.at(pairs, (row, column.ravel()), probabilities)
            split.append((own, others, pairs))
        return split


class Coupling(ABC):
    """A rule that makes one joint law from what the tiers themselves give."""

    @abstractmethod
    def law(self, given: dict[str, Any]) -> Coverage:
        """The joint law of all tiers.

        Parameters
        ----------
        given : dict
            Each tier's own coverage, by the tier's name.
        """


def checked_table(counts: ArrayLike, probabilities: ArrayLike) -> tuple[Integers, Array]:
    """A law as counts (rows x tiers) and probabilities, without the rows that never occur."""
    chances = checks.distribution("probabilities", probabilities)
    limits.OUTCOMES.check(len(chances))
    rows = checks.numbers("counts", counts, ndim=1 if checks.is_flat(counts) else 2)
    if len(rows) != len(chances):
        raise InputError(f"there are {len(rows)} rows of counts but {len(chances)} probabilities")
    if (rows % 1).any():
        raise InputError(f"counts must be whole numbers, not {rows[rows % 1 > 0][0]:g}")
    rows = rows.reshape(len(chances), -1)[chances > 0]
    limits.DEGREE.check(rows.max())
    return rows.astype(np.int64), chances[chances > 0]
