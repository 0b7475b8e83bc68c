"""Where to split a leaf: across the file or the shared unknown that is to blame for its gap."""

import numpy as np

from geocache_cvx.common.values import Array
from geocache_cvx.nonconvex.pricing import Node, Pricing
from geocache_cvx.separable.tree import EVERY_FILE, Branch

_WORTH_A_SPLIT = 0.2  # of the leaf's gap, which one file must cause
_NEAR_THE_END = 0.3  # of a range: no split is nearer to one of its ends
_NOISE = 1e-6  # of a variable: a smaller spread or fraction is a solver's noise
_NARROW = 0.05  # of its range: such a shared unknown is left alone while files cause the gap
_FOR_WIDTH = 0.01  # a shared unknown's width counts so much beside the spread of its copies


def split(pricing: Pricing, node: Node, *, of_files: bool) -> Branch | None:
    """The upper branch of a split, or None if none would help. `of_files` allows one on a file."""
    if (relaxed := node.relaxed) is None:
        return None
    problem = pricing.problem
    aggregate = pricing.aggregate
    best = pricing.best
    first_shared = aggregate.coordinates
    low, high = problem.box(aggregate, node.leaf.limits)
    spans = np.maximum(aggregate.high - aggregate.low, np.finfo(float).tiny)[:, None]
    distances = np.abs(relaxed.columns - relaxed.x) / spans
    spreads = np.einsum("ku,ksu->su", relaxed.mix.shares, distances)

    def limit(file: int, variable: int, stand_in: int) -> Branch:
        ends = low[variable, stand_in], high[variable, stand_in]
        mean = relaxed.x[variable, stand_in]
        if problem.is_integer[variable]:
            return Branch(file, variable, float(min(np.floor(mean), ends[1] - 1)) + 0.5, True)
        margin = _NEAR_THE_END * (ends[1] - ends[0])
        return Branch(
            file, variable, float(np.clip(mean, ends[0] + margin, ends[1] - margin)), True
        )

    shared = relaxed.x[first_shared:, 0]
    fractions = np.abs(shared - shared.round()) * problem.is_integer_shared
    if fractions.max(initial=0) > _NOISE:
        return limit(EVERY_FILE, first_shared + int(fractions.argmax()), 0)

    widest = spreads[:first_shared].max(axis=0)
    can_split = problem.is_alone[aggregate.members] & (widest > _NOISE)
    blame: Array = np.where(can_split, np.fmin(pricing.mismatches(relaxed), best.size), 0)
    gap = min(best.loss - node.lower, best.size)
    if of_files and blame.max() > max(_WORTH_A_SPLIT * gap, best.aim(relaxed.mix.loss) / 2):
        stand_in = int((blame * (1 + widest)).argmax())
        spread = spreads[:first_shared, stand_in]
        is_fractional = aggregate.is_integer[:first_shared] & (spread > _NOISE)
        variable = int((spread + is_fractional).argmax())
        return limit(int(aggregate.members[stand_in]), variable, stand_in)

    widths = ((high - low) / spans)[first_shared:, 0]
    if widths.max(initial=0) <= (_NARROW if blame.sum() > gap else _NOISE):
        return None
    scores = spreads[first_shared:] @ aggregate.importance + _FOR_WIDTH * widths
    return limit(EVERY_FILE, first_shared + int(scores.argmax()), 0)


def nearest_above(pricing: Pricing, node: Node) -> Branch | None:
    """The branch that rounds an integer shared unknown up by the least, if any is fractional."""
    if node.relaxed is None:
        return None
    first_shared = pricing.aggregate.coordinates
    shared = node.relaxed.x[first_shared:, 0]
    is_fractional = pricing.problem.is_integer_shared & (np.abs(shared - shared.round()) > _NOISE)
    if not is_fractional.any():
        return None
    index = int(np.argmax(shared % 1 * is_fractional))
    return Branch(EVERY_FILE, first_shared + index, float(np.floor(shared[index])) + 0.5, False)
