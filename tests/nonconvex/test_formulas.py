"""Terms marked with nonconvex, against known answers, brute force and equivalent convex models."""

import itertools
import pickle
from dataclasses import replace
from decimal import Decimal

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import geocache_cvx as geo
from benchmarks import printed
from benchmarks.random_formulas import Formula
from geocache_cvx import terms
from geocache_cvx.studies.literature import network
from tests.cases import PAPER, by_scipy, deployment, helped, zipf

CELLS = printed.one_tier(20)
SUCCESS = geo.nonconvex(printed.success)
SMALL = deployment(zipf(0.8, 6), [3, 1.5], [1, 2])


def solved(city, term, **options):
    return geo.solve(city, objective=geo.nonconvex(term), **options)


def assert_known(model, size):
    make, values = printed.KNOWN[model]
    best = solved(make((100, 10_000, 1_000_000)[size]), model)
    sense = 1 if best.bound <= best.objective else -1
    last_digit = 10.0 ** Decimal(values[size]).as_tuple().exponent
    assert sense * (best.objective - float(values[size])) <= last_digit
    assert best.objective_gap <= 1e-5 * best.objective


@pytest.mark.slow
@pytest.mark.parametrize("model", list(printed.KNOWN)[:5])
def test_known_answers(model):
    assert_known(model, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [each for each in printed.KNOWN if each is not printed.hits_per_watt]
)
def test_known_answers_for_many_files(model):
    assert_known(model, 1)


@pytest.mark.slow
def test_hits_per_watt_is_the_fixed_point_of_dinkelbach():
    city = network(300)
    best = solved(city, printed.hits_per_watt)

    def surplus(m):
        power = 1 + 20 * cp.sum(m.storage) / 300
        return cp.Maximize(1 + m.popularity @ m.hit - best.objective * power)

    assert geo.solve(city, objective=surplus).objective == pytest.approx(1, abs=2e-6)
    assert geo.check_proof(
        city, best, objective=geo.nonconvex(printed.hits_per_watt), tolerance=1e-4
    )


@pytest.mark.slow
def test_a_density_is_the_best_of_a_search_over_that_number():
    def least_miss(t):
        city = deployment(CELLS.library, [float(t)], [min(2, 6 / t - 1)])
        return geo.oracles.exact(city).miss_probability

    rival = minimize_scalar(least_miss, bounds=(1, 5), options={"xatol": 1e-9})
    best = solved(CELLS, printed.density)
    assert best.bound <= rival.fun and best.objective == pytest.approx(rival.fun, abs=1e-6)
    assert best.variables["density"] == pytest.approx(rival.x, abs=1e-2)


def test_whole_files_with_sizes_are_the_best_subset():
    random = np.random.default_rng(3)
    library = geo.Library(random.lognormal(0, 0.5, 8), sizes=random.uniform(1, 3, 8))
    city = deployment(library, [2], [6.5])
    subsets = np.array(list(itertools.product([0, 1], repeat=8)))
    rival = (np.exp(-2 * subsets) @ library.popularity)[subsets @ library.sizes <= 6.5].min()
    best = solved(city, printed.whole_files)
    assert best.bound <= rival + 1e-12 and best.objective == pytest.approx(rival, abs=1e-9)
    assert set(best.placement.round(9).ravel()) == {0, 1}


@pytest.mark.slow
def test_files_that_are_stored_often_or_not_at_all_are_the_best_pattern():
    def objective(m):
        used = cp.Variable((2, 3), boolean=True)
        gain = cp.Maximize(m.popularity @ m.hit - 0.03 * cp.sum(used))
        return [gain, m.placement <= used, m.placement >= 0.4 * used]

    city = deployment(zipf(0.8, 3), [2, 1], [1, 1])

    def best_with(used):
        limits = [lambda m: m.placement <= used, lambda m: m.placement >= 0.4 * used]
        return geo.solve(city, constraints=limits).hit_probability - 0.03 * used.sum()

    rows = [row for row in itertools.product([0, 1], repeat=3) if 0 < sum(row) < 3]
    rival = max(best_with(np.array(pair)) for pair in itertools.product(rows, repeat=2))
    best = solved(city, objective)
    assert best.bound >= rival - 1e-8 and best.objective == pytest.approx(rival, abs=1e-6)


