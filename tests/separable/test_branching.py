"""Enclosures, least costs and chords, each against many points worked out by cvxpy or NumPy."""

import cvxpy as cp
import numpy as np
import pytest

import geocache_cvx as geo
from geocache_cvx.nonconvex.reformulation import Reformulation
from geocache_cvx.planning.solve import variant_of
from geocache_cvx.separable.aggregated import Boxes
from geocache_cvx.separable.branching import Effort, least_costs
from geocache_cvx.separable.formulas import Formula
from geocache_cvx.separable.tree import Branch, covers_root
from tests.cases import deployment, jointly, random_table

FORMULAS = {
    "product": lambda x, y: cp.multiply(x - 0.3, y - 0.6),
    "quotient": lambda x, y: (x - 0.5) / (0.1 + y),
    "negative divisor": lambda x, y: x / (-0.2 - cp.square(y)),
    "exp": lambda x, y: cp.multiply(cp.exp(3 * x - y), 1 - y),
    "log": lambda x, y: cp.log(x + cp.multiply(x, y)),
    "log1p": lambda x, y: -cp.log1p(5 * cp.multiply(x, y)),
    "root": lambda x, y: cp.sqrt(x) - cp.sqrt(x + y),
    "powers": lambda x, y: cp.power(x, 2.5) - cp.power(y + 0.01, -0.7) + cp.square(x - y),
    "entropy": lambda x, y: cp.entr(x) - cp.entr(y),
    "divergence": lambda x, y: cp.kl_div(x, y + 0.05) - cp.rel_entr(y, x + 0.1),
    "kinks": lambda x, y: cp.abs(x - 0.4) - cp.maximum(x, y, 0.3) + cp.minimum(x, 2 * y),
    "logistic": lambda x, y: -cp.logistic(6 * x - 3) + cp.huber(4 * (x - y), 0.5),
    "xexp": lambda x, y: -cp.xexp(x + y),
    "norm": lambda x, y: -cp.norm(cp.vstack([x - 0.5, y - 0.2]), axis=0),
    "soft maximum": lambda x, y: -cp.log_sum_exp(cp.vstack([3 * x, 2 * y]), axis=0),
    "one direction": lambda x, y: cp.multiply(1 + 3 * x + y, cp.exp(-6 * x - 2 * y)),
}
ONE_FILE = deployment([1], [1, 1], [1, 1])


def posed(city, objective):
    question = geo.Description(city, geo.nonconvex(objective))
    return Reformulation.of(variant_of(question, grouping=True).problem)


def summed(name):
    """The first total of this problem is the formula, less its constant."""
    return lambda m: cp.Minimize(cp.sum(FORMULAS[name](m.placement[0], m.placement[1])))


def by_cvxpy(name, points):
    with np.errstate(all="ignore"):
        return FORMULAS[name](cp.Constant(points[0]), cp.Constant(points[1])).value


def first_total(problem, aggregate):
    prices = np.eye(aggregate.separable.totals)[0]
    return aggregate.cost(
        prices, np.zeros((0, aggregate.count))
    ), problem.block_problem.coupling.offset


@pytest.mark.parametrize("name", FORMULAS)
def test_no_point_of_a_box_is_outside_its_enclosure(name):
    problem = posed(ONE_FILE, summed(name)).nonconvex
    cost, offset = first_total(problem, problem.files)
    random = np.random.default_rng(0)
    widths = 10.0 ** random.uniform(-4, 0, (2, 3000))
    low = np.clip(random.uniform(-0.2, 1, widths.shape), 0, 1 - widths)
    with np.errstate(all="ignore"):
        found = Boxes(problem.files, np.zeros(3000, int), low, low + widths).of_cost(cost)
    for _ in range(8):
        where = np.clip(random.uniform(-1.3, 1.3, widths.shape), -1, 1)
        value = by_cvxpy(name, low + widths * (1 + where) / 2) - offset
        tilt = (found.slopes * where).sum(axis=0)
        assert (np.maximum(found.low, found.under + tilt) <= value + 1e-13).all()
        assert (np.minimum(found.high, found.over + tilt) >= value - 1e-13).all()
    is_small = (widths < 1e-3).all(axis=0) & (low > 0.1).all(axis=0)
    assert np.median((found.over - found.under)[is_small]) < 1e-5  # the square of the width


