"""The search for many small minima, against closed forms."""

import numpy as np
import pytest

from geocache_cvx.engine import cutting_planes
from geocache_cvx.engine.cutting_planes import SearchPlan, minimise

PRICES = np.array([[0.2, 0.7, 3.0], [2.0, 1.0, 0.6]])


def roots(x, which):
    """The sum of price * x - sqrt(x), whose slope is wild at 0."""
    root = np.sqrt(np.maximum(x, 1e-100))
    prices = PRICES[: len(x), which]
    return (prices * x - root).sum(axis=0), prices - 0.5 / root


def assert_least(sides, start):
    plan = SearchPlan(np.zeros(sides), np.ones(sides), 0.03, 1e-9, np.inf)
    found = minimise(roots, np.full((sides, 3), start), plan)
    best = np.minimum(0.25 / PRICES[:sides] ** 2, 1)
    least = roots(best, slice(None))[0]
    assert (found.lower <= least + 1e-14).all() and (found.lower >= least - 2e-9).all()
    np.testing.assert_allclose(found.x, best, atol=1e-3)


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("start", [0.0, 0.5, 1.0])
def test_from_any_start_even_the_edge_of_the_domain(sides, start):
    assert_least(sides, start)


def test_a_search_that_ran_out_of_turns_starts_again(monkeypatch):
    monkeypatch.setattr(cutting_planes, "_TURNS_PER_SQUARE", 5)
    assert_least(2, 1.0)
    monkeypatch.setattr(cutting_planes, "_RESTARTS", 0)
    with pytest.raises(AssertionError):
        assert_least(2, 1.0)
