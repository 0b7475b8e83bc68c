import numpy as np
import pytest

import geocache_cvx as geo
from tests.cases import deployment, helped, jointly, random_table, zipf

LIBRARY, RNG = zipf(0.8, 20), np.random.default_rng(0)
THREE_SITES = geo.Deployment(
    LIBRARY,
    [geo.Tier("a", 3, geo.Stations(geo.Points([0, 8, 4], [0, 0, 6]), radius=7))],
    coverage=geo.Sites(users=geo.Points(*RNG.random((2, 50)) * 9, weights=range(50)), crs="local"),
)
LAWS = {
    "Poisson": deployment(LIBRARY, [6, 0.5], [1, 4]),
    "pmf": deployment(LIBRARY, [geo.Pmf([0.1, 0.3, 0.4, 0.2])], [2.5]),
    "square": deployment(LIBRARY, [geo.Lattice("square", spacing=2, radius=1.7)], [3]),
    "hexagonal": deployment(LIBRARY, [geo.Lattice("hexagonal", spacing=2, radius=3)], [2]),
    "M-or-None": helped(LIBRARY, 1.2, 3, [2, 1, 4], shares=[3, 1]),
    "table": jointly(LIBRARY, random_table(RNG, 2), [2, 3]),
    "sites": THREE_SITES,
}


def uneven(city):
    return np.outer([tier.capacity for tier in city.tiers], LIBRARY.popularity)


@pytest.mark.parametrize("law", LAWS)
def test_simulation_agrees_with_the_formula(law):
    city = LAWS[law]
    run = geo.simulate(city, uneven(city), requests=150_000)
    half_width = (run.interval[1] - run.interval[0]) / 2
    assert (
        abs(run.hit_probability - geo.hit_probability(city, uneven(city))) < 1.7 * half_width < 0.02
    )


@pytest.mark.slow
def test_the_interval_covers_the_truth_though_users_share_stations(monkeypatch):
    monkeypatch.setattr("geocache_cvx.checking.traffic.SCENES", 30)
    b = uneven(THREE_SITES)
    truth = geo.hit_probability(THREE_SITES, b)
    runs = [geo.simulate(THREE_SITES, b, requests=3000, seed=seed) for seed in range(300)]
    covered = np.mean([run.interval[0] <= truth <= run.interval[1] for run in runs])
    assert 0.92 <= covered <= 0.98
    naive = 1.96 * np.sqrt(truth * (1 - truth) / 3000)
    assert np.mean([abs(run.hit_probability - truth) <= naive for run in runs]) < covered - 0.05


def test_the_count_owes_nothing_to_the_formula(monkeypatch):
    city = LAWS["pmf"]
    before = geo.simulate(city, uneven(city), requests=2000)
    monkeypatch.setattr(type(city.law), "miss", lambda self, b: np.ones(b.shape[1]))
    after = geo.simulate(city, uneven(city), requests=2000)
    assert (after.hit_probability, after.expected_hit_probability) == (before.hit_probability, 0)


def test_a_replayed_log_misses_unseen_items():
    city = deployment(geo.Library([9, 1], names=["x", "y"]), [geo.Pmf([0, 1])], [1])
    run = geo.simulate(
        city, replay=geo.Library([5, 3, 2], names=["new", "x", "y"]), requests=40_000
    )
    assert (run.expected_hit_probability, run.unseen) == pytest.approx((0.3, 0.5))
    assert run.hit_probability == pytest.approx(0.3, abs=0.008)


def test_a_certain_hit_still_has_an_interval():
    run = geo.simulate(deployment([1], [geo.Pmf([0, 1])], [1]), requests=1000)
    assert 0.99 < run.interval[0] < run.interval[1] == 1
