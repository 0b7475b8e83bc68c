"""The mark that lets a term leave cvxpy's rules. It needs no cvxpy itself, so it loads at once."""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any

from geocache_cvx.common.errors import InputError

if TYPE_CHECKING:
    from geocache_cvx.models.variables import Variables


def nonconvex(term: Callable[["Variables"], Any]) -> Callable[["Variables"], Any]:
    """Mark an objective or a constraint that need not be convex. Use it as a decorator.

    The term may then have products, quotients, functions that bend either way, and boolean or
    integer variables. If it splits by file, `solve` bounds the global optimum. Otherwise the answer
    is a local one. A convex term is solved as it would be without the mark.

    Parameters
    ----------
    term : function
        From the `Variables` to an objective or to constraints, as for `solve`.

    Returns
    -------
    function
        The marked term, which every tool takes.

    Examples
    --------
    >>> import cvxpy as cp
    >>> @geo.nonconvex
    ... def success(m):
    ...     b = m.placement[0]
    ...     return cp.Maximize(m.popularity @ (b / (0.4 * b + 0.9)))
    >>> cells = geo.Deployment(geo.Library.zipf(0.8, files=100), [geo.Tier("cells", 10)])
    >>> round(geo.solve(cells, objective=success).objective, 5)
    0.34135
    """
    if not callable(term) or isinstance(term, type):
        raise InputError("nonconvex needs a function of the variables, such as lambda m: ...")

    @wraps(term, updated=())
    def marked(m: "Variables") -> Any:
        m._requests.is_marked = True
        return term(m)

    marked.__name__ = getattr(term, "kind", getattr(term, "__name__", type(term).__name__))
    return marked
