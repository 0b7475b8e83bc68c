"""Whatever plain cvxpy solves is solved, and a rewriting that is wrong is found out."""

import functools
import logging

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator, suppfunc
from cvxpy.transforms.partial_optimize import partial_optimize

import geocache_cvx as geo
from benchmarks import by_hand
from geocache_cvx.expressions import elementwise, reductions
from tests.cases import by_scipy, deployment, zipf

TOWN = deployment(zipf(0.6, 7), [1.9, 0.6], [2, 3])


def square(m):
    corner = m.placement[:, :2]
    return (corner + corner.T) / 2 + np.eye(2)


def nearest(m):
    y = cp.Variable()
    inner = cp.Problem(cp.Minimize(cp.abs(y - m.placement[0, 0]) + y**2))
    return partial_optimize(inner, opt_vars=[y])


def support(m):
    y = cp.Variable(2)
    return suppfunc(y, [cp.norm(y) <= 1])(m.placement[:, 0])


def diagonal(m):
    rooms = cp.Variable((2, 2), diag=True)
    return [cp.Minimize(m.total_miss + 0.04 * cp.sum(rooms)), cp.diag(rooms) >= 2 * m.storage - 1]


def perspective(m):
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    loss = m.total_miss + cp.perspective(cp.square(x), s)
    return [cp.Minimize(loss), x == m.placement[0, 0], s == m.placement[1, 1] + 0.5]


def plus(term):
    return lambda m: cp.Minimize(m.total_miss + 0.1 * term(m))


def under(constraint):
    return lambda m: [cp.Minimize(m.total_miss), constraint(m)]


CAPS = np.array([0.4, np.inf, 0.6, np.inf, np.inf, 0.1, np.inf])
OBJECTIVES = {
    "negative norm": under(
        lambda m: cp.pnorm(cp.min(m.hit, keepdims=True) + m.intensity + 0.2, -2) >= 0.3
    ),
    "new axis": plus(lambda m: cp.sum(cp.cumsum(m.intensity[None], axis=1)) / 7),
    "power 0": plus(lambda m: cp.sum(cp.power(m.placement, 0))),
    "diagonal variable": diagonal,
    "quadratic form": plus(lambda m: cp.quad_form(m.intensity, np.eye(7) + 0.1)),
    "log det": plus(lambda m: -cp.log_det(square(m))),
    "matrix fraction": plus(lambda m: cp.matrix_frac(m.placement[:, 3], square(m))),
    "nuclear norm": plus(lambda m: cp.normNuc(m.placement)),
    "running maximum": plus(lambda m: cp.sum(cp.cummax(m.miss))),
    "indicator": plus(lambda m: indicator([m.placement[0, 0] <= 0.3])),
    "partial optimum": plus(nearest),
    "perspective": perspective,
    "a long loop": plus(lambda m: functools.reduce(cp.maximum, [m.miss[n % 7] for n in range(60)])),
    "nonnegative cone": under(lambda m: cp.NonNeg(m.hit - 0.5)),
    "semidefinite": under(lambda m: square(m) << 1.4 * np.eye(2)),
    "exponential cone": under(
        lambda m: cp.ExpCone(m.placement[0, 0], cp.Constant(1), cp.Constant(1.2))
    ),
    "power cone": under(
        lambda m: cp.PowCone3D(m.placement[0, 6], m.placement[1, 6], cp.Constant(0.3), 0.4)
    ),
}


def assert_solves(objective, typed=None):
    optimum = by_hand.solved(by_hand.problem(TOWN, typed or objective, []))
    best = geo.solve(TOWN, objective=objective)
    assert best.proven and best.objective == pytest.approx(optimum, rel=2e-6)
    assert geo.check_proof(TOWN, best, objective=objective).proven
    return best


@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_optimum_is_plain_cvxpys(name):
    assert_solves(OBJECTIVES[name])


@pytest.mark.parametrize(("p", "limit"), [(1, 3), ("inf", 1.5)])
def test_a_norm_keeps_its_axis(p, limit):
    def norms(m, keepdims):
        return cp.norm(cp.cumsum(m.placement, axis=1), p, axis=0, keepdims=keepdims)

    kept = under(lambda m: cp.sum(norms(m, True), axis=0) <= limit)
    assert_solves(kept, under(lambda m: norms(m, False) <= limit))


def test_a_support_function_is_solved_as_closely_as_cvxpy_evaluates_it():
    optimum = by_hand.solved(by_hand.problem(TOWN, plus(lambda m: cp.norm(m.placement[:, 0])), []))
    assert geo.solve(TOWN, objective=plus(support)).objective == pytest.approx(optimum, rel=2e-6)


def test_caps_may_be_infinite():
    def capped(caps):
        return lambda m: cp.Minimize(m.popularity @ cp.maximum(m.miss, 1 - caps))

    assert_solves(capped(CAPS), capped(np.minimum(CAPS, 1)))


@pytest.mark.parametrize("shape", [(7,), (3,)], ids=["by file", "a few files"])
def test_the_weights_of_a_geometric_mean_are_not_rounded(shape):
    weights = np.array([np.pi, 1e-3, 1, 0, np.e, 0.5, 2e-4])[: shape[0]]
    logs = by_hand.problem(
        TOWN, lambda m: cp.Maximize(weights @ cp.log(m.hit[: shape[0]] + 0.01)), []
    )
    best = geo.solve(
        TOWN, objective=lambda m: cp.Maximize(cp.geo_mean(m.hit[: shape[0]] + 0.01, weights))
    )
    assert best.proven
    assert best.objective == pytest.approx(np.exp(by_hand.solved(logs) / weights.sum()), rel=1e-6)


