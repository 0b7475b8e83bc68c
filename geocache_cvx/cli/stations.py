"""The commands that plan real stations, and replay a log on them."""

import sys
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import geocache_cvx as geo
from geocache_cvx.cli import options as o
from geocache_cvx.common.disk import csv_text
from geocache_cvx.common.errors import one_of

_MOST_ROWS_ON_A_TERMINAL = 40
_SECONDS_TO_START = 0.5  # before the command runs
_SECONDS_TO_DRAW = 2.5

Budget = Annotated[
    str | None, Option(metavar="AMOUNT", help='All stations\' storage, such as 12500 or "2 TB".')
]
Target = Annotated[
    float | None, Option(help="Find the least storage that reaches this hit probability.")
]
Log = Annotated[Path | None, Option(help="A log, instead of the description's.")]
TimeColumn = Annotated[str | None, Option("--time", metavar="COLUMN", help="In the log.")]
DayFirst = Annotated[
    bool | None, Option("--day-first/--month-first", help="For dates such as 03/04/2026.")
]
Changes = Annotated[int | None, Option(help="The most files that a station may fetch.")]
LogColumn = Annotated[str | None, Option(metavar="COLUMN", help="In the log.")]
FetchCost = Annotated[
    float | None,
    Option(help="The hit probability that a fetch must gain, per file or unit of size."),
]


def plan(
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    budget: Budget = None,
    target: Target = None,
    previous: Annotated[Path | None, Option(help="The lists that the stations hold now.")] = None,
    changes: Changes = None,
    fetch_cost: FetchCost = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="For the whole command.")
    ] = None,
    seed: o.Seed = 0,
    out: Annotated[
        Path | None, Option(help="Write the lists here as CSV, and print a summary.")
    ] = None,
    out_changes: Annotated[Path | None, Option(help="Write what to add and drop, as CSV.")] = None,
    out_stations: Annotated[
        Path | None, Option(help="Write what each station stores and serves, and its loss if down.")
    ] = None,
    geojson: Annotated[
        Path | None, Option(help="Write the stations and their lists for a GIS.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Write a map of where users hit and miss.")] = None,
    plot_kind: Annotated[
        str, Option(help="hits; or stored, served or loss, to size each station by that.")
    ] = "hits",
    as_json: o.Json = False,
) -> None:
    """Choose the best list for each real station, with a proven gap."""
    started = time.monotonic() - _SECONDS_TO_START
    one_of("plot kind", plot_kind, ["hits", "stored", "served", "loss"])
    subject = o.opened(description, example, terms)
    outputs = out, out_changes, out_stations, geojson
    for path in outputs:
        o.check_outputs(subject, path, plot, terms, previous)
    written = [path.resolve() for path in outputs if path is not None]
    if len(set(written)) < len(written):
        raise geo.InputError(
            "--out, --out-changes, --out-stations and --geojson must be different files"
        )
    if previous is None and (changes, fetch_cost, out_changes) != (None, None, None):
        raise geo.InputError("--changes, --fetch-cost and --out-changes need --previous")
    before = None if previous is None else geo.read_lists(previous)

    search = geo.plan  # its imports count towards the time limit
    if time_limit is not None and time_limit > 0:
        spent = time.monotonic() - started + _SECONDS_TO_DRAW * (plot is not None)
        time_limit = max(time_limit - spent, 0)
    lists = search(
        subject,
        budget=_number_or_text(budget),
        target=target,
        previous=before,
        changes=changes,
        fetch_cost=fetch_cost,
        time_limit=time_limit,
        seed=seed,
    )

    savers = lists.save, lists.save_changes, lists.save_stations, lists.save_geojson
    for path, save in zip(outputs, savers, strict=True):
        if path is not None:
            save(path)
    if written or as_json:
        o.show(lists, as_json)
    elif len(rows := lists.to_frame()) > _MOST_ROWS_ON_A_TERMINAL and sys.stdout.isatty():
        print(f"{lists}\n\nThe lists have {len(rows):,} rows; --out FILE.csv saves them.")
    else:
        print(csv_text(rows), end="")
        o.tell(str(lists))
    if plot is not None:
        with geo.plots.saved(plot) as ax:
            geo.plots.hits(lists, size=None if plot_kind == "hits" else plot_kind, ax=ax)


