"""From the small cvxpy problem that ties the files together, to its matrices."""

import warnings
from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.errors import SolverFailure
from geocache_cvx.expressions.values import Values
from geocache_cvx.proofs.conic import Cones, ConicForm

# The matrices; and by id, each variable's first column and each constraint's first row.
Compiled = tuple[ConicForm, dict[int, int], dict[int, int]]
_FEW = 8
_HUGE = 2.0**200  # a step that leaves no trace of any constant, and divides out exactly


def compiled(
    loss: cp.Expression, constraints: Sequence[cp.Constraint], unknowns: Sequence[cp.Variable]
) -> Compiled:
    """Every one of `unknowns` gets a column, even if nothing uses it."""
    if (found := _by_probing(loss, constraints, unknowns)) is not None:
        return found
    present = (
        0 * cp.sum(cp.hstack([cp.vec(each, order="F") for each in (*unknowns, cp.Variable())])) <= 1
    )
    return _by_cvxpy(cp.Problem(cp.Minimize(loss), [*constraints, present]))


def _by_probing(
    loss: cp.Expression, constraints: Sequence[cp.Constraint], unknowns: Sequence[cp.Variable]
) -> Compiled | None:
    """Read a few linear inequalities off their values, which is far quicker than compiling."""
    starts = np.cumsum([0, *(each.size for each in unknowns)]).tolist()
    if not (
        constraints
        and starts[-1] <= _FEW
        and all(type(each) is cp.constraints.Inequality for each in constraints)
    ):
        return None
    parts, columns = (
        [loss, *(each.expr for each in constraints)],
        dict(zip((x.id for x in unknowns), starts, strict=False)),
    )
    if not all(
        part.is_affine() and all(x.id in columns for x in part.variables()) for part in parts
    ):
        return None
    found = []
    for point in _HUGE * np.eye(starts[-1] + 1, starts[-1]):
        values = Values({x.id: point[columns[x.id] :][: x.size].reshape(x.shape) for x in unknowns})
        found.append(np.concatenate([values.of(part).ravel(order="F") for part in parts]))
    if not np.isfinite(found).all():
        return None
    slopes, constants = (np.array(found[:-1]) - found[-1]).T / _HUGE, found[-1]
    rows = np.cumsum([0, *(each.size for each in constraints)]).tolist()
    cones = [Cones("nonneg", np.arange(rows[-1])[None])]
    form = ConicForm(
        slopes[0], float(constants[0]), sparse.csr_array(slopes[1:]), -constants[1:], cones
    )
    return form, columns, dict(zip((each.id for each in constraints), rows, strict=False))


def _by_cvxpy(problem: cp.Problem) -> Compiled:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # advice on cones and speed, not meant for our users
        try:
            data, _, inverse = problem.get_problem_data(
                cp.SCS, ignore_dpp=True, solver_opts={"use_quad_obj": False}
            )
        except cp.SolverError as error:
            raise SolverFailure(f"this model has no conic form: {error}") from None
    program, dims = data["param_prob"], data["dims"]
    linear = [each for each in program.constraints if isinstance(each, cp.Zero | cp.NonNeg)]
    rows = dict(
        zip(
            [each.id for each in linear],
            np.cumsum([0, *(each.size for each in linear)]),
            strict=False,
        )
    )

    cones, end = [], dims.zero + dims.nonneg
    cones += [
        Cones("zero", np.arange(dims.zero)[None]),
        Cones("nonneg", np.arange(dims.zero, end)[None]),
    ]
    sizes = np.array(dims.soc, int)
    firsts, end = end + np.cumsum(sizes) - sizes, end + sizes.sum()
    cones += [Cones("soc", firsts[sizes == n] + np.arange(n)[:, None]) for n in np.unique(sizes)]
    for side in dims.psd:
        cones.append(Cones("psd", np.arange(end, end := end + side * (side + 1) // 2)[:, None]))
    cones.append(Cones("exp", np.arange(end, end := end + 3 * dims.exp).reshape(-1, 3).T))
    triples = np.arange(end, end + 3 * len(dims.p3d)).reshape(-1, 3).T
    cones.append(Cones("power", triples, np.array(dims.p3d)))

    limited = ~np.isposinf(data["b"])  # a row without a limit becomes 0 <= 1
    matrix = sparse.csr_array(sparse.diags_array(limited * 1.0) @ data["A"])
    matrix.eliminate_zeros()
    sides, offset = np.where(limited, data["b"], 1), float(inverse[-1]["offset"])
    form = ConicForm(data["c"], offset, matrix, sides, [each for each in cones if each.rows.size])
    return form, dict(program.var_id_to_col), rows
