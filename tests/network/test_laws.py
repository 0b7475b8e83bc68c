import math

import numpy as np
import pytest

import geocache_cvx as geo
from tests.cases import deployment, helped, jointly, table_miss

WEIGHTS = [5, 3, 2]


class Geometric(geo.Coverage):
    def outcomes(self):
        counts = np.arange(50)
        return counts, 0.5 ** (counts + 1)


@pytest.mark.parametrize("helpers", [0, 1, 4])
@pytest.mark.parametrize("shares", [[1], [1, 1], [0.2, 0, 0.8]])
def test_m_or_none_has_its_generating_function(helpers, shares):
    city = helped(WEIGHTS, 1.7, helpers, [1] * (1 + len(shares)), shares)
    b, s = np.random.default_rng(0).random(city.shape), np.divide(shares, sum(shares))
    misses = math.exp(-1.7) + (np.exp(-1.7 * b[0]) - math.exp(-1.7)) * (s @ (1 - b[1:])) ** helpers
    expected = city.library.popularity @ misses
    assert 1 - geo.hit_probability(city, b) == pytest.approx(expected)
    assert table_miss(city, b) == pytest.approx(expected)
    for tier in range(len(b)):
        np.testing.assert_allclose(city.law.curve(tier, b).miss(b[tier]), misses)


def test_a_square_lattice_has_the_areas_of_plane_geometry():
    lens = 2 * 0.6**2 * math.acos(0.5 / 0.6) - math.sqrt(0.6**2 - 0.25)
    once = math.pi * 0.6**2 - 4 * lens
    _, shares = geo.Lattice("square", spacing=100, radius=60).outcomes()
    np.testing.assert_allclose(shares[:3], [1 - once - 2 * lens, once, 2 * lens], atol=1e-6)


@pytest.mark.parametrize("radius", [0.3, 1 / math.sqrt(3), 2.2])
def test_a_hexagonal_lattice_has_the_right_mean(radius):
    law = geo.Lattice("hexagonal", spacing=1, radius=radius)
    assert law.means[0] == pytest.approx(math.pi * radius**2 / (math.sqrt(3) / 2), rel=1e-5)
    assert (law.outcomes()[1][0] < 1e-6) == (radius > 0.5)


def test_a_user_can_add_a_law():
    city = deployment(WEIGHTS, [Geometric()], [1])
    best = geo.solve(city)
    assert best.miss_probability == pytest.approx(
        city.library.popularity @ (1 / (1 + best.placement[0]))
    )
    assert geo.verify(city, solvers=["clarabel"]).ok


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: geo.Pmf([0.5, 0.4]), "pmf must sum to 1, but sums to 0.9"),
        (lambda: geo.Pmf([1.5, -0.5]), r"pmf\[1\] must not be negative"),
        (lambda: geo.Pmf([0] * 2000 + [1]), "past the limit of 1,000"),
        (lambda: geo.Table([[1, -1]], [1]), r"counts\[0, 1\] must not be negative"),
        (lambda: geo.Table([[1, 0.5]], [1]), "whole numbers"),
        (lambda: geo.Table([[1, 0], [1]], [0.5, 0.5]), "rows of equal length"),
        (lambda: jointly(WEIGHTS, geo.Table([[1, 0, 2]], [1]), [1, 1]), "3 counts.*2 tiers"),
        (lambda: geo.Poisson(mean=1, radius=2), "either mean, or both"),
        (lambda: geo.Poisson(density=20, radius=700), "same unit"),
        (lambda: geo.Lattice("hex", spacing=1, radius=1), "hexagonal"),
        (lambda: helped(WEIGHTS, 1, 2, [1]), "at least one helper tier"),
        (lambda: helped(WEIGHTS, 1, 2, [1, 1], shares=[1, 1]), "2 entries for 1 helper tier"),
        (lambda: deployment(WEIGHTS, [None, 1], [1, 1]), "tier 'a' needs a coverage"),
        (lambda: geo.solve(deployment(WEIGHTS, [None], [1])), "tier 'a' needs a coverage"),
    ],
)
def test_bad_laws(build, message):
    with pytest.raises(geo.InputError, match=message):
        build()
