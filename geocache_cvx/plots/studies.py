"""Pictures of sweeps and of solver benchmarks."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from pandas.api.types import is_numeric_dtype

from geocache_cvx.common.errors import one_of
from geocache_cvx.plots.labels import Words
from geocache_cvx.plots.style import axes, finished, plain_text, styles

_ALIKE = 1e-9  # an objective this near to the miss probability is that
_MARKERS: dict[str, Any] = {"linestyle": "", "markersize": 6, "fillstyle": "none", "capsize": 2}


def sweep(
    rows: pd.DataFrame,
    *,
    x: str | None = None,
    y: str | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One column of a sweep against another, with a line for each setting of the other fields.

    A policy that fails or is infeasible at a point leaves a gap there. If the result was
    simulated, the lines are the analysis, and markers show the simulation with its intervals.

    Parameters
    ----------
    rows : pandas.DataFrame
        What `sweep` returned.
    x : str, optional
        Any column. By default, the first field. If it is a result, lines run along that field.
    y : str, optional
        A column of results, or the name of a metric. By default, the first that was simulated; or
        else the objective, which for the paper's problem is the hit probability.
    labels : mapping of str to str, optional
        Your own texts for fields, columns, tiers and policies, by their names.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    fields = list(rows.columns[: list(rows.columns).index("policy") + 1])
    x = one_of("column", x or fields[0], rows.columns)
    varied = x if x in fields else fields[0]  # which each line runs along
    analysis, simulated = _columns(rows, y)
    rest = [field for field in fields if field != varied and rows[field].nunique() > 1]
    ax = axes(ax)
    numeric = is_numeric_dtype(rows[x])
    lines = rows.groupby(rest, sort=False) if rest else [((rows["policy"].iloc[0],), rows)]
    words = Words(labels, rows["policy"])
    texts = {}
    for (values, line), style in zip(lines, styles(), strict=False):
        line = line.sort_values(varied) if is_numeric_dtype(rows[varied]) else line
        shown = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
        if line[[x, analysis or simulated]].isna().any(axis=1).all() and analysis != "objective":
            continue  # such as a price, which only a policy that is solved has
        label = plain_text(", ".join(shown))
        pairs = zip(rest or ["policy"], shown, strict=True)
        texts[label] = ", ".join(words.of_policy(v) if name == "policy" else v for name, v in pairs)
        if "status" in line and (line["status"] == "infeasible").all():
            texts[label] += " (infeasible)"
        named = words.of_policy if x == "policy" else words.own
        along = line[x] if numeric else [plain_text(named(str(value))) for value in line[x]]
        if analysis:
            heights = line[analysis]
            heights = heights.where(line["status"] != "infeasible") if "status" in line else heights
            look = style | {"marker": ""} if simulated else style
            ax.plot(along, heights, label=label, markevery=len(line) // 25 + 1, **look)
        if simulated:
            mean, low, high = (line[simulated + end] for end in ("", ".low", ".high"))
            look = style | _MARKERS | {"label": None if analysis else label}
            ax.errorbar(along, mean, [mean - low, high - mean], **look)
    if analysis and simulated:
        look = _MARKERS | {"color": "black", "marker": "o"}
        ax.errorbar([np.nan], [np.nan], [np.nan], label="simulation, 95% interval", **look)
    if numeric and 0 < 100 * rows[x].min() <= rows[x].max() > 10 * rows[x].median():
        ax.set_xscale("log")
    title = ", ".join(words.of_column(field) for field in rest if field != "policy")
    up = words.of_column(analysis or str(simulated))
    return finished(ax, words.of_column(x), up, title, texts=texts)


def _columns(rows: pd.DataFrame, y: str | None) -> tuple[str | None, str | None]:
    """Those of the analysis and of the simulation of a result `y`, as far as there are any."""
    ends = (re.fullmatch(r"simulated\.(.+)\.low", str(column), re.DOTALL) for column in rows)
    metrics = [found[1] for found in ends if found]
    if y is None and metrics:
        y = f"simulated.{metrics[0]}"
    elif y is None and rows.columns[0] == "target" and "measure.storage" in rows:
        y = "measure.storage"
    elif y is None:
        objective = rows.get("objective", np.nan)
        is_own = (np.abs(objective + rows["hit_probability"] - 1) > _ALIKE).any()
        y = "objective" if is_own else "hit_probability"
    if y == "hit_probability" and rows[y].isna().all():
        y = "objective"
    for name in metrics:
        analysis = name if name in ("hit_probability", "objective") else f"measure.{name}"
        if y in (analysis, f"simulated.{name}") or (y == name and y not in rows):
            return analysis if analysis in rows else None, f"simulated.{name}"
    return one_of("column", y, rows.columns), None


def profiles(rows: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A benchmark's performance profiles: the share of problems that each formulation and solver
    got right within a factor of the quickest right answer.

    Parameters
    ----------
    rows : pandas.DataFrame
        A benchmark's `rows`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = axes(ax)
    seconds = _seconds_if_right(rows)
    ratios = seconds / seconds.groupby([rows.instance, rows.model, rows.tolerance]).transform("min")
    end = 2 * ratios.fillna(1).max()
    for label, runs, style in _contenders(rows):
        solved = np.sort(ratios[runs.index].dropna())
        shares = np.append(np.arange(len(solved) + 1), len(solved)) / len(runs)
        ax.step([1, *solved, end], shares, where="post", label=label, markevery=[-1], **style)
    ax.set(xscale="log", ylim=(0, 1.03))
    return finished(ax, "time, as a multiple of the quickest", "share answered right", outside=True)


def scaling(rows: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A benchmark's median time against the number of files. Wrong answers leave a gap.

    Parameters
    ----------
    rows : pandas.DataFrame
        A benchmark's `rows`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = axes(ax)
    seconds = _seconds_if_right(rows)
    for label, runs, style in _contenders(rows):
        ax.plot(seconds[runs.index].groupby(runs.files).median(), label=label, **style)
    ax.set(xscale="log", yscale="log" if seconds.notna().any() else "linear")
    return finished(ax, "files", "seconds to build and solve", outside=True)


def _seconds_if_right(rows: pd.DataFrame) -> "pd.Series[float]":
    return (rows.build_seconds + rows.solve_seconds).where(rows.outcome == "right")


def _contenders(rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """Dash and fill tell the formulation; colour and marker tell the solver."""
    solvers = dict(zip(rows.solver.unique(), styles(), strict=False))
    looks = {"grouped": ("-", "full"), "scaled": ("--", "left"), "plain": (":", "none")}
    for (formulation, solver), runs in rows.groupby(["formulation", "solver"], sort=False):
        dash, fill = looks.get(str(formulation), ("-.", "top"))
        style = solvers[solver] | {"linestyle": dash, "fillstyle": fill, "markersize": 6}
        yield plain_text(f"{formulation}, {solver}"), runs, style