@pytest.mark.parametrize(("files", "steepness"), [(1, 10), (6, 1000)])
def test_a_sigmoid_for_one_file_and_a_steep_one(files, steepness):
    def objective(m):
        served = 1 / (1 + cp.exp(-steepness * (m.hit - 0.6)))
        return cp.Maximize(cp.sum(cp.multiply(m.popularity, served)))

    city = deployment(zipf(1, files), [2], [0.5 * files])
    best = solved(city, objective)
    assert best.bound >= best.objective > 0.5


@pytest.mark.slow
def test_a_limit_on_the_number_of_different_files_takes_the_top_ones():
    def objective(m):
        used = cp.Variable(5000, boolean=True)
        return [cp.Maximize(m.popularity @ m.hit), m.placement[0] <= used, cp.sum(used) <= 400]

    city = deployment(zipf(0.8, 5000), [2], [250])
    top = geo.solve(city, constraints=[geo.terms.Barred("a", range(400, 5000))])
    assert solved(city, objective).objective == pytest.approx(top.hit_probability, abs=1e-6)


def test_a_whole_number_of_slots_is_the_best_of_trying_each():
    def objective(m):
        slots = cp.Variable(integer=True, bounds=[0, 6], name="slots")
        return [cp.Minimize(m.total_miss + 0.07 * slots), m.storage[0] <= slots]

    city = deployment(zipf(0.8, 12), [2], [None])
    losses = [
        geo.oracles.exact(city.with_capacities([slots])).miss_probability + 0.07 * slots
        for slots in range(7)
    ]
    best = solved(city, objective)
    assert best.proven and best.objective == pytest.approx(min(losses), abs=1e-6)
    assert best.variables["slots"] == np.argmin(losses)


@pytest.mark.slow
def test_two_densities_that_multiply_the_placement():
    def objective(m):
        t = cp.Variable(2, bounds=[0.5, 3])
        return cp.Minimize(m.popularity @ cp.exp(-(t @ m.placement)) + [0.04, 0.1] @ t)

    def loss(t):
        city = deployment(SMALL.library, map(float, t), [1, 2])
        return geo.oracles.exact(city).miss_probability + np.dot([0.04, 0.1], t)

    rival = min(map(loss, itertools.product(np.linspace(0.5, 3, 26), repeat=2)))
    best = solved(SMALL, objective)
    assert best.bound <= rival and best.objective <= rival + 1e-6
    assert best.objective_gap < 0.03 * best.objective  # two shared factors close slowly


def assert_as_good_as_scipy(seed):
    formula = Formula(seed, files=5)
    best, rival = solved(formula.city, formula.objective), formula.by_scipy(starts=6)
    assert best.bound <= rival + 1e-8 and best.objective <= rival + 1e-4 * abs(rival)
    found = geo.check_proof(formula.city, best, objective=geo.nonconvex(formula.objective))
    assert found.feasible and best.bound - 1e-4 <= found.bound <= rival + 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 6, 7])
def test_random_formulas(seed):
    assert_as_good_as_scipy(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, *range(8, 16)])
def test_more_random_formulas(seed):
    assert_as_good_as_scipy(seed)


@pytest.mark.slow
def test_a_formula_of_the_miss_under_a_law_that_is_not_convex_beside_a_convex_term():
    city = helped(zipf(1, 4), 2, 2, [1, 1])
    floor = terms.HitFloor([3], 0.3)
    best = solved(city, lambda m: cp.Maximize(m.popularity @ cp.square(m.hit)), constraints=[floor])
    counts, chances = city.law.table

    def hits(b):
        return 1 - chances @ np.prod((1 - b)[None] ** counts[:, :, None], axis=1)

    a, starts = city.library.popularity, np.random.default_rng(0).random((8, 2, 4))
    rival = -min(
        by_scipy(city, lambda b, z: -a @ hits(b) ** 2, lambda b, z: hits(b)[3] - 0.3, start=b)
        for b in starts
    )
    assert best.bound >= rival - 1e-8 and best.objective >= rival - 1e-5