@pytest.mark.parametrize("tied", [False, True])
def test_a_function_by_tangents_may_be_negative_and_steep_at_its_edge(tied):
    def argument(m):
        return m.intensity[1:] + m.intensity[:-1] if tied else m.intensity[1:]

    def objective(m):
        gain = m.by_tangents(argument(m), lambda x: (0.7 - np.sqrt(x[0]), -0.5 / np.sqrt(x)))
        return cp.Minimize(m.popularity[1:] @ gain)

    assert_solves(objective, lambda m: cp.Minimize(m.popularity[1:] @ (0.7 - cp.sqrt(argument(m)))))


def test_a_function_by_tangents_of_a_variable_without_limits():
    def objective(m):
        z = cp.Variable(1)
        bowl = m.by_tangents(z, lambda z: ((z[0] - 6) ** 2 - 9, 2 * (z - 6)))
        return [cp.Minimize(m.total_miss + cp.sum(bowl)), z >= m.total_miss]

    best = geo.solve(TOWN, objective=objective)
    assert best.proven
    assert best.objective == pytest.approx(geo.oracles.exact(TOWN).miss_probability - 9, rel=1e-6)


def test_what_cvxpy_cannot_compile_itself():
    def objective(m):
        spread = cp.rel_entr(m.placement + 0.1, m.intensity + 0.2)
        return cp.Minimize(
            m.total_miss + 0.1 * cp.sum(cp.norm(m.storage, keepdims=True)) + 0.01 * cp.sum(spread)
        )

    def loss(b, z):
        d = [1.9, 0.6] @ b
        spread = (b + 0.1) * np.log((b + 0.1) / (d + 0.2))
        return (
            TOWN.library.popularity @ np.exp(-d)
            + 0.1 * np.linalg.norm(b.sum(1))
            + 0.01 * spread.sum()
        )

    best = geo.solve(TOWN, objective=objective)
    assert best.proven and best.objective == pytest.approx(by_scipy(TOWN, loss), rel=2e-6)


def crash(*given):
    raise AttributeError("gone in this release")


def test_a_rewriting_that_fails_is_given_up(monkeypatch):
    monkeypatch.setattr(reductions.Reductions, "product", crash)
    best = assert_solves(lambda m: cp.Maximize(m.popularity @ cp.log(m.hit)))
    assert "not split by file" in best.notes[0]


def test_where_a_bound_rests_on_it_a_wrong_one_is_given_up(monkeypatch):
    def wrong_log(self, atom, of=elementwise.Rewrites.of):
        rewrite = of(self, atom)
        return (lambda x: rewrite(x + 1e-4)) if isinstance(atom, cp.log) else rewrite

    monkeypatch.setattr(elementwise.Rewrites, "of", wrong_log)
    best = assert_solves(plus(lambda m: cp.normNuc(m.placement) - m.popularity @ cp.log(m.hit)))
    assert best.certificate.form == "conic, whole"


def test_a_rewriting_that_is_wrong_only_at_the_answer_proves_nothing(monkeypatch):
    def capped_log(self, atom, of=elementwise.Rewrites.of):
        rewrite = of(self, atom)
        if not isinstance(atom, cp.log):
            return rewrite
        return lambda x: rewrite(x) + self.minimum(x * 1e3 + -1.0, x * 0.0)

    monkeypatch.setattr(elementwise.Rewrites, "of", capped_log)
    city = deployment([1, 1, 1e-5], [1], [1])

    def objective(m):
        return cp.Maximize(m.popularity @ cp.log(m.intensity + 1e-6))

    best = geo.solve(city, objective=objective)
    optimum = city.library.popularity @ np.log(city.library.popularity * (1 + 3e-6))
    assert best.bound is None or best.bound >= optimum - 1e-12


@pytest.mark.parametrize(
    ("objective", "error", "advice"),
    [
        (plus(lambda m: cp.sum(cp.abs(m.placement[0] - 2j))), geo.InputError, "complex numbers"),
        (plus(lambda m: 3 / (8 - 9 * m.total_miss)), geo.NotConvexError, r"cp\.inv_pos"),
        (
            plus(lambda m: functools.reduce(cp.minimum, [m.hit[n % 7] for n in range(900)])),
            geo.InputError,
            r"cp\.max or cp\.min",
        ),
    ],
)
def test_a_refusal_says_what_to_write(objective, error, advice):
    with pytest.raises(error, match=advice):
        geo.solve(TOWN, objective=objective)


def test_each_round_is_logged(caplog):
    with caplog.at_level(logging.INFO, "geocache_cvx"):
        best = geo.solve(TOWN, objective=lambda m: cp.Maximize(m.popularity @ cp.log(m.hit)))
    assert len(caplog.messages) == len(best.attempts)
    assert "clarabel" in caplog.messages[-1] and "relative gap" in caplog.messages[-1]


@pytest.mark.parametrize("caps", [np.inf, np.array([0.4, np.inf, 0.6, np.inf, np.inf, 0.1, 9])])
def test_a_constraint_on_every_file_may_have_no_limit(caps):
    assert_solves(
        under(lambda m: m.intensity <= caps), under(lambda m: m.intensity <= np.minimum(caps, 9))
    )
