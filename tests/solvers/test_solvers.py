"""Nothing that a solver says is taken on trust."""

import subprocess
import sys
from dataclasses import replace

import cvxpy as cp
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import geocache_cvx as geo
from geocache_cvx.solvers import backends, settings
from tests.cases import KNOWN_MISSES, PAPER, SOLVERS, assert_fills

CITY, BEST_MISS = KNOWN_MISSES["hard for Clarabel"]


def limit_iterations(monkeypatch, most, names=SOLVERS):
    def limited(backend):
        key = "max_iter" if backend.name == "clarabel" else "max_iters"
        options = {**backend.options, key: most}
        return replace(backend, options=options) if backend.name in names else backend

    monkeypatch.setattr(backends, "BACKENDS", tuple(map(limited, backends.BACKENDS)))


@pytest.mark.slow
@pytest.mark.parametrize("most", [1, 3])
def test_a_solver_stopped_early_is_never_optimal(solver, most, monkeypatch):
    limit_iterations(monkeypatch, most)
    try:
        best = geo.solve(CITY, solver=solver)
    except geo.SolverFailure as failure:
        assert solver in str(failure)
    else:
        assert best.status == "feasible"
        assert 1e-6 < best.miss_probability - BEST_MISS <= best.gap
        assert {attempt.solver for attempt in best.attempts} == {solver}
        assert_fills(CITY, best.placement)


def test_a_variant_stopped_early_has_not_converged(solver, monkeypatch):
    limit_iterations(monkeypatch, 3)
    monkeypatch.setattr("geocache_cvx.engine.thresholds.NEWTON_STEPS", 3)
    try:
        status = geo.solve(PAPER, objective=geo.terms.Miss(), solver=solver).status
    except geo.SolverFailure:
        status = None
    assert status in ("feasible", None)


def test_no_time_means_one_attempt():
    best = geo.solve(CITY, time_limit=0)
    assert (best.status, len(best.attempts)) == ("feasible", 1)
    assert best.miss_probability - BEST_MISS <= best.gap


def test_without_a_named_solver_the_others_follow(monkeypatch):
    limit_iterations(monkeypatch, 1, ["clarabel"])
    best = geo.solve(CITY)
    assert (best.status, best.attempts[0].solver, best.solver) == (
        "optimal",
        "clarabel",
        SOLVERS[1],
    )


def test_ctrl_c_inside_a_solver_is_not_swallowed(monkeypatch):
    monkeypatch.setattr(SolvingChain, "solve_via_data", lambda *_: {"info": {"status_val": -5}})
    with pytest.raises(KeyboardInterrupt):
        geo.solve(PAPER, solver="scs")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "clarabell"}, "did you mean 'clarabel'"),
        ({"solver": "mosek"}, "'mosek' is not installed"),
        ({"tolerance": 0}, "tolerance must be greater than 0"),
        ({"time_limit": -1}, "time_limit must not be negative"),
        ({"method": "analytical"}, "did you mean 'analytic'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(geo.InputError, match=message):
        geo.solve(PAPER, **options)


def test_python_waits_for_an_abandoned_solver_before_it_exits():
    """One that returned during the shutdown would abort the process."""
    program = """
import time
from geocache_cvx.solvers.interrupting import patiently
try:
    patiently(lambda: time.sleep(0.5) or print("returned"), deadline=0)
except TimeoutError:
    print("abandoned")
"""
    ran = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert ran.stdout.split() == ["abandoned", "returned"]


def test_a_large_quadratic_model_can_be_abandoned_too(monkeypatch):
    def never(work, deadline):
        raise TimeoutError

    monkeypatch.setattr(settings, "patiently", never)
    x = cp.Variable(20_000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 1])
    limited = settings.SolverSettings("osqp", 1e-6, 1)
    assert limited.run(problem, *next(limited.ladder()), 1).attempt.status == "abandoned"
