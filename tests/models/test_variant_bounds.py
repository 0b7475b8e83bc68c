import json

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import hyp2f1

import geocache_cvx as geo
from benchmarks import variants
from benchmarks.forms import FORMS, random_variant
from geocache_cvx import terms
from geocache_cvx.engine import thresholds
from geocache_cvx.solvers import backends
from tests.cases import KNOWN_MISSES, PAPER, deployment, zipf

HUNDRED = deployment(zipf(0.8, 100), [1], [10])


def fair(m):
    return cp.Maximize(m.popularity @ cp.log(m.hit))


def sinr(threshold_db):
    """The miss under interference as an objective, and its optimal placement by water-filling."""
    tau = 10 ** (threshold_db / 10)
    v = np.sqrt(tau) * np.pi / 2
    w = 1 - v + tau * hyp2f1(1, 0.5, 1.5, -tau)

    def objective(m):
        miss = cp.square(cp.pos(1 - 1 / w + v / w * cp.inv_pos(w * m.placement[0] + v)))
        return cp.Minimize(m.popularity @ miss)

    a, grid = HUNDRED.library.popularity, np.linspace(0, 1, 10_001)
    gain = 2 * (1 - grid / (w * grid + v)) * v / (w * grid + v) ** 2

    def at(price):
        return np.interp(price / a, gain[::-1], grid[::-1])

    b = at(brentq(lambda price: at(price).sum() - 10, 1e-12, 1, xtol=1e-18))
    return objective, b, float(a @ (1 - b / (w * b + v)) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("threshold_db", [20, 25, 30])
def test_a_badly_scaled_formula_is_solved_and_its_closed_form_accepted(threshold_db):
    objective, b, least = sinr(threshold_db)
    best = geo.solve(HUNDRED, objective=objective)
    assert best.proven and best.bound <= least + 1e-9
    assert best.objective == pytest.approx(least, rel=1e-6)
    assert threshold_db != 25 or 1 - least == pytest.approx(0.03081741, abs=1e-8)
    question = {"objective": objective, "solvers": ["clarabel"]}
    assert geo.verify(HUNDRED, closed_form=lambda city: [b], **question).ok
    assert not geo.verify(HUNDRED, closed_form=lambda city: [[0.1] * 100], **question).ok


@pytest.mark.parametrize(
    "objective",
    [
        terms.AlphaFair(1.0001),
        terms.AlphaFair(0.9999),
        lambda m: cp.Maximize(m.popularity @ cp.power(m.hit, 1e-4)),
        lambda m: cp.Minimize(m.popularity @ cp.power(m.hit, -1e-4)),
    ],
)
def test_an_exponent_is_not_rounded(objective):
    best = geo.solve(PAPER, objective=objective)
    assert best.proven and best.hit_probability == pytest.approx(0.5595, abs=1e-4)


def test_a_tiny_miss_written_by_hand(solver):
    city, least = KNOWN_MISSES["tiny miss"]
    best = geo.solve(
        city, objective=lambda m: cp.Minimize(m.popularity @ cp.exp(-m.intensity)), solver=solver
    )
    assert best.proven and best.objective == pytest.approx(least, rel=1e-6, abs=0)


def test_by_tangents_refuses_a_function_that_is_not_convex():
    def wavy(x):
        return 1 + np.cos(6 * x[0]), -6 * np.sin(6 * x)

    with pytest.raises(geo.NotConvexError, match="tangent at"):
        geo.solve(
            HUNDRED, objective=lambda m: cp.Minimize(cp.sum(m.by_tangents(m.placement, wavy)))
        )


def test_at_a_time_limit_the_top_files_are_not_beaten_and_the_obstacle_is_named():
    files, rng = 3000, np.random.default_rng(0)
    where = np.repeat(np.arange(files), 4), rng.integers(files, size=4 * files)
    related = sparse.eye_array(files) + sparse.csr_array(
        (np.full(4 * files, 0.5), where), (files,) * 2
    )
    city = deployment(zipf(0.8, files), [3], [300])
    best = geo.solve(
        city,
        objective=lambda m: cp.Minimize(m.popularity @ cp.exp(-related @ m.intensity)),
        time_limit=0.01,
    )
    top = city.library.popularity @ np.exp(-related @ (3.0 * (np.arange(files) < 300)))
    assert (best.status, best.proven) == ("feasible", False) and best.objective <= top + 1e-12
    assert "the objective ties them in" in str(best) and "time limit" in str(best)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(FORMS)), ids=FORMS)
def test_the_bound_meets_the_model_typed_by_hand(seed):
    variant = random_variant(seed, 210, 300)
    best, (optimum, sense) = variant.solved(), variant.by_hand()
    assert optimum is not None, "plain cvxpy cannot solve this form, so it is no reference"
    assert best.proven and best.objective == pytest.approx(optimum, rel=2e-6)
    assert sense * (best.bound - optimum) <= 2e-7 * abs(optimum)
    assert not best.notes


@pytest.mark.parametrize("iterations", [2, 5, 8])
def test_a_solver_stopped_early_leaves_a_wider_and_true_gap(iterations, monkeypatch):
    optimum = geo.solve(PAPER, objective=fair).objective
    hasty = backends.Backend("clarabel", options={"max_iter": iterations})
    monkeypatch.setattr(backends, "BACKENDS", (hasty,))
    monkeypatch.setattr(thresholds, "LARGEST_COUPLING", 0)  # or the Newton method would step in
    best = geo.solve(PAPER, objective=fair, solver="clarabel")
    assert best.objective <= optimum <= best.bound
    assert (best.status, best.proven) == ("feasible", False)


@pytest.mark.parametrize("name", variants.OPTIMA)
def test_plain_functions_at_100_000_shuffled_files(name):
    best = geo.solve(**variants.row(name, 100_000))
    assert best.proven and best.attempts[0].groups < 3000
    assert best.objective == pytest.approx(variants.OPTIMA[name][0], abs=1e-6)


def test_the_proof_is_printed_and_saved(tmp_path):
    best = geo.solve(PAPER, objective=fair)
    assert best.objective_gap == pytest.approx(best.bound - best.objective, abs=1e-15)
    assert str(best).splitlines()[0].split() == ["answer", "proven", "optimal"]
    best.save(tmp_path / "best.json")
    for record in (
        vars(geo.Solution.load(tmp_path / "best.json")),
        json.loads(json.dumps(best.to_dict())),
    ):
        assert (record["bound"], record["proven"]) == (best.bound, True)


def test_one_file_in_two_tiers():
    city = deployment([1], [2, 1], [0.3, 0.5])
    best = geo.solve(
        city, objective=lambda m: cp.Minimize(m.total_miss + 0.05 * cp.sum(m.placement))
    )
    assert best.proven and best.objective == pytest.approx(np.exp(-1.1) + 0.04)


def test_the_square_of_bytes_is_that_of_gigabytes():
    def least(unit):
        city = deployment(
            geo.Library([5, 3, 2, 1], sizes=np.multiply([1, 4, 0.2, 70], unit)), [2, 1], [None] * 2
        )
        best = geo.solve(
            city,
            objective=lambda m: cp.Minimize(cp.sum_squares(m.storage)),
            constraints=[terms.HitTarget(0.7)],
        )
        assert best.proven
        return best.objective / unit**2

    assert least(1e9) == pytest.approx(least(1), rel=2e-6)


def test_any_feasible_placement_answers_a_question_of_feasibility():
    asked = {"objective": lambda m: [cp.Minimize(0), [m.hit[99] >= 0.3]]}
    assert geo.solve(PAPER, **asked).proven and geo.verify(PAPER, **asked).ok
