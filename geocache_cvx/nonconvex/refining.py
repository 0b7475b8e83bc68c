"""Prices are searched on coarse levels. The last bound is proven at those prices on fine ones."""

from dataclasses import replace

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.nonconvex.incumbent import Incumbent
from geocache_cvx.nonconvex.pricing import Node, Pricing
from geocache_cvx.separable.branching import final_effort
from geocache_cvx.separable.tree import Leaf

_ESTIMATE = 0.1  # of the boxes that a final bound gets


def gap_of(best: Incumbent, node: Node) -> float:
    """How far the `best` answer is from the mix of `node`, which no finer bound can close."""
    return best.loss - node.relaxed.mix.loss if node.relaxed and best.exists else 0.0


def refined(pricing: Pricing, node: Node, gap: float) -> Node:
    """`node`, with its bound proven again on fine levels. A wide `gap` needs less precision."""
    best = pricing.best
    fine = pricing.problem.relaxed(best.reformulation.detail.fine)
    can_gain = fine.count > pricing.aggregate.count or node.is_cut_short
    if node.responses is None or not can_gain or best.is_beaten_by(node.lower):
        return node
    effort = final_effort(fine, best.aim(node.lower), gap)
    leaf, start = _on_fine_levels(pricing, node.leaf, node.responses)
    lower, least = pricing.problem.bound(leaf, start, effort._replace(is_over=best.is_late))
    if least is None or lower <= node.lower:
        return node
    return replace(node, leaf=leaf, lower=lower, responses=least.x)


def likely_gain(pricing: Pricing, node: Node) -> float:
    """About how much the coarse levels' chords cost the bound of `node`."""
    if node.responses is None:
        return 0.0
    paid = []
    for leaf, start in (
        (node.leaf, node.responses),
        _on_fine_levels(pricing, node.leaf, node.responses),
    ):
        aggregate = pricing.problem.relaxed(leaf.prices.levels)
        effort = final_effort(aggregate, pricing.best.aim(node.lower), 0)
        effort = effort._replace(boxes=_ESTIMATE * effort.boxes, is_over=pricing.best.is_late)
        least = pricing.problem.bound(leaf, start, effort).least
        paid.append(np.nan if least is None else float(least.upper.sum()))
    return float(np.fmax(paid[1] - paid[0], 0))


def _on_fine_levels(pricing: Pricing, leaf: Leaf, responses: Array) -> tuple[Leaf, Array]:
    ranking = pricing.problem.ranking
    count = pricing.best.reformulation.detail.fine
    coarse = ranking.levels(pricing.levels)
    fine = ranking.levels(count)
    of_all_files = ranking.chords(coarse)
    chords = of_all_files.take(fine)
    per_size = chords.interpolated(leaf.prices.copies / of_all_files.masses(ranking.size))
    prices = leaf.prices._replace(copies=per_size * ranking.masses(fine), levels=count)
    return leaf._replace(prices=prices), responses[:, chords.first]
