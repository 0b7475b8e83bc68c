"""The planner's questions, against brute force and an evaluator that knows only distances."""

import csv
import itertools
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import geocache_cvx as geo
from geocache_cvx import terms
from geocache_cvx.stations.greedy import greedy
from geocache_cvx.stations.task import Task
from tests.cases import PAPER, command


class Town:
    """Two tiers; the first has the first half of the stations."""

    def __init__(self, seed, stations=4, files=4, *, sized=False, nearest=None, room=None):
        rng = np.random.default_rng(seed)
        self.masts, self.users = rng.random((stations, 2)), rng.random((40, 2))
        self.weights = rng.dirichlet(np.ones(40))
        self.a = rng.dirichlet(np.ones(files))
        self.sizes = rng.lognormal(0, 0.5, files) if sized else np.ones(files)
        self.room = (
            rng.integers(2, 4, stations) if room is None else np.broadcast_to(room, stations)
        )
        self.nearest, self.half = nearest, stations // 2
        parts = slice(self.half), slice(self.half, None)
        covers = [
            geo.Stations(geo.Points(*self.masts[at].T), radius=0.45, capacity=self.room[at])
            for at in parts
        ]
        crowd = geo.Points(*self.users.T, weights=self.weights)
        self.city = geo.Deployment(
            geo.Library(self.a, sizes=self.sizes if sized else None),
            [geo.Tier(name, 2, cover) for name, cover in zip("ab", covers, strict=True)],
            coverage=geo.Sites(users=crowd, crs="local", nearest=nearest),
        )

    def serving(self, down=None):
        distances = np.linalg.norm(self.users[:, None] - self.masts, axis=2)
        if down is not None:
            distances[:, down] = np.inf
        ranks = distances.argsort(axis=1).argsort(axis=1)
        return (distances <= 0.45) & (ranks < (self.nearest or len(self.masts)))

    def hit(self, stored, by="request", down=None):
        demand = self.a * self.sizes / (self.a @ self.sizes) if by == "byte" else self.a
        return self.weights @ (self.serving(down) @ stored) @ demand

    def all_lists(self):
        subsets = np.array(list(itertools.product([False, True], repeat=len(self.a))))
        return np.array(
            list(itertools.product(*(subsets[subsets @ self.sizes <= k] for k in self.room)))
        )

    def matrix(self, rows):
        stored = np.zeros((len(self.masts), len(self.a)), bool)
        for tier, station, item in rows:
            stored[(tier == "b") * self.half + int(station) - 1, int(item) - 1] = True
        return stored

    def stored(self, plan):
        return self.matrix(plan.to_frame().to_numpy())

    def lists(self, stored):
        parts = {"a": stored[: self.half], "b": stored[self.half :]}
        return {
            tier: {str(n): [*map(str, np.flatnonzero(row) + 1)] for n, row in enumerate(rows, 1)}
            for tier, rows in parts.items()
        }


@pytest.mark.parametrize("kind", ["bytes", "nearest", "budget", "target", "fetch_cost"])
@pytest.mark.slow
def test_tiny_networks_against_brute_force(kind, tmp_path):
    for seed in range(100):
        nearest = 1 + seed // 2 % 2 if kind == "nearest" or seed % 5 == 3 else None
        town = Town(seed, sized=kind == "bytes" or seed % 2, nearest=nearest)
        by = "byte" if kind == "bytes" else "request"
        every = town.all_lists()
        hits, storage = town.hit(every, by), every.sum(axis=1) @ town.sizes
        old = every[np.random.default_rng(seed).integers(len(every))]
        asked = {
            "bytes": {"objective": terms.Miss(by="byte")},
            "budget": {"budget": 3 + seed % 4},
            "target": {"target": 0.7 * hits.max()},
            "fetch_cost": {"previous": town.lists(old), "fetch_cost": 0.02},
        }.get(kind, {})
        plan = geo.plan(town.city, **asked)
        plan.save(tmp_path / "lists.csv")
        stored = town.matrix(list(csv.reader((tmp_path / "lists.csv").open()))[1:])
        hit, used = town.hit(stored, by), stored @ town.sizes

        limit = used.sum() if kind == "target" else asked.get("budget", np.inf)
        assert (used <= town.room).all() and used.sum() <= limit + 1e-9
        assert hit - 1e-12 <= hits[storage <= limit + 1e-9].max() <= plan.bound
        assert plan.gap == pytest.approx(plan.bound - hit, abs=1e-12)
        assert plan.hit_probability == pytest.approx(town.hit(stored), abs=1e-12)
        assert plan.storage == pytest.approx(used.sum())
        assert plan.uncovered == pytest.approx(town.weights @ ~town.serving().any(axis=1))
        if town.city.library.sizes is not None:
            assert plan.byte_hit_probability == pytest.approx(town.hit(stored, "byte"))
        table = plan.stations()
        losses = [hit - town.hit(stored, by, down) for down in range(4)]
        np.testing.assert_allclose(table.loss_if_down, losses, atol=1e-12)
        np.testing.assert_allclose(table.stored, used)
        assert table.served.sum() == pytest.approx(hit)
        assert max(losses) <= 1e-12 or f"{max(losses):.6f} is lost" in str(plan)

        if kind == "target":
            assert hit >= asked["target"]
            assert plan.least_storage <= storage[hits >= asked["target"]].min()
            assert plan.least_storage > 0.3 * used.sum()
        if kind == "fetch_cost":
            fetched = (stored & ~old).sum(axis=0) @ town.sizes
            assert plan.previous_hit_probability == pytest.approx(town.hit(old))
            assert plan.fetched == pytest.approx(fetched)
            assert hit - 0.02 * fetched >= town.hit(old) - 1e-9


