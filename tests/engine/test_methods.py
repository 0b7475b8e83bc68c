"""Each method against the model typed into cvxpy, and the choice among them."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import geocache_cvx as geo
from benchmarks import by_hand
from benchmarks.literature import FURTHER
from geocache_cvx.engine import choice, first_order, price_search
from geocache_cvx.planning.solve import variant_of
from geocache_cvx.studies import literature
from tests.cases import deployment, zipf

CITY = literature.network(400)


@pytest.fixture
def no_library_is_small(monkeypatch):
    for name in ("FEW_FILES", "SOME_FILES", "FEW_TIED_FILES", "FEW_ENTRIES"):
        monkeypatch.setattr(choice, name, 0)


def assert_right(city, objective, strategies, **options):
    best = geo.solve(city, objective=objective, **options)
    typed = by_hand.problem(city, objective, [])
    optimum = by_hand.solved(typed) or by_hand.solved(typed, max_step_fraction=0.7)
    assert best.proven and best.objective == pytest.approx(optimum, rel=2e-6)
    assert best.strategy in strategies
    assert geo.check_proof(city, best, objective=objective).proven
    return best


LIKELY = {"soft_hits": ["gradient"], "periods": ["prices"], "layers": ["groups", "full"]}
LIKELY |= {name: ["prices"] for name in ("secrecy", "tail_risk", "worst_and_mean", "regions")}


@pytest.mark.parametrize("model", [*literature.MODELS, *FURTHER])
def test_the_literatures_models_by_the_methods_for_large_libraries(model, no_library_is_small):
    assert_right(CITY, model, LIKELY.get(model.__name__, ["groups", "prices"]))


@pytest.mark.parametrize("model", [literature.secrecy, literature.layers, literature.freshness])
def test_a_small_library_gets_the_full_model_at_once(model):
    assert len(assert_right(CITY, model, ["full"]).attempts) == 1


def test_the_price_search_on_every_solver(solver, no_library_is_small):
    best = assert_right(CITY, literature.secrecy, ["prices", "groups", "full"], solver=solver)
    assert {attempt.solver for attempt in best.attempts} == {solver}
    assert "prices" in {attempt.strategy for attempt in best.attempts}


def test_a_named_solver_is_not_swapped_for_gradients():
    assert (
        assert_right(CITY, literature.soft_hits, ["full"], solver="clarabel").solver == "clarabel"
    )


@pytest.mark.parametrize(
    ("method", "model"), [(price_search, literature.secrecy), (first_order, literature.soft_hits)]
)
def test_a_method_that_does_not_pay_is_followed_by_another(
    method, model, no_library_is_small, monkeypatch
):
    monkeypatch.setattr(method, "MOST_STEPS", 2)
    assert_right(CITY, model, ["groups", "full"])


def test_a_master_that_leaves_no_weights_ends_the_price_search(no_library_is_small, monkeypatch):
    def stalled(self, model, *given, called=price_search.PriceSearch._called):
        found = called(self, model, *given)
        (weights,) = model.constraints[0].variables()
        weights.value = -np.ones(weights.size)
        return found

    monkeypatch.setattr(price_search.PriceSearch, "_called", stalled)
    best = assert_right(CITY, literature.secrecy, ["groups", "full"])
    assert [attempt.strategy for attempt in best.attempts].count("prices") == 1


def smooth(m):
    return cp.Minimize(m.total_miss + 0.3 * cp.sum_squares(cp.diff(m.placement, axis=1)))


def fair_with_neighbours(m):
    files = len(m.popularity)
    near = sparse.eye_array(files - 1, files) + 0.5 * sparse.eye_array(files - 1, files, k=1)
    return cp.Maximize(m.popularity[:-1] @ cp.log(near @ m.intensity + 0.05) - 0.002 * m.storage[0])


@pytest.mark.parametrize("objective", [smooth, fair_with_neighbours])
@pytest.mark.parametrize("capacities", [[20, 45], [0, 45], [None, 900]])
def test_gradients_with_sizes_and_any_capacities(objective, capacities):
    sizes = np.random.default_rng(0).uniform(0.5, 2, 250)
    city = deployment(geo.Library(zipf(0.9, 250).popularity, sizes=sizes), [2, 1], capacities)
    assert_right(city, objective, ["gradient", "full"])


def test_a_kink_or_another_constraint_rules_gradients_out():
    assert_right(CITY, lambda m: [smooth(m), m.hit[300] >= 0.4], ["full"])
    assert_right(CITY, lambda m: cp.Minimize(m.total_miss + 0.01 * cp.tv(m.intensity)), ["full"])


def test_nor_do_gradients_take_a_tie_that_is_only_linear():
    assert_right(
        CITY, lambda m: cp.Minimize(m.total_miss + 1e-5 * cp.sum(cp.cumsum(m.intensity))), ["full"]
    )


def test_blocks_of_unequal_length_in_any_order(no_library_is_small):
    base, middle, top, _ = np.split(np.random.default_rng(1).permutation(400), [120, 240, 290])

    def layered(m):
        below = [
            m.placement[:, middle] <= m.placement[:, base],
            m.intensity[top] <= m.intensity[middle[:50]],
        ]
        return [cp.Minimize(m.total_miss), *below]

    best = assert_right(CITY, layered, ["groups", "prices", "full"])
    assert best.certificate.form == "in blocks" and not best.notes


def test_a_constraint_between_files_keeps_its_prices(monkeypatch):
    def constraints(m):
        return m.placement[0, :200] <= m.placement[0, 200:] + 0.05

    apart = geo.solve(CITY, constraints={"mine": constraints})
    monkeypatch.setattr(choice, "FEW_FILES", 0)
    in_blocks = geo.solve(CITY, constraints={"mine": constraints})
    assert in_blocks.certificate.form == "in blocks"
    assert in_blocks.constraints["mine"].price.sum() == pytest.approx(
        apart.constraints["mine"].price.sum(), rel=2e-2
    )


def test_a_variable_that_only_names_an_expression_costs_nothing():
    def named(m):
        d = cp.Variable(len(m.popularity), name="d")
        return [cp.Minimize(m.popularity @ cp.exp(-d)), m.intensity == d]

    city = literature.network(5000)
    best = geo.solve(city, objective=named)
    assert best.proven and best.groups < 500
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
    ).question
    assert len(question.decomposition().compiled().separable.rules) == 2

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

    assert_right(CITY, between, ["prices"])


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
    assert "first-order" in str(saved)
