"""A user's own metrics, against the known answers of stochastic geometry."""

import json
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import integrate

import geocache_cvx as geo
from tests.cases import PAPER, command, deployment, helped, jointly, zipf

LIBRARY = zipf(0.8, 4)
A = LIBRARY.popularity
B = np.array([[0.8, 0.5, 0.4, 0.3], [0.3, 0.2, 0.3, 0.2]])
DENSITY, POWER, BIAS = np.array([1e-5, 4e-5]), np.array([20.0, 1]), np.array([1, 6])
CELLS = deployment(LIBRARY, [3], [2])


def radio(tiers=2, **channel):
    stations = [geo.Transmitters(*each) for each in zip(DENSITY, POWER, strict=True)]
    return deployment(LIBRARY, stations[:tiers], [2, 1][:tiers], geo.Interference(**channel))


def town(**sites):
    random = np.random.default_rng(0)
    masts = [geo.Points(*random.uniform(0, 1000, (2, count))) for count in (9, 30)]
    users = geo.Points(*random.uniform(0, 1000, (2, 50)))
    stations = [geo.Stations(masts[0], radius=250), geo.Stations(masts[1], radius=120)]
    return deployment(LIBRARY, stations, [2, 1], geo.Sites(users=users, crs="local", **sites))


def estimate(city, metric, b=None, requests=20_000, **how):
    b = B[: len(city.tiers)] if b is None else b
    return geo.simulate(city, b, metrics={"x": metric}, requests=requests, **how).metrics["x"]


def assert_near(found, truth):
    """Within about four standard errors, of an interval that says something."""
    low, high = found.interval
    assert abs(found.mean - truth) < high - low < 0.2 * abs(truth)


def hit(scene):
    return (scene.holds & scene.in_reach).any(axis=1)


def nearest_holder(scene):
    return np.where(scene.holds, scene.distance, np.inf).min(axis=1)


def passes(threshold, path_loss, noise=0):
    def success(scene):
        mean = scene.distance**-path_loss
        received = mean * scene.rng.exponential(size=mean.shape)
        signal = received[np.arange(len(mean)), scene.holds.argmax(axis=1)]
        return signal > threshold * (
            received.sum(axis=1) - signal + scene.beyond(path_loss) + noise
        )

    return success


@pytest.mark.parametrize(
    ("law", "density"),
    [(geo.Poisson(density=1e-5, radius=100), 1e-5), (geo.Poisson(mean=2), 2 / np.pi)],
)
def test_the_distance_to_the_nearest_holder(law, density):
    found = estimate(deployment(LIBRARY, [law], [2]), nearest_holder)
    assert_near(found, A @ (0.5 / np.sqrt(density * B[0])))


def test_biased_association():
    def joins_the_small_cells(scene):
        offers = (BIAS * POWER)[scene.tier] * scene.distance**-3.0 * scene.holds
        return scene.tier[offers.argmax(axis=1)] == 1

    pulls = (DENSITY * (BIAS * POWER) ** (2 / 3))[:, None] * B
    found = estimate(radio(threshold_db=0), joins_the_small_cells)
    assert_near(found, A @ (pulls[1] / pulls.sum(axis=0)))


@pytest.mark.parametrize("path_loss", [2.4, 4])
def test_the_ratio_of_signal_to_interference_needs_those_beyond(path_loss):
    city = radio(1, threshold_db=-5, path_loss=path_loss)
    found = estimate(city, passes(10**-0.5, path_loss), stations=50)
    assert_near(found, geo.hit_probability(city, B[:1]))


def test_with_noise():
    def density(v):
        exponent = np.pi * DENSITY[0] * ((1 - np.pi / 4) * B[0] + np.pi / 2) * v + 2e-9 * v**2
        return np.pi * DENSITY[0] * A @ (B[0] * np.exp(-exponent))

    found = estimate(radio(1, threshold_db=0), passes(1, 4, noise=2e-9))
    assert_near(found, integrate.quad(density, 0, 1e6)[0])


