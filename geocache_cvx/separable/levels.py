"""Bound a million files by a few thousand.

Files of one *kind* have the same data inside their formulas, and their weights are the same mix of
two numbers: a value, such as the popularity, and a size. The least that such a file pays is concave
in its weights. So a chord between two *levels*, which are files of that kind with a higher and a
lower value per size, lies below it. Each level then stands in for its share of the files near it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array, Integers, Mask
from geocache_cvx.separable.aggregated import AggregatedProblem
from geocache_cvx.separable.chords import Chords
from geocache_cvx.separable.separable import DenseSum, Separable, SparseSum

_DROPPED_BITS = 4  # two ratios count as equal if they differ only in these, which is rounding
_SAMPLE = 2_000  # files that tell which weights are the value; no bound depends on that


class Ranking(NamedTuple):
    """The files in an `order`: kind by kind, and by falling value per size.

    `starts` is true at the first file of each kind, and `ratio` and `size` follow the order too.
    `is_apart` is by file: true for the foremost, and for those that totals single out.
    """

    order: Integers
    starts: Mask
    ratio: Array
    size: Array
    is_apart: Mask

    @classmethod
    def of(cls, separable: Separable, size: Array, head: int) -> "Ranking":
        """`size` is the room that each file takes. The `head` files of most value stay alone."""
        files = separable.files
        dense = [each.weights for each in separable.sums if isinstance(each, DenseSum)]
        weights = [np.broadcast_to(each, files) for each in dense]
        value = max([size, *weights], key=lambda each: _variety(each, size))
        value = -value if value.sum() < 0 else value  # a gain enters a loss with its sign turned
        ratio = value / size

        is_apart = np.zeros(files, bool)
        is_apart[np.argpartition(-np.abs(value), min(head, files) - 1)[:head]] = True
        for each in separable.sums:
            if isinstance(each, SparseSum):
                is_apart[each.files] = True
        apart = np.flatnonzero(is_apart)
        alone = np.zeros(files, np.int64)
        alone[apart[np.argsort(-ratio[apart], kind="stable")]] = np.arange(-len(apart), 0)
        keys = [*_keys(separable, weights, value, size), alone]
        keys = [key for key in keys if (key != key[0]).any()]
        order = np.lexsort([-ratio, *keys])
        starts = np.arange(files) == 0
        for key in keys:
            ranked = key[order]
            starts[1:] |= ranked[1:] != ranked[:-1]
        return cls(order, starts, ratio[order], np.asarray(size[order], float), is_apart)

    @property
    def alone(self) -> Mask:
        """The files that are a kind of their own."""
        return np.asarray(self.starts & np.append(self.starts[1:], True))

    def levels(self, count: int) -> Integers:
        """About so many positions in the order, besides the highest and the lowest of each kind."""
        firsts = np.flatnonzero(self.starts | np.append(True, np.diff(self.ratio) != 0))
        if len(firsts) <= count + self.is_apart.sum():
            return firsts
        ratio = self.ratio[firsts]
        starts = self.starts[firsts]
        # A chord errs by the value under it times its squared length. This spacing evens that out.
        steps = np.abs(np.diff(ratio)) / (np.abs(ratio[1:]) + np.abs(ratio[:-1])).clip(ALMOST_ZERO)
        values = np.abs(ratio) * np.add.reduceat(self.size, firsts)
        lengths = np.cumsum(np.cbrt(steps**2 * values[1:]) * ~starts[1:])
        marks = np.floor(lengths / max(lengths[-1], ALMOST_ZERO) * count)
        is_level = starts | np.append(starts[1:], True)
        is_level[1:] |= np.diff(marks, prepend=0) > 0
        return np.asarray(firsts[is_level])

    def chords(self, levels: Integers) -> Chords:
        """Each file, in the order, between the one of `levels` at or above it and the next."""
        above = np.repeat(np.arange(len(levels)), np.diff(levels, append=len(self.order)))
        return Chords.of(self.ratio[levels], self.ratio, above)

    def masses(self, levels: Integers) -> Array:
        """The size of the files that each of `levels` stands in for."""
        return self.chords(levels).masses(self.size)

    def relaxed(self, files: AggregatedProblem, levels: Integers) -> AggregatedProblem:
        """A relaxation of `files` on `levels`: at any prices, its least cost is no higher."""
        members = self.order[levels]
        copies = self.masses(levels) / self.size[levels]
        position = np.zeros(len(self.order), np.int64)
        position[members] = np.arange(len(members))
        sums = [
            each._replace(weights=copies * np.broadcast_to(each.weights, len(position))[members])
            if isinstance(each, DenseSum)
            else each._replace(files=position[each.files])
            for each in files.sums
        ]
        return replace(files, members=members, sums=sums)


def _keys(separable: Separable, weights: list[Array], value: Array, size: Array) -> Iterator[Array]:
    """Arrays in which the files of one kind agree."""
    yield from separable.inner_data()
    yield from (
        local.files.astype(float)
        for local in separable.local_constraints
        if local.files is not None
    )
    for each in weights:
        is_by_value = _variety(each, value) < _variety(each, size) and not each[value == 0].any()
        base = value if is_by_value else size
        ratio = np.divide(each, base, out=np.zeros(len(each)), where=base != 0)
        yield _evened(ratio, base != 0)


def _evened(ratio: Array, matters: Mask) -> Array:
    """`ratio` without its rounding errors."""
    usual = ratio[np.argmax(matters)]
    is_usual = np.abs(ratio - usual) <= 2**_DROPPED_BITS * np.spacing(abs(usual))
    return np.where(is_usual | ~matters, usual, _shortened(ratio))


def _shortened(numbers: Array) -> Array:
    bits = np.ascontiguousarray(numbers, float).view(np.int64) + 2 ** (_DROPPED_BITS - 1)
    return np.asarray((bits >> _DROPPED_BITS << _DROPPED_BITS).view(float))


def _variety(weights: Array, base: Array) -> int:
    """How many different multiples of `base` there are, in a sample of the files."""
    step = len(base) // _SAMPLE + 1
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(weights[::step] / base[::step], posinf=0, neginf=0)
    return len(np.unique(_evened(ratios, base[::step] != 0)))
