"""What any release saved must open in every later one. Never regenerate these samples."""

import pickle
import shutil
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import geocache_cvx as geo
from geocache_cvx.proofs import check
from geocache_cvx.solvers.settings import SolverSettings
from tests.cases import command
from tests.studies import test_export

V1 = Path(__file__).parent / "samples" / "v1"


def test_a_description_with_its_solution_and_placement():
    description, saved = geo.load(V1 / "city.toml"), geo.Solution.load(V1 / "variant.json")
    assert (saved.status, saved.names) == ("converged", ("007", "=1+1", "café"))
    assert saved.objective == pytest.approx(geo.solve(description).objective, rel=1e-6)
    assert saved.constraints["hit-floor"].price[0] > 0
    table = geo.read_placement(V1 / "placement.csv", description.deployment)
    np.testing.assert_array_equal(table, saved.placement)


def test_a_solution_with_its_history():
    saved = geo.Solution.load(V1 / "loa.json")
    assert [step.tier for step in saved.history] == [None, "macro", "small"]
    assert (saved.status, saved.attempts[0].solver) == ("optimal", "clarabel")


def test_a_packed_solution():
    saved = geo.Solution.load(V1 / "packed.json")
    np.testing.assert_allclose(saved.placement, [np.arange(10_001) < 5000], atol=1e-9)


def test_a_sweep_opens_and_resumes(tmp_path):
    rows = geo.read_sweep(V1 / "sweep.csv")
    assert rows.status.tolist() == ["optimal", "failed"]
    assert rows.hit_probability[0] == pytest.approx(0.612521, abs=1e-6)
    out = shutil.copytree(V1, tmp_path / "copy") / "sweep.csv"
    geo.sweep(geo.example("paper"), {"tier.small.capacity": [3]}, out=out, progress=False)
    assert geo.read_sweep(out)["tier.small.capacity"].tolist() == [2, -1, 3]


def test_a_sweep_with_bounds_and_prices_resumes(tmp_path):
    out = shutil.copytree(V1.parent / "priced", tmp_path / "copy") / "sweep.csv"
    before = out.read_text().splitlines()
    vary = {"library.zipf": [0.8, 1.0]}
    geo.sweep(geo.example("paper"), vary, policies=["OPT", "H1"], out=out, jobs=1, progress=False)
    assert out.read_text().splitlines()[:3] == before
    rows = geo.read_sweep(out)
    assert rows.proven.tolist() == [True, False] * 2 and rows["price.small"][::2].gt(0).all()


def test_a_benchmark():
    saved = geo.Benchmark.load(V1 / "benchmark")
    assert saved.summary().success_rate.tolist() == [1]
    assert saved.machine["geocache_cvx"] == "0.1.0"


@pytest.mark.filterwarnings("error::geocache_cvx.InputWarning")
def test_a_solution_with_its_proof_and_checksum():
    saved = geo.Solution.load(V1.parent / "proof" / "variant.json")
    unproven = geo.Solution.load(V1 / "variant.json")
    assert saved.proven and saved.bound == pytest.approx(unproven.objective, rel=1e-6)


def test_a_printed_plan_and_its_map():
    folder = V1.parent / "plan"
    assert geo.read_lists(folder / "plan.json") == geo.read_lists(folder / "lists.csv")
    assert geo.read_points(folder / "stations.geojson", weight=False).y.tolist() == [60, 60.001]


