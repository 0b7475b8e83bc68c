"""The checker on problems small enough to solve by hand. Each test tempts it to a false bound."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, strategies as st

from geocache_cvx.proofs.building import GraphBuilder
from geocache_cvx.proofs.check import Answer, Constraint, Graph, lower_bound

NONE = -np.inf
FREE = -np.inf, np.inf


def problem(write, box=(0, 1)):
    """`write` gets a builder and x. It returns the loss, and pairs with left <= right."""
    g = GraphBuilder()
    loss, *pairs = write(g, g.variable("x", (), box))
    sides = [[g.node(np.array(x) if isinstance(x, float) else x) for x in pair] for pair in pairs]
    return Graph(g.nodes, loss, [Constraint(f"row {n}", *pair) for n, pair in enumerate(sides)])


def bound(graph, x, *multipliers, **options):
    evidence = {f"multiplier/{n}": np.array(y, float) for n, y in enumerate(multipliers)}
    return lower_bound(graph, {"point/0": np.array(x, float), **evidence}, **options)


def miss(g, x):
    return g.apply("exp", g.scaled(-1.0, x))


HALF_FULL = problem(lambda g, x: [miss(g, x), (x, 0.5)])


def test_the_right_price_and_tangent_give_the_optimum():
    least = np.exp(-0.5)
    assert least - 1e-13 < bound(HALF_FULL, 0.5, least) <= least


def test_a_tangent_elsewhere_is_followed_to_the_side_of_the_box():
    assert bound(HALF_FULL, 0, 0) == pytest.approx(0, abs=1e-13)
    assert bound(HALF_FULL, 1, 1) == pytest.approx(2 / np.e - 0.5)


def test_a_negative_price_is_not_taken():
    assert bound(problem(lambda g, x: [x, (x, 5.0)]), 0, -1) <= 0


@pytest.mark.parametrize("price", [[], [1, 1], np.nan, np.inf, 1e308])
def test_a_malformed_price_gives_no_useful_bound(price):
    assert bound(HALF_FULL, 0.5, price) < -1e200


def test_an_atom_on_its_wrong_side_gives_no_bound():
    assert bound(problem(lambda g, x: [g.scaled(-1.0, miss(g, x))]), 1) == NONE
    assert bound(problem(lambda g, x: [g.apply("power", x, p=0.5)]), 1) == NONE
    assert bound(problem(lambda g, x: [g.apply("multiply", x, x)]), 1) == NONE
    assert bound(problem(lambda g, x: [x, (0.5, miss(g, x))]), 0.5, 1) == NONE


def test_a_composition_is_judged_by_its_slopes_and_not_by_a_rule():
    def squared_gap(g, x):  # (exp(-x) - 0.6) ** 2, which is not convex
        gap = g.apply("add", miss(g, x), np.array(-0.6))
        return [g.apply("signed_power", gap, p=2.0, is_even=True)]

    assert NONE < bound(problem(squared_gap, (0, 9)), 0.1) <= 0
    assert bound(problem(squared_gap, (0, 9)), 9) == NONE


def test_there_is_no_plane_outside_a_domain():
    entropy = problem(lambda g, x: [g.scaled(-1.0, g.apply("entr", x))], (-1, 1))
    assert bound(entropy, -0.5) == bound(entropy, 0) == NONE
    assert np.isnan(Answer(entropy, {0: np.array(-1e-12)}).loss)


@pytest.mark.parametrize("cost", [-1, -1e-12, -1e-200])
def test_a_variable_without_limits_may_keep_no_slope_however_small(cost):
    assert bound(problem(lambda g, x: [g.scaled(cost, x)], FREE), 0) == NONE


def test_a_slope_counts_as_cancelled_only_to_nine_digits():
    capped = problem(lambda g, x: [g.scaled(-1e-9, x), (x, 1e9)], FREE)
    assert bound(capped, 1e9, 1e-9) == pytest.approx(-1)
    assert bound(capped, 1e9, 1e-9 * (1 - 1e-7)) == NONE


def test_a_slope_that_huge_multipliers_hide_is_still_charged():
    pinned = problem(lambda g, x: [x, (x, x), (-1.0, x)], FREE)  # the least is -1
    assert NONE < bound(pinned, 1, 1e12, 0) <= -1


@given(st.floats(0.01, 100), st.floats(0.01, 100), st.floats(0.01, 0.99))
def test_rounding_never_lifts_a_bound(cost, factor, side):
    floor = problem(lambda g, x: [g.scaled(cost, x), (side * factor, g.scaled(factor, x))])
    exact = Fraction(cost) * Fraction(side * factor) / Fraction(factor)
    assert Fraction(bound(floor, 0.3, cost / factor)) <= exact


def test_nor_does_a_large_constant_or_slopes_that_cancel():
    lifted = problem(lambda g, x: [g.apply("add", g.scaled(-1e-3, x), np.array(1e15))])
    assert Fraction(bound(lifted, 1)) <= 10**15 - Fraction(1e-3)
    cancelling = problem(lambda g, x: [g.scaled(-1.0, x), (x, x)], (-1, 1))
    assert bound(cancelling, 0, 1e17) <= -1


def test_infeasible_is_a_bound_above_zero_without_the_loss():
    apart = problem(lambda g, x: [x, (x, 0.5), (miss(g, x), 0.6)])
    assert bound(apart, 0.5, np.exp(-0.5), 1, counts_loss=False) > 0
    touching = problem(lambda g, x: [x, (x, 0.5), (miss(g, x), float(np.exp(-0.5)))])
    assert bound(touching, 0.5, np.exp(-0.5), 1, counts_loss=False) <= 0


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e15])
def test_a_breach_has_no_unit(unit):
    graph = problem(lambda g, x: [x, (g.scaled(unit, x), 0.5 * unit)])
    assert not Answer(graph, {0: np.array(0.5 + 1e-9)}).broken()
    assert Answer(graph, {0: np.array(0.5 + 1e-6)}).broken() == ["row 0"]
