"""The folder in which the nightly job keeps its files, which change all at once.

Each is a link into `.current`, itself a link to one night's folder. So one rename changes them all.
"""

import json
import os
import secrets
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from geocache_cvx.common.disk import locked, read_record, together, write_text
from geocache_cvx.common.errors import InputError, InputWarning, explained
from geocache_cvx.network.lists import ByStation
from geocache_cvx.reading.lists import read_lists
from geocache_cvx.stations.plan import Plan

_NAMES = ("lists.csv", "changes.csv", "summary.json")
_CURRENT = ".current"
_OWN = ".night-"  # starts the name of whatever else we put there


class LastNight(NamedTuple):
    lists: ByStation
    log: Mapping[str, Any] | None


class State:
    """Other files in the `folder` are left alone."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._current = folder / _CURRENT
        self.paths = [folder / name for name in _NAMES]
        lists = self.paths[0]
        if lists.is_symlink() and not (lists.exists() or self._current.exists()):
            raise InputError(
                f"{lists} is a link into {self._current}, which is missing; copy a state folder "
                "whole, or its files with cp -L"
            )

    @classmethod
    @contextmanager
    def opened(cls, folder: Path) -> Iterator["State"]:
        with explained("make the folder", folder):
            folder.mkdir(parents=True, exist_ok=True)
        with locked(folder, folder / ".lock"):
            yield cls(folder)

    def last_night(self) -> LastNight | None:
        lists, _, summary = self.paths
        if not lists.exists():
            if summary.exists():
                _warn(f"{lists} is gone, so all caches are taken to be empty")
            return None
        return LastNight(read_lists(lists), _log_in(summary) if summary.exists() else None)

    def save(self, tonight: Plan) -> None:
        with explained("write", self._folder):
            try:
                if self._has_links():
                    self._link_up()
                    with self._new_night() as night:
                        _write(tonight, night)
                else:
                    _write(tonight, self._folder)
            finally:
                self._tidy_up()

    def _has_links(self) -> bool:
        with suppress(OSError):
            self._scratch().symlink_to(_CURRENT)
            return True
        return False

    def _link_up(self) -> None:
        """Make links of plain files, as in a folder that was copied. No step changes a content."""
        is_linked = [
            path.is_symlink() and path.readlink() == Path(_CURRENT, path.name)
            for path in self.paths
        ]
        if all(is_linked) and self._current.is_symlink():
            return
        present = [path for path in self.paths if path.exists()]
        for path in present:
            shutil.copy(path, plain := self._scratch())
            plain.replace(path)
        if self._current.is_dir() and not self._current.is_symlink():
            self._current.rename(self._scratch())
        with self._new_night() as night:
            for path in present:
                shutil.copy(path, night)
        for path in self.paths:
            self._link(path, Path(_CURRENT, path.name))

    @contextmanager
    def _new_night(self) -> Iterator[Path]:
        """An empty folder, which becomes the current one when the block ends."""
        (night := self._scratch()).mkdir()
        yield night
        _flush(night)
        self._link(self._current, Path(night.name))
        _flush(self._folder)

    def _link(self, path: Path, target: Path) -> None:
        (link := self._scratch()).symlink_to(target, target_is_directory=path == self._current)
        link.replace(path)

    def _scratch(self) -> Path:
        return self._folder / f"{_OWN}{secrets.token_hex(6)}"

    def _tidy_up(self) -> None:
        kept = self._current.resolve().name
        for path in self._folder.glob(f"{_OWN}*"):
            if path.is_symlink() or path.is_file():
                path.unlink()
            elif path.name != kept:
                shutil.rmtree(path, ignore_errors=True)


def _write(tonight: Plan, folder: Path) -> None:
    lists, changes, summary = (folder / name for name in _NAMES)
    with together():
        tonight.save(lists)
        tonight.save_changes(changes)
        write_text(summary, json.dumps(tonight.to_dict()) + "\n")


def _log_in(summary: Path) -> Mapping[str, Any] | None:
    with suppress(InputError):
        log: Any = read_record(summary, "plan", sign="lists").get("log")
        match log:
            case {"requests": int(), "last": int() | float() | None}:
                return dict(log)
    _warn(f"{summary} is damaged, so tonight's log is not compared with the last")
    return None


def _flush(folder: Path) -> None:
    """So that a power cut cannot undo one rename and keep a later one. Windows cannot do it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _warn(doubt: str) -> None:
    warnings.warn(doubt, InputWarning, stacklevel=3)
