"""Plans against brute force, HiGHS, and an evaluator that knows only distances."""

import csv
import itertools
import json
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import geocache_cvx as geo
from geocache_cvx import terms
from geocache_cvx.stations.regions import Regions
from tests.cases import PAPER, command, deployment, zipf


def town(seed, stations, library, capacity, *, users=60, radius=0.4, own=None):
    rng = np.random.default_rng(seed)
    masts = geo.Stations(geo.Points(*rng.random((2, stations))), radius=radius, capacity=own)
    crowd = geo.Points(*rng.random((2, users)), weights=rng.random(users))
    return deployment(library, [masts], [capacity], geo.Sites(users=crowd, crs="local"))


def reach(city):
    """Users x stations."""
    users, masts = city.coverage.users, city.tiers[0].coverage
    return (
        np.hypot(users.x[:, None] - masts.sites.x, users.y[:, None] - masts.sites.y) <= masts.radius
    )


def hit(city, stored):
    return city.coverage.users.weights @ (reach(city) @ stored) @ city.library.popularity


def matrix(city, rows):
    stored = np.zeros((reach(city).shape[1], len(city.library)), bool)
    for station, item in rows:
        stored[int(station) - 1, int(item) - 1] = True
    return stored


def stored_by(city, plan):
    return matrix(city, plan.to_frame()[["station", "item"]].to_numpy())


def by_greedy(city, capacity):
    stored = matrix(city, [])
    for _ in range(capacity * len(stored)):
        gains = (
            (reach(city).T * city.coverage.users.weights)
            @ ~(reach(city) @ stored)
            * city.library.popularity
        )
        gains[stored.sum(axis=1) >= capacity] = -1
        stored[np.unravel_index(gains.argmax(), gains.shape)] = True
    return hit(city, stored)


@pytest.mark.parametrize("sized", [False, True])
@pytest.mark.parametrize("seeds", [range(10), pytest.param(range(10, 100), marks=pytest.mark.slow)])
def test_tiny_networks_against_brute_force(seeds, sized, tmp_path):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        sizes, room = rng.lognormal(0, 0.5, 5) if sized else np.ones(5), rng.integers(1, 3, 4)
        library = geo.Library(rng.dirichlet(np.ones(5)), sizes=sizes if sized else None)
        city = town(seed, 4, library, None, own=room)
        subsets = np.array(list(itertools.product([False, True], repeat=5)))
        fitting = (subsets[subsets @ sizes <= each] for each in room)
        best = hit(city, np.array(list(itertools.product(*fitting)))).max()
        plan = geo.plan(city)
        plan.save(tmp_path / "lists.csv")
        stored = matrix(city, [row[1:] for row in csv.reader((tmp_path / "lists.csv").open())][1:])
        assert (stored @ sizes <= room).all()
        assert plan.hit_probability == pytest.approx(hit(city, stored), abs=1e-12)
        assert plan.hit_probability - 1e-12 <= best <= plan.bound


@pytest.mark.parametrize("seed", range(6))
def test_never_worse_than_greedy_and_repeatable(seed):
    city = town(
        seed, 12, geo.Library(np.random.default_rng(seed).lognormal(0, 1, 20)), 3, radius=0.25
    )
    plan = geo.plan(city, seed=seed)
    assert plan.hit_probability >= by_greedy(city, 3) - 1e-12
    assert plan == geo.plan(city, seed=seed) == pickle.loads(pickle.dumps(plan))


CITY = town(0, 8, zipf(0.8, 14), 3)
RULES = [terms.Pinned("a", [13]), terms.Barred("a", [0])]


@pytest.mark.parametrize("constraints", [[], RULES])
def test_the_model_lies_between_the_plan_and_the_bound(constraints):
    plan, whole = (
        geo.plan(CITY, constraints=constraints),
        geo.StationModel(CITY, constraints=constraints, whole_files=True),
    )
    exact, relaxed = whole.solve(), geo.StationModel(CITY, constraints=constraints).solve()
    assert (
        plan.hit_probability - 1e-9
        <= exact
        <= relaxed + 1e-9
        <= plan.bound + 2e-9
        <= relaxed + 0.005
    )
    assert geo.verify(
        CITY, placement=whole.read_lists()
    ).placement.hit_probability == pytest.approx(exact)
    assert whole.solve(constraints=[cp.sum(whole.stored[:, 1]) <= 1]) < exact
    if constraints:
        assert stored_by(CITY, plan)[:, 13].all() and not stored_by(CITY, plan)[:, 0].any()


@pytest.mark.parametrize(
    ("question", "error", "message"),
    [
        (geo.Description(PAPER), geo.InputError, "use place"),
        (geo.Description(CITY, terms.MaxMin()), geo.InputError, "the objective 'max-min'"),
        (geo.Description(CITY, None, {"rare": terms.HitFloor([9], 0.5)}), geo.InputError, "'rare'"),
        (
            geo.Description(CITY, None, [terms.Pinned("a", range(4))]),
            geo.InfeasibleError,
            "do not fit",
        ),
    ],
)
def test_what_cannot_be_heeded_is_refused_by_name(question, error, message):
    with pytest.raises(error, match=message):
        geo.plan(question)


