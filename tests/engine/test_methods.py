"""Each method against the model typed into cvxpy, and the choice among them."""

import time
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import geocache_cvx as geo
from benchmarks import by_hand
from benchmarks.literature import FURTHER
from geocache_cvx.engine import engine, thresholds
from geocache_cvx.engine.newton.method import by_newton
from geocache_cvx.engine.outcome import Outcome
from geocache_cvx.engine.reformulation import Reformulation
from geocache_cvx.expressions import links
from geocache_cvx.planning.solve import variant_of
from geocache_cvx.studies import literature
from tests.cases import deployment, zipf

CITY = literature.network(400)


@pytest.fixture
def no_library_is_small(monkeypatch):
    for name in ("FEW_FILES", "FEW_TIED_FILES"):
        monkeypatch.setattr(thresholds, name, 0)


def assert_right(city, objective, **options):
    best = geo.solve(city, objective=objective, **options)
    typed = by_hand.problem(city, objective, [])
    optimum = by_hand.solved(typed) or by_hand.solved(typed, max_step_fraction=0.7)
    assert best.proven and best.objective == pytest.approx(optimum, rel=2e-6)
    assert geo.check_proof(city, best, objective=objective).proven
    return best


def test_an_atom_needs_no_tangent_point_to_be_solved(monkeypatch):
    def queue(m):
        return cp.Minimize(cp.logistic(5 * m.total_miss - 1) + 0.01 * m.storage[0])

    known = assert_right(CITY, queue)
    monkeypatch.delitem(links._TANGENT_POINTS, "logistic")
    assert geo.solve(CITY, objective=queue).objective == pytest.approx(known.objective, rel=1e-5)


def tried(objective, **options):
    """The methods that had a turn, in order. Which one answers may differ between machines."""
    return [attempt.strategy for attempt in assert_right(CITY, objective, **options).attempts]


@pytest.mark.slow
@pytest.mark.parametrize("model", [*literature.MODELS, *FURTHER])
def test_the_literatures_models_by_the_methods_for_large_libraries(model, no_library_is_small):
    assert_right(CITY, model)


@pytest.mark.slow
def test_the_structure_decides_which_method_goes_first():
    assert tried(literature.secrecy)[0] == "newton"
    assert tried(literature.soft_hits)[0] == "gradient"
    assert tried(literature.soft_hits, solver="clarabel")[0] == "full"


@pytest.mark.parametrize("concave", [cp.sqrt, cp.log, lambda x: -cp.inv_pos(x)])
def test_newton_comes_back_from_a_start_outside_a_domain(concave, monkeypatch):
    def objective(m):  # the height of the minimum starts well below 0
        capped = cp.minimum(m.placement[1], np.linspace(0.3, 0.9, 400))
        return cp.Minimize(m.total_miss - 0.3 * cp.min(concave(capped + 0.05)))

    monkeypatch.setattr(engine, "schedule", lambda search: [by_newton])
    assert_right(CITY, objective)


@pytest.mark.parametrize("is_large", [False, True])
def test_a_named_solver_is_never_swapped(solver, is_large, monkeypatch):
    monkeypatch.setattr(thresholds, "FEW_FILES", 0 if is_large else 400)
    best = assert_right(CITY, literature.secrecy, solver=solver)
    assert {attempt.solver for attempt in best.attempts} == {solver}
    assert (best.attempts[0].strategy == "full") != is_large


@pytest.mark.parametrize(
    ("limit", "model"),
    [("NEWTON_STEPS", literature.secrecy), ("GRADIENT_STEPS", literature.soft_hits)],
)
def test_a_method_that_does_not_pay_is_followed_by_the_full_model(limit, model, monkeypatch):
    monkeypatch.setattr(thresholds, limit, 2)
    assert "full" in tried(model)


