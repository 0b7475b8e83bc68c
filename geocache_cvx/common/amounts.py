"""Amounts of storage with a unit, such as "160 GB"."""

import re
import reprlib
import warnings
from typing import Any

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError, InputWarning
from geocache_cvx.common.values import Array

_PREFIXES = "KMGTPE"
_AMOUNT = re.compile(
    rf"\s*(?P<number>(\d+\.?\d*|\.\d+)(e[+-]?\d+)?)\s*((?P<prefix>[k{_PREFIXES}])(?P<binary>i)?)?B\s*"
)


def storage(what: str, given: Any, sizes: Array | None) -> float:
    """A number as it is, or text with a unit in bytes. `sizes` are those of the library."""
    if not isinstance(given, str):
        return checks.number(what, given)
    if (found := _AMOUNT.fullmatch(given)) is None:
        raise InputError(
            f'{what} must be a number, or bytes with a unit such as "160 GB" or "1.5 TiB", '
            f"not {reprlib.repr(given)}"
        )
    if sizes is None:
        raise InputError(
            f"{what} is {given!r}, but the library has no sizes; give it each file's size in "
            f"bytes, or give {what} as a number of files"
        )
    power = _PREFIXES.index(found["prefix"].upper()) + 1 if found["prefix"] else 0
    amount = checks.number(
        what, float(found["number"]) * (1024 if found["binary"] else 1000) ** power
    )
    if amount > sizes.sum():
        warnings.warn(
            f"{what} is {given!r}, which holds the whole library of {sizes.sum():,.10g} bytes; "
            "check that the sizes are in bytes",
            InputWarning,
            stacklevel=3,
        )
    return amount
