"""Variants on tiers that are not jointly convex, against SciPy from many starts."""

import itertools

import numpy as np
import pytest

import geocache_cvx as geo
from geocache_cvx import terms
from geocache_cvx.planning.bounds import free_bound
from tests.cases import by_scipy, deployment, helped, jointly, random_table, zipf

NETWORKS = {
    "two pmfs": lambda library, rng, k: deployment(library, pmfs(rng, 2), k[:2]),
    "three pmfs": lambda library, rng, k: deployment(library, pmfs(rng, 3), k),
    "M-or-None": lambda library, rng, k: helped(library, 1.5, 2, k[:2]),
    "table": lambda library, rng, k: jointly(library, random_table(rng, 2), k[:2]),
}
QUESTIONS = ("sizes", "floor", "fairness", "budget")


def pmfs(rng, count):
    return [geo.Pmf(rng.dirichlet(np.ones(3))) for _ in range(count)]


def misses(city, b):
    counts, chances = city.law.table
    return chances @ np.prod((1 - np.clip(b, 0, 1))[None] ** counts[:, :, None], axis=1)


def solved_both_ways(network, question, seed, starts):
    """Our solution, its loss, and the least loss that SciPy finds."""
    rng, files = np.random.default_rng(seed), 5
    sizes = rng.lognormal(0, 0.5, files) if question == "sizes" else None
    library = geo.Library(rng.lognormal(0, 0.8, files), sizes=sizes)
    city = NETWORKS[network](library, rng, [None] * 3 if question == "budget" else [1, 2, 1.5])
    a, rare, costs = library.popularity, library.popularity.argmin(), np.array([1, 1.5, 0.8])
    floor = 0.8 * (1 - misses(city, np.ones(city.shape))[0])
    prices = dict(zip(city.tier_names, costs, strict=False))
    ours, slacks = {
        "floor": (
            {"constraints": [terms.HitFloor([rare], floor)]},
            [lambda b, z: 1 - floor - misses(city, b)[rare]],
        ),
        "budget": (
            {"constraints": [terms.Budget(prices, limit=3.3)]},
            [lambda b, z: 3.3 - costs[: len(b)] @ b.sum(axis=1)],
        ),
        "fairness": ({"objective": terms.AlphaFair(1)}, []),
        "sizes": ({}, []),
    }[question]

    def loss(b, z):
        missed = misses(city, b)
        return -a @ np.log(np.maximum(1 - missed, 1e-12)) if question == "fairness" else a @ missed

    rival = min(
        by_scipy(
            city, loss, *slacks, start=rng.random(city.shape), sizes=1 if sizes is None else sizes
        )
        for _ in range(starts)
    )
    best = geo.solve(city, **ours)
    assert all(slack(best.placement, None) > -1e-7 for slack in slacks)
    assert loss(best.placement, None) == pytest.approx(abs(best.objective), abs=1e-12)
    return best, abs(best.objective), rival


def assert_as_good_as_scipy(network, question, seed, starts):
    best, loss, rival = solved_both_ways(network, question, seed, starts)
    assert best.status == "converged" and loss <= rival + 1e-4
    assert abs(best.bound) <= rival + 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(("network", "question"), [("two pmfs", "sizes"), ("table", "budget")])
def test_each_network_and_each_question(network, question):
    assert_as_good_as_scipy(network, question, 0, starts=6)


@pytest.mark.slow
@pytest.mark.parametrize(("network", "question"), list(itertools.product(NETWORKS, QUESTIONS)))
def test_every_question_on_every_network(network, question):
    assert_as_good_as_scipy(network, question, 1, starts=30)


HALVES = deployment(zipf(1, 4), [geo.Pmf([0.5, 0.5])] * 2, [1, 1])


@pytest.mark.slow
def test_a_floor_that_needs_both_tiers_is_met():
    best = geo.solve(HALVES, constraints=[terms.HitFloor([3], 0.7)])
    assert 1 - misses(HALVES, best.placement)[3] == pytest.approx(0.7, abs=1e-6)


@pytest.mark.slow
def test_only_a_proof_makes_it_infeasible():
    with pytest.raises(geo.InfeasibleError, match=r"would have to give by 0\.05"):
        geo.solve(HALVES, constraints=[terms.HitFloor([3], 0.8)])


@pytest.mark.slow
def test_without_a_proof_it_is_not_called_infeasible():
    # Three files can all reach 0.323, and a mix of placements 0.333. Only a tree shows more.
    with pytest.raises(geo.SolverFailure, match="none is proven impossible"):
        geo.solve(HALVES, constraints=[terms.HitFloor([0, 1, 2], 0.33)], time_limit=0)


@pytest.mark.slow
def test_with_many_files_the_bound_is_close():
    library = geo.Library(
        zipf(0.8, 300).popularity, sizes=np.random.default_rng(0).lognormal(0, 0.5, 300)
    )
    best = geo.solve(helped(library, 2, 2, [15, 20]), constraints=[terms.HitFloor([200], 0.5)])
    assert best.objective_gap < 0.005 * best.objective


def test_one_tier_with_room_is_convex():
    assert geo.solve(HALVES.with_capacities([0, 1]), objective=terms.L1Ball(0.3)).proven


def test_pins_that_do_not_fit_are_proven_so():
    with pytest.raises(
        geo.InfeasibleError, match="the capacity of tier 'a' would have to give by 1"
    ):
        geo.solve(HALVES, constraints=[terms.Pinned("a", [0, 1])])


@pytest.mark.slow
def test_verify_says_that_a_search_is_no_proof():
    verdict = geo.verify(HALVES, objective=terms.AlphaFair(1), solvers=["clarabel"])
    assert not verdict.ok and "not proven to be optimal" in str(verdict)
    assert verdict.checks[0].reference == "the bound"


def test_a_term_that_is_not_convex_in_one_tier_is_refused():
    with pytest.raises(
        geo.NotConvexError, match="constraint 'constraint 1' could not be shown convex"
    ):
        geo.solve(HALVES, constraints=[lambda m: m.hit[0] <= 0.3])


def test_the_free_bound_counts_the_files_that_a_user_can_see():
    a = HALVES.library.popularity
    expected = 1 - 0.5 * a[0] - 0.25 * (a[0] + a[1])
    assert free_bound(HALVES) == pytest.approx(expected)


@pytest.mark.slow
def test_loa_has_the_bound_of_solve_whose_history_shows_the_search():
    city = helped(zipf(1, 30), 2, 2, [2, 3])
    best = geo.solve(city)
    local = geo.loa(city, start="empty", method="analytic")
    assert local.bound == pytest.approx(best.bound, abs=0.01 * local.gap)  # as fine as it needs
    hits = [step.hit_probability for step in best.history]
    assert hits[0] == pytest.approx(geo.compare(city, policies=["H1"]).policies["H1"])
    assert hits[-1] > hits[0] + 0.01 and np.diff(hits).min() > -1e-6
