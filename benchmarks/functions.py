"""Functions that cvxpy lacks, by way of `geo.function`."""

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import integrate, special
from scipy.optimize import minimize

import geocache_cvx as geo
from benchmarks.measuring import Result, shown, timed
from benchmarks.printed import one_tier


def ratio(b):
    return b / (0.4 * b + 0.9)


def integral(b):
    def density(v):
        return b * np.exp(-(0.2146 * b + 1.5708) * v - 0.3 * v**2)

    return integrate.quad_vec(density, 0, np.inf)[0]


def erfcx(b):
    return b * special.erfcx((0.2 * b + 1.5) / 1.1)


def arctan(b):
    return np.arctan(12 * b - 4) + np.arctan(4)


def gammainc(b):
    return special.gammainc(2, 5 * b)


SIZES = 20, 10_000, 1_000_000
# The best values known at those sizes, from another fit and, at the first, from SciPy.
KNOWN = {
    ratio: (0.2615890, 0.442116, 0.471407),
    integral: (0.1630748, 0.278564, 0.297311),
    erfcx: (0.1050467, 0.179433, 0.191510),
    arctan: (1.2090346, 1.753336, 1.844537),
    gammainc: (0.3652542, 0.574103, 0.608614),
}


def mean_of(f):
    """The objective: the mean over requests of `f`, at the placement of the one tier."""
    fitted = geo.function(f, on=(0, 1))
    return geo.nonconvex(lambda m: cp.Maximize(m.popularity @ fitted(m.placement[0])))


class RandomFunction:
    """A sum of bumps, steep ends, flat parts and waves, on 3 to 30 files."""

    def __init__(self, seed):
        self.seed = seed
        random = np.random.default_rng(seed)
        files = int(random.integers(3, 31))
        self.room = random.uniform(0.05, 0.8) * files
        library = geo.Library.zipf(random.uniform(0, 1.5), files=files)
        self.city = geo.Deployment(library, [geo.Tier("cells", self.room)])
        self.parts = [_part(random) for _ in range(random.integers(1, 5))]
        self.factors = random.choice([1, 1, 1, -0.5], len(self.parts)) * random.lognormal(0, 2)

    def __call__(self, b):
        return self.factors @ np.array([part(b) for part in self.parts])

    def value(self, b):
        return self.city.library.popularity @ self(b)

    def by_scipy(self, starts):
        """The most that SLSQP reaches, brought within the limits."""
        random = np.random.default_rng(self.seed)
        files = self.city.shape[1]
        best = -np.inf
        for _ in range(starts):
            found = minimize(
                lambda b: -self.value(b.clip(0, 1)) / np.abs(self.factors).max(),
                np.sort(random.random(files) ** random.choice([0.5, 1, 3]))[::-1],
                method="SLSQP",
                bounds=[(0, 1)] * files,
                constraints={"type": "ineq", "fun": lambda b: self.room - b.sum()},
                options={"ftol": 1e-12, "maxiter": 100},
            )
            b = found.x.clip(0, 1)
            best = max(best, self.value(b * self.room / max(b.sum(), self.room)))
        return best


def _part(random):
    middle = random.uniform(0.05, 0.95)
    width = 10 ** random.uniform(-2.3, -0.3)
    power = random.uniform(0.25, 0.9)
    parts = [
        lambda b: np.exp(-(((b - middle) / width) ** 2)),
        lambda b: np.tanh((b - middle) / width),
        lambda b: b**power,
        lambda b: -((1 - b) ** (0.5 + power / 2)),
        lambda b: np.minimum(b / middle, 1),
        lambda b: np.maximum(b - middle, 0) ** 2,
        lambda b: b + 0.1 * np.sin(b / max(width, 0.03)),
        lambda b: special.erf(b / width),
    ]
    return parts[random.integers(len(parts))]


def special_functions() -> Iterator[Result]:
    geo.solve(one_tier(10), objective=mean_of(arctan))  # so that no row pays for imports
    for f, values in KNOWN.items():
        for files, known in zip(SIZES, values, strict=True):
            seconds, best = timed(partial(geo.solve, one_tier(files), objective=mean_of(f)), 1)
            measured = f"{best.objective:.7f}, gap {best.objective_gap:.0e}, {shown(seconds)}"
            is_met = best.objective >= known - 1e-6 and best.objective_gap < 1e-5
            case = f"{f.__name__}, {files:,} files"
            yield Result(case, f"known: {known}", measured, "as good, gap 1e-5", is_met)


def random_functions(count: int = 200) -> Iterator[Result]:
    proven = near = false = 0
    for f in map(RandomFunction, range(count)):
        best = geo.solve(f.city, objective=mean_of(f), time_limit=5)
        rival = f.by_scipy(starts=12)
        size = np.abs(f.factors).max()
        proven += best.proven
        near += best.objective >= rival - 1e-4 * size
        false += best.bound is not None and best.bound < rival - 1e-12 * size
        false += abs(best.objective - f.value(best.placement[0])) > 1e-12 * size
    measured = f"{proven} proven in 5 s, {near} within 1e-4 or better, {false} false claims"
    yield Result(
        f"{count} random functions", "12 starts of SLSQP", measured, "none false", not false
    )
