"""What syslog, or a container's runtime, writes in front of each line of a program's log."""

import numpy as np
import pyarrow.compute as pc

from geocache_cvx.reading.decoding import lines_of
from geocache_cvx.reading.table import bytes_of

_PRIORITY = r"(?:\d+ )?<\d{1,3}>"
_TIME = r"(?:[A-Z][a-z]{2} +\d\d? (?:\d{4} )?|\d{4}-\d\d-\d\d[T ])\d\d:\d\d:\d\d[\d.:+Z-]*"
_FORMS = (
    rf"{_PRIORITY}1 (?:\S+ ){{5}}(?:- |(?:\[(?:[^\]\\\n]|\\.)*\])+ )?",  # RFC 5424
    rf"(?:{_PRIORITY})?{_TIME} (?:\S+ )?[A-Za-z][^\s\"]*: ",  # RFC 3164
    rf"{_TIME} std(?:out|err) F ",  # Kubernetes
)
# Before JSON, any words will do. A mark that could end a cell makes the line a row of a table.
_BEFORE_JSON = rf"(?:\[?{_TIME},\d{{3}} )?[^{{\t,;|\"\n]*[ :](\{{\s*\")"
_PREFIX = rf"^(?:{_BEFORE_JSON}|{'|'.join(_FORMS)})"
_LINES_JUDGED = 30


def has_prefix(block: bytes) -> bool:
    lines = lines_of(block)
    lines = lines.filter(pc.match_substring_regex(lines, r"\S"))[:_LINES_JUDGED]
    return bool(len(lines) and np.mean(pc.match_substring_regex(lines, _PREFIX)) >= 0.5)


def messages(block: bytes) -> bytes:
    """The lines of `block` without their prefixes."""
    bare = pc.replace_substring_regex(lines_of(block), _PREFIX, r"\1", max_replacements=1)
    return bytes_of(bare)[: pc.sum(pc.binary_length(bare)).as_py()]
