"""What a column's name or a single cell looks like."""

import re
from collections.abc import Sequence

_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d\s.,']*([eE][-+]?\d+)?%?")
EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 or 1.234: a thousand or a fraction?
METHOD = "(?:GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT|TRACE|PURGE|PROPFIND)"
CLIENT = r"(?:\d{1,3}(?:\.\d{1,3}){3}|\[?[\da-f]*:[\da-f:]*:[\da-f]*:[\da-f.]*\]?|::1)(?::\d+)?\"?$"
EXACT_BELOW = 2**53  # from here on, a float cannot tell whole numbers apart


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


def key(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold()) or name.strip()


def words(name: str) -> list[str]:
    """The words of a name such as total_views or movieId, in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_numeric(rows: Sequence[Sequence[str]], column: int) -> bool:
    cells = [row[column] for row in rows if column < len(row) and row[column].strip()]
    return sum(map(is_number, cells)) > 0.7 * len(cells)


def cell_text(value: object) -> str:
    """A value from a format that has types, as text in which no decimal mark is in doubt."""
    if isinstance(value, float):
        is_whole = value.is_integer() and abs(value) < EXACT_BELOW
        text = f"{value:.0f}" if is_whole else repr(value)
        return text + "0" * bool(re.match(EITHER, text))
    text = "" if value is None else str(value)
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