@pytest.mark.parametrize("sized", [False, True])
@pytest.mark.parametrize("asked", [{}, {"changes": 2}, {"fetch_cost": 0.003}, {"budget": 14}])
def test_every_fetch_earns_its_cost(sized, asked):
    town = Town(3, 12, 10, sized=sized, room=6)
    old = np.random.default_rng(0).random((12, 10)) < 0.2
    stored = town.stored(geo.plan(town.city, previous=town.lists(old), **asked))
    assert (stored & ~old).any() and (stored & ~old).sum(axis=1).max() <= asked.get("changes", 10)
    for station, file in np.argwhere(stored & ~old):
        fewer = stored.copy()
        fewer[station, file] = False
        assert town.hit(stored) - town.hit(fewer) > asked.get("fetch_cost", 0) * town.sizes[file]


@pytest.mark.parametrize("asked", [{}, {"budget": 200}])
def test_planning_again_fetches_next_to_nothing(asked):
    town = Town(0, 30, 200, room=10)
    first = geo.plan(town.city, **asked)
    again = geo.plan(town.city, previous=first, seed=5, **asked)
    assert again.fetched <= 0.01 * first.storage
    assert again.hit_probability >= first.hit_probability
    assert again.previous_hit_probability == pytest.approx(first.hit_probability)


@pytest.mark.parametrize("seed", range(8))
def test_a_sized_update_matches_a_pass_of_greedy_swaps(seed):
    town = Town(seed, 6, 25, sized=True, room=5)
    order = np.random.default_rng(seed).permuted(np.tile(np.arange(25), (6, 1)), axis=1)
    old = np.zeros((6, 25), bool)
    np.put_along_axis(old, order, np.cumsum(town.sizes[order], axis=1) <= 5, axis=1)

    swapped = old.copy()
    for station in np.repeat(range(6), 2):
        others = town.serving() @ (swapped & (np.arange(6) != station)[:, None])
        gains = (town.weights * town.serving()[:, station]) @ ~others * town.a
        rows = [swapped[station]]
        for new in np.flatnonzero(~swapped[station] & (town.sizes <= 5)):
            row = swapped[station].copy()
            while row @ town.sizes + town.sizes[new] > 5:
                row[np.where(row, gains / town.sizes, np.inf).argmin()] = False
            rows.append(row | (np.arange(25) == new))
        swapped[station] = max(rows, key=lambda row: row @ gains)
    plan = geo.plan(town.city, previous=town.lists(old), changes=2)
    assert plan.hit_probability >= town.hit(swapped) - 1e-9


def test_a_budget_needs_no_capacity_and_heeds_pins():
    masts = geo.Stations(geo.Points([0, 10], [0, 0]), radius=1)
    crowd = geo.Sites(users=geo.Points([0, 10], [0, 0], weights=[9, 1]), crs="local")
    city = geo.Deployment(geo.Library([5, 3, 2]), [geo.Tier("a", None, masts)], coverage=crowd)
    assert geo.plan(city, budget=3).lists["a"] == {"1": ("1", "2", "3"), "2": ()}
    pinned = geo.plan(city, budget=3, constraints=[terms.Pinned("a", [2])])
    assert pinned.lists["a"] == {"1": ("1", "3"), "2": ("3",)}
    assert pickle.loads(pickle.dumps(pinned)).stations().stored.tolist() == [2, 1]
    lean = geo.plan(city, target=0.72)
    assert lean.storage == lean.least_storage == 2
    assert geo.plan(city, target=1).storage == 6
    with pytest.raises(geo.InfeasibleError, match="budget of 2"):
        geo.plan(city, budget=1, constraints=[terms.Pinned("a", [2])])


