"""The conic solvers, behind one accuracy and one time limit."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError, SolverFailure, suggestion
from geocache_cvx.models.balancing import Balance, balance
from geocache_cvx.results.records import Attempt


class Tuning(NamedTuple):
    """One way to pose a model: the objective's `scale`, and how much to tighten the accuracy."""

    scale: float = 1.0
    tighten: float = 1.0
    options: Mapping[str, Any] = {}


@dataclass(frozen=True)
class Backend:
    """How to talk to one solver. The defaults suit a solver that we know nothing about."""

    name: str
    accuracy_keys: tuple[str, ...] = ()
    time_key: str | None = None
    patience: float = math.inf  # seconds for one attempt when the user sets no limit
    options: Mapping[str, Any] = field(default_factory=dict)
    ladder: tuple[Tuning, ...] = (Tuning(), Tuning(0.03), Tuning(30))
    interrupted: Callable[[Any], bool] = lambda raw: False
    unbalanced: Callable[[Any, Balance], Any] | None = None  # its raw answer, in true units


def _clarabel_unbalanced(raw: Any, by: Balance) -> Any:
    facts = {name: getattr(raw, name) for name in dir(raw) if not name.startswith("_")}
    return SimpleNamespace(**facts | {"x": raw.x * by.columns, "z": raw.z * by.rows})


def _ecos_unbalanced(raw: Any, by: Balance) -> Any:
    equal, other = np.split(by.rows, [len(raw["y"])])
    return raw | {"x": raw["x"] * by.columns, "y": raw["y"] * equal, "z": raw["z"] * other}


def _scs_unbalanced(raw: Any, by: Balance) -> Any:
    return raw | {"x": raw["x"] * by.columns, "y": raw["y"] * by.rows}


BACKENDS = (
    Backend(
        "clarabel",
        ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
        "time_limit",
        options={"accept_unknown": True},  # a stalled answer is often good; we recheck it anyway
        ladder=(
            Tuning(),
            Tuning(0.03, 0.1, {"max_step_fraction": 0.8}),
            # On large models the early switch to its cautious steps is what stalls it.
            Tuning(1, 1, {"max_step_fraction": 0.9, "min_switch_step_length": 0.01}),
            Tuning(30, 0.1, {"max_step_fraction": 0.9}),
            Tuning(1, 0.01, {"max_step_fraction": 0.7, "equilibrate_enable": False}),
        ),
        unbalanced=_clarabel_unbalanced,
    ),
    Backend(
        "ecos",
        ("abstol", "reltol", "feastol"),
        options={"max_iters": 300},
        ladder=(Tuning(), Tuning(0.03), Tuning(30), Tuning(0.2, 0.1), Tuning(5, 0.1), Tuning(1e-3)),
        interrupted=lambda raw: raw["info"]["exitFlag"] == -4,
        unbalanced=_ecos_unbalanced,
    ),
    Backend(
        "scs",
        ("eps_abs", "eps_rel"),
        "time_limit_secs",
        patience=10,
        options={"max_iters": 50_000},
        ladder=(
            Tuning(),
            Tuning(0.03, 0.1),
            Tuning(1, 0.1, {"normalize": False}),
            Tuning(30, 0.1, {"acceleration_lookback": 0}),
        ),
        interrupted=lambda raw: raw["info"]["status_val"] == -5,
        unbalanced=_scs_unbalanced,
    ),
)


@cache
def _installed() -> frozenset[str]:
    return frozenset(name.lower() for name in cp.installed_solvers())


def installed() -> list[str]:
    """Those of Clarabel, ECOS and SCS that are installed."""
    return [backend.name for backend in BACKENDS if backend.name in _installed()]


def backend_named(solver: str) -> Backend:
    name = str(solver).lower()
    known = {backend.name: backend for backend in BACKENDS}
    if name in _installed():
        return known.get(name) or Backend(name)
    if name in known or name.upper() in cp.settings.SOLVERS:
        advice = f"run `pip install {name}`, or " if name in known else ""
        raise InputError(
            f"solver {name!r} is not installed; {advice}use {' or '.join(installed())}"
        )
    raise InputError(f"unknown solver {solver!r}; {suggestion(name, installed())}")


