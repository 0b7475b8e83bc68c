"""The closed forms against published numbers and against SciPy."""

import numpy as np
import pytest
from hypothesis import given

import geocache_cvx as geo
from geocache_cvx import oracles
from geocache_cvx.network.deployment import tier_curve
from geocache_cvx.oracles import water_filling
from tests.cases import (
    KNOWN_MISSES,
    OUT_OF_REACH,
    PAPER,
    assert_fills,
    awkward_poisson,
    by_scipy,
    deployment,
    helped,
    jointly,
    random_table,
    table_miss,
    zipf,
)


@pytest.mark.parametrize("name", KNOWN_MISSES)
def test_known_answers(name):
    city, miss = KNOWN_MISSES[name]
    best = geo.solve(city, method="analytic")
    assert (best.status, best.solver, best.attempts) == ("optimal", None, ())
    assert best.miss_probability == pytest.approx(miss, rel=3e-9, abs=0)


def test_theorem_1_can_be_out_of_reach():
    printed = oracles.theorem1(OUT_OF_REACH)
    np.testing.assert_allclose(printed.intensity, [2, 2, 0, 0])
    assert (printed.s1, printed.s2, printed.attainable) == (3, 2, False)
    with pytest.raises(geo.InfeasibleError, match=r"top 2 files need 4 together.*at most 3"):
        oracles.theorem2(OUT_OF_REACH, printed.intensity)
    other, _ = KNOWN_MISSES["beyond Theorem 1"]
    assert oracles.theorem1(other).hit_probability == pytest.approx(0.528587144, abs=1e-9)


def test_theorem_1_on_the_papers_example():
    printed = oracles.theorem1(PAPER)
    inside = slice(printed.s1 - 1, printed.s2)
    gains = PAPER.library.popularity * np.exp(-printed.intensity)
    np.testing.assert_allclose(gains[inside], printed.multiplier[0])
    assert gains[printed.s2 :].max() < printed.multiplier[0]
    split = oracles.theorem2(PAPER, printed.intensity)
    assert geo.hit_probability(PAPER, split) == pytest.approx(0.612521, abs=1e-9)


def test_the_multiplier_can_be_an_interval():
    city = deployment(zipf(1, 100), [0.3], [2])
    optimum = oracles.theorem4(city, 0, np.zeros(100))
    assert optimum.multiplier == pytest.approx((0.01928, 0.02142), abs=1e-5)


@given(awkward_poisson())
def test_the_exact_solution_is_attained_and_bounded_by_theorem_1(city):
    best, printed = oracles.exact(city), oracles.theorem1(city)
    assert_fills(city, best.placement)
    np.testing.assert_allclose(city.law.means @ best.placement, best.intensity, atol=1e-9)
    assert printed.miss_probability <= best.miss_probability + 1e-12
    if printed.attainable:
        assert printed.miss_probability == pytest.approx(best.miss_probability, rel=1e-7)


def test_theorem_4_ranks_by_what_the_other_tiers_miss():
    city = deployment([0.5, 0.3, 0.2], [5, 0.1], [1, 1])
    row = oracles.theorem4(city, "b", [[1, 0, 0], [0, 0, 0]]).placement[1]
    np.testing.assert_allclose(row, [0, 1, 0])


def test_theorem_3_shares_ties_in_the_linear_case():
    city = deployment([2, 5, 2, 1], [geo.Pmf([0.2, 0.8])], [2])
    np.testing.assert_allclose(oracles.theorem3(city, 0, np.zeros(4)).placement, [[0.5, 1, 0.5, 0]])


@pytest.mark.parametrize("tier", range(3))
@pytest.mark.parametrize("law", ["table", "M-or-None"])
def test_one_tier_against_scipy(law, tier):
    rng, weights, capacities = np.random.default_rng(tier), [5, 9, 2, 2, 1], [1, 2, 1.5]
    fixed, row = rng.random((3, 5)) / 5, np.arange(3)[:, None] == tier
    if law == "table":
        city = jointly(weights, random_table(rng, 3), capacities)
        optimum = oracles.theorem3(city, tier, fixed)
    else:
        city = helped(weights, 1.5, 4, capacities, shares=[1, 3])
        optimum = oracles.theorem6(city, tier, fixed) if tier else oracles.theorem5(city, fixed)
    least = by_scipy(city, lambda b, z: table_miss(city, np.where(row, b, fixed)))
    assert optimum.miss_probability == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("pmf", [[0.2, 0.8], [0, 0, 0, 1], [0.1, 0.2, 0.3, 0.4]])
@pytest.mark.parametrize(
    "near", [[1, 1, 0, 0, 0], [0, 0, 1, 1, 0], [0, 0, 0, 1, 1], [0.5] * 4 + [0], [0] * 5, [1] * 5]
)
def test_where_the_search_starts_does_not_matter(pmf, near):
    city = deployment([9, 5, 5, 1, 0], [geo.Pmf(pmf)], [2])
    curve = tier_curve(city, 0, np.zeros(city.shape))
    row = water_filling.fill(curve, 2, np.ones(5), near=np.array(near, dtype=float))
    assert_fills(city, row[None])
    least = by_scipy(city, lambda b, z: table_miss(city, b))
    assert table_miss(city, row[None]) == pytest.approx(least, rel=1e-7)


def test_a_theorem_refuses_a_tier_that_it_is_not_about():
    with pytest.raises(geo.InputError, match="use theorem3"):
        oracles.theorem4(deployment([1, 2], [geo.Pmf([0.2, 0.3, 0.5])], [1]), 0, [0, 0])


def test_che_matches_the_icarus_simulator():
    lru = oracles.che(zipf(0.8, 100), 40)
    assert lru.characteristic_time == pytest.approx(72.210922, abs=1e-6)
    assert lru.hit_probability == pytest.approx(0.645412, abs=1e-6)
