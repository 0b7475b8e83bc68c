"""The files that users ask for."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError, located, suggestion
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Array, Integers, Value


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Library(Value):
    """The files that users ask for, in the user's order.

    Parameters
    ----------
    popularity : list of float
        How often each file is asked for, on any scale. It is rescaled to sum to 1.
    names : list of str, optional
        By default, the index of a pandas Series, or else "1", "2" and so on.
    sizes : list of float, optional
        Each file's size, in the unit of the capacities. By default, every file takes 1.

    Examples
    --------
    >>> geo.Library([3, 1], names=["news", "film"]).popularity.tolist()
    [0.75, 0.25]
    """

    popularity: Array
    sizes: Array | None
    _names: tuple[str, ...] | None
    _exponent: float | None = field(default=None, compare=False)  # lets a sweep vary it
    _origin: str | None = field(default=None, compare=False)  # how its table was read

    def __init__(
        self,
        popularity: ArrayLike,
        *,
        names: Iterable[str] | None = None,
        sizes: ArrayLike | None = None,
    ) -> None:
        with suppress(TypeError):  # what has no length is refused below
            limits.FILES.check(len(popularity))  # type: ignore[arg-type]
        self._set(popularity=checks.shares("popularity", popularity), sizes=None, _names=None)
        if (names := labels_of(popularity) if names is None else names) is not None:
            self._set(_names=_distinct_names(names, len(self)))
        if sizes is not None:
            self._set(sizes=self.per_file("sizes", sizes))
            if self.sizes is not None and not self.sizes.all():
                raise InputError(f"sizes[{self.sizes.argmin()}] must be greater than 0")

    @classmethod
    def zipf(cls, exponent: float, files: int) -> "Library":
        """The j-th most popular file is asked for in proportion to j ** -exponent.

        Parameters
        ----------
        exponent : float
            0 makes all files equally popular; real libraries are near 0.8.
        files : int
            How many there are.

        Returns
        -------
        Library
        """
        exponent = checks.number("the Zipf exponent", exponent)
        limits.FILES.check(checks.whole("files", files, least=1))
        library = cls(np.arange(1.0, files + 1) ** -exponent)
        library._set(_exponent=exponent)
        return library

    def perturbed(self, *, snr: float, seed: int = 0) -> "Library":
        """The paper's perturbed popularity: (a_j + Z_j)^+, with Z_j normal.

        Parameters
        ----------
        snr : float
            How far Z_j lies below a_j, in decibels.
        seed : int, default 0
            The same seed gives the same noise.

        Returns
        -------
        Library
        """
        spread = 10 ** (-checks.number("snr", snr, least=-300, most=1000) / 20)
        noise = np.random.default_rng(checks.whole("seed", seed)).normal(0, spread, len(self))
        weights = np.maximum(self.popularity * (1 + noise), 0)
        if not weights.any():
            raise InputError("the noise took every weight to 0; raise snr or change the seed")
        return Library(weights, names=self._names, sizes=self.sizes)

    @property
    def given_names(self) -> tuple[str, ...] | None:
        """`names`, or None if the files are only numbered."""
        return self._names

    @property
    def exponent(self) -> float | None:
        """The Zipf exponent, if `zipf` made this library."""
        return self._exponent

    @property
    def origin(self) -> str | None:
        """Which columns it was read from, if it was."""
        return self._origin

    @property
    def names(self) -> tuple[str, ...]:
        """Each file's name."""
        return self._names or numbered(len(self))

    def file(self, file: int | str) -> int:
        """The position of a file.

        Parameters
        ----------
        file : int or str
            A position from 0, or a name.
        """
        if isinstance(file, str):
            if file not in self._positions:
                raise InputError(f"no file is named {file!r}; {suggestion(file, self._positions)}")
            return self._positions[file]
        if checks.whole("a file's position", file) >= len(self):
            raise InputError(f"there is no file at position {file}; the last is {len(self) - 1}")
        return int(file)

    def position_of(self, name: str) -> int | None:
        """The position of a file, or None if the library lacks it.

        Parameters
        ----------
        name : str
            A file's name.
        """
        if self._names is not None:
            return self._positions.get(name)
        is_numbered = name.isascii() and name.isdecimal() and name[0] != "0" and len(name) < 12
        return int(name) - 1 if is_numbered and int(name) <= len(self) else None

    def names_of(self, files: Integers) -> list[str]:
        """The names of some files.

        Parameters
        ----------
        files : array of int
            Positions from 0.
        """
        return [self._names[at] if self._names else str(at + 1) for at in files.tolist()]

    def files(self, files: Iterable[int | str]) -> Integers:
        """The positions of several files.

        Parameters
        ----------
        files : list of int or str
            Files, by position from 0 or by name.
        """
        listed: Any = files if isinstance(files, np.ndarray) else list(files)
        if isinstance(listed, np.ndarray) or set(map(type, listed)) == {int}:
            positions = np.asarray(listed)
            is_plain = positions.dtype.kind in "iu" and positions.ndim == 1
            if is_plain and ((positions >= 0) & (positions < len(self))).all():
                return positions.astype(np.int64)
        return np.array([self.file(file) for file in listed], np.int64)

    def per_file(self, what: str, values: "ArrayLike | Library") -> Array:
        """Some values as an array with one number for each file, none negative.

        Parameters
        ----------
        what : str
            What to call the values in an error.
        values : list, pandas Series or Library
            A Series or a library is matched by name, where it has names.
        """
        if isinstance(values, Library):
            labels = values._names if self._names else None
            values = values.popularity
        else:
            labels = labels_of(values)
        array = checks.numbers(what, values)
        if labels is not None:
            with located(f"{what} is matched by name"):
                positions = [*map(self.file, labels)]
            return np.asarray(np.bincount(positions, array, len(self)), float)
        if len(array) != len(self):
            raise InputError(f"{what} has {len(array):,} entries for {counted(len(self), 'file')}")
        return array

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def __str__(self) -> str:
        return counted(len(self), "file") + (f", {self._origin}" if self._origin else "")

    def __len__(self) -> int:
        return len(self.popularity)

    def __repr__(self) -> str:
        return (
            f"Library({counted(len(self), 'file')}{'' if self.sizes is None else ', with sizes'})"
        )


def with_origin(library: Library, origin: str | None) -> Library:
    """A fresh `library`, which now says how it was read."""
    vars(library)["_origin"] = origin
    return library


def labels_of(values: Any) -> tuple[str, ...] | None:
    """The index of a pandas Series, unless that merely counts its rows."""
    if not hasattr(values, "iloc"):
        return None
    index = values.index
    if index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index))):
        return None
    return tuple(map(str, index))


def numbered(count: int) -> tuple[str, ...]:
    """The names of things that were given none."""
    return tuple(map(str, range(1, count + 1)))


def _distinct_names(names: Iterable[str], files: int) -> tuple[str, ...]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"names must be a list with one name for each file, not {names!r}")
    texts = tuple(map(str, names))
    if len(texts) != files:
        raise InputError(f"names has {len(texts):,} entries for {counted(files, 'file')}")
    if len(set(texts)) < files:
        raise InputError(f"names holds {Counter(texts).most_common(1)[0][0]!r} more than once")
    return texts
