"""One small adapter for each solver."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp

from geocache_cvx.common.errors import InputError, suggestion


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
    large_scale: float = 1.0  # times a tuning's scale, for a model of many files
    ladder: tuple[Tuning, ...] = (Tuning(), Tuning(0.03), Tuning(30))
    has_cones: bool = True  # otherwise it takes only a quadratic objective and linear constraints
    interrupted: Callable[[Any], bool] = lambda raw: False


BACKENDS = (
    Backend(
        "clarabel",
        ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
        "time_limit",
        options={"accept_unknown": True},  # a stalled answer is often good; we recheck it anyway
        large_scale=0.03,  # it stalls far less often
        ladder=(
            Tuning(),
            Tuning(0.03, 0.1, {"max_step_fraction": 0.8}),
            # On large models the early switch to its cautious steps is what stalls it.
            Tuning(1, 1, {"max_step_fraction": 0.9, "min_switch_step_length": 0.01}),
            Tuning(30, 0.1, {"max_step_fraction": 0.9}),
            Tuning(1, 0.01, {"max_step_fraction": 0.7, "equilibrate_enable": False}),
        ),
    ),
    Backend(
        "ecos",
        ("abstol", "reltol", "feastol"),
        options={"max_iters": 300},
        ladder=(Tuning(), Tuning(0.03), Tuning(30), Tuning(0.2, 0.1), Tuning(5, 0.1), Tuning(1e-3)),
        interrupted=lambda raw: raw["info"]["exitFlag"] == -4,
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
    ),
)


# These are used only where they are named.
QUADRATIC = (
    Backend(
        "osqp",
        ("eps_abs", "eps_rel"),
        "time_limit",
        patience=10,
        options={"max_iter": 200_000, "polishing": True},
        has_cones=False,
    ),
    Backend("highs", time_key="time_limit", patience=10, has_cones=False),
    *(Backend(name, has_cones=False) for name in ("piqp", "proxqp", "daqp", "qpalm")),
)


@cache
def _installed() -> frozenset[str]:
    return frozenset(name.lower() for name in cp.installed_solvers())


def installed() -> list[str]:
    """Those of Clarabel, ECOS and SCS that are installed."""
    return [backend.name for backend in BACKENDS if backend.name in _installed()]


def backend_named(solver: str) -> Backend:
    name = str(solver).lower()
    known = {backend.name: backend for backend in (*BACKENDS, *QUADRATIC)}
    if name in _installed():
        return known.get(name) or Backend(name)
    if name in known or name.upper() in cp.settings.SOLVERS:
        advice = f"run `pip install {name}`, or " if name in known else ""
        raise InputError(
            f"solver {name!r} is not installed; {advice}use {' or '.join(installed())}"
        )
    raise InputError(f"unknown solver {solver!r}; {suggestion(name, installed())}")
