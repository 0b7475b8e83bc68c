"""Each built-in variant against SciPy or a closed form, from formulas written out here."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import poisson

import geocache_cvx as geo
from geocache_cvx import terms
from geocache_cvx.engine import thresholds
from tests.cases import MACRO, SMALL, by_scipy, deployment, zipf

A, T = np.array([8, 30, 4, 15, 3]) / 60, np.array([2.0, 0.8])
SIZES, OTHER = np.array([1, 3, 0.5, 2, 1]), np.array([0.1, 0.1, 0.5, 0.1, 0.2])
YESTERDAY = np.array([[0, 0, 0.5, 0, 0.5], [1, 0, 1, 0, 0]])
CITY = deployment(A, T.tolist(), [1, 2])
SIZED = deployment(geo.Library(A, sizes=SIZES), T.tolist(), [1, 2])
UNSIZED = deployment(A, T.tolist(), [None, None])
PLAIN = geo.oracles.exact(CITY)
RURAL = terms.UserClass("rural", share=1, popularity=OTHER, coverage={"a": geo.Poisson(mean=0.5)})
CLASSES = [terms.UserClass("urban", share=3), RURAL]


def miss(b, t=T):
    return np.exp(-np.asarray(t) @ b)


def total(b, z=None):
    return A @ miss(b)


def rural(b):
    return OTHER @ miss(b, [0.5, 0.8])


def shifts(radius):
    """The corners of the L1 ball, while it stays inside the simplex."""
    return np.array([A + radius / 2 * (up - down) for up in np.eye(5) for down in np.eye(5)])


def fetched(z):
    return z.reshape(2, 5)


FETCH = (lambda b, z: z, lambda b, z: (fetched(z) - b + YESTERDAY).ravel())


def coded_by_linprog():
    pairs = [(m, n) for m in range(18) for n in range(14)]
    chances = np.array([poisson.pmf(m, T[0]) * poisson.pmf(n, T[1]) for m, n in pairs])
    lacking = np.hstack([-np.kron(pairs, np.eye(5)), -np.eye(5 * len(pairs))])
    stored = np.hstack([np.kron(np.eye(2), np.ones(5)), np.zeros((2, 5 * len(pairs)))])
    costs = np.append(np.zeros(10), np.kron(chances, A)) * 1e6
    bounds = np.append(-np.ones(len(lacking)), [1, 2])
    return linprog(costs, np.vstack([lacking, stored]), bounds, bounds=(0, 1)).fun / 1e6


def case(expected, objective=None, *constraints, city=CITY):
    return city, objective, constraints, expected


CASES = {
    "sizes by request": case(lambda: by_scipy(SIZED, total, sizes=SIZES), city=SIZED),
    "sizes by byte": case(
        lambda: by_scipy(SIZED, lambda b, z: A * SIZES @ miss(b) / (A @ SIZES), sizes=SIZES),
        terms.Miss(by="byte"),
        city=SIZED,
    ),
    "delay": case(
        lambda: by_scipy(
            CITY,
            lambda b, z: (
                A @ (1 * (1 - (q := miss(b, [0, 0.8]))) + 11 * (q - miss(b)) + 12 * miss(b))
            ),
        ),
        terms.Delay({"b": 1, "a": 11}, origin=12),
    ),
    "proportional fair": case(
        lambda: -by_scipy(CITY, lambda b, z: -A @ np.log(1 - miss(b) + 1e-300)), terms.AlphaFair(1)
    ),
    "alpha 0.5": case(
        lambda: -by_scipy(CITY, lambda b, z: -2 * A @ np.sqrt(1 - miss(b))), terms.AlphaFair(0.5)
    ),
    "alpha 2": case(
        lambda: -by_scipy(CITY, lambda b, z: A @ (1 / (1 - miss(b) + 1e-12))), terms.AlphaFair(2)
    ),
    "max-min": case(lambda: 1 - np.exp(-T @ [1, 2] / 5), terms.MaxMin()),
    "floor": case(
        lambda: by_scipy(CITY, total, lambda b, z: 0.6 - miss(b)[[2, 4]]),
        None,
        terms.HitFloor([2, "5"], 0.4),
    ),
    "pinned": case(
        lambda: by_scipy(CITY, total, lambda b, z: b[1, 4] - 1), None, terms.Pinned("b", ["5"])
    ),
    "barred": case(
        lambda: by_scipy(CITY, total, lambda b, z: -b[0, 1]), None, terms.Barred("a", [1])
    ),
    "change cost": case(
        lambda: by_scipy(CITY, lambda b, z: total(b) + 0.1 * z.sum(), *FETCH, extra=10),
        terms.Miss() + 0.1 * terms.ChangeCost(YESTERDAY),
    ),
    "change limit": case(
        lambda: by_scipy(
            CITY, total, *FETCH, lambda b, z: [0.2, 0.5] - fetched(z).sum(1), extra=10
        ),
        None,
        terms.ChangeLimit(YESTERDAY, limit={"a": 0.2, "b": 0.5}),
    ),
    "scenarios": case(
        lambda: by_scipy(CITY, lambda b, z: z[0], lambda b, z: z - [A, OTHER] @ miss(b), extra=1),
        terms.Scenarios([A, OTHER]),
    ),
    "L1 ball": case(
        lambda: by_scipy(CITY, lambda b, z: z[0], lambda b, z: z - shifts(0.1) @ miss(b), extra=1),
        terms.L1Ball(0.1),
    ),
    "mean class": case(
        lambda: by_scipy(CITY, lambda b, z: 0.75 * total(b) + 0.25 * rural(b)),
        terms.UserClasses(CLASSES),
    ),
    "worst class": case(
        lambda: by_scipy(CITY, lambda b, z: z[0], lambda b, z: z - [total(b), rural(b)], extra=1),
        terms.UserClasses(CLASSES, worst=True),
    ),
    "cheapest": case(
        lambda: by_scipy(UNSIZED, lambda b, z: [3, 1] @ b.sum(1), lambda b, z: 0.2 - total(b)),
        terms.StorageCost({"a": 3, "b": 1}),
        terms.HitTarget(0.8),
        city=UNSIZED,
    ),
    "budget": case(
        lambda: by_scipy(UNSIZED, total, lambda b, z: 4 - [3, 1] @ b.sum(1)),
        None,
        terms.Budget({"a": 3, "b": 1}, limit=4),
        city=UNSIZED,
    ),
    "coded": case(coded_by_linprog, terms.Coded()),
}


@pytest.mark.parametrize("name", CASES)
def test_against_an_independent_answer(name, solver):
    city, objective, constraints, expected = CASES[name]
    best = geo.solve(city, objective=objective, constraints=constraints, solver=solver)
    assert (best.status, best.gap) == ("converged", None)
    assert best.objective == pytest.approx(expected(), rel=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_the_variant_changes_the_placement(name):
    city, objective, constraints, _ = CASES[name]
    question = geo.Description(city, objective, constraints)
    usual = geo.verify(question, placement=geo.solve(CITY), solvers=["clarabel"]).placement
    if not usual.feasible:
        assert usual.broken and (constraints or city is SIZED)
    elif name in ("proportional fair", "alpha 2"):  # a file without hits makes these infinite
        assert usual.objective is None and geo.solve(CITY).intensity.min() == 0
    else:
        assert usual.shortfall > 1e-4


NEUTRAL = {
    "delay": (terms.Delay({"a": 0, "b": 0}, origin=1), []),
    "alpha": (terms.AlphaFair(0), []),
    "floor": (None, [terms.HitFloor([4], 0)]),
    "barred": (None, [terms.Barred("a", [4])]),
    "change cost": (terms.Miss() + terms.ChangeCost(YESTERDAY, costs=0), []),
    "change limit": (None, [terms.ChangeLimit(YESTERDAY, limit=5)]),
    "one scenario": (terms.Scenarios([A]), []),
    "no doubt": (terms.L1Ball(0), []),
    "one class": (terms.UserClasses([terms.UserClass("all")], worst=True), []),
    "ample budget": (None, [terms.Budget(limit=10)]),
    "bytes": (terms.Miss(by="byte"), []),
}


@pytest.mark.parametrize("name", NEUTRAL)
def test_the_neutral_setting_is_the_papers_problem(name):
    objective, constraints = NEUTRAL[name]
    best = geo.solve(CITY, objective=objective, constraints=constraints)
    assert best.miss_probability == pytest.approx(PLAIN.miss_probability, rel=1e-6)


def test_equal_sizes_are_the_papers_problem():
    city = deployment(geo.Library(A, sizes=[4e9] * 5), T.tolist(), [4e9, 8e9])
    assert geo.solve(city).miss_probability == pytest.approx(PLAIN.miss_probability, rel=1e-6)


def test_coding_changes_nothing_where_nobody_sees_two_stations():
    city = deployment(A, [geo.Pmf([0.3, 0.7])], [2])
    best = geo.solve(city, objective=terms.Coded())
    assert best.hit_probability == pytest.approx(0.7 * 0.75, abs=1e-7)


def test_a_ball_that_holds_every_popularity_is_max_min():
    best = geo.solve(CITY, objective=terms.L1Ball(2))
    assert best.objective == pytest.approx(np.exp(-T @ [1, 2] / 5), rel=1e-6)


LARGE = deployment(zipf(1, 1000), [MACRO, SMALL], [10, 20])
RNG = np.random.default_rng(0)
TASTES, BEFORE = RNG.permutation(LARGE.library.popularity), np.full((2, 1000), 0.01)
LARGE_SIZED = geo.Deployment(geo.Library(TASTES, sizes=RNG.uniform(0.2, 5, 1000)), LARGE.tiers)
LARGE_UNSIZED = geo.Deployment(LARGE.library, [replace(t, capacity=None) for t in LARGE.tiers])
LARGE_CLASSES = [terms.UserClass("urban"), replace(RURAL, popularity=TASTES)]
AT_SCALE = {
    "sizes": (LARGE_SIZED, terms.Miss(by="byte")),
    "delay": (LARGE, terms.Delay({"b": 1, "a": 5}, origin=50)),
    "alpha 1": (LARGE, terms.AlphaFair(1)),
    "alpha 3": (LARGE, terms.AlphaFair(3)),
    "max-min": (LARGE, terms.MaxMin()),
    "floor": (LARGE, None, terms.HitFloor(range(900, 1000), 0.3)),
    "pins": (LARGE, None, terms.Pinned("b", [999]), terms.Barred("a", [0, 1])),
    "change cost": (LARGE, terms.Miss() + terms.ChangeCost(BEFORE, costs=0.01)),
    "change limit": (LARGE, None, terms.ChangeLimit(BEFORE, limit=1)),
    "scenarios": (LARGE, terms.Scenarios([LARGE.library, TASTES])),
    "L1 ball": (LARGE, terms.L1Ball(0.2)),
    "classes": (LARGE, terms.UserClasses(LARGE_CLASSES, worst=True)),
    "cheapest": (LARGE_UNSIZED, terms.StorageCost({"a": 20, "b": 1}), terms.HitTarget(0.8)),
    "budget": (LARGE_UNSIZED, None, terms.Budget({"a": 20, "b": 1}, limit=200)),
    "coded": (LARGE, terms.Coded()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AT_SCALE)
def test_a_thousand_files(name):
    city, objective, *constraints = AT_SCALE[name]
    assert geo.solve(city, objective=objective, constraints=constraints).proven


@pytest.mark.slow
def test_three_variants_combine():
    objective = terms.Delay({"b": 1, "a": 5}, origin=50) + terms.ChangeCost(BEFORE, costs=0.01)
    constraints = [terms.HitFloor([999], 0.5), terms.Pinned("b", [500])]
    best = geo.solve(LARGE_SIZED, objective=objective, constraints=constraints)
    assert best.status == "converged"
    assert 1 - np.exp(-best.intensity[999]) >= 0.5 - 1e-7
    assert best.placement[1, 500] == pytest.approx(1, abs=1e-7)
    assert (best.placement @ LARGE_SIZED.library.sizes <= np.array([10, 20]) + 1e-9).all()


@pytest.mark.parametrize("name", ["delay", "proportional fair", "floor", "L1 ball", "coded"])
def test_merging_equal_files_changes_nothing(name, monkeypatch):
    monkeypatch.setattr(thresholds, "FEW_FILES", 0)
    monkeypatch.setattr("geocache_cvx.engine.newton.method._FILES_PER_GROUP", 1)
    _, objective, constraints, _ = CASES[name]
    city = deployment([5, 1, 1, 5, 1, 1, 0, 2], T.tolist(), [1, 2])
    merged, full = (
        geo.solve(city, objective=objective, constraints=constraints, grouping=grouping)
        for grouping in (True, False)
    )
    assert merged.attempts[0].groups < full.groups == 8
    assert merged.objective == pytest.approx(full.objective, rel=1e-6)


def test_costs_that_fall_along_the_order_are_refused():
    with pytest.raises(geo.NotConvexError, match=r"falls from a \(5\) to b \(1\)"):
        geo.solve(CITY, objective=terms.Delay({"a": 5, "b": 1}, origin=50))


def test_classes_report_their_own_measure():
    best = geo.solve(CITY, objective=terms.UserClasses(CLASSES, worst=True))
    assert best.hit_probability == pytest.approx(
        1 - max(total(best.placement), rural(best.placement))
    )
    assert best.measures["hit probability of rural"] == pytest.approx(1 - rural(best.placement))
    assert "worst user class" in str(best)


def test_a_named_library_is_matched_by_name():
    city = deployment(geo.Library(A, names=list("vwxyz")), T.tolist(), [1, 2])
    backwards = geo.Library(OTHER[::-1], names=list("zyxwv"))
    by_name, in_order = (
        geo.solve(city, objective=terms.Scenarios([s])) for s in (backwards, OTHER)
    )
    np.testing.assert_allclose(by_name.intensity, in_order.intensity, atol=1e-6)


@pytest.mark.parametrize("given", [False, True])
def test_coded_fractions_cannot_be_drawn_as_lists(given):
    with pytest.raises(geo.InputError, match="does not apply"):
        geo.place(geo.Description(CITY, terms.Coded()), *[PLAIN.placement] * given)


def test_they_say_so_where_only_the_merged_model_fits():
    coded = geo.Description(deployment(np.ones(10**6), [2], [1]), terms.Coded())
    with pytest.raises(geo.InputError, match="does not apply"):
        geo.place(coded, np.full((1, 10**6), 1e-6), stations=1)
