"""A user's own objectives and constraints."""

import math

import cvxpy as cp
import numpy as np
import pytest

import geocache_cvx as geo
from geocache_cvx import terms
from tests.cases import KNOWN_MISSES, MACRO, PAPER, by_scipy, deployment, helped, table_miss, zipf

NAMED = geo.Library([1, 9, 3, 20, 3], names=["rare", "b", "7", "top", "e"])
CITY = deployment(NAMED, [2, 0.8], [1, 2])
PMF = geo.Pmf([0.1, 0.3, 0.4, 0.2])


def fair(m):
    return cp.Maximize(m.popularity @ cp.log(m.hit))


@pytest.mark.parametrize("name", KNOWN_MISSES)
def test_a_plain_objective_reaches_the_known_answers(name, solver):
    city, miss = KNOWN_MISSES[name]
    best = geo.solve(city, objective=lambda m: cp.Minimize(m.popularity @ m.miss), solver=solver)
    assert (best.status, best.gap, best.relative_gap) == ("converged", None, None)
    assert best.miss_probability == pytest.approx(miss, rel=1e-6, abs=0)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("objective", [fair, lambda m: cp.Minimize(m.popularity @ m.miss)])
def test_the_scale_of_an_objective_changes_nothing(objective, factor, solver):
    usual = geo.solve(PAPER, objective=objective, solver=solver)
    scaled = geo.solve(PAPER, objective=lambda m: factor * objective(m), solver=solver)
    assert scaled.status == "converged"
    assert scaled.hit_probability == pytest.approx(usual.hit_probability, abs=1e-6)
    assert scaled.objective / factor == pytest.approx(usual.objective, rel=1e-6)
    assert scaled.prices["a"] / factor == pytest.approx(usual.prices["a"], rel=1e-3)


def test_a_constraint_stays_on_its_file(solver):
    constraints = [lambda m: m.placement[1, m.file("7")] == 0.9, terms.Barred(0, [3])]
    best = geo.solve(CITY, constraints=constraints, solver=solver)
    assert best.placement[1, 2] == pytest.approx(0.9, abs=1e-7)
    assert best.placement[0, 3] <= 1e-7
    assert best.placement[1, 4] < 0.5  # as popular as "7", but free


@pytest.mark.parametrize(
    ("constraint", "level", "easing"),
    [
        (lambda level: lambda m: m.hit[0] >= level, 0.5, -1),
        (lambda level: lambda m: level >= 1000 * m.intensity[3], 500, 1),
        (lambda level: lambda m: m.placement[0, 0] == level, 0.3, 1),
        (lambda level: lambda m: cp.Constant(level) == m.placement[0, 0], 0.3, 1),
    ],
)
@pytest.mark.parametrize("objective", [None, fair])
def test_shadow_prices_match_finite_differences(constraint, level, easing, objective):
    def solved(at):
        return geo.solve(CITY, objective=objective, constraints={"mine": constraint(at)})

    step, gain = level * 1e-3 * easing, 1 if objective else -1
    slope = gain * (solved(level + step).objective - solved(level - step).objective) / abs(2 * step)
    report = solved(level).constraints["mine"]
    assert report.price == pytest.approx(slope, rel=2e-3)
    assert report.slack == pytest.approx(0, abs=1e-6 * level)


def test_slack_is_in_the_users_units():
    best = geo.solve(CITY, constraints={"roomy": lambda m: 100 * m.storage <= 500})
    np.testing.assert_allclose(best.constraints["roomy"].slack, [400, 300], atol=1e-4)
    np.testing.assert_allclose(best.constraints["roomy"].price, 0, atol=1e-9)


def test_capacity_means_at_most():
    best = geo.solve(CITY, objective=terms.Miss() + terms.StorageCost({"a": 0, "b": 1}))
    assert dict(best.storage) == pytest.approx({"a": 1, "b": 0}, abs=1e-7)


def test_terms_bring_variables_and_parameters():
    level = cp.Parameter(nonneg=True, value=1)

    def objective(m):
        least = cp.Variable(name="least")
        return [cp.Maximize(level * least), m.intensity >= least]

    for level.value in (1, 3):
        best = geo.solve(CITY, objective=objective)
        assert best.variables["least"] == pytest.approx(3.6 / 5)
        assert best.objective == pytest.approx(level.value * 3.6 / 5)


def test_objectives_add_and_scale():
    mixed = geo.solve(CITY, objective=2 * terms.Miss() + fair)
    hit = 1 - np.exp(-mixed.intensity)
    assert mixed.objective == pytest.approx(NAMED.popularity @ (2 * (1 - hit) - np.log(hit)))


@pytest.mark.parametrize("law", [PMF, geo.Pmf([0.2, 0, 0, 0.8]), geo.Pmf([0.5, 0.5])])
def test_one_tier_under_any_law(law, solver):
    city = deployment(NAMED, [law], [2])

    def hits(b):
        return 1 - np.polynomial.polynomial.polyval(1 - b[0], law.probabilities)

    best = geo.solve(city, objective=fair, constraints=[terms.HitFloor([0], 0.2)], solver=solver)
    least = by_scipy(
        city,
        lambda b, z: -NAMED.popularity @ np.log(hits(b) + 1e-300),
        lambda b, z: hits(b)[0] - 0.2,
    )
    assert best.objective == pytest.approx(-least, rel=1e-6)


