"""Outputs, signals and lost workers."""

import gzip
import json
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import psutil
import pytest

import geocache_cvx as geo
from geocache_cvx.solvers.interrupting import patiently
from tests.cases import PAPER, deployment, zipf

COMMAND = [sys.executable, "-m", "geocache_cvx"]
PLACE = ["place", "--example", "paper"]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and signals")


def run(*arguments, stdout=subprocess.PIPE):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, text=True, timeout=100)


@pytest.mark.slow
def test_an_input_or_a_read_only_file_is_not_replaced(write):
    path = write(plan := "item,macro,small\n1,1,1\n")
    assert "it is an input" in run(*PLACE, "--placement", path, "--out", path).stderr
    path.chmod(0o444)
    with pytest.raises(geo.InputError, match="read-only"):
        geo.solve(PAPER).save(path)
    assert path.read_text() == plan


@pytest.mark.slow
@on_linux
def test_standard_output_is_added_to_and_a_full_disk_is_explained(write):
    with (log := write("yesterday\n")).open("a") as appended:
        assert run(*PLACE, "--out", "/dev/stdout", stdout=appended).returncode == 0
    assert log.read_text().startswith("yesterday\ntier,station,item\n")
    with Path("/dev/full").open("w") as full:
        done = run("example", "paper", stdout=full)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and "No space" in done.stderr
    assert "cannot write" in run("solve", "--example", "paper", "--out", "/proc/x.json").stderr


@pytest.mark.slow
def test_printed_json_is_clean_and_loads_again(write):
    town = write(
        'library = { files = 100, zipf = 4 }\nobjective = { kind = "miss" }\n'
        'tier = [{ name = "a", capacity = 50, coverage.mean = 3 }]',
        "town.toml",
    )
    printed = run("solve", town, "--solver", "scs", "--json", "--time-limit", 2).stdout
    for content in (printed, gzip.compress(printed.encode())):
        assert geo.Solution.load(write(content)).to_dict() == json.loads(printed)


@pytest.mark.parametrize(
    "edit",
    [
        lambda record: record["placement"]["a"].reverse(),
        lambda record: record.update(hit_probability=0.9),
        lambda record: record.update(miss_probability=0.1),
        lambda record: record.pop("checksum"),
    ],
)
def test_an_edited_solution_loses_its_proof(edit, write):
    record = geo.solve(PAPER).to_dict()
    assert geo.Solution.load(write(json.dumps(record, indent=2))).proven
    edit(record)
    with pytest.warns(geo.InputWarning, match="edited"):
        loaded = geo.Solution.load(write(json.dumps(record)))
    assert (loaded.status, loaded.proven, loaded.gap, loaded.bound) == (
        "feasible",
        False,
        None,
        None,
    )


@on_linux
def test_ctrl_c_is_heard_while_a_solver_has_taken_it_over():
    released = threading.Event()

    def deaf_solver():
        import ctypes

        ctypes.CDLL(None).signal(signal.SIGINT, ctypes.c_void_p(1))  # SIG_IGN, as if from C
        while not released.wait(0.1):
            os.kill(os.getpid(), signal.SIGINT)
            released.wait(3)

    with pytest.raises(KeyboardInterrupt):
        patiently(deaf_solver, time.monotonic() + 30)
    released.set()


def test_a_solver_that_ignores_the_time_limit_is_left_behind():
    released = threading.Event()
    with pytest.raises(TimeoutError):
        patiently(released.wait, time.monotonic())
    released.set()


@on_linux
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_workers_do_not_outlive_a_sweep(number, tmp_path):
    vary = [
        "--vary",
        "library.zipf=0.5:1.5:2000",
        "--jobs",
        "2",
        "--out",
        str(out := tmp_path / "s.csv"),
    ]
    with subprocess.Popen(
        [*COMMAND, "sweep", "--example", "paper", *vary], stderr=subprocess.DEVNULL
    ) as sweep:
        while sweep.poll() is None and not (out.exists() and out.read_text().count("\n") > 2):
            time.sleep(0.1)
        workers = psutil.Process(sweep.pid).children(recursive=True)
        sweep.send_signal(number)

    def is_alive(worker):
        try:
            return worker.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 30
    while any(map(is_alive, workers)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert workers and not any(map(is_alive, workers))


def test_each_policy_has_its_own_time_limit(monkeypatch):
    city, now = deployment(zipf(1, 20), [1, 2], [2, 3]), [0.0]
    expected = geo.compare(city, policies=["LOA"]).policies["LOA"]
    solve = geo.solve

    def slow(*arguments, **options):
        now[0] += 100
        return solve(*arguments, **options)

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr("geocache_cvx.planning.policies.solve", slow)
    assert geo.compare(city, policies=["OPT", "LOA"], time_limit=50).policies["LOA"] == expected


@pytest.mark.parametrize("build", [geo.JointModel, geo.ReducedModel, lambda c: geo.TierModel(c, 1)])
def test_a_solved_model_pickles(build):
    model = build(PAPER)
    best = model.solve()
    model.problem.solve(solver="CLARABEL")
    assert pickle.loads(pickle.dumps(model)).solve().miss_probability == best.miss_probability


def test_rounding_noise_is_no_negative_probability():
    assert geo.Pmf([0.5, 0.5, -1e-17]) == geo.Pmf([0.5, 0.5, 0])
    with pytest.raises(geo.InputError, match="negative"):
        geo.Pmf([0.6, 0.5, -0.1])


def test_a_nan_in_a_terms_data_is_named():
    with pytest.raises(geo.InputError, match="the objective holds a NaN"):
        geo.solve(PAPER, objective=lambda m: cp.Minimize(np.append(np.ones(99), np.nan) @ m.miss))


@pytest.mark.slow
def test_a_refusal_is_no_crash():
    city = deployment(zipf(1, 10), [1], [2])
    options = {"models": ["joint"], "formulations": ["plain", "grouped"], "progress": False}
    rows = geo.benchmark([city], solvers=["scipy"], **options).rows
    assert rows.outcome.tolist() == ["refused"] * 2 and all(rows.reason)
