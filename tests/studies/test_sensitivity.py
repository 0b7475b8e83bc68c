"""Slopes from multipliers, against differences of closed forms and of other solves."""

import cvxpy as cp
import numpy as np
import pytest

import geocache_cvx as geo
from geocache_cvx import terms
from tests.cases import PAPER, deployment, zipf

LIBRARY = zipf(0.8, 60)
STEP = 1e-4
LAWS = [
    (geo.Poisson, {}, {"density": 2e-5, "radius": 200}),
    (geo.Lattice, {"kind": "hexagonal"}, {"spacing": 100, "radius": 93}),
    (geo.Ginibre, {}, {"mean": 2.5, "repulsion": 0.6}),
    (geo.Thomas, {}, {"density": 2e-5, "radius": 200, "cluster_size": 3, "spread": 120}),
    (geo.D2D, {}, {"mean": 1.7}),
    (geo.Sinr, {}, {"threshold_db": -6, "path_loss": 3.5}),
]


def central(optimum, at, name, step=STEP):
    up, down = (optimum(**at | {name: at[name] * (1 + sign * step)}) for sign in (1, -1))
    return (up - down) / (2 * step * at[name])


def exact(city):
    return geo.oracles.exact(city).hit_probability


@pytest.mark.parametrize(("law", "fixed", "at"), LAWS, ids=lambda each: getattr(each, "word", ""))
def test_each_number_of_a_law(law, fixed, at):
    def optimum(**numbers):
        city = deployment(LIBRARY, [law(**fixed, **numbers)], [6.5])
        return geo.solve(city, method="analytic").hit_probability

    slopes = geo.sensitivity(deployment(LIBRARY, [law(**fixed, **at)], [6.5]))
    for name in at:
        found = slopes.derivative[f"tier.a.coverage.{name}"]
        assert found == pytest.approx(central(optimum, at, name), rel=1e-4), name


def test_the_numbers_of_interference_and_of_the_library():
    def city(threshold, loss, power, density, room, exponent):
        laws = [geo.Transmitters(1e-6, power), geo.Transmitters(density)]
        return deployment(zipf(exponent, 60), laws, [room, 4], geo.Interference(threshold, loss))

    at = {"threshold": -9, "loss": 3.7, "power": 40, "density": 1e-5, "room": 12, "exponent": 0.8}
    fields = ["coverage.threshold_db", "coverage.path_loss", "tier.a.coverage.power"]
    fields += ["tier.b.coverage.density", "tier.a.capacity", "library.zipf"]
    known = [central(lambda **each: exact(city(**each)), at, name) for name in at]
    np.testing.assert_allclose(geo.sensitivity(city(**at)).derivative[fields], known, 1e-4)
    np.testing.assert_allclose(geo.sensitivity(city, at).derivative[list(at)], known, 1e-4)


def shortfall(x):
    def term(m):
        short = cp.Variable(60, nonneg=True)
        return [cp.Minimize(m.popularity @ cp.square(short)), short >= x - m.hit]

    return term


