import numpy as np
import pytest
from hypothesis import given, settings

import geocache_cvx as geo
from tests.cases import PAPER, assert_fills, awkward_poisson, deployment, helped, zipf


def test_the_papers_patterns():
    city = deployment([1, 8, 7, 6, 5, 4, 3, 2], [1, 2.5], [1, 2])
    b = geo.compare(city).placements
    assert b["H1"].tolist() == [[0, 1, 0, 0, 0, 0, 0, 0], [0, 1, 1, 0, 0, 0, 0, 0]]
    assert b["H2"][1].tolist() == [0, 0, 1, 1, 0, 0, 0, 0]
    np.testing.assert_allclose(b["H3"][1], [0, *[1 / 3] * 6, 0])
    np.testing.assert_array_equal(b["OPT/H2"][1], b["H2"][1])
    second = geo.oracles.theorem4(city, "b", b["H1"]).placement
    np.testing.assert_allclose(b["H1/OPT"], second, atol=1e-4)


@pytest.mark.parametrize(("helpers", "ratio"), [(0, 1), (4, 2), (5, 3)])
def test_h3_for_m_or_none_divides_the_helpers_by_t(helpers, ratio):
    b = geo.compare(helped(zipf(1, 30), 2, helpers, [1, 2]), policies=["H3"]).placements["H3"]
    np.testing.assert_allclose(b[1], (np.arange(30) < 2 * ratio) / ratio)


@pytest.mark.slow
@settings(max_examples=20)
@given(awkward_poisson())
def test_every_policy_is_feasible_and_none_beats_the_optimum(city):
    ranking = geo.compare(city)
    assert list(ranking.policies.values()) == sorted(ranking.policies.values(), reverse=True)
    assert next(iter(ranking.policies)) == "OPT"
    for name, b in ranking.placements.items():
        assert geo.hit_probability(city, b) == pytest.approx(ranking.policies[name])
        if name != "LRU":  # which leaves room empty rather than store what nobody asks for
            assert_fills(city, b)


def test_lru_at_one_station_is_ches_hit_ratio():
    city = deployment(zipf(0.8, 100), [geo.Pmf([0, 1])], [40])
    assert geo.compare(city).policies["LRU"] == pytest.approx(0.645412, abs=1e-6)


def test_a_variant_shows_what_it_costs():
    fair = geo.example("fair")
    hits = geo.compare(fair).policies
    assert hits["OPT"] == geo.solve(fair).hit_probability
    assert hits["OPT"] < hits["PAPER"] == pytest.approx(0.612521, abs=1e-6)
    rows = geo.sweep(fair, {"objective.alpha": [1]}, policies=hits, progress=False)
    assert rows.hit_probability.tolist() == pytest.approx(list(hits.values()))


@pytest.mark.parametrize("policy", ["H4", "OPT/LOA", "H1/H1/H1"])
def test_unknown_policies(policy):
    with pytest.raises(geo.InputError, match="policy"):
        geo.compare(PAPER, policies=[policy])
