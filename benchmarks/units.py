"""Seeded random variants in which every number has a unit: bits or gigabits, seconds or hours.

A model is a chain of steps. Each step gives the same function whatever its unit `u`, so the model
with every unit at 1, typed into plain cvxpy, is the reference for the model in any units.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import geocache_cvx as geo
from benchmarks import by_hand

UNITS = (1e-9, 1e-6, 1e-3, 1.0, 1e3, 1e6, 1e9)
FILES = (3, 8, 20, 60, 210)
AGREEMENT = 3e-6  # of the objective, which is near 1: the tolerance and plain cvxpy's own error


class Place(NamedTuple):
    """What a step may use: its unit, data `k` for each entry, and a list of extra constraints."""

    u: float
    k: np.ndarray
    extra: list[cp.Constraint]
    is_reference: bool


def _named(x, p, shape=None):
    """A variable of the term's own that stands for x, or for its worst entry."""
    v = cp.Variable(x.shape if shape is None else shape)
    p.extra.append(v >= p.u * x if x.is_convex() else v <= p.u * x)
    p.extra.append(v <= 1e3 * p.u if x.is_convex() else v >= -1e3 * p.u)
    return v / p.u


def _shortfall(x, p):
    v = cp.Variable(x.shape, nonneg=True)
    p.extra.append(p.u * x + v >= p.u * p.k)
    return v / p.u


Step = Callable[[cp.Expression, Place], cp.Expression]
SOURCES = [
    lambda m: m.miss,
    lambda m: m.hit,
    lambda m: m.intensity,
    lambda m: m.placement[0],
    lambda m: m.storage / len(m.popularity),
    lambda m: cp.hstack([m.total_miss]),
]
ENTRYWISE: list[Step] = [
    lambda x, p: cp.square(p.u * x) / p.u**2,
    lambda x, p: cp.square(p.u * x - p.u * p.k) / p.u**2,
    lambda x, p: cp.power(p.u * x, 1.5) / p.u**1.5,
    lambda x, p: cp.sqrt(p.u * x + 0.1 * p.u) / p.u**0.5,
    lambda x, p: p.u * cp.inv_pos(p.u * x + 0.3 * p.u),
    lambda x, p: p.u * cp.inv_pos(1.3 * p.u - p.u * x),
    lambda x, p: cp.log(p.u * x + 0.1 * p.u) - np.log(p.u),
    lambda x, p: cp.entr(p.u * x) / p.u + np.log(p.u) * x,
    lambda x, p: cp.kl_div(p.u * x, p.u * p.k) / p.u,
    lambda x, p: cp.huber(p.u * x - p.u * p.k, 0.2 * p.u) / p.u**2,
    lambda x, p: cp.abs(p.u * x - p.u * p.k) / p.u,
    lambda x, p: cp.pos(p.u * x - p.u * p.k / 2) / p.u,
    lambda x, p: cp.minimum(p.u * x, p.u * p.k) / p.u,
    lambda x, p: cp.exp(x + np.log(p.u)) / p.u,
    lambda x, p: cp.logistic(x),
    lambda x, p: cp.multiply(p.u * p.k, x) / p.u,
    lambda x, p: cp.cumsum(p.u * x) / (p.u * x.size),
    lambda x, p: x[::2],
    _named,
    _shortfall,
]


def _beyond(x, p):
    """A cubic penalty. Plain cvxpy would keep a convex base above 0, so it gets that spelt out."""
    excess = p.u * x - p.u * p.k / 2
    return cp.power(cp.pos(excess) if p.is_reference and not x.is_affine() else excess, 3) / p.u**3


# Arguments that cross the edge of a domain, extreme exponents, and weights over twelve orders.
AT_EDGES: list[Step] = [
    _beyond,
    lambda x, p: cp.sqrt(p.u * x - 0.05 * p.u * p.k) / p.u**0.5,
    lambda x, p: cp.log(p.u * x - 0.05 * p.u * p.k) - np.log(p.u),
    lambda x, p: cp.entr(p.u * x - 0.05 * p.u) / p.u + np.log(p.u) * (x - 0.05),
    lambda x, p: p.u * cp.inv_pos(0.9 * p.u - p.u * x),
    lambda x, p: cp.power(p.u * x, 1 / 512) / p.u ** (1 / 512),
    lambda x, p: cp.power(p.u * x, 1 + 1 / 256) / p.u ** (1 + 1 / 256),
    lambda x, p: cp.power(p.u * x, 24) / p.u**24,
    lambda x, p: cp.power(p.u * x + 0.8 * p.u, -12) * p.u**12,
    lambda x, p: cp.multiply(p.u * 10 ** (-15 * (p.k - 0.2)), x) / p.u,
]
TO_NUMBER: list[Step] = [
    lambda x, p: (p.u * p.k) @ x / (p.u * x.size),
    lambda x, p: cp.sum(p.u * x) / (p.u * x.size),
    lambda x, p: cp.max(p.u * x) / p.u,
    lambda x, p: cp.min(p.u * x) / p.u,
    lambda x, p: cp.norm(p.u * x) / p.u,
    lambda x, p: cp.pnorm(p.u * x, 3) / p.u,
    lambda x, p: cp.sum_largest(p.u * x, min(2, x.size)) / p.u,
    lambda x, p: cp.sum_squares(p.u * x) / (p.u**2 * x.size),
    lambda x, p: cp.quad_over_lin(p.u * x, p.u * x.size) / p.u,
    lambda x, p: cp.log_sum_exp(20 * x) / 20,
    lambda x, p: cp.geo_mean(p.u * x[:4] + 0.1 * p.u) / p.u,
    lambda x, p: cp.harmonic_mean(p.u * x + 0.1 * p.u) / p.u,
    lambda x, p: _named(x, p, ()),
]