@pytest.mark.slow
@pytest.mark.parametrize("sized", [False, True])
def test_a_limit_on_changes(sized):
    rng = np.random.default_rng(1)
    sizes = rng.lognormal(0, 0.5, 40) if sized else None
    old = geo.plan(town(0, 10, geo.Library(rng.permutation(40) + 1.0, sizes=sizes), 6))
    city, hits = town(0, 10, geo.Library(zipf(1, 40).popularity, sizes=sizes), 6), []
    for changes in range(8):
        plan = geo.plan(city, previous=old, changes=changes)
        before, after = stored_by(city, old), stored_by(city, plan)
        assert (after & ~before).sum(axis=1).tolist() == [*map(len, plan.added["a"].values())]
        assert (before & ~after).sum(axis=1).tolist() == [*map(len, plan.dropped["a"].values())]
        assert (after & ~before).sum(axis=1).max() <= changes and (
            changes or (before == after).all()
        )
        hits.append(plan.hit_probability)
    assert np.diff(hits).min() >= 0 and hits[1] > hits[0]


def test_stations_and_files_may_have_come_and_gone():
    old = {"a": {"1": ["2", "gone"], "pulled down": ["1"]}}
    with pytest.warns(geo.InputWarning, match="lacks"):
        plan = geo.plan(CITY, previous=old, changes=1)
    assert plan.dropped["a"]["1"] == ("gone",) and "2" in plan.lists["a"]["1"]
    assert [*map(len, plan.lists["a"].values())] == [2] + [1] * 7


@pytest.mark.parametrize(("capacity", "best"), [(0, 0), (2, 8 / 9)])
def test_one_station_has_no_gap(capacity, best, tmp_path):
    plan = geo.plan(town(0, 1, geo.Library([5, 3, 0, 1]), capacity, radius=2))
    assert (plan.hit_probability, plan.bound) == pytest.approx((best, best), abs=1e-6)
    plan.save(tmp_path / "lists.csv")
    assert geo.read_lists(tmp_path / "lists.csv") == (plan.lists if capacity else {})


def test_no_time_still_gives_lists_that_fit_and_a_true_bound():
    hasty = geo.plan(CITY, time_limit=0)
    assert (stored_by(CITY, hasty).sum(axis=1) == 3).all()
    assert hasty.bound >= geo.plan(CITY).hit_probability


def test_products_by_differences_equal_plain_ones():
    regions = Regions.of(town(0, 150, zipf(1, 2), 1, users=20_000).law.layout)
    x, y = (np.random.default_rng(0).random((n, 3), np.float32) for n in regions.covers.shape[::-1])
    assert regions.products._slabs
    np.testing.assert_allclose(regions.products.over_stations(x), regions.covers @ x, rtol=1e-5)
    np.testing.assert_allclose(regions.products.over_regions(y), regions.served @ y, rtol=1e-4)


def test_own_lists_are_judged_and_simulated():
    top = {"a": {str(station): ["1", "2", "3"] for station in range(1, 9)}}
    expected, plan = hit(CITY, np.tile(np.arange(14) < 3, (8, 1))), geo.plan(CITY)
    assert plan.baselines["top files"] == pytest.approx(expected)
    verdict = geo.verify(CITY, placement=top)
    assert verdict.ok and verdict.placement.shortfall == pytest.approx(plan.bound - expected)
    assert "station '1'" in str(geo.verify(CITY, placement={"a": {"1": ["1", "2", "3", "4"]}}))
    later = geo.Library([1, 3], names=["2", "new"])
    for lists, replay, truth in (
        (plan, None, plan.hit_probability),
        (top, later, expected / CITY.library.popularity[:3].sum() / 4),
    ):
        run = geo.simulate(CITY, lists, requests=40_000, replay=replay)
        assert run.expected_hit_probability == pytest.approx(truth)
        assert abs(run.hit_probability - truth) < np.ptp(run.interval)


SAMPLES = Path(__file__).parents[1] / "samples" / "plan"


def test_saved_lists_open_and_each_station_has_its_own_radius_and_capacity():
    question, lists = geo.load(SAMPLES / "town.toml"), geo.read_lists(SAMPLES / "lists.csv")
    assert lists == {"lte": {"wide": ("007", "=1+1"), "near": ("café",)}}
    # The wide station reaches both users, and the near one only the first.
    assert geo.verify(question, placement=lists).placement.hit_probability == pytest.approx(0.9)
    assert geo.plan(question).lists == lists


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run = lambda *words: command(monkeypatch, capsys, *words, subject=[SAMPLES / "town.toml"])  # noqa: E731
    printed = run("plan", "--json", "--out", "l.csv", "--geojson", "l.geojson", "--plot", "m.png")[
        1
    ]
    assert json.loads(printed).keys() >= {"lists", "hit_probability", "bound", "gap"}
    Path("l.json").write_text(printed)
    assert geo.read_lists("l.json") == geo.read_lists("l.csv")
    assert geo.read_points("l.geojson", weight=False).y.tolist() == [60, 60.001]
    assert (
        "random placement"
        in run("plan", "--previous", "l.csv", "--changes", 0, "--out-changes", "c.csv")[1]
    )
    assert run("plan", "--previous", "l.csv", "--out", "l.csv")[0] == 2
    assert "Verified" in run("verify", "--placement", "l.csv")[1]
    assert "0.900000" in run("simulate", "--lists", "l.csv", "--requests", 1000)[1]
