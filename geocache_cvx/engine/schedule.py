"""Which methods get a turn, and in what order. Only the structure of the problem decides."""

from collections.abc import Iterator
from functools import partial

from geocache_cvx.engine import thresholds
from geocache_cvx.engine.first_order import by_gradients
from geocache_cvx.engine.grouping import by_full_model, by_groups
from geocache_cvx.engine.newton.method import by_newton
from geocache_cvx.engine.search import Method, Search


def schedule(search: Search) -> Iterator[Method]:
    """The likeliest to be quick first. The full conic model is always the last resort."""
    first, *others = search.settings.ladder()
    full = partial(by_full_model, setup=first)
    if search.problem.stay_conic:
        for setup in (first, *others):
            yield partial(by_groups, setup=setup)
            yield partial(by_full_model, setup=setup, form=0)
        return

    if search.settings.is_named:  # that solver should do the work, as far as it can
        yield partial(by_groups, setup=first)
    if _is_newton_quickest(search):
        yield from (by_newton, by_gradients, partial(full, form=0))
    else:
        yield from (by_gradients, partial(full, form=0), by_newton)

    is_small = search.problem.placement.size <= thresholds.MOST_MONOLITHIC
    forms = range(len(search.forms) if is_small or search.reformulation(0) is None else 1)
    for form in forms[1:]:
        if search.forms[form].force_scales:
            yield partial(by_newton, form=form)
        yield partial(full, form=form)
    for setup in others:
        is_first_solver = setup[0] is first[0]
        for form in forms if is_first_solver else forms[: thresholds.FORMS_FOR_OTHER_SOLVERS]:
            yield partial(by_full_model, setup=setup, form=form)


def _is_newton_quickest(search: Search) -> bool:
    """Its master problem is dense, so its work grows with the square of the coupling."""
    files = len(search.problem.file_sizes)
    if search.settings.is_named and (files <= thresholds.FEW_FILES or not search.grouping):
        return False
    if (by_file := search.by_file) is None:
        return False
    if by_file.coupling_size <= thresholds.SMALL_COUPLING and not by_file.obstacles:
        return True
    entries: int = search.problem.placement.size
    return by_file.coupling_size**2 <= thresholds.COUPLING_PER_ENTRY * entries
