"""From a column of text to numbers or ids, however they were typed."""

import re
import unicodedata
import warnings
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geocache_cvx.common.errors import InputError, InputWarning, PathLike
from geocache_cvx.common.text import from_cell
from geocache_cvx.common.values import Array, Integers
from geocache_cvx.reading.table import DataTable, Texts, as_text, bytes_of
from geocache_cvx.reading.words import EITHER, cell_text

_NO_ID = ["", "#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#NV"]
_ROUNDED = r"^\d([.,]\d+)?[eE]\+\d\d$"
_SPACES = re.compile(r"[\u00a0\u2000-\u200a\u202f\u205f]")
_UNSEEN = re.compile(r"[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_GAP = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_WRITTEN = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}})([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}


def is_typed_number(cells: Texts) -> bool:
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    return any(is_kind(cells.type) for is_kind in kinds)


class Numbers:
    """One column of numbers, which keeps to one decimal mark from batch to batch.

    `small` says that they never reach a thousand, so that a lone comma is a decimal comma.
    """

    def __init__(
        self, table: DataTable, column: int, *, least: float = 0.0, small: bool = False
    ) -> None:
        self.table = table
        self.label = table.label(column)
        self.least = least
        self.small = small
        self.decimal = table.options.get("decimal")
        self.is_percentage = holds_percentages(table, column)

    def __call__(self, cells: Texts, lines: Integers) -> Array:
        """The values, with NaN in rows that were rejected."""
        if is_typed_number(cells):
            values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            cells = pc.utf8_trim_whitespace(as_text(cells))
            values = self._from_text(cells, lines)
        if (bad := ~(np.isfinite(values) & (values >= self.least))).any():
            first = int(bad.argmax())
            what = "negative" if values[first] < self.least else "not a number"
            cell = as_text(cells)[first].as_py()[:60]
            self.table.reject(lines[bad], f"{self.label} is {cell!r}, {what}")
        return np.where(bad, np.nan, values)

    def unusual(self, text: str) -> float:
        """The value of a cell that is no plain number."""
        return np.nan

    def _from_text(self, cells: Texts, lines: Integers) -> Array:
        if not self.is_percentage:
            return self._from_digits(cells, lines)
        # Among percentages, a bare 5 could be 5% or 500%.
        has_sign = pc.match_substring_regex(cells, r"%$|^0$")
        digits = pc.if_else(has_sign, pc.utf8_rtrim(cells, "% \u00a0\u202f"), "")
        return self._from_digits(digits, lines) / 100

    def _from_digits(self, cells: Texts, lines: Integers) -> Array:
        if (values := self._plain(cells)) is not None:
            return values
        distinct = pc.dictionary_encode(cells)
        codes = np.asarray(distinct.indices)
        texts = distinct.dictionary.to_pylist()
        texts = [_GAP.sub("", text[:400]).replace("\u2212", "-").lstrip("'") for text in texts]
        mark = self._mark(texts, codes, lines)
        found = (
            _value(text, mark) if _WRITTEN[mark].fullmatch(text) else self.unusual(text)
            for text in texts
        )
        return np.asarray(np.array([*found], float)[codes])

    def _plain(self, cells: Texts) -> Array | None:
        try:
            values = np.asarray(pc.cast(cells, pa.float64()))
        except pa.ArrowInvalid:
            return None
        dotted = pc.sum(pc.match_substring(cells, ".")).as_py()
        if dotted and self.decimal is None:
            if pc.sum(pc.match_substring_regex(cells, EITHER)).as_py() == dotted:
                return None
            self.decimal = "."
        return None if dotted and self.decimal == "," else values

    def _mark(self, texts: list[str], codes: Any, lines: Integers) -> str:
        """The decimal mark: the one that some cell leaves no doubt about."""
        doubtful = None
        for code, text in enumerate(texts if self.decimal is None else []):
            marks = [mark for mark, written in _WRITTEN.items() if written.fullmatch(text)]
            if len(marks) == 2 and re.match(EITHER, text):
                if not (self.small or self.is_percentage):
                    doubtful = code if doubtful is None else doubtful
                    continue
                marks = [text[-4]]
            if len(marks) == 1:
                self.decimal = marks[0]
                break
        if self.decimal is None and doubtful is not None:
            text = texts[doubtful]
            path, row = self.table.place(lines[np.argmax(codes == doubtful)])
            doubt = (
                f"{path}, {row}: "
                f"{text!r} in {self.label} could be {text[:-4] + text[-3:]} or "
                f"{text[:-4]}.{text[-3:]}"
            )
            advice = 'set decimal = "." or decimal = "," to say which is the decimal mark'
            if text[-4] == "," or self.table.delimiter not in (",", None):
                raise InputError(f"{doubt}; {advice}")
            warnings.warn(f"{doubt}, and was read as the latter; {advice}", InputWarning, 2)
            self.decimal = "."
        return self.decimal or "."


def _value(text: str, mark: str) -> float:
    return float(text.replace("," if mark == "." else ".", "").replace(mark, "."))


def holds_percentages(table: DataTable, column: int) -> bool:
    return table.mostly(column, lambda cell: cell.endswith("%"))


def ids(cells: Texts) -> Texts:
    """Cells as names: trimmed, and without the guards that `as_cell` adds."""
    names = pc.utf8_trim_whitespace(as_text(cells))
    is_guarded = pc.starts_with(names, "'")
    guarded = names.filter(is_guarded)
    if not len(guarded):
        return names
    bare = [cell_text(from_cell(cell)) for cell in guarded.to_pylist()]
    return pc.replace_with_mask(names, is_guarded, pa.array(bare, names.type))


def doubt_look_alikes(path: PathLike, names: Texts) -> None:
    """Warn of names that differ only in what cannot be seen."""
    if bytes_of(names).isascii():
        return
    names = pc.unique(names)
    spellings: dict[str, str] = {}
    for name in names.filter(pc.invert(pc.string_is_ascii(names))).to_pylist():
        seen = unicodedata.normalize("NFC", _UNSEEN.sub("", _SPACES.sub(" ", name)))
        if spellings.setdefault(seen, name) != name:
            break
    else:
        plain = [seen for seen in spellings if seen.isascii()]
        if not len(twins := names.filter(pc.is_in(names, pa.array(plain, names.type)))):
            return
        name = seen = twins[0].as_py()
    doubt = f"{spellings[seen]!a:.80} and {name!a:.80} look alike, but count as two files"
    warnings.warn(f"{path}: {doubt}; if they are one, spell them alike", InputWarning, 4)


def doubt_rounded_ids(path: PathLike, names: Texts) -> None:
    """Warn of ids that lost digits in a spreadsheet or a float, before they came to us."""
    if b"+" not in bytes_of(names):
        return
    if len(rounded := names.filter(pc.match_substring_regex(names, _ROUNDED))):
        doubt = f"{rounded[0].as_py()!r} looks like a long id that was rounded"
        advice = "different ids may have become one, so export them as text"
        warnings.warn(f"{path}: {doubt}; {advice}", InputWarning, stacklevel=4)


def is_no_id(cells: Texts) -> Any:
    """Which cells are empty, or hold a spreadsheet's error."""
    return np.asarray(pc.is_in(pc.utf8_trim_whitespace(as_text(cells)), pa.array(_NO_ID)))


def is_total(cells: Texts) -> Any:
    """Which cells are what a spreadsheet calls the sum of a table."""
    return np.asarray(pc.match_substring_regex(cells, r"(?i)^((grand )?totals?|sum):?$"))
