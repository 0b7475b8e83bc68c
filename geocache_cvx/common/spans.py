"""A length of log: so much time, such as "1d", or so many requests."""

import re
import reprlib
from datetime import timedelta
from typing import Any, NamedTuple

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError

_SECONDS = {"w": 604_800, "d": 86_400, "h": 3600, "min": 60, "s": 1}
_WORDS = {
    "week": "w",
    "day": "d",
    "hour": "h",
    "minute": "min",
    "m": "min",
    "second": "s",
    "sec": "s",
}
_SPAN = re.compile(r"\s*(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*([a-zA-Z]*)\s*")


class Span(NamedTuple):
    """`length` is in seconds if it `is_time`, and otherwise in requests."""

    length: float
    is_time: bool

    @classmethod
    def of(cls, what: str, given: Any) -> "Span":
        """A plain number is seconds."""
        if isinstance(given, timedelta):
            given = given.total_seconds()
        if not isinstance(given, str):
            return cls(checks.positive(what, given), True)
        found = _SPAN.fullmatch(given)
        unit = found[2].lower().removesuffix("s") or "s" if found and found[2] != "M" else ""
        unit = _WORDS.get(unit, unit)
        if not found or found[2] == "ms" or unit not in (*_SECONDS, "request"):
            raise InputError(
                f'{what} must be such as "30min", "6h", "1d", "2w" or "5000 requests", '
                f"not {reprlib.repr(given)}"
            )
        length = checks.positive(what, float(found[1]))
        return cls(length * _SECONDS.get(unit, 1), unit != "request")

    def __str__(self) -> str:
        if not self.is_time:
            return f"{max(round(self.length), 1)} requests"
        unit = next((unit for unit in ("d", "h", "min") if self.length >= _SECONDS[unit]), "s")
        return f"{self.length / _SECONDS[unit]:.6g}{unit}"
