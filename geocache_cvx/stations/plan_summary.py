"""A plan in a few lines that a person can read."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from geocache_cvx.common.tables import Part, Table, facts
from geocache_cvx.common.text import counted, printable
from geocache_cvx.network.requests import moment

if TYPE_CHECKING:
    import pandas as pd

    from geocache_cvx.stations.plan import Plan


def summary(plan: "Plan") -> list[Part]:
    stations = plan.stations()
    lines = [*_log(plan), *_hits(plan), *_storage(plan, stations), *_risks(plan, stations)]
    return [facts(lines), _tiers(plan), *_notes(plan)]


def _log(plan: "Plan") -> Iterator[tuple[str, str]]:
    if (log := plan.log) is not None:
        dates = "" if log["last"] is None else f", {moment(log['first'])} to {moment(log['last'])}"
        yield "log", counted(log["requests"], "request") + dates


def _hits(plan: "Plan") -> Iterator[tuple[str, str]]:
    hit = plan.bound - plan.gap
    yield "hit probability", f"{plan.hit_probability:.6f}"
    if plan.byte_hit_probability is not None:
        yield "hit probability by byte", f"{plan.byte_hit_probability:.6f}"
    yield "bound", f"{plan.bound:.6f}"
    share = plan.gap / plan.bound if round(plan.bound, 6) else 0
    yield "gap", f"{plan.gap:.6f} ({share:.1%} of the bound)"
    others = {"previous lists": plan.previous_hit_probability, **plan.baselines}
    for name, other in others.items():
        if other is not None:
            yield name, f"{other:.6f} ({round(other - hit, 6) + 0.0:+.6f})"


def _storage(plan: "Plan", stations: "pd.DataFrame") -> Iterator[tuple[str, str]]:
    has_sizes = plan.byte_hit_probability is not None
    if has_sizes or plan.budget is not None or plan.least_storage is not None:
        caches = f"{(stations.stored > 0).sum():,} of {counted(len(stations), 'station')}"
        yield "storage", f"{plan.storage:,.12g} on {caches}, at most {stations.stored.max():,.12g}"
    if plan.least_storage is not None:
        yield "least storage", f"{plan.least_storage:,.12g} (no less can reach the target)"
    if has_sizes:
        yield "bytes to fetch", f"{plan.fetched:,.12g}"


def _risks(plan: "Plan", stations: "pd.DataFrame") -> Iterator[tuple[str, str]]:
    worst = stations.iloc[int(stations.loss_if_down.argmax())]
    if worst.loss_if_down > 0:
        name = f"{worst.station!r} in tier {worst.tier!r}"
        yield "most critical", f"{name}: {worst.loss_if_down:.6f} is lost if it is down"
    yield "not covered", f"{plan.uncovered:.1%} of users"


def _tiers(plan: "Plan") -> Table:
    kinds = {"files": plan.lists, "added": plan.added, "dropped": plan.dropped}
    shown = {name: lists for name, lists in kinds.items() if lists is not None}
    rows = [("tier", "stations", *shown)]
    for tier, own in plan.lists.items():
        totals = [sum(map(len, each[tier].values())) for each in shown.values()]
        rows.append((tier, *(f"{count:,}" for count in (len(own), *totals))))
    return Table(rows, "<" + ">" * (1 + len(shown)))


def _notes(plan: "Plan") -> Iterator[str]:
    yield from map(printable, plan.notes)
    if plan.by == "byte":
        yield "The bound, the gap, the baselines and the loss count bytes."
    if plan.byte_hit_probability is not None and plan.baselines["random placement"] > plan.bound:
        yield "Random placement passes the bound because it keeps to a capacity only on average."
    if not plan.storage and not plan.gap and plan.least_storage is None:
        yield "Nothing is stored: no file fits any station."
    if plan.stopped:
        yield "The time limit stopped the search; more time may give better lists."
