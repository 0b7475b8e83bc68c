"""Search for the prices that prove the most in one part of the problem, by column generation."""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.correction import corrected
from geocache_cvx.engine.stalls import Stalls
from geocache_cvx.nonconvex.incumbent import Incumbent
from geocache_cvx.nonconvex.master import Master, Mix, labels
from geocache_cvx.separable.aggregated import Cost
from geocache_cvx.separable.branching import Effort, Least, cost_at, least_costs
from geocache_cvx.separable.formulas import Formula
from geocache_cvx.separable.tree import Branch, Leaf, Prices

log = logging.getLogger(__name__)

MOST_GROUPS = 300  # of stand-ins with a mix of their own, which keeps the master problem quick
_MOST_ROUNDS = 40  # a safeguard: stalls end a search before
_MOST_STALLS = 3  # rounds in a row
_PROGRESS = 0.95  # of the gap: rounds that leave more of it between them are stalls
_HOPELESS = 0.01  # of what the search for responses loses: a smaller gap is not the prices' fault
_NEARLY_INTEGER = 1e-6  # a mean this near to an integer is off by a solver's noise
_KEPT_COLUMNS = 4  # from round to round; a mix seldom uses more
_SEARCH_SHARE = 0.1  # of the gap, which the search for responses may lose
_ROUGH = 0.2  # of a leaf's distance from the best answer: the gap that is enough there
_FIRST_GAP = 0.02  # of the loss: enough at the root, if shared unknowns are still to be split
_BOXES, _BOXES_PER_LEVEL = 60_000, 60  # in one round; the last bound gets more
_NEIGHBOURS = (0, 1, -1, 2, -2, 4, -4)  # levels whose best placements so far are first columns too
_FARTHEST = 100  # times an unknown's usual size: no first column is further out
_SEEDS = (0.0, 0.01, 0.1, 0.5, 1.0)  # shares of each variable: the first columns
# Prices that leave this share of the gap open count as oscillating, and the next ones are damped.
_ZIGZAGGING, _STILL_ZIGZAGGING = 0.5, 0.25


class Relaxed(NamedTuple):
    """The best `mix` of some `columns`, its mean point `x`, and the `cost` at its prices."""

    mix: Mix
    columns: Array
    x: Array
    cost: Cost


@dataclass(frozen=True, eq=False)
class Node:
    """A `leaf` of the tree, in which no loss is below `lower`.

    `responses` are the levels' cheapest points at its prices. If the search for them
    `is_cut_short`, a longer one would raise the bound.
    """

    leaf: Leaf
    lower: float
    relaxed: Relaxed | None = None
    responses: Array | None = None
    is_cut_short: bool = False


