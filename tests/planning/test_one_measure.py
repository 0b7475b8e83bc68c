"""Every tool judges a placement by the variant's own hit and objective."""

import json

import cvxpy as cp
import numpy as np
import pytest
from scipy.stats import poisson

import geocache_cvx as geo
from geocache_cvx import terms
from tests.cases import command, deployment, zipf

CITY = deployment(zipf(0.8, 12), [3, 1.5], [2, 3])
A, T = CITY.library.popularity, np.array([3, 1.5])
OLD, OTHER = np.outer([2, 3], np.ones(12) / 12), A[::-1]
FAR = {"a": geo.Poisson(mean=0.4), "b": geo.Poisson(mean=0.05)}
CLASSES = [
    terms.UserClass("near", share=0.2),
    terms.UserClass("far", share=0.8, coverage=FAR, popularity=OTHER),
]


def miss(b):
    return np.exp(-T @ b)


def hit(b):
    return 1 - A @ miss(b)


def by_class(b):
    return np.array([hit(b), 1 - OTHER @ np.exp(-np.array([0.4, 0.05]) @ b)])


def coded(b):
    n = np.arange(25)
    found = np.minimum(n[:, None, None] * b[0] + n[:, None] * b[1], 1)
    return poisson.pmf(n, 3) @ (found @ A) @ poisson.pmf(n, 1.5)


def worst_in_ball(b):
    order, moved = np.argsort(miss(b)), A.copy()
    moved[order] -= np.clip(0.1 - (np.cumsum(A[order]) - A[order]), 0, A[order])
    return moved @ miss(b) + 0.1 * miss(b).max()


# Each term with its hit and its objective.
OBJECTIVES = {
    "Miss": (terms.Miss(), hit, lambda b: 1 - hit(b)),
    "Delay": (
        terms.Delay({"a": 1, "b": 2}, origin=9),
        hit,
        lambda b: 1 + A @ np.exp(-3 * b[0]) + 7 * A @ miss(b),
    ),
    "AlphaFair": (terms.AlphaFair(0.5), hit, lambda b: 2 * A @ np.sqrt(1 - miss(b))),
    "MaxMin": (terms.MaxMin(), hit, lambda b: 1 - miss(b).max()),
    "ChangeCost": (
        terms.Miss() + terms.ChangeCost(OLD, costs=0.05),
        hit,
        lambda b: 1 - hit(b) + 0.05 * np.maximum(b - OLD, 0).sum(),
    ),
    "Scenarios": (terms.Scenarios([A, OTHER]), hit, lambda b: max(A @ miss(b), OTHER @ miss(b))),
    "L1Ball": (terms.L1Ball(0.2), hit, worst_in_ball),
    "StorageCost": (
        terms.Miss() + 0.1 * terms.StorageCost(),
        hit,
        lambda b: 1 - hit(b) + 0.1 * b.sum(),
    ),
    "UserClasses": (
        terms.UserClasses(CLASSES),
        lambda b: by_class(b) @ [0.2, 0.8],
        lambda b: 1 - by_class(b) @ [0.2, 0.8],
    ),
    "worst class": (
        terms.UserClasses(CLASSES, worst=True),
        lambda b: by_class(b).min(),
        lambda b: 1 - by_class(b).min(),
    ),
    "Coded": (terms.Coded(), coded, lambda b: 1 - coded(b)),
}
CONSTRAINTS = [  # each of which the top files break
    terms.HitFloor([11], 0.5),
    terms.HitTarget(0.65),
    terms.Pinned("a", [11]),
    terms.Barred("a", [0]),
    terms.ChangeLimit(OLD, limit=0.5),
    terms.Budget(limit=4),
]
TOP = np.array([np.arange(12) < 2, np.arange(12) < 3], float)
QUIET = {"jobs": 1, "progress": False}


@pytest.mark.slow
@pytest.mark.parametrize("name", OBJECTIVES)
def test_five_commands_agree_with_a_formula(name):
    term, hit_at, objective_at = OBJECTIVES[name]
    question = geo.Description(CITY, term)
    best = geo.solve(question)
    ranking = geo.compare(question, policies=["H1", "OPT"])
    rows = geo.sweep(question, {"tier.a.capacity": [2]}, policies=["OPT", "H1"], **QUIET)
    assert list(ranking.policies) == ["OPT", "H1"]
    for policy, b, row in zip(["OPT", "H1"], [best.placement, TOP], rows.itertuples(), strict=True):
        run = geo.simulate(question, b, requests=20_000, seed=3)
        told = [
            (ranking.policies[policy], ranking.objectives[policy]),
            (row.hit_probability, row.objective),
        ]
        told += [(run.expected_hit_probability, run.objective)]
        told += [(best.hit_probability, best.objective)] * (policy == "OPT")
        if name != "Coded":
            drawn = geo.place(question, b)
            told += [(drawn.expected_hit_probability, drawn.objective)]
        np.testing.assert_allclose(told, [(hit_at(b), objective_at(b))] * len(told), atol=1e-6)
        assert abs(run.hit_probability - hit_at(b)) < np.ptp(run.interval)  # four deviations


