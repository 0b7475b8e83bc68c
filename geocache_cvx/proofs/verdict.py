"""The one rule for "proven", which every route ends in.

It sees the user's own values and a checked bound, and nothing that a solver estimated. Everything
is a loss, to be minimised; a gain is judged as its negative.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

TOLERANCE = 1e-6  # the default: above what solvers leave, and below what a network would notice
NEAR_ZERO = 1e-6  # a loss under this share of its resolution counts as 0
_IN_DOUBT = 10  # gaps: how far from 0 such a loss may be
ROUNDING = 1e-9  # of the size: how far two ways of computing a loss may differ
LAST_DIGITS = 1e-14  # of the whole loss, constant included
UNDERFLOW = 1e-100  # below this, formulas no longer tell a number from 0


class Verdict(NamedTuple):
    """What is proven about an answer.

    No loss is below `lower`, which is -inf if nothing is known. `gap` is relative to `size`.

    `overshoot` is by how much a bound passed a feasible answer, and was therefore withdrawn.
    """

    lower: float
    gap: float
    size: float
    proven: bool
    overshoot: float = 0.0

    @property
    def notes(self) -> tuple[str, ...]:
        if not self.overshoot:
            return ()
        return (
            f"The bound passed a feasible answer by {self.overshoot:.1e}, which cannot be, so it "
            "was withdrawn. Check any coverage law of your own; otherwise this is a bug.",
        )


def size_of(loss: float, constant: float, resolution: Callable[[], float]) -> float:
    """What a gap is relative to: the loss without its `constant`, or near 0 its `resolution`."""
    size = abs(loss - constant)
    step = resolution()
    return step if size <= NEAR_ZERO * step else size


def is_within(gap: float, tolerance: float, size: float) -> bool:
    return gap <= tolerance * size


def judge(
    loss: float,
    lower: float,
    tolerance: float,
    *,
    constant: float = 0.0,
    resolution: Callable[[], float] = float,
    priced_breach: Callable[[], float] = float,
) -> Verdict:
    """The verdict on a feasible answer with that `loss`, given a checked `lower` bound.

    An answer may break constraints by a hair, and `priced_breach` is what it gains by that. It and
    `resolution` cost a pass over all files, so they are only called where they can matter.
    """
    size = abs(loss - constant)
    if not (math.isfinite(loss) and math.isfinite(lower)):
        return Verdict(-math.inf, math.inf, size, proven=False)
    # The optimum may be 0 only if the bound leaves that open.
    if size <= _IN_DOUBT * abs(loss - lower):
        size = size_of(loss, constant, resolution)
    if lower <= loss:
        return Verdict(lower, loss - lower, size, proven=is_within(loss - lower, tolerance, size))

    overshoot = lower - loss
    beyond_rounding = overshoot - ROUNDING * size - LAST_DIGITS * abs(loss) - UNDERFLOW
    if beyond_rounding > 0 and beyond_rounding > priced_breach():
        return Verdict(-math.inf, math.inf, size, proven=False, overshoot=overshoot)
    # The answer's own loss is then a weaker bound, and so a true one.
    return Verdict(loss, 0.0, size, proven=is_within(beyond_rounding, tolerance, size))
