"""One period after another: forecast, refit, play and count."""

import math
from typing import Any

import numpy as np

from geocache_cvx.models.description import Description
from geocache_cvx.network.library import Library
from geocache_cvx.network.requests import Requests
from geocache_cvx.replay.catalogue import Catalogue
from geocache_cvx.replay.lineup import blamed
from geocache_cvx.replay.past import Past
from geocache_cvx.replay.periods import Periods
from geocache_cvx.replay.players import Outcome, Player, Stage
from geocache_cvx.replay.result import Backtest
from geocache_cvx.stations.plan import Plan
from geocache_cvx.stations.regions import Regions
from geocache_cvx.stations.relaxation import relaxed
from geocache_cvx.stations.task import Task

_COUNTS = ("requests", "hits", "fetches")
_BYTES = ("bytes", "hit_bytes", "fetched_bytes")


class Run:
    """The players, the forecast that they share, and the rows so far."""

    def __init__(
        self,
        catalogue: Catalogue,
        stage: Stage,
        cut: Periods,
        players: dict[str, Player],
        log: Requests,
    ) -> None:
        self._catalogue = catalogue
        self._stage = stage
        self._cut = cut
        self._players = players
        self._times = log.times
        self._records: list[dict[str, Any]] = []
        self._planned = tuple(name for name, player in players.items() if player.plans)
        self._past = Past(catalogue, cut) if self._planned else None

    def play(self, number: int, *, is_planned: bool, is_scored: bool) -> None:
        part = self._cut.parts[number]
        past = self._past
        outlook = past.outlook() if past and is_planned else None
        bound = self._in_hindsight(part, past.regions) if past and is_scored else math.nan
        for name, player in self._players.items():
            with blamed(f"policy {name!r}, period {number + 1}", is_own=not player.plans):
                if outlook is not None:
                    player.prepare(outlook)
                outcome = player.play(part)
            if is_scored:
                start = math.nan if self._times is None else float(self._times[part.start])
                record = {
                    "period": number + 1,
                    "start": start,
                    "policy": name,
                    **self._counts(part, outcome),
                }
                self._records.append(record | {"promised": player.promised, "bound": bound})
        if past:
            past.advance()

    def result(self, notes: tuple[str, ...], sizing: Plan | None) -> Backtest:
        has_sizes = self._catalogue.sizes is not None
        totals = {}
        for name, player in self._players.items():
            own = [record for record in self._records if record["policy"] == name]
            total = {
                key: sum(record[key] for record in own) for key in _COUNTS + _BYTES * has_sizes
            }
            total["first_fill"] = player.first_fill.files
            if has_sizes:
                total["first_fill_bytes"] = player.first_fill.bytes
            totals[name] = total
        half_life = self._past.half_life if self._past else None
        return Backtest(totals, tuple(self._records), self._planned, half_life, notes, sizing)

    def _counts(self, part: slice, outcome: Outcome) -> dict[str, float]:
        requests = part.stop - part.start
        (missed, besides) = outcome
        counts: list[float] = [requests, requests - missed.files, missed.files + besides.files]
        if self._catalogue.sizes is not None:
            asked = float(self._stage.sizes[self._stage.files[part]].sum())
            counts += [asked, asked - missed.bytes, missed.bytes + besides.bytes]
        return dict(zip(_COUNTS + _BYTES, counts, strict=False))

    def _in_hindsight(self, part: slice, regions: Regions) -> float:
        files, counts = np.unique(self._stage.files[part], return_counts=True)
        sizes = self._catalogue.sizes
        library = Library(counts, sizes=None if sizes is None else sizes[files])
        known = Description(self._catalogue.description.deployment.with_library(library))
        return relaxed(Task.of(known, "backtest", regions=regions), math.inf)[0]
