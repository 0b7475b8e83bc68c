"""Bring the unknowns and rows that a user's terms add to a conic problem near 1.

Solvers equilibrate the matrix but ignore the right-hand side, so a variable that counts bytes, or
the maximum of some tiny misses, leaves them confidently wrong. The placement and whatever stands in
a cone are near 1 already. Any other unknown takes its size from the linear rows that tie it to
those.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array

_BLOCKS = (("A", "b"), ("G", "h"))  # ECOS has its equalities in A and the rest in G


class Balance(NamedTuple):
    """The true x is `columns` times the solver's, and the true multipliers `rows` times its."""

    columns: Array
    rows: Array


def balance(data: dict[str, Any], anchor: cp.Variable) -> Balance:
    """Rescale cvxpy's problem `data` in place, given a variable whose entries are near 1."""
    blocks = [(matrix, side) for matrix, side in _BLOCKS if data.get(matrix) is not None]
    entries = sparse.vstack([abs(data[matrix]) for matrix, _ in blocks]).tocoo()
    sides = np.abs(np.concatenate([data[side] for _, side in blocks]))
    bounded, linear = np.isfinite(sides), data["dims"].zero + data["dims"].nonneg

    columns = np.zeros(entries.shape[1])
    columns[entries.col[entries.row >= linear]] = 1
    first = data["param_prob"].var_id_to_col[anchor.id]
    columns[first : first + anchor.size] = 1
    ties = (entries.row < linear) & bounded[entries.row] & (entries.data > 0)
    sizes = _spread(columns, entries.row[ties], entries.col[ties], entries.data[ties], sides)
    rows = np.where(bounded & (sizes > 0), 1 / np.maximum(sizes, 1e-300), 1.0)

    start = 0
    for matrix, side in blocks:
        part = slice(start, start := start + len(data[side]))
        # A row without a bound becomes 0 <= 1.
        left = sparse.diags_array(rows[part] * bounded[part])
        data[matrix] = (left @ data[matrix] @ sparse.diags_array(columns)).tocsc()
        data[side] = np.where(bounded[part], rows[part] * data[side], np.sign(data[side]))
    data["c"] = data["c"] * columns
    if data.get("P") is not None:
        data["P"] = (sparse.diags_array(columns) @ data["P"] @ sparse.diags_array(columns)).tocsc()
    return Balance(columns, rows)


def _spread(columns: Array, row: Any, column: Any, entry: Array, sides: Array) -> Array:
    """Give a size to each of `columns` that is still 0, and return the size of each row."""
    while True:
        sizes = np.zeros(len(sides))
        np.maximum.at(sizes, row, entry * columns[column])
        sizes = np.where(sizes > 0, np.maximum(sizes, sides), 0)
        if columns.all():
            return sizes
        reached = (columns[column] == 0) & (sizes[row] > 0)
        if reached.any():
            np.maximum.at(columns, column[reached], sizes[row[reached]] / entry[reached])
        else:
            columns[columns == 0] = 1
