"""A backtest over time."""

from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from geocache_cvx.common.errors import one_of
from geocache_cvx.plots.style import axes, finished, plain_text, styles
from geocache_cvx.replay.result import Backtest

_MOST_MARKERS = 25


def backtest(
    run: Backtest,
    *,
    y: str = "hits",
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each policy's hits or fetches per request, period by period.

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
    for (name, own), style in zip(run.rows.groupby("policy", sort=False), styles(), strict=False):
        style["markevery"] = len(own) // _MOST_MARKERS + 1
        label = plain_text((labels or {}).get(str(name), str(name)))
        ax.plot(own.period, own[y] / own.requests, label=label, **style)
    if y == "hits" and run.planned:
        ax.plot(own.period, own.bound, color="0.6", lw=1, label="fixed lists, in hindsight")
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finished(ax, "period", f"{y} per request", outside=True)