def test_a_convex_term_is_solved_alike_with_and_without_the_mark():
    plain = geo.solve(PAPER, objective=terms.AlphaFair(1), constraints=[terms.HitFloor([50], 0.2)])
    marked = solved(
        PAPER, terms.AlphaFair(1), constraints=[geo.nonconvex(terms.HitFloor([50], 0.2))]
    )
    assert marked.objective == plain.objective and (marked.placement == plain.placement).all()
    assert marked.constraints.keys() == plain.constraints.keys()


@pytest.mark.parametrize(
    ("quantity", "level"),
    [
        (lambda m: cp.exp(-0.4 * m.intensity), 0.56),
        (lambda m: cp.square(m.miss), 0.055),
        pytest.param(lambda m: 1 / (1 + m.storage[1]), 0.5, marks=pytest.mark.slow),
    ],
)
def test_a_price_is_the_slope_of_the_optimum(quantity, level):
    def best_at(level):
        return geo.solve(SMALL, constraints={"it": geo.nonconvex(lambda m: quantity(m) >= level)})

    rise = (best_at(1.01 * level).objective - best_at(0.99 * level).objective) / (0.02 * level)
    report = best_at(level).constraints["it"]
    assert np.sum(report.price) == pytest.approx(rise, rel=0.02)
    assert rise > 1e-3 and np.min(report.slack) < 1e-5


@pytest.mark.slow
def test_a_product_of_two_files_gets_a_local_answer_and_says_so():
    def objective(m):
        return cp.Maximize(m.hit[0] * m.hit[3] + 0.5 * cp.sum(cp.multiply(m.hit[:-1], m.hit[1:])))

    def loss(b, z):
        hit = 1 - np.exp(-np.array([3, 1.5]) @ b)
        return -(hit[0] * hit[3] + 0.5 * hit[:-1] @ hit[1:])

    best = solved(SMALL, objective)
    rival = -min(by_scipy(SMALL, loss, start=b) for b in np.random.default_rng(0).random((8, 2, 6)))
    assert best.status == "feasible" and best.bound is None and not best.proven
    assert best.objective == pytest.approx(rival, rel=1e-5)
    assert "no bound" in best.notes[0] and "m.hit" in best.notes[0]


def test_a_variable_without_limits_gets_them_from_an_answer():
    def objective(m):
        excess = cp.Variable(20)
        b = m.placement[0]
        return [
            cp.Minimize(m.popularity @ excess),
            excess >= cp.multiply(1 + 4 * b, cp.exp(-4 * b)),
        ]

    best, direct = solved(CELLS, objective), solved(CELLS, printed.two_stations)
    assert best.objective == pytest.approx(direct.objective, abs=1e-5)
    assert direct.objective - 1e-3 < best.bound <= direct.objective
    found = geo.check_proof(CELLS, best, objective=geo.nonconvex(objective))
    assert found.bound == pytest.approx(best.bound, abs=1e-5)


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        (printed.success, r"write \(1 - v \* cp.inv_pos"),
        (printed.two_stations, "only multiplies by constants"),
        (printed.whole_files, "takes whole values only"),
        (printed.secrecy, r"write x >= log\(c\)"),
    ],
)
def test_without_the_mark_the_refusal_names_it(term, advice):
    with pytest.raises(geo.NotConvexError, match=f"{advice}.*@geo.nonconvex"):
        geo.solve(SMALL, objective=term)


def test_the_mark_covers_only_its_own_term():
    with pytest.raises(
        geo.NotConvexError, match="constraint 'constraint 1' could not be shown convex"
    ):
        geo.solve(SMALL, objective=SUCCESS, constraints=[lambda m: m.hit[0] <= 0.3])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda m: m.popularity @ (1 / m.hit), "can divide by zero"),
        (lambda m: cp.sum(m.placement[0] / (m.placement[1] - 0.5)), "can divide by zero"),
        (lambda m: m.total_miss / m.storage[0], "can divide by zero"),
        (lambda m: m.popularity @ cp.log(m.hit), r"log\(m.hit\) can be infinite"),
        (lambda m: cp.sum(cp.multiply(m.hit, cp.log(m.hit))), "no enclosure"),
        (lambda m: cp.sum((m.hit - 0.5) ** 3), "base that can be negative"),
    ],
)
def test_a_formula_that_cannot_be_bounded_is_refused(formula, message):
    with pytest.raises(geo.InputError, match=message):
        solved(SMALL, lambda m: cp.Minimize(formula(m)))


