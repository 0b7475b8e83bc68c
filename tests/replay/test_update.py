"""The nightly job, against the backtest whose policy it runs."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geocache_cvx as geo
from geocache_cvx.common.disk import locked
from geocache_cvx.replay.verdicts import verdicts
from tests.cases import command

DAY, START = 86_400, 1_700_006_400  # a midnight
X = [0, 90, 200, 290, 500]
MASTS = [*"abcde"]
NAMES = ("lists.csv", "changes.csv", "summary.json")


def town(capacity=4, **library):
    masts = geo.Stations(geo.Points(X, [0] * 5, names=MASTS), radius=120)
    sites = geo.Sites(users=geo.Points(X, [0] * 5), crs="local")
    files = geo.Library(**library or {"popularity": [1]})
    return geo.Deployment(files, [geo.Tier("lte", capacity, masts)], coverage=sites)


def drifting(days=8, each=300):
    random = np.random.default_rng(1)
    times = START + np.sort(random.uniform(0, days * DAY, days * each)).round()
    items = random.zipf(1.4, len(times)) % 40 + (times - START) // DAY * 2
    masts = random.choice(MASTS, len(times))
    return pd.DataFrame(
        {"time": times.astype(int), "item": [f"f{x:g}" for x in items], "at": masts}
    )


def requests(rows):
    return geo.Requests(rows["item"], times=rows.time, stations=rows["at"])


def until(rows, day):
    return rows[rows.time < START + day * DAY]


@pytest.mark.parametrize("rule", [{}, {"changes": 1}, {"fetch_cost": 0.01}])
def test_night_by_night_it_is_the_backtest_s_plan(rule):
    rows = drifting()
    run = geo.backtest(town(), requests(rows), policies=["PLAN"], period="1d", warm_up=0.2, **rule)
    tonight = None
    found = []
    for day in range(1, 8):
        pushed = tonight is not None
        tonight = geo.update(town(), requests(until(rows, day)), tonight, **rule)
        held = tonight.lists["lte"]
        asked = until(rows, day + 1).iloc[len(until(rows, day)) :]
        hits = sum(
            any(
                item in held[name] for name, x in zip(MASTS, X, strict=True) if abs(x - here) <= 120
            )
            for item, here in zip(
                asked["item"], asked["at"].map(dict(zip(MASTS, X, strict=True))), strict=True
            )
        )
        added = sum(map(len, tonight.added["lte"].values()))
        found.append([hits, len(asked) - hits + added * pushed])
    assert found == run.rows[["hits", "fetches"]].to_numpy().tolist()


def test_the_summary_has_the_log_s_dates_and_no_doubt_about_a_sound_one(recwarn):
    rows = drifting()
    first = geo.update(town(), requests(until(rows, 2)))
    second = geo.update(town(), requests(until(rows, 3)), first)
    assert first.added == first.lists and not recwarn
    assert f"{len(until(rows, 3)):,} requests, 2023-11-15" in str(second)


@pytest.mark.parametrize(
    ("spoilt", "said"),
    [
        (lambda rows: until(rows, 4), "stale"),
        (lambda rows: until(rows, 5).tail(100), "far shorter"),
        (lambda rows: rows.assign(time=[*rows.time[:-1], START + 300 * DAY]), "stray"),
        (lambda rows: rows.assign(time=[0, *rows.time[1:]]), "stray"),
    ],
)
def test_a_doubtful_log(spoilt, said):
    rows = drifting()
    before = geo.update(town(), requests(until(rows, 4)))
    with pytest.warns(geo.InputWarning, match=said):
        assert said in str(geo.update(town(), requests(spoilt(rows)), before))


def test_a_request_in_the_future_is_left_out():
    rows = drifting()
    late = pd.concat([rows, pd.DataFrame([{"time": time.time() + 3e7, "item": "x", "at": "a"}])])
    with pytest.warns(geo.InputWarning, match="left out 1 request"):
        assert geo.update(town(), requests(late)).lists == geo.update(town(), requests(rows)).lists
    with pytest.warns(geo.InputWarning, match="stray"):
        requests(late).library(half_life="3d")


def test_pins_and_bars_of_files_without_requests():
    rules = [geo.terms.Pinned("lte", ["premiere"]), geo.terms.Barred("lte", ["gone", "f1"])]
    log = requests(drifting())
    with pytest.warns(geo.InputWarning, match="without a request"):
        plans = [geo.update(town(), log, constraints=rules)]
        plans.append(geo.plan(town().with_library(log.library()), constraints=rules))
        geo.backtest(town(), log, constraints=rules, policies=["PLAN"], periods=2)
    for files in (files for plan in plans for files in plan.lists["lte"].values()):
        assert "premiere" in files and "f1" not in files and len(files) == 4


@pytest.mark.parametrize("sizing", [{"budget": 11}, {"target": 0.6}])
def test_caches_are_sized_on_the_warm_up_alone(sizing):
    rows = drifting()
    options = {"policies": ["PLAN", "LRU"], "period": "1d"}
    run = geo.backtest(town(None), requests(rows), **options, **sizing)
    known = geo.plan(town(None).with_library(requests(until(rows, 4)).library()), **sizing)
    assert run.sizing.lists == known.lists and "Sized on the warm-up" in str(run)

    table = run.sizing.stations()
    masts = geo.Stations(
        geo.Points(table.x, table.y, names=table.station), radius=120, capacity=table.stored
    )
    built = geo.Deployment(
        geo.Library([1]), [geo.Tier("lte", None, masts)], coverage=town().coverage
    )
    assert geo.backtest(built, requests(rows), **options).totals["PLAN"] == run.totals["PLAN"]


def test_a_budget_and_a_target_can_be_swept():
    city = town(None, popularity=1 / np.arange(1, 30))
    options = {"policies": ["PLAN", "H1"], "jobs": 1, "progress": False}
    rows = geo.sweep(city, {"budget": [5, 10]}, **options)
    assert rows.hit_probability[2] == geo.plan(city, budget=10).hit_probability
    assert rows.hit_probability[3] == pytest.approx(city.library.popularity[:2].sum())
    rows = geo.sweep(city, {"target": [0.5]}, **options)
    assert rows["measure.storage"][0] == geo.plan(city, target=0.5).storage
    with pytest.raises(geo.InputError, match="real sites"):
        geo.sweep(geo.example("paper"), {"budget": [5]})


@pytest.mark.parametrize(
    ("hits", "said"),
    [
        ([560, 540, 555, 545], "beats LRU on hits"),
        ([700, 350, 650, 420], "leads LRU on hits only within the noise"),
        ([501, 501, 501, 501], "leads LRU on hits only within the noise"),
        ([440, 460, 445, 455], "loses to LRU on hits"),
    ],
)
def test_a_verdict_needs_more_than_noise(hits, said):
    periods = {"period": range(1, 5), "start": np.nan, "requests": 1000, "fetches": 0}
    both = [periods | {"policy": "PLAN", "hits": hits}, periods | {"policy": "LRU", "hits": 500}]
    verdict, worst = verdicts(pd.concat(map(pd.DataFrame, both)), "PLAN", "LRU", False)
    assert said in verdict and f"is {np.argmin(hits) + 1}: {min(hits) / 1000:.3f}" in worst


def test_an_approximate_lru_says_so(capsys):
    city = geo.example("paper")
    assert "backtest" in str(geo.compare(city, policies=["LRU"]))
    assert "backtest" not in str(geo.compare(city, policies=["H1"]))
    geo.sweep(city, {"library.zipf": [1]}, policies=["H1/LRU"])
    assert "approximation" in capsys.readouterr().err


@pytest.fixture
def night(tmp_path, monkeypatch, capsys):
    """Runs the command on the log up to a day."""
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"id": MASTS, "x": X, "y": 0}).to_csv("masts.csv", index=False)
    Path("town.toml").write_text(
        'library = { path = "log.csv" }\n'
        'coverage = { model = "sites", crs = "local", users = "masts.csv" }\n'
        'tier = [{ name = "lte", capacity = 4, coverage = { sites = "masts.csv", radius = 120 } }]'
    )

    def run(day, state="state"):
        until(drifting(), day).to_csv("log.csv", index=False)
        return command(monkeypatch, capsys, "update", "--state", state, subject=["town.toml"])

    return run


def contents(state="state"):
    return [path.read_text() if (path := Path(state, name)).exists() else None for name in NAMES]


def test_the_state_folder(night):
    assert night(2)[0] == 0
    before = geo.read_lists("state/lists.csv")["lte"]
    Path("state/mine.txt").write_text("kept")
    status, _, err = night(5)
    held = {(name, item) for name, items in before.items() for item in items}
    for row in pd.read_csv("state/changes.csv").itertuples():
        (held.add if row.change == "add" else held.remove)((row.station, row.item))
    after = geo.read_lists("state/summary.json")["lte"]
    assert held == {(name, item) for name, items in after.items() for item in items}
    assert (status, err) == (0, "") and after == geo.read_lists("state/lists.csv")["lte"] != before
    assert Path("state/mine.txt").read_text() == "kept" and len([*Path("state").iterdir()]) == 6
    assert "stale" in night(5)[2]


def test_a_copy_without_the_hidden_folder_is_refused(night):
    night(2)
    shutil.copytree("state", "copy", symlinks=True, ignore=shutil.ignore_patterns(".*"))
    status, _, err = night(3, "copy")
    assert status == 2 and "cp -L" in err


def test_a_second_run_is_refused(night):
    night(2)
    before = contents()
    with locked("state", Path("state/.lock")):
        status, _, err = night(3)
    assert status == 2 and "another run" in err and contents() == before


@pytest.mark.parametrize("start", ["none", "linked", "copied"])
def test_a_failure_at_any_step_leaves_one_night_whole(night, monkeypatch, start):
    if start != "none":
        night(2, "start")
    else:
        Path("start").mkdir()
    shutil.copytree("start", "whole")
    night(5, "whole")
    allowed = [contents("start"), contents("whole")]
    steps = []

    def watched(real):
        def call(*args, **options):
            steps.append(contents())
            return real(*args, **options)

        return call

    shutil.copytree("start", "state", symlinks=start == "linked")
    for name in ("replace", "rename", "symlink", "unlink", "rmdir", "mkdir", "fsync"):
        monkeypatch.setattr(os, name, watched(getattr(os, name)))
    night(5)
    assert steps[0] == allowed[0] and contents() == allowed[1]
    assert all(step in allowed for step in steps)


def test_a_full_disk_leaves_last_night(night, monkeypatch):
    night(2)
    before = contents(), sorted(Path("state").iterdir())
    write_text = Path.write_text

    def full(path, *args, **options):
        if path.suffix == ".json":
            raise OSError(28, "No space left on device")
        return write_text(path, *args, **options)

    monkeypatch.setattr(Path, "write_text", full)
    status, _, err = night(4)
    assert (
        status == 2
        and "No space" in err
        and (contents(), sorted(Path("state").iterdir())) == before
    )


@pytest.mark.slow
def test_a_killed_run_leaves_one_night_whole_and_no_lock(night):
    night(2)
    until(drifting(), 5).to_csv("log.csv", index=False)
    before = contents()
    dying = (
        "import os, geocache_cvx.cli as cli; os.symlink = lambda *args, **more: os._exit(9); "
        "cli.main()"
    )
    ran = subprocess.run([sys.executable, "-c", dying, "update", "town.toml", "--state", "state"])
    assert ran.returncode == 9 and contents() == before
    assert night(5)[0] == 0 and json.loads(contents()[2])["log"]["last"] > START + 4 * DAY
