"""The factors that keep the numbers in a model near 1."""

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.network.curves import Curve


def emphasis(sizes: Array) -> Array | None:
    """What to multiply each group's variables and cones by, unless the groups are of one size.

    A group's multipliers grow with its size. Sharing that evenly between the primal and the dual
    side takes SCS about ten times fewer iterations.
    """
    return None if sizes.min() == sizes.max() else np.sqrt(sizes / sizes.mean())


def typical_shapes(
    curve: Curve, room: Array, reach: Array, capacities: Array, known_miss: float = np.inf
) -> Array:
    """A cheap guess at each shape at the optimum. An entry takes `room`, and misses room * curve.

    At the optimum the stored files have about equal terms, and the others keep their weights. So
    cap the weights at the level that gives the total of the best placement at hand.
    """
    order = np.argsort(-curve.weight)
    ranked, room = curve.take(order), room[order]
    miss = min(known_miss, _simple_miss(ranked, room, reach, capacities))
    weights, room = ranked.weight[::-1], room[::-1]
    totals = np.cumsum(room * weights) + weights * (room.sum() - np.cumsum(room))
    level = max(float(np.interp(miss, np.append(0, totals), np.append(0, weights))), 1e-300)
    return np.maximum(level / np.maximum(curve.weight, level), curve.shape(reach.sum()))


def _simple_miss(ranked: Curve, room: Array, reach: Array, capacities: Array) -> float:
    """The best of a few placements that spread each cache evenly over the top files."""
    filled = np.cumsum(room)
    stored = np.clip(capacities, 1e-9 * filled[-1], filled[-1])[:, None]
    misses = []
    for spread in np.geomspace(1, filled[-1] / stored.min(), 8):
        chosen = np.minimum(stored * spread, filled[-1])
        b = np.clip((chosen - filled) / room + 1, 0, 1) * stored / chosen
        misses.append(room @ (ranked.weight * ranked.shape(reach @ b)))
    return float(min(misses))
