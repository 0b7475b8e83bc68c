"""Counts that decay, with the half-life that would have done best so far."""

import numpy as np

from geocache_cvx.common.values import Array, Integers

# In periods. A tie goes to the longest.
HALF_LIVES = np.array([np.inf, *2.0 ** np.arange(4, -5, -1)])


class Forecast:
    """It sees one period after another, and knows only the files that those have asked for.

    A half-life scores by the demand that its top files would have caught, as many as fill the
    `room` that a user sees. `known` files are there from the start.
    """

    def __init__(self, sizes: Array, room: float, known: int, *, by_byte: bool) -> None:
        self._sizes = sizes
        self._room = room
        self._counted = sizes if by_byte else np.ones(len(sizes))
        self._counts = np.zeros((len(HALF_LIVES), known))
        self._caught = np.zeros(len(HALF_LIVES))
        self._now = 0.0

    @property
    def half_life(self) -> float:
        return float(HALF_LIVES[self._caught.argmax()])

    @property
    def counts(self) -> Array:
        return np.asarray(self._counts[self._caught.argmax()])

    def see(self, files: Integers, moments: Array) -> None:
        """One more period's requests, with their `moments` counted in periods."""
        before = self._counts.shape[1]
        known = max(before, int(files.max()) + 1)
        demand = np.bincount(files, minlength=known) * self._counted[:known]
        self._caught += [demand[self._top(row)].sum() for row in self._counts]

        counts = np.pad(self._counts, ((0, 0), (0, known - before)))
        for row, half_life in zip(counts, HALF_LIVES, strict=True):
            row *= np.exp2((self._now - moments[-1]) / half_life)
            row += np.bincount(files, np.exp2((moments - moments[-1]) / half_life), known)
        self._counts = counts
        self._now = float(moments[-1])

    def _top(self, counts: Array) -> Integers:
        sizes = self._sizes[: len(counts)]
        ranked = np.argsort(-counts * self._counted[: len(counts)] / sizes, kind="stable")
        ranked = ranked[sizes[ranked] <= self._room]
        return ranked[np.cumsum(sizes[ranked]) <= self._room]
