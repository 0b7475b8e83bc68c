"""The paper's theorems, corrected, in NumPy and SciPy. No model shares their solving code."""

from geocache_cvx.oracles.lru import LruOccupancy, che
from geocache_cvx.oracles.one_tier import TierOptimum, theorem3, theorem4, theorem5, theorem6
from geocache_cvx.oracles.poisson import JointOptimum, Relaxation, exact, theorem1, theorem2

__all__ = [
    "JointOptimum",
    "LruOccupancy",
    "Relaxation",
    "TierOptimum",
    "che",
    "exact",
    "theorem1",
    "theorem2",
    "theorem3",
    "theorem4",
    "theorem5",
    "theorem6",
]
