"""What all pictures share: styles that can be told apart in grey, safe text, and saving."""

import io
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from geocache_cvx.common.disk import check_writable, replacing
from geocache_cvx.common.errors import PathLike, one_of
from geocache_cvx.common.text import printable

COLOURS = ("#0b3c6f", "#e08214", "#1b9e77", "#b2182b", "#8073ac", "#333333", "#66a9d6")
_DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3)))
_MOST_LINES_INSIDE = 6  # with more, the legend stands beside the axes
_PROBABILITY = re.compile("(target )?(hit|miss) probability|probability of being stored")
_SLIVER = 0.02  # of an axis
_MARKERS = "os^Dv<>PX"


def styles() -> Iterator[dict[str, Any]]:
    for colour, dash, marker in zip(cycle(COLOURS), cycle(_DASHES), cycle(_MARKERS)):
        yield {"color": colour, "linestyle": dash, "marker": marker, "markersize": 4}


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def as_probability(axis: Axis) -> None:
    """No tick below 0 or above 1. A sliver of room stays there, so that no marker is cut."""
    low, high = sorted(axis.get_view_interval())
    sliver = _SLIVER * (min(high, 1) - max(low, 0))
    if low < -sliver or high > 1 + sliver:
        ends = max(low, -sliver), min(high, 1 + sliver)
        (axis.axes.set_xlim if axis is axis.axes.xaxis else axis.axes.set_ylim)(ends)


def plain_text(text: str) -> str:
    """Matplotlib reads $x$ as a formula, and hides a label that starts with an underscore."""
    shown = printable(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def finished(
    ax: Axes,
    x: str,
    y: str,
    title: str = "",
    *,
    outside: bool = False,
    texts: Mapping[str, str] = {},
) -> Axes:
    """With axis names and a legend. That shows `texts` in the place of some lines' labels."""
    ax.set(xlabel=plain_text(x), ylabel=plain_text(y))
    ax.grid(alpha=0.3)
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        if _PROBABILITY.fullmatch(name) and axis.get_scale() == "linear":
            as_probability(axis)
    handles, labels = ax.get_legend_handles_labels()
    outside = outside or len(handles) > _MOST_LINES_INSIDE
    where: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
    shown = [plain_text(texts[label]) if label in texts else label for label in labels]
    ax.legend(
        handles, shown, title=plain_text(title) or None, handlelength=3.5, fontsize="small", **where
    )
    return ax


def check_picture(path: PathLike) -> str:
    check_writable(path)
    return one_of("picture format", Path(path).suffix[1:].lower(), ["png", "svg", "pdf", "jpg"])


@contextmanager
def saved(path: PathLike) -> Iterator[Axes]:
    """Axes that need no screen, and are written to `path` when the block ends."""
    kind = check_picture(path)
    figure = Figure((7.5, 4.5), layout="constrained")
    picture = io.BytesIO()
    yield figure.subplots()
    figure.savefig(picture, format=kind, dpi=130)
    with replacing(path) as scratch:
        scratch.write_bytes(picture.getvalue())
