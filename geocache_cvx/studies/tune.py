"""The best values of a few fields that are not variables, by a search around `solve`."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.stats import qmc

from geocache_cvx.common import checks
from geocache_cvx.common.disk import FORMAT_VERSION
from geocache_cvx.common.errors import InfeasibleError, InputError, InputWarning, SolverFailure
from geocache_cvx.common.progress import progress_bar
from geocache_cvx.common.tables import Part, Table
from geocache_cvx.common.text import counted, figure, printable
from geocache_cvx.common.values import Array, Report
from geocache_cvx.models.description import Subject
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.planning.solve import solve, solved_variant, variant_of
from geocache_cvx.results.solution import Solution
from geocache_cvx.results.summary import summary
from geocache_cvx.solvers.settings import SolverSettings
from geocache_cvx.studies import columns, grid
from geocache_cvx.studies.at_points import Descriptions, forget_files
from geocache_cvx.studies.sweep_file import FIRST_RESULTS, Row, frame, row_of

_MOST_FIELDS = 8
_SCANNED = 8  # points for each field, before the descent
_WIDE = 100  # a range whose ends are further apart, as a ratio, is searched in logarithms
_PRECISION = 1e-4  # of each range
_NOT_GLOBAL = "This is the best of {} that a local search tried. A better one may lie elsewhere."


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Report):
    """What `tune` returns.

    Attributes
    ----------
    fields : mapping of str to float
        The best values that were found.
    solution : Solution
        The answer there. Its proof is about the placement at these values, not about them.
    rows : pandas.DataFrame
        Every point that was tried, in order, with the columns of a `sweep`.
    notes : tuple of str
        What to know about the search, such as a best value at the end of its range.
    """

    fields: Mapping[str, float]
    solution: Solution
    rows: pd.DataFrame
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `geocache tune --json` prints them."""
        content = {"fields": dict(self.fields), "notes": list(self.notes)}
        return {"format_version": FORMAT_VERSION, **content, "solution": self.solution.to_dict()}

    def __repr__(self) -> str:
        return f"Tuning({dict(self.fields)})"

    def _parts(self) -> list[Part]:
        values = [(name, figure(value)) for name, value in self.fields.items()]
        table = Table([("field", "best value"), *values], "<>")
        notes = "\n".join(map(printable, self.notes))
        return [table, notes, "At these values:", *summary(self.solution)]


def tune(
    subject: Subject | Callable[..., Subject],
    vary: Mapping[str, tuple[float, float]],
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    max_solves: int = 500,
    solver: str | None = None,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    progress: bool = True,
) -> Tuning:
    """Search for the values of a few fields, such as a height, that give the best optimum.

    It scans the ranges, and then runs Nelder and Mead's descent from the best point. That need not
    end at the global optimum; a variable under `nonconvex` gets a bound too.

    Parameters
    ----------
    subject : Deployment, Description or function
        The network; or a function that takes the fields as keywords and returns one.
    vary : mapping of str to (low, high)
        The range of each field, which is named as for `sweep`. One that only takes whole numbers
        gets those.
    objective, constraints : optional
        A variant's terms, as for `solve`.
    max_solves : int, default 500
        The search stops after so many.
    solver, tolerance, time_limit : optional
        As for `solve`. Each solve has the time limit for itself.
    progress : bool, default True
        Whether to show a bar on standard error.

    Returns
    -------
    Tuning

    Raises
    ------
    SolverFailure
        If no point that was tried has an answer.

    Examples
    --------
    >>> def network(mean):  # a budget pays for stations, and for their storage
    ...     cells = geo.Tier("cells", 5 * (6 / mean - 1), geo.Poisson(mean=mean))
    ...     return geo.Deployment(geo.Library.zipf(0.8, files=100), [cells])
    >>> round(geo.tune(network, {"mean": (1, 5)}, progress=False).fields["mean"], 1)
    1.5
    """
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= _MOST_FIELDS:
        raise InputError(
            f'vary must map 1 to {_MOST_FIELDS} fields to their ranges: {{"height": (50, 500)}}'
        )
    ends = {field: _ends(field, given) for field, given in vary.items()}
    lows = {field: [low] for field, (low, _) in ends.items()}
    descriptions, _ = Descriptions.of(subject, lows, objective, constraints, FIRST_RESULTS)
    options: dict[str, Any] = {"solver": solver, "tolerance": tolerance, "time_limit": time_limit}
    SolverSettings(**options)
    max_solves = checks.whole("max_solves", max_solves, least=1)
    with progress_bar("tune", None, progress) as advance:
        search = _Search(descriptions, ends, options, max_solves, advance)
        search.run()
    forget_files()
    return search.result()


class _OutOfSolves(Exception):
    pass


