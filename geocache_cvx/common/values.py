"""Immutable values: read-only arrays and mappings that compare, pickle and print."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

from geocache_cvx.common.tables import Part, as_html, as_text

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
V = TypeVar("V")
ALMOST_ZERO = 1e-300  # keeps a divisor or a size above 0, and changes no other number


class FrozenMap(dict[str, V]):
    """A dict that cannot be changed."""

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("this mapping is read-only; copy it with dict(...)")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


class ByTier(FrozenMap[float]):
    """One number per tier, by the tier's name or position."""

    def __missing__(self, key: object) -> float:
        if isinstance(key, int | np.integer):
            return list(self.values())[key]
        raise KeyError(key)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(list(self.values()), dtype=dtype)


class Value:
    """Base of the frozen dataclasses that hold arrays. Declare them with `eq=False`."""

    def __post_init__(self) -> None:
        self._set(**vars(self))

    def _set(self, **values: object) -> None:
        vars(self).update({name: _freeze(value) for name, value in values.items()})

    def __setstate__(self, state: dict[str, object]) -> None:
        self._set(**state)  # pickle forgets that an array was read-only

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            _same(getattr(self, field.name), getattr(other, field.name))
            for field in fields(self)  # type: ignore[arg-type]
            if field.compare
        )

    def __hash__(self) -> int:
        return hash(type(self))


class Report(Value):
    """A result with a summary for people: its `str`, and the same tables in a notebook."""

    def _parts(self) -> list[Part]:
        return [repr(self)]

    def __str__(self) -> str:
        return as_text(self._parts())

    def _repr_mimebundle_(self, **wanted: Any) -> dict[str, str]:
        parts = self._parts()
        return {"text/plain": as_text(parts), "text/html": as_html(parts)}


def distinct_rows(columns: Iterable[NDArray[Any]]) -> tuple[Integers, Integers]:
    """Where each distinct row of these columns first stands, and which of them each row is."""
    first = labels = np.zeros(1, np.int64)
    for column in columns:
        values, codes = np.unique(column, return_inverse=True)
        combined = labels * len(values) + codes
        _, first, labels = np.unique(combined, return_index=True, return_inverse=True)
    return first, labels


def _freeze(value: object) -> object:
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, dict):
        kind = type(value) if isinstance(value, FrozenMap) else FrozenMap
        return kind({key: _freeze(entry) for key, entry in value.items()})
    elif isinstance(value, list):
        return tuple(value)
    elif _is_of_arrays(value):
        return tuple(map(_freeze, value))  # type: ignore[call-overload]
    return value


def _same(left: Any, right: Any) -> bool:
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return bool(np.array_equal(left, right))
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(_same(left[key], right[key]) for key in left)
    if _is_of_arrays(left) and _is_of_arrays(right):
        return len(left) == len(right) and all(map(_same, left, right))
    return bool(left == right)


def _is_of_arrays(value: object) -> bool:
    return isinstance(value, tuple) and bool(value) and isinstance(value[0], np.ndarray)
