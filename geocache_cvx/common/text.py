"""Users' text, made safe for terminals and spreadsheets, and laid out in columns."""

import json
import re

# Spreadsheets run a cell that starts with one of these. Apostrophes that already stand in front
# count too, so that adding one and removing one are exact inverses.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
# What a reader of CSV would change, or take for something else than a name.
_FRAGILE = re.compile(
    r"""[\0-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029]  # control characters, but for tab and line feed
    | [\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufeff\ufdd0]  # and those of Unicode
    | ^\s | \s\Z | (?<=")[ ]  # padding
    | ^\#(?=[\s\-=\#]|\Z|N/A\Z|NV\Z|[A-Z/0]+[!?]\Z)  # a comment, or a spreadsheet's error
    | [;\t\n](?=[=+\-@])  # a formula, if the row is split here
    | \\(?=u([0-9a-f]{4}|\Z))  # what would be read as an escape
    """,
    re.VERBOSE,
)
_ESCAPE = re.compile(r"\\u([0-9a-f]{4})")
EMPTY_NAME = r"'\u"  # an empty cell is a missing one
_HARMLESS = "\u00a0\u202f\u3000\u200c\u200d"  # spaces and joiners that ordinary writing uses


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(
        letter if letter.isprintable() or letter in _HARMLESS else repr(letter)[1:-1]
        for letter in text
    )


def as_cell(text: str) -> str:
    """`text` as a CSV cell that a spreadsheet does not run, and that `from_cell` gives back."""
    escaped = _FRAGILE.sub(lambda found: f"\\u{ord(found[0]):04x}", text)
    if "," in text:  # its lines could pass for rows
        escaped = escaped.replace("\n", r"\u000a")
    if escaped != text or _FORMULA.match(text):
        return "'" + escaped
    return text


def from_cell(cell: str) -> str:
    """The text that a cell stands for. An apostrophe that guards nothing is part of it."""
    if not cell.startswith("'"):
        return cell
    if cell == EMPTY_NAME:
        return ""
    text = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), cell[1:])
    if as_cell(text) == cell:
        return text
    return cell[1:] if _FORMULA.match(cell) else cell


def as_toml(value: str, *, is_key: bool = False) -> str:
    """For a hint that is to be pasted into a description."""
    is_bare = is_key and value.isascii() and value.isidentifier()
    return value if is_bare else json.dumps(value, ensure_ascii=False)


def figure(value: float | None, style: str = ".6g") -> str:
    return "-" if value is None else format(value, style)


def counted(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"
