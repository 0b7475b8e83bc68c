"""Local answers that can be relied on, many whole numbers, and rules judged under a marked term."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import geocache_cvx as geo
from benchmarks import printed
from geocache_cvx.solvers.settings import SolverSettings
from tests.cases import deployment, zipf

CELLS = printed.one_tier(100)


def multicast(a, b, f=np):
    load = 1 + b @ (1 - f.exp(-5 * a / (b + 0.01)))
    return a @ (b / (b + np.pi / 2 * f.sqrt(f.exp(0.1 * load) - 1)))


MULTICAST = geo.nonconvex(lambda m: cp.Maximize(multicast(m.popularity, m.placement[0], cp)))


def stopped_after(looks, monkeypatch, city, term):
    """With a clock that runs out at that look, so that no machine's speed matters."""
    count = itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr(SolverSettings, "expired", property(lambda _: next(count) >= looks))
        patch.setattr(SolverSettings, "is_past_grace", lambda _: True)
        return geo.solve(city, objective=term)


def test_no_time_at_all_gives_the_top_files(monkeypatch):
    top = 1.0 * (np.arange(100) < 10)
    best = stopped_after(0, monkeypatch, CELLS, MULTICAST)
    assert best.objective >= multicast(CELLS.library.popularity, top) - 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("term", [MULTICAST, geo.nonconvex(printed.two_stations)])
def test_more_time_is_never_worse(term, monkeypatch):
    found = [stopped_after(looks, monkeypatch, CELLS, term) for looks in (0, 10, 40, 150, 400)]
    gains = np.array([each.objective for each in found]) * (1 if term is MULTICAST else -1)
    assert (np.diff(gains) >= 0).all() and gains[-1] > gains[0]
    assert term is not MULTICAST or gains[-1] > 0.2321  # the best of SLSQP


def test_helpers_reach_the_best_placement_that_is_known():
    tiers = [geo.Tier("macro", 4, geo.Poisson(mean=3)), geo.Tier("small", 3)]
    best = geo.solve(geo.Deployment(zipf(1.1, 50), tiers, coverage=geo.MOrNone(2)))
    assert best.hit_probability > 0.6542


@pytest.mark.slow
def test_twenty_whole_numbers_pick_the_popularity_to_ignore():
    city = deployment(zipf(0.8, 12), [3], [2])
    tastes = city.library.popularity * np.random.default_rng(3).lognormal(0, 0.7, (20, 12))
    tastes /= tastes.sum(axis=1, keepdims=True)

    @geo.nonconvex
    def all_but_one(m):
        ignored, worst = cp.Variable(20, boolean=True), cp.Variable(bounds=[0, 1])
        return [cp.Minimize(worst), tastes @ m.miss <= worst + ignored, cp.sum(ignored) <= 1]

    each = (geo.terms.Scenarios(np.delete(tastes, row, axis=0)) for row in range(20))
    least = min(geo.solve(city, objective=term).objective for term in each)
    best = geo.solve(city, objective=all_but_one)
    assert best.bound <= least and best.objective == pytest.approx(least, rel=1e-5)
    assert geo.check_proof(city, best, objective=all_but_one).bound <= least


def test_no_note_blames_a_variable_that_the_terms_lack(monkeypatch):
    def term(m):
        b = m.placement[0]
        return cp.Maximize(m.popularity @ (1 - cp.exp(-3 * (b @ (1 - 0.2 * b))) + 0 * b))

    notes = stopped_after(3, monkeypatch, CELLS, geo.nonconvex(term)).notes
    assert notes and not any("variable" in note for note in notes)


def root_rule(power=0.5, inside=0.9, outside=0.9, w=0.4, top=1, least=0, unused=0, shift=0):
    def rule(city):
        a = np.roll(city.library.popularity, shift)

        def at(price):
            return np.clip(((inside * a / price) ** power - outside) / w, least, top)

        room = city.tiers[0].capacity - unused
        return [at(brentq(lambda price: at(price).sum() - room, 1e-9, 10, xtol=1e-16))]

    return rule


@geo.nonconvex
def disguised(m):
    """The same ratio, with data that hides that it is one function of one number."""
    b, unit = m.placement[0], np.linspace(1, 2, len(m.popularity))
    return cp.Maximize(m.popularity @ (cp.multiply(unit, b) / cp.multiply(unit, 0.4 * b + 0.9)))


SUCCESS = geo.nonconvex(printed.success)
both_routes = pytest.mark.parametrize(
    "term", [SUCCESS, pytest.param(disguised, marks=pytest.mark.slow)]
)
MUTATIONS = [
    *({"power": power} for power in (0.499, 0.501)),
    *({"w": w} for w in (0.399, 0.401)),
    *({"outside": outside} for outside in (0.895, 0.905)),
    {"top": 0.999},
    {"least": 0.001},
    {"unused": 0.01},
    {"shift": 1},
]


@both_routes
def test_the_square_root_rule_passes_over_a_grid(term):
    grid = {"library.zipf": [0.4, 1.2], "tier.cells.capacity": [2, 30]}
    assert geo.check_formula(root_rule(), CELLS, grid, objective=term).ok


@both_routes
@pytest.mark.parametrize("mutation", MUTATIONS, ids=str)
def test_a_small_mutation_of_it_is_caught(term, mutation):
    (row,) = geo.check_formula(root_rule(**mutation), CELLS, objective=term).rows.itertuples()
    assert row.judged and not row.ok


def test_a_local_optimum_is_not_taken_for_the_global_one():
    city = deployment(zipf(0.3, 4), [1], [1])
    term = geo.nonconvex(lambda m: cp.Maximize(m.popularity @ cp.square(m.placement[0])))
    assert geo.check_formula(lambda _: [[1, 0, 0, 0]], city, objective=term).ok
    (row,) = geo.check_formula(lambda _: [[0, 1, 0, 0]], city, objective=term).rows.itertuples()
    assert "a better placement exists" in row.condition
    assert row.shortfall == pytest.approx(-np.diff(city.library.popularity)[0], rel=1e-5)


@pytest.mark.slow
def test_without_a_bound_a_local_optimum_gets_no_verdict():
    city = deployment(zipf(0, 2), [1], [1])
    term = geo.nonconvex(lambda m: cp.Maximize(m.hit[0] * m.hit[1]))
    assert not geo.check_formula(lambda _: [[0.5, 0.5]], city, objective=term).rows.judged[0]
    assert geo.check_formula(lambda _: [[0.6, 0.4]], city, objective=term).rows.judged[0]


@pytest.mark.slow
@pytest.mark.parametrize("term", [SUCCESS, disguised])
def test_a_benchmark_times_an_algorithm_on_a_marked_term(term):
    rules = {"root": root_rule(), "wrong": root_rule(power=0.6)}
    how = {"solvers": ["clarabel"], "repeats": 1, "progress": False}
    rows = geo.benchmark([CELLS], objective=term, algorithms=rules, **how).rows
    assert set(rows.outcome[rows.solver != "wrong"]) == {"right"} and len(rows) > 2
    assert list(rows.outcome[rows.solver == "wrong"]) == ["wrong"]
