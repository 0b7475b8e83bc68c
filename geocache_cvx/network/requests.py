"""A log of requests, in order."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError, InputWarning
from geocache_cvx.common.spans import Span
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Array, Mask, Value
from geocache_cvx.network.library import Library
from geocache_cvx.network.points import Points

_STRAY_SHARE = 0.01  # of a log, at either end; or in a short one,
_FEW_STRAYS = 3  # so many requests
_STRAY_GAP = 10  # times the longest pause among the others, and at least
_DAY = 86_400
_FIRST_DATE, _LAST_DATE = 1e8, 1e11  # seconds: the years 1973 and 5138


@dataclass(frozen=True, eq=False)
class CodedNames(Value):
    """A column of names, as each row's position among the distinct `names`."""

    codes: Any
    names: tuple[str, ...]

    @classmethod
    def of(cls, given: Any) -> "CodedNames":
        if isinstance(given, CodedNames):
            return given
        import pandas as pd

        if isinstance(given, str) or not isinstance(given, Iterable):
            raise InputError(f"expected a list with a name for each request, not {given!r:.60}")
        cells = given if isinstance(given, np.ndarray) else np.array([*map(str, given)], object)
        codes, names = pd.factorize(cells, use_na_sentinel=False)
        return cls(codes.astype(np.int32), tuple(map(str, names.tolist())))

    def in_order(self, order: Any) -> "CodedNames":
        """In that `order`, and numbered by first appearance: a code tells nothing of later rows."""
        import pandas as pd

        codes, old = pd.factorize(self.codes[order])
        return CodedNames(codes.astype(np.int32), tuple(self.names[at] for at in old.tolist()))


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Requests(Value):
    """A log of requests, sorted stably by time. This is what `read_requests` returns.

    Parameters
    ----------
    items : list
        The name of the file that each request asks for.
    times : list of float, optional
        Each request's time in seconds. By default, the requests keep their order.
    sizes : mapping of str to float, optional
        Each file's size, by its name.
    stations, users : list, optional
        The name of the station that each request came to, or of the user who made it.
    positions : Points, optional
        Where each request was made. Give at most one of these three.

    Attributes
    ----------
    names : tuple of str
        The files, in the order of their first request.
    files : array of int
        Each request's file, by its position in `names`.
    times, sizes : array or None
        For each request, and for each file.
    """

    names: tuple[str, ...]
    files: Any
    times: Array | None
    sizes: Array | None
    _origin: str | None  # "station", "user" or "position"
    _places: Any

    def __init__(
        self,
        items: Iterable[Any] | CodedNames,
        *,
        times: ArrayLike | None = None,
        sizes: Mapping[str, float] | None = None,
        stations: Iterable[Any] | None = None,
        users: Iterable[Any] | None = None,
        positions: Points | None = None,
    ) -> None:
        asked = CodedNames.of(items)
        if not (count := len(asked.codes)):
            raise InputError("items is empty")
        limits.LOG.check(count, "take a shorter stretch of it")
        order: Any = slice(None)
        moments = None if times is None else checks.numbers("times", times, least=-np.inf)
        if moments is not None:
            _require_count("times", len(moments), count)
            if (moments[1:] < moments[:-1]).any():
                order = np.argsort(moments, kind="stable")
        asked = asked.in_order(order)
        self._set(names=asked.names, files=asked.codes, sizes=_sizes(sizes, asked.names))
        self._set(times=None if moments is None else moments[order], _origin=None, _places=None)

        origins = {"station": stations, "user": users, "position": positions}
        given = {name: value for name, value in origins.items() if value is not None}
        if len(given) > 1:
            raise InputError(f"give one of station, user and position, not {' and '.join(given)}")
        if positions is not None:
            _require_count("positions", len(positions), count)
            ordered = Points(positions.x[order], positions.y[order], crs=positions.crs)
            self._set(_origin="position", _places=ordered)
        elif given:
            ((origin, column),) = given.items()
            coded = CodedNames.of(column)
            _require_count(f"{origin}s", len(coded.codes), count)
            self._set(_origin=origin, _places=coded.in_order(order))

    def library(self, *, half_life: float | str | None = None) -> Library:
        """The popularity at the end of the log.

        Parameters
        ----------
        half_life : float or str, optional
            After how long a request counts half: seconds, or such as "3d" or "5000 requests". By
            default, all count the same.
        """
        weights = None
        if half_life is not None:
            span = Span.of("half_life", half_life)
            clock = self.clock(span, "half_life")
            weights = np.exp2((clock - clock[-1]) / span.length)
        return Library(np.bincount(self.files, weights), names=self.names, sizes=self.sizes)

    def clock(self, span: Span, what: str) -> Array:
        """Each request's moment, in the unit of a span.

        Parameters
        ----------
        span : Span
            A length in seconds or in requests.
        what : str
            What to call it in an error.
        """
        if not span.is_time:
            return np.arange(len(self), dtype=float)
        if self.times is None:
            raise InputError(
                f"{what} is a time, but the log has no times; name their column with time, or "
                'count in requests, as in "5000 requests"'
            )
        for doubt in doubts_about_times(self.times):
            warnings.warn(doubt, InputWarning, stacklevel=4)
        return self.times

    def __len__(self) -> int:
        return len(self.files)

    def __repr__(self) -> str:
        return f"Requests({counted(len(self), 'request')} for {counted(len(self.names), 'file')})"


