"""Proof files: they stand alone, and no damage makes one prove too much."""

import ast
import io
import json
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse

import geocache_cvx as geo
from benchmarks import by_hand
from geocache_cvx.proofs import check
from tests.cases import MACRO, command, deployment, helped, zipf
from tests.checking.test_check_proof import KINDS, damaged, fair, own_level, spectral, tied_tangents

CITY = deployment(zipf(0.9, 9), [1.4, 0.7], [2, 3])
NEAR = sparse.eye_array(8, 9) + 0.5 * sparse.eye_array(8, 9, k=1)
OBJECTIVES = {
    "paper": None,
    "fair": fair,
    "own level": own_level,
    "kinks": lambda m: [
        cp.Minimize(m.total_miss + 0.1 * cp.sum_largest(m.miss, 3) + 0.01 * cp.tv(m.intensity)),
        cp.norm(m.placement[:, ::2], axis=0) <= 0.9,
    ],
    "ties": lambda m: cp.Maximize(cp.sum(cp.sqrt(NEAR @ m.intensity)) - m.total_miss),
}


@cache
def arrays(name):
    objective = OBJECTIVES[name]
    found = geo.check_proof(CITY, geo.solve(CITY, objective=objective), objective=objective)
    return dict(found._file)


@cache
def least_loss(name):
    problem = by_hand.problem(CITY, OBJECTIVES[name], [])
    return by_hand.solved(problem) * (1 if isinstance(problem.objective, cp.Minimize) else -1)


def packed(listed):
    file = io.BytesIO()
    np.savez(file, **listed)
    file.seek(0)
    return file


def with_problem(name, change):
    problem = json.loads(arrays(name)["problem"].tobytes())
    change(problem)
    return packed(arrays(name) | {"problem": np.frombuffer(json.dumps(problem).encode(), np.uint8)})


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_file_proves_the_optimum_of_plain_cvxpy(name):
    answer, verdict = check.load(packed(arrays(name))).checked()
    assert verdict.proven and answer.loss == pytest.approx(least_loss(name), rel=2e-6)


@pytest.mark.parametrize(
    "city",
    [
        deployment(zipf(1, 6), [geo.Pmf([0.1, 0.3, 0.2, 0.4])], [2]),
        deployment([5, 4, 0, 3], [1.2, 0, 2], [0, 1, 9]),
        deployment(zipf(1, 100), [40], [60]),
    ],
)
def test_the_papers_convex_problems_have_one(city, tmp_path, monkeypatch, capsys):
    best = geo.solve(city)
    geo.check_proof(city, best).save(tmp_path / "proof.npz")
    words = "check-proof", tmp_path / "proof.npz", "--json"
    status, out, _ = command(monkeypatch, capsys, *words, subject=())
    assert status == 0 and json.loads(out)["bound"] == pytest.approx(best.miss_probability, 2e-6)


def test_the_checker_is_short_and_needs_only_numpy_and_scipy():
    source = Path(check.__file__).read_text(encoding="utf-8")
    nodes = list(ast.walk(ast.parse(source)))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [each.name for node in nodes if isinstance(node, ast.Import) for each in node.names]
    assert {each.split(".")[0] for each in modules} - sys.stdlib_module_names == {"numpy", "scipy"}
    assert len(source.splitlines()) <= 1000


def test_a_copy_of_it_confirms_a_variant_and_refuses_another_placement(tmp_path):
    shutil.copy(check.__file__, tmp_path)
    best = geo.solve(CITY, objective=fair)
    swapped = replace(best, placement=best.placement[:, [1, 0, *range(2, 9)]])
    for solution, status, verdict in ((best, 0, "Proven to"), (swapped, 1, "NOT proven")):
        geo.check_proof(CITY, solution, objective=fair).save(tmp_path / "proof.npz")
        words = [sys.executable, "check.py", "proof.npz"]
        ran = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert ran.returncode == status and ran.stdout.splitlines()[-1].startswith(verdict)
        assert "log(" in ran.stdout and "the capacity of tier 'a'" in ran.stdout


