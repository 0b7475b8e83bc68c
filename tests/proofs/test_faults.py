"""Faults injected into the rewriting and the engine. They may cost a proof, but never give one."""

from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import geocache_cvx as geo
from benchmarks import by_hand
from geocache_cvx.engine import outcome, reformulation, schedule
from geocache_cvx.engine.newton import iteration, master
from geocache_cvx.expressions import decomposition, elementwise, links, reductions, tracer
from geocache_cvx.expressions.separable_builder import SeparableBuilder as Builder
from geocache_cvx.nonconvex.pricing import Pricing
from geocache_cvx.separable import functions
from geocache_cvx.separable.formulas import Formula
from tests.cases import deployment, zipf

CITY = deployment(zipf(0.8, 210), [2.5, 1], [30, 50])
Rewrites = elementwise.Rewrites


def capped(m):
    z = cp.Variable(210)
    return [cp.Maximize(m.popularity @ z), z <= m.hit, z <= 0.8]


def floored(m):
    return [cp.Maximize(m.popularity @ cp.log(m.hit)), m.hit[1:] >= 0.35]


def kinked(m):
    worst = cp.max(cp.multiply(m.popularity, m.miss))
    return cp.Minimize(m.total_miss + 9 * worst + 0.002 * cp.sum(cp.abs(m.intensity - 0.5)))


def queued(m):
    return [cp.Minimize(cp.inv_pos(0.8 - m.total_miss) + 0.01 * m.storage[1]), m.storage[1] >= 45]


def given(owner, name, change):
    """A fault in what goes into a method."""
    honest = getattr(owner, name)
    return owner, name, lambda *args, **more: honest(*change(*args), **more)


def returned(owner, name, change):
    """A fault in what comes out of one."""
    honest = getattr(owner, name)
    return owner, name, lambda *args, **more: change(honest(*args, **more))


def tighter(self, excess, *, equality, honest=Builder.require):
    entries = honest(self, excess, equality=equality)
    rule = self._local_constraints[-1]
    if len(rule.excess.terms) == 1:
        self._local_constraints[-1] = rule._replace(
            excess=Formula(rule.excess.terms, 0.9 * rule.excess.offset)
        )
    return entries


def as_box(self, written, *, is_priced, honest=tracer.Tracer.constraint):
    return honest(self, written, is_priced=False)


def coupling_with(field, change):
    def changed(problem):
        form = problem.coupling
        return replace(problem, coupling=replace(form, **{field: change(getattr(form, field))}))

    return returned(decomposition.Decomposition, "compiled", changed)


def findings_with(field, factor):
    def scaled(findings):
        listed = getattr(findings, field).items()
        if field == "planes":
            new = {key: [x if x is None else factor * x for x in each] for key, each in listed}
        else:
            new = {key: factor * each for key, each in listed}
        return findings._replace(**{field: new})

    return returned(decomposition.Decomposition, "findings", scaled)


