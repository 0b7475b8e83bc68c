"""One module for each format of table. A new one needs only a place in a list below."""

from collections.abc import Collection, Iterator
from itertools import chain

from geocache_cvx.common.errors import InputError, PathLike, one_of
from geocache_cvx.common.folders import files_of
from geocache_cvx.common.source import ByteSource
from geocache_cvx.reading.decoding import line_blocks
from geocache_cvx.reading.formats import syslog
from geocache_cvx.reading.formats.delimited import Delimited
from geocache_cvx.reading.formats.excel import Excel
from geocache_cvx.reading.formats.joined import Joined
from geocache_cvx.reading.formats.json_rows import JsonArray, JsonLines
from geocache_cvx.reading.formats.oracle_general import OracleGeneral
from geocache_cvx.reading.formats.parquet import Parquet
from geocache_cvx.reading.formats.spaced_log import SpacedLog, has_times
from geocache_cvx.reading.formats.w3c_log import W3cLog
from geocache_cvx.reading.formats.web_log import WebLog
from geocache_cvx.reading.table import DataTable, Options
from geocache_cvx.reading.words import key

BY_BYTES = (Parquet, Excel, OracleGeneral, JsonArray)  # each `fits` a ByteSource
BY_LINES = (W3cLog, JsonLines, WebLog, SpacedLog)  # each `fits` the first lines that are not blank
_FIRST_LINES = 1000


def open_table(path: PathLike, known: Collection[object], options: Options) -> DataTable:
    """A file, or all the files of a folder or a pattern, as one table."""
    check_options(options)
    files = files_of(path)
    if files == [path]:
        return table_of(ByteSource(path), known, options)
    return joined_table(path, files, known, options)


def joined_table(
    path: PathLike, files: list[PathLike], known: Collection[object], options: Options
) -> DataTable:
    return Joined(path, files, lambda source: table_of(source, known, options), options)


def table_of(source: ByteSource, known: Collection[object], options: Options) -> DataTable:
    """`source` as a table. `known` are column names by which a header may be recognised."""
    check_options(options)
    names = {key(n) for n in (*known, *(options.get("where") or ())) if isinstance(n, str)}
    for binary in BY_BYTES:
        if binary.fits(source):
            return binary(source, names, options)
    blocks = line_blocks(source, options.get("encoding"))
    head = next(blocks, b"")
    if options.get("delimiter") is None and (log := _log(source.path, head, blocks, options)):
        return log
    return Delimited(source.path, head, blocks, names, options)


def _log(path: PathLike, head: bytes, rest: Iterator[bytes], options: Options) -> DataTable | None:
    """The text in a format of lines, if one fits: without a syslog prefix, or else as it is."""
    start = b"\n".join(head.split(b"\n", _FIRST_LINES)[:-1]) + b"\n"
    preparations = (syslog.messages, bytes) if syslog.has_prefix(start) else (bytes,)
    for prepared in preparations:
        lines = [line for line in prepared(start).decode().split("\n") if line.strip()]
        if not lines:
            continue
        for textual in BY_LINES:
            needs_prefix = textual is SpacedLog and prepared is not bytes and not has_times(lines)
            if textual.fits(lines) and not needs_prefix:
                return textual(path, lines, map(prepared, chain([head], rest)), options)
    return None


def check_options(options: Options) -> None:
    for name in options:
        one_of("option", name, Options.__annotations__)
    if options.get("decimal") is not None:
        one_of("decimal", options.get("decimal"), ".,")
    delimiter = options.get("delimiter")
    is_text = isinstance(delimiter, str) and 0 < len(delimiter) <= 16
    if delimiter is not None and (
        not is_text or {*'"\r\n\0'} & {*delimiter} or delimiter.isalnum()
    ):
        raise InputError(f'unknown delimiter {delimiter!r}; give marks such as ";", "\\t" or "::"')
    if delimiter == "\\t":
        raise InputError("unknown delimiter '\\t'; for a tab, write \"\\t\" in double quotes")
