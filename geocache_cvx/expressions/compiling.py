"""From the small cvxpy problem that ties the files together, to its matrices."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.errors import SolverFailure
from geocache_cvx.common.values import Integers
from geocache_cvx.expressions.internals import ConicData, conic_data
from geocache_cvx.separable.conic import Cones, ConicForm


def compiled(
    loss: cp.Expression, constraints: Sequence[cp.Constraint], unknowns: Sequence[cp.Variable]
) -> tuple[ConicForm, dict[int, int], dict[int, int]]:
    """The matrices; and by id, each variable's first column and each constraint's first row.

    Every one of `unknowns` gets a column, even if nothing uses it.
    """
    try:
        data = conic_data(
            cp.Problem(cp.Minimize(loss), [*constraints, *_idle(loss, constraints, unknowns)])
        )
    except cp.SolverError as error:
        raise SolverFailure(f"this model has no conic form: {error}") from None
    limited = ~np.isposinf(data.rhs)  # a row without a limit becomes 0 <= 1
    matrix = sparse.csr_array(data.matrix)
    matrix.data *= np.repeat(limited, np.diff(matrix.indptr))
    matrix.eliminate_zeros()
    form = ConicForm(data.costs, data.offset, matrix, np.where(limited, data.rhs, 1), _cones(data))
    return form, data.columns, data.rows


def _idle(
    loss: cp.Expression, constraints: Sequence[cp.Constraint], unknowns: Sequence[cp.Variable]
) -> list[cp.Constraint]:
    """A row that limits nothing, but has every unknown in it that no other row has."""
    used = {each.id for part in (loss, *constraints) for each in part.variables()}
    unused = [each for each in unknowns if each.id not in used]
    if constraints and used and not unused:
        return []
    entries = [cp.vec(each, order="F") for each in (*unused, cp.Variable())]
    return [0 * cp.sum(cp.hstack(entries)) <= 1]


def _cones(data: ConicData) -> list[Cones]:
    end = 0

    def next_rows(count: int) -> Integers:
        nonlocal end
        end += count
        return np.arange(end - count, end)

    cones = [Cones("zero", next_rows(data.zero)[None])]
    cones.append(Cones("nonneg", next_rows(data.nonneg)[None]))
    sizes = np.array(data.soc, int)
    firsts = next_rows(sizes.sum())[np.cumsum(sizes) - sizes]
    for size in np.unique(sizes):
        cones.append(Cones("soc", firsts[sizes == size] + np.arange(size)[:, None]))
    for side in data.psd:
        cones.append(Cones("psd", next_rows(side * (side + 1) // 2)[:, None]))
    cones.append(Cones("exp", next_rows(3 * data.exp).reshape(-1, 3).T))
    triples = next_rows(3 * len(data.power)).reshape(-1, 3).T
    cones.append(Cones("power", triples, np.array(data.power)))
    if end != len(data.rhs):
        raise SolverFailure("this model has a kind of cone that is not known")
    return [each for each in cones if each.rows.size]
