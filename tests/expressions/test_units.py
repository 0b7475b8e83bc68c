"""Bits or gigabits: the same placement and the same proof."""

from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import logsumexp

import geocache_cvx as geo
from benchmarks import by_hand
from benchmarks.units import Model
from tests.cases import deployment, zipf

TOWN = deployment(zipf(0.7, 40), [2.2, 0.9], [3, 6])


def backhaul_bought(m, unit):
    rate = cp.Variable(nonneg=True)
    return [
        cp.Minimize(m.total_miss + 0.2 * cp.pos(2 - rate / unit)),
        rate >= 3e-8 * unit * m.total_miss,
    ]


def spare_rate_sold(m, unit):
    rate = cp.Variable()
    return [
        cp.Minimize(m.total_miss - 0.03 * rate / unit),
        1e-8 * unit * m.miss <= rate,
        rate <= 4 * unit,
    ]


def bounded_rate(m, unit):
    rate = cp.Variable(bounds=[0, 0.6 * unit])
    return [cp.Minimize(m.total_miss - 0.2 * rate / unit), rate <= 2 * unit * m.hit[30]]


def rate_for_each_file(m, unit):
    rate = cp.Variable(len(m.popularity), nonneg=True)
    return [cp.Maximize(m.popularity @ cp.log(rate / unit + 0.01)), rate <= unit * m.hit]


def queue(m, unit):
    return cp.Minimize(unit * cp.inv_pos(0.9 * unit - unit * m.total_miss))


def log_of_rate(m, unit):
    return cp.Maximize(cp.log(unit * (1 - m.total_miss)) - np.log(unit) - 0.05 * m.storage[1])


def floor_at_zero(m, unit):
    return [
        cp.Minimize(m.total_miss),
        unit * (0.2 - m.hit) <= 0,
        cp.norm(unit * m.storage) <= 6 * unit,
    ]


def cone(m, unit):
    return [cp.Minimize(m.total_miss), cp.SOC(cp.Constant(2.5 * unit), unit * m.intensity)]


TERMS = [backhaul_bought, spare_rate_sold, bounded_rate, rate_for_each_file, queue, log_of_rate]
TERMS += [floor_at_zero, cone]


@pytest.mark.parametrize("unit", [1e-8, 1e10])
@pytest.mark.parametrize("term", TERMS)
def test_a_unit_changes_nothing(term, unit):
    typed = by_hand.problem(TOWN, lambda m: term(m, 1), [])
    optimum = by_hand.solved(typed)
    (placement,) = (each.value for each in typed.variables() if each.shape == TOWN.shape)
    best = geo.solve(TOWN, objective=lambda m: term(m, unit))
    assert best.proven and geo.check_proof(TOWN, best, objective=lambda m: term(m, unit))
    assert best.objective == pytest.approx(optimum, rel=2e-6)
    np.testing.assert_allclose(best.intensity, [2.2, 0.9] @ placement, atol=5e-3)


@pytest.mark.parametrize(
    "term", [spare_rate_sold, queue, pytest.param(rate_for_each_file, marks=pytest.mark.slow)]
)
def test_nor_in_a_large_library(term):
    city = deployment(zipf(0.7, 2600), [2.2, 0.9], [200, 400])
    plain, in_bits = (geo.solve(city, objective=lambda m, u=u: term(m, u)) for u in (1, 1e10))
    assert plain.proven and in_bits.proven
    assert in_bits.objective == pytest.approx(plain.objective, rel=2e-6)


@pytest.mark.parametrize("files", [60, 6000])
def test_a_sharp_soft_maximum(files):
    city = deployment(zipf(1.1, files), [2.5], [files / 30])
    weights = 700 * city.library.popularity

    def objective(m):
        return cp.Minimize(cp.log_sum_exp(cp.multiply(weights, m.miss)))

    best = geo.solve(city, objective=objective)
    exponents = weights * np.exp(-best.intensity)
    assert best.proven and best.objective == pytest.approx(logsumexp(exponents))
    if files == 60:
        assert best.objective == pytest.approx(
            by_hand.solved(by_hand.problem(city, objective, [])), rel=2e-6
        )


@pytest.mark.parametrize("slope", [1e-3, 1e-15])
def test_an_objective_without_a_least_value_gets_no_bound(slope):
    try:
        best = geo.solve(
            TOWN,
            objective=lambda m: cp.Maximize(slope * cp.Variable(nonneg=True) - m.total_miss),
            solver="clarabel",
        )
    except geo.InputError as error:
        assert "unbounded" in str(error)
    else:
        assert best.bound is None and not best.proven


