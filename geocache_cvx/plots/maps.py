"""Maps of real sites."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import LinearSegmentedColormap

from geocache_cvx.common.errors import InputError, one_of
from geocache_cvx.common.values import Array
from geocache_cvx.models.description import Subject, as_description
from geocache_cvx.plots.style import axes, finished, plain_text, styles
from geocache_cvx.stations.plan import Plan

# The users are blue, so that the stations' colours stand out from them.
_PALE_TO_DARK = LinearSegmentedColormap.from_list(
    "hits", ["#eef4e6", "#a8ddb5", "#4eb3d3", "#0868ac"]
)
_TIER_LOOKS = (("^", "black"), ("s", "#d94801"), ("D", "#ae017e"), ("v", "#8c6d31"), ("P", "0.4"))
_FIGURES = {
    "stored": ("stored", "stores"),
    "served": ("served", "serves"),
    "loss": ("loss_if_down", "loss if down"),
}
_INK = 4000  # square points, for all stations' markers together
_MOST_AREA = 250
_LEAST_SPAN = 0.01  # of the colours: Matplotlib would widen a single value to either side
_LONGEST_NAME = 24  # letters
_NAMED = 5  # of the most critical stations
_LEAST_AREA = 0.15  # of the usual one


def coverage(subject: Subject, *, ax: Axes | None = None) -> Axes:
    """A map of real sites with their discs, and of the users whom none of them covers.

    Parameters
    ----------
    subject : Deployment or Description
        The network, and any objective and constraints.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    deployment = as_description(subject).deployment
    if (layout := deployment.law.layout) is None:
        raise InputError("a coverage map needs a deployment of real sites")
    ax = axes(ax)
    covered = layout.counts.sum(axis=1) > 0
    if len(covered) <= 20_000:  # more would only paint the whole map
        ax.plot(*layout.users[covered].T / 1000, ".", color="0.6", ms=2, label="covered user")
        ax.plot(*layout.users[~covered].T / 1000, "kx", ms=3, label="uncovered user")
    tiers = zip(deployment.tier_names, layout.stations, layout.radii, styles(), strict=False)
    for name, metres, radius, style in tiers:
        across = radius / 500
        colour = style["color"]
        discs = EllipseCollection(
            across, across, 0, units="xy", offsets=metres / 1000, offset_transform=ax.transData
        )
        discs.set(facecolor=(colour, 0.1), edgecolor="none", rasterized=True)
        ax.add_collection(discs, autolim=False)
        style |= {"linestyle": "none", "markersize": 4 if len(metres) < 500 else 1.5, "mew": 0}
        ax.plot(
            *metres.T / 1000, label=plain_text(f"{name}, {radius:g} m"), rasterized=True, **style
        )
    ax.set_aspect("equal")
    ax.set_title(f"{layout.weights[covered].sum():.1%} of users are covered")
    return finished(ax, "km east", "km north", outside=True)


def hits(plan: Plan, *, size: str | None = None, ax: Axes | None = None) -> Axes:
    """A map of each user's hit probability under a plan, with the stations.

    Each tier has its own marker, and a station without a cache is hollow. With "loss", the five
    most critical stations are named.

    Parameters
    ----------
    plan : Plan
        What `plan` returned.
    size : {"stored", "served", "loss"}, optional
        The figure of `Plan.stations` that each marker's area shows.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    layout = plan.deployment.law.layout
    ax = axes(ax)
    assert layout is not None
    users = layout.users / 1000
    covered = layout.counts.any(axis=1)
    east, north = users[covered].T
    look: dict[str, Any] = {
        "cmap": _PALE_TO_DARK,
        "rasterized": True,
        "linewidths": 0.4,
        "edgecolors": "face",
    }
    if len(users) <= 20_000:
        drawn: Any = ax.scatter(east, north, c=plan.user_hits[covered], s=14, **look)
        ax.plot(*users[~covered].T, "x", color="0.45", ms=3, label="uncovered user")
    else:
        drawn = ax.hexbin(east, north, C=plan.user_hits[covered], gridsize=200, **look)
    least, most = plan.user_hits[covered].min(), plan.user_hits[covered].max()
    drawn.set_clim(max(min(least, most - _LEAST_SPAN), 0), min(max(most, _LEAST_SPAN), 1))
    ax.figure.colorbar(
        drawn, ax=ax, label="hit probability", location="bottom", shrink=0.6, aspect=40
    )
    _draw_stations(ax, plan, np.vstack(layout.stations) / 1000, size)
    ax.set_aspect("equal")
    ax.set_title(
        f"hit probability {plan.hit_probability:.4f}; "
        f"{layout.weights[~covered].sum():.1%} of users are uncovered"
    )
    return finished(ax, "km east", "km north", outside=True)


def _draw_stations(ax: Axes, plan: Plan, positions: Array, size: str | None) -> None:
    table = plan.stations()
    usual = float(np.clip(_INK / len(table), 1.5, 40))
    areas = np.full(len(table), usual)
    if size is not None:
        column, words = _FIGURES[one_of("size", size, _FIGURES)]
        figures = table[column].to_numpy().clip(0)
        largest = min(usual * figures.max() / (figures.mean() or 1), _MOST_AREA)
        areas = np.maximum(largest * figures / (figures.max() or 1), _LEAST_AREA * usual)

    sized = []  # the looks of the tiers whose markers differ in size
    has_cache = table.stored.to_numpy() > 0
    for tier, (marker, colour) in zip(plan.lists, cycle(_TIER_LOOKS), strict=False):
        own = (table.tier == tier).to_numpy()
        kinds = (
            (tier, own & has_cache, colour, areas),
            (f"{tier}, no cache", own & ~has_cache, "none", np.full(len(table), usual / 2)),
        )
        for label, chosen, face, area in kinds:
            if chosen.any():
                edge = colour if face == "none" else "white"
                look: dict[str, Any] = {"marker": marker, "facecolors": face, "edgecolors": edge}
                width = 0.6 if face == "none" else usual / 100
                east, north = positions[chosen].T
                ax.scatter(east, north, area[chosen], lw=width, rasterized=True, **look)
                ax.scatter([], [], 30, lw=0.6, label=plain_text(label), **look)
                sized += [(look, own)] * (face != "none")
    for look, own in sized if size is not None else ():
        shown = np.sort(figures[own & (figures > 0)])
        for figure in dict.fromkeys([*shown[-1:], *shown[len(shown) // 4 :][:1]]):
            label = f"{words} {figure:,.4g}"
            ax.scatter([], [], areas[figures == figure][0], lw=usual / 100, label=label, **look)
    if size == "loss":
        _name_the_most_critical(ax, table, positions)


def _name_the_most_critical(ax: Axes, table: Any, positions: Array) -> None:
    worst = table[table.loss_if_down > 0].nlargest(_NAMED, "loss_if_down")
    look: dict[str, Any] = {
        "bbox": {"boxstyle": "round,pad=0.2", "facecolor": "white", "lw": 0.5},
        "arrowprops": {"arrowstyle": "-", "lw": 0.7},
        "textcoords": "axes fraction",
        "fontsize": "x-small",
    }
    # They stand in a column at the right, from north to south, so that no two overlap.
    for place, row in enumerate(worst.iloc[np.argsort(-positions[worst.index, 1])].itertuples()):
        name = plain_text(f"{row.station:.{_LONGEST_NAME}}")
        ax.annotate(
            name, positions[row.Index], (0.98, 0.9 - 0.8 * place / (_NAMED - 1)), ha="right", **look
        )
