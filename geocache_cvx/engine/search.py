"""What the methods of one solve share: the problem, the solvers, and its rewritings."""

import logging
from collections.abc import Callable
from functools import cached_property

from geocache_cvx.common.values import Array
from geocache_cvx.engine import thresholds
from geocache_cvx.engine.outcome import Outcome
from geocache_cvx.engine.reformulation import Reformulation, forms_of, traced
from geocache_cvx.expressions.blocks import Blocks
from geocache_cvx.expressions.decomposition import IN_BLOCKS, Decomposition, FormOptions, Unfaithful
from geocache_cvx.expressions.problem import Problem
from geocache_cvx.solvers.settings import SolverSettings

log = logging.getLogger(__name__)


class Search:
    """One solve of a `problem`. `popularity` ranks files where nothing better does.

    Each rewriting is made once, when it is first wanted. `refusals` says why any were given up.
    """

    def __init__(
        self, problem: Problem, popularity: Array, settings: SolverSettings, *, grouping: bool
    ) -> None:
        self.problem = problem
        self.popularity = popularity
        self.settings = settings
        self.grouping = grouping
        self.refusals: list[str] = []
        self.forms = list(forms_of(problem))
        self._traced: dict[int, Decomposition | None] = {}
        self._reformulations: dict[int, Reformulation | None] = {}

    @cached_property
    def by_file(self) -> Decomposition | None:
        """The first form; or that in blocks, if they leave no files tied."""
        first = self._trace(self.forms[0])
        files = len(self.problem.file_sizes)
        if first is None or not first.obstacles or files <= thresholds.FEW_TIED_FILES:
            return first
        if not Blocks.of(first.tracer.pairs, files):
            return first
        in_blocks = self._trace(self.forms[0]._replace(form=IN_BLOCKS))
        return first if in_blocks is None or in_blocks.obstacles else in_blocks

    def decomposition(self, number: int) -> Decomposition | None:
        """In the form with that `number`, if it can be had."""
        if number not in self._traced:
            self._traced[number] = self._trace(self.forms[number]) if number else self.by_file
        return self._traced[number]

    def reformulation(self, number: int) -> Reformulation | None:
        """The same, compiled. Raises InputError if it is too large."""
        known = self._reformulations.get(number)
        may_have_new_tangents = known is not None and known.decomposition.tracer.envelopes
        if number not in self._reformulations or may_have_new_tangents:
            self._reformulations[number] = None
            if (decomposition := self.decomposition(number)) is not None:
                try:
                    self._reformulations[number] = Reformulation.of(self.problem, decomposition)
                except Unfaithful as error:
                    self._refuse(decomposition.form_options, error)
        return self._reformulations[number]

    def _trace(self, form_options: FormOptions) -> Decomposition | None:
        try:
            return traced(self.problem, form_options)
        except Unfaithful as error:
            self._refuse(form_options, error)
            return None

    def _refuse(self, form_options: FormOptions, error: Unfaithful) -> None:
        log.info("the form %r is given up: %s", form_options.form, error)
        self.refusals.append(str(error))


# From the outcome so far to a better one. A method that does not suit returns what it was given.
Method = Callable[[Search, Outcome], Outcome]
