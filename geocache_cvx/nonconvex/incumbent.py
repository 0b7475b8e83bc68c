"""The best answer so far to a problem that is not convex, and what all parts of a search share."""

import logging
from dataclasses import replace
from functools import cached_property

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.engine.coupling import CoupledModel, Multipliers
from geocache_cvx.engine.outcome import Candidate
from geocache_cvx.expressions.conditions import Price, no_price
from geocache_cvx.expressions.internals import is_integer_variable
from geocache_cvx.expressions.problem import Auxiliaries
from geocache_cvx.nonconvex.reformulation import Reformulation
from geocache_cvx.results.records import Attempt
from geocache_cvx.solvers.settings import SolverSettings

log = logging.getLogger(__name__)

_MARGIN = 0.9  # of the tolerance, so that a proof survives being worked out again
_LEAST_SIZE = 1e-3  # of the loss at a sample point


class Incumbent:
    """The best answer so far to a problem that is not convex.

    `price` is that of each condition at the `answer`. `history` has every answer that led.
    """

    def __init__(self, reformulation: Reformulation, settings: SolverSettings) -> None:
        self.reformulation = reformulation
        self.problem = reformulation.problem
        self.settings = settings
        self.price: Price = no_price
        self.attempts: list[Attempt] = []
        self.history: list[Candidate] = []

    @property
    def loss(self) -> float:
        return self.answer.values.loss if self.history else np.inf

    @property
    def answer(self) -> Candidate:
        return self.history[-1]

    @property
    def exists(self) -> bool:
        return bool(np.isfinite(self.loss))

    @property
    def size(self) -> float:
        return self.size_near(self.loss) if self.exists else self._usual_size

    def aim(self, loss: float) -> float:
        """The gap to work towards near that `loss`."""
        return max(_MARGIN * self.settings.tolerance * self.size_near(loss), self.problem.enough)

    def is_tiny(self, loss: float) -> bool:
        return abs(loss - self.problem.constant) < _LEAST_SIZE * self._usual_size

    def is_late(self) -> bool:
        return self.settings.expired

    def is_over(self) -> bool:
        """A first answer is looked for whatever the time."""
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
        answer = Candidate.of(
            self.problem, b, auxiliaries, self.attempts[-1] if self.attempts else None
        )
        loss = np.inf if answer is None else answer.values.loss
        log.info("a local search reached the loss %.9g", loss)
        if answer is not None and loss < self.loss:
            self.price = price
            self.history.append(answer)
        return loss

    def solve(self, model: CoupledModel, groups: int) -> Multipliers | None:
        """None if the model is infeasible, or no solver gets through."""
        if not model.is_finite:
            return None
        for backend, tuning in self.settings.briefly().ladder():
            run = self.settings.afresh().run(model.problem(tuning.scale), backend, tuning, groups)
            self.attempts.append(replace(run.attempt, strategy=None))
            if run.attempt.status.startswith(("infeasible", "unbounded")):
                return None
            if run.has_values:
                return model.multipliers()
        return None

    def size_near(self, loss: float) -> float:
        return max(abs(loss - self.problem.constant), _LEAST_SIZE * self._usual_size)

    @cached_property
    def _usual_size(self) -> float:
        units = self.problem.units
        loss = units.sample(1, units.guesses[0]).of(self.problem.loss).item()
        size = abs(loss - self.problem.constant)
        return float(min(size, abs(loss) or size)) if 0 < size < np.inf else 1.0