@pytest.mark.parametrize(
    "part",
    [
        lambda f, b: f.abs(f.log(1 + 4 * b) - 0.6),
        lambda f, b: b - f.square(b),
        lambda f, b: f.exp(3 * b) - 1 - 3 * b,
    ],
)
def test_a_total_whose_parts_cancel_may_be_a_divisor(part):
    city = deployment(zipf(0.8, 2), [3], [0.9])
    a = city.library.popularity

    def ratio(f, b):
        return f.exp(-3 * b) @ a / (0.05 + part(f, b) @ a)

    best = solved(city, lambda m: cp.Minimize(ratio(cp, m.placement[0])), tolerance=1e-2)
    grid = np.array(list(itertools.product(np.linspace(0, 0.9, 181), repeat=2)))
    least = ratio(np, grid[grid.sum(axis=1) <= 0.9 + 1e-12]).min()
    assert best.bound <= least and best.objective == pytest.approx(least, rel=1e-2)


def test_totals_that_cancel_each_other_may_be_a_divisor():
    city = deployment(zipf(0.8, 3), [3], [2])

    def ratio(m):
        b, a = m.placement[0], m.popularity
        return cp.Minimize(m.total_miss / (0.01 + a @ cp.sqrt(b) - a @ b))

    best = solved(city, ratio, tolerance=1e-2)
    even = np.exp(-2) / (0.01 + np.sqrt(2 / 3) - 2 / 3)
    assert best.bound <= best.objective <= even * (1 + 1e-9)


@pytest.mark.parametrize(("skew", "tolerance"), [(0, 1e-6), (1e-4, 1e-6), (0.01, 1e-2)])
def test_a_simple_policy_that_is_optimal_has_prices(skew, tolerance):
    def two_stations(m):
        b = m.placement[0]
        return cp.Minimize(m.popularity @ cp.multiply(1 + 4 * b, cp.exp(-4 * b)))

    best = solved(deployment(zipf(skew, 30), [3], [20]), two_stations, tolerance=tolerance)
    slope = 16 * (2 / 3) * np.exp(-4 * 2 / 3)  # at an even spread
    assert best.solver and best.prices[0] == pytest.approx(slope / 30, rel=1e-2)


def test_a_boolean_variable_keeps_its_sign():
    def capped(m):
        z = cp.Variable(3, boolean=True, nonpos=True)
        return [cp.Minimize(m.total_miss), m.placement[0] <= z + 0.1]

    best = solved(deployment(zipf(0.8, 3), [3], [2]), capped)
    assert best.proven and best.objective == pytest.approx(np.exp(-0.3))


def test_a_divisor_that_a_rule_keeps_from_zero_is_taken():
    floor = [lambda m: m.placement[0] >= 0.05]
    marked = solved(
        CELLS, lambda m: cp.Minimize(m.popularity @ (1 / m.placement[0])), constraints=floor
    )
    convex = geo.solve(
        CELLS,
        objective=lambda m: cp.Minimize(m.popularity @ cp.inv_pos(m.placement[0])),
        constraints=floor,
    )
    assert marked.proven and marked.objective == pytest.approx(convex.objective, rel=2e-6)


@pytest.mark.slow
def test_a_proven_conflict_is_an_infeasible_error():
    both = geo.nonconvex(lambda m: cp.multiply(m.placement[0], m.placement[1]) >= 0.5)
    with pytest.raises(geo.InfeasibleError):
        geo.solve(SMALL, constraints=[both])