def only(log: Requests, is_kept: Mask) -> Requests:
    """The `log` without the other requests."""
    places = log._places
    details: dict[str, Any] = {"times": None if log.times is None else log.times[is_kept]}
    if log.sizes is not None:
        details["sizes"] = dict(zip(log.names, log.sizes.tolist(), strict=True))
    if log._origin == "position":
        details["positions"] = Points(places.x[is_kept], places.y[is_kept], crs=places.crs)
    elif log._origin is not None:
        details[f"{log._origin}s"] = places.in_order(is_kept)
    return Requests(CodedNames(log.files[is_kept], log.names), **details)


def without_strays(times: Array) -> slice:
    """Of rising `times`, all but a few at either end that lie far from the others."""
    few = max(int(_STRAY_SHARE * len(times)), min(_FEW_STRAYS, len(times) // 4))
    pauses = np.diff(times)
    usual = pauses[few : len(pauses) - few].max(initial=0)
    breaks = np.flatnonzero(pauses > max(_STRAY_GAP * usual, _DAY)) + 1
    early = breaks[breaks <= few]
    return slice(early.max(initial=0), breaks[breaks > few].min(initial=len(times)))


def doubts_about_times(times: Array) -> list[str]:
    usual = without_strays(times)
    ends = [(usual.start, 0, "before", usual.start)]
    ends.append((len(times) - usual.stop, -1, "after", usual.stop - 1))
    return [
        f"the log has stray times: {counted(int(count), 'request')} long {side} the others, such "
        f"as at {moment(times[furthest])} against {moment(times[nearest])}"
        + "; beside those, older requests may count for nothing"
        * (side == "after")
        for count, furthest, side, nearest in ends
        if count
    ]


def moment(seconds: float) -> str:
    """As a date in UTC, if it can be one."""
    if not are_dates(seconds):
        return f"{seconds:,.12g} s"
    return f"{datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=float(seconds)):%Y-%m-%d %H:%M}"


def are_dates(seconds: Any) -> bool:
    """Whether these times count from 1970, and not from the log's own start."""
    return bool(np.all((seconds > _FIRST_DATE) & (seconds < _LAST_DATE)))


def _require_count(what: str, count: int, requests: int) -> None:
    if count != requests:
        raise InputError(f"{what} has {count:,} entries for {counted(requests, 'request')}")


def _sizes(given: Mapping[str, float] | None, names: tuple[str, ...]) -> Array | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError("sizes must map each file's name to its size")
    by_name = {str(name): size for name, size in given.items()}
    if lacking := [name for name in names if not by_name.get(name)]:
        raise InputError(
            f"{lacking[0]!r} has no size above 0; remove it, or keep only the requests that sent "
            "something, such as with where = { status = 200 }"
        )
    return checks.numbers("sizes", [by_name[name] for name in names])