def unpickled(name):
    return pickle.loads((V1.parent / "pickles" / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", sorted(path.stem for path in V1.parent.glob("pickles/*")))
def test_a_pickle_opens_prints_and_pickles_again(name):
    thing = unpickled(name)
    again = pickle.loads(pickle.dumps(thing))
    if name.endswith("_model"):
        assert again.solve().miss_probability == thing.solve().miss_probability
    else:
        assert str(again) == str(thing)


@pytest.mark.parametrize(
    ("question", "answer"),
    [("deployment", "solution"), ("description", "variant"), ("helped", "searched")],
)
def test_a_pickled_question_still_gives_its_pickled_answer(question, answer, tmp_path):
    saved = unpickled(answer)
    again = geo.solve(unpickled(question))
    assert again.hit_probability == pytest.approx(saved.hit_probability, abs=1e-4)
    saved.save(tmp_path / "saved.json")
    assert geo.Solution.load(tmp_path / "saved.json") == saved


def test_a_sweep_of_a_variant_resumes_and_keeps_its_rows(tmp_path):
    out = shutil.copytree(V1.parent / "resume", tmp_path / "copy") / "sweep.csv"
    before = out.read_text().splitlines()
    vary = {"tier.small.capacity": [1, 2, 3]}
    geo.sweep(unpickled("description"), vary, policies=["OPT", "H1"], out=out, jobs=1)
    after = out.read_text().splitlines()
    assert after[:5] == before and len(after) == 7


@pytest.mark.parametrize("name", ["paper", "fair"])
def test_a_saved_certificate_still_checks(name):
    saved = geo.Solution.load(V1.parent / "certificate" / f"{name}.json")
    assert geo.check_proof(geo.example(name), saved).proven


def test_evidence_and_a_proof_file_still_check(monkeypatch):
    monkeypatch.delattr(SolverSettings, "run")  # so that nothing is searched again
    saved = geo.Solution.load(V1.parent / "evidence" / "fair.json")
    found = geo.check_proof(geo.example("fair"), saved)
    assert saved.proven and found.proven and not found.notes
    _, verdict = check.load(V1.parent / "evidence" / "proof.npz").checked()
    assert verdict.proven and -verdict.lower == pytest.approx(saved.bound, rel=1e-12)


def test_a_solution_from_before_certificates_is_checked_by_its_prices_or_not_at_all():
    assert geo.check_proof(unpickled("deployment"), unpickled("solution")).proven
    found = geo.check_proof(unpickled("description"), unpickled("variant"))
    assert found.feasible and not found.proven and "no certificate" in found.notes[0]


TABLES = V1.parent / "tables"


@geo.nonconvex
def success(m):
    b = m.placement[0]
    return cp.Maximize(m.popularity @ (b / (0.4 * b + 0.9)))


def together(m):
    def square(x):
        return x[0] ** 2, 2 * x

    return cp.Minimize(
        m.total_miss + cp.sum(m.by_tangents(m.placement[:, :1] - m.placement[:, 1:2], square))
    )


def even(city):
    return [np.full(city.shape[1], tier.capacity / city.shape[1]) for tier in city.tiers]


@pytest.mark.parametrize(("name", "objective"), [("leaves", success), ("tangents", together)])
def test_a_certificate_with_leaves_or_tangent_points_still_checks(name, objective):
    saved = geo.Solution.load(V1.parent / "certificate" / f"{name}.json")
    assert saved.certificate.leaves or saved.certificate.tangent_points
    assert geo.check_proof(geo.load(TABLES / "city.json"), saved, objective=objective).proven


def test_a_json_description_and_a_placement_with_escaped_names():
    city = geo.load(TABLES / "city.json").deployment
    assert city.library.names[:4] == ("c\r=2+2", " padded ", "", "#N/A")
    placement = geo.read_placement(TABLES / "placement.csv", city)
    np.testing.assert_allclose(placement, geo.oracles.exact(city).placement, atol=1e-4)


def test_tables_for_other_programs_keep_their_columns(tmp_path):
    def columns(path):
        return Path(path).read_text().partition("\n")[0]

    folder = V1.parent / "plan"
    previous = geo.read_lists(folder / "lists.csv")
    plan = geo.plan(geo.load(folder / "town.toml"), budget=1, previous=previous)
    for name, save in (("stations.csv", plan.save_stations), ("changes.csv", plan.save_changes)):
        save(tmp_path / name)
        assert columns(tmp_path / name).startswith(columns(TABLES / name))
    rows = geo.check_formula(even, geo.example("paper"), {"library.zipf": [0]}).rows
    assert ",".join(rows.columns).startswith(columns(TABLES / "formula.csv"))


def test_an_exported_model_has_the_optimum_of_its_description():
    optimum, *_ = test_export.optimum(test_export.read((TABLES / "model.cbf").read_text()))
    exact = geo.oracles.exact(geo.load(TABLES / "city.json").deployment)
    assert optimum == pytest.approx(exact.miss_probability, rel=1e-6)


def test_a_simulated_sweep_resumes(tmp_path):
    out = shutil.copytree(V1.parent / "simulated", tmp_path / "copy") / "sweep.csv"
    before = out.read_text().splitlines()
    how = {"metrics": {}, "requests": 2000, "jobs": 1, "progress": False}
    rows = geo.sweep(geo.example("paper"), {"library.zipf": [0.8, 1.0]}, out=out, **how)
    assert out.read_text().splitlines()[:2] == before
    assert rows["simulated.hit_probability"].tolist() == pytest.approx(
        rows.hit_probability.tolist(), abs=0.05
    )


def test_the_nightly_job_goes_on_from_a_state_folder(tmp_path, monkeypatch, capsys):
    state = shutil.copytree(V1.parent / "state", tmp_path / "state")
    before = geo.read_lists(state / "lists.csv")
    town = V1.parent / "backtest" / "town.toml"
    words = "update", "--state", state, "--changes", 0
    status, _, err = command(monkeypatch, capsys, *words, subject=[town])
    assert status == 0 and "stale" in err
    assert geo.read_lists(state / "lists.csv") == before and any(before["lte"].values())
