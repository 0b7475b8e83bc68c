"""Whether one policy beat another in a backtest, by more than the noise between periods."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from geocache_cvx.common.values import Array
from geocache_cvx.network.requests import are_dates, moment

if TYPE_CHECKING:
    import pandas as pd

_LEVEL = 0.0005  # per request: a difference that the table does not show
_CONFIDENCE = 0.975  # on one side


def verdicts(rows: "pd.DataFrame", name: str, rival: str, has_first_fill: bool) -> Iterator[str]:
    ours, theirs = (rows[rows.policy == each].reset_index() for each in (name, rival))
    requests = ours.requests.to_numpy()
    gained = (ours.hits - theirs.hits).to_numpy()
    saved = (theirs.fetches - ours.fetches).to_numpy()
    if "bytes" in rows:  # in files of the mean size
        saved_bytes = (theirs.fetched_bytes - ours.fetched_bytes).to_numpy()
        saved = saved_bytes * requests.sum() / ours["bytes"].sum()
    on_hits = _compared(gained, requests, rival, "hits")
    on_backhaul = _compared(saved, requests, "it", "backhaul")
    apart = ", first fill apart" * bool(has_first_fill and saved.sum() > 0)
    yield f"{name} {on_hits}, and {on_backhaul}{apart}."

    if len(requests) > 1:
        at = int(np.argmin(gained / requests))
        date = f", from {moment(ours.start[at])}" if are_dates(ours.start[at]) else ""
        hits = " against ".join(f"{each.hits[at] / requests[at]:.3f}" for each in (ours, theirs))
        yield f"  Its worst period beside {rival} is {ours.period[at]}{date}: {hits} in hits."


def _compared(advantages: Array, requests: Array, rival: str, what: str) -> str:
    """By Student's test on the periods' `advantages`, each of which is a count."""
    total = advantages.sum()
    rate = total / requests.sum()
    if abs(rate) < _LEVEL:
        return f"ties with {rival} on {what}"
    periods = len(requests)
    if periods > 1:
        between = np.sum((advantages - rate * requests) ** 2) * periods / (periods - 1)
        variance = max(between, abs(total))  # periods may agree by luck, but counts have noise
        if abs(total) > special.stdtrit(periods - 1, _CONFIDENCE) * np.sqrt(variance):
            return f"{'beats' if total > 0 else 'loses to'} {rival} on {what}"
    return f"{'leads' if total > 0 else 'trails'} {rival} on {what} only within the noise"
