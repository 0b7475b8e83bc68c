"""A problem as LaTeX."""

from geocache_cvx.models.description import Subject, as_description
from geocache_cvx.models.term_errors import Constraints, Term


def latex(
    subject: Subject, *, objective: Term | None = None, constraints: Constraints | None = None
) -> str:
    """The problem that is solved and proven, as an `align*` environment that needs only amsmath.

    It is written from the checker's own graph, so it shows what your terms mean, which may not be
    what you meant. Long data get symbols, numbers have six digits, and files and tiers count from
    1. In a notebook, a `Description` shows itself this way.

    Parameters
    ----------
    subject : Deployment or Description
        The network, and any objective and constraints.
    objective, constraints : optional
        A variant's terms, as for `solve`.

    Returns
    -------
    str

    Examples
    --------
    >>> print(geo.latex(geo.example("paper")).splitlines()[1])
    \\text{minimise}\\quad & \\sum_{j=1}^{100} a_{j}\\,m_{j} \\\\
    """
    return as_description(subject, objective, constraints)._typeset()
