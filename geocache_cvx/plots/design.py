"""Pictures of sensitivities and of trade-offs."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError
from geocache_cvx.plots.labels import Words
from geocache_cvx.plots.style import COLOURS, axes, finished, plain_text, styles

_LABEL_WIDTH = 30  # letters


def sensitivity(
    rows: pd.DataFrame,
    *,
    top: int = 12,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A bar for the elasticity of the optimum in each field. At a kink, a line joins its two sides.

    Where the optimum is 0, a bar is the derivative times the field's value.

    Parameters
    ----------
    rows : pandas.DataFrame
        What `sensitivity` returned.
    top : int, default 12
        How many fields are shown, at most.
    labels : mapping of str to str, optional
        Your own texts for fields and tiers, by their names.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _check(rows, "sensitivity", "derivative", "elasticity")
    rows = rows[rows.derivative.notna()].head(checks.whole("top", top, least=1))
    words = Words(labels)
    ax = axes(ax)
    is_relative = rows.elasticity.notna().all()
    lengths = rows.elasticity if is_relative else rows.derivative * rows.value
    heights = np.arange(len(rows))
    bars = ax.barh(heights, lengths, 0.6, color=np.where(lengths < 0, COLOURS[1], COLOURS[0]))
    ax.bar_label(bars, [f"{each + 0:+.3g}" for each in lengths], padding=4, fontsize="small")

    spread = ((rows.right - rows.left) / 2 * lengths / rows.derivative).abs().fillna(0)
    if (kinked := (spread > 0).to_numpy()).any():
        below = heights[kinked] + 0.4
        label = "left and right of a kink"
        ax.errorbar(lengths[kinked], below, xerr=spread[kinked], fmt="k,", capsize=3, label=label)
        ax.legend(fontsize="small")

    names = [plain_text(words.of_column(field)) for field in rows.index]
    ax.set_yticks(heights, [textwrap.fill(name, _LABEL_WIDTH) for name in names])
    ax.axvline(0, color="black", lw=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.2)
    ax.invert_yaxis()
    ax.grid(axis="x", alpha=0.3)
    measure = "elasticity of the optimum" if is_relative else "derivative, times the field's value"
    ax.set_xlabel(measure if rows.proven.all() else f"{measure} (not proven)")
    return ax


def tradeoff(
    rows: pd.DataFrame, *, labels: Mapping[str, str] | None = None, ax: Axes | None = None
) -> Axes:
    """The first objective against the second, and the band beyond which nothing lies.

    Parameters
    ----------
    rows : pandas.DataFrame
        What `tradeoff` returned.
    labels : mapping of str to str, optional
        Your own texts for "first" and "second", or for the objectives by their names.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _check(rows, "tradeoff", "first", "second", "gap")
    words = Words(labels)
    ax = axes(ax)
    points = rows[["second", "first"]].to_numpy()
    style = next(styles())
    if not rows.attrs.get("is_convex", True):  # what lies between two points may be out of reach
        style["linestyle"] = ":"
    ax.plot(*points.T, label="efficient points", **style)

    spans = points[-1] - points[0]
    better = np.sign(spans) * [1, -1] * rows.attrs.get("ranges", np.abs(spans)[::-1])[::-1]
    if len(rows) > 1 and np.isfinite(rows.gap).all():
        edge = points + rows.gap.to_numpy()[:, None] * better
        label = f"proven band, at most {rows.gap.max():.2%} of each range"
        ax.fill(*np.vstack([points, edge[::-1]]).T, color=COLOURS[1], alpha=0.5, lw=0, label=label)

    aims = ("first", "second")
    named = zip(aims, rows.attrs.get("names", aims), strict=True)
    up, along = (words.of_column(aim if aim in (labels or {}) else name) for aim, name in named)
    return finished(ax, along, up)


def _check(rows: pd.DataFrame, study: str, *columns: str) -> None:
    if not isinstance(rows, pd.DataFrame) or not set(columns) <= set(rows.columns):
        raise InputError(f"rows must be what `{study}` returned, with {', '.join(columns)}")
