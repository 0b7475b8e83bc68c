"""Each way in which a claim can go wrong: domains, rounding, stand-ins, units and references."""

import itertools
import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import geocache_cvx as geo
from benchmarks import by_hand
from benchmarks.edges import EdgeFormula
from benchmarks.units import Model
from geocache_cvx.engine import thresholds
from geocache_cvx.solvers import backends
from tests.cases import deployment, zipf

TOWN = deployment(zipf(0.7, 12), [2.5], [3])
LEAST_MISS = geo.oracles.exact(TOWN).miss_probability


def assert_as_typed(city, objective, typed):
    best = geo.solve(city, objective=objective)
    optimum = by_hand.solved(by_hand.problem(city, typed, []))
    assert best.proven and best.objective == pytest.approx(optimum, rel=2e-6)
    assert geo.check_proof(city, best, objective=objective).proven
    return best


@pytest.mark.parametrize("files", [12, 230])
@pytest.mark.parametrize("p", [1.3, 3, 5])
def test_a_penalty_beyond_a_level_does_not_hold_the_miss_above_it(files, p):
    def cost(base):
        return lambda m: cp.Minimize(m.total_miss + 0.03 * m.storage[0] + cp.power(base(m), p))

    city = deployment(zipf(1.6, files), [1.5], [4])
    assert_as_typed(
        city, cost(lambda m: m.total_miss - 0.7), cost(lambda m: cp.pos(m.total_miss - 0.7))
    )


def test_nor_does_such_a_limit_make_a_model_infeasible():
    def least_storage(m):
        return [cp.Minimize(m.storage[0]), m.total_miss <= 0.45]

    def limited(m):
        return [*least_storage(m), cp.power(m.total_miss - 0.6, 2.5) <= 0.02]

    assert_as_typed(deployment(zipf(1.3, 240), [2], [9]), limited, least_storage)


@pytest.mark.parametrize(
    "delay",
    [
        lambda spare: cp.quad_over_lin(2, spare),
        lambda spare: cp.inv_pos(spare),
        lambda spare: cp.power(spare, -2),
        lambda spare: -cp.log(spare),
        lambda spare: -cp.sqrt(spare),
        lambda spare: cp.rel_entr(1, spare),
    ],
)
def test_an_overloaded_link_is_never_feasible(delay):
    def limit(rate):
        return [lambda m: delay(rate - 10 * m.total_miss) <= 50]

    overloaded = 10 * LEAST_MISS - 1
    found = geo.check_proof(
        TOWN, geo.solve(TOWN, constraints=limit(9)), constraints=limit(overloaded)
    )
    assert not (found.feasible or found.proven)
    with pytest.raises(geo.InfeasibleError):
        geo.solve(TOWN, constraints=limit(overloaded))


def test_nor_at_a_time_limit():
    def delay(m):
        return cp.Minimize(cp.quad_over_lin(1, 10 * (LEAST_MISS + 0.005 - m.total_miss)))

    try:
        hurried = geo.solve(TOWN, objective=delay, time_limit=1e-4).objective
    except geo.SolverFailure:
        hurried = np.inf
    assert hurried >= 20 - 1e-6


@pytest.mark.parametrize(
    ("function", "typed"),
    [
        (lambda x: (((x - 0.15) ** 2.5)[0], 2.5 * (x - 0.15) ** 1.5), lambda x: x**2.5),
        (lambda x: (-np.log(x - 0.15)[0], -1 / (x - 0.15)), lambda x: -cp.log(x)),
        (lambda x: (-np.sqrt(x - 0.15)[0], -0.5 / np.sqrt(x - 0.15)), lambda x: -cp.sqrt(x)),
    ],
)
@np.errstate(all="ignore")
def test_a_function_by_tangents_keeps_its_domain(function, typed):
    best = assert_as_typed(
        TOWN,
        lambda m: cp.Minimize(m.total_miss + 0.002 * cp.sum(m.by_tangents(m.placement, function))),
        lambda m: cp.Minimize(m.total_miss + 0.002 * cp.sum(typed(m.placement[0] - 0.15))),
    )
    assert best.placement.min() >= 0.15


@pytest.mark.slow
def test_a_formula_has_its_value_below_zero_too():
    def loss(f, b):
        return f.exp(-2 * b) + f.multiply(0.4 - f.square(b), f.exp(0.4 - f.square(b)))

    city = deployment([3, 1], [2], [1.2])
    term = geo.nonconvex(
        lambda m: cp.Minimize(m.popularity @ (m.miss + cp.xexp(0.4 - cp.square(m.placement[0]))))
    )
    first = np.linspace(0.2, 1, 8001)
    least = np.min(0.75 * loss(np, first) + 0.25 * np.minimum(loss(np, 1.2 - first), loss(np, 0)))
    best = geo.solve(city, objective=term)
    assert best.bound <= least + 1e-9 and best.objective == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize(("parts", "limit"), [(10, 0.7), (5, 0.6), (100, 0.07), (20, 0.35)])
@pytest.mark.parametrize("at_least", [False, True])
def test_a_decimal_limit_on_whole_numbers_is_reached(parts, limit, at_least):
    most = round(limit * parts)
    city = deployment([9, 1, 0.1], [2], [2 * limit - 1 / parts])

    def term(m):
        n = cp.Variable(3, integer=True, nonneg=True)
        floor = [n[0] / parts >= limit] * at_least
        return [cp.Minimize(m.total_miss), m.placement[0] == n / parts, n / parts <= limit, *floor]

    counts = np.array(list(itertools.product(range(most + 1), repeat=3)))
    misses = np.exp(-2 * counts[counts.sum(axis=1) < 2 * most] / parts) @ city.library.popularity
    best = geo.solve(city, objective=geo.nonconvex(term))
    assert best.objective == pytest.approx(misses.min(), rel=1e-6)
    assert best.bound <= misses.min() + 1e-12


