"""A backtest over time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from geocache_cvx.common.errors import one_of
from geocache_cvx.network.requests import are_dates
from geocache_cvx.plots.style import as_probability, axes, finished, plain_text, styles

if TYPE_CHECKING:
    from geocache_cvx.replay.result import Backtest

_MOST_MARKERS = 25


def backtest(
    run: "Backtest",
    *,
    y: str = "hits",
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each policy's hits or fetches per request, period by period, with dates if the log has them.

    Parameters
    ----------
    run : Backtest
        What `backtest` returned.
    y : {"hits", "fetches"}, default "hits"
        What is shown.
    labels : mapping of str to str, optional
        Your own words for policies.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    one_of("y", y, ["hits", "fetches"])
    ax = axes(ax)
    rows = run.rows
    is_dated = are_dates(rows.start) and rows.start.nunique() == rows.period.nunique() > 1
    rows["when"] = pd.to_datetime(rows.start, unit="s") if is_dated else rows.period
    for (name, own), style in zip(rows.groupby("policy", sort=False), styles(), strict=False):
        style["markevery"] = len(own) // _MOST_MARKERS + 1
        label = plain_text((labels or {}).get(str(name), str(name)))
        ax.plot(own.when, own[y] / own.requests, label=label, **style)
    if y == "hits" and run.planned:
        ax.plot(own.when, own.bound, color="0.6", lw=1, label="fixed lists, in hindsight")
    ax.set_ylim(bottom=0)
    if y == "hits":
        as_probability(ax.yaxis)
    if is_dated:
        days = AutoDateLocator(minticks=2, maxticks=8)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(days)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(days))  # type: ignore[no-untyped-call]
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finished(
        ax, "start of the period (UTC)" if is_dated else "period", f"{y} per request", outside=True
    )
