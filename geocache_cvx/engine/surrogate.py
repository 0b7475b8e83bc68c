"""The small problem that stands in for a large one: how its files are grouped, and how scaled."""

from dataclasses import dataclass, replace

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.cuts import Proof
from geocache_cvx.engine.grouped import GroupedModel, Guess
from geocache_cvx.engine.groups import FEW, Groups
from geocache_cvx.engine.guessing import completed, gains, has_tangents, likely_placement
from geocache_cvx.engine.question import SHARE_WITHOUT_CAPACITY
from geocache_cvx.proofs.formulas import Coordinate, Data, Evaluation, Formula, Node
from geocache_cvx.proofs.problem import Decomposed

_MOST_VISITED = 60  # points whose tangents a model keeps; each is a row for every group
_MOST_SHRINKING = 1e-3  # of a unit in one round, so that an unknown at 0 can grow again


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A `problem` on `groups`, scaled around a `guess`."""

    problem: Decomposed
    groups: Groups
    guess: Guess
    file_sizes: Array

    @classmethod
    def first(
        cls,
        problem: Decomposed,
        file_sizes: Array,
        capacities: Array,
        *,
        grouping: bool,
        exact: bool = False,
    ) -> "Surrogate":
        """Files that are alike together; if `exact`, only those that are equal."""
        separable = problem.separable
        shares = np.minimum(capacities / file_sizes.sum(), 1)
        even = np.where(np.isfinite(capacities), shares, SHARE_WITHOUT_CAPACITY)
        gain = gains(problem, even)
        if grouping:
            smallest_cache = file_sizes.sum() * even.min(where=even > 0, initial=1)
            groups = Groups.of_equals(separable, np.inf if exact else FEW)
            groups = groups or Groups.by_value(
                separable, gain / file_sizes, file_sizes, smallest_cache
            )
        else:
            groups = Groups.singles(separable.files)
        size_by_group = groups.total(file_sizes)
        placement = likely_placement(
            separable, groups.total(gain) / size_by_group, size_by_group, even
        )
        return cls(problem, groups, _first_guess(problem, placement, groups), file_sizes)

    @property
    def has_tangents(self) -> bool:
        return has_tangents(self.problem.separable)

    def model(self, advice: str, *, squares: bool = False) -> GroupedModel:
        return GroupedModel(self.problem, self.groups, self.guess, advice, squares=squares)

    def around(self, x: Array, shared: Array, responses: Array) -> "Surrogate":
        """Scaled around a solver's `x`, with tangents there and at the files' mean `responses`."""
        separable = self.problem.separable
        old = self.guess
        x = np.clip(x, separable.low[:, None], separable.high[:, None])
        visited = old.visited
        if self.has_tangents:
            visited = [*visited, old.x, np.array([*map(self.groups.mean, responses)])]
        has_box = np.isfinite(separable.high - separable.low)
        units = np.where(
            has_box, 1, np.maximum(np.abs(x).mean(axis=1), _MOST_SHRINKING * old.units)
        )
        shared_units = np.maximum(np.abs(shared), _MOST_SHRINKING * old.shared_units)
        return replace(self, guess=Guess(x, shared, units, shared_units, visited[-_MOST_VISITED:]))

    def evenly(self, shares: Array) -> "Surrogate":
        """Scaled around a placement that stores those `shares` of every file."""
        placement = np.repeat(shares[:, None], self.groups.count, axis=1)
        return replace(self, guess=_first_guess(self.problem, placement, self.groups))

    def split(self, proof: Proof, reach: Array | None) -> "Surrogate":
        """With those groups split whose files would rather not be placed as the guess has them.

        `reach` weighs a file's coordinates into one number, if only that matters.
        """
        if self.groups.exact:
            return self
        responses = proof.responses[0]
        cost = self.problem.separable.cost(proof.prices)
        point = Evaluation(self.guess.x.take(self.groups.label, 1), responses.shared, slice(None))
        with np.errstate(all="ignore"):
            regret = np.nan_to_num(np.abs(point.of(cost) - responses.least), posinf=0)
            curved: dict[Node, Data] = {
                n: f for n, f in cost.terms.items() if not isinstance(n, Coordinate)
            }
            slope = np.zeros(len(regret))
            for part in point.gradient(Formula(curved) if curved else cost).values():
                slope += part
        dose = (1 / self.guess.units if reach is None else reach) @ responses.x
        gain_per_size = np.nan_to_num(-slope / self.file_sizes)
        return self.split_along(self.groups.total(regret), [dose, gain_per_size])

    def split_along(self, blame: Array, scores: list[Array]) -> "Surrogate":
        groups = self.groups.split(blame, scores)
        return self if groups is self.groups else self.regrouped(groups)

    def regrouped(self, groups: Groups) -> "Surrogate":
        """On finer `groups`, each starting from the guess for the one that it was part of."""
        parents = self.groups.label[groups.members([])]
        visited = [x[:, parents] for x in self.guess.visited]
        guess = self.guess._replace(x=self.guess.x[:, parents], visited=visited)
        return replace(self, groups=groups, guess=guess)


def _first_guess(problem: Decomposed, placement: Array, groups: Groups) -> Guess:
    guess = completed(problem.separable, placement, groups.members([]))
    if not problem.sizes.any():
        return guess
    hints = problem.sizes[problem.shared]
    return guess._replace(shared_units=np.where(hints > 0, hints, guess.shared_units))
