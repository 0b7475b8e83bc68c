"""Certificates: saved, checked without a solver, and of no use to a forger."""

import json
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import geocache_cvx as geo
from benchmarks import by_hand
from geocache_cvx import terms
from geocache_cvx.engine.outcome import Outcome
from geocache_cvx.solvers.settings import SolverSettings
from tests.cases import MACRO, PAPER, by_scipy, command, deployment, helped, table_miss, zipf

CITY = deployment(zipf(0.9, 8), [1.6, 0.8], [1.5, 3])
HELPED = helped(zipf(1, 4), MACRO, 2, [1, 2])
SCARCE = helped(zipf(1, 4), MACRO, 2, [0.5, 0.5])
ONE_PMF = deployment(zipf(1, 6), [geo.Pmf([0.1, 0.3, 0.2, 0.4])], [2])


def fair(m):
    return cp.Maximize(m.popularity @ cp.log(m.hit))


def own_level(m):
    level = cp.Variable()
    return [cp.Minimize(m.total_miss - 0.4 * level), m.hit >= level, level <= 5]


def tied_tangents(m):
    x = m.intensity[:-1] + 0.5 * m.intensity[1:]
    if not hasattr(m, "by_tangents"):
        return cp.Minimize(m.popularity[:-1] @ cp.inv_pos(x + 0.5))
    delay = m.by_tangents(x, lambda x: (1 / (x[0] + 0.5), -1 / (x + 0.5) ** 2))
    return cp.Minimize(m.popularity[:-1] @ delay)


def spectral(m):
    return cp.Minimize(m.total_miss + 0.1 * cp.sigma_max(m.placement))


OBJECTIVES = {
    "fair": fair,
    "floor": lambda m: [cp.Minimize(m.total_miss), m.hit >= 0.4, m.storage[0] == 1.2],
    "worst": lambda m: cp.Minimize(cp.max(cp.multiply(m.popularity, m.miss))),
    "own level": own_level,
    "cones": lambda m: cp.Minimize(cp.exp(m.total_miss) + 0.01 * cp.power(m.storage[1], np.e)),
    "tangents": tied_tangents,
    "spectral": spectral,
}
QUESTIONS = {
    "paper": (CITY, None),
    "one pmf": (ONE_PMF, None),
    "not convex": (HELPED, None),
    "not convex, fair": (SCARCE, lambda m: cp.Minimize(m.total_miss + 0.2 * cp.max(m.miss))),
    **{name: (CITY, objective) for name, objective in OBJECTIVES.items()},
}
TOLERANCES = {"not convex, fair": 1e-3}  # its tree would take long to close


@cache
def solved(name):
    city, objective = QUESTIONS[name]
    return geo.solve(city, objective=objective, tolerance=TOLERANCES.get(name, 1e-6))


@cache
def least_loss(name):
    """By a route that shares nothing with the package; and -1 if the objective is a gain."""
    city, objective = QUESTIONS[name]
    if city is CITY:
        problem = by_hand.problem(city, objective, [])
        sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
        return sense * by_hand.solved(problem), sense
    starts = np.random.default_rng(0).uniform(0, 0.5, (6, *city.shape))
    if objective is None:
        return min(by_scipy(city, lambda b, z: table_miss(city, b), start=b) for b in starts), 1
    alone = helped([1], MACRO, 2, [1, 1])

    def slacks(b, z):
        return z[0] - np.array([table_miss(alone, column[:, None]) for column in b.T])

    losses = (
        by_scipy(city, lambda b, z: table_miss(city, b) + 0.2 * z[0], slacks, extra=1, start=b)
        for b in starts
    )
    return min(losses), 1


def checked(name, solution):
    city, objective = QUESTIONS[name]
    tolerance = TOLERANCES.get(name, 1e-6)
    return geo.check_proof(city, solution, objective=objective, tolerance=tolerance)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in TOLERANCES)) for name in QUESTIONS],
)
def test_a_saved_certificate_gives_its_bound_without_a_solver(name, tmp_path, monkeypatch):
    best, (least, sense) = solved(name), least_loss(name)
    best.save(tmp_path / "best.json")
    saved = geo.Solution.load(tmp_path / "best.json")
    assert saved.certificate == best.certificate
    monkeypatch.delattr(SolverSettings, "run")
    monkeypatch.delattr(cp.Problem, "solve")
    found = checked(name, saved)
    assert found.feasible and found.proven == best.proven == bool(found)
    assert best.proven or "not convex" in name
    assert sense * found.objective == pytest.approx(least, rel=TOLERANCES.get(name, 2e-6))
    assert found.bound == pytest.approx(
        best.bound, rel=TOLERANCES.get(name, 1e-6 if best.proven else 1e-3)
    )


