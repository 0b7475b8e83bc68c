"""Pictures of a placement, a ranking and a search."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from geocache_cvx.common.errors import InputError
from geocache_cvx.network.deployment import as_placement
from geocache_cvx.planning.compare import Comparison
from geocache_cvx.planning.description import Subject, as_description
from geocache_cvx.plots.style import COLOURS, axes, finished, plain_text, styles
from geocache_cvx.results.solution import Solution

_MOST_POINTS = 1_000


def placement(subject: Subject, placement: Any, *, ax: Axes | None = None) -> Axes:
    """Each tier's probability of storing a file, against the file's popularity rank.

    Past a thousand files, a point is the mean over a bin of neighbouring ranks.

    Parameters
    ----------
    subject : Deployment or Description
        The network, and any objective and constraints.
    placement : placement
        Tiers x files: an array, rows by tier name, a DataFrame or a solution.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    deployment = as_description(subject).deployment
    rows = as_placement(deployment, placement)[
        :, np.argsort(-deployment.library.popularity, stable=True)
    ]
    files, ax = rows.shape[1], axes(ax)
    edges = np.arange(files + 1)
    if files > _MOST_POINTS:
        edges = np.unique(np.geomspace(1, files + 1, _MOST_POINTS).round().astype(int)) - 1
    means = np.add.reduceat(rows, edges[:-1], axis=1) / np.diff(edges)
    for name, row, style in zip(deployment.tier_names, means, styles(), strict=False):
        style["marker"] = style["marker"] if files <= 30 else None
        ax.plot((edges[:-1] + edges[1:] + 1) / 2, row, label=plain_text(name), **style)
    if files > 30:
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finished(ax, "popularity rank", "probability of being stored", "tier")


def comparison(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """A bar for each policy, the best on top. One that breaks a constraint is hatched.

    Parameters
    ----------
    comparison : Comparison
        What `compare` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, scores, label = axes(ax), comparison.policies, comparison.hit_measure or "hit probability"
    is_miss = all(
        abs(1 - scores[n] - (value or 0)) < 1e-9 for n, value in comparison.objectives.items()
    )
    values = [*scores.values()] if is_miss else [*comparison.objectives.values()]
    names = [plain_text(name) + " (infeasible)" * (name in comparison.broken) for name in scores]
    bars = ax.barh(names, [value or 0 for value in values], color=COLOURS[0])
    for bar, name in zip(bars, scores, strict=True):
        if name in comparison.broken:
            bar.set(hatch="//", facecolor="white", edgecolor=COLOURS[0])
    ax.bar_label(bars, ["no finite value" if x is None else f"{x:#.4g}" for x in values], padding=3)
    ax.yaxis.set_inverted(True)
    ax.margins(x=0.15)
    ax.set(xlabel=plain_text(label) if is_miss else "objective", ylabel="policy")
    return ax


def convergence(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """The best hit probability or objective so far, step by step, beside the proven bound.

    Parameters
    ----------
    solution : Solution
        From `loa`, or from `solve` where the problem is not convex.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not solution.history:
        raise InputError("this solution has no LOA history; loa() gives one")
    is_variant = solution.objective is not None
    values = [
        (step.objective if is_variant else step.hit_probability) or 0 for step in solution.history
    ]
    by_tier = solution.history[-1].tier is not None
    ax, rounds = axes(ax), np.arange(len(values)) / (len(solution.prices) if by_tier else 1)
    shown = slice(
        int(abs(values[0]) < 1e-12), None
    )  # empty caches would squeeze the rest into a strip
    style = next(styles())
    style["markevery"] = len(values) // 30 + 1
    ax.plot(rounds[shown], values[shown], label="best so far", **style)
    bound = solution.bound
    if not is_variant and solution.gap is not None:
        bound = solution.hit_probability + solution.gap
    if bound is not None:
        ax.axhline(bound, color="black", linestyle="--", label=f"proven bound, {bound:.6f}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finished(
        ax, "round" if by_tier else "improvement", "objective" if is_variant else "hit probability"
    )
