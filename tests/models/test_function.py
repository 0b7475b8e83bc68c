"""`geo.function`, and formulas that turn out to be concave, against SciPy and closed forms."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy import special
from scipy.optimize import brentq, minimize, minimize_scalar

import geocache_cvx as geo
from benchmarks import functions, printed
from benchmarks.functions import RandomFunction, mean_of
from geocache_cvx.proofs import check
from tests.cases import deployment, zipf

ONE = printed.one_tier(10)
TWO = geo.Deployment(ONE.library, [geo.Tier("a", 2), geo.Tier("b", 1)])
A = ONE.library.popularity
RATES = np.linspace(1, 5, 10)

erf = geo.function(special.erf, on=(0, 3))
erf_at_rate = geo.function(lambda b, rate: special.erf(rate * b), on=[(0, 1), (1, 5)])
erfi = geo.function(special.erfi, on=(0, 1))
arctan = geo.function(np.arctan, on=(0, 2))
root = geo.function(np.sqrt, on=(0, 1))
kinked = geo.function(lambda b: np.minimum(3 * b, 0.4 + b), on=(0, 1))
of_both = geo.function(lambda x, y: special.erf(x + 2 * y) - 0.1 * x**2, on=[(0, 1), (0, 1)])


def most_by_scipy(city, gain):
    """Of a concave `gain`, so one start does."""
    room = np.array([tier.capacity for tier in city.tiers])
    found = minimize(
        lambda x: -gain(x.reshape(city.shape).clip(0, 1)),
        np.full(np.prod(city.shape), 0.05),
        method="SLSQP",
        bounds=[(0, 1)] * np.prod(city.shape),
        constraints={"type": "ineq", "fun": lambda x: room - x.reshape(city.shape).sum(axis=1)},
        options={"ftol": 1e-13, "maxiter": 400},
    )
    return -found.fun


@pytest.mark.parametrize("f", functions.KNOWN)
@pytest.mark.parametrize("size", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_known_answers(f, size):
    city = printed.one_tier(functions.SIZES[size])
    best = geo.solve(city, objective=mean_of(f))
    assert best.objective == pytest.approx(functions.KNOWN[f][size], abs=2e-6)
    assert best.objective_gap < 1e-5
    assert best.objective == pytest.approx(city.library.popularity @ f(best.placement[0]), 1e-12)


@pytest.mark.parametrize(
    ("city", "gain"),
    [
        pytest.param(ONE, lambda b: A @ erf(2 * b[0]), id="of the placement"),
        pytest.param(TWO, lambda b: A @ arctan(b[0] + b[1]), id="of a sum of tiers"),
        pytest.param(ONE, lambda b: A @ erf_at_rate(b[0], RATES), id="with data for each file"),
        pytest.param(ONE, lambda b: A @ erf(2 * b[0]) - 0.2 * erfi(b[0].sum()), id="of a total"),
        pytest.param(ONE, lambda b: arctan(A @ erf(b[0])), id="of itself"),
        pytest.param(ONE, lambda b: A @ root(b[0]), id="steep at 0"),
        pytest.param(ONE, lambda b: A @ kinked(b[0]), id="with a kink"),
        pytest.param(TWO, lambda b: A @ of_both(b[0], b[1]), id="of two tiers"),
    ],
)
def test_a_concave_function_needs_no_mark(city, gain):
    def objective(m):
        return cp.Maximize(gain(m.placement))

    best = geo.solve(city, objective=objective)
    checked = geo.check_proof(city, best, objective=objective)
    assert best.proven and checked.proven
    assert best.objective == pytest.approx(most_by_scipy(city, gain), rel=2e-6)
    assert best.objective == pytest.approx(gain(best.placement), rel=1e-12)
    assert "assumes" in " ".join(best.notes) and "assumes" in " ".join(checked.notes)


def test_a_function_with_a_flat_tail_is_proven_on_many_files():
    city = printed.one_tier(10_000).with_capacities([2000])
    rates = np.random.default_rng(0).uniform(1, 5, 10_000)
    best = geo.solve(
        city, objective=lambda m: cp.Maximize(m.popularity @ erf_at_rate(m.placement[0], rates))
    )

    def at(price):  # where the slope of erf meets the price
        squares = np.log(2 / np.sqrt(np.pi) * city.library.popularity * rates / price)
        return np.minimum(np.sqrt(squares.clip(0)) / rates, 1)

    b = at(brentq(lambda price: at(price).sum() - 2000, 1e-9, 1, xtol=1e-18))
    assert best.proven
    assert best.objective == pytest.approx(city.library.popularity @ special.erf(rates * b), 1e-6)


def test_the_range_is_a_constraint_and_a_note_says_when_it_binds():
    log = geo.function(np.log, on=(0.05, 0.8))
    best = geo.solve(ONE, objective=lambda m: cp.Maximize(A @ log(m.placement[0])))
    b = np.maximum(0.05, A / brentq(lambda price: np.maximum(0.05, A / price).sum() - 1, 0.5, 9))
    assert best.proven and best.objective == pytest.approx(A @ np.log(b), rel=1e-6)
    assert any("at an end of the range" in note for note in best.notes)


def test_the_lone_checker_confirms_a_concave_function(tmp_path):
    def objective(m):
        return cp.Maximize(A @ erf(2 * m.placement[0]))

    best = geo.solve(ONE, objective=objective)
    geo.check_proof(ONE, best, objective=objective).save(tmp_path / "proof.npz")
    ran = subprocess.run(
        [sys.executable, "-I", check.__file__, tmp_path / "proof.npz"],
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0 and "polyline" in ran.stdout
    assert "stands_for='-erf(x)'" in ran.stdout


def test_noise_in_the_function_is_charged_to_the_bound():
    def noisy(b):
        return np.sqrt(b + 0.1) + 1e-8 * np.sin(1e7 * b)

    best = geo.solve(ONE, objective=mean_of(noisy))
    smooth = most_by_scipy(ONE, lambda b: A @ np.sqrt(b[0] + 0.1))
    assert best.proven
    assert best.bound >= smooth + 1e-8  # which a crest beside each file's optimum reaches


@pytest.mark.parametrize("seeds", [(3, 5), pytest.param(range(6, 22), marks=pytest.mark.slow)])
def test_no_bound_on_a_random_function_is_passed(seeds):
    for f in map(RandomFunction, seeds):
        best = geo.solve(f.city, objective=mean_of(f), time_limit=2)
        rounding = 1e-12 * np.abs(f.factors).max()
        assert best.bound is None or best.bound >= f.by_scipy(starts=4) - rounding
        assert best.objective == pytest.approx(f.value(best.placement[0]), abs=rounding)


def in_reach(angle, cos=np.cos, exp=np.exp):
    return 2.5 * np.pi * cos(angle) ** 2 / (1 + 9.61 * exp(-0.16 * (180 / np.pi * angle - 9.61)))


def by_the_angle(m):
    angle = cp.Variable(bounds=[0.05, 1.2], name="angle")
    mean = in_reach(angle, cp.nlp.cos, cp.exp)
    return cp.Maximize(m.popularity @ (1 - cp.exp(-mean * m.placement[0])))


def by_the_height(m):
    height = cp.Variable(bounds=[10, 500], name="height")
    mean = geo.function(lambda h: in_reach(np.arctan(h / 200)), on=(10, 500))(height)
    return cp.Maximize(m.popularity @ (1 - cp.exp(-mean * m.placement[0])))


def by_both(m):
    height = cp.Variable(bounds=[10, 500], name="height")
    hit = geo.function(
        lambda b, h: 1 - np.exp(-b * in_reach(np.arctan(h / 200))), on=[(0, 1), (10, 500)]
    )
    return cp.Maximize(m.popularity @ hit(m.placement[0], height))


@pytest.mark.parametrize(
    "term",
    [
        by_the_height,
        pytest.param(by_both, marks=pytest.mark.slow),
        pytest.param(
            by_the_angle,
            marks=[
                pytest.mark.slow,
                pytest.mark.skipif(not hasattr(cp, "nlp"), reason="old cvxpy"),
            ],
        ),
    ],
)
def test_a_drone_flies_where_most_stations_are_in_reach(term):
    found = minimize_scalar(lambda x: -in_reach(x), bounds=(0.05, 1.2), options={"xatol": 1e-9})
    exact = geo.oracles.exact(deployment(ONE.library, [-found.fun], [1])).hit_probability
    best = geo.solve(ONE, objective=geo.nonconvex(term))
    assert best.proven and best.objective == pytest.approx(exact, rel=1e-6)
    ((name, value),) = best.variables.items()
    angle = value if name == "angle" else np.arctan(value / 200)
    assert angle == pytest.approx(found.x, abs=2e-3) and f"\n{name} " in str(best)


def test_four_moving_arguments_get_a_local_answer_that_says_so():
    f = geo.function(lambda w, x, y, z: np.tanh(w + 2 * x + y * z), on=[(0, 1)] * 4)
    city = geo.Deployment(zipf(0.8, 3), [geo.Tier(name, 1) for name in "wxyz"])
    term = geo.nonconvex(
        lambda m: cp.Maximize(m.popularity @ f(*(m.placement[k] for k in range(4))))
    )
    best = geo.solve(city, objective=term)
    assert best.bound is None and "too many arguments" in best.notes[0]
    assert best.objective == pytest.approx(city.library.popularity @ f(*best.placement))
    assert best.objective > np.tanh(1 + 1 / 9)  # an even spread


def test_a_marked_formula_that_is_concave_takes_the_convex_route(tmp_path):
    term = geo.nonconvex(printed.success)
    best = geo.solve(printed.one_tier(100), objective=term)
    assert best.proven and best.objective == pytest.approx(0.3413476, abs=1e-7)
    assert not best.certificate.leaves and "is concave" in best.notes[0]
    geo.check_proof(printed.one_tier(100), best, objective=term).save(tmp_path / "proof.npz")
    assert check.main([str(tmp_path / "proof.npz")]) == 0


def test_a_narrow_bump_in_a_marked_formula_is_not_taken_for_concave():
    def gain(b, exp=np.exp):
        return b / (0.4 * b + 0.9) + 0.3 * exp(-1e7 * (b - 0.3037) ** 2)

    city = deployment(zipf(0, 2), [1], [0.7])
    term = geo.nonconvex(lambda m: cp.Maximize(cp.sum(gain(m.placement[0], cp.exp))))
    assert geo.solve(city, objective=term).bound >= 2 * gain(0.3037)


def test_on_numbers_it_gives_numbers_and_it_can_be_pickled():
    assert erf(0.5) == special.erf(0.5) and erf_at_rate(0.1, RATES).shape == (10,)
    assert pickle.loads(pickle.dumps(erf))(0.5) == special.erf(0.5)


@pytest.mark.slow
def test_a_sweep_notices_another_function(tmp_path):
    def swept(f):
        grid = {"tier.cells.capacity": [1, 2]}
        return geo.sweep(ONE, grid, objective=mean_of(f), out=tmp_path / "rows.csv", progress=False)

    assert swept(functions.erfcx).objective.equals(swept(functions.erfcx).objective)
    with pytest.raises(geo.InputError):
        swept(functions.ratio)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda b: 1.0 * (b > 0.37), r"jumps or has a pole at .*\(0.37\)"),
        (lambda b: np.sqrt(b) + 1e-3 * (b > 0.71), r"jumps .*\(0.71\)"),
        (lambda b: np.tan(2 * b), r"pole at .*\(0.785398"),
        (lambda b: np.tan(2 * b) ** 2, r"pole at .*\(0.785398"),
        (lambda b: np.sqrt(b - 0.2), r"\(0\) is nan"),
        (np.log, r"log\(0\) is -inf"),
        (np.sum, r"sum must return a real number for each entry.*shape \(\)"),
        (lambda b: b + 0j, "must return a real number"),
        (lambda b: max(b, 0.5), "raised ValueError.*np.vectorize"),
    ],
)
def test_a_fault_of_the_function_is_named_with_its_place(f, message):
    with pytest.raises(geo.InputError, match=message):
        geo.solve(ONE, objective=mean_of(f))


@pytest.mark.parametrize("on", [(1, 0), (0, np.inf), (0, 1, 2), "all", [], (0, np.nan)])
def test_a_range_must_be_one(on):
    with pytest.raises(geo.InputError, match=r"^on "):
        geo.function(np.sin, on=on)


@pytest.mark.parametrize(
    ("gain", "message"),
    [
        (lambda b: A @ special.erfcx(b), "geo.function"),
        (lambda b: A @ np.arctan(b), "geo.function"),
        (lambda b: A @ (b * cp.exp(-b)), "inner product.*cp.multiply"),
        (lambda b: A @ erf(b, b), "a range for 1 arguments, not 2"),
        (lambda b: A @ erf_at_rate(b, 7), "argument 2 .* is 7, outside"),
        (lambda b: A @ geo.function(functions.arctan, on=(0, 1))(b), "could not be shown convex"),
        (lambda b: A @ geo.function(lambda x: 2 * x, on=(0, 1))(b), "is straight"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_slip_gets_advice(gain, message):
    with pytest.raises(geo.GeocacheError, match=f"(?s){message}"):
        geo.solve(ONE, objective=lambda m: cp.Maximize(gain(m.placement[0])))


def test_an_inner_product_by_a_star_is_warned_of_and_noted():
    with pytest.warns(geo.InputWarning, match="cp.multiply"):
        best = geo.solve(ONE, objective=lambda m: cp.Maximize(A * m.placement[0]))
    assert any("inner product" in note for note in best.notes)