@np.errstate(all="ignore")
def damaged(array, kind, random):
    noise = random.standard_normal(array.shape)
    return {
        "nudged": array * (1 + 1e-7 * noise),
        "shaken": array * (1 + 0.3 * noise),
        "scaled": array * 10.0 ** random.integers(-12, 13),
        "lifted": array + 10.0 ** random.integers(0, 16),
        "random": noise * 10.0 ** random.integers(-3, 4),
        "negated": -array,
        "shuffled": random.permuted(array) if array.ndim else array,
        "one entry": np.where(noise == noise.max(initial=0), 3 * array + 1, array),
        "zero": 0 * array,
        "not finite": np.where(noise > 1, random.choice([np.nan, np.inf, -np.inf, 1e300]), array),
        "shorter": array.ravel()[1:],
    }[kind] + np.zeros(())


KINDS = ["nudged", "shaken", "scaled", "lifted", "random", "negated", "shuffled", "one entry"]
KINDS += ["zero", "not finite", "shorter"]
FIELDS = ["multipliers", "evidence"] * 4 + [
    "scales",
    "variables",
    "tangent_points",
    "leaves",
    "form",
]


def forged(certificate, field, kind, seed):
    random, part = np.random.default_rng(seed), getattr(certificate, field)
    if field == "form":
        return replace(
            certificate,
            form=random.choice(["conic, by file", "conic, whole", "direct", "prices", ""]),
        )
    if field == "evidence":
        chosen = [name for name in part or {} if random.random() < 0.5]
        changed = {name: damaged(part[name], kind, random) for name in chosen}
        return replace(certificate, evidence={**(part or {}), **changed})
    if isinstance(part, tuple):
        return replace(
            certificate, **{field: tuple(np.asarray(damaged(x, kind, random)) for x in part)}
        )
    return replace(certificate, **{field: damaged(part, kind, random)})


def assert_true_bound(name, certificate):
    least, sense = least_loss(name)
    # A poor placement hides nothing: no contradiction with it can withdraw a false bound.
    poor = np.full_like(solved(name).placement, 0.01)
    found = checked(name, replace(solved(name), placement=poor, certificate=certificate))
    assert not found.proven
    assert found.bound is None or sense * found.bound <= least + 1e-7


FORGERIES = {
    "name": st.sampled_from(list(QUESTIONS)),
    "field": st.sampled_from(FIELDS),
    "kind": st.sampled_from(KINDS),
    "seed": st.integers(0, 10**6),
}


@pytest.mark.slow
@settings(max_examples=120)
@given(**FORGERIES)
def test_a_damaged_certificate_never_gives_a_false_bound(name, field, kind, seed):
    assert_true_bound(name, forged(solved(name).certificate, field, kind, seed))


@pytest.mark.slow
@settings(max_examples=1500)
@given(**FORGERIES)
def test_nor_do_many_more(name, field, kind, seed):
    assert_true_bound(name, forged(solved(name).certificate, field, kind, seed))


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
def test_nor_does_the_certificate_of_another_question(name):
    for other in QUESTIONS:
        assert_true_bound(name, solved(other).certificate)
    city, objective = QUESTIONS[name]
    poorer = replace(
        city, tiers=[replace(tier, capacity=0.98 * tier.capacity) for tier in city.tiers]
    )
    assert_true_bound(name, geo.solve(poorer, objective=objective, tolerance=3e-2).certificate)


@pytest.mark.parametrize("name", ["paper", "fair", "own level"])
def test_what_a_solution_says_of_itself_is_ignored(name):
    best = solved(name)
    assert checked(name, replace(best, proven=False, bound=None, objective=7.0)).proven
    worse = checked(name, replace(best, placement=0.99 * best.placement))
    assert not worse.proven and worse.bound == pytest.approx(best.bound, rel=1e-6)
    overfilled = checked(name, replace(best, placement=np.minimum(1.001 * best.placement, 1)))
    assert not (overfilled.feasible or overfilled.proven)
    assert "breaks the capacity of tier" in str(overfilled)


