"""Where the problem is not convex, nothing may beat the proven bound."""

import itertools

import numpy as np
import pytest

import geocache_cvx as geo
from tests.cases import assert_fills, by_scipy, jointly, random_table, table_miss


def on_a_grid(city, steps):
    """The least miss over every placement whose probabilities are multiples of 1 / steps."""
    rows = np.array(list(itertools.product(range(steps + 1), repeat=city.shape[1])))
    choices = [rows[rows.sum(axis=1) == steps * tier.capacity] / steps for tier in city.tiers]
    return min(table_miss(city, b) for b in itertools.product(*choices))


@pytest.mark.parametrize(("tiers", "seed"), list(itertools.product([2, 3], range(5))))
@pytest.mark.slow
def test_neither_brute_force_nor_many_starts_beat_the_bound(tiers, seed):
    rng = np.random.default_rng(seed)
    files = int(rng.integers(2, 5))
    city = jointly(
        rng.integers(1, 6, files), random_table(rng, tiers), rng.integers(1, files, tiers)
    )
    best = geo.solve(city)
    searched = [
        by_scipy(city, lambda b, z: table_miss(city, b), start=rng.random(city.shape))
        for _ in range(8)
    ]
    rival = min(on_a_grid(city, 4 if tiers == 2 else 2), *searched)
    assert best.miss_probability - best.gap <= rival + 1e-8
    assert best.miss_probability <= rival + 1e-5
    assert_fills(city, best.placement)


@pytest.mark.slow
def test_many_tiers_finish_with_a_valid_bound():
    rng = np.random.default_rng(1)
    city = jointly([9, 4, 3, 2, 2, 1], random_table(rng, 6, most=2), [1] * 6)
    best = geo.solve(city, time_limit=3)
    rival = by_scipy(city, lambda b, z: table_miss(city, b), start=rng.random(city.shape))
    assert 0 <= best.miss_probability - best.gap <= rival + 1e-8
