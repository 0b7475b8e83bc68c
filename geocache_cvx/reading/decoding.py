"""Decode a file's bytes, and hand them on as one document or in blocks of whole lines."""

import codecs
import re
import warnings
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputError, InputWarning, PathLike
from geocache_cvx.common.source import PIECE, ByteSource

PIECES_PER_BLOCK = 8
NOT_TEXT = "\ufdd0"  # stands in a table for a byte that is no text; Unicode keeps it for such use
_MOST_STRAY_BYTES = 0.01  # of a piece; with more, the whole file is something else
ADVICE = 'save it as UTF-8 or, for a data file, set encoding (such as "cp1251")'
_STRAY = re.compile("[\udc80-\udcff]")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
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
    """The file as UTF-8, in blocks of whole lines that each end in a line feed.

    A stray byte becomes `NOT_TEXT`, so that it spoils only a cell that is used.
    """
    parts: list[bytes] = []
    unfinished = 0
    lines = 0
    for part in _utf8(source, encoding, most_stray=_MOST_STRAY_BYTES):
        first_end = part.find(b"\n")
        cut = part.rfind(b"\n") + 1
        if unfinished + (first_end if cut else len(part)) > limits.LINE.most:
            raise InputError(f"{source.path}, line {lines + 1}: past the limit of {limits.LINE}")
        unfinished = len(part) - cut + (0 if cut else unfinished)
        lines = lines + line_count(part)
        parts.append(part)
        if cut and len(parts) >= PIECES_PER_BLOCK:
            yield b"".join([*parts[:-1], part[:cut]])
            parts = [part[cut:]]
    if rest := b"".join(parts) + b"\n" * bool(unfinished):
        yield rest


def line_count(text: bytes) -> int:
    """Ten times quicker than bytes.count."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def block_of(lines: list[str]) -> bytes:
    """These lines as a block, each with a line feed."""
    return "".join(f"{line}\n" for line in lines).encode()


def lines_of(block: bytes) -> Any:
    """A block's lines as a pyarrow array, each with its line feed. Nothing is copied."""
    ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1
    offsets = pa.py_buffer(np.append(0, ends).astype(np.int32))
    return pa.StringArray.from_buffers(len(ends), offsets, pa.py_buffer(block))


def _utf8(source: ByteSource, encoding: str | None, most_stray: float = 0.0) -> Iterator[bytes]:
    """The file in pieces of valid UTF-8, without a byte-order mark, and with plain line feeds."""
    pieces = source.pieces()
    head = next(pieces, b"")
    decoder = _Decoder(source.path, _declared(source.path, head, encoding), most_stray)
    for piece in chain([head], pieces, [b""]):
        yield decoder.clean(piece)


class _Decoder:
    """Turns one piece of a file after another into clean UTF-8. An empty piece is the last."""

    def __init__(self, path: PathLike, declared: str | None, most_stray: float) -> None:
        self._path = path
        self._declared = declared
        self._most_stray = most_stray
        self._codec = codecs.getincrementaldecoder(declared or "utf-8")()
        self._may_guess = declared is None  # as long as all so far is ASCII
        self._is_at_start = True
        self._held_back = ""  # a carriage return, whose line feed may be in the next piece
        self._lines = 0

    def clean(self, piece: bytes) -> bytes:
        is_midway = self._is_at_start or self._codec.getstate()[0] or self._held_back
        if self._declared in (None, "utf-8") and not is_midway and _is_plain(piece):
            clean = piece
        else:
            text = self._without_zero_bytes(self._decoded(piece))
            clean = self._with_line_feeds(text, is_last=not piece).encode(errors="backslashreplace")
        self._lines += line_count(clean)
        return clean

    def _decoded(self, piece: bytes) -> str:
        state = self._codec.getstate()
        try:
            text = self._codec.decode(piece, final=not piece)
        except UnicodeError as error:
            self._codec.setstate(state)
            text = self._mended(piece, (state[0] + piece)[: getattr(error, "start", 0)])
        self._may_guess = self._may_guess and text.isascii()
        if self._is_at_start:
            text = text.lstrip("\ufeff")
            self._is_at_start = False
        return text

    def _mended(self, piece: bytes, sound: bytes) -> str:
        """A piece that breaks its encoding after the bytes `sound`."""
        place = f"{self._path}, line {self._lines + line_count(sound) + 1}"
        if self._may_guess and sound.isascii():
            guess = "is not UTF-8, and was read as Windows-1252"
            warnings.warn(f"{place} {guess}; if that is wrong, {ADVICE}", InputWarning, 2)
            pending = self._codec.getstate()[0]
            self._codec = codecs.getincrementaldecoder("cp1252")("backslashreplace")
            return self._codec.decode(pending + piece)
        if self._declared in (None, "utf-8"):
            self._codec.errors = "surrogateescape"
            text, strays = _STRAY.subn(NOT_TEXT, self._codec.decode(piece, final=not piece))
            self._codec.errors = "strict"
            if self._is_bearable(strays):
                return text
        raise InputError(f"{place} is not {self._declared or 'UTF-8'} text; {ADVICE}") from None

    def _without_zero_bytes(self, text: str) -> str:
        if "\0" not in text:
            return text
        line = self._lines + text.count("\n", 0, text.index("\0")) + 1
        if line == 1 or not self._is_bearable(text.count("\0")):
            raise InputError(f"{self._path}, line {line} holds a zero byte, so this is not text")
        return text.replace("\0", NOT_TEXT)

    def _is_bearable(self, strays: int) -> bool:
        return strays <= self._most_stray * PIECE

    def _with_line_feeds(self, text: str, *, is_last: bool) -> str:
        text = self._held_back + text
        self._held_back = "\r" if text.endswith("\r") and not is_last else ""
        return text.removesuffix(self._held_back).replace("\r\n", "\n").replace("\r", "\n")


def _declared(path: PathLike, head: bytes, encoding: str | None) -> str | None:
    """The encoding that the file marks, or else the user's."""
    for magic, what in _OTHER_FORMATS.items():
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
    even = head[:400:2].count(0)
    odd = head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4 and min(even, odd) * 10 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_plain(piece: bytes) -> bool:
    return piece.isascii() and b"\0" not in piece and b"\r" not in piece
