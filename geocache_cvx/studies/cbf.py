"""Write a conic problem in the Conic Benchmark Format (CBF), version 3."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import sparse

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.separable.conic import ConicForm, triangle

_NAMES = {"zero": "L=", "nonneg": "L+", "soc": "Q", "exp": "EXP"}


def cbf_text(form: ConicForm, sense: int, comments: Sequence[str]) -> str:
    """`form` minimises. With a `sense` of -1, the file maximises its negative."""
    matrix = sparse.csr_array(-form.matrix)  # CBF has A x + b in the cones
    powers = [cones.exponents for cones in form.cones if cones.exponents is not None]
    exponents = sorted({float(a) for each in powers for a in each})
    rows, cones = _scalar_cones(form, exponents)
    squares = [each.rows.ravel() for each in form.cones if each.kind == "psd"]
    used = np.flatnonzero(form.costs)
    scalar = sparse.coo_array(matrix[rows])
    rhs = form.rhs[rows]
    weights = [f"2\n{a!r}\n{1 - a!r}" for a in exponents]

    blocks = ["VER\n3"]
    blocks += _block("POWCONES", weights, f"{len(weights)} {2 * len(weights)}")
    blocks.append(f"OBJSENSE\n{'MIN' if sense > 0 else 'MAX'}")
    blocks.append(f"VAR\n{len(form.costs)} 1\nF {len(form.costs)}")
    blocks += _block("PSDCON", [str(triangle(len(square))[0].max() + 1) for square in squares])
    blocks += _block("CON", cones, f"{len(rows)} {len(cones)}")
    blocks += _block("OBJACOORD", _lines(used, sense * form.costs[used]))
    blocks += [f"OBJBCOORD\n{sense * form.offset!r}"] * bool(form.offset)
    blocks += _block("ACOORD", _lines(scalar.row, scalar.col, scalar.data))
    blocks += _block("BCOORD", _lines(np.flatnonzero(rhs), rhs[rhs != 0]))
    blocks += _block("HCOORD", _in_squares(squares, matrix, has_variable=True))
    constants = sparse.csr_array(form.rhs[:, None])
    blocks += _block("DCOORD", _in_squares(squares, constants, has_variable=False))
    return "".join(f"# {line}\n" for line in comments) + "\n" + "\n\n".join(blocks) + "\n"


def _scalar_cones(form: ConicForm, exponents: list[float]) -> tuple[Integers, list[str]]:
    """The rows in the file's order, and a line for each cone that they are in."""
    rows = [np.zeros(0, np.int64)]
    lines = []
    for cones in form.cones:
        size, count = cones.rows.shape
        if cones.kind in ("zero", "nonneg"):
            lines.append(f"{_NAMES[cones.kind]} {count}")
        elif cones.exponents is not None:
            lines += [f"@{exponents.index(float(a))}:POW {size}" for a in cones.exponents]
        elif cones.kind != "psd":
            lines += [f"{_NAMES[cones.kind]} {size}"] * count
        if cones.kind != "psd":  # CBF lists an exponential cone's entries the other way round
            rows.append((cones.rows[::-1] if cones.kind == "exp" else cones.rows).T.ravel())
    return np.concatenate(rows), lines


def _in_squares(
    squares: Sequence[Integers], matrix: sparse.csr_array, *, has_variable: bool
) -> Iterator[str]:
    """The entries of `matrix` in the rows of semidefinite cones, by their lower triangles."""
    for number, rows in enumerate(squares):
        row, column, factor = triangle(len(rows))
        part = sparse.coo_array(matrix[rows])
        places = [
            np.full(part.nnz, number),
            *[part.col] * has_variable,
            row[part.row],
            column[part.row],
        ]
        yield from _lines(*places, part.data / factor[part.row])


def _lines(*columns: Array | Integers) -> Iterator[str]:
    return (
        " ".join(map(repr, row)) for row in zip(*(each.tolist() for each in columns), strict=True)
    )


def _block(keyword: str, lines: Iterable[str], header: str | None = None) -> list[str]:
    """Nothing if there are no `lines`. The `header` is by default their number."""
    listed = list(lines)
    return ["\n".join([keyword, header or str(len(listed)), *listed])] * bool(listed)
