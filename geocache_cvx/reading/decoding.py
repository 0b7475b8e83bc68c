"""The one way in for every file: unzip it, decode it, and hand it on in blocks of whole lines."""

import codecs
import gzip
import warnings
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from geocache_cvx.common import limits
from geocache_cvx.common.disk import PathLike, explained
from geocache_cvx.common.errors import InputError, InputWarning

PIECE = limits.LINE.most  # so that only a line that crosses into the next piece can be longer
PIECES_PER_BLOCK = 8
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"PAR1\x15": "a Parquet file; save it as CSV",
}


def first_character(path: PathLike) -> str:
    """Enough to tell JSON from a table."""
    head = next(_raw(path), b"")[:4000]
    return head.lstrip(b"\0\t\n\r \xef\xbb\xbf\xfe\xff")[:1].decode("latin-1")


def document(path: PathLike, encoding: str | None = None) -> str:
    """All of a file that is small enough to be parsed at once."""
    parts, size = [], 0
    for part in _utf8(path, encoding):
        parts.append(part)
        size += len(part)
        if size > limits.DOCUMENT.most:
            raise InputError(f"{path} is past the limit of {limits.DOCUMENT}")
    return b"".join(parts).decode()


def line_blocks(path: PathLike, encoding: str | None) -> Iterator[bytes]:
    """The file as UTF-8, in blocks of whole lines that each end in a line feed."""
    parts, unfinished, lines = list[bytes](), 0, 0
    for part in _utf8(path, encoding):
        first_end, cut = part.find(b"\n"), part.rfind(b"\n") + 1
        if unfinished + (first_end if cut else len(part)) > limits.LINE.most:
            raise InputError(f"{path}, line {lines + 1}: past the limit of {limits.LINE}")
        unfinished, lines = len(part) - cut + (0 if cut else unfinished), lines + line_count(part)
        parts.append(part)
        if cut and len(parts) >= PIECES_PER_BLOCK:
            yield b"".join([*parts[:-1], part[:cut]])
            parts = [part[cut:]]
    if rest := b"".join(parts) + b"\n" * bool(unfinished):
        yield rest


def line_count(text: bytes) -> int:
    """Ten times quicker than bytes.count."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def _utf8(path: PathLike, encoding: str | None) -> Iterator[bytes]:
    """The file in pieces of valid UTF-8, without a byte-order mark, and with plain line feeds."""
    pieces = _raw(path)
    head = next(pieces, b"")
    declared = _declared(path, head, encoding)
    decoder = codecs.getincrementaldecoder(declared or "utf-8")()
    lines, may_guess, held, start = 0, declared is None, "", True
    for piece in chain([head], pieces, [b""]):
        pending = decoder.getstate()[0]
        try:
            text = decoder.decode(piece, final=not piece)
        except UnicodeError as error:
            before = (pending + piece)[: getattr(error, "start", 0)]
            place = f"{path}, line {lines + before.count(10) + 1}"
            advice = 'save it as UTF-8 or, for a data file, set encoding (such as "cp1251")'
            if not (may_guess and before.isascii()):
                raise InputError(f"{place} is not {declared or 'UTF-8'} text; {advice}") from None
            guess = (
                f"{place} is not UTF-8, and was read as Windows-1252; if that is wrong, {advice}"
            )
            warnings.warn(guess, InputWarning, stacklevel=2)
            decoder = codecs.getincrementaldecoder("cp1252")("backslashreplace")
            text = decoder.decode(pending + piece)
        may_guess = may_guess and text.isascii()
        if "\0" in text:
            line = lines + text.count("\n", 0, text.index("\0")) + 1
            raise InputError(f"{path}, line {line} holds a zero byte, so this is not text")
        text, start = held + (text.lstrip("\ufeff") if start else text), False
        if "\r" in text:
            held = "\r" * (bool(piece) and text.endswith("\r"))  # its line feed may follow
            text = text.removesuffix(held).replace("\r\n", "\n").replace("\r", "\n")
        clean = text.encode(errors="backslashreplace")
        lines += line_count(clean)
        yield clean


def _declared(path: PathLike, head: bytes, encoding: str | None) -> str | None:
    """The encoding that the file marks, or else the user's."""
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {what}")
    if marked := [name for mark, name in _MARKS.items() if head.startswith(mark)]:
        return marked[0]
    if encoding is not None:
        try:
            "a".encode(encoding)  # unlike a look-up, this refuses codecs that are not for text
        except (LookupError, ValueError, TypeError):
            raise InputError(f"unknown encoding {encoding!r}") from None
        return encoding
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4 and min(even, odd) * 10 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _raw(path: PathLike) -> Iterator[bytes]:
    with explained("read", path), Path(path).open("rb") as file:
        stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        try:
            yield from iter(lambda: stream.read(PIECE), b"")
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{path} is a gzip file that is cut off or damaged") from None