class _Search:
    """Each field is a share from 0 to 1 of its range. No point is solved twice."""

    def __init__(
        self,
        descriptions: Descriptions,
        ends: dict[str, tuple[float, float]],
        options: dict[str, Any],
        max_solves: int,
        advance: Callable[[], None],
    ) -> None:
        self.descriptions = descriptions
        self.ends = ends
        self.options = options
        self.max_solves = max_solves
        self.advance = advance
        self.rows: list[Row] = []
        self.losses: dict[tuple[float, ...], float] = {}
        self.best: tuple[float, grid.Point, Solution] | None = None
        self.is_finished = False
        self.whole = {field for field in ends if self._is_whole(field)}

    def run(self) -> None:
        count = len(self.ends)
        scan = [*qmc.Halton(count, scramble=False).random(_SCANNED * count)[1:]]
        scan[1:1] = [np.zeros(count), np.ones(count)]
        with suppress(_OutOfSolves):
            start = min(scan, key=self.loss)
            if self.best is not None:
                self._descend(start, (_SCANNED * count) ** (-1 / count))
            self.is_finished = True

    def _descend(self, start: Array, spacing: float) -> None:
        """Shares fold back at 0 and 1. If they were cut off, the simplex would flatten there."""

        def folded(shares: Array) -> float:
            return self.loss(1 - np.abs(1 - shares % 2))

        simplex = np.vstack([start, start + spacing / 2 * np.diag(np.where(start > 0.5, -1, 1))])
        options = {"initial_simplex": simplex, "xatol": _PRECISION, "fatol": math.inf}
        options |= {"maxiter": 2 * self.max_solves}
        with np.errstate(invalid="ignore"):  # a point without an answer has an infinite loss
            optimize.minimize(folded, start, method="Nelder-Mead", options=options)

    def loss(self, shares: Array) -> float:
        point = {
            field: self._value(field, share) for field, share in zip(self.ends, shares, strict=True)
        }
        key = tuple(point.values())
        if key not in self.losses:
            if len(self.rows) >= self.max_solves:
                raise _OutOfSolves
            with warnings.catch_warnings():
                if self.best is not None:  # they have been given
                    warnings.simplefilter("ignore", InputWarning)
                self.losses[key] = self._tried(point)
            self.advance()
        return self.losses[key]

    def result(self) -> Tuning:
        rows = frame(list(self.ends), self.rows)
        if self.best is None:
            raise self._first_error
        _, point, solution = self.best
        notes = [_NOT_GLOBAL.format(counted(len(rows), "point"))]
        notes += [
            f"{field} is at the end of its range."
            for field, value in point.items()
            if value in self.ends[field]
        ]
        if len(failed := rows[rows.status == "failed"]):
            notes.append(f"{len(failed):,} had no answer; the first: {failed.reason.iloc[0]}")
        if not self.is_finished:
            notes.append("max_solves was reached before the search had ended.")
        return Tuning(point, solution, rows, tuple(notes))

    def _tried(self, point: grid.Point) -> float:
        started = time.perf_counter()
        try:
            description = self.descriptions.at(point)
            if description.is_variant:
                variant = variant_of(description, grouping=True)
                best = solved_variant(variant, SolverSettings(**self.options))
                loss = variant.sense * (best.objective or 0.0)
            else:
                best = solve(description, **self.options)
                loss = best.miss_probability
            results = columns.of_solution(description.deployment, best)
        except Exception as error:  # a user's function may raise anything
            if not self.rows:
                self._first_error = _at_every_point(point, error)
            loss = math.inf
            results = columns.of_failure(error)
        results |= {"policy": "OPT", "seconds": time.perf_counter() - started}
        self.rows.append(row_of(point, results))
        if loss < (self.best[0] if self.best else math.inf):
            self.best = loss, point, best
        return loss

    def _value(self, field: str, share: float) -> float:
        low, high = self.ends[field]
        if share < _PRECISION or share > 1 - _PRECISION:
            value = low if share < 0.5 else high
        elif 0 < _WIDE * low <= high:
            value = low * (high / low) ** share
        else:
            value = low + share * (high - low)
        if field in self.whole:
            return min(max(round(value), math.ceil(low)), math.floor(high))
        return float(value)

    def _is_whole(self, field: str) -> bool:
        """Whether the subject refuses a fraction there, and takes a whole number."""
        middle = {name: sum(ends) / 2 for name, ends in self.ends.items()}
        rounded = {
            name: round(value) if all(end % 1 == 0 for end in self.ends[name]) else value
            for name, value in middle.items()
        }
        if not isinstance(rounded[field], int):
            return False
        fraction = math.floor(middle[field]) + 0.5 if middle[field] % 1 == 0 else middle[field]
        return not self._is_taken(rounded | {field: fraction}) and self._is_taken(rounded)

    def _is_taken(self, point: grid.Point) -> bool:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            description = self.descriptions.at(point)
            if description.is_variant:
                variant_of(description, grouping=True)
            return True
        return False


def _at_every_point(point: grid.Point, error: Exception) -> Exception:
    """Bad input stays bad input. Anything else only means that no answer was found."""
    where = ", ".join(f"{field} = {value:g}" for field, value in point.items())
    message = f"no point that was tried has an answer. At {where}: {columns.reason_of(error)}"
    is_unanswered = isinstance(error, SolverFailure | InfeasibleError)
    return SolverFailure(message) if is_unanswered else InputError(message)


def _ends(field: str, given: Any) -> tuple[float, float]:
    ends = checks.numbers(f"vary: {field}", given, least=-math.inf)
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"vary: {field} needs a range (low, high), not {given!r:.80}")
    return float(ends[0]), float(ends[1])