FAULTS = {
    "a limit is a tenth too tight": (capped, (Builder, "require", tighter)),
    "a limit is taken for a side of the box": (capped, (tracer.Tracer, "constraint", as_box)),
    "the placement stops at a quarter": (
        capped,
        given(
            Builder,
            "coordinates",
            lambda s, a, b, low, high, *more: (s, a, b, low, high / 4, *more),
        ),
    ),
    "a local constraint is dropped": (floored, (Builder, "require", lambda *_, **__: [])),
    "a local constraint is too strict": (
        floored,
        given(Builder, "_constraint_that_takes", lambda s, f, *more: (s, f + 0.05, *more)),
    ),
    "a local constraint cannot be met": (
        floored,
        given(Builder, "_constraint_that_takes", lambda s, f, *more: (s, f + 0.6, *more)),
    ),
    "a local constraint has the wrong sign": (
        floored,
        given(Builder, "_constraint_that_takes", lambda s, f, *more: (s, -f, *more)),
    ),
    "a local constraint is an equality": (
        floored,
        given(Builder, "_constraint_that_takes", lambda s, f, files, _: (s, f, files, True)),
    ),
    "weights are reversed": (
        floored,
        given(Builder, "_add_dense", lambda s, row, line, *more: (s, row, line[::-1], *more)),
    ),
    "weights are too large": (
        queued,
        given(Builder, "_add_dense", lambda s, row, line, *more: (s, row, 1.1 * line, *more)),
    ),
    "a total is shifted": (queued, returned(Builder, "_add_dense", lambda total: total + 0.05)),
    "an exponent is too small": (capped, given(Rewrites, "exp", lambda s, x: (s, x * 0.8))),
    "a miss is too large": (floored, returned(Rewrites, "exp", lambda y: y * 1.1)),
    "a kink is moved": (kinked, given(Rewrites, "abs", lambda s, x: (s, x + 0.2))),
    "a kink has one side": (kinked, (Rewrites, "abs", lambda s, x: s.maximum(x, Formula()))),
    "a maximum is halved": (
        kinked,
        returned(reductions.Reductions, "reduced", lambda y: 0.5 * y),
    ),
    "a logarithm is too steep": (
        floored,
        returned(functions.Log, "tangent", lambda t: (t[0], [t[1][0] ** 1.1])),
    ),
    "an atom is scaled wrongly": (queued, returned(links, "rescaled", lambda y: 0.2 * y)),
    "a constraint on a total is dropped": (
        queued,
        given(
            tracer.Tracer,
            "checked",
            lambda s, x, user=None: (s, x if user is None else 0 * x, user),
        ),
    ),
    "the right-hand sides are too tight": (kinked, coupling_with("rhs", lambda rhs: 0.9 * rhs)),
    "the right-hand sides cannot be met": (queued, coupling_with("rhs", lambda rhs: rhs - 50)),
    "the costs have the wrong sign": (capped, coupling_with("costs", lambda costs: -costs)),
    "the costs are uneven": (kinked, coupling_with("costs", lambda costs: costs * np.abs(costs))),
    "the multipliers are doubled": (floored, findings_with("multipliers", 2)),
    "the planes are too steep": (kinked, findings_with("planes", 3)),
    "the search stops at once": (
        kinked,
        (
            iteration.Newton,
            "step",
            lambda s, aim, step=iteration.Newton.step: (
                step(s, aim) and not setattr(s, "error", 0.0)
            ),
        ),
    ),
    "the master takes half its prices": (
        queued,
        returned(master.Master, "solve", lambda t: t and t._replace(prices=t.prices / 2)),
    ),
    "the search believes any bound": (
        floored,
        given(
            reformulation.Reformulation,
            "offered",
            lambda s, o, x, u: (s, replace(o, lower=np.inf), 0.99 * x, u),
        ),
    ),
    "an answer is not checked": (
        floored,
        (
            outcome.Candidate,
            "of",
            classmethod(
                lambda cls, q, b, own, attempt: cls(1.05 * b, own, q.values(1.05 * b, own), attempt)
            ),
        ),
    ),
    "every solver says infeasible": (
        floored,
        (
            schedule,
            "by_newton",
            lambda search, o, **_: o.after(replace(o.answered_by, status="infeasible")),
        ),
    ),
}
SAMPLE = list(FAULTS)[::5]


@cache
def optimum(objective):
    return by_hand.solved(by_hand.problem(CITY, objective, []))


def assert_no_false_claim(objective):
    """Returns whether the fault showed at all."""
    try:
        best = geo.solve(CITY, objective=objective, time_limit=3)
    except geo.InfeasibleError:
        raise
    except geo.GeocacheError:
        return True
    sense = -1 if objective in (capped, floored) else 1
    faulty = geo.check_proof(CITY, best, objective=objective)
    for claim in (best, faulty):
        assert claim.bound is None or sense * (claim.bound - optimum(objective)) <= 1e-7
        assert not claim.proven or claim.objective == pytest.approx(optimum(objective), rel=2e-6)
    return not best.proven or len(best.attempts) > 1


@pytest.mark.parametrize(
    "name",
    [name if name in SAMPLE else pytest.param(name, marks=pytest.mark.slow) for name in FAULTS],
)
def test_a_fault_gives_no_false_claim(name, monkeypatch):
    objective, fault = FAULTS[name]
    monkeypatch.setattr(*fault)
    assert assert_no_false_claim(objective)


@pytest.mark.parametrize("objective", [capped, floored, kinked, queued])
def test_without_a_fault_each_model_is_proven_at_once(objective):
    best = geo.solve(CITY, objective=objective)
    assert best.proven and len(best.attempts) == 1
    assert best.objective == pytest.approx(optimum(objective), rel=2e-6)


@pytest.mark.slow
def test_a_tree_that_closes_its_nodes_on_the_searchs_word_proves_nothing(monkeypatch):
    def with_power(m):
        power = cp.Variable(bounds=[0.2, 3])
        return cp.Minimize(m.popularity @ cp.exp(-3 * power * m.placement[0]) + 0.3 * power)

    city = deployment(zipf(0.5, 6), [3], [1.5])
    honest = geo.solve(city, objective=geo.nonconvex(with_power))
    monkeypatch.setattr(*returned(Pricing, "solved", lambda node: replace(node, lower=1e9)))
    best = geo.solve(city, objective=geo.nonconvex(with_power))
    assert honest.proven and len(honest.certificate.leaves) > len(best.certificate.leaves)
    assert not best.proven and best.bound <= honest.objective
