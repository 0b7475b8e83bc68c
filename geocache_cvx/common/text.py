"""Users' text, made safe for terminals and spreadsheets, and laid out in columns."""

import re
from collections.abc import Iterable, Sequence

from rich.cells import cell_len

# Spreadsheets run a cell that starts with one of these. Apostrophes that already stand in front
# count too, so that adding one and removing one are exact inverses.
FORMULA = r"'*[=+\-@\t\r]"
_FORMULA = re.compile(FORMULA)
_HARMLESS = "\u00a0\u202f\u3000\u200c\u200d"  # spaces and joiners that ordinary writing uses


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(
        letter if letter.isprintable() or letter in _HARMLESS else repr(letter)[1:-1]
        for letter in text
    )


def as_cell(text: str) -> str:
    """`text` as a CSV cell that a spreadsheet shows and does not run."""
    return "'" + text if _FORMULA.match(text) else text


def from_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def figure(value: float | None, style: str = ".6g") -> str:
    return "-" if value is None else format(value, style)


def counted(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def columns(rows: Iterable[Sequence[str]], align: str) -> str:
    """Rows of cells as aligned text; `align` has a < or a > for each column."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(cell: str, width: int, side: str) -> str:
        padding = " " * (width - cell_len(cell))
        return cell + padding if side == "<" else padding + cell

    return "\n".join("  ".join(map(padded, row, widths, align)).rstrip() for row in cells)
