"""The one search for all that is not convex.

A few quick answers come first. Prices then give a bound, and their mix gives starts for descents.
Where a gap is left, a tree splits the files and shared unknowns that cause it. Other starts come
last. No step depends on the time that is left, so more time never gives a worse answer.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine import thresholds
from geocache_cvx.engine.candidates import simple_policies
from geocache_cvx.engine.reformulation import best_auxiliaries
from geocache_cvx.expressions.conditions import no_price
from geocache_cvx.expressions.decomposition import Unfaithful
from geocache_cvx.nonconvex.descent import Descent
from geocache_cvx.nonconvex.incumbent import Incumbent
from geocache_cvx.nonconvex.polishing import can_polish, polished
from geocache_cvx.nonconvex.pricing import Node, Pricing
from geocache_cvx.nonconvex.refining import gap_of, likely_gain, refined
from geocache_cvx.nonconvex.reformulation import Reformulation
from geocache_cvx.nonconvex.splitting import nearest_above, split
from geocache_cvx.nonconvex.starts import Rounding, Runs, Start, windows
from geocache_cvx.separable.tree import EVERY_FILE
from geocache_cvx.solvers.settings import SolverSettings

log = logging.getLogger(__name__)

SEARCH_TIME = 0.8  # of a time limit; the rest is for checking the bound

_SHARED_SPLITS = 60  # enough to close in on one shared unknown; each costs a search for prices
_LAST_SPLITS = 6  # of shared unknowns, once the gap is tiny
_RESTARTS = (4, 10, 25)  # after so many of those splits, the best leaf gives a start
_PROMISING = 2  # leaves that give starts at the end
_NARROW_GAP = 1e-3  # of the size: below it, the coarse levels' own error matters
_SMALL_GAP = 1e-4  # of the size: within it, further starts can gain too little
_TINY_GAP = 1e-5  # of the size: within it, only a proof is left to gain
_MOST_SHIFT = 16  # files
_NEAR, _FAR = 0.02, 0.2  # a descent's first radius, from a mix and from any other start
_POLISHED_STARTS = 2  # an even spread and the top files
_EVENNESS = 0.1  # of a start, so that no file begins where a formula may be flat
_SLIDES = (0, 1, -1, 2, -2) * 3  # files
_QUICK_STARTS = 3  # for each tier
_QUICK_RUNS = 2_500  # of files, in all those starts: a small library gets more of them
_MOST_QUICK_STARTS = 48  # later ones seldom find a new optimum
_EXCHANGES = 100  # of two files' places: so many in a row without a gain end the search
_QUICK_LEVELS = 150  # runs of files in a quick descent
_SAME_START = 4  # digits in which two starts must agree to lead to the same optimum


class Search:
    """One solve of a problem that is not convex.

    Afterwards `best` has the answer, and `nodes` the leaves of the tree. Their bound is `lower`,
    which the verdict works out again.

    Unless the search is `thorough`, it branches on no file, and tries other starts only for lack of
    an answer. A `quick_descent` replaces `Descent`, as LOA does for the paper's problem. It offers
    what it finds and returns its loss, and is cheap enough to be run from many starts.
    """

    def __init__(
        self,
        reformulation: Reformulation,
        popularity: Array,
        settings: SolverSettings,
        *,
        thorough: bool = True,
        quick_descent: Callable[[Incumbent, Runs], float] | None = None,
    ) -> None:
        self.reformulation = reformulation
        self.settings = settings
        self.best = Incumbent(reformulation, settings)
        self.nodes: list[Node] = []
        self._ranking = reformulation.nonconvex.ranking
        self._popularity = popularity
        self._is_thorough = thorough
        self._quick_descent = quick_descent
        levels = _QUICK_LEVELS if quick_descent else reformulation.detail.fine
        self._levels = self._ranking.levels(levels)
        self._reached: dict[bytes, float] = {}  # the loss, by the start
        self._chord_error: float | None = None

    @property
    def lower(self) -> float:
        return min((node.lower for node in self.nodes), default=-np.inf)

    def run(self) -> "Search":
        with np.errstate(all="ignore"):
            self.reformulation.require_defined()
            self._from_simple_policies()
            if self._quick_descent:
                self._from_many_starts()
            else:
                self._from_first_starts()
            if not (self.reformulation.is_limited or self.reformulation.has_ties):
                self._limit_by_an_answer()
            if self.reformulation.obstacle is None:
                self._with_prices(Pricing(self.best, self.reformulation.detail.coarse))
            self._from_other_starts()
            if self._quick_descent and not self._is_within(_TINY_GAP, self.lower):
                self._from_exchanges()
                self._polish()
        return self

    def locally(self, starts: int) -> Incumbent:
        """Only descend, from so many `starts`."""
        with np.errstate(all="ignore"):
            for start in self._windows(starts):
                self._descend(start, _FAR)
        return self.best

    def _windows(self, count: int, evenness: float = _EVENNESS) -> Iterator[Start]:
        return islice(windows(self.reformulation, self._levels, evenness), count)

    def _at_best(self) -> Start:
        return Start(self._levels, self.best.answer.b[:, self._ranking.order[self._levels]])

    def _from_simple_policies(self) -> None:
        problem = self.reformulation.problem
        if problem.auxiliaries and problem.placement.size > thresholds.QUICK_ENTRIES:
            return
        for b in simple_policies(problem, self._popularity):
            with suppress(Unfaithful):  # the terms' own variables need a search too
                auxiliaries = best_auxiliaries(problem, b, self.settings.afresh())
                if auxiliaries is not None:
                    self.best.offer(b, auxiliaries, no_price)

    def _from_first_starts(self) -> None:
        if not can_polish(self.reformulation):
            self.locally(1)
            return
        for start in self._windows(_POLISHED_STARTS):
            if not self.best.is_over():
                polished(self.best, start.runs(self._ranking, self._levels))

    def _limit_by_an_answer(self) -> None:
        """Find limits for the variables that lack them, from the loss of a first answer."""
        if self.locally(1).exists:
            self.reformulation.limit(self.best.loss + _NARROW_GAP * self.best.size)
            self.reformulation.require_defined()

    def _polish(self) -> None:
        """A quick descent moves one tier at a time. Moving all at once may still gain."""
        if self.best.exists and not self.settings.expired:
            runs = self._at_best().runs(self._ranking, self._levels)
            Descent(self.best, runs).run(_FAR, self.lower)

    def _with_prices(self, pricing: Pricing) -> None:
        root = pricing.root()
        log.info("prices prove a loss of at least %.9g", root.lower)
        if root.lower == -np.inf and not self.settings.expired:
            self.reformulation.require_finite()

        has_shared = len(self.reformulation.nonconvex.is_integer_shared) > 0
        gap = gap_of(self.best, root) if self._quick_descent else 0  # a first answer is rough
        self.nodes = unsplit = [root if has_shared else refined(pricing, root, gap)]
        if not has_shared and np.isfinite(root.lower):
            self._chord_error = self.lower - root.lower
        self._descend_from(pricing, root, briefly=has_shared)
        self._dive(pricing, root)
        if self._quick_descent:
            self._descend_from_responses(unsplit[0])
        nodes = self._branched(pricing, root)
        if len(nodes) == 1 and not has_shared:
            return

        hopes = {node: node.relaxed.mix.loss for node in nodes if node.relaxed}
        for node in sorted(hopes, key=hopes.__getitem__)[:_PROMISING]:
            self._descend_from(pricing, node, briefly=True)
        self.nodes = []
        for node in sorted(nodes, key=lambda each: each.lower):
            matters = not self.nodes or node.lower < self.lower
            self.nodes.append(refined(pricing, node, gap_of(self.best, node)) if matters else node)
        if self.lower < unsplit[0].lower:
            self.nodes = unsplit

    def _dive(self, pricing: Pricing, node: Node) -> None:
        """Round the integer shared unknowns one by one, up if possible, and descend from there."""
        root = node
        while not self.settings.expired and (limit := nearest_above(pricing, node)):
            parent = node
            node = pricing.solved(parent, (*parent.leaf.limits, limit))
            if node.relaxed is None or self.best.is_beaten_by(node.lower):
                node = pricing.solved(parent, (*parent.leaf.limits, limit._replace(is_upper=True)))
        if node is not root:
            self._descend_from(pricing, node, briefly=True)

    def _branched(self, pricing: Pricing, root: Node) -> list[Node]:
        """Split the leaf with the lowest bound, for as long as that pays."""
        best = self.best
        nodes = [root]
        file_splits_left = self.reformulation.detail.splits if self._is_thorough else 0
        shared_splits = 0
        most_shared_splits = _SHARED_SPLITS
        while not self.settings.expired:
            node = min(nodes, key=lambda each: each.lower)
            if self._chord_error is None and self._is_within(_NARROW_GAP, node.lower):
                self._chord_error = likely_gain(pricing, node)
            hope = node.lower + (self._chord_error or 0)
            limit = split(pricing, node, of_files=file_splits_left > 0)
            if limit is None or best.is_beaten_by(hope):
                break
            if self._is_within(_TINY_GAP, hope + (self._chord_error or 0)):
                most_shared_splits = min(most_shared_splits, shared_splits + _LAST_SPLITS)
            if limit.file != EVERY_FILE:
                file_splits_left -= 1
            elif shared_splits >= most_shared_splits:
                break
            else:
                shared_splits += 1
                if shared_splits in _RESTARTS:
                    self._descend_from(pricing, node, briefly=True)

            nodes.remove(node)
            for is_upper in (True, False):
                limits = (*node.leaf.limits, limit._replace(is_upper=is_upper))
                nodes.append(pricing.solved(node, limits))
                log.info("%s: the loss is at least %.9g", limits[-1], nodes[-1].lower)
        return nodes

    def _descend_from(self, pricing: Pricing, node: Node, *, briefly: bool) -> None:
        """From the mix of `node`. Its widest step is then moved, for as long as that gains."""
        if node.relaxed is None:
            return
        rounding = Rounding(pricing, node.relaxed)

        def reached(start: Start) -> float:
            is_settled = self.best.is_beaten_by(max(node.lower, self.lower))
            return np.inf if is_settled else self._descend(start, _NEAR)

        nearest = reached(rounding.shifted(0))
        if not rounding.has_step or (briefly and nearest < np.inf):
            return
        if rounding.jumps.any():
            reached(rounding.scattered() if rounding.jumps.sum() > 2 else rounding.at_means())
        if not (self.reformulation.detail.splits or self._quick_descent):
            return
        for shift in (1, -1):
            before = nearest
            while abs(shift) <= _MOST_SHIFT and (loss := reached(rounding.shifted(shift))) < before:
                before = loss
                shift *= 2
            if before < nearest:
                return

    def _descend_from_responses(self, node: Node) -> None:
        if node.responses is not None:
            start = Start(self._ranking.levels(node.leaf.prices.levels), node.responses)
            for files in _SLIDES:
                if not self.best.is_beaten_by(self.lower):
                    self._descend(start.slid(files), _NEAR)

    def _from_other_starts(self) -> None:
        for start in self._windows(self.reformulation.detail.starts):
            is_enough = self.best.exists and (self.settings.expired or not self._is_thorough)
            if is_enough or self.lower == np.inf or self._is_within(_SMALL_GAP, self.lower):
                return
            self._descend(start, _FAR)

    def _from_many_starts(self) -> None:
        count = max(
            _QUICK_STARTS * len(self.reformulation.problem.capacities),
            _QUICK_RUNS // len(self._levels),
        )
        count = min(count, _MOST_QUICK_STARTS)
        for start in self._windows(count, evenness=0):
            self._descend(start, _FAR)

    def _from_exchanges(self) -> None:
        random = np.random.default_rng(0)
        failures = 0
        while failures < _EXCHANGES and not self.settings.expired:
            before = self.best.loss
            self._descend(self._at_best().exchanged(random), _NEAR)
            has_gained = before - self.best.loss > self.best.aim(before)
            failures = 0 if has_gained else failures + 1

    def _descend(self, start: Start, radius: float) -> float:
        key = start.firsts.tobytes() + start.x.round(_SAME_START).tobytes()
        is_new = key not in self._reached or self._quick_descent  # random, so a repeat may gain
        if is_new and not self.best.is_over():
            runs = start.runs(self._ranking, self._levels)
            if self._quick_descent:
                self._reached[key] = self._quick_descent(self.best, runs)
            else:
                self._reached[key] = Descent(self.best, runs).run(radius, self.lower)
        return self._reached.get(key, np.inf)

    def _is_within(self, share: float, lower: float) -> bool:
        return self.best.loss - lower <= share * self.best.size
