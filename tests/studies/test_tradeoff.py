"""Curves between two objectives, against closed forms."""

import cvxpy as cp
import numpy as np
import pytest

import geocache_cvx as geo
from geocache_cvx import terms
from tests.cases import deployment, zipf

FILES, MEAN = 40, 3.0
CITY = deployment(zipf(1.0, FILES), [MEAN], [None])
FULL = CITY.with_capacities([6])
A = CITY.library.popularity


def filled(weights, room):
    """Each file's miss where their sum by `weights` is least, by bisection on the water level."""
    low, high = -60.0, 10.0
    for _ in range(70):
        level = (low + high) / 2
        b = np.clip((np.log(weights) - level) / MEAN, 0, 1)
        low, high = (level, high) if b.sum() > room else (low, level)
    return np.exp(-MEAN * b)


def error_of(points, truth):
    """The most by which some true point betters the lines, in both losses, as a share of range."""
    ranges = np.ptp(truth, axis=0)
    (x, y), (true_x, true_y) = (points / ranges).T, (truth / ranges).T
    return (np.interp(true_x - true_y, x - y, x + y) - true_x - true_y) / 2


def assert_within_the_band_and_thrifty(curve, senses, truth_at):
    """`truth_at` gives the losses at even shares of the second objective's range."""
    truth = truth_at(2001)
    points = curve[["first", "second"]].to_numpy() * senses
    ranges = np.ptp(truth, axis=0)
    errors = error_of(points, truth)
    along = [(each[:, 0] / ranges[0] - each[:, 1] / ranges[1]) for each in (truth, points)]
    band = curve.gap.to_numpy()[np.searchsorted(along[1], along[0]).clip(0, len(curve) - 1)]
    assert (errors <= band + 1e-7).all() and errors.min() > -1e-5
    assert curve.gap.max() <= 1e-3
    assert error_of(truth_at(curve.attrs["solves"]), truth).max() > errors.max()


def test_misses_against_storage():
    def truth_at(count):
        return np.array([(A @ filled(A, room), room) for room in np.linspace(FILES, 0, count)])

    curve = geo.tradeoff(CITY, terms.Miss(), terms.StorageCost())
    assert_within_the_band_and_thrifty(curve, [1, 1], truth_at)
    np.testing.assert_allclose(curve["storage.a"], curve["second"], atol=1e-6)


def test_hits_against_the_worst_file():
    def truth_at(count):
        floors = np.linspace(0, 1 - np.exp(-MEAN * 6 / FILES), count)
        rooms = 6 + FILES * np.log1p(-floors) / MEAN  # what is left above each file's floor
        misses = [A @ filled(A, room) for room in rooms]  # no file reaches 1 here
        return np.column_stack([misses * (1 - floors), -floors])

    curve = geo.tradeoff(FULL, terms.Miss(), terms.MaxMin())
    assert_within_the_band_and_thrifty(curve, [1, -1], truth_at)


def test_an_end_is_efficient_where_one_objective_has_many_optima():
    def top_file(m):
        return cp.Maximize(m.placement[0, 0])

    curve = geo.tradeoff(FULL, top_file, terms.StorageCost(), tolerance=1e-2)
    np.testing.assert_allclose(curve[["first", "second"]].iloc[[0, -1]], [[1, 1], [0, 0]], 0, 1e-4)


def test_an_objective_without_a_limit_still_reaches_its_own_best():
    best = geo.solve(FULL, objective=terms.AlphaFair(3))
    with pytest.warns(geo.InputWarning, match="stops"):
        curve = geo.tradeoff(FULL, terms.AlphaFair(3), terms.StorageCost(), tolerance=5e-3)
    assert curve["first"][0] == pytest.approx(best.objective, rel=1e-3)


def test_objectives_that_agree_give_one_point():
    curve = geo.tradeoff(FULL, terms.Miss(), lambda m: cp.Maximize(m.popularity @ m.hit))
    assert curve["first"].tolist() == pytest.approx([A @ filled(A, 6)], rel=1e-5)


def test_units_change_nothing():
    plain, scaled = (
        geo.tradeoff(FULL, terms.Miss(), terms.StorageCost(price), tolerance=2e-2)
        for price in (1, 1e9)
    )
    np.testing.assert_allclose(scaled["second"] / 1e9, plain["second"], atol=0.01)


def test_too_few_solves_are_said():
    with pytest.warns(geo.InputWarning, match="max_solves"):
        curve = geo.tradeoff(CITY, terms.Miss(), terms.StorageCost(), max_solves=7)
    assert curve.gap.max() > 1e-3


@pytest.mark.filterwarnings("ignore:The band")
def test_terms_that_are_not_convex_say_what_may_be_missing():
    @geo.nonconvex
    def twice(m):
        b = m.placement[0]
        return cp.Minimize(m.popularity @ cp.multiply(1 + 4 * b, cp.exp(-4 * b)))

    with pytest.warns(geo.InputWarning, match="dent"):
        curve = geo.tradeoff(FULL, twice, terms.StorageCost(), tolerance=0.1)
    assert not curve.attrs["is_convex"]


def test_a_bad_objective_is_named():
    with pytest.raises(geo.InputError, match="second objective"):
        geo.tradeoff(FULL, terms.Miss(), lambda m: m.hit >= 0.1)
