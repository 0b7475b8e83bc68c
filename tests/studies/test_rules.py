"""A user's rule as a policy in compare and sweep, and as an algorithm in a benchmark."""

import json

import cvxpy as cp
import distributed
import numpy as np
import pytest
from matplotlib.figure import Figure

import geocache_cvx as geo
from tests.cases import PAPER, deployment, helped, zipf


def even(city):
    return [np.full(city.shape[1], tier.capacity / city.shape[1]) for tier in city.tiers]


def exact(city):
    return geo.oracles.exact(city).placement


RULES = {
    "even": even,
    "raises": lambda city: 1 / 0,
    "greedy": lambda city: np.full(city.shape, 2.0),
}
EVEN_HIT = 1 - np.exp(-PAPER.law.means @ [0.01, 0.02])
ZIPF = {"library.zipf": [0.6, 1]}


def sweep(vary=ZIPF, subject=PAPER, jobs=1, **options):
    return geo.sweep(subject, vary, jobs=jobs, progress=False, **options)


def test_compare_marks_a_rule_that_fails_and_ranks_the_rest():
    ranking = geo.compare(PAPER, policies=["OPT"], placements=RULES)
    assert list(ranking.policies) == ["OPT", "even", "greedy", "raises"]
    assert ranking.policies["even"] == pytest.approx(EVEN_HIT)
    assert "0 <= b <= 1" in ranking.broken["greedy"]
    assert "raised ZeroDivisionError" in str(ranking) and "nan" not in str(ranking)
    json.dumps(ranking.to_dict(), allow_nan=False)
    ax = geo.plots.comparison(ranking, labels={"even": "Ours"}, ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_yticklabels()][:2] == ["optimum (OPT)", "Ours"]


def assert_marked(rows):
    assert rows.status.tolist() == ["optimal", "feasible", "failed", "infeasible"] * 2
    assert rows.hit_probability[1] == pytest.approx(EVEN_HIT) and "ZeroDivision" in rows.reason[2]


def test_a_sweep_marks_them_too():
    assert_marked(sweep(placements=RULES))


@pytest.mark.slow
def test_rules_travel_to_workers_and_to_dask():
    assert_marked(sweep(placements=RULES, jobs=2))
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        assert_marked(sweep(placements=RULES, jobs=None, scheduler=cluster.scheduler_address))


def test_rows_have_bounds_prices_storage_and_measures(tmp_path):
    def objective(m):
        m.report("rarest", m.hit[99])
        return cp.Minimize(m.total_miss)

    out = tmp_path / "sweep.csv"
    vary = {"tier.a.capacity": [-1, 1]}
    rows = sweep(vary, objective=objective, placements={"even": even}, out=out)
    best = geo.solve(PAPER, objective=objective)
    ours, theirs = rows.iloc[2], rows.iloc[3]
    assert (ours.bound, ours.proven, ours["price.b"]) == (best.bound, True, best.prices["b"])
    assert (theirs["storage.b"], theirs["measure.rarest"]) == pytest.approx((2, EVEN_HIT))
    assert not theirs.proven and np.isnan(theirs.bound) and ours.seconds > theirs.seconds > 0
    assert geo.read_sweep(out).equals(rows)


def test_a_rule_may_be_added_to_a_saved_sweep_but_not_changed(tmp_path):
    out = tmp_path / "sweep.csv"
    first = sweep(out=out)
    rows = sweep(out=out, placements={"mine": even})
    assert rows.seconds[0] == first.seconds[0] and len(rows) == 4
    with pytest.raises(geo.InputError, match="another rule 'mine'"):
        sweep(out=out, placements={"mine": exact})


def test_a_field_keeps_a_name_that_is_also_a_later_result():
    rows = sweep({"bound": [1, 2]}, lambda bound: PAPER.with_capacities([bound, 2]))
    assert rows["bound"].tolist() == [1, 2]
    assert rows["result.bound"][0] == pytest.approx(1 - 0.612521, abs=1e-6)


def test_a_figure_has_words_and_lines_that_differ_in_grey():
    rows = sweep(policies=["OPT", "H1", "H2", "H3", "LRU"], placements={"mine": even})
    ax = geo.plots.sweep(rows, labels={"mine": "$ours$"}, ax=Figure().subplots())
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert ax.get_xlabel() == "Zipf exponent" and legend[1] == "top files (H1)"
    assert legend[-1] == r"\$ours\$" and len({line.get_marker() for line in ax.lines}) == 6


@pytest.mark.slow
def test_a_benchmark_times_and_judges_algorithms():
    instances = {
        "paper": PAPER,
        "variant": geo.Description(PAPER, geo.terms.Miss()),
        "not convex": helped(zipf(1, 10), 2, 2, [1, 1]),
    }
    run = geo.benchmark(instances, algorithms={"exact": exact, **RULES}, solvers=[], progress=False)
    rest = ["wrong", "crash", "wrong"]
    assert run.rows.outcome.tolist() == ["right", *rest, "right", *rest, "crash", *rest]
    assert set(run.rows.formulation) == {"algorithm"} and run.rows.solve_seconds[0] > 0
    geo.plots.profiles(run.rows, ax=Figure().subplots())


@pytest.mark.parametrize("solver", ["highs", "osqp"])
@pytest.mark.parametrize("files", [30, 3000])
def test_a_quadratic_solver_takes_a_quadratic_variant(solver, files):
    city = deployment(zipf(0.8, files), [geo.Pmf([0.2, 0.3, 0.5])], [files / 10])

    def ridge(m):
        return cp.Minimize(m.total_miss + cp.sum_squares(m.placement[0] - 0.1) / files)

    for objective in (None, ridge):
        best, usual = (geo.solve(city, objective=objective, solver=each) for each in (solver, None))
        assert best.proven and {attempt.solver for attempt in best.attempts} == {solver}
        assert best.bound == pytest.approx(usual.bound, rel=2e-6)
    with pytest.raises(geo.SolverFailure, match="needs exponential cones"):
        geo.solve(PAPER, solver=solver)
