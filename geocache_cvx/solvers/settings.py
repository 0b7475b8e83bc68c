"""Call the solvers in turn, behind one accuracy and one time limit."""

import io
import math
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common import checks
from geocache_cvx.common.errors import SolverFailure
from geocache_cvx.results.records import Attempt
from geocache_cvx.solvers.backends import Backend, Tuning, backend_named, installed
from geocache_cvx.solvers.interrupting import patiently

_QUICK = 10_000  # a model with fewer coefficients is not worth a thread
_GRACE, _GRACE_SHARE = 0.2, 0.02  # seconds, and of the limit: for a solver to end its iteration
_ACCURACY_SHARE = 1e-3  # of the tolerance, since a solver's residuals add up over files
_COARSEST, _FINEST = 1e-5, 1e-13  # accuracies that still give useful prices, and can be reached
_AT_ONCE = 1e-9  # seconds; to SCS, 0 means no limit

# cvxpy's quickest here. Its default in 1.10 cannot broadcast to a vector, and its memory grows with
# the square of the files.
COMPILER = "COO"


class SolverSettings:
    """Which solvers may be tried, to what tolerance, and until when."""

    def __init__(self, solver: str | None, tolerance: float, time_limit: float | None) -> None:
        names = installed() if solver is None else [solver]
        self.backends = [backend_named(name) for name in names]
        self.is_named = solver is not None
        self.tolerance = checks.tolerance(tolerance)
        seconds = math.inf if time_limit is None else checks.number("time_limit", time_limit)
        self.deadline = time.monotonic() + seconds
        self._grace = _GRACE + _GRACE_SHARE * seconds

    @property
    def last_moment(self) -> float:
        return max(self.deadline, time.monotonic()) + self._grace

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self.deadline

    def is_past_grace(self) -> bool:
        return time.monotonic() >= self.deadline + self._grace

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def afresh(self) -> "SolverSettings":
        """The same solvers without the deadline, for a small problem that must not be cut short."""
        settings = copy(self)
        settings.deadline = math.inf
        return settings

    def with_any_solver(self) -> "SolverSettings":
        """For work that only prepares for the solver that was named."""
        settings = copy(self)
        settings.backends = [backend_named(name) for name in installed()]
        return settings

    def to_within(self, tolerance: float) -> "SolverSettings":
        settings = copy(self)
        settings.tolerance = tolerance
        return settings

    def to_accuracy(self, accuracy: float) -> "SolverSettings":
        """With that `accuracy` for the solvers themselves."""
        return self.to_within(accuracy / _ACCURACY_SHARE)

    def within(self, share: float) -> "SolverSettings":
        """The same solvers, for that `share` of the time that is left."""
        settings = copy(self)
        now = time.monotonic()
        settings.deadline = now + share * (self.deadline - now)
        return settings

    def for_at_most(self, seconds: float) -> "SolverSettings":
        settings = copy(self)
        settings.deadline = min(self.deadline, time.monotonic() + seconds)
        return settings

    def briefly(self) -> "SolverSettings":
        """For one step of a longer search, which is not worth a long fight."""
        settings = copy(self)
        settings.backends = [replace(each, ladder=each.ladder[:2]) for each in self.backends[:2]]
        return settings

    def ladder(self) -> Iterator[tuple[Backend, Tuning]]:
        """Every solver with each of its tunings. Past the deadline, only the first is offered."""
        for backend in self.backends:
            for tuning in backend.ladder:
                yield backend, tuning
                if self.expired:
                    return

    def run(
        self, problem: cp.Problem, backend: Backend, tuning: Tuning, groups: int
    ) -> "SolverCall":
        """Call one solver once, on a `problem` that has variables for so many `groups` of files."""
        accuracy = min(self.tolerance * _ACCURACY_SHARE, _COARSEST) * tuning.tighten
        accuracy = max(accuracy, _FINEST)
        options = {**backend.options, **tuning.options}
        options |= dict.fromkeys(backend.accuracy_keys, accuracy)
        try:
            data, chain, inverse = _compiled(problem, backend, options)
        except cp.SolverError as error:
            if len(self.backends) == 1:
                why = error if backend.has_cones else _cones_needed(problem)
                raise SolverFailure(f"{backend.name} cannot take this model: {why}") from None
            refusal = Attempt(backend.name, "unsupported", groups, tuning.scale, accuracy, None, 0)
            return SolverCall(refusal, has_values=False)
        left = self.seconds_left
        seconds = backend.patience if math.isinf(left) else left
        if backend.time_key and math.isfinite(seconds):
            options[backend.time_key] = max(seconds, _AT_ONCE)

        started = time.perf_counter()
        status = cp.SOLVER_ERROR
        iterations = None
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # about inaccuracy, which is measured afterwards
            try:
                solve = partial(chain.solve_via_data, problem, data, False, False, options)
                with redirect_stdout(io.StringIO()):  # SCS prints some warnings whatever it is told
                    is_small = sum(getattr(each, "nnz", 0) for each in data.values()) < _QUICK
                    raw = solve() if is_small else patiently(solve, self.last_moment)
                if backend.interrupted(raw):
                    raise KeyboardInterrupt
                problem.unpack_results(raw, chain, inverse)
                status = problem.status
                iterations = problem.solver_stats.num_iters
            except TimeoutError:
                status = "abandoned"
            except (cp.SolverError, ValueError, ArithmeticError):
                pass  # a crash is an attempt like any other
        seconds = time.perf_counter() - started
        iterations = None if iterations is None else int(iterations)
        attempt = Attempt(backend.name, status, groups, tuning.scale, accuracy, iterations, seconds)
        usable = status in cp.settings.SOLUTION_PRESENT and all(
            variable.value is not None and np.isfinite(variable.value).all()
            for variable in problem.variables()
        )
        return SolverCall(attempt, usable)


class SolverCall(NamedTuple):
    """What one call of a solver came to."""

    attempt: Attempt
    has_values: bool  # if not, the problem's variables are stale


def failure(attempts: Sequence[Attempt], lacks_time: bool) -> SolverFailure:
    tried = ", ".join(dict.fromkeys(f"{each.solver}: {each.status}" for each in attempts))
    advice = "raise time_limit" if lacks_time else "try another solver or a wider tolerance"
    if any(each.status == cp.OPTIMAL for each in attempts):
        advice += ", and check that the objective can be finite, as log(hit) is not at a hit of 0"
    return SolverFailure(
        f"no answer passed the recheck ({tried or 'no solver was started'}); {advice}"
    )


def _cones_needed(problem: cp.Problem) -> str:
    if any(isinstance(each, cp.ExpCone) for each in problem.constraints):
        why = "exponential cones, for exp or log, as in the miss of Poisson tiers"
    else:
        why = "cones, as for a norm, another power, or a square in a constraint or across files"
    return (
        "it takes linear constraints, and an objective that is linear or a sum of each file's "
        f"squares. This one needs {why}. Use clarabel, ecos or scs"
    )


def _compiled(problem: cp.Problem, backend: Backend, options: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # advice on cones and speed, not meant for our users
        return problem.get_problem_data(
            backend.name.upper(), ignore_dpp=True, canon_backend=COMPILER, solver_opts=options
        )
