"""The units that a user thinks in must not change the answer."""

import cvxpy as cp
import numpy as np
import pytest

import geocache_cvx as geo
from geocache_cvx import terms
from tests.cases import deployment, zipf

CITY = deployment(zipf(1, 20), [2, 1], [2, 4])
DENSE = deployment(zipf(1, 30), [28, 2.6], [20, 10])


def sized(unit):
    library = geo.Library(CITY.library.popularity, sizes=np.linspace(1, 3, 20) * unit)
    return deployment(library, [2, 1], [4 * unit, 8 * unit])


def rented(m, unit):
    room = cp.Variable(2)
    return [cp.Minimize(m.total_miss + 0.02 / unit * cp.sum(room)), m.storage <= room]


def smallest(m, unit):
    room = cp.Variable(2)
    return [cp.Minimize(cp.sum(room)), m.storage <= room, m.total_miss <= 0.6]


def overflowing(m, unit):
    return cp.Minimize(m.total_miss + 0.02 / unit * cp.sum(cp.pos(m.storage - unit)))


def balanced(m, unit):
    return [cp.Minimize(m.total_miss), m.storage[0] - m.storage[1] == 0]


@pytest.mark.parametrize("objective", [rented, smallest, overflowing, balanced])
def test_bytes_or_gigabytes(objective, solver):
    usual = geo.solve(sized(1), objective=lambda m: objective(m, 1))
    in_bytes = geo.solve(sized(1e9), objective=lambda m: objective(m, 1e9), solver=solver)
    assert in_bytes.status == "converged"
    assert in_bytes.storage["a"] / 1e9 == pytest.approx(usual.storage["a"], rel=1e-3)
    assert in_bytes.miss_probability == pytest.approx(usual.miss_probability, abs=1e-4)
    unit = 1e9 if objective is smallest else 1
    assert in_bytes.objective / unit == pytest.approx(usual.objective, rel=1e-6)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_a_factor_inside_an_atom_or_an_epigraph(factor, solver):
    worst = geo.solve(CITY, objective=lambda m: cp.Minimize(cp.max(factor * m.miss)), solver=solver)
    assert worst.objective / factor == pytest.approx(np.exp(-8 / 20), rel=1e-6)
    z = cp.Variable()
    best = geo.solve(
        CITY, objective=lambda m: [cp.Minimize(z), factor * m.total_miss <= z], solver=solver
    )
    assert best.miss_probability == pytest.approx(
        geo.oracles.exact(CITY).miss_probability, rel=1e-6
    )


@pytest.mark.parametrize(
    "objective",
    [terms.Scenarios([DENSE.library]), terms.UserClasses([terms.UserClass("all")], worst=True)],
)
def test_the_worst_of_tiny_misses(objective, solver):
    best = geo.solve(DENSE, objective=objective, solver=solver)
    assert best.objective == pytest.approx(
        geo.oracles.exact(DENSE).miss_probability, rel=1e-6, abs=0
    )


@pytest.mark.parametrize("unlimited", [1e9, 1e15, np.inf])
def test_a_huge_limit_does_not_loosen_its_neighbour(unlimited, solver):
    limit = [lambda m: m.storage <= np.array([0.5, unlimited])]
    best = geo.solve(CITY, constraints=limit, solver=solver)
    assert dict(best.storage) == pytest.approx({"a": 0.5, "b": 4}, abs=1e-6)
    assert not geo.verify(CITY, constraints=limit, placement=geo.solve(CITY), solvers=solver).ok


def test_a_tiny_limit_is_held_to_its_own_size(solver):
    city = deployment(zipf(1, 20), [28, 2.6], [2, 4])
    best = geo.solve(
        city, constraints=[lambda m: m.miss[[18, 19]] <= np.array([0.5, 1e-9])], solver=solver
    )
    slack = 1e-9 - np.exp(-best.intensity[19])
    assert best.proven and slack >= -1e-7 * 1e-9
    assert (
        0 < best.constraints["constraint 1"].price[1] <= 1e-6 * best.objective / max(slack, 1e-30)
    )


def test_a_variable_from_outside_the_term_is_chosen_afresh():
    z, usual = cp.Variable(), geo.solve(CITY)
    judged = geo.verify(
        CITY, objective=lambda m: [cp.Maximize(z), m.hit >= z], placement=usual
    ).placement
    assert judged.feasible
    assert judged.objective == pytest.approx(1 - np.exp(-usual.intensity.min()), abs=1e-7)


def test_room_for_everything_has_no_price():
    city = deployment(zipf(1, 20), [2, 1], [20, 4])
    assert geo.solve(city, objective=terms.Miss()).prices["a"] == 0


def test_a_high_alpha_comes_close_to_max_min():
    city = deployment(zipf(1, 50), [28, 2.6], [1, 2])
    best = geo.solve(city, objective=terms.AlphaFair(50))
    assert best.status == "converged"
    assert best.intensity.min() == pytest.approx(33.2 / 50, rel=0.05)
