"""Each file's best response to prices, and the cuts that show it to be the best."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geocache_cvx.common.values import ALMOST_ZERO, Array, Integers
from geocache_cvx.engine.subproblems import Accuracy, Solved, Subproblem
from geocache_cvx.proofs.checker import Block, Cut
from geocache_cvx.proofs.formulas import Formula
from geocache_cvx.proofs.separable import Separable

BLOCK = 2**15  # files whose temporary arrays stay in the processor's cache


class Responses(NamedTuple):
    """The best `x` of every file at these values of the `shared` unknowns.

    `least` estimates from below what each file pays, and `slopes` how the sum of that moves with
    the shared unknowns. `multipliers` is the price of each rule at each file. `blocks` has the cuts
    behind all that, for the checker.
    """

    x: Array
    shared: Array
    least: Array
    slopes: Array
    multipliers: Array
    blocks: Sequence[Block]


@dataclass(frozen=True, eq=False)
class SubproblemSolver:
    """The solver of the `subproblems` of every file of `problem`.

    `units` is each coordinate's usual size. `size` and `precision` are of all files' costs.
    """

    problem: Separable
    subproblems: Sequence[Subproblem]
    units: Array
    size: float
    precision: float
    deadline: float

    @property
    def reach(self) -> Array | None:
        """The weights of the dose, if that is all that matters of a file's coordinates."""
        return self.subproblems[0].reach if len(self.subproblems) == 1 else None

    def respond(self, cost: Formula, shared: Array, start: Array, label: Integers) -> Responses:
        """Minimise `cost` for every file j, searching from column `label[j]` of `start`."""
        problem = self.problem
        precision = max(self.precision / problem.files / len(self.subproblems), ALMOST_ZERO)
        effort = Accuracy(self.units, self.size / problem.files, precision, self.deadline)
        x = np.empty((len(start), problem.files))
        least = np.zeros(problem.files)
        slopes = np.zeros(len(shared))
        multipliers = np.zeros((len(problem.rules), problem.files))
        blocks = []
        for first in range(0, problem.files, BLOCK):
            block = slice(first, min(first + BLOCK, problem.files))
            found = [
                each.solved(cost, shared, start, label[block], block, effort)
                for each in self.subproblems
            ]
            for each, solved in zip(self.subproblems, found, strict=True):
                x[each.coordinates, block] = solved.x
                least[block] += solved.least
                if not (len(shared) or each.rules):
                    continue
                for cut in solved.cuts:
                    slopes += cut.shared_slopes @ cut.weights
                    multipliers[each.rules, block] += cut.weights * cut.multipliers
            blocks.append(self._joined(found, shared))
        return Responses(x, shared, least, slopes, multipliers, blocks)

    def _joined(self, found: Sequence[Solved], shared: Array) -> Block:
        """A cut of the whole file for each choice of one cut from every subproblem."""
        if len(found) == 1:
            return [Cut(cut.weights, cut.x, shared, cut.multipliers) for cut in found[0].cuts]
        joined = []
        for choice in itertools.product(*(solved.cuts for solved in found)):
            weights = np.prod([cut.weights for cut in choice], axis=0)
            x = np.empty((len(self.units), len(weights)))
            multipliers = np.empty((len(self.problem.rules), len(weights)))
            for each, cut in zip(self.subproblems, choice, strict=True):
                x[each.coordinates] = cut.x
                multipliers[each.rules] = cut.multipliers
            joined.append(Cut(weights, x, shared, multipliers))
        return joined
