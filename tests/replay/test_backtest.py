"""Backtests against caches and counts that are written here."""

import csv
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import geocache_cvx as geo
from geocache_cvx import terms
from tests.cases import command, deployment, zipf

MASTS = np.array([[0.0, 0], [60, 0], [30, 50], [200, 0]])
USERS = np.array([[5.0, 0], [50, 5], [30, 30], [190, 0], [900, 900]])


def town(room, *, nearest=None, library=None):
    masts = geo.Stations(geo.Points(*MASTS.T, names="abcd"), radius=70, capacity=room)
    crowd = geo.Sites(users=geo.Points(*USERS.T, names="vwxyz"), crs="local", nearest=nearest)
    return deployment(library or zipf(1, 3), [masts], [4], crowd)


def one_cache(room):
    mast = geo.Stations(geo.Points([0], [0]), radius=9)
    return deployment(
        zipf(1, 3), [mast], [room], geo.Sites(users=geo.Points([1], [1]), crs="local")
    )


def steady(count, files=40, seed=0):
    return np.random.default_rng(seed).choice(files, count, p=zipf(0.8, files).popularity)


def by_hand(policy, items, users, sizes, room, nearest):
    """Hits, fetches and fetched bytes. A cache maps each file to its rank for eviction."""
    caches, hits, fetched = [{} for _ in MASTS], 0, []
    for now, (item, user) in enumerate(zip(items, users, strict=True)):
        distances = np.hypot(*(MASTS - USERS[user]).T)
        near = [s for s in np.argsort(distances) if distances[s] <= 70][:nearest]
        near = near[:1] if policy == "LRU-nearest" else near
        holders = [s for s in near if item in caches[s]]
        hits += bool(holders)
        if policy == "LFU" and len(holders) == 1:
            caches[holders[0]][item] = caches[holders[0]][item][0] + 1, now
        elif policy != "LFU":
            for s in holders if policy == "LRU-all" else holders[:1]:
                caches[s][item] = 1, now
        if not holders:
            takers = [
                s for s in (near if policy == "LRU-all" else near[:1]) if sizes[item] <= room[s]
            ]
            fetched += [item] * max(len(takers), 1)
            for s in takers:
                while sum(sizes[each] for each in caches[s]) + sizes[item] > room[s]:
                    del caches[s][min(caches[s], key=caches[s].get)]
                caches[s][item] = 1, now
    return hits, len(fetched), sum(sizes[item] for item in fetched)


@pytest.mark.parametrize("nearest", [None, 2])
@pytest.mark.parametrize("sized", [False, True])
def test_reactive_policies_count_as_by_hand(sized, nearest):
    rng = np.random.default_rng(1)
    items, users, room = steady(1500), rng.integers(5, size=1500), [6, 3, 0, 8]
    sizes = rng.integers(1, 5, 40) if sized else np.ones(40, int)
    library = geo.Library(np.ones(40), names=range(40), sizes=sizes if sized else None)
    policies = ["LRU", "LRU-nearest", "LRU-all", "LFU"]
    for where in (
        {"users": np.array([*"vwxyz"])[users]},
        {"positions": geo.Points(*USERS[users].T)},
    ):
        city = town(room, nearest=nearest, library=library)
        run = geo.backtest(city, geo.Requests(items, **where), policies=policies, warm_up=0)
        for policy, total in run.totals.items():
            found = total["hits"], total["fetches"], total.get("fetched_bytes", total["fetches"])
            assert found == by_hand(policy, items, users, sizes, room, nearest)
        assert not run.notes


def test_a_request_at_a_station_is_stored_there():
    log = geo.Requests(["1", "1", "1", "1"], stations=["a", "d", "a/b", "d"])
    counted = {"policies": ["LRU"], "periods": 4, "warm_up": 0}
    assert geo.backtest(town(None), log, **counted).rows.hits.tolist() == [0, 0, 1, 1]
    assert geo.backtest(town(None, nearest=1), log, **counted).rows.hits.tolist() == [0, 0, 0, 1]
    with pytest.raises(geo.InputError, match="station 'e'"):
        geo.backtest(town(None), geo.Requests([1], stations=["e"]), periods=1, warm_up=0)


