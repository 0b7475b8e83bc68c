"""The one way in for every file. It is opened once, so that a pipe loses nothing."""

import bz2
import gzip
import lzma
import os
import re
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputError, PathLike, explained

PIECE = limits.LINE.most  # so that only a line that crosses into the next piece can be longer
ZIP = b"PK\x03\x04"
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def _zstandard(stream: Any) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(pa.PythonFile(stream, mode="r"), "zstd")


_CODECS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", lambda stream: gzip.GzipFile(fileobj=stream)),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.BZ2File),
    "xz": (rb"\xfd7zXZ\x00", lzma.LZMAFile),
    "Zstandard": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _zstandard),
}
_PACKED = re.compile(b"|".join(b"(?P<%b>%b)" % (k.encode(), x) for k, (x, _) in _CODECS.items()))


class ByteSource:
    """The unpacked bytes of `path`, which can be read once. `head` is their beginning.

    `name` is what the content is called: in a zip archive of one file, the name of that file.
    The `content` may also be at hand.
    """

    def __init__(self, path: PathLike, content: bytes | None = None) -> None:
        self.path = path
        self.name = str(path)
        self._is_plain = False
        self._rest = self._unpacked() if content is None else _in_pieces(content)
        self.head = next(self._rest, b"")
        if self.head.startswith(ZIP):
            self._rest = self._unzipped(self.pieces())
            self.head = next(self._rest, b"")
        if len(self.head) < PIECE:  # it has ended, and need not stay open
            self._rest = iter(list(self._rest))

    @property
    def first_character(self) -> str:
        """Enough to tell JSON and XML from a table."""
        return self.head[:4000].lstrip(b"\0\t\n\r \x1e\xef\xbb\xbf\xfe\xff")[:1].decode("latin-1")

    def pieces(self) -> Iterator[bytes]:
        return chain([self.head], self._rest)

    def whole(self, limit: limits.Limit = limits.DOCUMENT) -> bytes:
        return b"".join(self.within(limit, self.pieces()))

    def within(self, limit: limits.Limit, pieces: Iterator[bytes]) -> Iterator[bytes]:
        size = 0
        for piece in pieces:
            if (size := size + len(piece)) > limit.most:
                raise InputError(f"{self.path} is past the limit of {limit}")
            yield piece

    @contextmanager
    def on_disk(self, suffix: str = "", pieces: Iterator[bytes] | None = None) -> Iterator[Path]:
        """The content as a plain file, for a format that cannot be read from front to back."""
        if self._is_plain and str(self.path).lower().endswith(suffix):
            yield Path(self.path)
            return
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            with explained("unpack", self.path), Path(folder, f"copy{suffix}").open("wb") as copy:
                copy.writelines(self.within(limits.UNPACKED, pieces or self.pieces()))
            yield Path(copy.name)

    def _unpacked(self) -> Iterator[bytes]:
        with explained("read", self.path), open(self.path, "rb") as file:  # noqa: PTH123
            stream: Any = _Peeked(file)
            if packed := _PACKED.match(stream.start):
                kind = str(packed.lastgroup)
                yield from self._read(_CODECS[kind][1](stream), kind)
                return
            self._is_plain = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            while len(piece := stream.read(PIECE)) == PIECE:
                yield piece
            if piece:
                yield piece

    def _unzipped(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        """The one file in an archive. A workbook or a Shapefile has several, and is left whole."""
        with ExitStack() as stack:
            path = stack.enter_context(self.on_disk(pieces=pieces))
            try:
                archive = stack.enter_context(zipfile.ZipFile(path))
                names = [n for n in archive.namelist() if not re.search(r"^__MACOSX|/$", n)]
                names = [name for name in names if name.endswith(".kml")] or names
                member = stack.enter_context(archive.open(names[0])) if len(names) == 1 else None
            except (*DAMAGE, RuntimeError, ValueError):
                cause = "a zip archive or an Excel workbook that is damaged or locked"
                raise InputError(f"{self.path} is {cause}") from None
            if member is not None:
                self.name = names[0]
                self._is_plain = False
            yield from self._read(member or stack.enter_context(path.open("rb")), "zip")

    def _read(self, stream: Any, kind: str) -> Iterator[bytes]:
        try:
            yield from iter(lambda: stream.read(PIECE), b"")
        except DAMAGE:
            raise InputError(f"{self.path} is a {kind} file that is cut off or damaged") from None


def _in_pieces(content: bytes) -> Iterator[bytes]:
    return (content[start : start + PIECE] for start in range(0, len(content), PIECE))


class _Peeked:
    """A stream whose `start` has been looked at, and is still to be read."""

    closed = False

    def __init__(self, stream: IO[bytes]) -> None:
        self.start = self._unread = stream.read(10)
        self._stream = stream

    def read(self, size: int) -> bytes:
        taken = self._unread[:size]
        self._unread = self._unread[size:]
        return taken + self._stream.read(size - len(taken))

    def close(self) -> None:
        self.closed = True
