"""The one search for all that is not convex: prices, descents from their mixes, and a tree."""

import logging
from dataclasses import replace
from itertools import islice

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.nonconvex.descent import Descent
from geocache_cvx.nonconvex.incumbent import Incumbent
from geocache_cvx.nonconvex.posing import FormulaError, Posed
from geocache_cvx.nonconvex.pricing import Node, Pricing
from geocache_cvx.nonconvex.starts import Rounding, Start, mismatches, windows
from geocache_cvx.proofs.branching import Effort
from geocache_cvx.proofs.tree import EVERY_FILE, Leaf, Limit
from geocache_cvx.solvers.settings import SolverSettings

log = logging.getLogger(__name__)

COARSE_LEVELS = 150  # on which prices are searched
FINE_LEVELS = (4_000, 2_000, 600, 150)  # for the answer and its bound, with 1, 2, 3 or more sides
FINAL_BOXES = 1_500_000  # for one bound on those, and
FINAL_BOXES_PER_LEVEL = 100
_MOST_SPLITS = 60  # of shared unknowns
_MOST_FILE_SPLITS = 12
_WORTH_A_SPLIT = 0.2  # of a leaf's gap, which one file must cause
_NEAR_THE_END = 0.3  # of a range: no split is nearer to one of its ends
_SMALL_GAP = 1e-4  # of the size: within it, further starts can gain too little
_MOST_SHIFT = 16  # files
_LAST_SPLITS = 6  # that are made once the gap is a tenth of that
_RESTARTS = (4, 10, 25)  # after so many splits, the best leaf gives a start
_STARTS = 6  # that owe nothing to prices
_NEAR, _FAR = 0.02, 0.2  # a descent's first radius, from a mix and from any other start
_FINAL_SHARE = 0.2  # of the gap, which the last bound may lose


