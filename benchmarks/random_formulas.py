"""Seeded random formulas for a few files, each in cvxpy and in NumPy, and SciPy's best on them."""

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

import geocache_cvx as geo


class WithNumpy:
    exp, log, sqrt, square, abs = np.exp, np.log, np.sqrt, np.square, np.abs
    multiply, maximum, minimum, sum = np.multiply, np.maximum, np.minimum, np.sum


# Each is finite for any x and y from 0 to about 3, and stays there. c is about 1.
STEPS = (
    lambda f, x, y, c: x / (0.4 * c * x + 0.9),
    lambda f, x, y, c: x / (c + y),
    lambda f, x, y, c: f.multiply(x, y) / 2 + 0.1 * x,
    lambda f, x, y, c: f.multiply(1 + 4 * c * x, f.exp(-4 * c * x)),
    lambda f, x, y, c: f.exp(-3 * c * x),
    lambda f, x, y, c: 1 / (1 + f.exp(8 * (0.5 * c - x))),
    lambda f, x, y, c: f.log(1 + 3 * c * x),
    lambda f, x, y, c: f.sqrt(x + 0.05 * c),
    lambda f, x, y, c: f.square(x - 0.4 * c) / 2,
    lambda f, x, y, c: f.square(x) / (0.1 * c + f.square(x)),
    lambda f, x, y, c: f.minimum(c * x, 0.3 + 0.2 * y),
    lambda f, x, y, c: f.abs(x - 0.5 * c),
    lambda f, x, y, c: (x + c * y) / 2,
)
EXTRAS = ("none", "none", "a total", "a rule", "a ratio", "a shared factor", "data", "sizes")


class Formula:
    """`seed` picks the files, the tiers, a chain of steps, and one of the `EXTRAS`."""

    def __init__(self, seed, files=None):
        self.seed = seed
        random = np.random.default_rng(seed)
        self.files = files or int(random.integers(3, 31))
        self.tiers = int(random.integers(1, 3))
        self.extra = EXTRAS[seed % len(EXTRAS)]
        self.sense = random.choice([-1, 1])
        self.sizes = random.lognormal(0, 0.5, self.files) if self.extra == "sizes" else None
        self.data = random.uniform(0.5, 1.5, self.files) if self.extra == "data" else 1.0
        self.capacities = random.uniform(0.1, 0.5, self.tiers) * self.files
        library = geo.Library(random.lognormal(0, 1, self.files), sizes=self.sizes)
        tiers = [geo.Tier(f"tier {at}", room) for at, room in enumerate(self.capacities)]
        self.city = geo.Deployment(library, tiers)

    def chain(self, f, b, which):
        random = np.random.default_rng([self.seed, which])
        parts = [b[tier] for tier in range(self.tiers)]
        for _ in range(random.integers(1, 4)):
            other = parts[random.integers(len(parts))]
            step = STEPS[random.integers(len(STEPS))]
            parts.append(step(f, parts[-1], other, random.uniform(0.5, 1.5)))
        return parts[-1] + 0.3 * f.exp(-2 * b[0])

    def written(self, f, b, t):
        """The loss, and what must not be negative."""
        a = self.city.library.popularity
        scaled = [f.multiply(self.data, b[tier]) for tier in range(self.tiers)]
        if self.extra == "a shared factor":
            scaled = [t * row for row in scaled]
        loss = self.sense * (a @ self.chain(f, scaled, 0))
        if self.extra == "a ratio":
            loss = loss / (0.5 + a @ self.chain(f, b, 1))
        if self.extra == "a shared factor":
            loss = loss + 0.1 * t
        even = np.repeat(self.capacities[:, None] / self.files / 2, self.files, axis=1)
        usual = self.chain(WithNumpy, even, 1)[0]
        if self.extra == "a total":
            return loss, [1.05 * usual - a @ self.chain(f, b, 1)]
        return loss, [1.2 * usual - self.chain(f, b, 1)] * (self.extra == "a rule")

    def objective(self, m):
        loss, slacks = self.written(cp, m.placement, cp.Variable(bounds=[0.2, 2]))
        return [cp.Minimize(loss), *(slack >= 0 for slack in slacks)]

    def by_scipy(self, starts):
        """The least loss that SLSQP reaches at a feasible point."""
        random = np.random.default_rng(self.seed)
        room = np.ones(self.files) if self.sizes is None else self.sizes

        def parts(v):
            b = v[:-1].reshape(self.tiers, -1)
            loss, slacks = self.written(WithNumpy, b, v[-1])
            return loss, np.concatenate([self.capacities - b @ room, *slacks], axis=None)

        best = np.inf
        bounds = [(0, 1)] * (self.tiers * self.files) + [(0.2, 2)]
        for _ in range(starts):
            start = random.random(len(bounds)) ** random.choice([1, 3, 8])
            start[-1] = random.uniform(0.2, 2)
            found = minimize(
                lambda v: parts(v)[0],
                start,
                method="SLSQP",
                bounds=bounds,
                constraints={"type": "ineq", "fun": lambda v: parts(v)[1]},
                options={"ftol": 1e-11, "maxiter": 100},
            )
            loss, slacks = parts(np.clip(found.x, *np.transpose(bounds)))
            if slacks.min() > -1e-9:
                best = min(best, loss)
        return best
