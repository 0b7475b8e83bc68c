import os
import signal
import subprocess
import sys
import time

import cvxpy as cp
import distributed
import pandas as pd
import pytest

import geocache_cvx as geo
from geocache_cvx.studies.sweep import Job
from tests.cases import PAPER

RADII = {"tier.small.coverage.radius": [10, 150, 300]}
GRID = {**RADII, "tier.macro.capacity": [1, -1]}


def sweep(vary=RADII, subject=None, jobs=1, **options):
    rows = geo.sweep(subject or geo.example("paper"), vary, jobs=jobs, progress=False, **options)
    return rows.drop(columns="seconds")


@pytest.fixture
def solved_points(monkeypatch):
    points, call = [], Job.__call__
    monkeypatch.setattr(Job, "__call__", lambda job, task: points.append(task) or call(job, task))
    return points


def test_rows_are_tidy_and_a_failure_is_a_row():
    rows = sweep(GRID, policies=["OPT", "H1"]).set_index([*GRID, "policy"])
    assert len(rows) == 12
    assert rows.hit_probability[150, 1, "OPT"] == pytest.approx(0.612521, abs=1e-6)
    assert rows.status[150, -1, "H1"] == "failed"
    assert "capacity must not be negative" in rows.reason[150, -1, "H1"]


def test_a_deployment_made_in_python_has_the_same_fields():
    vary = {"library.zipf": [0.5, 1], "tier.2.coverage.radius": [50]}
    described = sweep(vary)  # whose tiers have other names
    pd.testing.assert_frame_equal(sweep(vary, PAPER).set_axis(described.columns, axis=1), described)
    fair = geo.example("fair")
    vary = {"objective.alpha": [0.5], "constraint.hit-floor.probability": [0.1, 0.6]}
    rebuilt = geo.Description(fair.deployment, fair.objective, fair.constraints)
    pd.testing.assert_frame_equal(sweep(vary, rebuilt), sweep(vary, fair))


@pytest.mark.slow
def test_one_worker_two_and_dask_give_the_same_rows():
    alone = sweep(GRID)
    pd.testing.assert_frame_equal(sweep(GRID, jobs=2), alone, check_exact=True)
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        on_dask = sweep(GRID, jobs=None, scheduler=cluster.scheduler_address)
        floored = geo.sweep(
            lambda least: geo.Description(
                geo.example("paper").deployment, None, [lambda m: m.hit[99] >= least]
            ),
            {"least": [0, 0.5]},
            scheduler=cluster.scheduler_address,
            progress=False,
        )
    assert floored.status.tolist() == ["converged"] * 2 and floored.hit_probability.diff()[1] < 0
    pd.testing.assert_frame_equal(on_dask, alone, check_exact=True)


def test_a_rerun_does_only_what_is_missing(tmp_path, solved_points):
    out = tmp_path / "sweep.csv"
    whole = sweep(out=out)
    out.write_text(out.read_text()[:-20])  # a crash in the middle of the last row
    solved_points.clear()
    pd.testing.assert_frame_equal(sweep(out=out), whole)
    pd.testing.assert_frame_equal(geo.read_sweep(out).drop(columns="seconds"), whole)
    sweep({"tier.small.coverage.radius": [150.0, 200]}, out=out)
    assert [[*point.values()] for point, _ in solved_points] == [[300], [200]]
    assert sorted(geo.read_sweep(out).iloc[:, 0]) == [10, 150, 200, 300]


def test_a_changed_description_or_log_is_not_mixed_in(write, tmp_path):
    text = 'library.path = "log.csv"\n[[tier]]\nname = "a"\ncapacity = 1\ncoverage.mean = 2'
    out, vary = tmp_path / "sweep.csv", {"tier.a.capacity": [1]}
    write("x\ny\nx\n", "log.csv")
    sweep(vary, geo.load(write(text, "city.toml")), out=out)
    saved = out.read_text()
    for description, log in ((f"{text}.5", "x\ny\nx\n"), (text, "x\ny\ny\n")):
        write(log, "log.csv")
        with pytest.raises(geo.InputError, match="another description"):
            sweep(vary, geo.load(write(description, "city.toml")), out=out)
    assert out.read_text() == saved