@pytest.mark.parametrize("p", [1e-4, 0.003])
def test_a_tiny_power_of_zero_is_zero(p):
    city = deployment([6, 3, 1.5], [2.5], [1])
    term = geo.nonconvex(lambda m: cp.Minimize(m.total_miss + 0.05 * cp.sum(m.placement[0] ** p)))
    first = np.linspace(0, 1, 2001)
    b = np.array([first, 1 - first, 0 * first])
    least = np.min(city.library.popularity @ np.exp(-2.5 * b) + 0.05 * (b**p).sum(axis=0))
    assert geo.solve(city, objective=term, tolerance=1e-3).bound <= least


@pytest.mark.parametrize("weight", [1e6, 1e12])
def test_a_steep_weight_does_not_hide_the_gentle_ones(weight):
    weights, wanted = np.append(np.ones(11), weight), np.linspace(0.05, 0.3, 12)

    def term(m):
        return cp.Minimize(weights @ cp.abs(m.placement[0] - wanted))

    best = geo.solve(TOWN, objective=term, time_limit=1)
    assert not best.proven or np.abs(best.placement - wanted).max() < 1e-6
    only_the_steep = replace(best, placement=(wanted * (weights > 1))[None])
    assert not geo.check_proof(TOWN, only_the_steep, objective=term).proven


@pytest.mark.parametrize("unit", [1e-12, 1e-7, 1e9])
@pytest.mark.parametrize("objective", [None, geo.terms.Miss()])
def test_an_overfull_cache_is_seen_in_any_unit(unit, objective):
    library = geo.Library(np.arange(8.0, 0, -1), sizes=np.linspace(2, 1, 8) * unit)
    roomy, tight = (deployment(library, [2], [room * unit]) for room in (4.01, 4))
    found = geo.check_proof(tight, geo.solve(roomy, objective=objective), objective=objective)
    assert not (found.feasible or found.proven)


def test_many_nines_are_held_to_the_miss():
    with pytest.raises(geo.InfeasibleError):
        geo.solve(deployment(zipf(1, 5), [19], [1]), constraints=[lambda m: m.hit[4] >= 1 - 1e-10])


def test_huge_multipliers_that_cancel_prove_nothing():
    def term(m):
        z = cp.Variable(2, name="z")
        return [cp.Maximize(z[1]), m.hit[:4] >= z[0], m.hit[4:] >= z[1], z[1] <= z[0], z[0] <= z[1]]

    best = geo.solve(TOWN, objective=term)
    halved = {key: part / 2 for key, part in best.certificate.evidence.items()}
    lifted = {key: part + 1e13 * (part.shape == ()) for key, part in halved.items()}
    forged = replace(
        best,
        placement=best.placement / 2,
        variables={"z": np.full(2, best.objective / 2)},
        certificate=replace(best.certificate, evidence=lifted),
    )
    found = geo.check_proof(TOWN, forged, objective=term)
    assert found.feasible and not found.proven
    assert found.bound is None or found.bound >= best.objective


def fair(m):
    return cp.Maximize(m.popularity @ cp.log(m.hit))


def fair_rule(city):
    def at(price):
        return np.minimum(np.log1p(city.library.popularity * 2.5 / price) / 2.5, 1)

    return at(brentq(lambda price: at(price).sum() - 3, 1e-9, 1e3, xtol=1e-16))[None]


@pytest.fixture
def no_search_ends(monkeypatch):
    monkeypatch.setattr(thresholds, "NEWTON_STEPS", 2)
    hasty = backends.Backend("clarabel", options={"max_iter": 2})
    monkeypatch.setattr(backends, "BACKENDS", (hasty,))


def test_with_a_proven_reference_a_right_rule_is_confirmed():
    assert geo.check_formula(fair_rule, TOWN, objective=fair).ok


@pytest.mark.usefixtures("no_search_ends")
def test_without_one_it_is_neither_confirmed_nor_refuted():
    found = geo.check_formula(fair_rule, TOWN, objective=fair)
    assert not (found.ok or found.rows.judged[0]) and "no verdict" in str(found).lower()
    verified = geo.verify(TOWN, objective=fair, placement=fair_rule(TOWN))
    assert not verified.ok and "no proven optimum" in str(verified)


@pytest.mark.parametrize("removed", [["checksum"], ["checksum", "proven"], ["checksum", "bound"]])
def test_a_file_without_its_seal_is_not_proven_on_its_own_word(removed, tmp_path):
    record = geo.solve(TOWN).to_dict()
    record["placement"]["a"] = [0.25] * 12
    (tmp_path / "best.json").write_text(json.dumps({k: record[k] for k in record.keys() - removed}))
    with pytest.warns(geo.InputWarning, match="edited"):
        loaded = geo.Solution.load(tmp_path / "best.json")
    assert not loaded.proven and loaded.status == "feasible"


def seeds(quick, slow):
    return pytest.mark.parametrize("seeds", [quick, pytest.param(slow, marks=pytest.mark.slow)])


@seeds(range(1, 7), range(8, 60))
def test_random_variants_at_the_edges_give_no_false_claim(seeds):
    faults = {fault for seed in seeds for fault in Model(seed, 12, edges=True).faults(2)}
    assert faults <= {"unproven", "unanswered"}


@seeds(range(6), range(6, 60))
def test_random_formulas_at_the_edges_give_no_false_claim(seeds):
    faults = {fault for seed in seeds for fault in EdgeFormula(seed).faults(1)}
    assert faults <= {"unproven", "unanswered"}
