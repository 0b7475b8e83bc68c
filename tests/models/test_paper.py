"""Problems 2, 3 and 4 on every solver."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import example, given, strategies as st
from scipy.stats import poisson

import geocache_cvx as geo
from benchmarks.accuracy import random_poisson
from geocache_cvx import oracles
from tests.cases import (
    KNOWN_MISSES,
    MACRO,
    OUT_OF_REACH,
    PAPER,
    assert_fills,
    awkward_poisson,
    deployment,
    helped,
    zipf,
)


@pytest.mark.parametrize("name", KNOWN_MISSES)
def test_known_answers(name, solver):
    city, miss = KNOWN_MISSES[name]
    for best in (
        geo.solve(city, solver=solver),
        geo.ReducedModel(city, tight=True).solve(solver=solver),
    ):
        assert (best.status, best.solver) == ("optimal", solver)
        assert best.miss_probability == pytest.approx(miss, rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", range(12))
def test_random_deployments(seed, solver):
    city = random_poisson(seed)
    best = geo.solve(city, solver=solver)
    assert best.status == "optimal"
    exact = oracles.exact(city).miss_probability
    assert best.miss_probability == pytest.approx(exact, rel=1e-6, abs=0)


def test_problem_3_as_printed_only_bounds_problem_2(solver):
    printed = geo.ReducedModel(OUT_OF_REACH).solve(solver=solver)
    tight = geo.ReducedModel(OUT_OF_REACH, tight=True).solve(solver=solver)
    assert (printed.attainable, tight.attainable) == (False, True)
    assert printed.hit_probability == pytest.approx(0.778198, abs=1e-6)
    assert tight.hit_probability == pytest.approx(0.738530, abs=1e-6)


@given(awkward_poisson(), st.sampled_from([1e-6, 1e-2, 0.5]))
def test_the_gap_is_never_below_the_shortfall(city, tolerance):
    best, exact = geo.solve(city, tolerance=tolerance), oracles.exact(city).miss_probability
    assert_fills(city, best.placement)
    assert -1e-12 <= best.miss_probability - exact <= best.gap + 1e-14
    assert best.status == "optimal" and best.relative_gap <= tolerance


@given(awkward_poisson())
def test_reduced_models_match_their_oracles(city):
    for tight, oracle in ((False, oracles.theorem1), (True, oracles.exact)):
        answer = geo.ReducedModel(city, tight=tight).solve()
        assert answer.miss_probability == pytest.approx(oracle(city).miss_probability, rel=1e-6)


@pytest.mark.slow
@given(awkward_poisson(), st.randoms(), st.sampled_from([1e-200, 7, 1e200]))
def test_order_and_scale_change_nothing(city, random, scale):
    files, tiers = (random.sample(range(n), n) for n in city.shape[::-1])
    library = geo.Library(city.library.popularity[files] * scale)
    shuffled = geo.solve(geo.Deployment(library, [city.tiers[tier] for tier in tiers]))
    best = geo.solve(city)
    assert shuffled.miss_probability == pytest.approx(best.miss_probability, rel=1e-6)
    np.testing.assert_allclose(shuffled.intensity, best.intensity[files], atol=1e-3)


def test_prices_on_groups_are_those_of_the_closed_form():
    city = deployment(zipf(1, 1000), [28.2, 2.6], [10, 100])
    assert geo.solve(city).prices == pytest.approx(geo.oracles.exact(city).prices, rel=1e-4)


@given(awkward_poisson())
@example(deployment([8, 13.5, 14.5, 15], [0, 1.25], [1, 3.40625]))  # one file is barely full
def test_prices_lie_between_the_finite_differences(city):
    best, step = geo.solve(city), 1e-3
    laws, capacities = zip(*((tier.coverage, tier.capacity) for tier in city.tiers), strict=True)
    for tier, nudge in enumerate(np.eye(len(laws)) * step):
        more, same, less = (
            oracles.exact(deployment(city.library, laws, np.maximum(capacities + k * nudge, 0)))
            for k in (1, 0, -1)
        )
        right = (same.miss_probability - more.miss_probability) / step
        left = (less.miss_probability - same.miss_probability) / step
        left = left if capacities[tier] >= step else np.inf
        assert right >= -1e-12  # more capacity never hurts
        for price in (best.prices[tier], same.prices[tier]):
            assert right * (1 - 1e-4) - 1e-9 <= price <= left * (1 + 1e-4) + 1e-9


@pytest.mark.parametrize("small", [60, 600])
def test_tiers_store_more_of_the_more_popular_files(small):
    counts = np.sort(np.random.default_rng(0).zipf(1.7, 3000))
    best = geo.solve(deployment(counts, [MACRO, 2.6], [30, small]))
    assert np.diff(best.placement).min() > -1e-6


@pytest.mark.parametrize("degree", [1, 2, 5, 10])
def test_any_law_on_every_solver(degree, solver):
    _model_matches_theorem_3(degree, solver)


@pytest.mark.parametrize("degree", [25, 60])
def test_high_degrees_on_the_default_solver(degree):
    _model_matches_theorem_3(degree, None)


def _model_matches_theorem_3(degree, solver):
    rng = np.random.default_rng(degree)
    laws = [geo.Pmf(rng.dirichlet(np.ones(degree + 1))) for _ in range(2)]
    city = deployment(rng.integers(1, 12, 40) ** 2, laws, [3, 6.5])
    fixed = np.array([np.arange(40) < 3, np.zeros(40)])
    best = geo.TierModel(city, "b", fixed).solve(solver=solver)
    assert best.status == "optimal"
    exact = oracles.theorem3(city, "b", fixed).miss_probability
    assert best.miss_probability == pytest.approx(exact, rel=1e-6)
    assert_fills(city, best.placement)


def test_the_known_pmf_answer(solver):
    city = deployment(zipf(0.8, 100), [geo.Pmf([0.1, 0.3, 0.4, 0.2])], [10])
    assert geo.solve(city, solver=solver).hit_probability == pytest.approx(0.4170884, abs=1e-7)


def test_poisson_as_a_pmf_gives_the_poisson_answer():
    city = deployment(zipf(0.8, 100), [geo.Pmf(poisson.pmf(range(30), 3))], [10])
    assert geo.solve(city).hit_probability == pytest.approx(0.487397690, abs=1e-7)


def test_a_model_holds_a_real_cvxpy_problem():
    model = geo.JointModel(PAPER)
    assert isinstance(model.problem, cp.Problem) and model.problem.is_dcp()
    assert model.problem.solve(solver="CLARABEL") == pytest.approx(1 - 0.612521, abs=1e-6)
    assert geo.hit_probability(PAPER, model.read_placement()) == pytest.approx(0.612521, abs=1e-6)


def test_the_joint_model_says_what_to_use_instead():
    with pytest.raises(geo.NotConvexError, match=r"Use solve.*TierModel"):
        geo.JointModel(helped(zipf(1, 10), 2, 2, [1, 1]))