def test_one_tier_beside_fixed_rows(solver):
    city = helped(NAMED, 2, 3, [1, 1, 1])
    fixed = np.array([[0, 0.3, 0, 0.7, 0], [0] * 5, [0, 0.5, 0.5, 0, 0]])
    model = geo.TierModel(city, "b", fixed, constraints=[terms.Barred("b", ["top"])])
    best = model.solve(solver=solver)
    row = np.array([[0], [1], [0]])
    least = by_scipy(city, lambda b, z: table_miss(city, fixed + row * b), lambda b, z: -b[1, 3])
    assert best.miss_probability == pytest.approx(least, rel=1e-6)
    np.testing.assert_array_equal(best.placement[[0, 2]], fixed[[0, 2]])


def test_the_joint_model_is_refused_where_the_problem_is_not_convex():
    with pytest.raises(geo.NotConvexError, match="TierModel"):
        geo.JointModel(helped(zipf(1, 10), MACRO, 2, [1, 2]), objective=fair)


def test_a_chain_of_cones_cannot_be_pushed_the_wrong_way():
    with pytest.raises(geo.NotConvexError):
        geo.solve(deployment(NAMED, [PMF], [2]), objective=lambda m: cp.Maximize(m.total_miss))


def test_a_term_that_is_not_convex_is_named():
    constraints = {"cap": lambda m: m.hit[0] <= 0.5}
    with pytest.raises(geo.NotConvexError, match=r"constraint 'cap'.*m\.hit\[0\] is concave"):
        geo.solve(CITY, constraints=constraints)
    with pytest.raises(geo.NotConvexError, match=r"objective.*log\(m\.miss\).*m\.miss is convex"):
        geo.solve(CITY, objective=lambda m: cp.Minimize(m.popularity @ cp.log(m.miss)))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda m: np.log(m.hit),
        lambda m: np.sum(m.miss),
        lambda m: np.dot(m.popularity, m.miss),
        lambda m: np.maximum(m.miss, 0.1),
        lambda m: np.mean(m.miss),
        lambda m: math.log(m.hit[0]),
        lambda m: max(m.miss[0], m.miss[1]),
    ],
)
def test_numpy_on_an_expression_is_explained(mistake):
    with pytest.raises(geo.InputError, match="Use cvxpy's functions"):
        geo.solve(CITY, objective=lambda m: cp.Minimize(cp.sum(mistake(m))))


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"objective": lambda m: m.total_miss}, "An objective is cp.Minimize"),
        ({"objective": lambda m: m.miss <= 1}, "must return one cp.Minimize"),
        ({"objective": terms.MaxMin}, r"write MaxMin\(...\)"),
        ({"objective": terms.Delay(1, origin=2)}, "by name"),
        ({"constraints": [lambda m: m.hit["top"] >= 0.5]}, r"m.file\(name\)"),
        ({"objective": "fair"}, "must be a function"),
        ({"constraints": [fair]}, "returned an objective"),
        ({"constraints": [terms.HitFloor(["tpo"], 0.5)]}, "did you mean 'top'"),
        ({"constraints": [terms.HitFloor([0], 1.5)]}, "between 0 and 1"),
        ({"objective": lambda m: cp.Maximize(cp.Variable())}, "unbounded"),
    ],
)
def test_mistakes_in_terms(question, message):
    with pytest.raises(geo.InputError, match=message):
        geo.solve(CITY, **question)


def test_an_infeasible_model_names_the_conflict(solver):
    constraints = {
        "many": lambda m: m.placement[0, 0] + m.placement[0, 1] >= 1.5,
        "harmless": lambda m: m.placement[1, 0] <= 0.5,
    }
    with pytest.raises(geo.InfeasibleError, match=r"'many' would have to give by 0\.5") as raised:
        geo.solve(CITY, constraints=constraints, solver=solver)
    expected = {"constraint 'many'": 0.5, "the capacity of tier 'a'": 0.5}
    assert raised.value.conflicts == pytest.approx(expected, abs=1e-6)


def test_a_floor_out_of_reach_says_by_how_much(solver):
    with pytest.raises(geo.InfeasibleError) as raised:
        geo.solve(CITY, constraints=[terms.HitFloor([0], 0.99)], solver=solver)
    give = raised.value.conflicts["constraint 'hit-floor'"]
    assert give == pytest.approx(0.99 - (1 - math.exp(-2.8)), abs=1e-6)


@pytest.mark.slow
def test_a_model_too_large_is_refused_with_advice():
    def smooth(m):
        return cp.Minimize(m.total_miss + cp.norm1(cp.diff(m.intensity)))

    with pytest.raises(geo.InputError, match=r"past the limit.*ties all files together"):
        geo.solve(deployment(zipf(1, 2_000_000), [1, 1], [1, 2]), objective=smooth)


def test_a_power_near_1_is_not_taken_for_affine():
    city = deployment([3, 2, 1], [2], [1])
    with pytest.raises(geo.NotConvexError):
        geo.solve(city, objective=lambda m: cp.Maximize(cp.sum(cp.power(m.placement, 1.00001))))
