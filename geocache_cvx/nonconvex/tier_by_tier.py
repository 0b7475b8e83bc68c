"""A variant on several tiers that are not jointly convex: local searches under a proven bound."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from geocache_cvx.common.errors import SolverFailure
from geocache_cvx.common.values import Array
from geocache_cvx.engine.conflicts import give_up, softened
from geocache_cvx.engine.engine import Engine
from geocache_cvx.engine.question import Own
from geocache_cvx.engine.rewritings import best_own
from geocache_cvx.models.variant import Variant
from geocache_cvx.nonconvex.relaxation import Relaxation, relaxed
from geocache_cvx.nonconvex.old_starts import variant_starts
from geocache_cvx.proofs.verdict import Verdict
from geocache_cvx.results.records import Attempt, Step
from geocache_cvx.results.solution import Solution
from geocache_cvx.solvers.settings import SolverSettings

_MOST_ROUNDS = 30
_MOST_DESCENTS = 3


@dataclass
class Walk:
    """A placement `b` being improved. `steps` has the last convex problem solved for each tier."""

    b: Array
    loss: float
    own: Own
    steps: dict[int, tuple[Variant, Engine]]
    has_settled: bool = False


class TierByTier:
    """`whole` is the variant over all tiers, written with the true miss. It judges every step."""

    def __init__(self, whole: Variant, settings: SolverSettings) -> None:
        self.whole, self.question, self.settings = whole, whole.question, settings
        self.attempts, self.history = list[Attempt](), list[Step]()
        self._tiers, self._best_loss = range(len(self.question.capacities)), np.inf

    def solve(self) -> Solution:
        walks, searching = list[Walk](), self.settings.within(0.6)  # the rest is for the bound
        for start in variant_starts(self.whole, searching.within(0.4)):
            walk = self._walk(start)
            if not walks and np.isinf(walk.loss):  # a proof would save the first phase its trouble
                relaxed(self.whole, walk.b, {}, self.settings.within(0.5))
            walks.append(self._descended(walk, 2, searching))
            found = sum(np.isfinite(each.loss) for each in walks)
            if found >= _MOST_DESCENTS or searching.expired or len(walks) > 8:
                break
        best = self._descended(min(walks, key=lambda walk: walk.loss), _MOST_ROUNDS, searching)
        bound = relaxed(self.whole, best.b, best.steps, self.settings)  # or else it is infeasible
        if bound.placement is not None and not self._verdict(best, bound).proven:
            rival = self._descended(self._walk(bound.placement), rounds=2)
            if rival.loss < best.loss and not self._gains_little(best.loss, rival.loss):
                best = self._descended(rival, _MOST_ROUNDS)
        if np.isinf(best.loss):
            advice = "Raise time_limit" if searching.expired else "Loosen the constraints a little"
            raise SolverFailure(
                "no placement was found that meets the constraints, and none is proven impossible: "
                f"with these tiers the problem is not convex. {advice}"
            )
        return self._solution(best, bound)

    def _walk(self, b: Array) -> Walk:
        self.question.repair(b := b.copy())
        own = best_own(self.question, b, self.settings.afresh())
        if own is None:
            return Walk(b, np.inf, {}, {})
        return Walk(b, self.question.loss_at(self.question.values(b, own)), own, {})

    def _descended(self, walk: Walk, rounds: int, settings: SolverSettings | None = None) -> Walk:
        settings = settings or self.settings
        self._note(walk, None)
        if np.isinf(walk.loss):
            walk = self._made_feasible(walk, settings)
        for _ in range(rounds if np.isfinite(walk.loss) else 0):
            if walk.has_settled or settings.expired:
                break
            before = walk.loss
            for tier in self._tiers:
                walk = self._stepped(walk, tier, settings)
                self._note(walk, tier)
            walk.has_settled = self._gains_little(before, walk.loss) and not settings.expired
        return walk

    def _stepped(self, walk: Walk, tier: int, settings: SolverSettings) -> Walk:
        """With `tier` at its best beside the others, if that is a gain."""
        variant = self.whole.for_tier(tier, walk.b)
        if (engine := self._solved(variant, variant.question, settings)) is None:
            return walk
        moved, steps = (
            self._walk(variant.scope.placement(engine.best.answer.b)),
            {tier: (variant, engine)},
        )
        return replace(moved if moved.loss <= walk.loss else walk, steps=walk.steps | steps)

    def _made_feasible(self, walk: Walk, settings: SolverSettings) -> Walk:
        """The first phase: each tier in turn lessens how far the constraints must give."""
        breach = np.inf
        for _ in range(_MOST_ROUNDS):
            before = breach
            for tier in self._tiers:
                if (
                    np.isfinite((walk := self._stepped(walk, tier, settings)).loss)
                    or settings.expired
                ):
                    return walk
                variant = self.whole.for_tier(tier, walk.b)
                soft = [
                    each
                    for each in variant.question.conditions
                    if each not in variant.capacity_places
                ]
                question = softened(variant.question, soft, variant.capacity_places)[0]
                if soft and (engine := self._solved(variant, question, settings)) is not None:
                    walk, breach = (
                        self._walk(variant.scope.placement(engine.best.answer.b)),
                        engine.best.loss,
                    )
            if not breach < 0.98 * before:
                break
        return walk

    def _solved(self, variant: Variant, question: Any, settings: SolverSettings) -> Engine | None:
        how = variant.scope.popularity, settings.briefly()
        engine = Engine(question, *how, grouping=variant.grouping, on_infeasible=give_up)
        with suppress(SolverFailure):
            engine.run()
        self.attempts += engine.attempts
        return engine if engine.best.exists else None

    def _gains_little(self, before: float, after: float) -> bool:
        size = abs(before - self.question.constant)
        return bool(np.isfinite(before) and before - after <= self.settings.tolerance * size)

    def _verdict(self, walk: Walk, bound: Relaxation) -> Verdict:
        question, values = self.question, self.question.values(walk.b, walk.own)
        resolution = partial(question.resolution, values)
        priced_breach = partial(question.priced_breach, values, bound.price)
        tolerance = self.settings.tolerance
        return question.verdict(walk.loss, bound.lower, tolerance, resolution, priced_breach)

    def _note(self, walk: Walk, tier: int | None) -> None:
        """Add to the history a step that is the best so far."""
        if np.isfinite(walk.loss) and walk.loss <= self._best_loss:
            name = None if tier is None else self.whole.scope.deployment.tier_names[tier]
            number = -(-len(self.history) // len(self._tiers))
            hit, objective = self.whole.hit_at(walk.b, walk.own), self.whole.sense * walk.loss
            self.history.append(Step(number, name, hit, objective))
            self._best_loss = walk.loss

    def _solution(self, best: Walk, bound: Relaxation) -> Solution:
        verdict, last = self._verdict(best, bound), self.attempts[-1:]
        return self.whole.solution(
            best.b,
            best.own,
            lambda condition: np.zeros(condition.written.shape),
            verdict,
            bound.certificate,
            status="converged" if best.has_settled or verdict.proven else "feasible",
            solver=last[0].solver if last else None,
            groups=last[0].groups if last else None,
            attempts=tuple(self.attempts),
            history=tuple(self.history),
            notes=() if verdict.proven else (*verdict.notes, *self._notes()),
        )

    def _notes(self) -> Iterator[str]:
        yield (
            "With these tiers the problem is not convex. This is the best of several local "
            "searches, and even the true optimum may stay short of the bound."
        )
        if self.settings.expired:
            yield "The time limit came before the search and the bound were finished."
