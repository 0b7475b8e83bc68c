"""Collect the per-file side of a problem: its unknowns, formulas, local constraints and totals."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.expressions.filewise import MOST_ROWS, Filewise, at_files, compact, is_every_file
from geocache_cvx.separable.formulas import (
    Applied,
    Coordinate,
    Data,
    Evaluation,
    Formula,
    Shared,
    at,
    is_number,
    times,
)
from geocache_cvx.separable.functions import Function
from geocache_cvx.separable.rounding import widened
from geocache_cvx.separable.separable import DenseSum, LocalConstraint, Separable, SparseSum

# Gives a shared unknown its true value, from the earlier unknowns and the user's variables.
Best = Callable[[Evaluation, Values], float]


class LocalEntries(NamedTuple):
    """The entries `where` of a constraint are local constraint number `local` at `files`.

    `limited` is false for an entry whose limit is infinite, and which therefore has no price.
    """

    local: int
    where: Any
    files: Integers
    limited: Any


class SeparableBuilder:
    """The per-file side of a problem, while it is being traced.

    Totals and shared unknowns are cvxpy variables, in which the rest of the problem is written.

    `links` are the constraints that define some of those.
    """

    def __init__(self, files: int) -> None:
        self.files = files
        self.totals: list[cp.Variable] = []
        self.shared: list[cp.Variable] = []
        self.links: list[cp.Constraint] = []
        self.box: list[tuple[float, float]] = []
        self.best_shared: list[Best] = []
        self.spans: dict[int, Filewise] = {}  # what a shared unknown is the maximum or a mean of
        self._shared_low: list[float] = []
        self._sums: list[DenseSum | SparseSum] = []
        self._local_constraints: list[LocalConstraint] = []
        self._partial_constraints: dict[Hashable, list[int]] = {}
        self._applied: dict[Hashable, Applied] = {}

    def separable(self) -> Separable:
        low, high = np.array(self.box, float).reshape(-1, 2).T
        shared_low = np.array(self._shared_low)
        rows = sum(total.size for total in self.totals)
        return Separable(
            self.files, low, high, shared_low, rows, self._sums, self._local_constraints
        )

    def coordinates(
        self, shape: tuple[int, ...], axis: int, low: float, high: float, scale: float = 1.0
    ) -> Filewise:
        """`scale` times new unknowns between `low` and `high`, with `axis` running over files."""
        first = len(self.box)
        self.box += [(low, high)] * (int(np.prod(shape)) // self.files)
        unknowns = [Formula({Coordinate(index): scale}) for index in range(first, len(self.box))]
        return Filewise.of(unknowns, shape, axis)

    def new_shared(self, best: Best, low: float = -np.inf) -> tuple[Formula, cp.Variable]:
        """An unknown that all files share, as they see it and as the rest of the problem does."""
        self.shared.append(cp.Variable())
        self.best_shared.append(best)
        self._shared_low.append(low)
        if np.isfinite(low):
            self.links.append(self.shared[-1] >= low)
        return self.of_shared(len(self.shared) - 1), self.shared[-1]

    def of_shared(self, index: int) -> Formula:
        return Formula({Shared(index): 1.0})

    def functions(self) -> list[Applied]:
        """Every one that has been applied so far."""
        return list(self._applied.values())

    def applied(self, function: Function, *args: Formula) -> Formula:
        """`function` of `args`. The same thing written twice becomes one node."""
        key = function, *(_fingerprint(arg) for arg in args)
        return Formula({self._applied.setdefault(key, Applied(function, args)): 1.0})

    def require(self, excess: Filewise, *, equality: bool = False) -> list[LocalEntries]:
        """Add the local constraints that every entry of `excess` is at most 0, or is 0."""
        entries = []
        for formula, where, files in excess.lines():
            limited = files[~np.isneginf(np.broadcast_to(at(formula.offset, files), len(files)))]
            if not len(limited):
                continue
            if len(limited) == self.files and is_every_file(limited, self.files):
                number = len(self._local_constraints)
                self._local_constraints.append(LocalConstraint(formula, None, equality))
            else:
                number = self._constraint_that_takes(formula, limited, equality)
            is_limited = np.isin(files, limited) if len(limited) < len(files) else True
            entries.append(LocalEntries(number, where, files, is_limited))
        return entries

    def narrow(self, excess: Filewise) -> bool:
        """Turn `excess` <= 0 into limits of the coordinates, and say whether that was possible.

        It must be the same for all files, and limit only sides that have no limit yet.
        """
        limits = []
        for formula, _, files in excess.lines():
            if len(formula.terms) != 1 or not is_every_file(files, self.files):
                return False
            ((node, factor),) = formula.terms.items()
            is_alike = all(isinstance(each, float) for each in formula.data())
            if not (isinstance(node, Coordinate) and is_alike):
                return False
            exact = -float(formula.offset) / float(factor)
            least, most = widened(exact, exact)
            limit = most if factor > 0 else least
            (low, high) = self.box[node.index]
            if not (np.isinf(high if factor > 0 else low) and low < limit < high):
                return False
            limits.append((node.index, (low, limit) if factor > 0 else (limit, high)))
        if len(dict(limits)) < len(limits):
            return False
        for index, box in limits:
            self.box[index] = box
        return True

    def stored(self, entries: LocalEntries, point: Evaluation) -> Array:
        """The excess of the constraint that `entries` became, at a `point` that has every file."""
        local = self._local_constraints[entries.local]
        excess = at_files(local.excess, point, entries.files, self.files)
        return (
            excess if local.files is None else np.where(local.files[entries.files], excess, -np.inf)
        )

    def _constraint_that_takes(self, formula: Formula, files: Integers, equality: bool) -> int:
        """The local constraint that is `formula` but for its offset, with `files` added to it.

        Hundreds of constraints on sets of files then cost no more than one on all files.
        """
        alike = self._partial_constraints.setdefault(
            (_fingerprint(Formula(formula.terms)), equality), []
        )
        number = next(
            (each for each in alike if not self._mask(each)[files].any()),
            len(self._local_constraints),
        )
        if number == len(self._local_constraints):
            alike.append(number)
            offset = formula.offset if isinstance(formula.offset, float) else np.zeros(self.files)
            self._local_constraints.append(
                LocalConstraint(
                    Formula(formula.terms, offset), np.zeros(self.files, bool), equality
                )
            )
        local = self._local_constraints[number]
        self._mask(number)[files] = True
        if isinstance(local.excess.offset, float):
            if is_number(formula.offset, local.excess.offset):
                return number
            excess = Formula(local.excess.terms, np.full(self.files, local.excess.offset))
            local = self._local_constraints[number] = local._replace(excess=excess)
        np.put(np.asarray(local.excess.offset), files, at(formula.offset, files))
        return number

    def _mask(self, local: int) -> Any:
        return self._local_constraints[local].files

    def summed(self, weights: Any, entries: Filewise) -> cp.Expression:
        """`weights @ entries` for a vector of entries, as new totals and a constant."""
        first = sum(total.size for total in self.totals)
        count = weights.shape[0]
        constant = np.zeros(count)
        lines = list(entries.lines())
        for formula, where, files in lines:
            part = weights if len(lines) == 1 else weights[:, np.atleast_1d(where[0])]
            if sparse.issparse(part) or count > MOST_ROWS or entries.is_small:
                constant += self._add_sparse(first, sparse.coo_array(part), formula, files)
                continue
            for row, line in enumerate(part):
                constant[row] += self._add_dense(first + row, line, formula, files)
        self.totals.append(cp.Variable(count))
        return self.totals[-1] + constant

    def picked(self, array: Filewise) -> cp.Expression:
        """`array` with a total for each entry, so that anything at all can be done with it."""
        flat = array.arranged(np.ravel)
        totals = self.summed(sparse.eye_array(flat.file.size, format="csc"), flat)
        return cp.reshape(totals, array.shape, order="C")

    def _add_sparse(self, first: int, part: Any, formula: Formula, files: Integers) -> Array:
        rows = part.row.astype(np.int64)
        files = files[part.col]
        for node, factor in formula.terms.items():
            self._sums.append(SparseSum(node, first + rows, files, part.data * at(factor, files)))
        return np.asarray(np.bincount(rows, part.data * at(formula.offset, files), part.shape[0]))

    def _add_dense(self, row: int, line: Array, formula: Formula, files: Integers) -> float:
        weights: Data
        if not is_every_file(files, self.files):
            weights = np.asarray(np.bincount(files, line, self.files), float)
        else:
            weights = float(line[0]) if compact(line).size == 1 else line
        for node, factor in formula.terms.items():
            self._sums.append(DenseSum(node, row, times(weights, factor)))
        offsets = times(weights, formula.offset)
        return float(np.sum(offsets) if np.ndim(offsets) else offsets * self.files)


def _fingerprint(formula: Formula) -> Hashable:
    data = [each if isinstance(each, float) else ("array", id(each)) for each in formula.data()]
    return frozenset(zip([*formula.terms, None], data, strict=True))


def multipliers_of(
    entries: list[LocalEntries], shape: tuple[int, ...], local_prices: Array
) -> Array:
    """For each entry of a constraint of that `shape`, from those `local_prices` x files."""
    multipliers = np.zeros(shape)
    for local, where, files, limited in entries:
        shares = limited * local_prices[local, files]
        if not is_every_file(files, local_prices.shape[1]):
            shares = shares / np.bincount(files)[files]
        multipliers[where] = shares.reshape(multipliers[where].shape)
    return multipliers