class Effort:
    """Which solvers may be tried, to what tolerance, and until when."""

    def __init__(self, solver: str | None, tolerance: float, time_limit: float | None) -> None:
        names = installed() if solver is None else [solver]
        self.backends = [backend_named(name) for name in names]
        self.tolerance = checks.number("tolerance", checks.positive("tolerance", tolerance), most=1)
        seconds = math.inf if time_limit is None else checks.number("time_limit", time_limit)
        self.deadline = time.monotonic() + seconds

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self.deadline

    def ladder(self) -> Iterator[tuple[Backend, Tuning]]:
        """Every solver with each of its tunings. Past the deadline, only the first is offered."""
        for backend in self.backends:
            for tuning in backend.ladder:
                yield backend, tuning
                if self.expired:
                    return

    def run(
        self,
        problem: cp.Problem,
        backend: Backend,
        tuning: Tuning,
        groups: int,
        anchor: cp.Variable | None = None,
    ) -> "Run":
        """Call one solver once. Its costs are rescaled to average `tuning.scale` on the way and,
        given the placement as `anchor`, everything else is balanced against that.
        """
        accuracy = max(min(self.tolerance * 1e-3, 1e-5) * tuning.tighten, 1e-13)
        options = {**backend.options, **tuning.options}
        options |= dict.fromkeys(backend.accuracy_keys, accuracy)
        data, chain, inverse = _compiled(problem, backend, options)
        by = balance(data, anchor) if anchor is not None and backend.unbalanced else None
        unit = _normalise(data, tuning.scale)
        left = self.deadline - time.monotonic()
        seconds = backend.patience if math.isinf(left) else left
        if backend.time_key and math.isfinite(seconds):
            options[backend.time_key] = max(seconds, 1e-9)  # to SCS, 0 means no limit

        started, status, iterations = time.perf_counter(), cp.SOLVER_ERROR, None
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # about inaccuracy, which is measured afterwards
            try:
                raw = chain.solve_via_data(problem, data, False, False, options)
                if backend.interrupted(raw):
                    raise KeyboardInterrupt
                if by is not None and backend.unbalanced:
                    raw = backend.unbalanced(raw, by)
                problem.unpack_results(raw, chain, inverse)
                status, iterations = problem.status, problem.solver_stats.num_iters
            except (cp.SolverError, ValueError, ArithmeticError):
                pass  # a crash is an attempt like any other
        seconds = time.perf_counter() - started
        iterations = None if iterations is None else int(iterations)
        attempt = Attempt(backend.name, status, groups, tuning.scale, accuracy, iterations, seconds)
        usable = status in cp.settings.SOLUTION_PRESENT and all(
            variable.value is not None and np.isfinite(variable.value).all()
            for variable in problem.variables()
        )
        return Run(attempt, usable, unit)


class Run(NamedTuple):
    attempt: Attempt
    has_values: bool  # if not, the problem's variables are stale
    unit: float

    def noted(self, **facts: Any) -> "Run":
        return self._replace(attempt=replace(self.attempt, **facts))

    def dual(self, constraint: cp.Constraint) -> Any:
        """A constraint's multiplier, in the units of the objective as it was written."""
        value = 0.0 if constraint.dual_value is None else constraint.dual_value
        return np.nan_to_num(np.asarray(value, dtype=float), posinf=0, neginf=0) * self.unit


def failure(attempts: Sequence[Attempt], effort: Effort) -> SolverFailure:
    tried = ", ".join(dict.fromkeys(f"{each.solver}: {each.status}" for each in attempts))
    advice = "raise time_limit" if effort.expired else "try another solver or a wider tolerance"
    return SolverFailure(f"no answer passed the recheck ({tried}); {advice}")


def _compiled(problem: cp.Problem, backend: Backend, options: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # advice on cones and speed, not meant for our users
        try:
            data, chain, inverse = problem.get_problem_data(
                backend.name.upper(), ignore_dpp=True, solver_opts=options
            )
        except cp.SolverError as error:
            raise SolverFailure(f"{backend.name} cannot take this model: {error}") from None
    return dict(data), chain, inverse


def _normalise(data: dict[str, Any], scale: float) -> float:
    """Divide the objective in `data` by a unit that makes its typical cost `scale`."""
    keys = [key for key in ("c", "q", "P") if data.get(key) is not None]
    total = sum(float(abs(data[key]).sum()) for key in keys)
    unit = total / sum(int((data[key] != 0).sum()) for key in keys) / scale if total else 1.0
    data.update({key: data[key] / unit for key in keys})
    return unit
