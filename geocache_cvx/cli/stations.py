"""The command that plans real stations."""

from pathlib import Path
from typing import Annotated

from typer import Option

import geocache_cvx as geo
from geocache_cvx.cli import options as o
from geocache_cvx.common.disk import csv_text


def plan(
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    previous: Annotated[Path | None, Option(help="The lists that the stations hold now.")] = None,
    changes: Annotated[int | None, Option(help="The most files that a station may fetch.")] = None,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="For the search.")] = None,
    seed: o.Seed = 0,
    out: Annotated[
        Path | None, Option(help="Write the lists here as CSV, and print a summary.")
    ] = None,
    out_changes: Annotated[Path | None, Option(help="Write what to add and drop, as CSV.")] = None,
    geojson: Annotated[
        Path | None, Option(help="Write the stations and their lists for a GIS.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Write a map of where users hit and miss.")] = None,
    as_json: o.Json = False,
) -> None:
    """Choose the best list for each real station, with a proven gap."""
    question = o.opened(description, example, terms)
    for path in (out, out_changes, geojson):
        o.check_outputs(question, path, plot, terms, previous)
    written = [path.resolve() for path in (out, out_changes, geojson) if path is not None]
    if len(set(written)) < len(written):
        raise geo.InputError("--out, --out-changes and --geojson must be different files")
    if previous is None and (changes is not None or out_changes is not None):
        raise geo.InputError("--changes and --out-changes need --previous")
    before = None if previous is None else geo.read_lists(previous)
    lists = geo.plan(question, previous=before, changes=changes, time_limit=time_limit, seed=seed)
    for path, save in (
        (out, lists.save),
        (out_changes, lists.save_changes),
        (geojson, lists.save_geojson),
    ):
        if path is not None:
            save(path)
    if written or as_json:
        o.show(lists, as_json)
    else:
        print(csv_text(lists.to_frame()), end="")
        o.tell(str(lists))
    if plot is not None:
        with geo.plots.saved(plot) as ax:
            geo.plots.hits(lists, ax=ax)