class Chain(NamedTuple):
    """A source, and steps that each have a unit. The last of `units` is that of the result."""

    source: Callable
    steps: list[Step]
    units: np.ndarray
    data: np.ndarray

    def built(self, m, in_units: bool, extra: list[cp.Constraint]) -> cp.Expression:
        x = self.source(m)
        for step, unit in zip(self.steps, self.units, strict=False):
            is_reference = not hasattr(m, "by_tangents")
            u = float(unit) if in_units else 1.0
            x = step(x, Place(u, self.data[: x.size], extra, is_reference))
        return x


class Model:
    """The fewest misses plus a random term, under up to two constraints that can be met.

    With `edges`, each chain has one of the steps `AT_EDGES`.
    """

    def __init__(self, seed: int, files: int | None = None, *, edges: bool = False) -> None:
        self._edges = edges
        self._random = random = np.random.default_rng(seed)
        files, tiers = files or random.choice(FILES), random.integers(1, 3)
        shares = random.uniform(0.1, 0.4, tiers)
        laws = [geo.Poisson(mean=mean) for mean in random.uniform(0.5, 2.5, tiers)]
        self.city = geo.Deployment(
            geo.Library.zipf(random.uniform(0.4, 1.2), files=int(files)),
            [geo.Tier(f"t{n}", shares[n] * files, law) for n, law in enumerate(laws)],
        )
        self._m = by_hand.variables(self.city)
        self._m.placement.value = shares[:, None] * random.uniform(0.5, 1, (tiers, files))
        self.term, _ = self._chain(TO_NUMBER)
        self.unit = float(random.choice(UNITS))
        kinds = [ENTRYWISE, TO_NUMBER]
        self.limits = [self._chain(kinds[random.integers(2)]) for _ in range(random.integers(3))]

    def written(self, m, in_units: bool = True) -> list:
        extra: list[cp.Constraint] = []
        term = self.term.built(m, in_units, extra)
        loss = m.total_miss + 0.3 * (term if self._is_convex(self.term) else -term)
        for chain, value in self.limits:
            x, unit = chain.built(m, in_units, extra), chain.units[-1] if in_units else 1
            room = 0.1 * np.abs(value) + 0.01
            is_convex = self._is_convex(chain)
            extra.append(
                unit * x <= unit * (value + room)
                if is_convex
                else unit * x >= unit * (value - room)
            )
        return [cp.Minimize((self.unit if in_units else 1) * loss), *extra]

    def optimum(self) -> float | None:
        problem = by_hand.problem(self.city, lambda m: self.written(m, in_units=False), [])
        return by_hand.solved(
            problem, **dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-9)
        )

    def faults(self, time_limit: float) -> Iterator[str]:
        """What went wrong, if anything. Only "unproven" and "unanswered" are honest."""
        try:
            best = geo.solve(self.city, objective=self.written, time_limit=time_limit)
        except geo.InfeasibleError:
            yield "false infeasible"
            return
        except geo.SolverFailure:
            yield "unanswered"
            return
        checked = geo.check_proof(self.city, best, objective=self.written)
        if not best.proven:
            yield "unproven"
        elif not checked.proven:
            yield "not confirmed"
        elif best.certificate.form != "direct":
            yield "by the conic form"
        if (optimum := self.optimum()) is None:
            return
        margin = AGREEMENT * max(abs(optimum), 1)
        if any(
            bound and bound / self.unit > optimum + margin for bound in (best.bound, checked.bound)
        ):
            yield "false bound"
        if best.objective / self.unit < optimum - margin:
            yield "broken constraint"
        if best.proven and best.objective / self.unit > optimum + margin:
            yield "false proof"

    def _is_convex(self, chain: Chain) -> bool:
        return bool(_without_variables(chain).built(self._m, False, []).is_convex())

    def _chain(self, last: list[Step]) -> tuple[Chain, np.ndarray]:
        """A chain that cvxpy accepts, and its value at a placement that fits."""
        random = self._random
        while True:
            steps = [*random.choice(ENTRYWISE, random.integers(3)), random.choice(last)]
            if self._edges:
                steps.insert(random.integers(len(steps)), random.choice(AT_EDGES))
            data = random.uniform(0.2, 1, self.city.shape[1])
            chain = Chain(random.choice(SOURCES), steps, random.choice(UNITS, len(steps) + 1), data)
            if (value := self._value(chain)) is not None:
                return chain, value

    def _value(self, chain: Chain) -> np.ndarray | None:
        plain, extra = _without_variables(chain).built(self._m, False, []), []
        # A variable stands for its expression only if that could have stood in its place.
        if not plain.is_dcp():
            return None
        chain.built(self._m, False, extra)
        with np.errstate(all="ignore"):
            is_inside = all(np.all(limit.violation() <= 0) for limit in plain.domain)
            value = np.asarray(plain.value, float)
        is_valid = is_inside and all(each.is_dcp() for each in extra) and np.abs(value).max() < 100
        return value if is_valid else None


def _without_variables(chain: Chain) -> Chain:
    """The same chain, with each variable replaced by what it stands for."""
    plain = {
        _named: lambda x, p: x,
        _shortfall: lambda x, p: cp.pos(p.k - x),
        TO_NUMBER[-1]: lambda x, p: cp.max(x) if x.is_convex() else cp.min(x),
    }
    return chain._replace(steps=[plain.get(step, step) for step in chain.steps])
