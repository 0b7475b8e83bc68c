"""A variant typed straight into cvxpy, as users do without this package."""

import warnings
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

import geocache_cvx as geo

Term = Callable[[Any], Any]

LARGE = 1_000  # entries of a variable


def variables(city: geo.Deployment) -> SimpleNamespace:
    """What `geo.Variables` offers, for Poisson tiers or for one tier with a pmf."""
    b, library = cp.Variable(city.shape), city.library
    sizes = np.ones(len(library)) if library.sizes is None else library.sizes
    m = SimpleNamespace(placement=b, popularity=library.popularity, storage=b @ sizes)
    if isinstance(law := city.tiers[0].coverage, geo.Poisson):
        m.intensity = np.array([tier.coverage.mean for tier in city.tiers]) @ b
        m.miss = cp.exp(-m.intensity)
    else:
        absent = cp.pos(1 - b[0])
        m.miss = sum(p * absent**n if n else p for n, p in enumerate(law.probabilities))
    m.hit, m.total_miss = 1 - m.miss, m.popularity @ m.miss
    return m


def problem(
    city: geo.Deployment, objective: Term | None, constraints: Sequence[Term]
) -> cp.Problem:
    m = variables(city)
    written = [cp.Minimize(m.total_miss) if objective is None else objective(m)]
    written += [term(m) for term in constraints]
    goal, *limits = (x for each in written for x in (each if isinstance(each, list) else [each]))
    capacities = [np.inf if tier.capacity is None else tier.capacity for tier in city.tiers]
    capacities = np.minimum(capacities, 2 * len(city.library))
    return cp.Problem(goal, [*limits, m.placement >= 0, m.placement <= 1, m.storage <= capacities])


def solved(problem: cp.Problem, **options: Any) -> float | None:
    """The value, if Clarabel calls it optimal."""
    # The default compiler of cvxpy 1.10 needs gigabytes at 10,000 files, which would flatter us.
    is_large = max(each.size for each in problem.variables()) >= LARGE
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve("CLARABEL", canon_backend="SCIPY" if is_large else None, **options)
    except cp.SolverError:
        return None
    return float(problem.value) if problem.status == cp.OPTIMAL else None
