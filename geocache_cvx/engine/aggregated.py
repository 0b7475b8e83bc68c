"""The small problem that stands in for a large one: how its files are grouped, and how scaled."""

from dataclasses import dataclass, replace

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine import thresholds
from geocache_cvx.engine.grouped import GroupedModel, Guess
from geocache_cvx.engine.groups import Groups, even_shares, first_groups, gains
from geocache_cvx.engine.guessing import completed, likely_placement
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.formulas import Coordinate, Data, Evaluation, Formula, Node

_MOST_SHRINKING = 1e-3  # of a unit in one round, so that an unknown at 0 can grow again


@dataclass(frozen=True, eq=False)
class AggregatedProblem:
    """A `problem` on `groups`, scaled around a `guess`."""

    problem: BlockProblem
    groups: Groups
    guess: Guess
    file_sizes: Array

    @classmethod
    def first(
        cls,
        problem: BlockProblem,
        file_sizes: Array,
        capacities: Array,
        *,
        grouping: bool,
        exact: bool = False,
    ) -> "AggregatedProblem":
        """Files that are alike together; if `exact`, only those that are equal."""
        separable = problem.separable
        even = even_shares(file_sizes, capacities)
        groups: Groups | None = Groups.singles(separable.files)
        if grouping:
            groups = Groups.of_equals(separable, np.inf if exact else thresholds.FEW_KINDS)
        if groups is None:
            groups, gain = first_groups(problem, file_sizes, capacities, thresholds.CONIC_GROUPS)
        else:
            gain = gains(problem, even)
        size_by_group = groups.total(file_sizes)
        placement = likely_placement(
            separable, groups.total(gain) / size_by_group, size_by_group, even
        )
        return cls(problem, groups, _first_guess(problem, placement, groups), file_sizes)

    def model(self, advice: str, *, squares: bool = False) -> GroupedModel:
        return GroupedModel(self.problem, self.groups, self.guess, advice, squares=squares)

    def around(self, x: Array, shared: Array) -> "AggregatedProblem":
        """Scaled around the groups' coordinates `x`."""
        separable = self.problem.separable
        old = self.guess
        x = np.clip(x, separable.low[:, None], separable.high[:, None])
        has_box = np.isfinite(separable.high - separable.low)
        units = np.maximum(np.abs(x).mean(axis=1), _MOST_SHRINKING * old.units)
        shared_units = np.maximum(np.abs(shared), _MOST_SHRINKING * old.shared_units)
        return replace(self, guess=Guess(x, shared, np.where(has_box, 1, units), shared_units))

    def split(self, duals: Array, responses: Array, reach: Array) -> "AggregatedProblem":
        """With those groups split whose `responses` to the `duals` are far cheaper than the guess.

        `reach` weighs a file's coordinates into its dose.
        """
        if self.groups.exact:
            return self
        problem = self.problem
        cost = problem.separable.cost(problem.coupling.reduced_costs(duals)[problem.totals])
        guessed = Evaluation(self.guess.x.take(self.groups.label, 1), np.zeros(0), slice(None))
        least = Evaluation(responses, np.zeros(0), slice(None)).of(cost)
        regret = np.nan_to_num(np.abs(guessed.of(cost) - least), posinf=0)
        terms = cost.terms.items()
        curved: dict[Node, Data] = {n: f for n, f in terms if not isinstance(n, Coordinate)}
        slope = sum(guessed.gradient(Formula(curved) if curved else cost).values(), 0 * regret)
        scores = [reach @ responses, np.nan_to_num(-slope / self.file_sizes)]
        groups = self.groups.split(self.groups.total(regret), scores)
        if groups is self.groups:
            return self
        parents = self.groups.label[groups.members([])]
        return replace(self, groups=groups, guess=self.guess._replace(x=self.guess.x[:, parents]))


def _first_guess(problem: BlockProblem, placement: Array, groups: Groups) -> Guess:
    guess = completed(problem.separable, placement, groups.members([]))
    if not problem.sizes.any():
        return guess
    hints = problem.sizes[problem.shared]
    return guess._replace(shared_units=np.where(hints > 0, hints, guess.shared_units))