EVERY = ["PLAN", "PLAN-pull", "OPT", "H1", "LRU", "LFU"]


@pytest.mark.slow
def test_no_policy_sees_the_future():
    items = steady(1200)
    changed = np.append(items[:800], steady(400, 300, seed=1) + 20)
    runs = [
        geo.backtest(
            town([2, 3, 4, 5]), geo.Requests(each), policies=EVERY, periods=6, warm_up=0
        ).rows
        for each in (items, changed)
    ]
    pd.testing.assert_frame_equal(*(rows[rows.period <= 4] for rows in runs))
    promises = [rows[rows.period == 5].promised.fillna(0).tolist() for rows in runs]
    assert promises[0] == promises[1] and not runs[0].equals(runs[1])


def test_on_a_steady_log_promises_hold_and_lru_agrees_with_che():
    log = geo.Requests(steady(120_000, 200))
    run = geo.backtest(town([10] * 4), log, policies=["PLAN", "OPT", "H1"], periods=4)
    rows = run.rows
    np.testing.assert_allclose(rows.hits / rows.requests, rows.promised, atol=0.01)
    assert (rows.hits / rows.requests < rows.bound + 0.005).all()
    assert run.totals["PLAN"]["hits"] > run.totals["H1"]["hits"]
    assert run.totals["PLAN"]["first_fill"] == 40 and "flatters planning" in str(run)
    lru = geo.backtest(one_cache(20), log, policies=["lru"]).totals["LRU"]
    library = zipf(0.8, 200)
    che = library.popularity @ geo.oracles.che(library, 20).probabilities
    assert lru["hits"] / lru["requests"] == pytest.approx(che, abs=0.005)


def test_pushed_files_count_as_fetches_and_the_first_fill_stands_apart():
    log = geo.Requests([*"aaaa", *"bbbb", *"bbbb", *"bbbb"], sizes={"a": 2, "b": 3})
    with pytest.warns(geo.InputWarning, match="in the log's unit"):
        run = geo.backtest(one_cache(3), log, policies=["H1"], periods=4, warm_up=0)
    assert run.rows.hits.tolist() == [0, 0, 0, 4]
    assert run.rows.fetches.tolist() == [4, 4, 4, 1]
    total = run.totals["H1"]
    assert (total["bytes"], total["hit_bytes"], total["fetched_bytes"]) == (44, 12, 35)
    assert (total["first_fill"], total["first_fill_bytes"]) == (1, 2)


