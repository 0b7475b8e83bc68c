import numpy as np
import pyproj
import pytest

import geocache_cvx as geo
from tests.cases import deployment, zipf

LIBRARY = zipf(0.8, 50)


def real(stations, radius, merge=True, **where):
    tier = geo.Tier("a", 5, geo.Stations(stations, radius=radius, merge=merge))
    return geo.Deployment(LIBRARY, [tier], coverage=geo.Sites(**where))


def pmf(city):
    counts, chances = city.law.outcomes()
    return np.bincount(counts[:, 0], chances)


def scattered(seed, count, east, north, side=0.02):
    return np.random.default_rng(seed).random((2, count)) * side + [[east], [north]]


@pytest.mark.parametrize(("east", "north"), [(144.96, -37.81), (15, 78), (179.99, -17)])
def test_counts_follow_geodesic_distances(east, north):
    stations, users = scattered(0, 30, east, north), scattered(1, 200, east, north)
    for points in (stations, users):
        points[0] = (points[0] + 180) % 360 - 180
    weights = np.random.default_rng(2).dirichlet(np.ones(200))
    pairs = *np.repeat(users, 30, axis=1), *np.tile(stations, 200)
    counts = (pyproj.Geod(ellps="WGS84").inv(*pairs)[2] <= 400).reshape(200, 30).sum(axis=1)
    city = real(geo.Points(*stations), 400, users=geo.Points(*users, weights=weights))
    np.testing.assert_allclose(pmf(city), np.bincount(counts, weights))


@pytest.mark.parametrize("crs", ["EPSG:32755", "EPSG:3857", 7855])
def test_degrees_and_metres_give_one_answer(crs):
    stations, users = scattered(0, 60, 144.96, -37.81), scattered(1, 500, 144.96, -37.81)
    project = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    degrees = real(geo.Points(*stations), 250, users=geo.Points(*users))
    metres = real(geo.Points(*project(*stations)), 250, users=geo.Points(*project(*users)), crs=crs)
    np.testing.assert_allclose(pmf(metres), pmf(degrees))


@pytest.mark.slow
def test_sites_from_a_poisson_process_give_the_poisson_answer():
    stations = geo.Points(*scattered(0, 40_000, 0, 0, side=20_000))
    city = real(stations, 100, area=(200, 200, 19_800, 19_800), crs="local")
    assumed = geo.solve(deployment(LIBRARY, [geo.Poisson(density=1e-4, radius=100)], [5]))
    best = geo.solve(city)
    assert best.hit_probability == pytest.approx(assumed.hit_probability, abs=1e-3)
    assert best.measures["Poisson plan, predicted"] == pytest.approx(best.hit_probability, abs=1e-3)
    assert best.measures["Poisson plan, delivered"] <= best.hit_probability + best.gap


def test_a_station_just_outside_the_area_still_covers():
    with pytest.warns(geo.InputWarning, match="only 0.61% of users are covered"):
        city = real(geo.Points([-50, -500], [500, 500]), 100, area=(0, 0, 1000, 1000), crs="local")
    segment = 100**2 * np.arccos(0.5) - 50 * np.sqrt(100**2 - 50**2)
    assert pmf(city)[1] == pytest.approx(segment / 1e6, abs=3e-5)
    assert list(geo.place(city).lists["a"]) == ["1"]


def test_an_area_may_cross_the_180th_meridian():
    here = real(geo.Points([179.999, -179.999], [0, 0]), 300, area=(179.99, -0.01, -179.99, 0.01))
    there = real(geo.Points([-0.001, 0.001], [0, 0]), 300, area=(-0.01, -0.01, 0.01, 0.01))
    np.testing.assert_allclose(pmf(here), pmf(there), atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*several stations share")
def test_cells_at_one_position_are_one_station_unless_told_otherwise():
    cells, user = geo.Points([5, 5, 9], [5, 5, 9], names=["x", "y", "x"]), geo.Points([6], [6])
    merged, apart = (real(cells, 10, merge, users=user, crs="local") for merge in (True, False))
    assert (merged.law.means[0], apart.law.means[0]) == (2, 3)
    assert list(geo.place(merged).lists["a"]) == ["x (5 5)", "x (9 9)"]


def test_the_summary_sets_the_coverage_beside_poisson():
    city = real(geo.Points([0], [0]), 10, users=geo.Points([1, 50], [1, 50]), crs="local")
    assert "a measured 0.500 0.250 50.0% 50.0%" in " ".join(str(city).split())
    assert "a Poisson 0.500 0.500 60.7% 30.3%" in " ".join(str(city).split())


@pytest.mark.parametrize(
    ("x", "y", "where", "message"),
    [
        ([0, 100], [0, 40], {}, "set area"),
        ([320_000, 321_000], [5.8e6, 5.81e6], {}, "set crs"),
        ([-37.8, -37.9], [144.9, 145], {}, "swapped"),
        ([1], [1], {}, "span no area"),
        ([1], [1], {"area": (5, 5, 5.1, 5.1)}, "no site in the area"),
        ([1], [1], {"area": (2, 2, 1, 1)}, "west, south, east, north"),
        ([1], [1], {"area": (0, 0, 40, 40)}, "narrow the area"),
        ([1], [1], {"crs": "EPSG:0"}, "unknown crs"),
        ([1], [1], {"users": geo.Points([1.5], [1.5])}, "no station covers any user"),
    ],
)
def test_refusals_say_what_to_do(x, y, where, message):
    with pytest.raises(geo.InputError, match=message):
        real(geo.Points(x, y), 100, **where)
