"""The limits that constraints imply, and leaves that do not fit their problem."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import geocache_cvx as geo
from geocache_cvx.nonconvex.reformulation import Reformulation
from geocache_cvx.planning.solve import variant_of
from geocache_cvx.separable.rounding import DATA_ROUNDING
from tests.cases import deployment, zipf
from tests.test_samples import TABLES, success

CITY = deployment(zipf(0.8, 4), [2], [2])


@pytest.mark.parametrize(
    ("sign", "limit", "sides"),
    [
        ("nonneg", lambda y, m: y <= 3 * m.placement[0], (0, 3)),
        ("nonneg", lambda y, m: 2 * cp.sum(y) <= 10, (0, 5)),
        ("nonpos", lambda y, m: 2 * cp.sum(y) >= -10, (-5, 0)),
    ],
)
def test_a_variable_gets_the_limits_that_a_constraint_implies(sign, limit, sides):
    y = cp.Variable(4, **{sign: True})

    @geo.nonconvex
    def objective(m):
        return [cp.Maximize(m.popularity @ cp.multiply(y, m.hit)), limit(y, m)]

    posed = Reformulation.of(variant_of(geo.Description(CITY, objective), grouping=True).problem)
    (scale,) = posed.decomposition.form_options.scales
    low, high = scale * posed.nonconvex.files.low[1], scale * posed.nonconvex.files.high[1]
    assert low <= sides[0] and high >= sides[1]
    assert (low, high) == pytest.approx(sides, rel=3 * DATA_ROUNDING)  # widened twice


@pytest.mark.parametrize(
    "spoilt",
    [
        lambda head, duals, copies: (np.append(head, 1), duals, copies),
        lambda head, duals, copies: (np.append(0, head[1:]), duals, copies),
        lambda head, duals, copies: (head, np.append(duals, 1), copies),
        lambda head, duals, copies: (head, duals, np.append(copies, 1)),
    ],
)
def test_a_leaf_that_does_not_fit_proves_nothing(spoilt):
    saved = geo.Solution.load(TABLES.parent / "certificate" / "leaves.json")
    certificate = replace(saved.certificate, leaves=spoilt(*saved.certificate.leaves))
    city = geo.load(TABLES / "city.json")
    found = geo.check_proof(city, replace(saved, certificate=certificate), objective=success)
    assert found.bound is None and not found.proven


def test_an_empty_leaf_leaves_the_bound_to_the_other():
    saved = geo.Solution.load(TABLES.parent / "certificate" / "leaves.json")
    head, duals, copies = saved.certificate.leaves
    halves = [(np.append(head, [0, 0, 7, is_upper]), duals, copies) for is_upper in (0, 1)]
    city = geo.load(TABLES / "city.json")
    for leaves, is_proven in (((*halves[0], *halves[1]), True), (halves[0], False)):
        split = replace(saved, certificate=replace(saved.certificate, leaves=leaves))
        assert geo.check_proof(city, split, objective=success).proven == is_proven
