import os
import time
from contextlib import closing

import cvxpy as cp
import numpy as np
import pytest

import geocache_cvx as geo
from geocache_cvx.expressions import problem as variants
from geocache_cvx.proofs.verdict import Bound
from geocache_cvx.studies.suites import SUITES, instances_of
from geocache_cvx.studies.trials import FORMULATIONS, Problem, Trial
from geocache_cvx.studies.variant_trials import VariantJudge
from geocache_cvx.studies.watchdog import Watchdog
from tests.cases import KNOWN_MISSES, PAPER, helped, zipf


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    folder = tmp_path_factory.mktemp("benchmark")
    instances = {"=paper": PAPER, "tiny|miss": KNOWN_MISSES["tiny miss"][0]}
    return geo.benchmark(
        instances, solvers="clarabel", repeats=2, out=folder, progress=False
    ), folder


def test_answers_are_judged_by_the_oracle_and_not_by_their_status(ran):
    rows = ran[0].rows
    fooled = (rows.instance == "tiny|miss") & (rows.formulation == "plain")
    assert len(rows) == 18 and set(rows.status) == {"optimal"}
    assert rows.wrongly_optimal.tolist() == fooled.tolist() == (rows.outcome != "right").tolist()
    assert (rows[["build_seconds", "solve_seconds", "iterations"]] > 0).all(axis=None)


def test_the_summary_charges_a_failure_the_time_limit(ran):
    rows, plain = ran[0].rows, ran[0].summary().iloc[0]
    right = rows[(rows.formulation == "plain") & (rows.outcome == "right")]
    seconds = np.append(right.build_seconds + right.solve_seconds, [30] * 3)
    assert (plain.success_rate, plain.wrongly_optimal_rate) == (0.5, 0.5)
    assert plain.mean_seconds == pytest.approx(np.prod(seconds + 0.01) ** (1 / 6) - 0.01)


def test_results_are_saved_with_a_report(ran):
    result, folder = ran
    assert geo.Benchmark.load(folder) == result
    assert "'=paper" in (folder / "results.csv").read_text()
    assert all(part in (folder / "report.md").read_text() for part in (r"tiny\|miss", "| cvxpy |"))
    assert all((folder / f"{name}.png").stat().st_size > 5000 for name in ("profiles", "scaling"))


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_every_formulation_states_the_same_problem(formulation):
    problem = Problem(helped(zipf(1, 20), 2, 3, [2, 3]), "tier")
    answer = Trial(problem, formulation, "clarabel", 1e-6)()
    assert max(problem.judged(answer.values)) < 1e-6
    assert min(problem.judged(answer.values * 0.9)) > 1e-3


@pytest.mark.slow
def test_limits_are_enforced_from_outside():
    def hungry():
        return np.ones(40_000_000), time.sleep(60)

    with closing(Watchdog(seconds=0.2, megabytes=100)) as watchdog:
        assert watchdog.run(lambda: time.sleep(60)).outcome == "timeout"
        watchdog.seconds = 50
        assert watchdog.run(hungry).outcome == "memory"
        assert watchdog.run(lambda: os._exit(1)).outcome == "crash"
        assert "ZeroDivisionError" in watchdog.run(lambda: 1 / 0).reason


@pytest.mark.parametrize("suite", SUITES)
def test_the_suites_cover_every_family(suite):
    assert {each.family for each in instances_of(SUITES[suite])} == {
        "size",
        "skew",
        "tiers",
        "law",
        "variant",
        "literature",
    }


@pytest.mark.slow
def test_a_variant_is_judged_by_its_bound():
    def fair(m):
        return cp.Maximize(m.popularity @ cp.log(m.hit))

    how = {"solvers": ["clarabel"], "tolerances": [1e-4, 1e-12], "repeats": 1, "progress": False}
    rows = geo.benchmark([geo.example("paper")], objective=fair, formulations=["plain"], **how).rows
    assert rows.model.tolist() == ["variant"] * 2
    assert rows.outcome.tolist() == ["right", "wrong"] and rows.wrongly_optimal[1]


def test_an_optimum_that_is_not_proven_confirms_no_answer(monkeypatch):
    def fair(m):
        return cp.Maximize(m.popularity @ cp.log(m.hit))

    city = geo.example("paper").deployment
    best = geo.solve(city, objective=fair).placement
    monkeypatch.setattr(variants.Problem, "bound", lambda *_: Bound())
    judge = VariantJudge(geo.Description(city, fair), 1e-6)
    right, wrong = judge.judged(best), judge.judged(0.9 * best)
    assert right.least < 1e-6 and right.most == np.inf
    assert wrong.least > 1e-2
