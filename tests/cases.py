"""Deployments with known answers, and ways to get answers that share no code with the package."""

import sys

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.optimize import minimize

import geocache_cvx as geo
from geocache_cvx.cli import main
from geocache_cvx.solvers.backends import installed

SOLVERS = installed()
MACRO = geo.Poisson(density=1.8324e-5, radius=700)
SMALL = geo.Poisson(density=3.6648e-5, radius=150)


def zipf(exponent, files):
    return geo.Library.zipf(exponent, files=files)


def deployment(library, laws, capacities, coverage=None):
    """Tiers are "a", "b", ...; a number stands for a Poisson law of that mean."""
    library = library if isinstance(library, geo.Library) else geo.Library(library)
    laws = [geo.Poisson(mean=law) if isinstance(law, int | float) else law for law in laws]
    tiers = map(geo.Tier, "abcdefgh", capacities, laws)
    return geo.Deployment(library, tiers, coverage=coverage)


def jointly(library, law, capacities):
    return deployment(library, [None] * len(capacities), capacities, law)


def helped(library, macro, helpers, capacities, shares=None):
    laws = [macro] + [None] * (len(capacities) - 1)
    return deployment(library, laws, capacities, geo.MOrNone(helpers, shares=shares))


PAPER = deployment(zipf(1, 100), [MACRO, SMALL], [1, 2])
OUT_OF_REACH = deployment([45, 45, 5, 5], [1, 1], [1, 3])
KNOWN_MISSES = {
    "paper": (PAPER, 1 - 0.612521000),
    "macro only": (deployment(zipf(1, 100), [MACRO], [1]), 1 - 0.582620413),
    "1000 files": (deployment(zipf(1, 1000), [MACRO, SMALL], [10, 100]), 1 - 0.785425052),
    "beyond Theorem 1": (deployment(zipf(1, 100), [1, 1], [2, 20]), 1 - 0.512159828),
    "hard for ECOS": (deployment(zipf(0.8, 100), [3], [10]), 1 - 0.487397690),
    "hard for Clarabel": (deployment(zipf(0.8, 1000), [1.8, 0.6], [100, 10]), 1 - 0.477329655),
    "tiny miss": (deployment(zipf(1, 100), [40], [60]), 1.915510524e-11),
}


def random_table(rng, tiers, rows=5, most=4):
    return geo.Table(rng.integers(most + 1, size=(rows, tiers)), rng.dirichlet(np.ones(rows)))


@st.composite
def awkward_poisson(draw):
    """Ties, zeros, and capacities that are fractional, zero or larger than the library."""
    weight = st.sampled_from([0, 1, 1, 2, 5]) | st.floats(0.01, 100)
    weights = draw(st.lists(weight, min_size=1, max_size=12).filter(any))
    capacity = st.integers(0, len(weights) + 1) | st.floats(0.01, len(weights))
    tier = st.tuples(st.just(0) | st.floats(0.05, 6), capacity)
    return deployment(weights, *zip(*draw(st.lists(tier, min_size=1, max_size=3)), strict=True))


def table_miss(city, b):
    """The miss probability straight from its definition."""
    counts, chances = map(np.asarray, city.law.outcomes())
    counts = counts.reshape(len(chances), -1)
    missed = np.prod((1 - np.asarray(b))[None] ** counts[:, :, None], axis=1)
    return chances @ missed @ city.library.popularity


def by_scipy(city, loss, *slacks, extra=0, start=None, sizes=1):
    """The least `loss(b, z)` with every slack >= 0 and within the capacities; z is `extra` long."""
    entries = int(np.prod(city.shape))

    def split(function):
        return lambda x: function(x[:entries].reshape(city.shape), x[entries:])

    limits = np.array([1e6 if tier.capacity is None else tier.capacity for tier in city.tiers])
    slacks = [*slacks, lambda b, z: limits - (b * sizes).sum(axis=1)]
    first = np.full(entries, 0.2) if start is None else np.ravel(start)
    found = minimize(
        split(loss),
        np.append(first, np.ones(extra)),
        method="SLSQP",
        jac="3-point",
        bounds=[(0, 1)] * entries + [(None, None)] * extra,
        constraints=[{"type": "ineq", "fun": split(slack)} for slack in slacks],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    feasible = all(np.min(split(slack)(found.x)) > -1e-8 for slack in slacks)
    return found.fun if feasible else np.inf


def assert_fills(city, placement):
    capacities = [min(tier.capacity, len(city.library)) for tier in city.tiers]
    assert placement.min() >= 0 and placement.max() <= 1
    np.testing.assert_allclose(placement.sum(axis=1), capacities, rtol=1e-9, atol=1e-9)


def command(monkeypatch, capsys, *words, subject=("--example", "paper")):
    """The exit status, output and messages of the command line."""
    monkeypatch.setattr(sys, "argv", ["geocache", *map(str, [*words, *subject])])
    with pytest.raises(SystemExit) as ended:
        main()
    return ended.value.code, *capsys.readouterr()