@pytest.mark.parametrize("files", [60, pytest.param(6000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["on a total", "on every file", "an equality"])
def test_prices_agree_with_finite_differences_to_five_digits(kind, files):
    city = literature.network(files)
    limits = {
        "on a total": (lambda m, c: m.storage[0] + m.storage[1] <= c, files / 15),
        "on every file": (lambda m, c: m.hit >= c, 0.12),
        "an equality": (lambda m, c: m.storage[0] == c, files / 50),
    }
    write, level = limits[kind]

    def solved(c, **options):
        limit = {"mine": lambda m: write(m, c)}
        return geo.solve(city, objective=literature.secrecy, constraints=limit, **options)

    step = 1e-3 * level
    above, below = (solved(level + move, tolerance=1e-10).objective for move in (step, -step))
    price = np.sum(solved(level).constraints["mine"].price)
    assert abs(price) == pytest.approx(abs(above - below) / (2 * step), rel=2e-5)


@pytest.mark.slow
def test_a_deviation_splits_by_file():
    best = assert_right(CITY, lambda m: [cp.Minimize(m.total_miss), cp.std(m.intensity) <= 0.3])
    assert best.attempts[0].strategy == "newton" and not best.notes


def test_a_time_limit_stops_cvxpys_compiler(monkeypatch):
    monkeypatch.setattr(Reformulation, "of", lambda *_: time.sleep(1000))
    city = literature.network(600)
    best = geo.solve(city, objective=lambda m: cp.Minimize(cp.tv(m.intensity)), time_limit=0.5)
    assert not best.attempts or best.attempts[-1].status == "abandoned"


def smooth(m):
    return cp.Minimize(m.total_miss + 0.3 * cp.sum_squares(cp.diff(m.placement, axis=1)))


def fair_with_neighbours(m):
    files = len(m.popularity)
    near = sparse.eye_array(files - 1, files) + 0.5 * sparse.eye_array(files - 1, files, k=1)
    return cp.Maximize(m.popularity[:-1] @ cp.log(near @ m.intensity + 0.05) - 0.002 * m.storage[0])


@pytest.mark.slow
@pytest.mark.parametrize("objective", [smooth, fair_with_neighbours])
@pytest.mark.parametrize("capacities", [[20, 45], [0, 45], [None, 900]])
def test_gradients_with_sizes_and_any_capacities(objective, capacities):
    sizes = np.random.default_rng(0).uniform(0.5, 2, 250)
    city = deployment(geo.Library(zipf(0.9, 250).popularity, sizes=sizes), [2, 1], capacities)
    assert_right(city, objective)


def test_a_kink_or_another_constraint_rules_gradients_out():
    assert "gradient" not in tried(lambda m: [smooth(m), m.hit[300] >= 0.4])
    assert "gradient" not in tried(lambda m: cp.Minimize(m.total_miss + 0.01 * cp.tv(m.intensity)))


def test_a_tie_that_is_only_linear():
    assert_right(CITY, lambda m: cp.Minimize(m.total_miss + 1e-5 * cp.sum(cp.cumsum(m.intensity))))


def test_blocks_of_unequal_length_in_any_order(no_library_is_small):
    base, middle, top, _ = np.split(np.random.default_rng(1).permutation(400), [120, 240, 290])

    def layered(m):
        below = [
            m.placement[:, middle] <= m.placement[:, base],
            m.intensity[top] <= m.intensity[middle[:50]],
        ]
        return [cp.Minimize(m.total_miss), *below]

    best = assert_right(CITY, layered)
    assert best.attempts[0].groups < 400 and not best.notes


def test_a_constraint_between_files_keeps_its_prices(monkeypatch):
    def constraints(m):
        return m.placement[0, :200] <= m.placement[0, 200:] + 0.05

    in_blocks = geo.solve(CITY, constraints={"mine": constraints})
    monkeypatch.setattr(thresholds, "FEW_TIED_FILES", 400)
    apart = geo.solve(CITY, constraints={"mine": constraints})
    assert in_blocks.attempts[0].groups == 200
    assert in_blocks.constraints["mine"].price.sum() == pytest.approx(
        apart.constraints["mine"].price.sum(), rel=2e-2
    )


def test_a_variable_that_only_names_an_expression_costs_nothing():
    def named(m):
        d = cp.Variable(len(m.popularity), name="d")
        return [cp.Minimize(m.popularity @ cp.exp(-d)), m.intensity == d]

    city = literature.network(5000)
    best = geo.solve(city, objective=named)
    assert best.proven and best.attempts[0].groups < 2000
    assert best.objective == pytest.approx(geo.oracles.exact(city).miss_probability, rel=1e-6)
    np.testing.assert_allclose(best.variables["d"], best.intensity, atol=1e-12)


def test_constraints_on_sets_of_files_share_rules_and_keep_their_own_levels_and_prices():
    sets = [slice(first, first + 45) for first in (100, 200, 300, 120)]  # the last overlaps
    levels = [0.3, np.linspace(0.1, 0.3, 45), 0.05, 0.35]
    floors = [
        lambda m, at=at, level=level: m.hit[at] >= level
        for at, level in zip(sets, levels, strict=True)
    ]
    question = variant_of(
        geo.Description(CITY, None, dict(zip("abcd", floors, strict=True))), True
    ).problem
    assert len(question.decomposition().compiled().separable.local_constraints) == 2

    typed = by_hand.problem(CITY, None, floors)
    best = geo.solve(CITY, constraints=floors)
    assert best.proven and best.objective == pytest.approx(by_hand.solved(typed), rel=2e-6)
    for report, written in zip(best.constraints.values(), typed.constraints, strict=False):
        np.testing.assert_allclose(report.price, written.dual_value, rtol=1e-2, atol=2e-6)


def test_limits_on_the_dose_from_both_sides(no_library_is_small):
    caps = literature.intensity_caps(400)

    def between(m):
        return [
            cp.Minimize(m.total_miss),
            m.intensity <= caps,
            m.hit[::3] >= 0.2,
            m.intensity[1::2] >= caps[1::2] / 9,
        ]

    assert_right(CITY, between)


def test_a_model_that_cannot_be_set_up_in_time_is_not_begun():
    best = geo.solve(
        literature.network(100_000),
        objective=lambda m: cp.Minimize(m.total_miss + cp.tv(m.intensity)),
        time_limit=0.5,
    )
    assert not (best.attempts or best.proven) and "time limit" in str(best)


def test_the_strategy_is_saved(tmp_path):
    best = geo.solve(CITY, objective=literature.soft_hits)
    best.save(tmp_path / "best.json")
    saved = geo.Solution.load(tmp_path / "best.json")
    assert saved == best and replace(saved, strategy=None) != best
    assert saved.strategy in {attempt.strategy for attempt in best.attempts}


def test_a_bound_that_is_not_a_number_blocks_no_later_one():
    problem = variant_of(geo.example("fair"), grouping=True).problem
    outcome = Outcome(problem, 1e-6).with_bound(None, np.nan)
    assert outcome.lower == -np.inf and outcome.with_bound(None, 0.25).lower == 0.25
