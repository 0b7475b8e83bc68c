"""One time limit, shared out among the stages of a plan."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Clock:
    """A plan's time limit. `has_stopped` says whether any stage was cut short or left out."""

    def __init__(self, seconds: float | None) -> None:
        self._end = time.monotonic() + (math.inf if seconds is None else seconds)
        self.has_stopped = False

    @property
    def is_limited(self) -> bool:
        return math.isfinite(self._end)

    def set_aside(self, seconds: float) -> None:
        self._end -= seconds

    def allows(self, seconds: float) -> bool:
        """Whether a stage that cannot be cut short may start."""
        is_allowed = time.monotonic() + seconds < self._end
        self.has_stopped |= not is_allowed
        return is_allowed

    @contextmanager
    def stage(self, share: float) -> Iterator[float]:
        """The deadline for work that may take this share of the time that is left."""
        now = time.monotonic()
        deadline = now + share * (self._end - now)
        yield deadline
        self.has_stopped |= time.monotonic() > deadline
