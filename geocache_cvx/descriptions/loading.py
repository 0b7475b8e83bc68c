"""From a TOML or JSON description to a deployment and its question."""

from pathlib import Path
from typing import Any

from geocache_cvx.common import amounts, limits
from geocache_cvx.common.disk import check_version
from geocache_cvx.common.errors import InputError, PathLike, located
from geocache_cvx.common.source import ByteSource
from geocache_cvx.descriptions import examples
from geocache_cvx.descriptions.builder import LOG_KEYS, Builder
from geocache_cvx.descriptions.schema import DocumentKeys, TierKeys, checked
from geocache_cvx.descriptions.terms import Terms
from geocache_cvx.network.deployment import Deployment, Tier
from geocache_cvx.network.library import Library
from geocache_cvx.network.requests import Requests
from geocache_cvx.planning.description import Description, Source
from geocache_cvx.planning.unseen import with_unseen_files
from geocache_cvx.reading.decoding import document
from geocache_cvx.reading.documents import parsed
from geocache_cvx.reading.libraries import read_library
from geocache_cvx.reading.requests import read_requests


def load(path: PathLike) -> Description:
    """Read a description, with the data files that it names.

    Parameters
    ----------
    path : str or path
        A TOML or JSON file. Paths in it are relative to its folder.

    Returns
    -------
    Description

    Raises
    ------
    InputError
        Naming the place and the cause.
    """
    content = parsed(
        document(ByteSource(path)), str(path), as_json=str(path).lower().endswith(".json")
    )
    return built(content, str(path), Builder(Path(path).absolute().parent))


def example(name: str) -> Description:
    """A built-in description.

    Parameters
    ----------
    name : str
        Such as "paper"; `geocache example` lists them.

    Returns
    -------
    Description
    """
    return built(parsed(examples.text(name), name), f"example {name!r}", Builder(Path.cwd()))


def built(content: dict[str, Any], name: str, builder: Builder) -> Description:
    with located(name):
        if "format" in content:
            raise InputError("this is a saved result, not a description")
        if "format_version" in content:
            check_version(content["format_version"], "it")
        keys = checked(DocumentKeys, content)
        limits.TIERS.check(len(keys.tier))
        with located("coverage"):
            coverage = builder.joint(keys.coverage)
        with located("library"):
            library = builder.library(keys.library)
        tiers = [
            _tier(builder, number, table, coverage, library)
            for number, table in enumerate(keys.tier, start=1)
        ]
        terms = Terms(builder, Deployment(library, tiers, coverage=coverage))
        with located("objective"):
            objective = terms.objective(keys.objective)
        constraints = terms.constraints(keys.constraint)
    source = Source(
        content, builder.folder, name, tuple(dict.fromkeys(path for path, _ in builder.read))
    )
    description = Description(terms.deployment, objective, constraints, source)
    is_from_a_file = isinstance(keys.library, dict) and "path" in keys.library
    return with_unseen_files(description) if is_from_a_file else description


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
    log: Requests = Builder(source.folder).from_file(read_requests, own["path"], **keys | options)
    return log


def _log_keys(library: dict[str, Any], *left_out: str) -> dict[str, Any]:
    return {name: library[name] for name in LOG_KEYS if name in library and name not in left_out}


def _tier(builder: Builder, number: int, table: object, joint: object, library: Library) -> Tier:
    name = table.get("name") if isinstance(table, dict) else None
    with located(f"tier {name!r}" if isinstance(name, str) else f"tier {number}"):
        keys = checked(TierKeys, table)
        with located("coverage"):
            coverage = builder.law(keys.coverage, joint)
        capacity = keys.capacity
        if capacity is not None:
            capacity = amounts.storage("capacity", capacity, library.sizes)
    return Tier(keys.name, capacity, coverage)
