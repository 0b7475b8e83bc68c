"""The mean of a simulated quantity, with an interval that allows for what a scene's users share."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from geocache_cvx.common.values import Array, Integers

_QUANTILE = 0.975  # of a two-sided 95% interval
_BY_CHANCE = 1.5  # half-widths, or three standard errors
_DISAGREEING = 2.5  # half-widths, which chance gives about once in a million runs


@dataclass(frozen=True)
class Estimate:
    """A simulated `mean`, its 95% `interval`, and the value that is `expected` by a formula."""

    mean: float
    interval: tuple[float, float]
    expected: float | None = None

    @property
    def disagrees(self) -> bool:
        """Whether the formula is too far outside the interval for that to be chance."""
        return self._half_widths > _DISAGREEING

    @property
    def verdict(self) -> str:
        if self.disagrees:
            return f"DISAGREES, by {self._half_widths:,.0f} half-widths of the interval"
        if self._half_widths > _BY_CHANCE:
            return "well outside; ask for more requests"
        return "outside; about 1 run in 20 is" if self._half_widths > 1 else "inside"

    @property
    def _half_widths(self) -> float:
        low, high = self.interval
        if self.expected is None or low <= self.expected <= high:
            return 0.0
        reach = self.mean - low if self.expected < low else high - self.mean
        return abs(self.expected - self.mean) / (reach or high - low)


class Tally:
    """The sum of a quantity in each scene, which has so many `users`."""

    def __init__(self, users: Integers) -> None:
        self._users = users
        self._sums = np.zeros(len(users))
        self._least = np.inf
        self._most = -np.inf
        self._is_yes_or_no = True

    def add(self, scene: int, values: Array) -> None:
        self._sums[scene] += values.sum()
        self._least = min(self._least, float(values.min()))
        self._most = max(self._most, float(values.max()))
        self._is_yes_or_no = self._is_yes_or_no and bool(((values == 0) | (values == 1)).all())

    def estimate(self, expected: float | None, *, is_share: bool = False) -> Estimate:
        """Only scenes are independent, so the interval comes from the spread between those."""
        requests = int(self._users.sum())
        scenes = len(self._users)
        mean = float(self._sums.sum() / requests)
        error = math.hypot(*(self._sums - mean * self._users)) / requests
        error *= math.sqrt(scenes / (scenes - 1))
        factor = float(stdtrit(scenes - 1, _QUANTILE))
        if is_share or self._is_yes_or_no:
            return Estimate(mean, _by_wilson(mean, error, requests, factor), expected)
        # A rare value may not have come up at all, as in Wilson's interval around 0.
        span = self._most - self._least or max(abs(mean), 1)
        reach = max(factor * error, factor**2 * span / requests)
        return Estimate(mean, (mean - reach, mean + reach), expected)


def _by_wilson(rate: float, error: float, requests: int, factor: float) -> tuple[float, float]:
    """For the number of independent requests that would have that standard `error`."""
    effective = min(rate * (1 - rate) / error**2, requests) if error > 0 else requests
    pull = factor**2 / effective
    centre = rate + pull / 2
    reach = math.sqrt(pull * rate * (1 - rate) + pull**2 / 4)
    low = (centre - reach) / (1 + pull)
    high = (centre + reach) / (1 + pull)
    return float(np.clip(low, 0, rate)), float(np.clip(high, rate, 1))
