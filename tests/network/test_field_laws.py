"""Interference, SINR, Ginibre, Thomas and D2D: known answers, limits, and simulated geometry."""

import pickle

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import isotonic_regression
from scipy.special import comb, gamma, hyp2f1
from scipy.stats import ncx2, poisson

import geocache_cvx as geo
from benchmarks.accuracy import random_interference
from geocache_cvx import terms
from tests.cases import assert_fills, by_scipy, deployment, zipf

ONE, TWO = [geo.Transmitters(1)], [geo.Transmitters(1, 40), geo.Transmitters(10)]
THOMAS = {"density": 3 / np.pi, "radius": 1, "cluster_size": 5}
# Each tier's law and share of the files, the joint law, and the best hit at 100 files, 1,000, ...
INTERFERING = {
    "-10 dB": (ONE, [0.1], geo.Interference(-10), ["0.42287485", "0.49869313", "0.53766839"]),
    "two tiers": (
        TWO,
        [0.2, 0.05],
        geo.Interference(-10),
        ["0.43490503", "0.50850711", "0.54651919"],
    ),
    "three attempts": (
        ONE,
        [0.1],
        geo.Interference(0, attempts=3),
        ["0.42948784", "0.50466744", "0.54336973"],
    ),
    "25 dB": (ONE, [0.1], geo.Interference(25, attempts=2), ["0.03081741", "0.03697441"]),
}
KNOWN = INTERFERING | {
    "D2D": ([geo.D2D(mean=3)], [0.1], None, ["0.55738651", "0.62423679"]),
    "Ginibre": ([geo.Ginibre(mean=3)], [0.1], None, ["0.52216077", "0.59483005"]),
    "Thomas": ([geo.Thomas(**THOMAS, spread=0.5)], [0.1], None, ["0.3857386", "0.4384723"]),
    "SINR": ([geo.Sinr(-9)], [0.1], None, ["0.4568"]),
}


def city_of(name, files=100):
    laws, shares, joint, _ = KNOWN[name]
    return deployment(zipf(0.8, files), laws, np.multiply(shares, files), joint)


