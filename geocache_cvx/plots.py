"""Pictures. Each function draws on `ax`, or on new axes, and returns them.

Lines differ in dash and marker as well as colour, so that they can be told apart in grey.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from geocache_cvx.common.disk import check_writable, replacing
from geocache_cvx.common.errors import InputError, PathLike, one_of
from geocache_cvx.common.text import printable
from geocache_cvx.network.deployment import as_placement
from geocache_cvx.planning.compare import Comparison
from geocache_cvx.planning.description import Subject, as_description
from geocache_cvx.results.solution import Solution
from geocache_cvx.stations.plan import Plan

__all__ = [
    "comparison",
    "convergence",
    "coverage",
    "hits",
    "placement",
    "profiles",
    "scaling",
    "sweep",
]

_COLOURS = ("#0b3c6f", "#e08214", "#1b9e77", "#b2182b", "#8073ac", "#333333", "#66a9d6")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv<>PX"
_MOST_POINTS = 1_000


def placement(subject: Subject, placement: Any, *, ax: Axes | None = None) -> Axes:
    """Each tier's probability of storing a file, against the file's popularity rank.

    Past a thousand files, a point is the mean over a bin of neighbouring ranks.
    """
    deployment = as_description(subject).deployment
    rows = as_placement(deployment, placement)[
        :, np.argsort(-deployment.library.popularity, stable=True)
    ]
    files, ax = rows.shape[1], _axes(ax)
    edges = np.arange(files + 1)
    if files > _MOST_POINTS:
        edges = np.unique(np.geomspace(1, files + 1, _MOST_POINTS).round().astype(int)) - 1
    means = np.add.reduceat(rows, edges[:-1], axis=1) / np.diff(edges)
    for name, row, style in zip(deployment.tier_names, means, _styles(), strict=False):
        style["marker"] = style["marker"] if files <= 30 else None
        ax.plot((edges[:-1] + edges[1:] + 1) / 2, row, label=_text(name), **style)
    if files > 30:
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finished(ax, "popularity rank", "probability of being stored", "tier")


def comparison(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """A bar for each policy, the best on top. One that breaks a constraint is hatched."""
    ax, scores, label = _axes(ax), comparison.policies, comparison.hit_measure or "hit probability"
    is_miss = all(
        abs(1 - scores[n] - (value or 0)) < 1e-9 for n, value in comparison.objectives.items()
    )
    values = [*scores.values()] if is_miss else [*comparison.objectives.values()]
    names = [_text(name) + " (infeasible)" * (name in comparison.broken) for name in scores]
    bars = ax.barh(names, [value or 0 for value in values], color=_COLOURS[0])
    for bar, name in zip(bars, scores, strict=True):
        if name in comparison.broken:
            bar.set(hatch="//", facecolor="white", edgecolor=_COLOURS[0])
    ax.bar_label(bars, ["no finite value" if x is None else f"{x:#.4g}" for x in values], padding=3)
    ax.yaxis.set_inverted(True)
    ax.margins(x=0.15)
    ax.set(xlabel=_text(label) if is_miss else "objective", ylabel="policy")
    return ax


def sweep(
    rows: pd.DataFrame, *, x: str | None = None, y: str = "hit_probability", ax: Axes | None = None
) -> Axes:
    """`y` against one varied field (the first), with a line for each setting of the rest."""
    fields = list(rows.columns[: list(rows.columns).index("policy") + 1])
    x, y = one_of("field", x or fields[0], fields), one_of("column", y, rows.columns)
    rest = [field for field in fields if field != x and rows[field].nunique() > 1]
    ax, numeric = _axes(ax), pd.api.types.is_numeric_dtype(rows[x])
    lines = rows.groupby(rest, sort=False) if rest else [((rows["policy"].iloc[0],), rows)]
    for (values, line), style in zip(lines, _styles(), strict=False):
        line = line.sort_values(x) if numeric else line
        label = ", ".join(f"{v:g}" if isinstance(v, float) else str(v) for v in values)
        along = line[x] if numeric else [_text(str(value)) for value in line[x]]
        ax.plot(along, line[y], label=_text(label), markevery=len(line) // 25 + 1, **style)
    if numeric and 0 < 100 * rows[x].min() <= rows[x].max() > 10 * rows[x].median():
        ax.set_xscale("log")
    return _finished(ax, x, y.replace("_", " "), ", ".join(rest or ["policy"]))


def convergence(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """The best hit probability or objective so far, step by step, beside the proven bound."""
    if not solution.history:
        raise InputError("this solution has no LOA history; loa() gives one")
    is_variant = solution.objective is not None
    values = [
        (step.objective if is_variant else step.hit_probability) or 0 for step in solution.history
    ]
    ax, rounds = _axes(ax), np.arange(len(values)) / len(solution.prices)
    shown = slice(
        int(abs(values[0]) < 1e-12), None
    )  # empty caches would squeeze the rest into a strip
    style = next(_styles())
    style["markevery"] = len(values) // 30 + 1
    ax.plot(rounds[shown], values[shown], label="best so far, after each tier", **style)
    bound = solution.bound if is_variant else solution.hit_probability + (solution.gap or 0)
    if bound is not None:
        ax.axhline(bound, color="black", linestyle="--", label=f"proven bound, {bound:.6f}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finished(ax, "round", "objective" if is_variant else "hit probability")


def coverage(subject: Subject, *, ax: Axes | None = None) -> Axes:
    """A map of real sites with their discs, and of the users whom none of them covers."""
    deployment = as_description(subject).deployment
    if (layout := deployment.law.layout) is None:
        raise InputError("a coverage map needs a deployment of real sites")
    ax, covered = _axes(ax), layout.counts.sum(axis=1) > 0
    if len(covered) <= 20_000:  # more would only paint the whole map
        ax.plot(*layout.users[covered].T / 1000, ".", color="0.6", ms=2, label="covered user")
        ax.plot(*layout.users[~covered].T / 1000, "kx", ms=3, label="uncovered user")
    tiers = zip(deployment.tier_names, layout.stations, layout.radii, _styles(), strict=False)
    for name, metres, radius, style in tiers:
        across, colour = radius / 500, style["color"]
        discs = EllipseCollection(
            across, across, 0, units="xy", offsets=metres / 1000, offset_transform=ax.transData
        )
        discs.set(facecolor=(colour, 0.1), edgecolor="none", rasterized=True)
        ax.add_collection(discs, autolim=False)
        style |= {"linestyle": "none", "markersize": 4 if len(metres) < 500 else 1.5, "mew": 0}
        ax.plot(*metres.T / 1000, label=_text(f"{name}, {radius:g} m"), rasterized=True, **style)
    ax.set_aspect("equal")
    ax.set_title(f"{layout.weights[covered].sum():.1%} of users are covered")
    return _finished(ax, "km east", "km north", outside=True)


def hits(plan: Plan, *, ax: Axes | None = None) -> Axes:
    """A map of each user's hit probability under a `plan`, with the stations, drawn on `ax`."""
    layout, ax = plan.deployment.law.layout, _axes(ax)
    assert layout is not None
    users, covered = layout.users / 1000, layout.counts.any(axis=1)
    east, north = users[covered].T
    look: dict[str, Any] = {"cmap": "viridis", "rasterized": True, "linewidths": 0}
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
            label=_text(name),
            rasterized=True,
        )
    ax.set_aspect("equal")
    ax.set_title(
        f"hit probability {plan.hit_probability:.4f}; {layout.weights[~covered].sum():.1%} of users uncovered"
    )
    return _finished(ax, "km east", "km north", outside=True)