VARIANTS = {
    "fair": (2.0, lambda x: {"objective": terms.AlphaFair(x)}),
    "target": (
        0.4,
        lambda x: {"objective": terms.StorageCost(), "constraints": [terms.HitTarget(x)]},
    ),
    "floor": (0.45, lambda x: {"constraints": [terms.HitFloor([30, 40], x)]}),
    "budget": (7.0, lambda x: {"constraints": [terms.Budget({"a": 2, "b": 1}, limit=x)]}),
    "delay": (10.0, lambda x: {"objective": terms.Delay({"b": 1, "a": 3}, origin=x)}),
    "robust": (0.1, lambda x: {"objective": terms.L1Ball(x)}),
    "weighted": (0.02, lambda x: {"objective": terms.Miss() + x * terms.StorageCost()}),
    "licence": (0.3, lambda x: {"constraints": [lambda m: m.placement <= x]}),
    "shortfall": (0.7, lambda x: {"objective": shortfall(x)}),
    "worst": (
        0.5,
        lambda x: {"objective": lambda m: cp.Minimize(m.total_miss + x * cp.max(m.miss))},
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_against_solving_again(name):
    x, terms_at = VARIANTS[name]

    def question(x, mean, room):
        return geo.Description(deployment(LIBRARY, [mean, 1.2], [room, 9]), **terms_at(x))

    def optimum(**at):
        asked = question(**at)
        best = geo.solve(asked, tolerance=1e-10)
        return best.objective if asked.objective else best.hit_probability

    at = {"x": x, "mean": 2.5, "room": 4.3}
    slopes = geo.sensitivity(question, at)
    known = np.array([central(optimum, at, field, 3e-4) * at[field] for field in at])
    found = (slopes.derivative * slopes.value)[list(at)]
    np.testing.assert_allclose(found, known, 1e-4, 1e-6 * np.abs(known).max())
    assert slopes.proven.all() and not slopes.note.any()


def test_fields_are_ranked_and_whole_numbers_have_no_slope():
    slopes = geo.sensitivity(PAPER)
    assert slopes.elasticity.abs().dropna().is_monotonic_decreasing
    radius, density = (f"tier.a.coverage.{name}" for name in ("radius", "density"))
    assert slopes.elasticity[radius] == pytest.approx(2 * slopes.elasticity[density], rel=1e-5)
    assert np.isnan(slopes.derivative["library.files"]) and "whole" in slopes.note["library.files"]


def test_a_named_parameter_is_a_field_and_keeps_its_value():
    price = cp.Parameter(nonneg=True, name="price", value=0.03)

    def objective(m):
        return cp.Minimize(m.total_miss + price * cp.sum(m.storage))

    stored = sum(geo.solve(PAPER, objective=objective, tolerance=1e-9).storage.values())
    slopes = geo.sensitivity(PAPER, objective=objective)
    assert slopes.derivative["price"] == pytest.approx(stored, rel=1e-4)
    assert price.value == 0.03


@pytest.mark.parametrize("is_made_anew", [False, True])
def test_a_parameter_among_the_data_of_a_function(is_made_anew):
    city = deployment(LIBRARY, [3], [5])
    missed = geo.function(lambda d, w: np.exp(-w * d), on=[(0, 3), (0.5, 1)])
    kept = cp.Parameter(name="w", value=0.7)

    def objective(m):
        w = cp.Parameter(name="w", value=0.7) if is_made_anew else kept
        return cp.Minimize(m.popularity @ missed(m.intensity, w))

    expected = central(lambda w: 1 - exact(deployment(LIBRARY, [3 * w], [5])), {"w": 0.7}, "w")
    slope = geo.sensitivity(city, objective=objective).derivative["w"]
    assert slope == pytest.approx(expected, rel=1e-3)


def test_a_kink_has_two_slopes():
    def question(room):  # with one station in reach, the optimum stores the top files
        return deployment([5, 3, 2], [geo.Pmf([0, 1])], [room])

    row = geo.sensitivity(question, {"room": 1.0}).loc["room"]
    assert (row.left, row.right) == pytest.approx((0.5, 0.3), rel=1e-4)
    assert "kink" in row.note


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_a_field_that_is_0_has_its_slope_in_any_unit(unit):
    library = geo.Library(LIBRARY.popularity, sizes=np.full(60, unit))
    city = deployment(library, [2, 1.5], [3 * unit, 0])
    first = geo.oracles.exact(deployment(LIBRARY, [2], [3])).placement[0]
    best_gain = 1.5 * (LIBRARY.popularity * np.exp(-2 * first)).max()
    found = geo.sensitivity(city, {"tier.b.capacity": 0}).derivative.iloc[0]
    assert found * unit == pytest.approx(best_gain, rel=2e-3)


def test_a_tier_with_a_dot_in_its_name():
    city = geo.Deployment(LIBRARY, [geo.Tier("3.5GHz", 2, geo.Poisson(mean=2))])
    objective = terms.Miss() + terms.StorageCost({"3.5GHz": 1e-3})
    slopes = geo.sensitivity(city, objective=objective).derivative
    assert slopes["objective.storage-cost.costs.3.5GHz"] == pytest.approx(2, rel=1e-4)


def test_a_pole_has_no_slope():
    row = geo.sensitivity(PAPER, {"objective.alpha": 1.0}, objective=terms.AlphaFair(1)).iloc[0]
    assert np.isnan(row.derivative) and "jumps" in row.note


@pytest.mark.slow
def test_an_answer_that_is_not_proven_is_said_to_be():
    pairs = geo.nonconvex(lambda m: cp.Maximize(cp.sum(cp.multiply(m.hit[1:], m.hit[:-1]))))
    city = deployment([4, 3, 2, 1], [2], [1.5])
    slopes = geo.sensitivity(city, {"tier.a.capacity": 1.5}, objective=pairs)
    assert not slopes.proven.any() and "not proven" in slopes.note.iloc[0]


@pytest.mark.parametrize(
    ("subject", "at", "said"),
    [(PAPER, {"library.zip": 1.0}, "zipf"), (PAPER, [1], "at must"), (lambda: PAPER, None, "")],
)
def test_bad_fields(subject, at, said):
    with pytest.raises(geo.InputError, match=said or None):
        geo.sensitivity(subject, at)
