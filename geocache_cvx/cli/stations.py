"""The command that plans real stations."""

import sys
import time
from pathlib import Path
from typing import Annotated

from typer import Option

import geocache_cvx as geo
from geocache_cvx.cli import options as o
from geocache_cvx.common.disk import csv_text
from geocache_cvx.common.errors import one_of

_MOST_ROWS_ON_A_TERMINAL = 40
_SECONDS_TO_START = 0.5  # before the command runs
_SECONDS_TO_DRAW = 2.5

Changes = Annotated[int | None, Option(help="The most files that a station may fetch.")]
FetchCost = Annotated[
    float | None,
    Option(help="The hit probability that a fetch must gain, per file or unit of size."),
]


def plan(
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    budget: Annotated[
        str | None,
        Option(metavar="AMOUNT", help='All stations\' storage, such as 12500 or "2 TB".'),
    ] = None,
    target: Annotated[
        float | None, Option(help="Find the least storage that reaches this hit probability.")
    ] = None,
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
    question = o.opened(description, example, terms)
    outputs = out, out_changes, out_stations, geojson
    for path in outputs:
        o.check_outputs(question, path, plot, terms, previous)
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
        question,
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


def _number_or_text(given: str | None) -> float | str | None:
    try:
        return None if given is None else float(given)
    except ValueError:
        return given