class Search:
    """Afterwards `best` has the answer, and the `leaves` prove that no loss is below `lower`."""

    def __init__(self, posed: Posed, settings: SolverSettings) -> None:
        self.posed = posed
        self.problem = posed.problem
        self.settings = settings
        self.best = Incumbent(posed, settings)
        self.nodes: list[Node] = []
        sides = len(self.problem.files.low)
        self._fine = FINE_LEVELS[min(sides, len(FINE_LEVELS)) - 1]
        self._levels = self.problem.ranking.levels(self._fine)
        self._reached: dict[bytes, float] = {}  # the loss, by the start
        self._chord_error: float | None = None

    @property
    def lower(self) -> float:
        return min((node.lower for node in self.nodes), default=-np.inf)

    @property
    def leaves(self) -> list[Leaf]:
        return [node.leaf for node in self.nodes]

    def run(self) -> "Search":
        with np.errstate(all="ignore"):
            self.posed.require_defined()
            if self.posed.obstacle is None:
                self._bounded_search()
            starts = windows(self.posed, self._levels)
            for start in islice(starts, _STARTS):
                is_near = self.best.loss - self.lower <= _SMALL_GAP * self.best.size
                if self.lower == np.inf or is_near or (self.settings.expired and self.best.exists):
                    break
                self._descend(start, _FAR)
        return self

    @property
    def _is_over(self) -> bool:
        return self.best.is_beaten_by(self.lower) or self.settings.expired

    def _bounded_search(self) -> None:
        pricing = Pricing(self.best, COARSE_LEVELS)
        self.nodes = [root := pricing.root()]
        log.info("prices prove a loss of %.9g", root.lower)
        if root.lower == -np.inf and not self.settings.expired and (pole := self.posed.pole()):
            raise FormulaError(
                "{} can be infinite, so the formula has no enclosure. Keep its argument away from "
                "0, or for x * log(x) write -cp.entr(x)",
                pole,
            )
        if len(self.problem.whole_shared):
            self._descend_from(pricing, root, briefly=True)
        else:
            self.nodes = [self._refined(pricing, root, root.mix.loss if root.mix else np.inf)]
            self._descend_from(pricing, root)
            self._chord_error = max(self.lower - root.lower, 0) if np.isfinite(root.lower) else 0
        refined_root = self.nodes
        self.nodes = self._branched(pricing, root)
        if len(self.nodes) == 1 and not len(self.problem.whole_shared):
            self.nodes = refined_root
            return
        promising = sorted((node for node in self.nodes if node.mix), key=_relaxed_loss)
        for node in promising[:2]:
            self._descend_from(pricing, node, briefly=True)
        self.nodes.sort(key=lambda node: node.lower)
        reached = np.inf
        for position, node in enumerate(self.nodes):
            if node.lower < reached:
                self.nodes[position] = node = self._refined(pricing, node, self.best.loss)
                reached = min(reached, node.lower)
        if self.lower < refined_root[0].lower:
            self.nodes = refined_root

    def _branched(self, pricing: Pricing, root: Node) -> list[Node]:
        """Split the leaf with the lowest bound, for as long as that pays."""
        nodes = [root]
        splits_left = {True: _MOST_SPLITS, False: _MOST_FILE_SPLITS}
        while not self._is_over:
            node = min(nodes, key=lambda each: each.lower)
            if self._chord_error is None and self.best.loss - node.lower < 10 * _SMALL_GAP * self.best.size:
                self._chord_error = self._chords_cost(pricing, node)
            hope = node.lower + (self._chord_error or 0)
            if self.best.is_beaten_by(hope):
                break
            if self.best.loss - hope < max(_SMALL_GAP * self.best.size / 10, self._chord_error or 0):
                splits_left[True] = min(splits_left[True], _LAST_SPLITS)
            limit = self._split(pricing, node)
            if limit is None or not splits_left[is_shared := limit.file == EVERY_FILE]:
                break
            splits_left[is_shared] -= 1
            if is_shared and _MOST_SPLITS - splits_left[True] in _RESTARTS:
                self._descend_from(pricing, node, briefly=True)
            nodes.remove(node)
            for is_upper in (True, False):
                limits = (*node.leaf.limits, limit._replace(is_upper=is_upper))
                nodes.append(pricing.solved(node, limits))
                log.info("%s: the loss is at least %.9g", limits[-1], nodes[-1].lower)
        return nodes

    def _split(self, pricing: Pricing, node: Node) -> Limit | None:
        """Across the file or the shared unknown that is most to blame for the gap, if one is."""
        if node.mix is None or node.columns is None or node.x is None or node.cost is None:
            return None
        sketch, own = pricing.sketch, pricing.sketch.coordinates
        low, high = self.problem.box(sketch, node.leaf.limits)
        distances = np.abs(node.columns - node.x)
        spreads = np.einsum("ku,ksu->su", node.mix.shares, distances)
        spreads /= np.maximum(sketch.high - sketch.low, 1e-300)[:, None]
        shared = node.x[own:, 0]
        fractions = np.abs(shared - shared.round()) * self.problem.whole_shared
        if fractions.max(initial=0) > 1e-6:
            side = int(fractions.argmax())
            return Limit(EVERY_FILE, own + side, np.floor(shared[side]) + 0.5, True)

        of_files = np.maximum(mismatches(pricing, node), 0)
        of_files *= self.problem.is_alone[sketch.members]
        of_files = np.nan_to_num(of_files, posinf=self.best.size) * (spreads[:own].max(axis=0) > 1e-6)
        aim = self.best.aim(node.mix.loss)
        gap = min(self.best.loss - node.lower, self.best.size)
        if of_files.max() > max(_WORTH_A_SPLIT * gap, aim / 2):
            unit = int((of_files * (1 + spreads[:own].max(axis=0))).argmax())
            file = int(sketch.members[unit])
            side = int((spreads[:own, unit] + (sketch.whole[:own] & (spreads[:own, unit] > 1e-6))).argmax())
        elif len(shared):
            file, unit = EVERY_FILE, 0
            widths = (high - low)[own:, 0] / np.maximum(sketch.high - sketch.low, 1e-300)[own:]
            side = own + int((spreads[own:] @ pricing.master.importance + widths / 100).argmax())
        else:
            return None
        ends = low[side, unit], high[side, unit]
        margin = _NEAR_THE_END * (ends[1] - ends[0])
        value = float(np.clip(node.x[side, unit], ends[0] + margin, ends[1] - margin))
        is_whole = np.append(sketch.whole[:own], self.problem.whole_shared)[side]
        return Limit(file, side, np.floor(value) + 0.5 if is_whole else value, True)

    def _refined(self, pricing: Pricing, node: Node, hope: float) -> Node:
        """With its bound proven again on the fine levels. No loss under `hope` is expected."""
        is_exact = len(self._levels) <= pricing.sketch.count
        if is_exact or node.responses is None or self.best.is_beaten_by(node.lower) or self.settings.expired:
            return node
        leaf, start = self._on_fine_levels(pricing, node)
        beyond = hope - (node.mix.loss if node.mix else hope) if np.isfinite(hope) else 0
        slack = _FINAL_SHARE * max(self.best.aim(node.lower), beyond / 10)
        effort = final_effort(self.problem.relaxed(self._fine), slack)
        lower = self.problem.bound(leaf, start, effort._replace(is_over=self._is_late)).lower
        log.info("on %d levels, the loss is at least %.9g", len(self._levels), lower)
        return replace(node, leaf=leaf, lower=lower) if lower > node.lower else node

    def _on_fine_levels(self, pricing: Pricing, node: Node) -> tuple[Leaf, Array]:
        """The leaf of `node`, and its responses."""
        assert node.responses is not None
        ranking, prices = self.problem.ranking, node.leaf.prices
        coarse = ranking.levels(pricing.levels)
        above, share = (each[self._levels] for each in ranking.between(coarse))
        below = np.minimum(above + 1, len(coarse) - 1)
        per_size = prices.copies / ranking.masses(coarse)
        copies = (1 - share) * per_size[:, above] + share * per_size[:, below]
        copies *= ranking.masses(self._levels)
        leaf = node.leaf._replace(prices=prices._replace(copies=copies, levels=self._fine))
        return leaf, node.responses[:, above]

    def _chords_cost(self, pricing: Pricing, node: Node) -> float:
        """About how much the bound of `node` will rise on the fine levels."""
        if node.responses is None or len(self._levels) <= pricing.sketch.count:
            return 0.0
        paid = []
        for leaf, start in ((node.leaf, node.responses), self._on_fine_levels(pricing, node)):
            effort = final_effort(self.problem.relaxed(leaf.prices.levels), self.best.aim(node.lower))
            least = self.problem.bound(leaf, start, effort._replace(boxes=effort.boxes / 10)).least
            paid.append(0.0 if least is None else float(least.upper.sum()))
        return max(paid[1] - paid[0], 0)

    def _is_late(self) -> bool:
        return self.settings.expired

    def _descend_from(self, pricing: Pricing, node: Node, *, briefly: bool = False) -> None:
        """From the mix of `node`. Its widest jump is then moved, for as long as that gains."""
        if node.mix is None:
            return
        rounding = Rounding(pricing, node)

        def reached(start: Start) -> float:
            is_settled = self.best.is_beaten_by(max(node.lower, self.lower))
            return np.inf if is_settled else self._descend(start, _NEAR)

        nearest = reached(rounding.shifted(0))
        if not rounding.has_step or (briefly and nearest < np.inf):
            return
        if rounding.jumps.sum() > 2:
            reached(rounding.scattered())
        for direction in (1, -1):
            before, shift = nearest, direction
            while abs(shift) <= _MOST_SHIFT and (loss := reached(rounding.shifted(shift))) < before:
                before, shift = loss, 2 * shift
            if before < nearest:
                break
        if len(self._levels) == self.problem.files.count or not self.best.exists:
            reached(rounding.at_means())

    def _descend(self, start: Start, radius: float) -> float:
        key = start.firsts.tobytes() + start.x.round(4).tobytes()
        if key not in self._reached and not (self.settings.expired and self.best.exists):
            self._reached[key] = Descent(self.best, start, self._levels).run(radius, self.lower)
        return self._reached.get(key, np.inf)


def final_effort(sketch, slack: float) -> Effort:
    from geocache_cvx.nonconvex.master import _importance

    return Effort(slack * _importance(sketch), FINAL_BOXES + FINAL_BOXES_PER_LEVEL * sketch.count)


def _relaxed_loss(node: Node) -> float:
    return node.mix.loss if node.mix else np.inf


