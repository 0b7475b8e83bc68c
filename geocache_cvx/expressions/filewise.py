"""Arrays in which every entry is some formula, taken at some file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.separable.formulas import Applied, Data, Evaluation, Formula

MOST_ROWS = 64  # of an array that is handled row by row
_FEW = 32  # files that cost less as totals of their own than as a pattern in all files
_FEW_OF_ALL = 4  # a smaller part of the library is not worth a pass over all of it


class NotSeparable(Exception):
    """An operation that ties files together as formulas and totals cannot express.

    If it only joins them entry by entry, `pairs` has a column for each two files that meet.
    """

    def __init__(self, pairs: Integers | None = None) -> None:
        self.pairs = pairs


@dataclass(frozen=True, eq=False)
class Filewise:
    """An array of formulas, each taken at one file.

    Entry i is `formulas[formula[i]]` at file `file[i]`, in a library of so many `files`.

    Both index arrays have the array's shape, and are mostly broadcast views that take no memory.
    """

    formulas: tuple[Formula, ...]
    formula: Integers
    file: Integers
    files: int

    @classmethod
    def of(cls, formulas: Sequence[Formula], shape: tuple[int, ...], axis: int) -> "Filewise":
        """An array whose `axis` runs over all files, with one of `formulas` in each line of it."""
        across = [1 if index == axis else length for index, length in enumerate(shape)]
        along = [length if index == axis else 1 for index, length in enumerate(shape)]
        formula = np.arange(len(formulas)).reshape(across)
        file = np.arange(shape[axis])
        spread = np.broadcast_to(formula, shape), np.broadcast_to(file.reshape(along), shape)
        return cls(tuple(formulas), *spread, shape[axis])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.file.shape

    @property
    def is_small(self) -> bool:
        """Whether it concerns so few files that each is best given a total of its own."""
        return self.file.size <= _FEW and 2 * self.file.size < self.files

    @property
    def has_one_file_per_column(self) -> bool:
        return len(self.file) <= MOST_ROWS and len(compact(self.file)) == 1

    def arranged(self, arrange: Callable[[Integers], Any]) -> "Filewise":
        """The same entries, moved as `arrange` moves those of any array."""
        moved = (np.asarray(arrange(each), np.int64) for each in (self.formula, self.file))
        return Filewise(self.formulas, next(moved), next(moved), self.files)

    def rows(self) -> list["Filewise"]:
        pairs = zip(self.formula, self.file, strict=True)
        return [Filewise(self.formulas, formula, file, self.files) for formula, file in pairs]

    def values(self, point: Evaluation) -> Array:
        """The entries, at a `point` that has every file."""
        entries = np.empty(self.shape)
        for formula, where, files in self.lines():
            line = at_files(formula, point, files, self.files)
            entries[where] = line.reshape(entries[where].shape)
        return entries

    def gathered(self, read: Callable[[Applied], Array]) -> Array:
        """What `read` gives for each entry's function, at that entry's file.

        Every entry must be a single function. `read` returns an array whose last axis runs over all
        files. In the result, the axes of this array take the place of that one.
        """
        entries = np.empty(0)
        for formula, where, files in self.lines():
            (node,) = formula.terms
            assert isinstance(node, Applied)
            line = np.moveaxis(read(node)[..., files], -1, 0)
            entries = entries if entries.size else np.empty((*self.shape, *line.shape[1:]))
            entries[where] = line.reshape(entries[where].shape)
        own = range(len(self.shape))
        return np.moveaxis(entries, own, [axis - len(own) for axis in own])

    def lines(self) -> Iterator[tuple[Formula, Any, Integers]]:
        """Sets of entries with one formula: the formula, an index to them, and their files."""
        for where in _lines(compact(self.formula), self.file):
            formula = self.formulas[np.ravel(compact(self.formula[where]))[0]]
            yield formula, where, np.atleast_1d(self.file[where])


def at_files(formula: Formula, point: Evaluation, chosen: Integers, files: int) -> Array:
    """`formula` at the `chosen` ones of all the `files` of `point`."""
    if _FEW_OF_ALL * len(chosen) >= files:
        return np.asarray(np.broadcast_to(point.of(formula), files)[chosen])
    own = Evaluation([row[chosen] for row in np.asarray(point.x)], point.shared, chosen)
    return np.broadcast_to(own.of(formula), len(chosen))


def joined(arrays: Sequence[Filewise], join: Callable[[list[Integers]], Any]) -> Filewise:
    """The entries of several arrays, put together as `join` puts any arrays together."""
    if len(arrays) == 1:
        return arrays[0].arranged(lambda each: join([each]))
    firsts = np.cumsum([0, *(len(array.formulas) for array in arrays)])
    formula = join([array.formula + first for array, first in zip(arrays, firsts, strict=False)])
    file = join([array.file for array in arrays])
    formulas = tuple(each for array in arrays for each in array.formulas)
    return Filewise(
        formulas, np.asarray(formula, np.int64), np.asarray(file, np.int64), arrays[0].files
    )


def mapped(combine: Callable[..., Formula], operands: Sequence[Filewise | Array]) -> Filewise:
    """`combine` entry by entry. It is given a constant as a formula that is all offset."""
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    arrays = [operand for operand in operands if isinstance(operand, Filewise)]
    first = compact(arrays[0].file)
    files = arrays[0].files
    code = np.zeros((1,) * len(shape), np.int64)
    for array in arrays:
        if array.file is not arrays[0].file and (compact(array.file) != first).any():
            raise NotSeparable(np.hstack([_pairs(arrays[0], other) for other in arrays[1:]]))
        code = code * len(array.formulas) + compact(array.formula)
    file = np.broadcast_to(first, shape)
    formulas: list[Formula] = []
    lines = list(_lines(code, file))
    numbers = np.zeros(_shape_of_lines(lines, shape), np.int64)
    for where in lines:
        parts = [_formula_at(operand, where, file, files) for operand in operands]
        numbers[where] = len(formulas)
        formulas.append(combine(*parts))
    return Filewise(tuple(formulas), np.broadcast_to(numbers, shape), file, files)


def _formula_at(operand: Filewise | Array, where: Any, file: Integers, files: int) -> Formula:
    """What `operand` is along one line of an array whose entries belong to `file`."""
    if isinstance(operand, Filewise):
        numbers = np.broadcast_to(operand.formula, file.shape)[where]
        return operand.formulas[int(np.ravel(compact(numbers))[0])]
    values = np.broadcast_to(operand, file.shape)[where]
    return Formula(offset=per_file(values, file[where], files))


def _pairs(one: Filewise, other: Filewise) -> Integers:
    return np.array([each.ravel() for each in np.broadcast_arrays(one.file, other.file)])


def per_file(values: Array, chosen: Integers, files: int) -> Data:
    """`values` of the `chosen` files as data for all of them."""
    if (alike := compact(values)).size == 1:
        return float(alike.item())
    if is_every_file(chosen, files):
        return values
    data = np.zeros(files)
    data[chosen] = values
    if (data[chosen] != values).any():  # a file stands twice, with different data
        raise NotSeparable
    return data


def is_every_file(chosen: Integers, files: int) -> bool:
    return len(chosen) == files and bool((chosen[1:] > chosen[:-1]).all())


def compact(array: NDArray[Any]) -> NDArray[Any]:
    """`array` with length 1 along every axis on which it does not change."""
    array = np.asarray(array)
    for axis, length in enumerate(array.shape):
        leading = (slice(None),) * axis
        first = array[(*leading, slice(0, 1))]
        last = array[(*leading, slice(length - 1, length))]
        if not array.strides[axis] or ((first == last).all() and (array == first).all()):
            array = first
    return array


def _lines(code: Integers, file: Integers) -> Iterator[Any]:
    """Indices to sets of entries that have one `code`: whole lines along the files, if possible."""
    varies = [length > 1 for length in compact(file).shape]
    if sum(varies) == 1 and code.shape[axis := varies.index(True)] == 1:
        across = (*file.shape[:axis], *file.shape[axis + 1 :])
        if np.prod(across) <= MOST_ROWS:
            return ((*at[:axis], slice(None), *at[axis:]) for at in np.ndindex(*across))
    if not file.ndim:
        return iter([()])
    if len(codes := np.unique(code)) > MOST_ROWS:
        raise NotSeparable
    if not any(varies) and file.size <= MOST_ROWS:  # one file, whose entries may differ in data
        return np.ndindex(*file.shape)
    return (np.nonzero(np.broadcast_to(code == each, file.shape)) for each in codes)


def _shape_of_lines(lines: list[Any], shape: tuple[int, ...]) -> tuple[int, ...]:
    pairs = zip(lines[0], shape, strict=True)
    return tuple(1 if isinstance(index, slice) else length for index, length in pairs)
