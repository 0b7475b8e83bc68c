"""Each convex or concave function: its value, its tangents, and its cones."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from scipy import special

from geocache_cvx.engine.cones import Argument, Epigraphs
from geocache_cvx.proofs import functions as f

# The function, its number of arguments, and its value by another route where those are positive.
FUNCTIONS = [
    (f.Exp(), 1, np.exp),
    (f.Share(), 1, np.exp),
    (f.Log(), 1, np.log),
    *((f.PowerOf(p), 1, lambda x, p=p: x**p) for p in (-2, -0.5, 1e-4, 0.5, 1.5, 3)),
    (f.PowerOf(2, even=True), 1, np.square),
    (f.PowerOf(4, even=True), 1, lambda x: x**4),
    (f.Perspective(f.Log()), 2, lambda x, s: -special.rel_entr(s, x)),
    (f.Perspective(f.PowerOf(2, even=True)), 2, lambda x, s: x**2 / s),
    (f.Maximum(), 2, np.maximum),
    (f.LogSumExp(), 2, lambda x, y: np.log(np.exp(x) + np.exp(y))),
    (f.Norm(), 2, lambda x, y: np.sqrt(x**2 + y**2)),
    (f.Huber(0.8), 1, lambda x: 2 * special.huber(0.8, x)),
    (f.XExp(), 1, lambda x: x * np.exp(x)),
]
TESTED_ELSEWHERE = {f.Shape, f.Supplied, f.Product, f.Reciprocal, f.JointMiss}
INSIDE = [0.05, 0.7, 1.9]
ANYWHERE = [-1e9, -3, -1e-9, 0, 1e-9, *INSIDE, 30, 1e9]
EVERY = slice(None)
each_function = pytest.mark.parametrize(
    ("function", "arity", "value"), FUNCTIONS, ids=[str(case[0]) for case in FUNCTIONS]
)


def grid(values, arity):
    return np.array([*product(values, repeat=arity)], float).T


def test_no_function_is_left_out():
    defined = {each for each in vars(f).values() if isinstance(each, type)}
    functions = {each for each in defined if issubclass(each, f.Function)} - {f.Function}
    assert functions == {type(case[0]) for case in FUNCTIONS} | TESTED_ELSEWHERE


@each_function
def test_the_value(function, arity, value):
    x = grid(INSIDE, arity)
    np.testing.assert_allclose(function.tangent(list(x), EVERY)[0], value(*x), rtol=1e-12)


@each_function
def test_a_tangent_taken_anywhere_stays_on_one_side(function, arity, value):
    at, x = grid(ANYWHERE, arity), grid(INSIDE, arity)
    heights, slopes = function.tangent(list(at), EVERY)
    assert np.isfinite([heights, *slopes]).all()
    rises = np.array(slopes)[:, :, None] * (x[:, None] - at[:, :, None])
    above = heights[:, None] + rises.sum(axis=0) - value(*x)
    rounding = 1e-12 * (np.abs(heights)[:, None] + np.abs(rises).sum(axis=0))
    assert ((above if function.is_convex else -above) <= rounding).all()


@each_function
def test_the_cones(function, arity, value):
    x = grid(INSIDE, arity)
    count, constraints = x.shape[1], []
    args = [Argument(cp.Constant(row), row, row) for row in x]
    height = Epigraphs(np.ones(count), np.arange(count), constraints).of(function, *args)
    sense = cp.Minimize if function.is_convex else cp.Maximize
    cp.Problem(sense((1 / np.abs(value(*x)).clip(1)) @ height), constraints).solve("CLARABEL")
    np.testing.assert_allclose(height.value, value(*x), rtol=1e-5, atol=1e-6)
