"""What all parts of a search share, where the problem is not convex."""

import logging
from dataclasses import replace

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.coupling import CoupledModel, Multipliers
from geocache_cvx.engine.outcome import Candidate, Outcome, Scale
from geocache_cvx.expressions.conditions import Price, no_price
from geocache_cvx.expressions.internals import is_integer_variable
from geocache_cvx.expressions.problem import Auxiliaries, Problem
from geocache_cvx.nonconvex.reformulation import Reformulation
from geocache_cvx.results.records import Attempt
from geocache_cvx.solvers.settings import SolverSettings

log = logging.getLogger(__name__)

_MARGIN = 0.9  # of the tolerance, since a check searches the files' responses afresh
_LEAST_SIZE = 1e-3  # of the loss at a sample point


class Incumbent:
    """The `outcome` so far, in a place where every part of a search can improve it.

    `price` is that of each condition at the `answer`. `history` has every answer that was the best.
    """

    def __init__(self, reformulation: Reformulation, settings: SolverSettings) -> None:
        self.reformulation = reformulation
        self.problem = problem = reformulation.problem
        self.settings = settings
        scale = Scale(problem.constant, _usual_size(problem))
        self.outcome = Outcome(problem, _MARGIN * settings.tolerance, scale=scale)
        self.price: Price = no_price
        self.history: list[Candidate] = []

    @property
    def loss(self) -> float:
        return self.outcome.loss

    @property
    def answer(self) -> Candidate:
        assert self.outcome.answer is not None
        return self.outcome.answer

    @property
    def exists(self) -> bool:
        return self.outcome.answer is not None

    @property
    def size(self) -> float:
        return self.size_near(self.loss) if self.exists else self.outcome.scale.typical

    def size_near(self, loss: float) -> float:
        """The size by which steps and penalties are scaled. Unlike an aim, it is never near 0."""
        return max(abs(loss - self.problem.constant), _LEAST_SIZE * self.outcome.scale.typical)

    def aim(self, loss: float) -> float:
        return self.outcome.aim(loss)

    def is_tiny(self, loss: float) -> bool:
        return abs(loss - self.problem.constant) < self.size_near(loss)

    def is_late(self) -> bool:
        return self.settings.expired

    def is_over(self) -> bool:
        """Whether time is up and there is an answer. A first one is looked for in any case."""
        return self.exists and self.settings.expired

    def is_beaten_by(self, lower: float) -> bool:
        """Whether no loss above `lower` is worth looking for."""
        return lower == np.inf or (self.exists and lower >= self.loss - self.aim(self.loss))

    def offer(self, b: Array, auxiliaries: Auxiliaries, price: Price) -> float:
        """Repair `b` in place, and keep it if it is the best so far. Returns its loss."""
        integers = {
            variable.id for variable in self.problem.auxiliaries if is_integer_variable(variable)
        }
        auxiliaries = {
            key: np.round(value) if key in integers else value for key, value in auxiliaries.items()
        }
        attempt = self.outcome.attempts[-1] if self.outcome.attempts else None
        if (answer := Candidate.of(self.problem, b, auxiliaries, attempt)) is None:
            return np.inf
        log.info("a local search reached the loss %.9g", answer.values.loss)
        self.outcome = self.outcome.with_candidate(answer)
        if self.outcome.answer is answer:
            self.price = price
            self.history.append(answer)
        elif self.price is no_price and answer.values.loss <= self.loss + self.aim(self.loss):
            # A simple policy has no prices, so it takes those of a local optimum that is as good.
            self.price = price
            self.outcome = self.outcome.credited_to(attempt)
        return answer.values.loss

    def record(self, attempt: Attempt) -> None:
        self.outcome = self.outcome.after(attempt)

    def solve(self, model: CoupledModel, groups: int) -> Multipliers | None:
        """None if the model is infeasible, or no solver gets through."""
        if not model.is_finite:
            return None
        for backend, tuning in self.settings.briefly().ladder():
            run = self.settings.afresh().run(model.problem(tuning.scale), backend, tuning, groups)
            self.record(replace(run.attempt, strategy=None))
            if run.attempt.status.startswith(("infeasible", "unbounded")):
                return None
            if run.has_values:
                return model.multipliers()
        return None


def _usual_size(problem: Problem) -> float:
    loss = problem.units.sample(1, problem.units.guesses[0]).of(problem.loss).item()
    size = abs(loss - problem.constant)
    return float(min(size, abs(loss) or size)) if 0 < size < np.inf else 1.0
