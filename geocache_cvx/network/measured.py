"""The coverage law that real stations and users give."""

from collections.abc import Sequence

import numpy as np

from geocache_cvx.common.tables import Table
from geocache_cvx.common.values import Array, Integers, distinct_rows
from geocache_cvx.network.coverage import Coverage
from geocache_cvx.network.laws import Poisson
from geocache_cvx.network.layout import Layout
from geocache_cvx.network.scenes import Links, Nearest


class Measured(Coverage):
    """The share of the users that each combination of counts covers."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._cumulative_weights = np.cumsum(layout.weights)
        first, labels = distinct_rows(layout.counts.T)
        self._outcomes = layout.counts[first], np.bincount(labels, layout.weights)

    @property
    def layout(self) -> Layout:
        return self._layout

    def outcomes(self) -> tuple[Integers, Array]:
        return self._outcomes[0], np.asarray(self._outcomes[1], float)

    def scatter(self, rng: np.random.Generator, users: int) -> Sequence[Links]:
        return self.layout.links(self._drawn(rng, users))

    def surroundings(
        self, rng: np.random.Generator, users: int, stations: int
    ) -> Sequence[Nearest]:
        return self.layout.around(self._drawn(rng, users), stations)

    def _drawn(self, rng: np.random.Generator, users: int) -> Integers:
        ends = self._cumulative_weights
        return np.asarray(np.searchsorted(ends, rng.random(users) * ends[-1], side="right"))


def beside_poisson(law: Coverage, tiers: Sequence[str]) -> Table:
    """A table of how many stations of each tier cover a user, and what Poisson would say."""
    rows: list[Sequence[str]] = [
        ("tier", "coverage", "mean", "variance", "none", "one", "two", "more")
    ]
    for tier, counts, mean in zip(tiers, law.table[0].T, law.means, strict=True):
        laws = {"measured": (counts, law.table[1]), "Poisson": Poisson(mean=mean).outcomes()}
        for name, (values, chances) in laws.items():
            shares = (f"{share:.1%}" for share in np.bincount(np.minimum(values, 3), chances, 4))
            variance = chances @ (values - mean) ** 2
            rows.append((tier, name, f"{mean:.3f}", f"{variance:.3f}", *shares))
    return Table(rows, "<<>>>>>>")