def assert_known(name, solver=None):
    for power, printed in enumerate(KNOWN[name][3], start=2):
        best = geo.solve(city_of(name, 10**power), solver=solver, tolerance=1e-8)
        assert best.status == "optimal"
        assert best.hit_probability == pytest.approx(float(printed), abs=10.0 ** (2 - len(printed)))


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_known_answers(name):
    assert_known(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", INTERFERING)
def test_interference_on_every_solver(name, solver):
    assert_known(name, solver)


def hyperbola(channel):
    tau, delta = 10 ** (channel.threshold_db / 10), 2 / channel.path_loss
    v = tau**delta * np.pi * delta / np.sin(np.pi * delta)
    return 1 - v + delta * tau / (1 - delta) * hyp2f1(1, 1 - delta, 2 - delta, -tau), v


@pytest.mark.parametrize("seed", range(12))
def test_the_oracle_meets_the_isotonic_formula_and_the_solver(seed):
    city = random_interference(seed, attempts=1)
    (w, v), root = hyperbola(city.coverage), np.sqrt(city.library.popularity)
    shares = np.array(
        [t.coverage.density * t.coverage.power ** (2 / city.coverage.path_loss) for t in city.tiers]
    )
    top = shares / shares.sum() @ [np.arange(len(root)) < tier.capacity for tier in city.tiers]
    x = (root * isotonic_regression((w * top + v) / root, weights=root).x - v) / w
    exact, best = geo.oracles.exact(city), geo.solve(city)
    assert exact.hit_probability == pytest.approx(root**2 @ (x / (w * x + v)), rel=1e-7)
    assert geo.hit_probability(city, exact.placement) == pytest.approx(exact.hit_probability)
    assert best.status == "optimal" and best.miss_probability == pytest.approx(
        exact.miss_probability, rel=1e-6
    )
    assert_fills(city, exact.placement)


def test_interference_takes_variants_and_is_verified():
    city = deployment([5, 3, 1, 0.5], TWO, [1, 2], geo.Interference(-3, attempts=2))
    (w, v), shares = hyperbola(city.coverage), np.array([40**0.5, 10]) / (40**0.5 + 10)

    def loss(b, z):
        x = shares @ b + 1e-12
        return -city.library.popularity @ np.log(1 - (1 - x / (w * x + v)) ** 2)

    best = geo.solve(city, objective=terms.AlphaFair(1))
    assert best.proven and -best.objective == pytest.approx(by_scipy(city, loss), rel=1e-6)
    assert geo.verify(city, solvers=["clarabel"]).ok
    assert geo.solve(city, method="analytic").status == "optimal"


@pytest.mark.parametrize("capacities", [[0, 2], [9, 1], [3, 3], [0.5, 2.5]])
def test_interference_with_tiers_that_are_empty_or_full(capacities):
    city = deployment([5, 3, 3, 0], TWO, capacities, geo.Interference(2, 3, 2))
    assert geo.verify(city, solvers=["clarabel"]).ok


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_the_simulated_geometry_agrees(name):
    run = geo.simulate(city_of(name), requests=30_000, seed=1)
    assert abs(run.hit_probability - run.expected_hit_probability) < np.ptp(run.interval) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("laws", "joint"),
    [
        (TWO, geo.Interference(-20, 2.5)),
        (TWO, geo.Interference(10, 6, 2)),
        ([geo.Sinr(-15, 2.5)], None),
        ([geo.Sinr(-12, 6)], None),
        ([geo.Ginibre(mean=2, repulsion=0.4)], None),
        ([geo.Ginibre(mean=4, repulsion=0.05)], None),
        ([geo.Thomas(**THOMAS, spread=3)], None),
    ],
)
def test_the_simulated_geometry_agrees_far_from_the_usual(laws, joint):
    run = geo.simulate(deployment(zipf(0.8, 30), laws, [5] * len(laws), joint), requests=200_000)
    assert abs(run.hit_probability - run.expected_hit_probability) < np.ptp(run.interval) < 0.015


def pmf(law, length=30):
    return np.bincount(law.table[0][:, 0], law.table[1], length)[:length]


def test_limits_and_published_values():
    for law in (geo.Ginibre(mean=3, repulsion=1e-4), geo.Thomas(**THOMAS, spread=100)):
        np.testing.assert_allclose(pmf(law), poisson.pmf(range(30), 3), atol=1e-4)
    assert pmf(geo.Sinr(0))[1] == pytest.approx(2 / np.pi, rel=1e-12)
    np.testing.assert_allclose(
        pmf(geo.Sinr(-9), 5), [0.000965, 0.42809, 0.378054, 0.163172, 0.028093], atol=1e-5
    )
    everything = deployment([1], ONE, [1], geo.Interference(0))
    assert geo.hit_probability(everything, [[1]]) == pytest.approx(0.560099, abs=1e-6)