@pytest.mark.parametrize("term", CONSTRAINTS, ids=lambda term: term.kind)
def test_a_policy_that_breaks_a_constraint_is_marked(term):
    asked, broken = {"constraints": {"rule": term}}, ("constraint 'rule'",)
    ranking = geo.compare(CITY, policies=["H1", "OPT"], **asked)
    assert (list(ranking.policies), ranking.broken) == (["OPT", "H1"], {"H1": broken})
    rows = geo.sweep(CITY, {"tier.a.capacity": [2]}, policies=["OPT", "H1"], **asked, **QUIET)
    assert rows.status.tolist() == ["converged", "infeasible"]
    for tool in (geo.place, lambda *given, **more: geo.simulate(*given, requests=9, **more)):
        with pytest.warns(geo.InputWarning, match="breaks constraint 'rule'"):
            assert tool(CITY, TOP, **asked).broken == broken


def test_heuristics_heed_sizes_and_own_placements_are_ranked():
    city = deployment(geo.Library([6, 3, 1], sizes=[4, 1, 1]), [2, 1], [2, 1])
    mine = {"all": np.ones((2, 3)), "none": np.zeros((2, 3))}
    ranking = geo.compare(city, placements=mine)
    np.testing.assert_allclose(ranking.placements["H1"], [[0.25, 1, 0], [0, 1, 0]])
    for name in ranking.placements.keys() - mine.keys():
        np.testing.assert_allclose(ranking.placements[name] @ [4, 1, 1], [2, 1], rtol=1e-6)
    assert list(ranking.policies)[-2:] == ["none", "all"] and list(ranking.broken) == ["all"]


def test_a_formula_of_ones_own_needs_no_coverage(tmp_path):
    def own(m):
        return cp.Minimize(m.popularity @ cp.exp(-T @ m.placement))

    bare = geo.Deployment(CITY.library, [geo.Tier("a", 2), geo.Tier("b", 3)])
    best = geo.solve(bare, objective=own)
    assert best.proven and best.objective == pytest.approx(geo.oracles.exact(CITY).miss_probability)
    assert "hit probability" not in f"{best} {geo.solve(CITY, objective=own)}"
    assert "hit probability" not in str(geo.compare(bare, objective=own))
    best.save(tmp_path / "best.json")
    assert geo.Solution.load(tmp_path / "best.json").proven
    assert geo.verify(bare, objective=own, placement=best, solvers=["clarabel"]).ok


def floored(least):
    return geo.Description(CITY, None, {"floor": lambda m: m.hit[11] >= least})


@pytest.mark.slow
def test_a_sweep_over_a_function_runs_on_workers_and_notices_a_change(tmp_path):
    vary, out = {"least": [0.0, 0.9, 0.999]}, tmp_path / "rows.csv"
    rows = geo.sweep(floored, vary, jobs=2, progress=False, out=out)
    assert rows.status.tolist() == ["converged", "converged", "failed"]
    assert rows.hit_probability[1] == pytest.approx(geo.solve(floored(0.9)).hit_probability)
    assert geo.sweep(floored, vary, out=out, **QUIET).equals(rows)
    with pytest.raises(geo.InputError, match="another description"):
        geo.sweep(lambda least: floored(least / 2), vary, out=out, **QUIET)
    with pytest.raises(geo.InputError, match="does not fit"):
        geo.sweep(floored, {"most": [1]}, **QUIET)


def test_a_rerun_notices_a_changed_constant_in_a_term(tmp_path):
    def rerun(weight):
        objective = lambda m: cp.Minimize(weight * m.total_miss)  # noqa: E731
        geo.sweep(CITY, {"library.zipf": [1]}, objective=objective, out=tmp_path / "s.csv", **QUIET)

    rerun(2), rerun(2)
    with pytest.raises(geo.InputError, match="another description"):
        rerun(3)


FAIR = """import cvxpy as cp
print("hi")


def objective(m):
    return cp.Maximize(m.popularity @ cp.log(m.hit))
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["solve", "place", "simulate"])
def test_terms_from_a_file(name, write, monkeypatch, capsys):
    _, printed, _ = command(monkeypatch, capsys, name, "--terms", write(FAIR, "mine.py"), "--json")
    assert json.loads(printed)["objective"] == pytest.approx(-0.766694, abs=1e-6)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = 1\ndef objective(m:\n", "line 2: SyntaxError"),
        ("\n\nimport nothing_of_the_kind\n", "line 3: ModuleNotFoundError"),
        (
            "def objective(m):\n    x = 1\n    return m.hits\n",
            "line 3: the objective raised AttributeError",
        ),
        (FAIR.replace("Maximize", "Minimize"), "line 5: the objective is not convex"),
        (
            "import geocache_cvx as geo\nconstraints = [geo.terms.HitFloor(['x'], 1)]",
            "line 2: constraint",
        ),
    ],
)
def test_an_error_in_a_terms_file_names_its_line(code, message, write, monkeypatch, capsys):
    status, _, told = command(monkeypatch, capsys, "solve", "--terms", write(code, "mine.py"))
    assert status == 2 and f"mine.py, {message}" in told
