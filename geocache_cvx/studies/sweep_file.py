"""A sweep's rows on disk: appended as they finish, and read back to resume."""

import csv
import io
import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from geocache_cvx.common.disk import (
    check_writable,
    is_stream,
    read_record,
    sidecar,
    write_record,
    write_text,
)
from geocache_cvx.common.errors import InputError, PathLike, explained
from geocache_cvx.common.source import ByteSource
from geocache_cvx.common.text import as_cell, from_cell
from geocache_cvx.reading.decoding import document

FIGURES = ("hit_probability", "miss_probability", "gap", "objective")
RESULTS = ("policy", "status", *FIGURES, "reason")
Row = tuple[str, ...]  # every cell as text: the varied values, then RESULTS


class SweepFile:
    """`settings` is everything that must be the same for old rows and new to belong together.

    That includes the question, which is known by any of its `digests`.
    """

    def __init__(
        self,
        path: PathLike,
        fields: Sequence[str],
        digests: Sequence[str],
        settings: dict[str, Any],
    ) -> None:
        settings = {"description": digests[0], **settings}
        check_writable(path)
        if is_stream(path):
            raise InputError(f"a sweep resumes from its file, so {path} must be an ordinary one")
        self.path, self.header = Path(path), (*fields, *RESULTS)
        self.rows: list[Row] = []
        if self.path.exists() and self.path.stat().st_size:
            saved, self.rows = _read(path)
            for name, value in {"fields": list(fields), **settings}.items():
                if saved.get(name) not in (digests if name == "description" else [value]):
                    what = "set of fields" if name == "fields" else name
                    raise InputError(
                        f"{path} holds a sweep with another {what}, and the two cannot be mixed; "
                        "choose another file, or delete that one"
                    )
        else:
            write_record(sidecar(path), "sweep", {"fields": list(fields), **settings})

    def rewrite(self, rows: Iterable[Row]) -> None:
        write_text(self.path, _lines([self.header, *rows]))

    def append(self, rows: Iterable[Row]) -> None:
        with explained("write", self.path), self.path.open("ab") as file:
            file.write(_lines(rows).encode())
            file.flush()
            os.fsync(file.fileno())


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
    saved, rows = _read(path)
    return frame(saved["fields"], rows)


def frame(fields: Sequence[str], rows: Sequence[Row]) -> pd.DataFrame:
    table = pd.DataFrame(list(rows), columns=[*fields, *RESULTS])
    for name in FIGURES:
        table[name] = [float(text or "nan") for text in table[name]]
    for name in fields:
        if all(map(_is_number, table[name])):
            table[name] = [json.loads(text) for text in table[name]]
    return table


def _read(path: PathLike) -> tuple[dict[str, Any], list[Row]]:
    text = document(ByteSource(path))
    if not sidecar(path).exists():
        raise InputError(f"{path} is not a saved sweep: there is no {sidecar(path).name} beside it")
    saved = read_record(sidecar(path), "sweep")
    whole_lines = text[: text.rfind("\n") + 1]  # a crash may have cut the last one short
    with suppress(csv.Error, KeyError, TypeError, ValueError):
        header, *rows = (tuple(map(from_cell, row)) for row in csv.reader(io.StringIO(whole_lines)))
        if header == (*saved["fields"], *RESULTS) and all(len(row) == len(header) for row in rows):
            frame(saved["fields"], rows)
            return saved, rows
    raise InputError(f"{path} has been changed since the sweep wrote it, and cannot be read")


def _lines(rows: Iterable[Row]) -> str:
    text = io.StringIO()
    safe = ([cell if _is_number(cell) else as_cell(cell) for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(safe)
    return text.getvalue()


def _is_number(text: str) -> bool:
    try:
        return type(json.loads(text[:40])) in (int, float) and len(text) <= 40
    except ValueError:
        return False