@pytest.mark.parametrize("unit", [1, 1e9])
def test_an_objective_that_is_nowhere_finite_is_proven_so(unit):
    least = geo.oracles.exact(TOWN).miss_probability
    with pytest.raises(geo.InfeasibleError) as raised:
        geo.solve(TOWN, objective=lambda m: cp.Maximize(cp.log(0.3 * unit - unit * m.total_miss)))
    give = raised.value.conflicts["the domain of the objective"]
    assert give == pytest.approx(unit * (least - 0.3), rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    "loss",
    [
        lambda m: cp.sum(m.placement),
        lambda m: cp.sum_squares(m.placement - 0.05),
        lambda m: cp.pos(m.total_miss - 0.9),
        lambda m: cp.max(m.intensity) - cp.min(m.intensity),
    ],
)
def test_an_optimum_of_zero_is_proven(loss, unit):
    best = geo.solve(TOWN, objective=lambda m: cp.Minimize(unit * loss(m)))
    assert best.proven and abs(best.objective) < 1e-8 * unit


def test_a_variable_that_nothing_prices():
    def objective(m):
        idle = cp.Variable((3, 250), nonneg=True)
        return [cp.Minimize(m.total_miss), idle <= 7, cp.Variable() >= m.miss]

    city = deployment(zipf(0.7, 250), [2], [20])
    best = geo.solve(city, objective=objective)
    assert best.proven and best.objective == pytest.approx(geo.oracles.exact(city).miss_probability)


@pytest.mark.parametrize("seeds", [range(25), pytest.param(range(25, 225), marks=pytest.mark.slow)])
def test_random_terms_in_random_units(seeds):
    faults = [fault for seed in seeds for fault in Model(seed).faults(time_limit=20)]
    assert set(faults) <= {"unproven"} and len(faults) <= 0.04 * len(seeds)


def through_another_variable(m, big):
    top, each = cp.Variable(bounds=[0, big]), cp.Variable(len(m.popularity), nonneg=True)
    return [cp.Minimize(top), top >= m.popularity @ each, each >= m.miss, m.storage[0] <= 2]


def penalty_in_a_constraint(m, big):
    top = cp.Variable()
    return [cp.Minimize(top), top >= m.total_miss + big * cp.abs(m.storage[0] - 2)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "term",
    [
        through_another_variable,
        penalty_in_a_constraint,
        lambda m, big: cp.Minimize(cp.maximum(m.total_miss, big * (m.storage[0] - 2))),
        lambda m, big: cp.Minimize(
            cp.sum(cp.hstack([m.total_miss, big * cp.abs(m.storage[0] - 2)]))
        ),
    ],
)
@pytest.mark.parametrize("big", [1e9, 1e13])
def test_a_huge_limit_or_penalty_does_not_make_the_rest_count_as_zero(term, big):
    least = geo.oracles.exact(deployment(zipf(0.7, 220), [2.2, 0.9], [2, 6])).miss_probability
    city = deployment(zipf(0.7, 220), [2.2, 0.9], [3, 6])
    with suppress(geo.SolverFailure):
        best = geo.solve(city, objective=lambda m: term(m, big), time_limit=0.7)
        assert best.objective >= least - 1e-6
        assert not best.proven or best.objective == pytest.approx(least, rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e4, 1e8])
@pytest.mark.parametrize(
    "cone",
    [
        lambda x, y, u: cp.PowCone3D(u * x, y / u, cp.Constant(0.8), 0.5),
        lambda x, y, u: cp.bmat([[u * x, 0.8], [0.8, y / u]]) >> 0,
        lambda x, y, u: cp.ExpCone(0.8 - y + np.log(u), cp.Constant(1), cp.Constant(u)),
        lambda x, y, u: cp.geo_mean(cp.hstack([u * x, y / u])) >= 0.8,
    ],
)
def test_each_entry_of_a_cone_may_have_its_own_unit(cone, unit):
    def under(u):
        return [lambda m: cone(m.intensity[35], m.intensity[39], u)]

    best = geo.solve(TOWN, constraints=under(unit))
    optimum = by_hand.solved(by_hand.problem(TOWN, None, under(1)))
    assert best.proven and best.objective == pytest.approx(optimum, rel=2e-6)
    free = replace(best, placement=geo.solve(TOWN).placement)
    assert not geo.check_proof(TOWN, free, constraints=under(unit)).feasible