PLANES = [
    geo.Poisson(density=2e-5, radius=200),
    geo.Lattice("square", spacing=100, radius=80),
    geo.Lattice("hexagonal", spacing=100, radius=130),
    geo.Ginibre(density=2e-5, radius=200, repulsion=0.7),
    geo.Thomas(density=2e-5, radius=200, cluster_size=6, spread=60),
]
CITIES = [
    *(deployment(LIBRARY, [law], [2]) for law in (*PLANES, geo.D2D(mean=1), geo.Sinr(-8))),
    deployment(LIBRARY, [geo.Pmf([0.2, 0.5, 0.3]), geo.Poisson(mean=0)], [2, 1]),
    helped(LIBRARY, geo.Poisson(mean=1), 2, [2, 1]),
    jointly(LIBRARY, geo.Table([[0, 3], [2, 0]], [0.4, 0.6]), [2, 1]),
    radio(threshold_db=-4),
    town(),
    town(nearest=1),
]


@pytest.mark.parametrize("city", CITIES, ids=lambda city: repr(city.tiers[0].coverage)[:12])
def test_the_built_in_hit_restated(city, monkeypatch):
    monkeypatch.setattr("geocache_cvx.checking.traffic.SCENES", 60)
    found = estimate(city, hit, stations=40, requests=12_000)
    assert_near(found, geo.hit_probability(city, B[: len(city.tiers)]))


@pytest.mark.parametrize("law", PLANES, ids=lambda law: law.word)
def test_stations_come_in_order_and_at_their_density(law, monkeypatch):
    monkeypatch.setattr("geocache_cvx.checking.traffic.SCENES", 60)

    def in_a_wide_disc(scene):
        assert (np.diff(scene.distance) >= 0).all() and np.isfinite(scene.distance).all()
        return (scene.distance < 4 * law.radius).sum(axis=1)

    found = estimate(deployment(LIBRARY, [law], [2]), in_a_wide_disc, requests=1200, stations=150)
    assert_near(found, 16 * law.means[0])


def test_on_real_sites_those_beyond_are_summed_exactly():
    def received(scene):
        own = POWER[scene.tier] * scene.distance**-0.5
        return own.sum(axis=1) + scene.beyond(0.5, power=POWER)

    few, every = (estimate(town(), received, requests=50, stations=count) for count in (1, 100))
    assert few.mean == pytest.approx(every.mean, rel=1e-12)


def test_a_plans_lists():
    plan = geo.plan(town(), progress=False)
    assert_near(estimate(town(), hit, plan, requests=4000), plan.hit_probability)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("city", "metric", "truth"),
    [
        (CELLS, nearest_holder, A @ (0.5 / np.sqrt(3 / np.pi * B[0]))),
        (CITIES[4], lambda scene: scene.in_reach.sum(axis=1), PLANES[4].mean),
        (CELLS, lambda scene: scene.file + scene.rng.normal(), A @ np.arange(4)),
    ],
    ids=["alone", "sharing clusters", "sharing a draw"],
)
def test_nineteen_in_twenty_intervals_cover_the_truth(city, metric, truth):
    runs = (estimate(city, metric, requests=2000, stations=60, seed=seed) for seed in range(200))
    assert 184 <= sum(each.interval[0] <= truth <= each.interval[1] for each in runs) <= 196


def typed(mean):
    def objective(m):
        found = m.popularity @ (1 - cp.exp(-mean * m.placement[0]))
        m.report("found", found)
        return cp.Maximize(found)

    return objective


def test_a_slip_in_the_formula_disagrees():
    right, wrong = (
        geo.simulate(CELLS, objective=typed(mean), metrics={"found": hit}, requests=4000)
        for mean in (3, 6)
    )
    assert not right.metrics["found"].disagrees and "DISAGREES" not in str(right)
    assert wrong.metrics["found"].disagrees and "DISAGREES" in str(wrong)
    assert wrong.metrics["found"].expected == pytest.approx(wrong.objective)
    assert pickle.loads(pickle.dumps(wrong)) == wrong