@pytest.mark.parametrize(
    ("asked", "error", "message"),
    [
        ({"target": 0.9999}, geo.InfeasibleError, "none can pass"),
        ({"target": 2}, geo.InputError, "between 0 and 1"),
        ({"target": 0.2, "budget": 3}, geo.InputError, "does not go with budget"),
        ({"budget": -1}, geo.InputError, "negative"),
        ({"budget": "2 TB"}, geo.InputError, "no sizes"),
        ({"budget": "2 Tb"}, geo.InputError, "with a unit"),
        ({"fetch_cost": 0.1}, geo.InputError, "need them"),
        ({"constraints": [terms.HitTarget(0.3)]}, geo.InputError, "a budget or a target"),
    ],
)
def test_what_cannot_be_done_is_said(asked, error, message):
    with pytest.raises(error, match=message):
        geo.plan(Town(0, room=1).city, **asked)


def test_a_baseline_leaves_out_a_file_that_cannot_fit():
    town = Town(0, room=10)
    plan = geo.plan(town.city.with_library(geo.Library([9, 1], sizes=[11, 5])))
    assert plan.baselines["random placement"] == pytest.approx(0.1 * (1 - plan.uncovered))


def test_no_file_fits():
    with pytest.warns(geo.InputWarning, match="no file fits"):
        plan = geo.plan(Town(0, sized=True, room=0.01).city)
    assert "no file fits" in str(plan)


@pytest.mark.parametrize("nearest", [1, 2])
def test_nearest_in_every_tool(nearest):
    town = Town(1, 8, 6, nearest=nearest, room=2)
    best = geo.solve(town.city)
    rows = np.repeat(best.placement, 4, axis=0)
    misses = np.where(town.serving()[:, :, None], 1 - rows, 1).prod(axis=1)
    assert best.hit_probability == pytest.approx(1 - town.weights @ misses @ town.a)
    for answer in (best, geo.plan(town.city)):
        run = geo.simulate(town.city, answer, requests=20_000)
        assert abs(run.hit_probability - answer.hit_probability) < np.ptp(run.interval)
    if nearest == 1:
        assert answer.hit_probability == pytest.approx(answer.baselines["top files"])


def test_a_station_without_users_stores_nothing():
    town = Town(1, 12, 6, nearest=1, room=2)
    is_idle = ~town.serving().any(axis=0)
    full = town.lists(np.tile(np.arange(6) < 2, (12, 1)))
    for asked in ({}, {"previous": full}, {"time_limit": 0}):
        stored = town.stored(geo.plan(town.city, **asked))
        assert is_idle.any() and (stored.sum(axis=1) == 2 * ~is_idle).all()


@pytest.mark.slow
@pytest.mark.parametrize("odd", [0, 1])
def test_one_small_station_does_not_ruin_the_baseline(odd):
    even, uneven = Town(0, 12, 30, room=5), Town(0, 12, 30, room=[odd] + [5] * 11)
    plan = geo.plan(uneven.city)
    usual = geo.plan(even.city).baselines["random placement"]
    assert 0.9 * usual < plan.baselines["random placement"] < min(usual, plan.hit_probability)


@pytest.mark.slow
def test_plan_is_a_policy_and_opt_says_what_it_is():
    town = Town(0, 8, 12, room=2)
    plan = geo.plan(town.city)
    with pytest.warns(geo.InputWarning, match="only PLAN heeds each station's"):
        ranking = geo.compare(town.city, policies=["OPT", "plan", "H1"])
    assert next(iter(ranking.policies)) == "PLAN"
    assert ranking.policies["PLAN"] == pytest.approx(plan.hit_probability)
    assert ranking.policies["OPT"] == pytest.approx(geo.solve(town.city).hit_probability)
    for result in (
        ranking,
        geo.solve(town.city),
        geo.solve(town.city, objective=terms.Miss(), time_limit=1),
    ):
        assert "best random placement" in str(result)
    assert "random" not in str(geo.compare(PAPER, policies=["OPT"]))
    rows = geo.sweep(
        lambda seed: Town(seed, 8, 12, room=2).city, {"seed": [0]}, policies=["PLAN"], jobs=1
    )
    assert rows.hit_probability[0] == pytest.approx(plan.hit_probability)
    assert rows.bound[0] == pytest.approx(1 - plan.bound)
    with pytest.raises(geo.InputError, match="real sites"):
        geo.compare(PAPER, policies=["PLAN"])


def test_the_map_tells_tiers_and_empty_stations_apart():
    plan = geo.plan(Town(0, 12, 30, room=9).city, budget=12)
    ax = geo.plots.hits(plan, size="loss", ax=Figure().subplots())
    labels = {text.get_text() for text in ax.get_legend().get_texts()}
    assert {
        "a, no cache",
        "b, no cache",
        f"loss if down {plan.stations().loss_if_down.max():.4g}",
    } < labels


