"""A sweep's rows on disk: appended as they finish, and read back to resume."""

import csv
import io
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from geocache_cvx.common.disk import (
    check_writable,
    is_stream,
    locked,
    read_record,
    sidecar,
    write_record,
    write_text,
)
from geocache_cvx.common.errors import InputError, PathLike, explained
from geocache_cvx.common.source import ByteSource
from geocache_cvx.common.text import as_cell, from_cell
from geocache_cvx.reading.decoding import document
from geocache_cvx.studies.grid import Point, cell

FIRST_RESULTS = (
    "policy",
    "status",
    "hit_probability",
    "miss_probability",
    "gap",
    "objective",
    "reason",
)
_LATER_RESULTS = ("bound", "proven", "seconds")  # which the first files lack
_BY_NAME = ("price.", "storage.", "measure.", "variable.", "constraint.", "simulated.")
_TEXTS = ("policy", "status", "reason")
_BESIDE_A_FIELD = "result."  # in front of a result whose name is that of a varied field
_LONGEST_NUMBER = 40  # characters
Row = dict[str, str]  # every cell as text, by its column


def row_of(point: Point, results: Mapping[str, Any]) -> Row:
    row = {field: cell(value) for field, value in point.items()}
    for name, value in results.items():
        if not (value is None or isinstance(value, str | bool)):
            value = None if math.isnan(value) else repr(float(value))
        row[_BESIDE_A_FIELD * (name in point) + name] = "" if value is None else str(value)
    return row


class SweepFile:
    """`settings` is everything that must be the same for old rows and new to belong together.

    That includes the question, which is known by any of its `digests`. `rules` has the digest of
    each of the user's policies, and more of those may be added later. A file that has only the
    first results keeps just those columns.
    """

    def __init__(
        self,
        path: PathLike,
        fields: Sequence[str],
        digests: Sequence[str],
        settings: dict[str, Any],
        rules: dict[str, str],
    ) -> None:
        self.path = Path(path)
        self.rows: list[Row] = []
        self._fields = fields
        self._header: list[str] = []
        record = {"fields": list(fields), "description": digests[0], **settings}
        saved: dict[str, Any] = {}
        if self.path.exists() and self.path.stat().st_size:
            saved, self._header, self.rows = _read(path)
            for name, value in record.items():
                if saved.get(name) not in (digests if name == "description" else [value]):
                    self._refuse("set of fields" if name == "fields" else name)
            for name, digest in rules.items():
                is_used = any(
                    row["policy"] == name and row["status"] != "failed" for row in self.rows
                )
                if is_used and saved.get("rules", {}).get(name) != digest:
                    self._refuse(f"rule {name!r}")
        self._is_of_first_format = self._header == [*fields, *FIRST_RESULTS]
        if rules or not saved:
            listed = {"rules": saved.get("rules", {}) | rules} if rules else {}
            write_record(sidecar(path), "sweep", (saved or record) | listed)

    def rewrite(self, rows: Iterable[Row]) -> None:
        self.rows = list(rows)
        if not self._is_of_first_format:
            self._header = _columns(self._fields, self.rows)
        write_text(self.path, _lines([self._header, *map(self._cells, self.rows)]))

    def append(self, rows: Sequence[Row]) -> None:
        self.rows += rows
        if not self._is_of_first_format and set().union(*rows) - set(self._header):
            self.rewrite(self.rows)
            return
        with explained("write", self.path):
            whole = self.path.stat().st_size
            try:
                with self.path.open("ab") as file:
                    file.write(_lines(map(self._cells, rows)).encode())
                    file.flush()
                    os.fsync(file.fileno())
            except OSError:
                os.truncate(self.path, whole)
                raise

    def _cells(self, row: Row) -> list[str]:
        return [row.get(name, "") for name in self._header]

    def _refuse(self, what: str) -> None:
        raise InputError(
            f"{self.path} holds a sweep with another {what}, and the two cannot be mixed; "
            "choose another file, or delete that one"
        )


def claimed(path: PathLike) -> AbstractContextManager[None]:
    """The sole use of a sweep's file, since each run writes it anew from the rows that it knows."""
    check_writable(path)
    if is_stream(path):
        raise InputError(f"a sweep resumes from its file, so {path} must be an ordinary one")
    target = Path(path).resolve()
    return locked(path, target.with_name(f".{target.name}.lock"))


def read_sweep(path: PathLike) -> pd.DataFrame:
    """Open the table that `sweep` saved.

    Parameters
    ----------
    path : str or path
        The CSV that was its `out`.

    Returns
    -------
    pandas.DataFrame
    """
    saved, header, rows = _read(path)
    return frame(saved["fields"], rows, header)


def frame(
    fields: Sequence[str], rows: Sequence[Row], header: Sequence[str] | None = None
) -> pd.DataFrame:
    table: dict[str, Any] = {}
    for name in header or _columns(fields, rows):
        cells = [row.get(name, "") for row in rows]
        if name in fields:
            table[name] = [*map(json.loads, cells)] if all(map(_is_number, cells)) else cells
        elif name.removeprefix(_BESIDE_A_FIELD) == "proven":
            table[name] = [text == "True" for text in cells]
        else:
            table[name] = cells if name in _TEXTS else [float(text or "nan") for text in cells]
    return pd.DataFrame(table)


def _columns(fields: Sequence[str], rows: Sequence[Row]) -> list[str]:
    later = [_BESIDE_A_FIELD * (name in fields) + name for name in _LATER_RESULTS]
    usual = [*fields, *FIRST_RESULTS, *later]
    others = [
        name for name in dict.fromkeys(name for row in rows for name in row) if name not in usual
    ]
    return usual + sorted(others, key=lambda name: [not name.startswith(kind) for kind in _BY_NAME])


def _read(path: PathLike) -> tuple[dict[str, Any], list[str], list[Row]]:
    """The record beside the file, its header and its rows."""
    text = document(ByteSource(path))
    if not sidecar(path).exists():
        raise InputError(f"{path} is not a saved sweep: there is no {sidecar(path).name} beside it")
    saved = read_record(sidecar(path), "sweep")
    whole_lines = text[: text.rfind("\n") + 1]  # a crash may have cut the last one short
    with suppress(csv.Error, KeyError, TypeError, ValueError):
        header, *lines = ([*map(from_cell, line)] for line in csv.reader(io.StringIO(whole_lines)))
        rows = [dict(zip(header, line, strict=True)) for line in lines]
        first = [*saved["fields"], *FIRST_RESULTS]
        if header[: len(first)] == first:
            frame(saved["fields"], rows, header)
            return saved, header, rows
    raise InputError(f"{path} has been changed since the sweep wrote it, and cannot be read")


def _lines(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    safe = ([each if _is_number(each) else as_cell(each) for each in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(safe)
    return text.getvalue()


def _is_number(text: str) -> bool:
    if len(text) > _LONGEST_NUMBER or text != text.strip():
        return False
    try:
        return type(json.loads(text)) in (int, float)
    except ValueError:
        return False
