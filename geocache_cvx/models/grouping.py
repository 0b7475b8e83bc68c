"""Let files that are alike share one variable.

Files are ranked by their first gain. Equal ones merge exactly into *classes*; runs of classes
that are nearly equal form *groups*, which is an approximation that refinement makes good.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.curves import Curve

FEW = 200  # so few classes are quicker to solve once than to group and refine


@dataclass(frozen=True, eq=False)
class Classes:
    """The files worth storing, best first: each entry of `curve` stands for `copies` of them."""

    curve: Curve
    copies: Array
    rarity: Array  # -log of the first gain, so it rises
    order: Integers

    @classmethod
    def of(cls, curve: Curve, *, merge: bool) -> "Classes":
        order = _best_first(curve.gain(0.0))
        curve = replace(curve, floor=np.zeros(1)).take(order)
        differs = np.ones(len(order), bool)
        if merge:
            np.not_equal(curve.weight[1:], curve.weight[:-1], out=differs[1:])
            for shapes in curve.own_shapes().values():
                differs[1:] |= np.atleast_2d(np.diff(shapes) != 0).any(axis=0)
        if differs.all():
            copies = np.ones(len(order))
        else:
            starts = np.flatnonzero(differs)
            curve, copies = curve.take(starts), np.diff(starts, append=len(order)).astype(float)
        rarity = curve.gain(0.0)
        return cls(curve, copies, np.negative(np.log(rarity, out=rarity), out=rarity), order)

    def per_file(self, values: Array, out: Array) -> None:
        """Write one value per class into `out`, in the user's file order."""
        stored = values[: len(values) - np.argmax(values[::-1] > 0)]  # `out` is 0 to begin with
        if len(self.copies) < len(self.order):
            stored = np.repeat(stored, self.copies[: len(stored)].astype(int))
        out[self.order[: len(stored)]] = stored


def _best_first(gains: Array) -> Integers:
    """The positions of the positive gains, by falling gain.

    Positive floats sort as their bits do. Sorting those, with each position in the lowest bits, is
    several times quicker than argsort; it can misplace only near ties, which are then put right.
    """
    count, spare = np.count_nonzero(gains), np.uint64(2 ** len(gains).bit_length() - 1)
    keys = ~gains.view(np.uint64)
    keys &= ~spare
    keys |= np.arange(len(gains), dtype=np.uint64)
    keys.sort()
    keys &= spare
    order = keys.view(np.int64)
    ranked = gains[order]
    if (ranked[1:] > ranked[:-1]).any():
        order = order[np.argsort(-ranked, kind="stable")]
    return order[:count]


@dataclass(frozen=True, eq=False)
class Groups:
    """Group g holds the classes from edges[g] up to edges[g + 1]."""

    classes: Classes
    edges: Integers

    @classmethod
    def coarse(cls, classes: Classes, capacities: Array, *, merge: bool) -> "Groups":
        """Even steps in log rank and in log gain, and an edge where each cache would end."""
        count, rarity = len(classes.copies), classes.rarity
        if count <= FEW or not merge:
            return cls(classes, np.arange(count + 1))
        files = np.cumsum(classes.copies)
        ends = np.searchsorted(files, capacities)
        # The very top files start as one group: tiny groups beside huge ones slow SCS to a crawl.
        head = int(np.searchsorted(files, capacities.min() / 10))
        by_gain = np.searchsorted(rarity, np.linspace(rarity[head], rarity[-1], 24))
        by_rank = np.geomspace(max(head, 1), count, 24).round().astype(int)
        return cls(classes, np.unique(np.concatenate([[0, count], by_gain, by_rank, ends + 1])))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def exact(self) -> bool:
        return len(self) == len(self.classes.copies)

    def total(self, values: Array) -> Array:
        """Sum a value of each class over the files of each group."""
        merged = len(self.classes.copies) < len(self.classes.order)
        weighted = values * self.classes.copies if merged else values
        return np.add.reduceat(weighted, self.edges[:-1], axis=-1)

    @cached_property
    def sizes(self) -> Array:
        return np.add.reduceat(self.classes.copies, self.edges[:-1])

    @cached_property
    def rarity(self) -> Array:
        return self.total(self.classes.rarity) / self.sizes

    @cached_property
    def curve(self) -> Curve:
        """One file of each group. Its gain is the geometric mean, which for an exponential makes
        the group behave exactly as its files do, as long as none of them is at 0 or 1.
        """
        if self.exact:
            return self.classes.curve
        mean = self.classes.curve.mapped(lambda values: self.total(values) / self.sizes)
        return replace(mean, weight=np.exp(-self.rarity) / mean.shape(0.0, 1))

    def expanded(self, b: Array, reach: Array) -> Array:
        """One column per class from one per group.

        Within a group b is tilted towards the better files, by the amount that equals out their
        gains, as far as [0, 1] allows. A tilt about the mean leaves every row's sum as it was.
        """
        if self.exact:
            return b
        rarity = self.classes.rarity
        radius = np.maximum(
            self.rarity - rarity[self.edges[:-1]], rarity[self.edges[1:] - 1] - self.rarity
        )
        room = np.minimum(b, 1 - b)
        dose = np.minimum(reach @ b, reach.sum() * (1 - 1e-9))
        stiffness = self.curve.shape(dose, 2) / np.maximum(self.curve.shape(dose, 1), 1e-300)
        tilt = room / np.maximum(np.maximum(stiffness * (reach @ room), radius), 1e-6)
        columns = np.zeros((len(b), len(rarity)))
        for group in np.flatnonzero(b.any(axis=0)):
            part = slice(*self.edges[group : group + 2])
            np.multiply(tilt[:, [group]], self.rarity[group] - rarity[part], out=columns[:, part])
            columns[:, part] += b[:, [group]]
            np.clip(columns[:, part], 0, 1, out=columns[:, part])
        return columns

    def refined(self, blame: Array, allowed: float) -> "Groups":
        """Split the groups that account for the gap, until the others together are `allowed`."""
        blame = np.where(np.diff(self.edges) > 1, np.maximum(blame, 0), 0)
        by_blame = np.argsort(blame)
        guilty = by_blame[np.cumsum(blame[by_blame]) > allowed / 4]
        rarity, cuts = self.classes.rarity, [self.edges]
        for group in guilty:
            start, stop = self.edges[group : group + 2]
            # The loss in a group falls at least with the cube of its width.
            pieces = int(np.clip(2 * np.cbrt(blame[group] * len(guilty) / allowed), 2, 16))
            levels = np.linspace(rarity[start], rarity[stop - 1], pieces + 1)[1:-1]
            cuts += [start + np.searchsorted(rarity[start:stop], levels), (start + stop)[None] // 2]
        return Groups(self.classes, np.unique(np.concatenate(cuts)))
