"""What a solution says about the splines that stood in for the user's functions."""

from collections.abc import Iterator

import numpy as np

from geocache_cvx.expressions.evaluation import Values
from geocache_cvx.expressions.problem import Problem
from geocache_cvx.expressions.special import Special

_AT_THE_END = 1e-6  # of the shortest range


def assumptions(problem: Problem, values: Values | None = None) -> tuple[str, ...]:
    """Those of any bound, and those of an answer with these `values`."""
    notes = (note for special in problem.specials for note in _notes(special, values))
    return tuple(dict.fromkeys(notes))


def _notes(special: Special, values: Values | None) -> Iterator[str]:
    given, fit = special.stand_in.given, special.stand_in.fit
    ranges = " x ".join(f"[{low:.6g}, {high:.6g}]" for low, high in given.ranges)
    bend = "convex" if given.sign > 0 else "concave"
    if fit is not None and special.stand_in.is_checked:
        yield (
            f"{given.name} is {bend} where its argument is in {ranges}. A spline that is proven to "
            f"be within {fit.error:.0e} of it stood in for it."
        )
    elif fit is not None:
        also = f"is {bend}, and " if fit.is_convex and not special.is_polyline else ""
        yield (
            f"A spline through {fit.samples.values.size:,} samples on {ranges} stood in for "
            f"{given.name}. Any bound assumes that the function {also}stays within "
            f"{fit.error:.0e} of that."
        )
    near = _AT_THE_END * min(high - low for low, high in given.ranges)
    if values and any(np.min(values.of(margin)) <= near for margin in special.margins):
        yield f"The answer is at an end of the range of {given.name}, which counts as a constraint."
