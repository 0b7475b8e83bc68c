"""Unusual questions, and what the engine does when a part of it fails."""

import cvxpy as cp
import numpy as np
import pytest

import geocache_cvx as geo
from geocache_cvx.common import limits
from geocache_cvx.common.errors import SolverFailure
from geocache_cvx.engine import correction, thresholds
from geocache_cvx.engine.cones import Epigraphs
from geocache_cvx.engine.quadratic import QuadraticSolver
from geocache_cvx.expressions import conic_proof
from geocache_cvx.expressions.decomposition import Decomposition
from geocache_cvx.separable import functions
from geocache_cvx.studies import literature
from tests.cases import deployment, zipf
from tests.checking.test_check_proof import spectral
from tests.engine.test_methods import CITY, assert_right, no_library_is_small  # noqa: F401

SMALL = deployment(zipf(0.8, 6), [2], [2])
large = pytest.mark.usefixtures("no_library_is_small")


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


def fair(m):
    return cp.Maximize(m.popularity @ cp.log(m.hit))


def test_a_function_with_data_for_each_file_is_known_by_its_tangents():
    rates = np.linspace(1, 3, 6)

    def decay(x):
        return np.exp(-rates * x[0]), -rates * np.exp(-rates * x)

    best = geo.solve(
        SMALL, objective=lambda m: cp.Minimize(m.popularity @ m.by_tangents(m.placement, decay))
    )
    typed = geo.solve(
        SMALL,
        objective=lambda m: cp.Minimize(m.popularity @ cp.exp(-cp.multiply(rates, m.placement[0]))),
    )
    assert best.proven and best.objective == pytest.approx(typed.objective, rel=2e-6)


def test_tiers_that_never_meet_are_searched_in_a_few_parts():
    def apart(m):
        return cp.Maximize(sum((n + 1) * m.popularity @ cp.sqrt(m.placement[n]) for n in range(5)))

    assert_right(deployment(zipf(0.8, 8), [1] * 5, [1, 2, 1, 2, 1]), apart)


def test_a_cone_among_the_constraints_holds_and_has_no_price():
    def mean(m):
        return cp.PowConeND(m.placement[0, 4:], cp.Constant(0.4), np.array([0.3, 0.7]))

    best = geo.solve(SMALL, constraints={"mean": mean})
    assert best.proven and best.constraints["mean"].price is None
    assert np.prod(best.placement[0, 4:] ** [0.3, 0.7]) == pytest.approx(0.4, rel=1e-5)


def test_an_equality_in_conflict_gives_way_to_either_side_and_a_cone_does_not():
    constraints = {
        "even": lambda m: cp.sum(m.placement[0, :2]) == 1.5,
        "cone": lambda m: cp.SOC(cp.Constant(0.5**0.5), m.placement[0, :2]),
    }
    with pytest.raises(geo.InfeasibleError) as raised:
        geo.solve(SMALL, constraints=constraints)
    assert raised.value.conflicts["constraint 'even'"] == pytest.approx(0.5, rel=1e-3)


def test_if_no_rewriting_can_be_had_the_reason_is_given(monkeypatch):
    monkeypatch.setattr(Decomposition, "compiled", failing(SolverFailure("no such cone")))
    with pytest.raises(geo.SolverFailure, match="cannot be solved: no such cone"):
        geo.solve(SMALL, objective=fair)


def test_a_certificate_for_a_rewriting_that_fails_proves_nothing(monkeypatch):
    best = geo.solve(SMALL, objective=spectral)
    assert best.proven and "rests on cvxpy's conic form" in str(best)
    monkeypatch.setattr(conic_proof, "agrees_at_samples", lambda _: False)
    assert geo.check_proof(SMALL, best, objective=spectral).bound is None


@pytest.mark.parametrize("error", [TimeoutError, RuntimeError])
def test_multipliers_that_cannot_be_corrected_give_no_false_bound(error, monkeypatch):
    def worst(m):
        return cp.Minimize(cp.norm(cp.hstack([m.total_miss, m.miss[0]]), 3))

    optimum = geo.solve(SMALL, objective=worst).objective
    monkeypatch.setattr(correction, "splu", failing(error))
    best = geo.solve(SMALL, objective=worst, solver="clarabel")
    assert best.objective == pytest.approx(optimum, rel=1e-5)
    assert best.bound is None or best.bound <= optimum


def test_the_full_model_takes_over_from_a_master_that_gives_no_step(monkeypatch):
    monkeypatch.setattr(QuadraticSolver, "solve", lambda *_: None)
    assert assert_right(CITY, literature.secrecy).strategy == "full"


@large
def test_a_full_model_that_is_too_large_leaves_the_answer_so_far(monkeypatch):
    optimum = geo.solve(CITY, objective=literature.secrecy).objective
    monkeypatch.setattr(limits, "MODEL", limits.MODEL._replace(most=3000))
    monkeypatch.setattr(thresholds, "NEWTON_STEPS", 5)
    best = geo.solve(CITY, objective=literature.secrecy)
    assert not best.proven
    assert min(best.objective, best.bound) <= optimum <= max(best.objective, best.bound)


def test_a_function_without_cones_is_named():
    with pytest.raises(TypeError, match="no cone is known for Product"):
        Epigraphs(np.ones(1), np.arange(1), []).of(functions.Product())


@large
def test_a_curved_total_beside_a_tie():
    def smooth(m):
        return cp.Minimize(cp.square(m.total_miss) + cp.sum_squares(cp.diff(m.intensity)))

    assert_right(deployment(zipf(0.8, 60), [2], [6]), smooth)
