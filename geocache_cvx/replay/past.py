"""What a planner knows before each period, in a backtest and in the nightly job alike."""

import math

from geocache_cvx import terms
from geocache_cvx.common.spans import Span
from geocache_cvx.models.description import Description
from geocache_cvx.replay.catalogue import Catalogue
from geocache_cvx.replay.forecast import Forecast
from geocache_cvx.replay.periods import Periods
from geocache_cvx.replay.refitting import Outlook
from geocache_cvx.stations.task import SPARE, Task, capacities_of


class Past:
    """The first periods of a log, and the forecast that they give."""

    def __init__(self, catalogue: Catalogue, cut: Periods, command: str = "backtest") -> None:
        self._catalogue = catalogue
        self._cut = cut
        self._seen = 0  # periods
        description = catalogue.description
        self.regions = regions = Task.of(Description(description.deployment), command).regions
        in_reach = regions.covers @ (capacities_of(description.deployment) * SPARE)
        room = float(regions.weights @ in_reach / regions.weights.sum())
        by_byte = getattr(description.objective, "term", description.objective) == terms.Miss(
            by="byte"
        )
        self._forecast = Forecast(catalogue.room_taken, room, catalogue.named, by_byte=by_byte)

    def advance(self) -> None:
        """By one period."""
        part = self._cut.parts[self._seen]
        self._forecast.see(self._catalogue.files[part], self._cut.moments(part))
        self._seen += 1

    def outlook(self) -> Outlook:
        requests = self._cut.parts[self._seen - 1].stop
        half_life = self._forecast.half_life * requests / self._seen
        description = self._catalogue.asked(self._forecast.counts)
        return Outlook(description, self.regions, requests, half_life)

    @property
    def half_life(self) -> str | None:
        """As `read_library` takes it, or None if all requests count the same."""
        span = self._cut.span
        periods = self._forecast.half_life
        return str(Span(periods * span.length, span.is_time)) if math.isfinite(periods) else None