DESCRIPTION = """
library = {{ popularity = [5, 3, 2], sizes = [1e9, 2e9, 1.05e9] }}
coverage = {{ model = "sites", crs = "local", users = "users.csv", nearest = 2 }}
[[tier]]
name = "lte"
capacity = {capacity}
coverage = {{ sites = "masts.csv", radius = 50{more} }}
"""


@pytest.fixture
def described(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("users.csv").write_text("x,y\n0,0\n60,0\n")
    Path("masts.csv").write_text("id,x,y\nwest,0,0\neast,40,0\n")

    def write(capacity='"2 GB"', more=""):
        Path("town.toml").write_text(DESCRIPTION.format(capacity=capacity, more=more))
        return "town.toml"

    return write


@pytest.mark.parametrize(("text", "size"), [("2 GB", 2e9), ("2GiB", 2**31), ("1.5e3 MB", 1.5e9)])
def test_a_capacity_with_a_unit(described, text, size):
    assert geo.load(described(f'"{text}"')).deployment.tiers[0].capacity == size


def test_a_capacity_that_holds_everything_is_doubted(described):
    with pytest.warns(geo.InputWarning, match="sizes are in bytes"):
        geo.load(described('"1 TB"'))


def test_several_operators_get_a_warning_until_one_is_chosen(described, recwarn):
    Path("masts.csv").write_text("id,x,y,MNC\nwest,0,0,1\neast,40,0,2\n")
    geo.load(described(more=", where = { MNC = [1, 2] }"))
    assert not recwarn
    with pytest.warns(geo.InputWarning, match="'MNC' names 2 operators"):
        geo.load(described())
    point = {"type": "Feature", "geometry": {"type": "Point", "coordinates": [1, 2]}}
    features = [point | {"properties": {"operator": name}} for name in "AB"]
    Path("m.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    with pytest.warns(geo.InputWarning, match="2 operators"):
        geo.read_points("m.geojson")


def test_the_command(described, monkeypatch, capsys):
    def run(*words):
        return command(monkeypatch, capsys, "plan", *words, subject=[described()])

    files = "--out", "l.csv", "--out-stations", "s.csv", "--geojson", "s.geojson"
    printed = json.loads(run("--budget", "1.2 GB", "--json", *files)[1])
    assert (printed["storage"], printed["hit_probability"]) == (1e9, 0.5)
    rows = list(csv.DictReader(Path("s.csv").read_text().splitlines()))
    assert [float(row["loss_if_down"]) for row in rows] == [0, 0.5]
    east = json.loads(Path("s.geojson").read_text())["features"][1]["properties"]
    assert (east["stored"], east["served"], east["loss_if_down"]) == (1e9, 0.5, 0.5)
    assert "least storage" in run("--target", 0.5, "--plot", "m.png", "--plot-kind", "loss")[2]
    update = run("--previous", "l.csv", "--fetch-cost", 1, "--out-changes", "c.csv")[1]
    assert "previous lists           0.500000 (+0.000000)" in update
    assert "time limit stopped" in run("--time-limit", 0.01)[2]
    assert (
        "read_lists"
        not in command(monkeypatch, capsys, "place", "--placement", "l.csv", subject=["town.toml"])[
            2
        ]
    )


def test_a_terminal_gets_no_flood(described, monkeypatch, capsys):
    path = Path(described("60"))
    path.write_text(
        path.read_text().replace(
            "popularity = [5, 3, 2], sizes = [1e9, 2e9, 1.05e9]", "files = 99, zipf = 1"
        )
    )
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    printed = command(monkeypatch, capsys, "plan", subject=[path])[1]
    assert "120 rows; --out" in printed and "tier,station" not in printed


@pytest.mark.parametrize("sizing", [{"budget": 300}, {"target": 0.6}])
def test_sizing_with_no_time_at_all_is_as_good_as_greedy(sizing):
    x, y = np.random.default_rng(0).uniform(0, 800, (2, 330))
    masts = geo.Stations(geo.Points(x[:30], y[:30]), radius=150)
    users = geo.Sites(users=geo.Points(x[30:], y[30:]), crs="local")
    city = geo.Deployment(geo.Library.zipf(0.8, 200), [geo.Tier("t", None, masts)], coverage=users)
    quick = geo.plan(city, time_limit=0, **sizing)
    task = Task.of(geo.Description(city), "test", is_sizing=True).within(quick.storage)
    assert quick.hit_probability >= max(sizing.get("target", 0), greedy(task, np.inf)[0] - 1e-9)
    assert 300 <= quick.storage <= sizing.get("budget", np.inf)
