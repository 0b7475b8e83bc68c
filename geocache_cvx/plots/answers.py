"""Pictures of a placement, a ranking and a search."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from geocache_cvx.checking.compare import Comparison
from geocache_cvx.checking.formula import FormulaCheck
from geocache_cvx.common.errors import InputError
from geocache_cvx.common.values import Array
from geocache_cvx.models.description import Subject, as_description
from geocache_cvx.network.deployment import Deployment, as_placement
from geocache_cvx.plots.labels import Words
from geocache_cvx.plots.style import COLOURS, axes, finished, plain_text, styles
from geocache_cvx.results.solution import Solution

_MOST_POINTS = 1_000
_NO_HITS = 1e-12  # a hit probability that is 0 but for rounding
_ALIKE = 1e-9  # an objective this near the miss probability is that
_GAP = 8  # points, so that a minus sign does not look like a tick
_FEW_FILES = 30  # each get a marker, on a linear axis


def placement(
    subject: Subject,
    placement: Any,
    *,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each tier's probability of storing a file, against the file's popularity rank.

    Past a thousand files, a point is the mean over a bin of neighbouring ranks.

    Parameters
    ----------
    subject : Deployment or Description
        The network, and any objective and constraints.
    placement : placement
        Tiers x files: an array, rows by tier name, a DataFrame or a solution.
    labels : mapping of str to str, optional
        Your own texts for tiers, by their names.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    deployment = as_description(subject).deployment
    ax = axes(ax)
    words = Words(labels)
    rows = as_placement(deployment, placement)
    for name, row, style in zip(deployment.tier_names, rows, styles(), strict=False):
        _by_rank(ax, deployment, row, label=plain_text(words.own(name)), **style)
    return finished(ax, "popularity rank", "probability of being stored", "tier")


def formula(check: FormulaCheck, *, ax: Axes | None = None) -> Axes:
    """A rule beside the optimum where it does worst, and below that each file's residual.

    Several Poisson tiers are shown by their intensity, since only that is unique.

    Parameters
    ----------
    check : FormulaCheck
        What `check_formula` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(check, FormulaCheck) or check._worst is None:
        raise InputError("there is nothing to draw without a placement from check_formula")
    point, deployment, found = check._worst
    ax = axes(ax)
    names = deployment.tier_names
    quantity = "probability of being stored"
    rule = found.placement
    optimum = found.optimum
    if (means := deployment.law.poisson_means) is not None and len(means) > 1:
        rule = means[None] @ rule
        optimum = means[None] @ optimum
        names = ("all tiers",)
        quantity = "stations in reach with the file"
    for name, own, best, style in zip(names, rule, optimum, styles(), strict=False):
        wide: dict[str, Any] = {
            "color": style["color"],
            "linewidth": 5,
            "alpha": 0.25,
            "marker": None,
        }
        _by_rank(ax, deployment, best, label=plain_text(f"{name}: optimum"), **wide)
        _by_rank(ax, deployment, own, label=plain_text(f"{name}: the rule"), **style)
    ax.update_datalim([(1, 0)])  # or a flat rule would be magnified to its rounding
    ax.autoscale_view()
    ax.set_title(plain_text(point), fontsize="medium")
    ax.tick_params(labelbottom=False)

    if (place := ax.get_subplotspec()) is None:
        raise InputError("this picture has two panels, so ax must be a subplot")
    panels = place.subgridspec(2, 1, height_ratios=(2, 1))
    ax.set_subplotspec(panels[0])
    below = ax.figure.add_subplot(panels[1], sharex=ax)
    for name, row, style in zip(deployment.tier_names, found.residuals, styles(), strict=False):
        _by_rank(below, deployment, row, is_peak=True, label=plain_text(name), **style)
    finished(below, "popularity rank", "stored too much by")
    return finished(ax, "", quantity)


def _by_rank(
    ax: Axes, deployment: Deployment, row: Array, *, is_peak: bool = False, **style: Any
) -> None:
    """A point is the mean over a bin of ranks, or if it `is_peak` the entry furthest from 0."""
    row = row[np.argsort(-deployment.library.popularity, stable=True)]
    edges = np.arange(len(row) + 1)
    if len(row) > _MOST_POINTS:
        edges = np.unique(np.geomspace(1, len(row) + 1, _MOST_POINTS).round().astype(int)) - 1
    heights = np.add.reduceat(row, edges[:-1]) / np.diff(edges)
    if is_peak:
        most, least = np.maximum.reduceat(row, edges[:-1]), np.minimum.reduceat(row, edges[:-1])
        heights = np.where(most >= -least, most, least)
    if len(row) > _FEW_FILES:
        ax.set_xscale("log")
        style["markevery"] = 0.1
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.plot((edges[:-1] + edges[1:] + 1) / 2, heights, **style)


def comparison(
    comparison: Comparison, *, labels: Mapping[str, str] | None = None, ax: Axes | None = None
) -> Axes:
    """A bar for each policy, the best on top. One that breaks a constraint is hatched.

    Parameters
    ----------
    comparison : Comparison
        What `compare` returned.
    labels : mapping of str to str, optional
        Your own texts for policies and for the "objective", by their names.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = axes(ax)
    scores = comparison.policies
    words = Words(labels, scores)
    label = comparison.hit_measure or "hit probability"
    objectives = {name: value for name, value in comparison.objectives.items() if value is not None}
    is_miss = all(abs(1 - scores[name] - value) < _ALIKE for name, value in objectives.items())
    shown = scores if is_miss else comparison.objectives
    values = [None if value is None or np.isnan(value) else value for value in shown.values()]
    marks = (" (infeasible)" * (name in comparison.broken) for name in scores)
    names = [
        plain_text(words.of_policy(name)) + mark for name, mark in zip(scores, marks, strict=True)
    ]
    bars = ax.barh(
        range(len(names)), [value or 0 for value in values], color=COLOURS[0], tick_label=names
    )
    for bar, name in zip(bars, scores, strict=True):
        if name in comparison.broken:
            bar.set(hatch="//", facecolor="white", edgecolor=COLOURS[0])
    ax.yaxis.set_inverted(True)
    # As tick labels, unlike texts beside the bars, the values get room from the layout.
    figures = ax.secondary_yaxis("right")
    texts = ["no finite value" if value is None else f"{value:#.4g}" for value in values]
    figures.set_ticks(range(len(names)), texts)
    figures.tick_params(length=0, pad=_GAP)
    ax.set(xlabel=plain_text(label if is_miss else words.own("objective")), ylabel="policy")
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
    ax = axes(ax)
    rounds = np.arange(len(values)) / (len(solution.prices) if by_tier else 1)
    starts_empty = abs(values[0]) < _NO_HITS  # that point would squeeze the rest into a strip
    shown = slice(int(starts_empty), None)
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
