"""Problems 2 and 3: all Poisson tiers at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from geocache_cvx.common.errors import InfeasibleError
from geocache_cvx.common.values import Array, ByTier, Value
from geocache_cvx.network.curves import Exponential
from geocache_cvx.network.deployment import Deployment, by_tier, joint_dose, poisson_means, slots
from geocache_cvx.oracles import water_filling
from geocache_cvx.oracles.dose import best_doses
from geocache_cvx.oracles.one_tier import price_range


@dataclass(frozen=True, eq=False)
class Relaxation(Value):
    """Theorem 1's answer: an upper bound on the hit probability.

    Attributes
    ----------
    intensity : array
        d for each file.
    miss_probability : float
        The chance that a request is not served from a cache.
    s1 : int
        By falling popularity and counting from 1, the files before it are stored everywhere.
    s2 : int
        The files after it are stored nowhere.
    multiplier : (float, float)
        The range of right values of nu.
    attainable : bool
        Whether some placement has this intensity.
    """

    intensity: Array
    miss_probability: float
    s1: int
    s2: int
    multiplier: tuple[float, float]
    attainable: bool

    @property
    def hit_probability(self) -> float:
        return 1 - self.miss_probability


@dataclass(frozen=True, eq=False)
class JointOptimum(Value):
    """The optimum of Problem 2.

    Attributes
    ----------
    intensity : array
        d for each file, which is unique.
    placement : array
        One way to realise it.
    miss_probability : float
        The chance that a request is not served from a cache.
    prices : mapping of str to float
        Each tier's gain per extra slot.
    """

    intensity: Array
    placement: Array
    miss_probability: float
    prices: ByTier

    @property
    def hit_probability(self) -> float:
        return 1 - self.miss_probability


def theorem1(deployment: Deployment) -> Relaxation:
    """Problem 3 as printed: d_j = clip(log(a_j / nu), 0, sum_l t_l).

    Parameters
    ----------
    deployment : Deployment
        The network.

    Returns
    -------
    Relaxation
    """
    means = poisson_means(deployment, "Theorem 1")
    capacities = slots(deployment)
    popularity = deployment.library.popularity
    most = float(means.sum())
    curve = Exponential(np.zeros(1), popularity, most)
    files_worth = float(means @ capacities) / most if most else 0
    share = water_filling.fill(curve, files_worth, np.ones(len(popularity)))
    low, high = price_range(curve, share)
    return Relaxation(
        intensity=most * share,
        miss_probability=float(curve.miss(share).sum()),
        s1=int((share >= 1 - 1e-12).sum()) + 1,
        s2=int((share > 1e-12).sum()),
        multiplier=(low / most, high / most) if most else (float(popularity.max()), np.inf),
        attainable=_obstacle(most * share, means, capacities) is None,
    )


def theorem2(deployment: Deployment, intensity: ArrayLike) -> Array:
    """A placement B with t . B = d that fills every cache.

    Parameters
    ----------
    deployment : Deployment
        The network.
    intensity : list of float
        d for each file.

    Returns
    -------
    array

    Raises
    ------
    InfeasibleError
        Where there is none, although the paper says that Theorem 1's d always has one.
    """
    means = poisson_means(deployment, "Theorem 2")
    capacities = slots(deployment)
    wanted = deployment.library.per_file("intensity", intensity)
    if obstacle := _obstacle(wanted, means, capacities):
        raise InfeasibleError(f"no placement has this intensity: {obstacle}")
    return _split(wanted, means, capacities)


def exact(deployment: Deployment) -> JointOptimum:
    """The optimum of Problem 2: d = log a - isotonic(log a - w), files by falling popularity.

    w is the intensity of storing the top files everywhere, and the regression is a falling one.
    Under `Interference` each tier clears its own price instead, and `intensity` is the share x of
    the stations that store a file, weighted by their strength.

    Parameters
    ----------
    deployment : Deployment
        With Poisson tiers or `Interference`, and files of one size.
    """
    dose = joint_dose(deployment, "the exact solution")
    if deployment.law.poisson_means is None:
        popularity = deployment.library.popularity
        capacities = slots(deployment)
        x, prices = best_doses(dose, popularity, capacities)
        placement = _split(x, dose.reach, capacities)
        miss = float(popularity @ dose.curve.shape(x))
        return JointOptimum(x, placement, miss, by_tier(deployment, prices))
    means = poisson_means(deployment, "the exact solution")
    capacities = slots(deployment)
    popularity = deployment.library.popularity
    order = np.argsort(-popularity)
    asked = np.count_nonzero(popularity)
    top = _top_intensity(means, capacities, len(order))
    log_popularity = np.log(popularity[order[:asked]])
    log_gains = isotonic_regression(log_popularity - top[:asked], increasing=False).x
    intensity = np.empty(len(order))
    intensity[order[:asked]] = np.maximum(log_popularity - log_gains, 0)
    intensity[order[asked:]] = top[asked:].sum() / max(len(order) - asked, 1)
    gains = np.exp(log_gains)
    next_gain = [gains[int(capacity)] if capacity < asked else 0.0 for capacity in capacities]
    return JointOptimum(
        intensity=intensity,
        placement=_split(intensity, means, capacities),
        miss_probability=float(gains.sum()),
        prices=by_tier(deployment, means * next_gain),
    )


def _top_intensity(means: Array, capacities: Array, files: int) -> Array:
    return np.asarray(means @ np.clip(capacities[:, None] - np.arange(files), 0, 1))


def _obstacle(intensity: Array, means: Array, capacities: Array) -> str | None:
    wanted = np.cumsum(np.sort(intensity)[::-1])
    possible = np.cumsum(_top_intensity(means, capacities, len(intensity)))
    if abs(wanted[-1] - possible[-1]) > 1e-9 * possible[-1]:
        return f"it sums to {wanted[-1]:.9g}, but full caches give {possible[-1]:.9g}"
    worst = int(np.argmax(wanted - possible * (1 + 1e-9)))
    if wanted[worst] > possible[worst] * (1 + 1e-9):
        return (
            f"the top {worst + 1} files need {wanted[worst]:.6g} together, "
            f"but the caches can give them at most {possible[worst]:.6g}"
        )
    return None


def _split(intensity: Array, means: Array, capacities: Array) -> Array:
    """Each tier in turn serves the files that still need the most."""
    needed = intensity.copy()
    ones = np.ones(len(intensity))
    placement = np.empty((len(means), len(intensity)))
    for tier, (mean, capacity) in enumerate(zip(means, capacities, strict=True)):
        placement[tier] = water_filling.level(needed, mean or 1.0, capacity, ones)
        needed -= mean * placement[tier]
    return placement
