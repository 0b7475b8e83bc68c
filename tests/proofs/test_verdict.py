"""One rule for "proven", and every route's answer to a bound that is false."""

import cvxpy as cp
import numpy as np
import pytest

import geocache_cvx as geo
from benchmarks.printed import one_tier, two_stations
from geocache_cvx.proofs import check
from geocache_cvx.proofs.check import judge
from geocache_cvx.proofs.verdict import notes_on
from geocache_cvx.separable import tree
from geocache_cvx.stations import relaxation
from tests.cases import MACRO, PAPER, helped, zipf


def test_a_gap_is_relative_to_the_loss_without_its_constant():
    assert judge(2.0, 2 - 1.9e-6, 1e-6).proven
    assert not judge(2.0, 2 - 2.1e-6, 1e-6).proven
    assert not judge(1002.0, 1002 - 1e-4, 1e-6, constant=(1000, False)).proven
    assert not judge(
        1000.0, 1000 - 1e-4, 1e-6, constant=(1000, False), resolution=lambda: 1.0
    ).proven
    assert judge(-2e-30, -2.000001e-30, 1e-6).proven


def test_only_a_loss_near_zero_is_judged_by_its_resolution():
    assert judge(0.0, -1e-149, 1e-6, resolution=lambda: 1e-3).proven
    assert not judge(0.0, -1e-8, 1e-6, resolution=lambda: 1e-3).proven
    assert not judge(1e-10, 0.99e-10, 1e-6, resolution=lambda: 1e-3).proven
    assert not judge(1e-7, 0.0, 1e-3, resolution=lambda: 1e-3).proven
    assert not judge(1e-7, 1e-7 - 1e-10, 1e-6, resolution=lambda: 1e-3).proven


@pytest.mark.parametrize(
    ("loss", "lower"), [(1, -np.inf), (1, np.nan), (1, np.inf), (np.inf, 0), (np.nan, 0)]
)
def test_nothing_is_proven_without_two_numbers(loss, lower):
    verdict = judge(loss, lower, 1e-6, priced_breach=np.inf)
    assert (verdict.proven, verdict.lower, verdict.gap) == (False, -np.inf, np.inf)


def test_a_bound_may_pass_the_answer_only_by_rounding_or_by_a_priced_breach():
    assert judge(1.0, 1 + 1e-12, 1e-6)[:2] == (1, 0)
    assert judge(0.0, 1e-151, 1e-6).proven
    withdrawn = judge(1.0, 1 + 1e-8, 1e-6)
    assert (withdrawn.proven, withdrawn.lower) == (False, -np.inf)
    assert "withdrawn" in notes_on(withdrawn)[0]
    assert judge(1.0, 1 + 1e-8, 1e-6, priced_breach=2e-8).proven
    assert not judge(1.0, 1 + 1e-8, 1e-6, priced_breach=1e-9).proven


def test_an_answer_that_gains_more_than_the_tolerance_by_a_breach_is_not_proven():
    assert not judge(1.0, 1.001, 1e-6, priced_breach=0.01).proven


def fair(m):
    return cp.Maximize(m.popularity @ cp.log(m.hit))


HELPED = helped(zipf(1, 12), MACRO, 2, [1, 2])
ROUTES = {
    "conic": lambda: geo.solve(PAPER),
    "analytic": lambda: geo.solve(PAPER, method="analytic"),
    "LOA": lambda: geo.loa(PAPER, method="analytic"),
    "one tier": lambda: geo.TierModel(PAPER, 0).solve(solver="clarabel"),
    "variant": lambda: geo.solve(PAPER, objective=fair, solver="clarabel"),
    "marked": lambda: geo.solve(one_tier(20), objective=geo.nonconvex(two_stations)),
    "not convex": lambda: geo.solve(HELPED, method="analytic"),
}


@pytest.mark.parametrize("lift", [1e9, 1e-3])
@pytest.mark.parametrize("route", ROUTES)
def test_a_false_bound_is_withdrawn_and_said(route, lift, monkeypatch):
    honest, priced = check.parts_of_bound, tree.priced
    monkeypatch.setattr(check, "parts_of_bound", lambda *given: [*honest(*given), lift])

    def lifted(*given):
        found = priced(*given)
        return found._replace(constant=found.constant + 100 * lift)

    monkeypatch.setattr(tree, "priced", lifted)
    best = ROUTES[route]()
    assert not best.proven and best.status != "optimal"
    assert best.bound is best.gap is best.objective_gap is best.certificate is None
    assert "withdrawn" in str(best)


def test_a_false_bound_on_a_plan_is_withdrawn_and_said(monkeypatch):
    masts = geo.Stations(geo.Points([0, 50], [0, 0]), radius=100)
    square = geo.Sites(area=(0, 0, 50, 50), crs="local")
    town = geo.Deployment(geo.Library([5, 3, 2]), [geo.Tier("lte", 1, masts)], coverage=square)
    monkeypatch.setattr(relaxation, "upper_bound", lambda *given: 0.7)
    with pytest.warns(RuntimeWarning, match="withdrawn"):
        assert geo.plan(town).bound == 1


@pytest.mark.slow
def test_a_solver_that_says_infeasible_is_not_believed(monkeypatch):
    monkeypatch.setattr(check, "parts_of_bound", lambda *given: [-np.inf])
    with pytest.raises(geo.SolverFailure, match="infeasible"):
        geo.solve(PAPER, constraints=[lambda m: m.hit >= 0.9], solver="clarabel")