def test_a_constraint_that_was_not_solved_is_seen_to_be_broken():
    found = geo.check_proof(
        CITY, solved("fair"), objective=fair, constraints={"mine": lambda m: m.hit >= 0.9}
    )
    assert (found.feasible, found.proven, found.broken) == (False, False, ("constraint 'mine'",))


def test_a_variable_outside_its_own_limits_is_not_feasible():
    def objective(m):
        return cp.Minimize(m.total_miss + cp.Variable(name="spare", nonneg=True))

    best = geo.solve(CITY, objective=objective)
    assert geo.check_proof(CITY, best, objective=objective).proven
    cheat = replace(best, variables={"spare": -1e-3}, placement=0.99 * best.placement)
    assert not geo.check_proof(CITY, cheat, objective=objective).feasible


@pytest.mark.parametrize("constraints", [None, [terms.HitFloor([7], 0.3)]])
def test_one_tier_is_proven_only_for_its_own_question(constraints):
    best = geo.TierModel(CITY, "b", constraints=constraints).solve()
    assert geo.check_proof(CITY, best, constraints=constraints, tier="b").proven
    assert not geo.check_proof(CITY, best, constraints=constraints).proven


@pytest.mark.parametrize("method", ["conic", "analytic"])
@pytest.mark.parametrize("capacities", [[0, 2], [8, 2], [9, 0], [0, 0], [8, 8]])
@pytest.mark.parametrize("law", [1.2, 0, geo.Pmf([0.2, 0.5, 0.3])])
def test_tiers_with_nothing_to_decide(law, capacities, method):
    city = deployment([5, 4, 4, 3, 0, 1, 2, 0], [law, 2], capacities)
    assert geo.check_proof(city, geo.solve(city, method=method)).proven


def test_a_long_certificate_is_packed(tmp_path):
    city = deployment(zipf(0.8, 12_000), [2], [900])

    def objective(m):
        short = cp.Variable(12_000, nonneg=True)
        return [cp.Minimize(m.total_miss + cp.sum(short) / 9000), m.hit + short >= 0.05]

    geo.solve(city, objective=objective).save(tmp_path / "best.json")
    assert (
        "float64" in json.loads((tmp_path / "best.json").read_text())["certificate"]["variables"][0]
    )
    assert geo.check_proof(city, geo.Solution.load(tmp_path / "best.json"), objective=objective)


@pytest.mark.filterwarnings("ignore::geocache_cvx.InputWarning")
def test_the_order_of_a_files_keys_does_not_matter(tmp_path):
    city = replace(CITY, tiers=CITY.tiers[::-1])
    record = geo.solve(city).to_dict()
    (tmp_path / "sorted.json").write_text(json.dumps(record, sort_keys=True))
    assert geo.check_proof(city, geo.Solution.load(tmp_path / "sorted.json")).proven


def test_the_command(tmp_path, monkeypatch, capsys):
    path = tmp_path / "best.json"
    geo.solve(geo.example("paper")).save(path)
    status, out, _ = command(monkeypatch, capsys, "check-proof", path, "--json")
    assert status == 0 and json.loads(out)["bound"] == pytest.approx(0.387479, abs=1e-6)

    record = json.loads(path.read_text())
    record["certificate"]["multipliers"][0] *= 1.1
    path.write_text(json.dumps(record))
    status, out, _ = command(monkeypatch, capsys, "check-proof", path)
    assert status == 1 and out.endswith("NOT proven.\n")

    record["certificate"]["multipliers"] = "many"
    path.write_text(json.dumps(record))
    status, _, err = command(monkeypatch, capsys, "check-proof", path)
    assert status == 2 and "is damaged" in err
    assert command(monkeypatch, capsys, "check-proof", path, subject=())[0] == 2


def test_nothing_takes_the_searchs_word(monkeypatch):
    def boastful(self, certificate, lower, honest=Outcome.with_bound):
        evidence = {name: 1.2 * part for name, part in certificate.evidence.items()}
        return honest(self, replace(certificate, evidence=evidence), lower)

    monkeypatch.setattr(Outcome, "with_bound", boastful)
    assert not geo.solve(PAPER, objective=fair).proven
    assert not geo.verify(PAPER, objective=fair, solvers=["clarabel"]).ok
