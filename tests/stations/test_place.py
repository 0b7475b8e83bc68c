from collections import Counter

import numpy as np
import pytest
from hypothesis import given, strategies as st

import geocache_cvx as geo
from tests.cases import PAPER, deployment, zipf


def test_the_papers_first_figure():
    assert geo.draw_cache([1, 0.64, 0.44, 0.40, 0.28, 0.24], 0.68) == [0, 2, 4]


@given(st.integers(1, 40), st.integers(1, 45), st.sampled_from([0, 1 - 1e-16]) | st.floats(0, 1))
def test_a_whole_capacity_holds_exactly_that_many_distinct_files(files, capacity, number):
    row = geo.oracles.exact(deployment(zipf(0.7, files), [3], [capacity])).placement[0]
    drawn = geo.draw_cache(row * (1 - 1e-11), number)
    assert len(set(drawn)) == len(drawn) == min(capacity, files)


def test_frequencies_match_the_placement():
    city = deployment(geo.Library([5, 1, 3, 2], names=list("wxyz")), [3], [1.5])
    b = geo.solve(city).placement
    lists = geo.place(city, b, stations=20_000).lists["a"].values()
    stored = Counter(item for items in lists for item in items)
    np.testing.assert_allclose([stored[item] / 20_000 for item in "wxyz"], b[0], atol=0.012)


def test_the_seed_decides():
    assert geo.place(PAPER, seed=1) == geo.place(PAPER, seed=1) != geo.place(PAPER, seed=2)


def test_with_sizes_a_station_is_within_one_file_of_the_mean():
    sizes = np.random.default_rng(0).uniform(0.1, 4, 200)
    city = deployment(geo.Library(zipf(0.6, 200).popularity, sizes=sizes), [5], [60])
    lists = geo.place(city, stations=2000).lists["a"].values()
    totals = np.array([sizes[[int(item) - 1 for item in items]].sum() for items in lists])
    assert totals.mean() == pytest.approx(60, abs=0.15)
    assert np.abs(totals - 60).max() <= sizes.max()


def test_real_stations_get_their_lists_and_what_those_achieve():
    rng, radii = np.random.default_rng(0), {"a": 30, "b": 15}
    sites = {tier: rng.random((2, 25)) * 100 for tier in radii}
    users, weights = rng.random((2, 300)) * 100, rng.dirichlet(np.ones(300))
    tiers = [
        geo.Tier(
            tier,
            3,
            geo.Stations(geo.Points(*xy, names=[f"s{n}" for n in range(25)]), radius=radii[tier]),
        )
        for tier, xy in sites.items()
    ]
    coverage = geo.Sites(users=geo.Points(*users, weights=weights), crs="local")
    city = geo.Deployment(zipf(0.8, 40), tiers, coverage=coverage)
    caches = geo.place(city, np.full(city.shape, 3 / 40))

    def served(user):
        found = {
            int(item) - 1
            for tier, xy in sites.items()
            for n in np.flatnonzero(np.hypot(*(xy.T - user).T) <= radii[tier])
            for item in caches.lists[tier][f"s{n}"]
        }
        return city.library.popularity[list(found)].sum()

    assert caches.hit_probability == pytest.approx(weights @ [*map(served, users.T)])


def test_a_placement_that_does_not_fit_is_refused():
    with pytest.raises(geo.InputError, match="capacity of tier 'a'"):
        geo.place(PAPER, np.full(PAPER.shape, 0.02))


def test_a_placement_that_breaks_a_constraint_is_spoken():
    barred = geo.Description(PAPER, constraints=[geo.terms.Barred("a", ["1"])])
    with pytest.warns(geo.InputWarning, match="breaks constraint 'barred'"):
        geo.place(barred, geo.solve(PAPER))
