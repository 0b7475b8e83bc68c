"""Each convex or concave function: its value, its tangents, and its cones."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from scipy import special

from geocache_cvx.engine.cones import Argument, Epigraphs
from geocache_cvx.separable import functions as f

POSITIVE = [0.05, 0.7, 1.9]
SIGNED = [-2.5, -0.3, *POSITIVE]
ANYWHERE = [-1e9, -1e-9, 0, 1e-9, *SIGNED, 30, 1e9]
# The function, the points of its domain for each argument, and its value by another route.
FUNCTIONS = [
    (f.Exp(), [SIGNED], np.exp),
    (f.Share(), [SIGNED], np.exp),
    (f.Log(), [POSITIVE], np.log),
    *((f.PowerOf(p), [POSITIVE], lambda x, p=p: x**p) for p in (-2, -0.5, 1e-4, 0.5, 1.5)),
    (f.PowerOf(3), [SIGNED], lambda x: x.clip(0) ** 3),
    (f.PowerOf(2, even=True), [SIGNED], np.square),
    (f.PowerOf(4, even=True), [SIGNED], lambda x: x**4),
    (f.Perspective(f.Log()), [POSITIVE, POSITIVE], lambda x, s: -special.rel_entr(s, x)),
    (f.Perspective(f.PowerOf(2, even=True)), [SIGNED, POSITIVE], lambda x, s: x**2 / s),
    (f.Maximum(), [SIGNED, SIGNED], np.maximum),
    (f.LogSumExp(), [SIGNED, SIGNED], lambda x, y: np.log(np.exp(x) + np.exp(y))),
    (f.Norm(), [SIGNED, SIGNED], lambda x, y: np.sqrt(x**2 + y**2)),
    (f.Huber(0.8), [SIGNED], lambda x: 2 * special.huber(0.8, x)),
    (f.XExp(), [SIGNED], lambda x: x.clip(0) * np.exp(x)),
]
TESTED_ELSEWHERE = {f.Fitted, f.Shape, f.Supplied, f.Product, f.Reciprocal, f.JointMiss}
EVERY = slice(None)
each_function = pytest.mark.parametrize(
    ("function", "domain", "value"), FUNCTIONS, ids=[str(case[0]) for case in FUNCTIONS]
)


def grid(domain):
    return np.array([*product(*domain)], float).T


def test_no_function_is_left_out():
    defined = {each for each in vars(f).values() if isinstance(each, type)}
    functions = {each for each in defined if issubclass(each, f.Function)} - {f.Function}
    assert functions == {type(case[0]) for case in FUNCTIONS} | TESTED_ELSEWHERE


@each_function
def test_the_value(function, domain, value):
    x = grid(domain)
    np.testing.assert_allclose(function.tangent(list(x), EVERY)[0], value(*x), rtol=1e-12)


@each_function
def test_a_tangent_taken_anywhere_stays_on_one_side(function, domain, value):
    at, x = grid([ANYWHERE] * len(domain)), grid(domain)
    heights, slopes = function.tangent(list(at), EVERY)
    assert np.isfinite([heights, *slopes]).all()
    rises = np.array(slopes)[:, :, None] * (x[:, None] - at[:, :, None])
    above = heights[:, None] + rises.sum(axis=0) - value(*x)
    rounding = 1e-12 * (np.abs(heights)[:, None] + np.abs(rises).sum(axis=0))
    assert ((above if function.is_convex else -above) <= rounding).all()


@each_function
@pytest.mark.parametrize(("one", "guess"), [(1, 1), (3, 0.6)])
def test_the_cones(function, domain, value, one, guess):
    x = grid(domain)
    count, constraints = x.shape[1], []
    args = [Argument(cp.Constant(one * row), guess * row, np.abs(row)) for row in x]
    height = Epigraphs(np.full(count, float(one)), np.arange(count), constraints).of(
        function, *args
    )
    sense = cp.Minimize if function.is_convex else cp.Maximize
    cp.Problem(sense((1 / np.abs(value(*x)).clip(1)) @ height), constraints).solve("CLARABEL")
    np.testing.assert_allclose(height.value / one, value(*x), rtol=1e-5, atol=1e-6)