class Pricing:
    """The search for prices, with the files bounded by so many `levels`."""

    def __init__(self, best: Incumbent, levels: int) -> None:
        self.best = best
        self.levels = levels
        self.problem = best.reformulation.nonconvex
        self.aggregate = self.problem.relaxed(levels)
        label = labels(self.problem.ranking.is_apart[self.aggregate.members], MOST_GROUPS)
        self.master = Master(best.reformulation, self.aggregate, label, best.solve)

    def root(self) -> Node:
        low, high = self.aggregate.box()
        nearest = np.clip(0, low, high)
        reach = np.minimum(high - nearest, _FARTHEST * np.maximum(np.abs(nearest), 1))
        seeds = [nearest + share * reach for share in _SEEDS]
        if self.best.exists and len(low) == len(self.best.answer.b):
            b = self.best.answer.b[:, self.aggregate.members]
            seeds += [np.roll(b, shift, axis=1) for shift in _NEIGHBOURS]
        duals = np.zeros(len(self.problem.block_problem.coupling.rhs))
        copies = np.zeros((len(self.problem.is_integer_shared), self.aggregate.count))
        return self._within(Node(Leaf((), Prices(duals, copies, self.levels)), -np.inf), seeds)

    def solved(self, parent: Node, limits: tuple[Branch, ...]) -> Node:
        """The part of `parent` within `limits`. It begins with the parent's columns and bound."""
        assert parent.relaxed is not None
        node = Node(Leaf(limits, parent.leaf.prices), parent.lower)
        return self._within(node, list(parent.relaxed.columns))

    def mismatches(self, relaxed: Relaxed) -> Array:
        """What each stand-in would pay at its mean point, beyond what it pays in the mix.

        Its copies are left at their mean, so this is the gap that the file itself causes.
        """
        aggregate = self.aggregate
        own = self.aggregate.coordinates
        x = relaxed.x
        is_rounded = aggregate.is_integer[:, None] & (np.abs(x - x.round()) < _NEARLY_INTEGER)
        x = np.where(is_rounded, x.round(), x)
        in_mix = np.zeros(aggregate.count)
        for column, shares in zip(relaxed.columns, relaxed.mix.shares, strict=True):
            values = aggregate.values(np.vstack([column[:own], x[own:]]))
            in_mix += shares * np.nan_to_num(relaxed.cost.of(values, slice(None)))
        return np.asarray(cost_at(aggregate, relaxed.cost, x, slice(None)) - in_mix)

    def _within(self, node: Node, columns: list[Array]) -> Node:
        limits = node.leaf.limits
        box = self.problem.box(self.aggregate, limits)
        if (box[0] > box[1]).any():
            return replace(node, lower=np.inf)
        allowed = self._allowed(box, columns[0])
        if np.isposinf(allowed.lower).any():
            lower, _ = self.problem.bound(node.leaf, allowed.x, self._effort(1))
            return replace(node, lower=lower)
        if np.isposinf(allowed.upper).any():
            return node
        self.master.clear(box)
        self.master.add([self._inside(x, box) for x in columns], allowed.x)
        found = self._generated(node, box)
        if found.lower > node.lower:
            return found
        return replace(found, leaf=node.leaf, lower=node.lower)

    def _generated(self, node: Node, box: tuple[Array, Array]) -> Node:
        """Add the responses to the master's prices as columns, until its loss meets their bound."""
        best = self.best
        master = self.master
        limits = node.leaf.limits
        node = replace(node, lower=-np.inf)
        stalls = Stalls(share=_PROGRESS)
        gap = np.inf
        zigzags = False
        for _ in range(_MOST_ROUNDS):
            if (mix := master.solve(best.size)) is None:
                break
            x = master.mixed(mix)
            cheapest = self._cheapest(mix)
            aim = self._aim(mix, limits)
            doubt = max(min(gap, best.size), aim) if mix.feasible else mix.loss
            prices = self._prices(mix)
            leaf = Leaf(limits, _halfway(prices, node.leaf.prices) if zigzags else prices)
            lower, least = self.problem.bound(leaf, cheapest, self._effort(_SEARCH_SHARE * doubt))
            log.debug("the mix has a loss of %.9g, and its prices prove %.9g", mix.loss, lower)
            responses = cheapest if least is None else least.x
            lost = 0 if least is None else (least.upper - least.lower).sum()
            if lower > node.lower:
                node = Node(leaf, lower, node.relaxed, responses, is_cut_short=lost > aim / 2)

            if mix.feasible:
                node = replace(node, relaxed=Relaxed(mix, master.columns, x, master.cost(mix)))
                unexplained = mix.loss - lower - lost
                usual = _STILL_ZIGZAGGING if zigzags else _ZIGZAGGING
                zigzags = np.isfinite(node.lower) and unexplained > usual * gap
                gap = mix.loss - node.lower
                stalls.record(gap)
                # The search for responses ran out of boxes, and no price would close that gap.
                if lost > 2 * _SEARCH_SHARE * doubt and unexplained < _HOPELESS * lost:
                    break
            is_settled = gap <= aim or best.is_beaten_by(node.lower)
            if is_settled or stalls.count > _MOST_STALLS or best.is_late():
                break
            master.keep(mix, _KEPT_COLUMNS)
            master.add([self._inside(each, box) for each in self._near(x, responses)], cheapest)
        return node

    def _prices(self, mix: Mix) -> Prices:
        """The solver's multipliers, corrected so that the checker takes them."""
        problem = self.problem.block_problem if mix.feasible else self.problem.without_loss
        duals = corrected(problem, mix.found, self.best.settings.last_moment)
        return Prices(duals, mix.copy_prices, self.levels, mix.feasible)

    def _near(self, x: Array, responses: Array) -> list[Array]:
        """New columns. Steps along the shared unknowns tie the copies' prices to their slopes."""
        points = [responses, x, (x + responses) / 2]
        reach = np.abs(responses - x) @ self.aggregate.importance
        for step in np.diag(reach)[self.aggregate.coordinates :][~self.master.is_free, :, None]:
            points += [x + step, x - step]
        return points

    def _aim(self, mix: Mix, limits: tuple[Branch, ...]) -> float:
        """A part that will be split again, or is clearly no good, needs no fine prices."""
        aim = self.best.aim(mix.loss) / 2
        if limits and self.best.exists:
            return max(aim, _ROUGH * abs(self.best.loss - mix.loss))
        return max(aim, _FIRST_GAP * abs(mix.loss)) if len(self.problem.is_integer_shared) else aim

    def _cheapest(self, mix: Mix) -> Array:
        """Each stand-in's cheapest column, at the prices of `mix`."""
        cost = self.master.cost(mix)
        columns = self.master.columns
        paid = [cost.of(self.aggregate.values(x), slice(None)) for x in columns]
        return np.asarray(np.take_along_axis(columns, np.argmin(paid, axis=0)[None, None], 0)[0])

    def _effort(self, slack: float) -> Effort:
        boxes = _BOXES + _BOXES_PER_LEVEL * self.aggregate.count
        return Effort(slack * self.aggregate.importance, boxes, self.best.is_late)

    def _allowed(self, box: tuple[Array, Array], near: Array) -> Least:
        """For each stand-in, some point that keeps its local constraints."""
        free = Cost(Formula())
        x = self._inside(near, box)
        if np.isfinite(paid := cost_at(self.aggregate, free, x, slice(None))).all():
            return Least(paid, paid, x)
        return least_costs(self.aggregate, free, box, x, self._effort(1.0))

    def _inside(self, x: Array, box: tuple[Array, Array]) -> Array:
        return np.asarray(np.clip(np.where(self.aggregate.is_integer[:, None], x.round(), x), *box))


def _halfway(one: Prices, other: Prices) -> Prices:
    """Damped prices, which oscillate less."""
    return one._replace(duals=(one.duals + other.duals) / 2, copies=(one.copies + other.copies) / 2)
