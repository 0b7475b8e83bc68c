"""Seeded random variants, in the forms that people write by hand."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

import geocache_cvx as geo
from benchmarks import by_hand
from benchmarks.by_hand import Term


class Setting(NamedTuple):
    """What a form may use: `weights` near 1 for each file, a `few` files, and a feasible point."""

    weights: np.ndarray
    few: np.ndarray
    even: np.ndarray  # the placement that stores every file equally often
    even_hit: float
    rng: np.random.Generator


Form = Callable[[Setting], tuple[Term | None, list[Term]]]


def _own_level(s: Setting) -> Term:
    def objective(m):
        z = cp.Variable()
        return [cp.Maximize(m.popularity @ m.hit + 0.3 * z), m.hit >= z]

    return objective


def _own_shortfalls(s: Setting) -> Term:
    def objective(m):
        short = cp.Variable(len(s.weights), nonneg=True)
        cost = m.total_miss + 2 * cp.sum(short) / len(s.weights)
        return [cp.Minimize(cost), m.hit + short >= 0.8 * s.even_hit * np.minimum(s.weights, 1)]

    return objective


def _scenarios(s: Setting) -> Term:
    shifts = s.rng.lognormal(0, 0.7, (3, len(s.weights)))
    return lambda m: cp.Minimize(cp.max((shifts * m.popularity) @ m.miss))


def _genres(s: Setting) -> Term:
    files = len(s.weights)
    member = sparse.csr_array((np.ones(files), (s.rng.integers(6, size=files), np.arange(files))))
    return lambda m: member @ m.hit >= 0.7 * s.even_hit * member.sum(axis=1)


def _minimise(loss: Callable[..., cp.Expression]) -> Form:
    return lambda s: (lambda m: cp.Minimize(loss(m, s)), [])


def _maximise(gain: Callable[..., cp.Expression]) -> Form:
    return lambda s: (lambda m: cp.Maximize(gain(m, s)), [])


def _subject_to(constraint: Callable[..., cp.Constraint]) -> Form:
    return lambda s: (None, [lambda m: constraint(m, s)])


FORMS: dict[str, Form] = {
    "weighted misses": _minimise(lambda m, s: (m.popularity * s.weights) @ m.miss),
    "log": _maximise(lambda m, s: m.popularity @ cp.log(m.hit)),
    "shifted log": _maximise(lambda m, s: m.popularity @ cp.log(m.hit + 0.1 * s.weights)),
    "root": _maximise(lambda m, s: m.popularity @ cp.sqrt(m.hit)),
    "inverse": _minimise(lambda m, s: m.popularity @ cp.inv_pos(m.hit + 0.05)),
    "squared misses": _minimise(lambda m, s: m.popularity @ cp.square(m.miss)),
    "capped hits": _maximise(lambda m, s: m.popularity @ cp.minimum(m.hit, 0.5 * s.weights)),
    "ridge": _minimise(lambda m, s: m.total_miss + cp.sum_squares(m.placement) / len(s.weights)),
    "entropy": _maximise(
        lambda m, s: m.popularity @ m.hit + cp.sum(cp.entr(m.placement)) / len(s.weights)
    ),
    "distance from a plan": _minimise(
        lambda m, s: m.total_miss + cp.sum(cp.abs(m.placement - s.even * s.weights)) / s.even.size
    ),
    "norm of misses": _minimise(lambda m, s: cp.norm(cp.multiply(m.popularity, m.miss))),
    "worst weighted miss": _minimise(lambda m, s: cp.max(cp.multiply(m.popularity, m.miss))),
    "mean and worst": _minimise(lambda m, s: m.total_miss + 0.5 * cp.max(m.miss)),
    "ten worst": _minimise(lambda m, s: cp.sum_largest(cp.multiply(m.popularity, m.miss), 10)),
    "soft maximum": _minimise(lambda m, s: cp.log_sum_exp(5 * m.miss) / 5 + m.total_miss),
    "rent": _minimise(lambda m, s: m.total_miss + cp.sum(m.placement @ s.weights) / s.even.size),
    "a few floors": _subject_to(lambda m, s: m.hit[s.few] >= 1.2 * s.even_hit * (1 - s.even_hit)),
    "a floor for all": _subject_to(lambda m, s: m.hit >= 0.4 * s.even_hit),
    "a ceiling for all": _subject_to(lambda m, s: m.placement <= 2 * s.even * s.weights),
    "one copy in all": _subject_to(lambda m, s: cp.sum(m.placement, axis=0) <= 0.7),
    "a fixed entry": _subject_to(lambda m, s: m.placement[0, s.few[0]] == 0.5),
    "a ball": _subject_to(lambda m, s: cp.norm(m.placement - s.even, "fro") <= 1),
    "a second audience": _subject_to(
        lambda m, s: s.weights @ m.hit >= 0.9 * s.even_hit * s.weights.sum()
    ),
    "genres": lambda s: (None, [_genres(s)]),
    "scenarios": lambda s: (_scenarios(s), []),
    "a level of its own": lambda s: (_own_level(s), []),
    "shortfalls of its own": lambda s: (_own_shortfalls(s), []),
    "smoothness": _minimise(
        lambda m, s: m.total_miss + cp.sum_squares(cp.diff(m.placement[0])) / 50
    ),
}


class Variant(NamedTuple):
    form: str
    city: geo.Deployment
    objective: Term | None
    constraints: list[Term]

    def solved(self, **options) -> geo.Solution:
        return geo.solve(
            self.city, objective=self.objective, constraints=self.constraints, **options
        )

    def by_hand(self) -> tuple[float | None, int]:
        """The optimum of the model typed into cvxpy, and 1 if it is minimised or else -1."""
        problem = by_hand.problem(self.city, self.objective, self.constraints)
        tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-9)
        values = (
            by_hand.solved(problem, max_step_fraction=step, **tight) for step in (0.99, 0.8, 0.5)
        )
        best = next((value for value in values if value is not None), None)
        return best, 1 if isinstance(problem.objective, cp.Minimize) else -1


def random_variant(seed: int, fewest: int = 30, most: int = 1500) -> Variant:
    """The forms in turn; on 1 to 3 Poisson tiers or a pmf, shuffled, a third of them with sizes."""
    rng, form = np.random.default_rng(seed), list(FORMS)[seed % len(FORMS)]
    files = int(np.exp(rng.uniform(np.log(fewest), np.log(most))))
    laws = [geo.Poisson(mean=mean) for mean in np.exp(rng.uniform(-1, 2, rng.integers(1, 4)))]
    if rng.random() < 0.2:
        laws = [geo.Pmf(rng.dirichlet(np.ones(5)))]
    sizes = rng.lognormal(0, 0.5, files) if rng.random() < 1 / 3 else None
    shares = rng.uniform(0.04, 0.2, len(laws))
    room = files if sizes is None else sizes.sum()
    tiers = [geo.Tier(f"t{n}", shares[n] * room, law) for n, law in enumerate(laws)]
    popularity = rng.permutation(np.arange(1, files + 1) ** -rng.uniform(0.4, 1.3))
    city = geo.Deployment(geo.Library(popularity, sizes=sizes), tiers)
    even = np.repeat(shares[:, None], files, axis=1)
    few, hit = rng.choice(files, 3, replace=False), geo.hit_probability(city, even)
    setting = Setting(rng.lognormal(0, 0.5, files), few, even, hit, rng)
    return Variant(form, city, *FORMS[form](setting))
