import numpy as np
import pytest

import geocache_cvx as geo
from geocache_cvx import oracles
from tests.cases import MACRO, SMALL, assert_fills, deployment, zipf

FILES, RNG = 100_000, np.random.default_rng(0)
SHAPES = {
    "flat": np.ones(FILES),
    "steps": np.repeat([1000, 100, 10, 1], FILES // 4),
    "ties": RNG.zipf(1.8, FILES),
    "one dominant file": np.append(1e12, RNG.random(FILES - 1)),
    "15 orders": 10 ** RNG.uniform(-15, 0, FILES),
    "nearly flat": 1 + 1e-9 * RNG.random(FILES),
    "mostly zero": RNG.random(FILES) * (RNG.random(FILES) < 0.025),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("laws", "capacities"), [([MACRO, SMALL], [1e4, 2e4]), ([1, 1], [2e4, 2e5])]
)
def test_a_million_files_on_every_solver(laws, capacities, solver):
    city = deployment(zipf(1, 10**6), laws, capacities)
    best = geo.solve(city, solver=solver)
    assert (best.status, best.solver) == ("optimal", solver)
    assert best.groups < 1000
    assert best.miss_probability == pytest.approx(oracles.exact(city).miss_probability, rel=1e-6)
    assert_fills(city, best.placement)


@pytest.mark.slow
@pytest.mark.parametrize("laws", [[MACRO, SMALL], [geo.Pmf([0.1, 0.3, 0.4, 0.2])]])
@pytest.mark.parametrize("shape", SHAPES)
def test_awkward_shapes(shape, laws):
    city = deployment(SHAPES[shape], laws, [1000, 2000][: len(laws)])
    best, exact = geo.solve(city), geo.solve(city, method="analytic").miss_probability
    assert best.status == "optimal"
    assert -1e-12 <= best.miss_probability - exact <= best.gap + 1e-14
    assert_fills(city, best.placement)


def test_grouping_can_be_switched_off_and_is_on_record():
    city = deployment(zipf(1, 2000), [MACRO, SMALL], [20, 40])
    grouped, full = geo.solve(city), geo.solve(city, grouping=False)
    assert grouped.groups < full.groups == 2000
    assert "2,000 files in" in str(grouped) and "groups" not in str(full)
    assert grouped.miss_probability == pytest.approx(full.miss_probability, rel=1e-6)


def test_the_conic_solver_answers_without_an_oracle(monkeypatch):
    monkeypatch.delattr(oracles, "exact")
    monkeypatch.delattr(oracles.water_filling, "fill")
    for law in (MACRO, geo.Pmf([0.1, 0.3, 0.6])):
        assert geo.solve(deployment(zipf(1, 5000), [law], [50])).status == "optimal"


@pytest.mark.slow
def test_a_model_too_large_is_refused():
    with pytest.raises(geo.InputError, match="switch grouping on"):
        geo.solve(deployment(zipf(1, 10**6), [1, 1], [10, 20]), grouping=False)
