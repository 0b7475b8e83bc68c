"""The one function that every route ends in, whether it has just solved or is checking a file.

It takes the problem, the answer and the certificate, and nothing that a search worked out.
"""

import math
from typing import Any, NamedTuple, Protocol

from geocache_cvx.proofs.certificate import Certificate
from geocache_cvx.proofs.check import Verdict, judge_answer


class Bound(NamedTuple):
    """No feasible loss is below `lower`. An answer gains `priced_breach` by what it breaks."""

    lower: float = -math.inf
    priced_breach: float = 0.0


class Bounded(Protocol):
    """Anything whose certificates can be checked."""

    def bound(self, answer: Any, certificate: Certificate, tolerance: float) -> Bound:
        """What the `certificate` shows. The `answer` and the `tolerance` only steer the work."""


def checked(
    problem: Bounded, answer: Any, certificate: Certificate | None, tolerance: float
) -> Verdict:
    """The verdict on an `answer`, which tells its loss and what it breaks, like `check.Answer`."""
    bound = Bound() if certificate is None else problem.bound(answer, certificate, tolerance)
    return judge_answer(answer, bound.lower, bound.priced_breach, tolerance)


def notes_on(verdict: Verdict) -> tuple[str, ...]:
    if not verdict.overshoot:
        return ()
    return (
        f"The bound passed a feasible answer by {verdict.overshoot:.1e}, which cannot be, so it "
        "was withdrawn. Check any coverage law of your own; otherwise this is a bug.",
    )