def test_sinr_meets_its_integral_for_four_stations():
    """The mean number of sets of four that cover a user, by direct quadrature over a simplex."""
    share, (nodes, weights) = 1 / (1 + 10**0.9), np.polynomial.legendre.leggauss(24)
    left, integrand = 1 - 4 * share, 1.0
    for axis in range(4):
        u, weight = (each.reshape(-1, *[1] * axis) / 2 for each in (nodes + 1, weights))
        integrand, left = integrand * weight * left * (share + u * left) ** -1.5, (1 - u) * left
    constant = (
        gamma(1 + np.arange(4) / 2).prod() / (gamma(0.5) * gamma(np.arange(1, 5) / 2)).prod() / 24
    )
    sets = comb(np.arange(30), 4) @ pmf(geo.Sinr(-9))
    assert sets == pytest.approx(constant * (integrand * left).sum(), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("path_loss", [2.1, 3, 8])
def test_sinr_keeps_its_mass_and_mean_at_the_end_of_its_range(path_loss):
    (counts, chances), delta = geo.Sinr(-15, path_loss).outcomes(), 2 / path_loss
    assert chances.sum() == pytest.approx(1, abs=1e-9)
    assert counts @ chances == pytest.approx(10 ** (1.5 * delta) * np.sinc(delta), rel=1e-9)


@pytest.mark.parametrize(("size", "spread"), [(5, 0.01), (40, 0.3), (200, 5)])
def test_thomas_meets_its_generating_function(size, spread):
    def covered(u):
        return 2 * u * -np.expm1(-size * ncx2.cdf(spread**-2, 2, (u / spread) ** 2) * 0.3)

    integral = quad(covered, 0, 1 + 9 * spread, points=[1], epsabs=1e-13, epsrel=1e-12, limit=200)[
        0
    ]
    law = geo.Thomas(density=3 / np.pi, radius=1, cluster_size=size, spread=spread)
    assert law.miss(np.array([[0.3]]))[0] == pytest.approx(np.exp(-3 / size * integral), rel=1e-9)


@pytest.mark.parametrize(
    "build",
    [
        lambda: geo.Interference(0, path_loss=2),
        lambda: geo.Interference(0, attempts=1.5),
        lambda: geo.Sinr(-16),
        lambda: geo.Ginibre(mean=3, repulsion=0),
        lambda: geo.Thomas(**THOMAS, spread=0),
        lambda: geo.D2D(mean=1, radius=1),
        lambda: deployment([1], [1], [1], geo.Interference(0)),
        lambda: deployment([1], ONE, [1]),
    ],
)
def test_a_parameter_out_of_range_is_refused(build):
    with pytest.raises(geo.InputError):
        build()


@pytest.mark.parametrize(
    ("name", "keys", "field"),
    [
        ("D2D", '{ law = "d2d", mean = 3 } }]', "tier.a.coverage.mean"),
        ("SINR", '{ law = "sinr", threshold_db = -9 } }]', "tier.a.coverage.path_loss"),
        (
            "-10 dB",
            '{ density = 1 } }]\n[coverage]\nmodel = "interference"\nthreshold_db = -10',
            "coverage.path_loss",
        ),
    ],
)
def test_descriptions_and_sweeps(name, keys, field, write):
    text = 'library = { files = 100, zipf = 0.8 }\ntier = [{ name = "a", capacity = 10, coverage = '
    city = city_of(name)
    assert (
        geo.load(write(text + keys, "city.toml")).deployment
        == city
        == pickle.loads(pickle.dumps(city))
    )
    rows = geo.sweep(city, {field: [3, 4]}, jobs=1, progress=False)
    assert (
        np.abs(rows.hit_probability - float(KNOWN[name][3][0])).min()
        < 1e-4
        < np.ptp(rows.hit_probability)
    )


@pytest.mark.parametrize("kind", ["thomas", "ginibre"])
def test_fit_tells_clusters_from_a_grid(kind):
    rng = np.random.default_rng(0)
    xy = np.mgrid[:30, :30].reshape(2, -1) + rng.normal(0, 0.2, (2, 900))
    if kind == "thomas":
        xy = np.repeat(rng.uniform(0, 30, (2, 150)), rng.poisson(6, 150), axis=1)
        xy += rng.normal(0, 0.4, xy.shape)
    sites = geo.Sites(users=geo.Points(*rng.uniform(3, 27, (2, 20_000))), crs="local")
    found = geo.fit(
        deployment(zipf(0.8, 50), [geo.Stations(geo.Points(*xy), radius=1)], [5], sites)
    )
    assert next(iter(found.predicted)) == kind
    assert abs(found.predicted[kind] - found.hit_probability) < 0.01