def test_the_tools_evaluate_any_placement():
    a, even = SMALL.library.popularity, np.full((2, 6), 1 / 6)
    expected = 1 / 6 / (0.4 / 6 + 0.9)
    ranking = geo.compare(
        SMALL, objective=SUCCESS, policies=["OPT", "H1"], placements={"even": even}
    )
    assert next(iter(ranking.policies)) == "OPT"
    assert ranking.objectives["even"] == pytest.approx(expected)
    assert ranking.objectives["H1"] == pytest.approx(a[0] / 1.3)
    question = geo.Description(SMALL, SUCCESS)
    assert geo.simulate(question, even, requests=100).objective == pytest.approx(expected)
    assert geo.verify(question, solvers=["clarabel"]).ok


@pytest.mark.slow
def test_a_placement_is_judged_with_the_variables_at_their_best():
    def objective(m):
        t = cp.Variable(bounds=[0, 4])
        return cp.Maximize(
            m.popularity @ cp.multiply(t * m.placement[0], cp.exp(-t * m.placement[0] * 3))
        )

    half = {"half": np.vstack([np.repeat([0.5, 0], [2, 4]), np.zeros(6)])}
    ranking = geo.compare(
        SMALL, objective=geo.nonconvex(objective), policies=["H1"], placements=half
    )
    assert ranking.objectives["half"] == pytest.approx(
        SMALL.library.popularity[:2].sum() / 3 / np.e
    )
    whole = geo.nonconvex(printed.whole_files)
    ranking = geo.compare(SMALL, objective=whole, policies=["H1"], placements=half)
    assert list(ranking.broken) == ["half"] and ranking.objectives["H1"] is not None


def test_the_tools_that_need_a_convex_model_say_so():
    with pytest.raises(geo.NotConvexError, match=r"Use solve\(\)"):
        geo.JointModel(SMALL, objective=geo.nonconvex(printed.two_stations))
    with pytest.raises(geo.NotConvexError, match=r"Use solve\(\)"):
        geo.TierModel(SMALL, 0, objective=geo.nonconvex(printed.two_stations))


@pytest.mark.slow
def test_a_tree_with_a_leaf_missing_proves_nothing():
    city = deployment(zipf(0.1, 4), [1], [1.2])
    term = geo.nonconvex(printed.two_stations)
    best = pickle.loads(pickle.dumps(geo.solve(city, objective=term)))
    assert len(best.certificate.leaves) > 3 and geo.check_proof(city, best, objective=term).bound
    cut = replace(best, certificate=replace(best.certificate, leaves=best.certificate.leaves[3:]))
    assert geo.check_proof(city, cut, objective=term).bound is None


def test_the_name_stays_the_function_once_the_search_has_loaded():
    import geocache_cvx.nonconvex.search  # noqa: F401

    assert geo.nonconvex(printed.success).__name__ == "success"
    with pytest.raises(geo.InputError, match="needs a function"):
        geo.nonconvex(3)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize("power", [3, 5, 6])
@pytest.mark.parametrize(
    "base",
    [
        lambda m: m.placement[0] - 0.5,
        lambda m: 0.5 - m.placement[0],
        lambda m: m.miss - 0.5,
        lambda m: m.placement[0] - m.placement[1],
        lambda m: m.total_miss - 0.5,
        lambda m: cp.Variable(bounds=[-1, 1]),
    ],
)
def test_a_power_that_cvxpy_would_misread_is_refused_under_the_mark(base, power, sense):
    with pytest.raises(geo.InputError, match="base that can be negative"):
        solved(SMALL, lambda m: sense(cp.sum(base(m) ** power)))


def test_a_cube_is_solved_as_printed_if_it_is_a_product_or_never_negative():
    city = geo.Deployment(geo.Library([4, 3, 2, 1]), [geo.Tier("cells", 3)])

    def shifted(m):
        x = m.placement[0] - 0.5
        return cp.Maximize(m.popularity @ cp.multiply(x, cp.square(x)))

    assert solved(city, shifted).objective == pytest.approx((0.9 - 0.1) / 8, abs=1e-6)
    plain = solved(city, lambda m: cp.Maximize(m.popularity @ m.placement[0] ** 3))
    assert plain.objective == pytest.approx(0.9, abs=1e-6)
