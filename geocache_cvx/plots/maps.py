"""Maps of real sites."""

from itertools import cycle
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection

from geocache_cvx.common.errors import InputError
from geocache_cvx.planning.description import Subject, as_description
from geocache_cvx.plots.style import axes, finished, plain_text, styles
from geocache_cvx.stations.plan import Plan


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
    ax, covered = axes(ax), layout.counts.sum(axis=1) > 0
    if len(covered) <= 20_000:  # more would only paint the whole map
        ax.plot(*layout.users[covered].T / 1000, ".", color="0.6", ms=2, label="covered user")
        ax.plot(*layout.users[~covered].T / 1000, "kx", ms=3, label="uncovered user")
    tiers = zip(deployment.tier_names, layout.stations, layout.radii, styles(), strict=False)
    for name, metres, radius, style in tiers:
        across, colour = radius / 500, style["color"]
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


def hits(plan: Plan, *, ax: Axes | None = None) -> Axes:
    """A map of each user's hit probability under a plan, with the stations.

    Parameters
    ----------
    plan : Plan
        What `plan` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    layout, ax = plan.deployment.law.layout, axes(ax)
    assert layout is not None
    users, covered = layout.users / 1000, layout.counts.any(axis=1)
    east, north = users[covered].T
    look: dict[str, Any] = {
        "cmap": "viridis",
        "rasterized": True,
        "linewidths": 0.4,
        "edgecolors": "face",
    }
    if len(users) <= 20_000:
        drawn: Any = ax.scatter(east, north, c=plan.user_hits[covered], s=14, **look)
        ax.plot(*users[~covered].T, "x", color="#b2182b", ms=4, label="uncovered user")
    else:
        drawn = ax.hexbin(east, north, C=plan.user_hits[covered], gridsize=200, **look)
    ax.figure.colorbar(
        drawn, ax=ax, label="hit probability", location="bottom", shrink=0.6, aspect=40
    )
    for name, metres, marker in zip(plan.lists, layout.stations, cycle("^sDv"), strict=False):
        size = 4 if sum(map(len, layout.stations)) < 500 else 1
        ax.plot(
            *metres.T / 1000,
            marker,
            color="black",
            ms=size,
            mew=0,
            label=plain_text(name),
            rasterized=True,
        )
    ax.set_aspect("equal")
    ax.set_title(
        f"hit probability {plan.hit_probability:.4f}; "
        f"{layout.weights[~covered].sum():.1%} of users are uncovered"
    )
    return finished(ax, "km east", "km north", outside=True)
