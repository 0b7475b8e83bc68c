"""Many files, each as a mix of the two *levels* on either side of it.

What a file pays or earns at given prices is concave or convex in its worth. The chord between two
levels then bounds it, so a few levels can stand in for a whole library.
"""

from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array, Integers


class Chords(NamedTuple):
    """Each file is a `share` of the way from level `first` to the next, of so many `levels`."""

    first: Integers
    share: Array
    levels: int

    @classmethod
    def of(cls, levels: Array, worth: Array, first: Integers) -> "Chords":
        """For files of that `worth`, each of which is known to follow the level `first`."""
        offset = worth - levels[first]
        span = np.append(np.diff(levels), 1)[first]
        share = np.divide(offset, span, out=np.zeros(len(offset)), where=offset != 0)
        return cls(first, share, len(levels))

    @classmethod
    def on_rising(cls, levels: Array, worth: Array) -> "Chords":
        """A file beyond all `levels` is put at the nearest."""
        worth = np.clip(worth, levels[0], levels[-1])
        return cls.of(levels, worth, np.searchsorted(levels, worth, side="right") - 1)

    def take(self, files: Integers) -> "Chords":
        return Chords(self.first[files], self.share[files], self.levels)

    def masses(self, sizes: Array) -> Array:
        """For each level, its share of the files' `sizes`."""
        passed_on = sizes * self.share
        masses = np.bincount(self.first, sizes - passed_on, self.levels)
        masses[1:] += np.bincount(self.first, passed_on, self.levels)[:-1]
        return np.asarray(masses, float)

    def interpolated(self, by_level: Array) -> Array:
        """From a column for each level to one for each file."""
        second = np.minimum(self.first + 1, self.levels - 1)
        return (1 - self.share) * by_level[:, self.first] + self.share * by_level[:, second]
