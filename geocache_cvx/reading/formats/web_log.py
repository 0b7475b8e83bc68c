"""Web server logs in Common or Combined Log Format, with whatever follows those fields."""

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geocache_cvx.common.errors import PathLike
from geocache_cvx.reading.decoding import lines_of
from geocache_cvx.reading.formats.fields import pieces
from geocache_cvx.reading.table import SAMPLE, Batch, DataTable, Options, Texts

_QUOTED = r'(?:[^"\\]|\\.)'
_VHOST = r"(?P<vhost>[\w.-]*[A-Za-z][\w.-]*)(?::\d+)? "
_CLIENT = r"(?P<host>(?:[^\s,]+, )*\S+) (?P<ident>\S+) (?P<user>\S+) \[(?P<time>[^\]]+)\] "
_REQUEST = rf"(?P<method>[A-Z][A-Z-]*) (?P<path>{_QUOTED}+?)(?: (?P<protocol>HTTP/[\d.]+))?"
_LINE = (
    rf'^(?:{_VHOST}|[^\s]*[^\s,] )?{_CLIENT}"(?:{_REQUEST}|{_QUOTED}*)" '
    r"(?P<status>\d{3}) (?P<bytes>\d+|-)"
    rf'(?: "(?P<referer>{_QUOTED}*)" "(?P<agent>{_QUOTED}*)|\s|$)'
)
_USUAL_REQUEST = r'[A-Z]+ [^ "]+ HTTP/[\d.]+'
_USUAL_LINE = rf'^\S+ \S+ \S+ \[[^\]]+\] "{_USUAL_REQUEST}" \d{{3}} (\d+|-)\s'
_NAMES = ("host", "ident", "user", "time", "method", "path", "protocol", "status", "bytes")


class WebLog(DataTable):
    """A line whose request is only "-", or is not HTTP, asks for no item and is left out."""

    is_log = True
    names = (*_NAMES, "referer", "agent", "vhost")

    def __init__(
        self, path: PathLike, lines: list[str], blocks: Iterator[bytes], options: Options
    ) -> None:
        super().__init__(path, options)
        self._blocks = blocks
        fields = pc.extract_regex(pa.array(lines[:SAMPLE]), _LINE)
        self.sample = [[row[name] for name in self.names] for row in fields.to_pylist() if row]

    @staticmethod
    def fits(lines: list[str]) -> bool:
        return bool(np.mean(pc.match_substring_regex(pa.array(lines[:30]), _LINE)) >= 0.5)

    def parsed(self, columns: Sequence[int]) -> Iterator[Batch]:
        line = 1
        names = [self.names[column] for column in columns]
        # Patterns are slow, and pyarrow lets them share cores.
        with ThreadPoolExecutor(2) as threads:
            for block in self._blocks:
                texts = lines_of(block)
                is_plain = b"\\" not in block or b'\\"' not in block  # one byte is found sooner
                half = len(texts) // 2
                read = partial(self._read, names=names, is_plain=is_plain)
                yield from threads.map(read, (texts[:half], texts[half:]), (line, line + half))
                line += len(texts)

    def _read(self, texts: Texts, line: int, *, names: list[str], is_plain: bool) -> Batch:
        lines = line + np.arange(len(texts))
        read = np.asarray(pc.match_substring_regex(texts, _USUAL_LINE), bool)
        if not (is_usual := bool(read.all())):
            read = np.asarray(pc.match_substring_regex(texts, _capturing(_LINE, ())), bool)
        if not read.all():
            bad = ~read & ~np.asarray(pc.match_substring_regex(texts, r"^\s*(#|$)"))
            if bad.any():
                self.reject(lines[bad], "it is not a request in Common or Combined Log Format")
            texts = texts.filter(read)
            lines = lines[read]
        fields = _fields(texts, {*names, "path"}, is_plain=is_plain, is_usual=is_usual)
        if "bytes" in names:
            fields["bytes"] = pc.replace_substring(fields["bytes"], "-", "0")
        return Batch([fields[name] for name in names], lines).kept(
            np.asarray(pc.not_equal(fields["path"], ""))
        )


def _capturing(pattern: str, names: Sequence[str] | set[str]) -> str:
    return re.sub(r"\?P<(\w+)>", lambda group: group[0] if group[1] in names else "?:", pattern)


def _fields(texts: Texts, names: set[str], *, is_plain: bool, is_usual: bool) -> dict[str, Texts]:
    """Capturing is slow, so the usual fields are split off, or captured once for each value.

    The texts are plain if none has an escaped quote, and usual if all match `_USUAL_LINE`.
    """
    if not (len(texts) and is_plain and names <= {"method", "path", "protocol", "status", "vhost"}):
        found = pc.extract_regex(texts, _capturing(_LINE, names))
        return {name: found.field(name) for name in names}
    requests, statuses = _requests(texts)
    if is_usual or pc.all(pc.match_substring_regex(requests, f"^{_USUAL_REQUEST}$")).as_py():
        parts = pc.split_pattern(requests, " ")
        listed = enumerate(("method", "path", "protocol"))
        fields = {name: pc.list_element(parts, at) for at, name in listed if name in names}
    else:
        fields = once_each(requests, rf"^(?:{_REQUEST}|.*)$")
    fields["status"] = statuses
    if "vhost" in names:
        fields["vhost"] = pa.repeat("", len(texts))
    if "vhost" in names and not is_usual:
        has_vhost = pc.match_substring_regex(texts, _capturing(f"^{_VHOST}{_CLIENT}", ()))
        if pc.any(has_vhost).as_py():
            first = pc.list_element(pc.split_pattern(texts, " ", max_splits=1), 0)
            fields |= once_each(pc.if_else(has_vhost, first, ""), r"^(?P<vhost>[^:]*)")
    return fields


def _requests(texts: Texts) -> tuple[Texts, Texts]:
    """What each line has in quotes after its time, and its status. Splitting is far slower."""
    _, offsets, data = texts.buffers()
    starts = np.frombuffer(offsets, np.int32)[texts.offset :][: len(texts) + 1]
    chars = np.frombuffer(data, np.uint8)
    quotes = starts[0] + np.flatnonzero(chars[starts[0] : starts[-1]] == ord('"'))
    opening = np.flatnonzero(chars[quotes - 2] == ord("]"))  # an empty user is written as ""
    first = opening[np.searchsorted(quotes[opening], starts[:-1] + 2)]
    closing = quotes[first + 1]
    return pieces(data, quotes[first] + 1, closing), pieces(data, closing + 2, closing + 5)


def once_each(texts: Texts, pattern: str) -> dict[str, Texts]:
    """The named groups of `pattern`, which is tried once on each distinct text."""
    distinct = pc.dictionary_encode(texts)
    found = pc.extract_regex(distinct.dictionary, pattern)
    return {field.name: found.field(field.name).take(distinct.indices) for field in found.type}