def test_lru_wins_where_files_die_young_and_the_summary_says_so():
    rng = np.random.default_rng(0)
    log = geo.Requests(np.arange(4000) // 20 + rng.integers(3, size=4000))
    run = geo.backtest(one_cache(5), log, policies=["PLAN", "LRU"], periods=6)
    assert "PLAN loses to LRU on hits, and loses to it on backhaul." in str(run)


def test_the_forecast_forgets_where_tastes_drift():
    items = steady(6000) + 40 * (np.arange(6000) // 2000)
    log = geo.Requests(items, times=np.arange(6000) * 60.0)
    run = geo.backtest(one_cache(5), log, policies=["H1"], period="10h")
    assert run.rows.start.tolist() == [36_000 * n for n in range(5, 10)]
    assert (
        log.library(half_life=run.half_life).names[
            log.library(half_life=run.half_life).popularity.argmax()
        ]
        == "80"
    )
    assert log.library(half_life=run.half_life).popularity[:40].sum() < 0.02


def test_a_limit_on_changes_binds_each_station():
    log = geo.Requests(steady(3000) + 40 * (np.arange(3000) // 1000))
    rows = geo.backtest(town([6] * 4), log, policies=["PLAN"], periods=6, changes=1).rows
    assert (rows.fetches - (rows.requests - rows.hits)).max() == 4


class Fifo(list):
    def __init__(self, capacity):
        self.capacity = capacity

    def touch(self, item):
        assert item in self

    def admit(self, item, size):
        self[:] = [*self, item][-int(self.capacity) :]


def test_policies_of_ones_own():
    def top_two(city):
        return [
            np.isin(
                np.arange(len(city.library)),
                np.argsort(-city.library.popularity, kind="stable")[:2],
            )
        ]

    log = geo.Requests([*"abacab"] * 20)
    own = {"placements": {"mine": top_two}, "caches": {"FIFO": Fifo}}
    run = geo.backtest(one_cache(2), log, policies=["H1"], periods=4, **own)
    assert run.totals["mine"] == run.totals["H1"] and run.totals["H1"]["hits"] == 50
    assert run.totals["FIFO"]["hits"] == 30
    with pytest.raises(geo.InputError, match="policy 'bad', period 1: the cache raised"):
        geo.backtest(one_cache(2), log, policies=[], caches={"bad": lambda room: set()})
    with pytest.raises(geo.InputError, match="policy 'greedy', period 8"):
        geo.backtest(
            one_cache(2), log, policies=[], placements={"greedy": lambda c: np.ones(c.shape)}
        )


def test_terms_follow_their_files_by_name():
    log = geo.Requests([*"xxxxyyz"] * 20)
    city = one_cache(2).with_library(geo.Library([1, 1], names=["z", "never"]))
    asked = {"policies": ["PLAN", "OPT"], "periods": 2}
    for pinned, hits in ((0, 50), (1, 40)):
        run = geo.backtest(city, log, constraints=[terms.Pinned("a", [pinned])], **asked)
        assert run.rows.hits.tolist() == [hits, hits]


def test_a_poisson_law_gets_a_scene_and_others_a_reason():
    log = geo.Requests(steady(40_000))
    city = deployment(zipf(0.8, 40), [1.5], [5])
    run = geo.backtest(city, log, policies=["H1"], periods=2)
    expected = geo.compare(city, policies=["H1"]).policies["H1"]
    assert run.totals["H1"]["hits"] / 20_000 == pytest.approx(expected, rel=0.15)
    assert "one scene" in str(run)
    with pytest.raises(geo.InputError, match="which users share"):
        geo.backtest(deployment(zipf(1, 5), [geo.Pmf([0.5, 0.5])], [1]), log)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"periods": 500}, "need as many"),
        ({"periods": 2, "period": "1d"}, "not both"),
        ({"period": "1d"}, "no times"),
        ({"period": "soon"}, "such as"),
        ({"period": "5ms"}, "such as"),
        ({"warm_up": 1}, "no period to score"),
        ({"policies": ["LRO"]}, "LRU"),
        ({"caches": {"LRU": Fifo}}, "name of a policy"),
    ],
)
def test_bad_input(asked, message):
    with pytest.raises(geo.InputError, match=message):
        geo.backtest(one_cache(2), geo.Requests(steady(100)), **asked)


SAMPLES = Path(__file__).parents[1] / "samples" / "backtest"


def test_the_command_gives_what_the_sample_holds(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = "backtest", "--period", "1d", "--station", "mast", "--policy", "H1,LRU,LFU"
    files = "--out", "rows.csv", "--plot", "run.png", "--json"
    status, printed, _ = command(
        monkeypatch, capsys, *words, *files, subject=[SAMPLES / "town.toml"]
    )
    saved = json.loads((SAMPLES / "backtest.json").read_text())
    assert status == 0 and json.loads(printed).keys() >= saved.keys()
    assert json.loads(printed)["totals"] == saved["totals"]
    old, new = (
        list(csv.DictReader(path.read_text().splitlines()))
        for path in (SAMPLES / "rows.csv", Path("rows.csv"))
    )
    assert new[0].keys() >= old[0].keys() and [row["hits"] for row in new] == [
        row["hits"] for row in old
    ]
    run = pickle.loads((SAMPLES / "backtest.pickle").read_bytes())
    assert run.totals == saved["totals"] and len(run.rows) == len(old)
    ax = geo.plots.backtest(run, y="fetches", labels={"H1": "$top$"}, ax=Figure().subplots())
    assert ax.lines[1].get_ydata().tolist() == [
        int(r["fetches"]) / int(r["requests"]) for r in old[1::3]
    ]
