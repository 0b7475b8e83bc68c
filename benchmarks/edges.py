"""Seeded formulas for three files at awkward places, and every placement on a grid to judge them.

They are marked as not convex. Arguments cross the edge of a domain, exponents are tiny or huge,
weights span twelve orders of magnitude, and whole numbers have decimal limits.
"""

import itertools
from collections.abc import Iterator

import cvxpy as cp
import numpy as np

import geocache_cvx as geo

FILES = 3
AGREEMENT = 2e-6  # of the size of the loss's parts
STEPS = (
    lambda f, x, c: f.power(x, 0.001 * c),
    lambda f, x, c: f.power(x, 0.05 * c),
    lambda f, x, c: f.power(x, 40 * c),
    lambda f, x, c: f.power(x + 0.7, -15 * c),
    lambda f, x, c: f.sqrt(x - 0.13 * c),
    lambda f, x, c: f.sqrt(0.6 * c - f.square(x)),
    lambda f, x, c: f.log(1.01 * c - f.exp(-3 * x)) + x,
    lambda f, x, c: f.multiply(0.5 * c - f.square(x), f.exp(0.5 * c - f.square(x))),
    lambda f, x, c: x / (0.4 * c * x + 0.9),
    lambda f, x, c: f.abs(x - 0.3 * c),
)


class EdgeFormula:
    """The misses, plus a weighted step of each file's placement. Odd seeds take whole numbers."""

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.is_whole = bool(seed % 2)
        self.parts = int(random.choice([5, 10, 20, 25])) if self.is_whole else 50
        self.limit = round(int(random.integers(2, self.parts + 1)) / self.parts, 2)
        self.capacity = round(random.uniform(0.5, 2), 1)
        self.step = STEPS[random.integers(len(STEPS))]
        self.c = random.uniform(0.5, 1.5)
        orders = random.choice([0, 12]) * random.permutation([0, 0.5, 1])
        self.weights = random.choice([-0.1, 0.05]) * 10.0 ** (orders - random.choice(orders))
        tier = geo.Tier("cells", self.capacity, geo.Poisson(mean=2))
        self.city = geo.Deployment(geo.Library(random.lognormal(0, 1, FILES)), [tier])

    def objective(self, m):
        b = m.placement[0]
        loss = cp.Minimize(m.total_miss + self.weights @ self.step(cp, b, self.c))
        if not self.is_whole:
            return [loss, b <= self.limit]
        n = cp.Variable(FILES, integer=True, nonneg=True)
        return [loss, b == n / self.parts, n / self.parts <= self.limit]

    @np.errstate(all="ignore")
    def parts_of_loss(self, b: np.ndarray) -> np.ndarray:
        misses = self.city.library.popularity * np.exp(-2 * b)
        return np.concatenate([misses, self.weights * self.step(np, b, self.c)], axis=-1)

    def least_on_grid(self) -> tuple[float, float]:
        """The loss, or infinity; and the size of its parts."""
        most = round(self.limit * self.parts)
        counts = np.array(list(itertools.product(range(most + 1), repeat=FILES)))
        fitting = counts[counts.sum(axis=1) <= self.capacity * self.parts + 1e-9]
        parts = self.parts_of_loss(fitting / self.parts)
        parts = parts[np.isfinite(parts).all(axis=1)]
        if not len(parts):
            return np.inf, 1.0
        best = parts[parts.sum(axis=1).argmin()]
        return best.sum(), np.abs(best).sum()

    def faults(self, time_limit: float) -> Iterator[str]:
        """What went wrong, if anything. Only "unproven" and "unanswered" are honest."""
        least, size = self.least_on_grid()
        try:
            best = geo.solve(
                self.city, objective=geo.nonconvex(self.objective), time_limit=time_limit
            )
        except geo.InfeasibleError:
            yield from ["false infeasible"] * bool(least < np.inf)
            return
        except geo.InputError as error:  # a logarithm that is minimised has no least value
            yield from ["refused"] * bool("infinite" not in str(error) or self.weights[0] < 0)
            return
        except geo.SolverFailure:
            yield "unanswered"
            return
        if not best.proven:
            yield "unproven"
        if best.bound is not None and best.bound > least + 1e-3 * AGREEMENT * size:
            yield "false bound"
        if best.proven and best.objective > least + AGREEMENT * size:
            yield "false proof"
        parts = self.parts_of_loss(best.placement[0])
        if not abs(parts.sum() - best.objective) <= AGREEMENT * np.abs(parts).sum():
            yield "wrong value"
