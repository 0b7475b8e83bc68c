"""Which methods suit a problem, and in what order. Only its structure decides."""

import logging
from collections.abc import Iterator

import numpy as np

from geocache_cvx.common.errors import InputError, SolverFailure
from geocache_cvx.engine.first_order import FirstOrder, is_smooth, ties_of
from geocache_cvx.engine.grouping import Grouping
from geocache_cvx.engine.guessing import has_tangents
from geocache_cvx.engine.method import Method, Progress
from geocache_cvx.engine.price_search import MOST_PRICES, PriceSearch
from geocache_cvx.engine.rewritings import Rewritten, Unfaithful, rewritings
from geocache_cvx.expressions.blocks import Blocks
from geocache_cvx.expressions.decomposition import (
    BY_FILE,
    IN_BLOCKS,
    TIED,
    Decomposition,
    Rewriting,
)
from geocache_cvx.expressions.tracer import Tracer
from geocache_cvx.proofs.separable import DenseSum, Separable

log = logging.getLogger(__name__)

FEW_FILES = 2_500  # up to which a model with unknowns for every file is solved as quickly as any
SOME_FILES = 20_000  # the same, where each file's response is a costly search
FEW_TIED_FILES = 200  # and where ties between files fill the solver's matrices
MOST_SEARCHED = 2  # dimensions in which each file's response is still found quickly
WIDE_GAP = 3e-3  # of the size: if groups come closer, many costly passes would not pay
FEW_ENTRIES = 1_000  # of a placement, up to which cvxpy's own form may be the quickest
MOST_WHOLE = 20_000  # and up to which it is worth a try
ENTRIES_PER_SECOND = 50_000  # of a placement: a full model is set up no more slowly than this
GRACE = 0.5  # seconds past the time limit, by which that may end