def backtest(
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    log: Log = None,
    item: LogColumn = None,
    moment: TimeColumn = None,
    size: LogColumn = None,
    station: LogColumn = None,
    user: LogColumn = None,
    position: Annotated[str | None, Option(metavar="X,Y", help="Two columns in the log.")] = None,
    day_first: DayFirst = None,
    policies: Annotated[
        list[str] | None,
        Option("--policy", help="PLAN, PLAN-pull, LRU, LFU, LRU-nearest, LRU-all, OPT or H1."),
    ] = None,
    periods: Annotated[int | None, Option(help="Of equally many requests: 20.")] = None,
    period: Annotated[str | None, Option(help="Or a period's length, such as 1d or 6h.")] = None,
    warm_up: Annotated[float, Option(help="The share of the periods that is not scored.")] = 0.5,
    budget: Budget = None,
    target: Target = None,
    changes: Changes = None,
    fetch_cost: FetchCost = None,
    seed: o.Seed = 0,
    out: Annotated[Path | None, Option(help="Write a CSV row for each period and policy.")] = None,
    out_stations: Annotated[
        Path | None, Option(help="With a budget or a target, write each station's size.")
    ] = None,
    plot: o.Plot = None,
    plot_kind: Annotated[str, Option(help="hits or fetches.")] = "hits",
    labels: o.Labels = None,
    as_json: o.Json = False,
) -> None:
    """Replay a log: would planning have beaten LRU?"""
    one_of("plot kind", plot_kind, ["hits", "fetches"])
    texts = o.labels_in(labels)
    subject, given = o.opened_with_terms(description, example, terms)
    rules = given.placements
    o.check_outputs(subject, out, plot, terms, log)
    o.check_outputs(subject, out_stations, plot, terms, log)
    if out is not None and out_stations is not None and out.resolve() == out_stations.resolve():
        raise geo.InputError(f"--out and --out-stations are both {out}")
    if out_stations is not None and budget is None and target is None:
        raise geo.InputError("--out-stations needs --budget or --target")
    columns = {"item": item, "size": size, "station": station, "user": user, "day_first": day_first}
    positions = {"position": o.split([position] if position else None)}
    run = geo.backtest(
        subject,
        _requests(subject, log, moment, columns | positions),
        policies=o.split(policies),
        placements=rules,
        periods=periods,
        period=period,
        warm_up=warm_up,
        budget=_number_or_text(budget),
        target=target,
        changes=changes,
        fetch_cost=fetch_cost,
        seed=seed,
    )
    if out is not None:
        run.save(out)
    if out_stations is not None and run.sizing is not None:
        run.sizing.save_stations(out_stations)
    o.show(run, as_json)
    if plot is not None:
        with geo.plots.saved(plot) as ax:
            geo.plots.backtest(run, y=plot_kind, labels=texts, ax=ax)


def update(
    state: Annotated[
        Path, Option(metavar="FOLDER", help="Keeps lists.csv, changes.csv and summary.json.")
    ],
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    log: Log = None,
    item: LogColumn = None,
    moment: TimeColumn = None,
    size: LogColumn = None,
    station: LogColumn = None,
    day_first: DayFirst = None,
    period: Annotated[str, Option(help="The time between runs, as in the backtest.")] = "1d",
    changes: Changes = None,
    fetch_cost: FetchCost = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Run one night of the backtest's PLAN: tonight's lists, and what to fetch."""
    from geocache_cvx.replay.state import State

    with State.opened(state) as folder:
        subject = o.opened(description, example, terms)
        for path in folder.paths:
            o.check_outputs(subject, path, None, terms, log)
        columns = {"item": item, "size": size, "station": station, "day_first": day_first}
        tonight = geo.update(
            subject,
            _requests(subject, log, moment, columns),
            previous=folder.last_night(),
            period=period,
            changes=changes,
            fetch_cost=fetch_cost,
            seed=seed,
        )
        folder.save(tonight)
    o.show(tonight, as_json)


def _requests(
    subject: "geo.Description", log: Path | None, moment: str | None, columns: dict[str, Any]
) -> "geo.Requests":
    from geocache_cvx.reading.own_log import own_requests

    columns = columns | {"time": False if moment == "false" else moment}
    given = {key: value for key, value in columns.items() if value is not None}
    return own_requests(subject, log, **given)


def _number_or_text(given: str | None) -> float | str | None:
    try:
        return None if given is None else float(given)
    except ValueError:
        return given
