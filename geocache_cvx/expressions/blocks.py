"""Files that are tied in small blocks, such as the layers of a video, count as one file each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geocache_cvx.common.values import Array, Integers

MOST_IN_BLOCK = 4  # the search for a block's response has a dimension for each file in each tier


class Blocks(NamedTuple):
    """A partition of tied files into small blocks.

    File j is at `position[j]` in `block[j]`. A block's coordinates go position by position, and a
    short block leaves its last ones unused.
    """

    block: Integers
    position: Integers

    @classmethod
    def of(cls, pairs: Sequence[Integers], files: int) -> "Blocks | None":
        """From `pairs` of files that meet in some formula; None unless all blocks are small."""
        if not pairs:
            return None
        first, second = np.hstack(pairs)
        graph = sparse.coo_array((np.ones(len(first)), (first, second)), (files, files))
        block = connected_components(graph, directed=False)[1].astype(np.int64)
        sizes = np.bincount(block)
        if sizes.max() > MOST_IN_BLOCK:
            return None
        order = np.argsort(block, kind="stable")
        position = np.empty(files, np.int64)
        position[order] = np.arange(files) - (np.cumsum(sizes) - sizes)[block[order]]
        return cls(block, position)

    @property
    def number(self) -> int:
        return int(self.block.max()) + 1

    @property
    def width(self) -> int:
        return int(self.position.max()) + 1

    def placement(self, x: Any) -> Any:
        """Tiers x files, from the coordinates of the blocks."""
        tiers = len(x) // self.width
        return x[self.position * tiers + np.arange(tiers)[:, None], self.block]

    def coordinates(self, b: Array) -> Array:
        x = np.zeros((self.width * len(b), self.number))
        x[self.position * len(b) + np.arange(len(b))[:, None], self.block] = b
        return x