class Choice:
    """The methods for one question, each made only when its turn comes.

    `by_file` is the first rewriting, if it can be had. `refusals` says why any were given up.
    `lacks_time` is whether a model was left out, because it could not be set up in time.
    """

    def __init__(self, progress: Progress, *, grouping: bool) -> None:
        self.progress = progress
        self.question = progress.best.question
        self.grouping = grouping
        self.by_file: Decomposition | None = None
        self.refusals: list[str] = []
        self.lacks_time = False
        self._has_method = False

    def methods(self) -> Iterator[Method]:
        """The likeliest to be quick first. A full conic model is always the last resort."""
        waiting: list[Method] = []  # until cvxpy's own form has had a turn
        for rewriting in rewritings(self.question):
            if rewriting.form == BY_FILE:
                yield from self._by_file(rewriting, waiting)
            elif self._is_worth_a_full_model(MOST_WHOLE):
                whole = self._traced(rewriting)
                if whole and self._passes_check(whole):
                    yield self._full(whole)
                    yield from waiting
                    waiting.clear()
        yield from waiting
        if not (self._has_method or self.lacks_time):
            raise SolverFailure(f"this model cannot be solved: {self.refusals[-1]}")

    def _by_file(self, rewriting: Rewriting, waiting: list[Method]) -> Iterator[Method]:
        """The methods on a rewriting by file. One that had better wait is added to `waiting`."""
        if (split := self._traced(rewriting)) is None:
            return
        self.by_file = self.by_file or split.decomposition
        if split.decomposition.obstacles:
            if len(self.question.file_sizes) > FEW_TIED_FILES:
                yield from self._for_ties(rewriting, split.decomposition.tracer)
            if not self._is_worth_a_full_model(np.inf):
                return
        if not self._passes_check(split):
            if self.by_file is split.decomposition:
                self.by_file = None
        elif self._is_better_whole(split):
            waiting.append(Grouping(split, self.progress, grouping=self.grouping))
        else:
            yield from self._for_split(split)

    def _for_ties(self, rewriting: Rewriting, tracer: Tracer) -> Iterator[Method]:
        """Blocks, or gradients. Those use no solver, so they never stand in for a named one."""
        files = len(self.question.file_sizes)
        if self.grouping and files > FEW_FILES and Blocks.of(tracer.pairs, files):
            in_blocks = self._traced(rewriting._replace(form=IN_BLOCKS))
            if (
                in_blocks
                and not in_blocks.decomposition.obstacles
                and self._passes_check(in_blocks)
            ):
                self.by_file = in_blocks.decomposition
                yield from self._for_split(in_blocks)
                return
        if not self.grouping or self.progress.settings.is_named or self.question.auxiliaries:
            return
        if len(self.question.constraints) > len(self.question.capacities):
            return
        tied = self._traced(rewriting._replace(form=TIED))
        if not (tied and is_smooth(tied) and self._passes_check(tied, is_optional=True)):
            return
        if ties := ties_of(tied, self.progress):
            self._has_method = True
            yield FirstOrder(tied, self.progress, ties)

    def _for_split(self, split: Rewritten) -> Iterator[Method]:
        groups = Grouping(split, self.progress, grouping=self.grouping)
        separable = split.problem.separable
        if groups.surrogate.groups.exact:
            yield groups
            return
        # A shared unknown is searched around all responses, so those must then be in closed form.
        is_costly = bool(split.dimensions and len(split.problem.shared))
        is_plain = _differ_only_in_a_weight(separable)
        has_many_dimensions = split.dimensions > MOST_SEARCHED and not is_plain
        is_small = separable.files <= (SOME_FILES if has_many_dimensions else FEW_FILES)
        can_search_prices = len(split.problem.inputs) <= MOST_PRICES and not is_costly
        if is_small and not is_plain:
            yield self._full(split)
        elif (is_small or can_search_prices) and not has_tangents(separable):
            is_quick = is_small or split.dimensions <= MOST_SEARCHED
            groups.hands_over_above = 0 if is_quick else WIDE_GAP
            yield groups
            groups.hands_over_above = np.inf
            if is_small:
                yield groups.ungrouped()
            elif groups.handed_over is not None:
                yield PriceSearch(split, self.progress, *groups.handed_over)
        yield groups
        if not is_small and self._is_worth_a_full_model(np.inf):
            yield groups.ungrouped()

    def _is_better_whole(self, split: Rewritten) -> bool:
        """Whether the library is tiny, and a file's response is a search in many dimensions."""
        if self.question.fills or self.question.placement.size > FEW_ENTRIES:
            return False
        is_nested = split.dimensions > 1 or len(split.problem.shared) > 1
        return is_nested and not (self.grouping and split.has_equal_files)

    def _is_worth_a_full_model(self, most_entries: float) -> bool:
        """Setting one up cannot be stopped, so it needs enough time."""
        entries = self.question.placement.size
        if self.progress.settings.seconds_left + GRACE < entries / ENTRIES_PER_SECOND:
            self.lacks_time = True
            return False
        return entries <= most_entries or not self._has_method

    def _full(self, rewritten: Rewritten) -> Method:
        return Grouping(rewritten, self.progress, grouping=False)

    def _traced(self, rewriting: Rewriting) -> Rewritten | None:
        try:
            return Rewritten(self.question, rewriting)
        except Unfaithful as error:
            self._refuse(rewriting, error)
            return None

    def _passes_check(self, rewritten: Rewritten, *, is_optional: bool = False) -> bool:
        """Whether it is faithful and small enough. The only hope raises an error if too large."""
        try:
            rewritten.check()
        except Unfaithful as error:
            self._refuse(rewritten.decomposition.rewriting, error)
            return False
        except InputError:
            if not (self._has_method or is_optional):
                raise
            return False
        self._has_method |= not is_optional
        return True

    def _refuse(self, rewriting: Rewriting, error: Unfaithful) -> None:
        log.info("the form %r is given up: %s", rewriting.form, error)
        self.refusals.append(str(error))


def _differ_only_in_a_weight(separable: Separable) -> bool:
    """Whether files have one number each, by which a few groups can stand for them all."""
    dense = [each for each in separable.sums if isinstance(each, DenseSum)]
    curved = [each.weights for each in dense if each.node in separable.applied]
    weights = {id(each) for each in curved if not isinstance(each, float)}
    has_inner_data = any(True for _ in separable.inner_data())
    return len(weights) <= 1 and not has_inner_data and bool(np.isfinite(separable.high).all())