@pytest.mark.parametrize("boxes", [0, 50, 1e6])
@pytest.mark.parametrize("name", sorted(FORMULAS.keys() - {"log"}))
def test_no_point_costs_less_than_the_least_however_early_the_search_stops(name, boxes):
    problem = posed(ONE_FILE, summed(name)).nonconvex
    cost, offset = first_total(problem, problem.files)
    box = problem.files.box()
    least = least_costs(problem.files, cost, box, box[1], Effort(np.array([1e-7]), boxes))
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 301)] * 2)).reshape(2, -1)
    sampled = by_cvxpy(name, np.hstack([grid, least.x])).min() - offset
    assert least.lower[0] <= sampled + 1e-13
    assert boxes < 1e6 or sampled - least.lower[0] < 2e-7


@pytest.mark.parametrize("tiers", [2, 3, 4])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_same_holds_for_a_law_that_is_not_convex(tiers, sign):
    random = np.random.default_rng(tiers)
    city = jointly(np.ones(20), random_table(random, tiers, rows=9, most=6), [1] * tiers)
    slopes = random.lognormal(-1, 1, (tiers, 20))
    aggregate = posed(
        city,
        lambda m: cp.Minimize(sign * cp.sum(m.miss + cp.sum(cp.multiply(slopes, m.placement), 0))),
    ).nonconvex.files
    prices = np.eye(aggregate.separable.totals)[0] * sign
    cost = aggregate.cost(prices, np.zeros((0, 20)))
    least = least_costs(
        aggregate, cost, aggregate.box(), aggregate.box()[0], Effort(np.full(20, 1e-5), 1e6)
    )
    points = np.hstack([np.clip(random.uniform(-0.5, 1.2, (tiers, 50_000)), 0, 1), least.x])
    counts, chances = city.law.table
    misses = chances @ np.prod((1 - points)[None] ** counts[:, :, None], axis=1)
    sampled = (sign * (misses + slopes.T @ points)).min(axis=1)
    assert (least.lower <= sampled + 1e-12).all() and (sampled - least.lower < 1e-4).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "sizes", "two sets", "a third weight", "data"])
def test_a_few_levels_never_pay_more_than_all_files(kind):
    random, files = np.random.default_rng(1), 600
    sizes = random.lognormal(0, 1, files) if kind in ("sizes", "a third weight") else None
    library = geo.Library(random.lognormal(0, 2, files).round(1), sizes=sizes)
    city = deployment(library, [1], [50])
    data = random.choice([1.0, 2.0, 5.0], files) if kind == "data" else 1.0
    extra = {
        "two sets": library.popularity * (np.arange(files) % 3),
        "a third weight": random.random(files) / 900,
    }

    def objective(m):
        b = cp.multiply(data, m.placement[0])
        loss = m.popularity @ cp.multiply(1 + 4 * b, cp.exp(-4 * b))
        return cp.Minimize(loss + extra.get(kind, np.zeros(files)) @ cp.sqrt(b))

    problem = posed(city, objective).nonconvex
    few = problem.relaxed(8)
    assert few.count < 150 or kind == "a third weight"
    prices = random.uniform(0.5, 1, few.separable.totals)
    prices[-1] /= 500
    grid = np.linspace(0, 1, 2001)

    def paid(aggregate):
        cost = aggregate.cost(prices, np.zeros((0, aggregate.count)))
        points = (np.full((1, aggregate.count), b) for b in grid)
        return np.min([cost.of(aggregate.values(x), slice(None)) for x in points], axis=0).sum()

    assert paid(problem.files) - 0.01 < paid(few) <= paid(problem.files) + 1e-12


def test_a_formula_without_any_cost_only_asks_for_its_rules():
    def objective(m):
        return [cp.Minimize(m.total_miss), cp.multiply(m.placement[0], m.placement[1]) >= 0.9]

    aggregate = posed(ONE_FILE, objective).nonconvex.files
    cost, effort = aggregate.cost_of(Formula()), Effort(np.ones(1), 1e4)
    low, high = aggregate.box()
    assert least_costs(aggregate, cost, (low, high), low, effort).x.prod() >= 0.9 - 1e-10
    assert least_costs(aggregate, cost, (low, 0.94 * high), low, effort).lower[0] == np.inf


def test_a_tree_must_cover_everything():
    below, above = Branch(3, 0, 0.5, True), Branch(3, 0, 0.5, False)
    left, right = Branch(4, 1, 0.2, True), Branch(4, 1, 0.2, False)
    assert covers_root([()]) and covers_root([(above,), (below, left), (below, right)])
    assert not covers_root([])
    assert not covers_root([(above,), (below, left)])
    assert not covers_root([(below,), (above._replace(value=0.6),)])
