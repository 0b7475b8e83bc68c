"""Each of the paper's models on each solver, against the theorem that solves it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geocache_cvx import oracles
from geocache_cvx.checking.verification import Check, Outcome
from geocache_cvx.common.errors import InfeasibleError, InputError, SolverFailure
from geocache_cvx.common.values import ALMOST_ZERO, Array
from geocache_cvx.models.models import JointModel, ReducedModel, TierModel
from geocache_cvx.network.deployment import Deployment, miss_probability, slots, tier_curve
from geocache_cvx.network.feasibility import kkt_residual, violation
from geocache_cvx.network.joint import MOrNone
from geocache_cvx.proofs.check import DISAGREEMENT

FEASIBLE = 1e-9  # of a capacity: a repaired answer is exact but for rounding
STATIONARY = 1e-6  # of a price: by how much an answer may miss the conditions of optimality


@dataclass(frozen=True)
class CrossCheck:
    """The checks of one deployment: each model on each solver, against its theorem."""

    deployment: Deployment
    solvers: list[str]
    tolerance: float
    time_limit: float | None

    def joint(
        self, exact: oracles.JointOptimum, printed: oracles.Relaxation | None
    ) -> Iterator[Check]:
        """Problem 2. If Theorem 1 applies, `printed` is its answer, and Problem 3 follows."""
        deployment = self.deployment
        best = exact.miss_probability
        every = list(range(len(deployment.tiers)))
        yield self._oracle("exact solution", exact.placement, best, np.asarray(exact.prices), every)
        if printed is not None:
            yield self._split(printed, best)

        def placed(answer: Any) -> dict[str, float]:
            return self._residuals(answer.placement, np.asarray(answer.prices), every)

        yield from self._on_solvers("joint", JointModel(deployment), "exact solution", best, placed)
        if printed is None:
            return

        def reduced(answer: Any) -> dict[str, float]:
            return _reduced_residuals(deployment, answer.intensity, printed.multiplier[0])

        model = ReducedModel(deployment)
        bound = printed.miss_probability
        yield from self._on_solvers("reduced", model, "Theorem 1", bound, reduced)
        model = ReducedModel(deployment, tight=True)
        yield from self._on_solvers("reduced, tight", model, "exact solution", best, lambda _: {})

    def one_tier(self, tier: int, fixed: Array) -> Iterator[Check]:
        """Problem 4. Theorem 3 holds for any law, so it checks the closed forms too."""
        name = f"tier {self.deployment.tiers[tier].name}"
        theorems = {"Theorem 3": oracles.theorem3(self.deployment, tier, fixed)}
        theorems |= _closed_form(self.deployment, tier, fixed)
        best = theorems["Theorem 3"].miss_probability
        for theorem, optimum in theorems.items():
            prices = np.full(len(fixed), optimum.multiplier[0])
            check = self._oracle(f"{name}, {theorem}", optimum.placement, best, prices, [tier])
            yield check if theorem == "Theorem 3" else replace(check, reference="Theorem 3")

        def placed(answer: Any) -> dict[str, float]:
            return self._residuals(answer.placement, np.asarray(answer.prices), [tier])

        model = TierModel(self.deployment, tier, fixed)
        yield from self._on_solvers(name, model, theorem, optimum.miss_probability, placed)

    def _on_solvers(
        self,
        name: str,
        model: JointModel | ReducedModel | TierModel,
        reference: str,
        best: float,
        residuals: Callable[[Any], dict[str, float]],
    ) -> Iterator[Check]:
        for solver in self.solvers:
            try:
                answer: Any = model.solve(
                    solver=solver, tolerance=self.tolerance, time_limit=self.time_limit
                )
            except SolverFailure:
                yield Check(name, solver, reference, "failed")
                continue
            measured = residuals(answer)
            miss = answer.miss_probability
            if hasattr(answer, "placement"):  # the model's own arithmetic is no evidence
                claimed = miss
                miss = miss_probability(self.deployment, answer.placement)
                measured["error"] = _relative(claimed, miss)
            rounding = DISAGREEMENT * best + ALMOST_ZERO
            honest = (
                answer.gap is not None  # a bound is only withdrawn if it was false
                and miss - answer.gap - rounding <= best <= miss + rounding
                and measured.pop("error", 0) <= FEASIBLE
                and measured.get("violation", 0) <= FEASIBLE
            )
            measured["error"] = _relative(miss, best)
            outcome: Outcome = "agrees" if measured["error"] <= self.tolerance else "short"
            yield Check(
                name, solver, reference, outcome if honest else "disagrees", 1 - miss, **measured
            )

    def _oracle(
        self, name: str, b: Array, claimed: float, prices: Array, tiers: list[int]
    ) -> Check:
        miss = miss_probability(self.deployment, b)
        measured = self._residuals(b, prices, tiers) | {"error": _relative(miss, claimed)}
        sound = max(measured["error"], measured["violation"]) <= FEASIBLE
        outcome: Outcome = (
            "agrees" if sound and measured["kkt_residual"] <= STATIONARY else "disagrees"
        )
        return Check(name, None, "KKT conditions", outcome, 1 - miss, **measured)

    def _split(self, printed: oracles.Relaxation, best: float) -> Check:
        """Theorem 2 must split Theorem 1's answer exactly when that is the optimum."""
        name = "Theorems 1 and 2"
        reference = "exact solution"
        try:
            b = oracles.theorem2(self.deployment, printed.intensity)
        except InfeasibleError:
            bounds = not printed.attainable and printed.miss_probability <= best * (1 + FEASIBLE)
            outcome: Outcome = "agrees" if bounds else "disagrees"
            return Check(name, None, f"{reference}, as a bound", outcome, printed.hit_probability)
        miss = miss_probability(self.deployment, b)
        breach = violation(self.deployment, b)
        error = max(_relative(miss, best), _relative(printed.miss_probability, best))
        sound = printed.attainable and error <= self.tolerance and breach <= FEASIBLE
        return Check(
            name, None, reference, "agrees" if sound else "disagrees", 1 - miss, error, breach
        )

    def _residuals(self, b: Array, prices: Array, tiers: list[int]) -> dict[str, float]:
        gains = np.array([tier_curve(self.deployment, tier, b).gain(b[tier]) for tier in tiers])
        capacities = slots(self.deployment)[tiers]
        unfilled = (capacities - b[tiers].sum(axis=1)) / np.where(capacities > 0, capacities, 1)
        return {
            "violation": max(violation(self.deployment, b), float(unfilled.max())),
            "kkt_residual": kkt_residual(gains, b[tiers], prices[tiers]),
        }


def _closed_form(deployment: Deployment, tier: int, fixed: Array) -> dict[str, oracles.TierOptimum]:
    try:
        if not isinstance(deployment.coverage, MOrNone):
            return {"Theorem 4": oracles.theorem4(deployment, tier, fixed)}
        if tier == 0:
            return {"Theorem 5": oracles.theorem5(deployment, fixed)}
        return {"Theorem 6": oracles.theorem6(deployment, tier, fixed)}
    except InputError:
        return {}  # the tier is not Poisson


def _reduced_residuals(deployment: Deployment, d: Array, multiplier: float) -> dict[str, float]:
    means = deployment.law.means
    most = max(means.sum(), ALMOST_ZERO)
    total = means @ slots(deployment)
    breach = max(0, -d.min() / most, d.max() / most - 1, abs(d.sum() - total) / (total or 1))
    gains = deployment.library.popularity * np.exp(-d)
    residual = kkt_residual(gains[None], d[None] / most, np.array([multiplier]))
    return {"violation": float(breach), "kkt_residual": residual}


def _relative(miss: float, best: float) -> float:
    return min(abs(miss - best) / max(best, ALMOST_ZERO), 1 / ALMOST_ZERO)