def profiles(rows: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A benchmark's performance profiles: the share of problems that each formulation and solver
    got right within a factor of the quickest right answer.
    """
    ax, seconds = _axes(ax), _seconds_if_right(rows)
    ratios = seconds / seconds.groupby([rows.instance, rows.model, rows.tolerance]).transform("min")
    end = 2 * ratios.fillna(1).max()
    for label, runs, style in _contenders(rows):
        solved = np.sort(ratios[runs.index].dropna())
        shares = np.append(np.arange(len(solved) + 1), len(solved)) / len(runs)
        ax.step([1, *solved, end], shares, where="post", label=label, markevery=[-1], **style)
    ax.set(xscale="log", ylim=(0, 1.03))
    return _finished(
        ax, "time, as a multiple of the quickest", "share answered right", outside=True
    )


def scaling(rows: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A benchmark's median time against the number of files. Wrong answers leave a gap."""
    ax, seconds = _axes(ax), _seconds_if_right(rows)
    for label, runs, style in _contenders(rows):
        ax.plot(seconds[runs.index].groupby(runs.files).median(), label=label, **style)
    ax.set(xscale="log", yscale="log" if seconds.notna().any() else "linear")
    return _finished(ax, "files", "seconds to build and solve", outside=True)


def _seconds_if_right(rows: pd.DataFrame) -> "pd.Series[float]":
    return (rows.build_seconds + rows.solve_seconds).where(rows.outcome == "right")


def _contenders(rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """Dash and fill tell the formulation; colour and marker tell the solver."""
    solvers = dict(zip(rows.solver.unique(), _styles(), strict=False))
    looks = {"grouped": ("-", "full"), "scaled": ("--", "left"), "plain": (":", "none")}
    for (formulation, solver), runs in rows.groupby(["formulation", "solver"], sort=False):
        dash, fill = looks[str(formulation)]
        style = solvers[solver] | {"linestyle": dash, "fillstyle": fill, "markersize": 6}
        yield f"{formulation}, {solver}", runs, style


def _styles() -> Iterator[dict[str, Any]]:
    for colour, dash, marker in zip(cycle(_COLOURS), cycle(_DASHES), cycle(_MARKERS)):
        yield {"color": colour, "linestyle": dash, "marker": marker, "markersize": 4}


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _text(text: str) -> str:
    """Matplotlib reads $x$ as a formula, and hides a label that starts with an underscore."""
    shown = printable(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def _finished(ax: Axes, x: str, y: str, title: str = "", *, outside: bool = False) -> Axes:
    ax.set(xlabel=_text(x), ylabel=_text(y))
    ax.grid(alpha=0.3)
    outside = outside or len(ax.lines) > 6
    where: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
    ax.legend(title=_text(title) or None, handlelength=3, fontsize="small", **where)
    return ax


def check_picture(path: PathLike) -> str:
    check_writable(path)
    return one_of("picture format", Path(path).suffix[1:].lower(), ["png", "svg", "pdf", "jpg"])


@contextmanager
def saved(path: PathLike) -> Iterator[Axes]:
    """Axes that need no screen, and are written to `path` when the block ends."""
    kind, figure, picture = (
        check_picture(path),
        Figure((7.5, 4.5), layout="constrained"),
        io.BytesIO(),
    )
    yield figure.subplots()
    figure.savefig(picture, format=kind, dpi=130)
    with replacing(path) as scratch:
        scratch.write_bytes(picture.getvalue())
