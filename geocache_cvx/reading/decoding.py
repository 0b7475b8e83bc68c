"""Decode a file's bytes, and hand them on as one document or in blocks of whole lines."""

import codecs
import warnings
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputError, InputWarning, PathLike
from geocache_cvx.common.source import ByteSource

PIECES_PER_BLOCK = 8
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook, where text was expected",
    b"\xd0\xcf\x11\xe0": "an Excel workbook in the old format; save it as .xlsx or as CSV",
    b"PAR1\x15": "a Parquet file, where text was expected",
    b"SQLite format 3\0": "a database; export the table as CSV",
    b"\x04\x22\x4d\x18": "compressed with LZ4; unpack it first",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it first",
}


def document(source: ByteSource, encoding: str | None = None) -> str:
    """All of a file that is small enough to be parsed at once."""
    return b"".join(source.within(limits.DOCUMENT, _utf8(source, encoding))).decode()


def line_blocks(source: ByteSource, encoding: str | None) -> Iterator[bytes]:
    """The file as UTF-8, in blocks of whole lines that each end in a line feed."""
    parts, unfinished, lines = list[bytes](), 0, 0
    for part in _utf8(source, encoding):
        first_end, cut = part.find(b"\n"), part.rfind(b"\n") + 1
        if unfinished + (first_end if cut else len(part)) > limits.LINE.most:
            raise InputError(f"{source.path}, line {lines + 1}: past the limit of {limits.LINE}")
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


def lines_of(block: bytes) -> Any:
    """A block's lines as a pyarrow array, each with its line feed. Nothing is copied."""
    ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1
    offsets = pa.py_buffer(np.append(0, ends).astype(np.int32))
    return pa.StringArray.from_buffers(len(ends), offsets, pa.py_buffer(block))


def _utf8(source: ByteSource, encoding: str | None) -> Iterator[bytes]:
    """The file in pieces of valid UTF-8, without a byte-order mark, and with plain line feeds."""
    path, pieces = source.path, source.pieces()
    head = next(pieces, b"")
    declared = _declared(path, head, encoding)
    decoder = codecs.getincrementaldecoder(declared or "utf-8")()
    lines, may_guess, held, start = 0, declared is None, "", True
    for piece in chain([head], pieces, [b""]):
        pending = decoder.getstate()[0]
        if declared in (None, "utf-8") and not (start or pending or held) and _is_plain(piece):
            lines += line_count(piece)
            yield piece
            continue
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
    if head[257:262] == b"ustar":
        raise InputError(f"{path} is a tar archive; unpack the file that you want")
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


def _is_plain(piece: bytes) -> bool:
    return piece.isascii() and b"\0" not in piece and b"\r" not in piece
