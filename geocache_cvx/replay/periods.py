"""A log cut into periods, by count or by the clock."""

from typing import Any, NamedTuple

import numpy as np

from geocache_cvx.common import checks, limits
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.spans import Span
from geocache_cvx.common.values import Array
from geocache_cvx.network.requests import Requests

_USUAL = 20


class Periods(NamedTuple):
    """Each has the requests of one of the `parts`; a stretch without any is no period.

    `clock` has each request's moment in the unit of `span`, a period's length.
    """

    parts: list[slice]
    span: Span
    clock: Array

    @classmethod
    def of(cls, log: Requests, count: int | None, length: Any) -> "Periods":
        if count is not None and length is not None:
            raise InputError("give periods or period, not both")
        if length is None:
            count = checks.whole("periods", _USUAL if count is None else count, least=1)
            if count > len(log):
                raise InputError(
                    f"{count:,} periods need as many requests, and the log has {len(log):,}"
                )
            span = Span(len(log) / count, False)
            (each, longer) = divmod(len(log), count)
            clock = log.clock(span, "period")
            edges = np.arange(count + 1) * each + np.minimum(np.arange(count + 1), longer)
        else:
            span = Span.of("period", length)
            clock = log.clock(span, "period")
            starts = np.flatnonzero(np.diff(clock // span.length)) + 1
            edges = np.concatenate([[0], starts, [len(log)]])
        limits.PERIODS.check(len(edges) - 1, "make them longer")
        return cls([*map(slice, edges[:-1].tolist(), edges[1:].tolist())], span, clock)

    def moments(self, part: slice) -> Array:
        """In periods since the first request."""
        return np.asarray((self.clock[part] - self.clock[0]) / self.span.length)
