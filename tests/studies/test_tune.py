import pickle

import cvxpy as cp
import pytest

import geocache_cvx as geo
from tests.cases import deployment, zipf

LIBRARY = zipf(0.8, 100)


def network(mean):
    return deployment(LIBRARY, [float(mean)], [5 * (6 / mean - 1)])


def tuned(subject, vary, **options):
    return geo.tune(subject, vary, progress=False, **options)


@pytest.mark.slow
def test_it_finds_the_density_that_a_variable_finds():
    @geo.nonconvex
    def dense_or_roomy(m):
        t = cp.Variable(bounds=[1, 5], name="t")
        miss = m.popularity @ cp.exp(-t * m.placement[0])
        return [cp.Minimize(miss), t * (1 + 0.2 * m.storage[0]) <= 6]

    known = geo.solve(deployment(LIBRARY, [None], [None]), objective=dense_or_roomy)
    found = tuned(network, {"mean": (1, 5)})
    assert found.fields["mean"] == pytest.approx(known.variables["t"], abs=0.02)
    assert known.bound <= found.solution.miss_probability <= known.objective + 1e-6
    assert found.rows.hit_probability.max() == found.solution.hit_probability
    assert found.rows["mean"].is_unique and "may lie elsewhere" in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_two_fields_of_an_objective_that_is_maximised():
    def question(x, y):
        peak = -((x - 3) ** 2) - (y - 0.02) ** 2 * 1e4
        return geo.Description(
            deployment([2, 1], [1], [1]), lambda m: cp.Maximize(m.popularity @ m.hit + peak)
        )

    found = tuned(question, {"x": (-10, 10), "y": (1e-4, 1)})
    assert found.fields == pytest.approx({"x": 3, "y": 0.02}, rel=0.01)


def test_whole_numbers_and_the_end_of_a_range():
    found = tuned(network(2), {"library.files": (20, 30)})
    assert found.fields == {"library.files": 20} and "end of its range" in str(found)


def test_points_without_an_answer_are_kept():
    target = [geo.terms.HitTarget(0.41)]
    found = tuned(network, {"mean": (1, 5)}, constraints=target, max_solves=9)
    assert len(found.rows) == 9 and (found.rows.status == "failed").any()
    assert "max_solves" in str(found) and "had no answer" in str(found)


@pytest.mark.parametrize(
    ("vary", "said"),
    [({"mean": (5, 1)}, "low, high"), ({}, "ranges"), ({"man": (1, 2)}, "fit"), ({"mean": 3}, "")],
)
def test_bad_ranges(vary, said):
    with pytest.raises(geo.InputError, match=said or "mean"):
        tuned(network, vary)