def test_the_built_in_formula_is_not_compared_where_the_objective_lacks_it():
    run = geo.simulate(CELLS, objective=typed(6), requests=100)
    assert "inside" not in str(run) and "was not checked" in str(run)
    assert 0 < run.expected_hit_probability < 1 and not run.uses_hit
    named = geo.simulate(CELLS, objective=typed(6), metrics={"fuond": hit}, requests=100)
    assert "No term reports 'fuond', and no metric is named 'found'" in str(named)


@pytest.mark.parametrize("audiences", [[(1.0, A, CELLS)], []])
def test_a_redefined_hit_that_is_far_off_is_not_excused(audiences):
    def objective(m):
        found = A @ (1 - cp.exp(-6 * m.placement[0]))
        m.redefine_hit("my hit", found, audiences=audiences)
        return cp.Maximize(found)

    metrics = {} if audiences else {"my hit": hit}
    said = str(geo.simulate(CELLS, objective=objective, metrics=metrics, requests=4000))
    assert "DISAGREES" in said and "1 run in 20" not in said


def test_a_rare_value_that_never_came_up_is_no_disagreement():
    def objective(m):
        m.report("lost", 2 + 50 * m.total_miss)
        return cp.Minimize(m.total_miss)

    city = deployment(LIBRARY, [30], [2])
    metrics = {"lost": lambda scene: 2 + 50 * ~hit(scene)}
    found = geo.simulate(city, objective=objective, metrics=metrics, requests=100).metrics["lost"]
    assert found.mean == 2 < found.expected and not found.disagrees


@pytest.mark.parametrize("city", [deployment(LIBRARY, [1, 2], [2, 1]), radio(threshold_db=-3)])
def test_the_built_in_delay(city):
    delay = geo.terms.Delay({"b": 1, "a": 4}, origin=20)
    run = geo.simulate(city, B, objective=delay, requests=8000)
    first, both = (1 - geo.hit_probability(city, b) for b in (B * [[0], [1]], B))
    assert run.metrics["delay"].expected == pytest.approx(1 + 3 * first + 16 * both)
    assert_near(run.metrics["delay"], run.objective)


def test_coded_caches_hold_shares():
    def found(scene):
        return np.minimum((scene.holds * scene.in_reach).sum(axis=1), 1)

    run = geo.simulate(
        CELLS, B[:1], objective=geo.terms.Coded(), metrics={"x": found}, requests=4000
    )
    assert_near(run.metrics["x"], run.expected_hit_probability)


def test_the_same_seed_gives_the_same_numbers_whatever_else_changes():
    def faded(scene):
        return scene.distance[:, 0] * scene.rng.random(len(scene.file)) + scene.file

    alone = estimate(CELLS, faded, requests=500)
    beside = geo.simulate(CELLS, B[1:], metrics={"y": faded, "x": faded}, requests=500)
    assert alone == beside.metrics["x"] != estimate(CELLS, faded, requests=500, seed=1)


@pytest.mark.parametrize(
    ("city", "metric", "message"),
    [
        (CELLS, lambda scene: 1 / 0, "'x' raised ZeroDivisionError"),
        (CELLS, lambda scene: scene.file * np.nan, "'x' is nan at a request for file"),
        (CELLS, nearest_holder, "'x' is inf .* No station in the scene stores it"),
        (CELLS, lambda scene: scene.distance, r"'x' must return .* shape \(1, 100\)"),
        (CELLS, lambda scene: None, "'x' must return"),
        (CELLS, lambda scene: scene.holds.fill(True), "read-only"),
        (CELLS, lambda scene: scene.beyond(2), "'x': path_loss must be above 2"),
        (CELLS, lambda scene: scene.beyond(4, power=[1, 2]), "a number for each tier"),
        (CITIES[9], nearest_holder, "'x': the law of tier 'a' has only counts"),
        (CITIES[8], lambda scene: scene.distance.min(axis=1), "'b' has only counts, so .* NaN"),
    ],
)
def test_a_fault_names_the_metric(city, metric, message):
    with pytest.raises(geo.InputError, match=message):
        estimate(city, metric, np.zeros(city.shape), requests=10)


