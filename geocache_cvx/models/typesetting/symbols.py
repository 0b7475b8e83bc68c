"""The letters that stand for variables, long data and parts of a formula, and what each means."""

import hashlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import chain, count
from typing import Any

import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array
from geocache_cvx.models.typesetting.formulas import GREEK, Formula, digits, number, words
from geocache_cvx.models.typesetting.indices import LETTERS, Index, Loops, compact

DATA, PARTS, VARIABLES, FUNCTIONS = "cdwqr", "uv", "xyz", "fg"
_RESERVED = {*"abempsG", *LETTERS}
_MOST_FILLED_IN = 1_000_000  # entries of a sparse matrix whose values are looked at
_SAME = 1e-12  # relative: data that are a multiple of the popularity, but for rounding


class Symbols:
    """`known` has the per-file data that have a letter of their own, each with its meaning."""

    def __init__(self, loops: Loops, known: Mapping[str, tuple[Array, str]]) -> None:
        self.legend: dict[str, str] = {}  # by the symbol
        self._loops = loops
        self._known = known
        self._given: dict[Hashable, str] = {}

    def for_variable(self, key: Hashable, name: str) -> str:
        """The user's own `name`, if no reader would take it for something else."""
        symbol = f"\\{name}" if name in GREEK else words(name)
        if len(name) == 1 and name.isascii() and name.isalpha():
            symbol = rf"\mathsf{{{name}}}" if name in _RESERVED else name
        while symbol in self._given.values():
            symbol = f"{{{symbol}'}}"
        return self._given.setdefault(key, f"{{{symbol}}}" if symbol.endswith("_") else symbol)

    def fresh(self, key: Hashable, letters: str) -> str:
        if key not in self._given:
            more = (f"{letters[0]}^{{({number})}}" for number in count(2))
            taken = set(self._given.values())
            self._given[key] = next(each for each in chain(letters, more) if each not in taken)
        return self._given[key]

    def entry(self, symbol: str, index: Index, shape: Sequence[int]) -> Formula:
        """With a subscript for each axis that has several entries."""
        used = [each for each, length in zip(index, shape, strict=True) if length > 1]
        if not used:
            return Formula(f"{{{symbol}}}" if "^" in symbol else symbol)
        text = f"{symbol}_{{{','.join(map(self.subscript, used))}}}"
        return Formula(f"{{{text}}}" if "^" in symbol else text)

    def subscript(self, index: Any) -> str:
        if (regular := self._loops.subscript(index)) is not None:
            return regular
        positions = compact(index).reshape(-1) + 1
        symbol = self.fresh(_digest(positions), "J")
        first = ", ".join(map(str, positions[:4])) + r", \dots" * (len(positions) > 4)
        self.legend[symbol] = rf"{symbol} = ({first}){words(' lists positions')}"
        return f"{symbol}({','.join(loop.name for loop in self._loops.of(index))})"

    def data(self, entries: Any, index: Index) -> Formula:
        """The `entries` at that `index`: a number if they are all one, and otherwise a symbol."""
        if sparse.issparse(entries) and np.prod(entries.shape) <= _MOST_FILLED_IN:
            entries = entries.toarray()
        if not sparse.issparse(entries):
            chosen = np.asarray(entries[index])
            if np.all(chosen == chosen.flat[0]):
                return number(chosen.flat[0])
            if (known := self._known_multiple(chosen, index)) is not None:
                return known
        sign = -1 if entries.max() <= 0 else 1
        entries = sign * entries
        symbol = self.fresh(_digest(entries), DATA)
        lengths = r" \times ".join(str(length) for length in entries.shape if length > 1)
        ends = f"{digits(entries.min())}{words(' to ')}{digits(entries.max())}"
        self.legend[symbol] = (
            f"{symbol}{words(' is data: ')}{lengths}{words(' numbers from ')}{ends}"
        )
        shown = self.entry(symbol, index, entries.shape)
        return shown if sign > 0 else -shown

    def _known_multiple(self, chosen: Array, index: Index) -> Formula | None:
        for symbol, (values, meaning) in self._known.items():
            for files in _running(index, len(values)):
                theirs = np.broadcast_to(values[files], chosen.shape)
                factor = chosen.flat[theirs.argmax()] / (theirs.max() or 1)
                if np.allclose(chosen, factor * theirs, _SAME, 0):
                    self.legend[symbol] = f"{symbol}_j{words(f' is {meaning} of file ')}j"
                    body = f"{symbol}_{{{self.subscript(files)}}}"
                    return Formula(body, factor=float(f"{factor:.12g}"))
        return None


def _running(index: Index, files: int) -> Iterable[Any]:
    return (each for each in index if each.size > 1 and each.max() < files)


def _digest(entries: Any) -> bytes:
    """The same for the same numbers, wherever they are used."""
    parts = (entries.data, entries.indices) if sparse.issparse(entries) else (entries + 0,)
    lengths = [length for length in entries.shape if length > 1]
    return hashlib.sha256(
        b"".join([repr(lengths).encode(), *(x.tobytes() for x in parts)])
    ).digest()
