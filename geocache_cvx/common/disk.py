"""Files are written whole or not at all, and saved formats carry a version."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from geocache_cvx.common.errors import InputError, PathLike, explained
from geocache_cvx.common.text import as_cell

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1


def check_writable(path: PathLike) -> None:
    """Fail now, rather than after a long computation, if `path` cannot be a file."""
    with explained("write", path):
        if Path(path).is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if not Path(path).parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {Path(path).parent}")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once the block has finished."""
    check_writable(path)
    with explained("write", path):
        if Path(path).exists() and not Path(path).is_file():  # a pipe or device: nothing to keep
            yield Path(path)
            return
        target = Path(path).resolve()
        scratch = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            with suppress(FileNotFoundError):
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def csv_text(table: "pd.DataFrame", *, header: bool = True) -> str:
    """`table` as CSV in which text stays text."""
    safe = table.copy(deep=False)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        safe[name] = table[name].map(lambda cell: as_cell(cell) if isinstance(cell, str) else cell)
    safe.columns = [as_cell(name) for name in table.columns]
    return safe.to_csv(index=False, header=header, lineterminator="\n")


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_record(path: PathLike, kind: str, content: Mapping[str, Any]) -> None:
    record = {"format": f"geocache {kind}", "format_version": FORMAT_VERSION, **content}
    write_text(path, json.dumps(record, allow_nan=False) + "\n")


def read_record(path: PathLike, kind: str) -> dict[str, Any]:
    """What `write_record` wrote, provided that this release understands it."""
    with explained("read", path):
        try:
            record = json.loads(Path(path).read_bytes())
        except (ValueError, RecursionError):
            record = None
    if not isinstance(record, dict) or record.pop("format", None) != f"geocache {kind}":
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
