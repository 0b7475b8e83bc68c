"""The paper's heuristics, LRU, and mixes of them with the optimum."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from geocache_cvx import oracles
from geocache_cvx.common.errors import InputError, one_of
from geocache_cvx.common.values import Array
from geocache_cvx.models.description import Description
from geocache_cvx.models.models import TierModel
from geocache_cvx.models.own_policies import by_name
from geocache_cvx.network.deployment import Deployment, miss_probability, top_row
from geocache_cvx.planning.loa import TierDescent
from geocache_cvx.planning.solve import solve
from geocache_cvx.results.solution import Solution
from geocache_cvx.solvers.settings import SolverSettings

BASELINES = ("UC", "MPC")  # the literature's names. A user's own policy may have taken them
RULES = ("OPT", "H1", "H2", "H3", "LRU", *BASELINES)
PLAN = "PLAN"  # it gives lists and not a placement, so `stations/policy.py` makes it
OTHERS = ("LOA", "PAPER", PLAN)  # which cannot be part of a mix
_LRU_IS_APPROXIMATE = (
    "LRU is Che's approximation, for independent requests and caches. A real one may do far "
    "better: `backtest` replays your log."
)
_MOST_ROUNDS = 100  # of LOA, which settles in a few
_NOBODY = 1e-9  # a covered share so small is rounding
_ROUNDING = 1e-6  # so that a whole ratio is not rounded up


def checked_policies(policies: Iterable[str], tiers: int) -> list[str]:
    listed = [policies] if isinstance(policies, str) else policies
    names = list(dict.fromkeys(str(name).strip().upper() for name in listed))
    if not names:
        raise InputError("policies is empty")
    for name in names:
        rules = name.split("/")
        for rule in rules:
            one_of("policy", rule, RULES if len(rules) > 1 else (*RULES, *OTHERS))
        if len(rules) not in (1, 2, tiers):
            raise InputError(f"policy {name!r} has {len(rules)} rules for {tiers} tiers")
    return names


def notes_on_lru(policies: Iterable[str]) -> list[str]:
    return [_LRU_IS_APPROXIMATE] if any("LRU" in name.split("/") for name in policies) else []


def chosen_policies(policies: Iterable[str], own: Mapping[str, Any], tiers: int) -> list[str]:
    """The built-in ones among `policies`, beside the user's `own`, which are always wanted."""
    listed = [policies] if isinstance(policies, str) else list(policies)
    reserved = {*RULES, *OTHERS} - {*BASELINES}
    others = [name for name in listed if name not in own or name in reserved]
    names = checked_policies(others, tiers) if others or not own else []
    by_name("placements", own, names)
    return names


class Policies:
    """The placement of each policy for `description`. `options` are for each solve on its own."""

    def __init__(self, description: Description, **options: Any) -> None:
        self.description = description
        self.options = options
        self._optimum: list[Solution] = []
        SolverSettings(**options)

    def placed(self, policy: str) -> tuple[Array, Solution | None]:
        """The placement, and for "OPT" and "PAPER" the solution that it is from."""
        if policy in ("OPT", "PAPER"):
            best = self._best() if policy == "OPT" else solve(self._sized(), **self.options)
            return best.placement, best
        deployment = self._sized()
        placement = np.zeros(deployment.shape)
        tiers = range(len(deployment.tiers))
        if policy == "LOA":
            return self._loa(deployment, placement), None
        rules = policy.split("/")
        for tier in tiers:
            if (rule := rules[min(tier, len(rules) - 1)]) == "OPT":
                placement = (
                    TierModel(deployment, tier, placement).solve(**self.options).placement.copy()
                )
            else:
                placement[tier] = heuristic(deployment, tier, rule)
        return placement, None

    def _best(self) -> Solution:
        self._optimum = self._optimum or [solve(self.description, **self.options)]
        return self._optimum[0]

    def _sized(self) -> Deployment:
        """The deployment, in which a tier without a capacity gets the one that OPT chose."""
        deployment = self.description.deployment
        if all(tier.capacity is not None for tier in deployment.tiers):
            return deployment
        return deployment.with_capacities(
            self._best().storage[tier.name] if tier.capacity is None else tier.capacity
            for tier in deployment.tiers
        )

    def _loa(self, deployment: Deployment, placement: Array) -> Array:
        settings = SolverSettings(**self.options)
        tiers = range(len(placement))
        if deployment.library.sizes is None:
            descent = TierDescent(deployment, placement, tiers, settings, grouping=True)
            descent.run("conic", _MOST_ROUNDS)
            return descent.placement
        before = miss = math.inf
        while not (before - miss <= settings.tolerance * miss or (settings.expired and miss < 2)):
            for tier in tiers:
                placement = TierModel(deployment, tier, placement).solve(**self.options).placement
            before = miss
            miss = miss_probability(deployment, placement)
        return placement


def top_files_hit_probability(deployment: Deployment) -> float:
    """What storing the most popular files everywhere achieves."""
    rows = [heuristic(deployment, tier, "H1") for tier in range(len(deployment.tiers))]
    return 1 - miss_probability(deployment, np.array(rows))


def heuristic(deployment: Deployment, tier: int, rule: str) -> Array:
    """One tier's row under any rule but OPT. With sizes, files rank by popularity per size."""
    library = deployment.library
    sizes = deployment.library.sizes
    worth = library.popularity if sizes is None else library.popularity / sizes
    whole = len(library) if sizes is None else float(sizes.sum())
    capacities = np.minimum([tier.capacity or 0.0 for tier in deployment.tiers], whole)
    capacity = capacities[tier]
    if rule == "LRU":
        return oracles.che(library, capacity).probabilities
    if rule == "UC":
        return np.full(len(library), capacity / whole)
    if rule in ("H1", "MPC") or capacity == 0:
        return top_row(worth, capacity, sizes=sizes)
    if rule == "H2":  # the next files; where the library ends, it starts again from the top
        skip = capacities[:tier].sum() % whole
        wrapped = top_row(worth, max(skip + capacity - whole, 0), sizes=sizes)
        return np.minimum(top_row(worth, capacity, skip=skip, sizes=sizes) + wrapped, 1)
    spread = min(capacity * _density_ratio(deployment, tier), whole)
    return np.asarray(top_row(worth, spread, sizes=sizes) * capacity / spread)


def _density_ratio(deployment: Deployment, tier: int) -> int:
    """H3's ratio, E[N_l | N_1 > 0] / E[N_1] rounded up: t_l / t_1, or M s_l / t_1 for M-or-None."""
    law = deployment.law
    first_stores_it = (np.arange(law.width) == 0).astype(float)[:, None]
    covered = 1 - law.miss(first_stores_it)[0]
    if tier == 0 or covered < _NOBODY:
        return 1
    beside_the_first = law.means[tier] - law.curve(tier, first_stores_it).gain(0.0)[0]
    return max(1, math.ceil(beside_the_first / covered / law.means[0] - _ROUNDING))
