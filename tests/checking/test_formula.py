"""Right formulas pass over a grid. Small slips, and the paper's own, are caught and placed."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import geocache_cvx as geo
from geocache_cvx.studies import literature
from tests.cases import OUT_OF_REACH, PAPER, deployment, helped, zipf

SLIPS = {
    "an exponent": {"power": 1.02},
    "a smaller exponent": {"power": 0.99},
    "a slope": {"slope": 1.01},
    "a smaller slope": {"slope": 0.99},
    "the order of clipping": {"clips_late": True},
    "an index one too high": {"shift": 1},
    "an index one too low": {"shift": -1},
    "a capacity": {"room": 0.999},
    "an offset": {"offset": 1e-4},
    "a ceiling": {"top": 0.99},
}


def filled(
    shape, a, capacity, power=1, slope=1, clips_late=False, shift=0, room=1, offset=0, top=1
):
    """clip(shape(a / price)) at the price that fills the cache, with any one slip."""
    a = np.take(a, np.arange(len(a)) + shift, mode="clip") ** power + offset

    def at(log_price, most):
        return np.clip(slope * shape(a / np.exp(log_price)), 0, most)

    most = np.inf if clips_late else top
    log_price = brentq(lambda price: at(price, most).sum() - room * capacity, -60, 30, xtol=1e-14)
    return at(log_price, top)


def theorem_1(city, **slip):
    (tier,), t = city.tiers, city.law.means[0]
    return [filled(lambda x: np.log(x) / t, city.library.popularity, tier.capacity, **slip)]


def theorem_3(city, **slip):
    """For the law 0.2, 0.3, 0.5, a file gains 0.3 + (1 - b)."""
    return [filled(lambda x: 1.3 - 1 / x, city.library.popularity, city.tiers[0].capacity, **slip)]


def theorem_4(city, **slip):
    """One pass over the tiers, from empty caches."""
    rows, missed = [], city.library.popularity
    for tier, t in zip(city.tiers, city.law.means, strict=True):
        rows.append(filled(lambda x, t=t: np.log(x) / t, missed, tier.capacity, **slip))
        missed = missed * np.exp(-t * rows[-1])
    return rows


def square_root(city, **slip):
    return [filled(np.sqrt, city.library.popularity, city.tiers[0].capacity, **slip)]


def fairness(city, **slip):
    (tier,), t = city.tiers, city.law.means[0]
    return [filled(lambda x: np.log1p(x) / t, city.library.popularity, tier.capacity, **slip)]


def delay(m):
    return cp.Minimize(m.popularity @ cp.inv_pos(m.placement[0]))


CELLS = deployment(zipf(0.8, 200), [3], [30])
RIGHT = {
    theorem_1: geo.Description(CELLS),
    theorem_3: geo.Description(deployment(zipf(0.8, 200), [geo.Pmf([0.2, 0.3, 0.5])], [30])),
    theorem_4: geo.Description(deployment(zipf(0.8, 200), [3, 1], [10, 30])),
    square_root: geo.Description(CELLS, delay),
    fairness: geo.Description(CELLS, geo.terms.AlphaFair(1)),
}
GRID = {"library.zipf": [0.5, 1.3]}


@pytest.mark.parametrize("rule", RIGHT)
def test_a_right_formula_passes_over_a_grid(rule):
    found = geo.check_formula(rule, RIGHT[rule], GRID | {"tier.a.capacity": [1, 7.5, 150]})
    assert found.ok and found and len(found.rows) == 6
    assert (found.rows.residual < 3e-5).all() and (found.rows.shortfall < 1e-7).all()


@pytest.mark.slow
@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.parametrize("rule", RIGHT)
def test_a_slip_is_caught_wherever_it_moves_the_placement(rule, slip):
    wrong = partial(rule, **SLIPS[slip])
    rows = geo.check_formula(wrong, RIGHT[rule], GRID).rows
    for row in rows.to_dict("records"):
        own = RIGHT[rule].deployment
        city = geo.Deployment(zipf(row["library.zipf"], 200), own.tiers)
        moved = np.abs(city.law.means @ np.subtract(wrong(city), rule(city))) / city.law.means.sum()
        if moved.max() >= 1e-3:
            assert not row["ok"] and f"file '{row['file'] + 1}'" in row["condition"]
            assert moved[row["file"]] > 0.3 * moved.max()
        assert row["ok"] or moved.max() > 1e-6


def test_theorem_4_ranks_by_the_wrong_number():
    def as_printed(city):
        """The files that are partly stored follow each other in the order of a_j alone."""
        a, (t, u), (macro, small) = city.library.popularity, city.law.means, city.tiers
        first = filled(lambda x: np.log(x) / t, a, macro.capacity)
        by_popularity = filled(lambda x: np.log(x) / u, a, small.capacity)
        partly = (by_popularity > 0) & (by_popularity < 1)
        logs = np.log(a * u * np.exp(-t * first))
        price = (logs[partly].sum() - u * by_popularity[partly].sum()) / max(partly.sum(), 1)
        return [first, np.where(partly, (logs - price) / u, by_popularity)]

    found = geo.check_formula(
        as_printed, deployment([5, 3, 2], [5, 0.1], [1, 1]).with_capacities([2.5, 1])
    )
    assert not found.ok and "in tier" in found.rows.condition[0]


def test_theorem_2_fails_with_very_unequal_capacities():
    def as_printed(city):
        """Every tier stores the files that Theorem 1 gives the most intensity."""
        t, d = city.law.means, geo.oracles.theorem1(city).intensity
        capacities = np.array([tier.capacity for tier in city.tiers])
        return np.where(d >= t.sum() - 1e-9, 1, np.outer(capacities, d) / (t @ capacities))

    rows = geo.check_formula(as_printed, OUT_OF_REACH, {"tier.b.capacity": [1, 3]}).rows
    assert rows.ok.tolist() == [True, False]
    assert "passes the capacity of tier 'a'" in rows.condition[1]


def test_every_optimal_placement_passes():
    def reversed_pass(city):
        return theorem_4(geo.Deployment(city.library, city.tiers[::-1]))[::-1]

    assert np.abs(np.subtract(reversed_pass(PAPER), theorem_4(PAPER))).max() > 0.1
    for question in (PAPER, geo.Description(PAPER, geo.terms.Miss())):
        assert geo.check_formula(reversed_pass, question) and geo.check_formula(theorem_4, question)
    ties = deployment(np.ones(6), [geo.Pmf([0.5, 0.5])], [2])
    assert geo.check_formula(lambda city: [[1, 0, 0.3, 0.7, 0, 0]], ties)


@pytest.mark.slow
@pytest.mark.parametrize("model", [*literature.MODELS[:4], literature.worst_and_mean])
def test_an_exact_optimum_of_a_variant_passes_and_a_moved_one_does_not(model):
    question = geo.Description(literature.network(40), model)
    best = geo.solve(question, tolerance=1e-11).placement
    assert geo.check_formula(lambda city: best, question, tolerance=3e-4)
    moved = best.copy()
    moved[0, [0, 39]] += [-0.004, 0.004]
    row = geo.check_formula(lambda city: moved, question).rows.iloc[0]
    assert not row.ok and row.file in (0, 39)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (
            lambda city: 0.5 * np.array(theorem_1(city)),
            "leaves 15 of the capacity of tier 'a' unused",
        ),
        (lambda city: np.full((1, 200), 0.2), "passes the capacity of tier 'a'"),
        (lambda city: np.eye(1, 200) * 30, "a probability is 30, outside 0 to 1"),
        (lambda city: np.full((1, 200), 0.15), "stored too little, by 0.85, at the tier's price"),
        (lambda city: 1 / 0, "the rule raised ZeroDivisionError"),
        (lambda city: [1, 2], "must have shape (1, 200)"),
    ],
)
def test_the_condition_is_said_in_words(rule, words):
    found = geo.check_formula(rule, CELLS)
    assert words in found.rows.condition[0] and words in str(found)
    assert found.to_dict()["rows"][0]["ok"] is False


def test_a_broken_constraint_and_one_with_room_are_named():
    floor = {"promise": geo.terms.HitFloor([199], 0.5)}
    broken = geo.check_formula(theorem_1, CELLS, constraints=floor).rows
    assert "breaks constraint 'promise'" in broken.condition[0] and broken.file[0] == 199
    generous = geo.solve(CELLS, constraints=[geo.terms.HitFloor([199], 0.6)]).placement
    idle = geo.check_formula(lambda city: generous, CELLS, constraints=floor).rows
    assert "room in constraint 'promise'" in idle.condition[0]


@pytest.mark.slow
def test_a_local_optimum_of_a_network_that_is_not_convex_is_told_apart():
    city = helped(zipf(1, 100), PAPER.tiers[0].coverage, 1, [1, 2])
    stalled = geo.loa(city, start="empty", method="analytic", tolerance=1e-13).placement
    assert not geo.check_formula(lambda city: stalled, city)


def test_verify_keeps_its_verdict_and_gains_the_finding():
    verdict = geo.verify(CELLS, closed_form=partial(theorem_1, slope=1.002), solvers=["clarabel"])
    assert verdict.ok and "fails a condition of optimality: file" in verdict.findings[-1]
    assert "fails a condition" not in str(
        geo.verify(CELLS, closed_form=theorem_1, solvers=["clarabel"])
    )
