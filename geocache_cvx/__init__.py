"""Decide which files the caches of a cellular network should store, and prove the answer."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from geocache_cvx import oracles, plots, terms
    from geocache_cvx.common.errors import (
        GeocacheError,
        InfeasibleError,
        InputError,
        InputWarning,
        NotConvexError,
        SolverFailure,
    )
    from geocache_cvx.descriptions.loading import example, load
    from geocache_cvx.models.models import JointModel, ReducedModel, TierModel
    from geocache_cvx.models.variables import Variables
    from geocache_cvx.network.coverage import Coverage
    from geocache_cvx.network.deployment import Deployment, Tier, hit_probability
    from geocache_cvx.network.joint import MOrNone, Table
    from geocache_cvx.network.laws import Lattice, Pmf, Poisson
    from geocache_cvx.network.library import Library
    from geocache_cvx.network.sites import Points, Sites, Stations
    from geocache_cvx.planning.compare import Comparison, compare
    from geocache_cvx.planning.description import Description
    from geocache_cvx.planning.loa import loa
    from geocache_cvx.planning.place import Caches, draw_cache, place
    from geocache_cvx.planning.simulate import Simulation, simulate
    from geocache_cvx.planning.solve import solve
    from geocache_cvx.planning.verdict import Verification
    from geocache_cvx.planning.verify import verify
    from geocache_cvx.reading.libraries import read_library
    from geocache_cvx.reading.placements import read_placement
    from geocache_cvx.reading.points import read_points
    from geocache_cvx.results.records import ReducedSolution
    from geocache_cvx.results.solution import Solution
    from geocache_cvx.studies.benchmark import benchmark
    from geocache_cvx.studies.report import Benchmark
    from geocache_cvx.studies.sweep import sweep
    from geocache_cvx.studies.sweep_file import read_sweep

# Names load on first use, so that `geocache --help` need not wait for cvxpy.
_ROOMS = {
    "common.errors": (
        "GeocacheError InfeasibleError InputError InputWarning NotConvexError SolverFailure"
    ),
    "descriptions.loading": "example load",
    "reading.libraries": "read_library",
    "reading.placements": "read_placement",
    "reading.points": "read_points",
    "models.models": "JointModel ReducedModel TierModel",
    "models.variables": "Variables",
    "network.coverage": "Coverage",
    "network.deployment": "Deployment Tier hit_probability",
    "network.joint": "MOrNone Table",
    "network.laws": "Lattice Pmf Poisson",
    "network.library": "Library",
    "network.sites": "Points Sites Stations",
    "planning.compare": "Comparison compare",
    "planning.description": "Description",
    "planning.loa": "loa",
    "planning.place": "Caches draw_cache place",
    "planning.simulate": "Simulation simulate",
    "planning.solve": "solve",
    "planning.verdict": "Verification",
    "planning.verify": "verify",
    "results.records": "ReducedSolution",
    "results.solution": "Solution",
    "studies.benchmark": "benchmark",
    "studies.report": "Benchmark",
    "studies.sweep": "sweep",
    "studies.sweep_file": "read_sweep",
}

__all__ = [
    "Benchmark",
    "Caches",
    "Comparison",
    "Coverage",
    "Deployment",
    "Description",
    "GeocacheError",
    "InfeasibleError",
    "InputError",
    "InputWarning",
    "JointModel",
    "Lattice",
    "Library",
    "MOrNone",
    "NotConvexError",
    "Pmf",
    "Points",
    "Poisson",
    "ReducedModel",
    "ReducedSolution",
    "Simulation",
    "Sites",
    "Solution",
    "SolverFailure",
    "Stations",
    "Table",
    "Tier",
    "TierModel",
    "Variables",
    "Verification",
    "benchmark",
    "compare",
    "draw_cache",
    "example",
    "hit_probability",
    "loa",
    "load",
    "oracles",
    "place",
    "plots",
    "read_library",
    "read_placement",
    "read_points",
    "read_sweep",
    "simulate",
    "solve",
    "sweep",
    "terms",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    for room, names in _ROOMS.items():
        if name in names.split():
            return getattr(importlib.import_module(f"{__name__}.{room}"), name)
    return importlib.import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
