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
        losses = -curve.gain(0.0)
        order = np.argsort(losses)[: np.count_nonzero(losses)]
        curve = replace(curve, floor=np.zeros(1)).take(order)
        copies = np.ones(len(order))
        if merge and len(order) > 1:
            differs = np.diff(curve.weight) != 0
            for shapes in curve.own_shapes().values():
                differs |= np.atleast_2d(np.diff(shapes) != 0).any(axis=0)
            if not differs.all():
                starts = np.flatnonzero(np.append(True, differs))
                curve, copies = curve.take(starts), np.diff(starts, append=len(order)).astype(float)
        return cls(curve, copies, -np.log(curve.gain(0.0)), order)

    def per_file(self, values: Array, out: Array) -> None:
        """Write one value per class into `out`, in the user's file order."""
        merged = len(self.copies) < len(self.order)
        out[self.order] = np.repeat(values, self.copies.astype(int)) if merged else values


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
        ends = np.searchsorted(np.cumsum(classes.copies), capacities)
        by_gain = np.searchsorted(rarity, np.linspace(rarity[0], rarity[-1], 24))
        by_rank = np.geomspace(1, count, 24).round().astype(int)
        return cls(classes, np.unique(np.concatenate([[0, count], by_gain, by_rank, ends + 1])))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def exact(self) -> bool:
        return len(self) == len(self.classes.copies)

    def total(self, values: Array) -> Array:
        """Sum a value of each class over the files of each group."""
        return np.add.reduceat(values * self.classes.copies, self.edges[:-1], axis=-1)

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
        rarity, lengths = self.classes.rarity, np.diff(self.edges)
        radius = np.maximum(
            self.rarity - rarity[self.edges[:-1]], rarity[self.edges[1:] - 1] - self.rarity
        )
        room = np.minimum(b, 1 - b)
        dose = np.minimum(reach @ b, reach.sum() * (1 - 1e-9))
        stiffness = self.curve.shape(dose, 2) / np.maximum(self.curve.shape(dose, 1), 1e-300)
        tilt = room / np.maximum(np.maximum(stiffness * (reach @ room), radius), 1e-6)
        columns = np.repeat(tilt, lengths, axis=1)
        columns *= np.repeat(self.rarity, lengths) - rarity
        columns += np.repeat(b, lengths, axis=1)
        return np.asarray(np.clip(columns, 0, 1, out=columns))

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
