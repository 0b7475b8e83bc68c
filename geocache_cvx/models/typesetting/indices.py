"""Running indices. An index is an array with an axis for each open loop, counted from the right."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, count, pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from geocache_cvx.common.values import Integers

Index = tuple[Integers, ...]  # one for each axis of a node
T = TypeVar("T")

LETTERS = "iknlj"
_WRITTEN_OUT = 4  # entries; a longer axis gets a running index
_MOST_LISTED = 10  # parts of a list; of more, the middle is left out


class Loop(NamedTuple):
    """An index with that `name`, over a `span` of positions. A reader counts those from 1."""

    name: str
    span: range
    positions: Integers

    @property
    def limits(self) -> str:
        return f"_{{{self.name}={self.span.start + 1}}}^{{{self.span.stop}}}"

    @property
    def between(self) -> str:
        return rf"{self.span.start + 1} \le {self.name} \le {self.span.stop}"

    @property
    def values(self) -> str:
        return rf"{self.name} = {self.span.start + 1}, \dots, {self.span.stop}"


class _Uneven(Exception):
    """A `loop` has no one formula, but each of some `spans` of it may."""

    def __init__(self, loop: Loop, spans: list[range]) -> None:
        self.loop = loop
        self.spans = spans


class Loops:
    """The loops that are open, outermost first."""

    def __init__(self, files: int) -> None:
        self.files = files
        self.open: list[Loop] = []

    def over(
        self, shape: Sequence[int], body: Callable[[Index], T], index: Index = ()
    ) -> list[tuple[list[Loop], T | None]]:
        """The `body` at every entry of that `shape`, in pieces, each with the loops that it needs.

        None stands for the pieces that are left out.
        """
        if len(index) == len(shape):
            return [([], body(index))]
        length = shape[len(index)]
        is_short = length <= _WRITTEN_OUT and length != self.files
        spans = [range(at, at + 1) for at in range(length)] if is_short else [range(length)]
        waiting: list[range | None] = list(spans)
        found: list[tuple[list[Loop], T | None]] = []
        while waiting:
            span = waiting.pop(0)
            if span is None:
                found.append(([], None))
            elif len(span) == 1:
                found += self.over(shape, body, (*index, np.array(span.start)))
            else:
                with self.opened(span, name="j" * (length == self.files)) as loop:
                    try:
                        inner = self.over(shape, body, (*index, loop.positions))
                        found += [([loop, *loops], each) for loops, each in inner]
                    except _Uneven as uneven:
                        if uneven.loop is not loop:
                            raise
                        waiting[:0] = abridged(uneven.spans)
        return found

    @contextmanager
    def opened(self, span: range, *, name: str = "") -> Iterator[Loop]:
        """With that `name` if it is free."""
        taken = {loop.name for loop in self.open}
        names = chain(name, LETTERS, (f"i_{{{number}}}" for number in count(1)))
        positions = np.array(span).reshape((-1,) + (1,) * len(self.open))
        self.open.append(Loop(next(each for each in names if each not in taken), span, positions))
        try:
            yield self.open[-1]
        finally:
            self.open.pop()

    def of(self, index: Integers) -> list[Loop]:
        """Those on which an `index` depends."""
        lengths = compact(index).shape[::-1]
        return [loop for loop, length in zip(self.open, lengths, strict=False) if length > 1]

    def the_one(self, choice: Integers) -> int:
        """The value that `choice` has throughout. Where it has several, a loop is split."""
        choice = compact(choice)
        for loop in self.of(choice)[:1]:
            rows = np.moveaxis(choice, -1 - self._depth(loop), 0).reshape(len(loop.span), -1)
            ends = [0, *(np.flatnonzero(np.diff(rows, axis=0).any(axis=1)) + 1), len(rows)]
            raise _Uneven(loop, [loop.span[start:stop] for start, stop in pairwise(ends)])
        return int(choice.item())

    def subscript(self, index: Integers) -> str | None:
        """Such as 3, j or 2i+1, counting from 1. None if it is not that regular."""
        rest = compact(index) + 1
        terms = []
        for loop in self.of(rest):
            step = int(np.diff(rest, axis=-1 - self._depth(loop)).flat[0])
            rest = compact(rest - step * (loop.positions + 1))
            terms.append(f"{step:+}".removesuffix("1" if abs(step) == 1 else "") + loop.name)
        if rest.size > 1:
            return None
        offset = f"{rest.item():+}" if rest.item() else ""
        return ("".join(terms) + offset).removeprefix("+")

    def _depth(self, loop: Loop) -> int:
        return loop.positions.ndim - 1


def abridged(parts: Sequence[T]) -> list[T | None]:
    return list(parts) if len(parts) <= _MOST_LISTED else [*parts[:2], None, parts[-1]]


def compact(array: Integers) -> Integers:
    """With length 1 along the axes on which it does not change."""
    array = np.asarray(array)
    for axis in range(array.ndim):
        if np.all(array == (first := array.take([0], axis))):
            array = first
    return array


def flat(index: Index, shape: Sequence[int]) -> Integers:
    position = np.array(0)
    for each, length in zip(index, shape, strict=True):
        position = position * length + each
    return position


def unflat(position: Integers, shape: Sequence[int]) -> Index:
    return tuple(map(compact, np.unravel_index(position, tuple(shape)))) if shape else ()


def spread(index: Index, shape: Sequence[int]) -> Index:
    """The index into an argument of that `shape`, which is broadcast."""
    padded = (np.array(0),) * (len(shape) - len(index)) + index
    last = padded[len(padded) - len(shape) :]
    return tuple(each if n > 1 else np.array(0) for each, n in zip(last, shape, strict=True))