def test_a_file_that_is_no_sweep_is_left_alone(write):
    with pytest.raises(geo.InputError, match="not a saved sweep"):
        sweep(out=write("precious"))


@pytest.mark.slow
def test_a_lost_worker_costs_no_row(tmp_path):
    def dies(m):
        capacity, died = m.deployment.tiers[0].capacity, tmp_path / "died"
        if capacity == 3 or (capacity == 2 and not died.exists()):  # always, and once
            died.touch()
            os._exit(1)
        return cp.Minimize(m.total_miss)

    out = tmp_path / "sweep.csv"
    died_once = sweep(
        {"tier.a.capacity": [1, 2, 4, 5]}, geo.Description(PAPER, dies), jobs=2, out=out
    )
    assert (tmp_path / "died").exists() and set(died_once.status) == {"converged"}
    assert geo.read_sweep(out).iloc[:, 0].tolist() == [1, 2, 4, 5]
    always = sweep({"tier.a.capacity": [3, 4]}, geo.Description(PAPER, dies), jobs=2)
    assert always.reason.tolist() == ["it killed its worker", ""]


@pytest.mark.slow
def test_ctrl_c_loses_and_repeats_nothing(tmp_path, solved_points):
    out, field = tmp_path / "sweep.csv", "tier.small.coverage.radius"
    command = f"-m geocache_cvx sweep --example paper --jobs 2 --vary {field}=1:5000:5000 --out"
    with subprocess.Popen(
        [sys.executable, *command.split(), out], stderr=subprocess.PIPE, start_new_session=True
    ) as process:
        while process.poll() is None and not (out.exists() and out.read_text().count("\n") > 9):
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGINT)
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == 130
    saved = set(geo.read_sweep(out)[field])
    wanted = range(1, max(saved) + 4)
    assert sweep({field: wanted}, out=out)[field].tolist() == list(wanted)
    assert geo.read_sweep(out)[field].tolist() == list(wanted)
    assert {point[field] for point, _ in solved_points} == set(wanted) - saved


@pytest.mark.slow
def test_a_lost_scheduler_is_explained_and_the_rows_are_kept(tmp_path):
    out, vary = tmp_path / "sweep.csv", "tier.small.coverage.radius=1:5000:2000"
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        command = f"-m geocache_cvx sweep --example paper --vary {vary} --scheduler"
        process = subprocess.Popen(
            [sys.executable, *command.split(), cluster.scheduler_address, "--out", out],
            stderr=subprocess.PIPE,
            text=True,
        )
        while process.poll() is None and not (out.exists() and out.read_text().count("\n") > 3):
            time.sleep(0.02)
    said = process.communicate(timeout=100)[1]
    assert "lost the scheduler" in said and "Traceback" not in said
    assert process.returncode == 2 and len(geo.read_sweep(out)) >= 3


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"tier.smal.capacity": [1]}, "did you mean 'small'"),
        ({"tier.small.coverage.radios": [1]}, "did you mean 'radius'"),
        ({"library.zipf.more": [1]}, "no table that holds 'more'"),
        ({"library.zipf": 1}, "needs a list"),
        ({"library.zipf": range(1000), "library.files": range(1000)}, "sweep points is past"),
    ],
)
def test_a_bad_grid_is_refused_at_once(vary, message):
    with pytest.raises(geo.InputError, match=message):
        sweep(vary)


def test_the_code_of_the_mark_stays_as_saved_sweeps_have_it():
    def released(term):
        def marked(m):
            m._requests.is_marked = True
            return term(m)

        return marked

    codes = (mark(print).__code__ for mark in (geo.nonconvex, released))
    ours, theirs = ((code.co_code, code.co_consts, code.co_names) for code in codes)
    assert ours == theirs
