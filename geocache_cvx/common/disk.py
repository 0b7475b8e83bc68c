"""Files are written whole or not at all, and saved formats carry a version."""

import json
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InputError, PathLike, explained
from geocache_cvx.common.source import ByteSource
from geocache_cvx.common.text import EMPTY_NAME, as_cell

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_NAMES = ("item", "station")  # columns that every row must fill
_WAITING: ContextVar[list[tuple[Path, PathLike]] | None] = ContextVar("waiting", default=None)


def check_writable(path: PathLike) -> None:
    """Fail now, rather than after a long computation, if `path` cannot be written."""
    with explained("write", path):
        target = Path(path)
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {target.parent}")
        if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
            raise InputError(f"cannot write {path}: it is read-only")
        if not is_stream(path):
            (probe := _scratch_beside(target)).touch()
            probe.unlink()


def is_stream(path: PathLike) -> bool:
    """Whether `path` is a pipe, a device or a file that this process was handed open."""
    return _descriptor(path) is not None or (Path(path).exists() and not Path(path).is_file())


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of `path`, or joins a stream, when the block ends."""
    check_writable(path)
    with explained("write", path):
        if is_stream(path):
            with tempfile.TemporaryDirectory() as folder:
                yield (scratch := Path(folder, "scratch"))
                sys.stdout.flush()
                number = _descriptor(path)
                opened = os.open(path, os.O_WRONLY) if number is None else os.dup(number)
                with os.fdopen(opened, "wb") as stream:
                    stream.write(scratch.read_bytes())
            return
        with together() as waiting:
            scratch = _scratch_beside(Path(path))
            try:
                yield scratch
                with scratch.open("rb+") as written:
                    os.fsync(written.fileno())
                with suppress(FileNotFoundError):
                    shutil.copymode(path, scratch)
            except BaseException:
                scratch.unlink(missing_ok=True)
                raise
            waiting.append((scratch, path))


@contextmanager
def together() -> Iterator[list[tuple[Path, PathLike]]]:
    """Files that are written in this block take their places at its end, or none of them does."""
    if (waiting := _WAITING.get()) is not None:
        yield waiting
        return
    token = _WAITING.set(waiting := [])
    try:
        yield waiting
        for scratch, path in waiting:
            with explained("write", path):
                scratch.replace(Path(path).resolve())
    finally:
        _WAITING.reset(token)
        for scratch, _ in waiting:
            scratch.unlink(missing_ok=True)


@contextmanager
def locked(path: PathLike, lock: Path) -> Iterator[None]:
    """Refuse to share `path` with another run. A `lock` that a killed run left behind is free."""
    with explained("write", path):
        descriptor = _held(lock)
    if descriptor is None:
        raise InputError(f"{path} is in use by another run; wait until that has ended")
    try:
        yield
    finally:
        with suppress(OSError):
            lock.unlink()
        os.close(descriptor)


def _held(lock: Path) -> int | None:
    if sys.platform == "win32":
        with suppress(FileExistsError):
            return os.open(lock, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        return None
    import fcntl

    descriptor = os.open(lock, os.O_CREAT | os.O_RDWR, 0o666)
    with suppress(BlockingIOError, FileNotFoundError):
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.path.samestat(os.fstat(descriptor), lock.stat()):  # or its holder has just left
            return descriptor
    os.close(descriptor)
    return None


def _scratch_beside(path: Path) -> Path:
    return path.resolve().with_name(f".{secrets.token_hex(6)}{path.suffix}")


def _descriptor(path: PathLike) -> int | None:
    """The open file that `path` stands for. Opening it anew would erase what it holds."""
    if numbered := re.fullmatch(r"/(dev|proc/self)/fd/(\d+)", Path(path).as_posix()):
        return int(numbered[2])
    for number in (1, 2):
        with suppress(OSError):
            if os.path.samestat(Path(path).stat(), os.fstat(number)):
                return number
    return None


def csv_text(table: "pd.DataFrame") -> str:
    """`table` as CSV in which text stays text."""
    import numpy as np

    safe = table.copy(deep=False)
    for at, (name, cells) in enumerate(table.items()):
        if cells.dtype.kind != "O":
            continue
        distinct = {cell for cell in cells.tolist() if isinstance(cell, str)}
        written = {text: as_cell(text) or EMPTY_NAME * (name in _NAMES) for text in distinct}
        if any(text != cell for text, cell in written.items()):
            listed = [written[cell] if isinstance(cell, str) else cell for cell in cells.tolist()]
            safe.isetitem(at, np.array(listed, object))
    safe.columns = [as_cell(name) for name in table.columns]
    return safe.to_csv(index=False, lineterminator="\n")


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_record(path: PathLike, kind: str, content: Mapping[str, Any]) -> None:
    record = {"format": f"geocache {kind}", "format_version": FORMAT_VERSION, **content}
    write_text(path, json.dumps(record, allow_nan=False) + "\n")


def read_record(path: PathLike | ByteSource, kind: str, *, sign: str = "format") -> dict[str, Any]:
    """What `write_record` wrote, provided that this release understands it.

    A record that does not name its format is known by having the key `sign`.
    """
    source = path if isinstance(path, ByteSource) else ByteSource(path)
    path = source.path
    name = f"geocache {kind}"
    try:
        is_json = source.first_character == "{"
        record = json.loads(source.whole(limits.UNPACKED)) if is_json else None
    except InputError:
        raise
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict) or record.pop("format", sign in record and name) != name:
        raise InputError(f"{path} is not a saved {kind}, or it is damaged")
    check_version(record.pop("format_version", None), str(path))
    return record


def check_version(version: object, place: str) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"{place} has format_version {version!r}, but this release reads {FORMAT_VERSION}; "
            "a file from a later release needs an upgrade of geocache_cvx"
        )


def sidecar(path: PathLike) -> Path:
    """The small file beside a CSV that holds its format version and provenance."""
    return Path(f"{os.fspath(path)}.meta.json")
