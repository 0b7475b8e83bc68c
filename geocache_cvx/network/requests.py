"""A log of requests, in order."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.spans import Span
from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Array, Value
from geocache_cvx.network.library import Library
from geocache_cvx.network.points import Points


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
        return self.times

    def __len__(self) -> int:
        return len(self.files)

    def __repr__(self) -> str:
        return f"Requests({counted(len(self), 'request')} for {counted(len(self.names), 'file')})"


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
