"""Duality on a rewritten problem, where `check.py` cannot serve. Each test tempts it."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse

from geocache_cvx.network.curves import Polynomial
from geocache_cvx.separable import functions
from geocache_cvx.separable.block_problem import BlockProblem
from geocache_cvx.separable.conic import Cones, ConicForm
from geocache_cvx.separable.duality import priced
from geocache_cvx.separable.formulas import Applied, Coordinate, Formula, Shared
from geocache_cvx.separable.least_cost import least_cost
from geocache_cvx.separable.separable import DenseSum, LocalConstraint, Separable

X, Z = Coordinate(0), Shared(0)
MISS = Applied(functions.Exp(), (Formula({X: -1.0}),))
NONE = -np.inf


def problem(
    totals,
    costs,
    rows=(),
    sides=(),
    *,
    cones=None,
    files=1,
    box=(0, 1),
    rules=(),
    shared=(),
    offset=0.0,
):
    """Minimise costs . u with rows @ u <= sides. u is `totals`, `shared`, and any others."""
    sums = [DenseSum(node, row, 1.0) for row, node in enumerate(totals)]
    low, high = np.array([box], float).T
    separable = Separable(files, low, high, np.array(shared, float), len(sums), sums, rules)
    cones = cones or [Cones("nonneg", np.arange(len(sides))[None])]
    matrix = sparse.csr_array(np.reshape(rows, (len(sides), len(costs))).astype(float))
    form = ConicForm(np.array(costs, float), offset, matrix, np.array(sides, float), cones)
    inputs = np.arange(len(sums)), len(sums) + np.arange(len(shared))
    return BlockProblem(separable, form, *inputs, np.zeros(len(costs)))


def cut(x, shared=(), multipliers=()):
    listed = {"x": x, "shared": shared, "multipliers": multipliers}
    return {f"files/{name}": np.array(part, float) for name, part in listed.items()}


def bound(posed, duals, evidence):
    if (coupling := priced(posed, np.array(duals, float))) is None:
        return NONE
    prices = coupling.prices[posed.totals], coupling.prices[posed.shared]
    paid = least_cost(posed.separable, *prices, evidence)
    return posed.coupling.offset + (coupling.constant + paid)


HALF_FULL = problem([MISS, X], [1, 0], [[0, 1]], [0.5])  # min exp(-x) with x <= 0.5


def test_the_right_price_and_tangent_give_the_optimum():
    least = np.exp(-0.5)
    assert least - 1e-10 < bound(HALF_FULL, [least], cut(0.5)) <= least


def test_a_tangent_elsewhere_is_followed_to_the_side_of_the_box():
    assert bound(HALF_FULL, [0], cut(0.0)) == pytest.approx(0, abs=1e-13)
    assert bound(HALF_FULL, [1], cut(1.0)) == pytest.approx(2 / np.e - 0.5)


def test_a_negative_price_is_not_taken():
    roomy = problem([X], [1], [[1]], [5])
    assert bound(roomy, [-1], cut(0.0)) <= 0


@pytest.mark.parametrize("duals", [[], [1, 1], [np.nan], [np.inf], [-np.inf]])
def test_malformed_multipliers_give_no_bound(duals):
    assert bound(HALF_FULL, duals, cut(0.5)) == NONE


def test_multipliers_that_overflow_give_no_bound():
    posed = problem([X], [0, -1], [[0, 1e10], [0, -1e10]], [0, 1])
    assert bound(posed, [1e300, 0], cut(0.0)) == NONE


@pytest.mark.parametrize("cost", [-1, -1e-12, -1e-200])
def test_an_auxiliary_unknown_may_keep_no_cost_however_small(cost):
    assert bound(problem([X], [1, cost], [[0, -1]], [0]), [0], cut(0.0)) == NONE


def test_a_cost_counts_as_cancelled_only_to_nine_digits():
    capped = problem([X], [0, -1e-9], [[0, 1]], [1e9])  # the least is -1
    assert bound(capped, [1e-9], cut(0.0)) == pytest.approx(-1)
    assert bound(capped, [1e-9 * (1 - 1e-7)], cut(0.0)) == NONE


def test_huge_multipliers_that_cancel_gain_nothing():
    pinned = problem([X], [0, 1], [[0, 1], [0, -1]], [1, -1])  # u = 1
    assert bound(pinned, [1e12, 1e12 + 500], cut(0.0)) <= 1


def test_a_price_that_makes_a_file_concave_gives_no_bound():
    most_missed = problem([MISS], [-1])  # the least is -1, and the tangent at 1 would say -0.74
    assert bound(most_missed, [], cut(1.0)) == NONE
    root = Applied(functions.PowerOf(0.5), (Formula({X: 1.0}),))
    assert bound(problem([root], [1]), [], cut(1.0)) == NONE


def test_every_file_needs_a_point():
    two = problem([MISS], [1], files=2)
    assert bound(two, [], cut([1.0, 1.0])) == pytest.approx(2 / np.e)
    assert bound(two, [], cut([1.0])) == bound(two, [], cut([1.0] * 3)) == NONE


def test_a_curve_is_only_trusted_inside_the_box():
    cubic = Polynomial(np.zeros(1), np.ones(1), np.ones((1, 1)), np.array([3]))  # (1 - b) ** 3
    posed = problem([Applied(functions.Shape(cubic), (Formula({X: 1.0}),))], [1])
    assert bound(posed, [], cut(3.0)) <= 0


def test_a_rule_counts_with_its_sign_and_only_at_its_files():
    at_least = Formula({X: -1.0}, 0.5)
    first_only = problem(
        [X], [1], files=2, rules=[LocalConstraint(at_least, np.array([True, False]))]
    )
    assert bound(first_only, [], cut([0.5, 0.5], multipliers=[1, 1])) == pytest.approx(0.5)
    at_most = problem([X], [1], rules=[LocalConstraint(-at_least, None)])
    assert bound(at_most, [], cut(0.5, multipliers=[-1])) <= 0
    exactly = problem([X], [1], rules=[LocalConstraint(-at_least, None, equality=True)])
    assert bound(exactly, [], cut(0.5, multipliers=[-1])) == pytest.approx(0.5)


def test_a_coordinate_without_limits_may_keep_no_slope():
    square = Applied(functions.PowerOf(2, even=True), (Formula({X: 1e-9}, -1.0),))
    posed = problem([square], [1], box=(-np.inf, np.inf))
    assert bound(posed, [], cut(0.0)) == bound(posed, [], cut(2e9)) == NONE


def test_a_shared_unknown_is_priced_over_all_files():
    below = LocalConstraint(Formula({MISS: 1.0, Z: -1.0}), None)
    worst = problem([X], [0, 1], files=2, rules=[below], shared=[-np.inf])
    at = {"x": [1.0, 1.0], "shared": [1 / np.e]}
    assert bound(worst, [], cut(**at, multipliers=[0.5, 0.5])) == pytest.approx(1 / np.e)
    assert bound(worst, [], cut(**at, multipliers=[0.6, 0.6])) == NONE
    assert bound(worst, [], cut(**at, multipliers=[0.4, 0.4])) == NONE


@given(st.floats(0.01, 100), st.floats(0.01, 100), st.floats(0.01, 0.99))
def test_rounding_never_lifts_a_bound(cost, factor, side):
    floor = problem([X], [cost], [[-factor]], [-side * factor])
    exact = Fraction(cost) * Fraction(side * factor) / Fraction(factor)
    assert Fraction(bound(floor, [cost / factor], cut(0.0))) <= exact


def test_nor_does_adding_a_large_constant():
    assert Fraction(bound(problem([X], [-1e-3], offset=1e15), [], cut(1.0))) <= 10**15 - Fraction(
        1e-3
    )


def test_nor_do_slopes_that_cancel():
    rules = [LocalConstraint(Formula({X: factor}), None, equality=True) for factor in (1e17, -1e17)]
    posed = problem([X], [-1], box=(-1, 1), rules=rules)  # the plane is 1e17 x - 1e17 x - x
    assert bound(posed, [], cut(0.0, multipliers=[1, 1])) <= -1


def points_in(kind, random):
    """Points of a cone in three dimensions, on its boundary and at its edges."""
    s, t = np.exp(random.uniform(-3, 3, (2, 400)))
    turn = random.uniform(-4, 4, 400)
    return {
        "nonneg": np.eye(3),
        "soc": np.array([s, s * np.cos(turn), s * np.sin(turn)]),
        "exp": np.column_stack([[turn * s, s, s * np.exp(turn)], [-1, 0, 0], [0, 0, 1]]),
        "power": np.column_stack([[s, t, np.sign(turn) * s**0.3 * t**0.7], np.eye(3)[:, :2]]),
        "psd": np.array([s**2, np.sqrt(2) * s * turn, turn**2]),
    }[kind]


@pytest.mark.parametrize("kind", ["nonneg", "soc", "exp", "power", "psd"])
def test_any_multipliers_end_in_the_dual_cone_and_stay_there(kind):
    random = np.random.default_rng(0)
    rows = np.arange(3)[None] if kind == "nonneg" else np.arange(3)[:, None]
    cones = [Cones(kind, rows, np.array([0.3]) if kind == "power" else None)]
    form = problem([X], [1], np.zeros(3), np.zeros(3), cones=cones).coupling
    points = points_in(kind, random)
    for duals in random.normal(size=(200, 3)) * random.choice([0, 1, 1, 30], (200, 3)):
        inside = form.in_dual_cones(duals)
        assert (inside @ points >= -1e-12 * np.abs(duals).max() * np.abs(points).max(axis=0)).all()
        np.testing.assert_allclose(form.in_dual_cones(inside), inside, atol=1e-12)


POSITIVE, ANY = (1e-6, 50), (-50, 50)
FUNCTIONS = [
    (functions.Exp(), np.exp, [ANY]),
    (functions.Log(), np.log, [POSITIVE]),
    (functions.PowerOf(0.5), np.sqrt, [POSITIVE]),
    (functions.PowerOf(-2), lambda x: x**-2, [POSITIVE]),
    (functions.PowerOf(3), lambda x: np.maximum(x, 0) ** 3, [ANY]),
    (functions.PowerOf(4, even=True), lambda x: x**4, [ANY]),
    (functions.Perspective(functions.Log()), lambda x, s: s * np.log(x / s), [POSITIVE] * 2),
    (functions.Perspective(functions.PowerOf(-1)), lambda x, s: s * s / x, [POSITIVE] * 2),
    (functions.Perspective(functions.PowerOf(2, True)), lambda x, s: x * x / s, [ANY, POSITIVE]),
    (functions.Maximum(), np.maximum, [ANY] * 2),
    (functions.LogSumExp(), np.logaddexp, [ANY] * 2),
    (functions.Norm(), np.hypot, [ANY] * 2),
    (functions.Huber(2.0), lambda x: np.where(abs(x) < 2, x * x, 4 * abs(x) - 4), [ANY]),
    (functions.XExp(), lambda x: x * np.exp(x), [POSITIVE]),
]


@pytest.mark.parametrize(
    ("function", "formula", "domain"), FUNCTIONS, ids=[repr(row[0]) for row in FUNCTIONS]
)
def test_a_tangent_taken_anywhere_stays_on_its_side(function, formula, domain):
    random = np.random.default_rng(0)
    inside = np.array([random.uniform(*limits, 3000) for limits in domain])
    inside[:, :1000] = np.abs(inside[:, :1000]) * 1e-40
    taken = random.choice([-1e9, -3, -1e-90, 0, 1e-120, 1e-9, 0.7, 1, 20, 300, 1e9], inside.shape)
    with np.errstate(all="ignore"):
        value, slopes = function.tangent(list(taken), slice(None))
    rises = np.array(slopes) * inside, -np.array(slopes) * taken
    plane, size = value + np.sum(rises, (0, 1)), np.abs(value) + np.abs(rises).sum((0, 1))
    excess = (plane - formula(*inside)) * (1 if function.is_convex else -1)
    assert (excess <= 1e-13 * size).all()
    np.testing.assert_allclose(
        function.tangent(list(inside[:, 1000:]), slice(None))[0],
        formula(*inside[:, 1000:]),
        1e-9,
        1e-12,
    )
