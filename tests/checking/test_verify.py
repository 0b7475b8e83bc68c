import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings

import geocache_cvx as geo
from geocache_cvx import oracles, terms
from geocache_cvx.expressions.problem import Problem
from geocache_cvx.models import paper
from geocache_cvx.oracles import water_filling
from tests.cases import OUT_OF_REACH, PAPER, SOLVERS, awkward_poisson, deployment, helped, zipf

ONE = {"solvers": ["clarabel"]}
HELPED = helped(zipf(1, 15), 2, 3, [2, 2])


def test_every_model_is_checked_on_every_solver():
    verdict = geo.verify(PAPER)
    ran = {(check.model, check.solver) for check in verdict.checks if check.solver}
    models = ["joint", "reduced", "reduced, tight", "tier a", "tier b"]
    assert ran == {(model, solver) for model in models for solver in SOLVERS}
    assert {check.outcome for check in verdict.checks} == {"agrees"}
    assert verdict.ok and verdict.relaxation.attainable


def test_theorem_1_out_of_reach_is_a_finding_and_no_failure():
    verdict = geo.verify(OUT_OF_REACH, **ONE)
    assert verdict.ok and "out of reach" in str(verdict)
    assert json.loads(json.dumps(verdict.to_dict()))["relaxation"] == pytest.approx(
        {"hit_probability": 0.778198, "attainable": False, "shortfall": 0.039668}, abs=1e-6
    )


@pytest.mark.slow
@settings(max_examples=25)
@given(awkward_poisson())
def test_awkward_deployments_raise_no_false_alarm(city):
    verdict = geo.verify(city, **ONE)
    assert verdict.ok, str(verdict)


@pytest.mark.slow
def test_theorems_3_5_and_6_are_covered():
    verdict = geo.verify(HELPED)
    assert verdict.ok
    assert {check.reference for check in verdict.checks} >= {"Theorem 3", "Theorem 5", "Theorem 6"}


def wrong_cone(curve, reach, b, shape_of=paper.shape_of):
    return shape_of(curve, 0.9 * reach, b)


def overfilled(self, b):
    np.clip(b * 1.001, 0, 1, out=b)


def wrong_level(heights, *rest, level=water_filling.level):
    return level(heights * 1.05, *rest)


def wrong_exact(city, exact=oracles.exact):
    return replace(exact(city), miss_probability=exact(city).miss_probability * 0.9999)


def boastful(*arguments, proven=paper.proven, **details):
    found = proven(*arguments, **details)
    return replace(found, miss_probability=found.miss_probability * 0.9999)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("city", "owner", "name", "broken"),
    [
        (PAPER, paper, "shape_of", wrong_cone),
        (HELPED, paper, "shape_of", wrong_cone),
        (PAPER, water_filling, "level", wrong_level),
        (HELPED, water_filling, "level", wrong_level),
        (PAPER, oracles, "exact", wrong_exact),
        (PAPER, paper, "proven", boastful),
        (PAPER, Problem, "repair", overfilled),
    ],
)
def test_a_broken_model_or_oracle_is_caught(city, owner, name, broken, monkeypatch):
    monkeypatch.setattr(owner, name, broken)
    verdict = geo.verify(city, **ONE)
    assert not verdict.ok and "NOT verified" in str(verdict)


def test_a_users_placement_is_judged():
    top = [[1, 0, 0, 0], [1, 1, 1, 0]]
    hit = 0.45 * (1 - np.exp(-2)) + 0.5 * (1 - np.exp(-1))
    verdict = geo.verify(OUT_OF_REACH, placement=top, **ONE)
    assert verdict.ok and verdict.placement.feasible
    assert verdict.placement.shortfall == pytest.approx(0.738530 - hit, abs=1e-6)

    verdict = geo.verify(OUT_OF_REACH, placement=[[1, 1, 0, 0], [1.2, 1, 0, 0]], **ONE)
    assert not verdict.ok and not verdict.placement.feasible
    assert "breaks 0 <= b <= 1 and the capacity of tier 'a'" in str(verdict)


@pytest.mark.slow
@pytest.mark.parametrize("objective", [terms.MaxMin(), terms.L1Ball(2)])
def test_a_variant_is_checked_against_a_users_closed_form(objective):
    city = deployment([5, 3, 1, 1], [2, 1], [1, 2])

    def even(city):
        return [[tier.capacity / 4] * 4 for tier in city.tiers]

    def top(city):
        return [[1, 0, 0, 0], [1, 1, 0, 0]]

    assert geo.verify(city, objective=objective, closed_form=even).ok
    refuted = geo.verify(city, objective=objective, closed_form=top)
    assert [check.model for check in refuted.checks if not check.ok] == ["your closed form"]


def test_a_closed_form_that_breaks_a_constraint_is_refuted():
    exact = oracles.exact(PAPER).placement
    question = {"constraints": {"rare": terms.HitFloor([99], 0.5)}, **ONE}
    assert not geo.verify(PAPER, closed_form=lambda city: exact, **question).ok
    assert geo.verify(PAPER, placement=exact, **question).placement.broken == ("constraint 'rare'",)


@pytest.mark.slow
def test_a_constant_in_the_objective_hides_no_error():
    def shifted(m):
        return cp.Minimize(m.total_miss + 1e6)

    even = np.outer([1, 2], np.full(100, 0.01))
    verdict = geo.verify(PAPER, objective=shifted, closed_form=lambda city: even)
    assert not verdict and "Your closed form is feasible" in str(verdict)
    assert geo.verify(PAPER, objective=shifted, closed_form=lambda c: oracles.exact(c).placement)
