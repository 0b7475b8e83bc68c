"""Turn arguments into clean numbers, or say what is wrong with them."""

import math
import reprlib
from numbers import Real
from typing import Any, cast

import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array


def number(what: str, value: Any, *, least: float = 0.0, most: float = math.inf) -> float:
    """A finite number between `least` and `most`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{what} must be a number, not {reprlib.repr(value)}")
    if not abs(cast(float, value)) < 1.7e308:  # NaN too, and integers too large for a float
        raise InputError(f"{what} must be a finite number, not {reprlib.repr(value)}")
    result = float(value)
    if not least <= result <= most:
        raise InputError(f"{what} must {_range(least, most)}, but is {result:.10g}")
    return result


def positive(what: str, value: Any) -> float:
    result = number(what, value, least=-math.inf)
    if result <= 0:
        raise InputError(f"{what} must be greater than 0, but is {result:g}")
    return result


def whole(what: str, value: Any, *, least: int = 0, most: float = math.inf) -> int:
    is_fraction = isinstance(value, float) and math.isfinite(value) and not value.is_integer()
    if is_fraction or not number(what, value, least=least, most=most).is_integer():
        raise InputError(f"{what} must be a whole number, not {value}")
    return int(value)


def numbers(
    what: str, values: Any, *, ndim: int = 1, least: float = 0.0, most: float = math.inf
) -> Array:
    """A fresh, non-empty array of finite numbers between `least` and `most`."""
    shape = "a list of numbers" if ndim == 1 else "a table of numbers with rows of equal length"
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be {shape}, not {reprlib.repr(values)}") from None
    if array.size == 0:
        raise InputError(f"{what} is empty")
    if array.ndim != ndim:
        raise InputError(f"{what} must be {shape}, not {reprlib.repr(values)}")
    if isinstance(values, list) and (strays := {bool, str} & set(map(type, values))):
        at = next(at for at, value in enumerate(values) if type(value) in strays)
        number(f"{what}[{at}]", values[at])
    sound = np.isfinite(array) & (array >= least) & (array <= most)
    if not sound.all():
        where = np.unravel_index(np.argmin(sound), array.shape)
        number(f"{what}[{', '.join(map(str, where))}]", float(array[where]), least=least, most=most)
    return array


def is_flat(values: Any) -> bool:
    """Whether `values` looks like a list of numbers, rather than a list of rows."""
    try:
        return np.isscalar(next(iter(values)))
    except (TypeError, StopIteration):
        return True


def shares(what: str, values: Any) -> Array:
    """Weights on any scale, rescaled to sum to 1."""
    weights = numbers(what, values)
    if not weights.any():
        raise InputError(f"{what} is all zero; at least one weight must be positive")
    weights /= weights.max()  # the plain sum could overflow
    weights /= weights.sum()
    return weights


def distribution(what: str, values: Any) -> Array:
    """Probabilities that already sum to 1, up to rounding."""
    probabilities = numbers(what, values, least=-math.inf)
    is_noise = (probabilities < 0) & (probabilities > -1e-12)  # as an FFT leaves
    probabilities = numbers(what, np.where(is_noise, 0, probabilities))
    total = float(probabilities.sum())
    if abs(total - 1) > 1e-6:
        raise InputError(f"{what} must sum to 1, but sums to {total:.9g}")
    return probabilities / total


def _range(least: float, most: float) -> str:
    if most < math.inf:
        return f"lie between {least:.10g} and {most:.10g}"
    return "not be negative" if least == 0 else f"be at least {least:.10g}"


def tolerance(value: object) -> float:
    return number("tolerance", positive("tolerance", value), most=1)
