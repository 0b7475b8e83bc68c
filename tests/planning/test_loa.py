import numpy as np
import pytest

import geocache_cvx as geo
from benchmarks.accuracy import random_poisson
from tests.cases import (
    MACRO,
    PAPER,
    assert_fills,
    helped,
    jointly,
    random_table,
    table_miss,
    zipf,
)

STALLING = helped(zipf(1, 100), MACRO, 1, [1, 5])


@pytest.mark.parametrize("method", ["conic", "analytic"])
def test_one_round_from_empty_gives_the_papers_numbers(method):
    best = geo.loa(PAPER, start="empty", max_rounds=1, method=method)
    assert best.status == "optimal"
    assert best.placement[:, 0].round(4).tolist() == [0.1216, 0.0608]
    assert [(step.round, step.tier) for step in best.history] == [(0, None), (1, "a"), (1, "b")]


@pytest.mark.parametrize("seed", range(8))
def test_one_round_from_empty_is_exact_on_poisson_tiers_in_any_order(seed):
    city = random_poisson(seed)
    order = np.random.default_rng(seed).permutation(len(city.tiers))
    best = geo.loa(city, start="empty", order=order, max_rounds=1, method="analytic")
    exact = geo.oracles.exact(city).miss_probability
    assert best.miss_probability == pytest.approx(exact, rel=1e-9, abs=0)


@pytest.mark.parametrize("method", ["conic", "analytic"])
@pytest.mark.parametrize("start", ["top", "empty", np.full((2, 12), 1 / 12)])
@pytest.mark.slow
def test_no_step_is_worse_than_the_last(start, method):
    city = jointly(zipf(0.7, 12), random_table(np.random.default_rng(4), 2), [2, 3])
    best = geo.loa(city, start=start, method=method)
    hits = [step.hit_probability for step in best.history]
    assert np.diff(hits).min() >= 0
    assert hits[-1] == pytest.approx(1 - table_miss(city, best.placement))
    assert_fills(city, best.placement)


def test_loa_stalls_and_its_gap_says_so():
    stalled = geo.loa(STALLING, start="empty")
    assert stalled.status == "feasible"
    assert stalled.hit_probability < 0.65 < 0.677067 < stalled.hit_probability + stalled.gap


@pytest.mark.slow
@pytest.mark.parametrize(
    ("city", "best_known"),
    [
        (STALLING, 0.677068),
        (helped(zipf(1, 100), MACRO, 5, [1, 5]), 0.721195),
        (helped(zipf(1, 100), 2, 2, [5, 5]), 0.520228),
    ],
)
def test_solve_finds_the_best_known_with_a_small_gap(city, best_known):
    best = geo.solve(city)
    assert 1 - table_miss(city, best.placement) >= best_known - 1e-6
    assert best.gap <= 2e-3 and best.solver == "clarabel"
    assert_fills(city, best.placement)


def test_equal_files_may_deserve_unequal_treatment():
    city = helped(np.ones(20), 2, 2, [5, 5])
    assert geo.hit_probability(city, np.full((2, 20), 0.25)) == pytest.approx(0.5996, abs=1e-4)
    assert 1 - table_miss(city, geo.solve(city).placement) > 0.64065


def test_without_helpers_the_macro_tier_is_alone():
    best = geo.solve(helped(zipf(1, 100), MACRO, 0, [1, 5]))
    assert (best.status, round(best.hit_probability, 7)) == ("optimal", 0.5826204)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": ["a", "a"]}, "every tier once"),
        ({"start": "best"}, "unknown start"),
        ({"start": np.ones((2, 100))}, "breaks the capacity of tier 'a'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(geo.InputError, match=message):
        geo.loa(PAPER, **options)