def test_what_a_scene_lacks_is_said():
    few = geo.simulate(CELLS, metrics={"x": hit}, requests=100, stations=2)
    assert "raise `stations`" in few.notes[0]
    twice = geo.simulate(radio(threshold_db=0, attempts=2), metrics={"x": hit}, requests=10)
    assert "one attempt" in twice.notes[0]


GRID = {"tier.a.capacity": [1, 2]}
SMALL = {"requests": 400, "progress": False, "jobs": 1, "policies": ["OPT", "H1"]}


def test_a_sweep_simulates_each_row_on_the_same_numbers_and_resumes(tmp_path):
    metrics = {"found": hit, "first": lambda scene: scene.distance[:, 0]}
    how = {"objective": typed(3), "out": tmp_path / "rows.csv", **SMALL}
    rows = geo.sweep(CELLS, GRID, metrics=metrics, **how)
    assert rows["simulated.first"].nunique() == 1 and "simulated.hit_probability" not in rows
    widths = rows["simulated.found.high"] - rows["simulated.found.low"]
    assert (abs(rows["simulated.found"] - rows["measure.found"]) < widths).all()
    assert geo.sweep(CELLS, GRID, metrics=metrics, **how).equals(rows)  # with the same seconds
    for other in ({"metrics": {"found": hit}}, {"metrics": metrics, "seed": 1}, {}):
        with pytest.raises(geo.InputError, match="another simulation"):
            geo.sweep(CELLS, GRID, **how, **other)

    ax = geo.plots.sweep(rows)
    assert ax.get_ylabel() == "found" and ax.lines[0].get_marker() == ""
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), rows["measure.found"][::2])
    np.testing.assert_array_equal(ax.containers[0][0].get_ydata(), rows["simulated.found"][::2])
    assert len(geo.plots.sweep(rows, y="first").containers) == 2


@pytest.mark.slow
def test_workers_draw_the_same_numbers():
    rows = [geo.sweep(CELLS, GRID, metrics={"x": hit}, **SMALL | {"jobs": jobs}) for jobs in (1, 2)]
    assert rows[0]["simulated.x"].equals(rows[1]["simulated.x"])


def test_a_sweep_simulates_the_built_in_hit_and_a_plan():
    rows = geo.sweep(town(), GRID, metrics={}, **SMALL | {"policies": ["PLAN", "LRU"]})
    widths = rows["simulated.hit_probability.high"] - rows["simulated.hit_probability.low"]
    assert (abs(rows["simulated.hit_probability"] - rows.hit_probability) < widths).all()


def test_a_hit_that_no_term_uses_is_left_out():
    ranking = geo.compare(CELLS, objective=typed(10), policies=["OPT", "H1"])
    assert "hit probability" not in str(ranking) and "OPT" in ranking.to_dict()["policies"]
    assert geo.plots.sweep(geo.sweep(CELLS, GRID, objective=typed(10), **SMALL)).get_ylabel() == (
        "objective"
    )
    assert "hit probability" in str(geo.compare(PAPER, objective=geo.terms.AlphaFair(1)))


TERMS = """
import cvxpy as cp

def objective(m):
    return cp.Maximize(m.popularity @ (1 - cp.exp(-{} * m.intensity)))

metrics = {{"objective": lambda scene: (scene.holds & scene.in_reach).any(axis=1)}}
"""


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "status"), [(1, 0), (3, 1)])
def test_a_disagreement_is_the_commands_status(factor, status, write, monkeypatch, capsys):
    how = "--terms", write(TERMS.format(factor), "terms.py"), "--requests", 2000
    found, printed, _ = command(monkeypatch, capsys, "simulate", *how, "--json")
    assert (found, json.loads(printed)["metrics"]["objective"]["disagrees"]) == (status, status)
    found, _, said = command(monkeypatch, capsys, "sweep", *how, "--vary", "library.zipf=1")
    assert (found, "disagrees" in said) == (status, status)
