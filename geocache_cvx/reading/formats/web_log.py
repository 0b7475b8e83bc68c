"""Web server logs in Common or Combined Log Format, with whatever follows those fields."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geocache_cvx.common.errors import PathLike
from geocache_cvx.reading.decoding import lines_of
from geocache_cvx.reading.table import SAMPLE, Batch, Options, Table, Texts

_QUOTED = r'(?:[^"\\]|\\.)'
_VHOST = r"(?P<vhost>[\w.-]*[A-Za-z][\w.-]*)(?::\d+)? "
_CLIENT = r"(?P<host>(?:[^\s,]+, )*\S+) (?P<ident>\S+) (?P<user>\S+) \[(?P<time>[^\]]+)\] "
_REQUEST = rf"(?P<method>[A-Z][A-Z-]*) (?P<path>{_QUOTED}+?)(?: (?P<protocol>HTTP/[\d.]+))?"
_LINE = (
    rf'^(?:{_VHOST}|[^\s]*[^\s,] )?{_CLIENT}"(?:{_REQUEST}|{_QUOTED}*)" '
    r"(?P<status>\d{3}) (?P<bytes>\d+|-)"
    rf'(?: "(?P<referer>{_QUOTED}*)" "(?P<agent>{_QUOTED}*)|\s|$)'
)
_NAMES = ("host", "ident", "user", "time", "method", "path", "protocol", "status", "bytes")


class WebLog(Table):
    """A line whose request is only "-", or is not HTTP, asks for no item and is left out."""

    is_log = True
    names = (*_NAMES, "referer", "agent", "vhost")

    def __init__(
        self, path: PathLike, lines: list[str], blocks: Iterator[bytes], options: Options
    ) -> None:
        super().__init__(path, options)
        self._blocks, fields = blocks, pc.extract_regex(pa.array(lines[:SAMPLE]), _LINE)
        self.sample = [[row[name] for name in self.names] for row in fields.to_pylist() if row]

    @staticmethod
    def fits(lines: list[str]) -> bool:
        return bool(np.mean(pc.match_substring_regex(pa.array(lines[:30]), _LINE)) >= 0.5)

    def parsed(self, columns: Sequence[int]) -> Iterator[Batch]:
        line, names = 1, [self.names[column] for column in columns]
        for block in self._blocks:
            texts = lines_of(block)
            lines, line = line + np.arange(len(texts)), line + len(texts)
            read = np.asarray(pc.match_substring_regex(texts, _capturing(_LINE, ())))
            if not read.all():
                bad = ~read & ~np.asarray(pc.match_substring_regex(texts, r"^\s*(#|$)"))
                if bad.any():
                    self.reject(lines[bad], "it is not a request in Common or Combined Log Format")
                texts, lines = texts.filter(read), lines[read]
            fields = _fields(texts, {*names, "path"}, is_plain=b'\\"' not in block)
            if "bytes" in names:
                fields["bytes"] = pc.replace_substring(fields["bytes"], "-", "0")
            asks = np.asarray(pc.not_equal(fields["path"], ""))
            yield Batch([fields[name] for name in names], lines).kept(asks)


def _capturing(pattern: str, names: Sequence[str] | set[str]) -> str:
    return re.sub(r"\?P<(\w+)>", lambda group: group[0] if group[1] in names else "?:", pattern)


def _fields(texts: Texts, names: set[str], *, is_plain: bool) -> dict[str, Texts]:
    """Capturing is slow, so the usual fields are taken from each distinct request only once."""
    if not (len(texts) and is_plain and names <= {"method", "path", "protocol", "vhost"}):
        found = pc.extract_regex(texts, _capturing(_LINE, names))
        return {name: found.field(name) for name in names}
    quoted = pc.split_pattern(texts, '"', max_splits=2)
    fields = _once_each(pc.list_element(quoted, 1), rf"^(?:{_REQUEST}|.*)$")
    if "vhost" in names:
        has_vhost = pc.match_substring_regex(texts, _capturing(f"^{_VHOST}{_CLIENT}", ()))
        fields["vhost"] = pa.repeat("", len(texts))
        if pc.any(has_vhost).as_py():
            first = pc.list_element(pc.split_pattern(texts, " ", max_splits=1), 0)
            fields |= _once_each(pc.if_else(has_vhost, first, ""), r"^(?P<vhost>[^:]*)")
    return fields


def _once_each(texts: Texts, pattern: str) -> dict[str, Texts]:
    distinct = pc.dictionary_encode(texts)
    found = pc.extract_regex(distinct.dictionary, pattern)
    return {field.name: found.field(field.name).take(distinct.indices) for field in found.type}