@pytest.mark.parametrize(
    ("city", "objective", "reason"),
    [
        (CITY, tied_tangents, "by_tangents"),
        (CITY, spectral, "lacks sigma_max"),
        (helped(zipf(1, 4), MACRO, 2, [1, 2]), None, "not be shown convex"),
    ],
)
def test_saving_says_what_a_file_cannot_hold(city, objective, reason, tmp_path):
    best = geo.solve(city, objective=objective, tolerance=1e-2)
    with pytest.raises(geo.InputError, match=reason):
        geo.check_proof(city, best, objective=objective).save(tmp_path / "proof.npz")
    assert not list(tmp_path.iterdir())


def verdict_or_none(file):
    try:
        proof = check.load(file)
    except ValueError:
        return None
    assert list(check.described(proof.graph))
    return proof.checked()[1]


NAMES = st.sampled_from(list(OBJECTIVES))
SEEDS = st.integers(0, 10**6)


@pytest.mark.slow
@settings(max_examples=200)
@given(NAMES, st.sampled_from(KINDS), SEEDS)
def test_damaged_evidence_never_passes_the_optimum(name, kind, seed):
    random = np.random.default_rng(seed)
    listed = arrays(name).copy()
    evidence = [key for key in listed if key.startswith(("point", "multiplier", "plane"))]
    for key in random.choice(evidence, random.integers(1, 4)):
        listed[key] = damaged(listed[key], kind, random)
    listed["answer/0"] = 0.5 * listed["answer/0"]  # so that no contradiction hides a false bound
    if (verdict := verdict_or_none(packed(listed))) is not None:
        assert verdict.lower <= least_loss(name) + 1e-7 and not verdict.proven


ODD = st.sampled_from([None, -1, 0, 1, 10**9, 0.5, "exp", "x", [], [0], [10**6] * 2, {}, [[1]]])


@settings(max_examples=300)
@given(NAMES, SEEDS, ODD)
def test_a_damaged_problem_is_refused_or_judged_without_a_crash(name, seed, odd):
    def change(part):
        random = np.random.default_rng(seed)
        key = "nodes" if seed % 4 else random.choice(list(part))
        while isinstance(part[key], list | dict) and part[key] and random.random() < 0.85:
            part = part[key]
            key = random.choice(list(part) if isinstance(part, dict) else len(part))
        part[key] = odd

    verdict = verdict_or_none(with_problem(name, change))
    assert verdict is None or not verdict.proven or np.isfinite(verdict.lower)


@settings(max_examples=100)
@given(SEEDS)
def test_damaged_bytes_prove_nothing_new(seed):
    random = np.random.default_rng(seed)
    content = bytearray(packed(arrays("fair")).read())
    content[random.integers(len(content))] ^= 1 << random.integers(8)
    verdict = verdict_or_none(io.BytesIO(content if seed % 4 else content[: seed % len(content)]))
    assert verdict is None or verdict.lower <= least_loss("fair") + 1e-7


HUGE = [10**6, 10**6]


@pytest.mark.parametrize(
    ("nodes", "reason"),
    [
        ([["exp", {}, [0], [2, 9]]] * 100_000, "too many nodes"),
        ([["broadcast", {"shape": [*HUGE, 2, 9]}, [0], [*HUGE, 2, 9]]], "too large"),
        ([["variable", {}, [], HUGE]], "not a sound"),
        ([["exp", {}, [10**4], [2, 9]]], "a later one"),
    ],
)
def test_too_much_work_is_refused_before_any_is_done(nodes, reason, monkeypatch):
    file = with_problem("fair", lambda problem: problem["nodes"].extend(nodes))
    monkeypatch.setattr(check.Graph, "values", lambda *_: pytest.fail("it was evaluated"))
    with pytest.raises(ValueError, match=reason):
        check.load(file)


def test_an_atom_of_a_later_release_is_named(monkeypatch):
    monkeypatch.delitem(check.ATOMS, "log")
    with pytest.raises(ValueError, match="'log' is unknown; a newer check"):
        check.load(Path(__file__).parents[1] / "samples/evidence/proof.npz")


def test_nor_is_deep_text_a_pickle_or_a_huge_array_opened():
    deep = np.frombuffer(b"[" * 200_000, np.uint8)
    lying = io.BytesIO()
    with zipfile.ZipFile(lying, "w") as archive, archive.open("problem.npy", "w") as entry:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
        np.lib.format.write_array_header_1_0(entry, header)
    for file in (packed({"problem": deep}), packed({"problem": np.array([{}])}), lying):
        with pytest.raises(ValueError, match="not a sound proof file"):
            check.load(file)
