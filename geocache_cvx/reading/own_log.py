"""Logs that are read with the keys that a description has for its own."""

from pathlib import Path
from typing import Any

from geocache_cvx.common.errors import InputError, PathLike
from geocache_cvx.common.folders import path_in
from geocache_cvx.models.description import Description
from geocache_cvx.network.library import Library
from geocache_cvx.network.requests import Requests
from geocache_cvx.reading.libraries import read_library
from geocache_cvx.reading.requests import read_requests
from geocache_cvx.reading.table import Options

_COLUMNS = ("item", "count", "size", "time")
LOG_KEYS = (*_COLUMNS, "repeats", "half_life", "day_first", *Options.__annotations__)


def read_like(description: Description, path: PathLike, **options: Any) -> Library:
    """A second log, read with the keys of the description's own unless `options` are given."""
    own = description.source.document["library"] if description.source else {}
    inherited = _log_keys(own, "size", "half_life")
    try:
        return read_library(path, **inherited | options)
    except InputError:
        is_spent = Path(path).exists() and not (Path(path).is_file() or Path(path).is_dir())
        if is_spent or not inherited.keys() & {"item", "count"}:
            raise
        return read_library(path, **options)  # it need not have the same columns


def own_requests(description: Description, path: PathLike | None, **options: Any) -> Requests:
    """The description's log in order, or another one that is read with the same keys."""
    source = description.source
    own = source.document["library"] if source else {}
    keys = _log_keys(own, "half_life", "repeats")
    if path is not None:
        keys = {} if keys.get("count") else keys  # a table of counts has other columns than a log
        return read_requests(path, **keys | options)
    if source is None or "path" not in own:
        raise InputError("this network's library was not read from a log; give a log to replay")
    return read_requests(path_in(source.folder, own["path"]), **keys | options)


def _log_keys(library: dict[str, Any], *left_out: str) -> dict[str, Any]:
    return {name: library[name] for name in LOG_KEYS if name in library and name not in left_out}
