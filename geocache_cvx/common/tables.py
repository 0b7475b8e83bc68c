"""A summary's tables and paragraphs, as text for a terminal and as HTML for a notebook."""

import html
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rich.cells import cell_len

from geocache_cvx.common.text import printable

_SIDES = {"<": "left", ">": "right"}
_NOT_MATHEMATICS = "tex2jax_ignore mathjax_ignore"  # a name may have $ or \( in it


@dataclass(frozen=True)
class Table:
    """`align` has a < or a > for each column. The first of the `rows` may be a heading."""

    rows: Sequence[Sequence[str]]
    align: str
    has_heading: bool = True
    caption: str = ""

    def __str__(self) -> str:
        cells = [[printable(cell) for cell in row] for row in self.rows]
        widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(_padded, row, widths, self.align)).rstrip() for row in cells]
        return "\n".join([self.caption, *lines] if self.caption else lines)

    def as_html(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            cells = (
                f'<{tag} style="text-align: {_SIDES[side]}">{_escaped(cell)}</{tag}>'
                for cell, side in zip(row, self.align, strict=False)
            )
            return f"<tr>{''.join(cells)}</tr>"

        headings = int(self.has_heading)
        head = "".join(line(row, "th") for row in self.rows[:headings])
        body = "".join(line(row, "td") for row in self.rows[headings:])
        table = f'<table style="margin-left: 0"><thead>{head}</thead><tbody>{body}</tbody></table>'
        return _paragraph(self.caption) + table


Part = Table | str


def facts(rows: Iterable[Sequence[str]]) -> Table:
    """Names on the left, and their values on the right."""
    return Table(list(rows), "<<", has_heading=False)


def as_text(parts: Iterable[Part]) -> str:
    return "\n\n".join(filter(None, map(str, parts)))


def as_html(parts: Iterable[Part]) -> str:
    shown = (_paragraph(part) if isinstance(part, str) else part.as_html() for part in parts)
    return f'<div class="{_NOT_MATHEMATICS}">{"".join(shown)}</div>'


def _paragraph(text: str) -> str:
    return f"<p>{'<br>'.join(map(_escaped, text.splitlines()))}</p>" if text else ""


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _padded(cell: str, width: int, side: str) -> str:
    padding = " " * (width - cell_len(cell))
    return cell + padding if side == "<" else padding + cell
