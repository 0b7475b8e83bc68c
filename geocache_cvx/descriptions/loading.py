"""From a TOML or JSON description to a deployment and its question."""

from pathlib import Path
from typing import Any

from geocache_cvx.common import amounts, limits
from geocache_cvx.common.disk import check_version
from geocache_cvx.common.errors import InputError, PathLike, located
from geocache_cvx.common.source import ByteSource
from geocache_cvx.descriptions import examples
from geocache_cvx.descriptions.builder import Builder
from geocache_cvx.descriptions.schema import DocumentKeys, TierKeys, checked
from geocache_cvx.descriptions.terms import Terms
from geocache_cvx.models.description import Description, Source
from geocache_cvx.network.deployment import Deployment, Tier
from geocache_cvx.network.library import Library
from geocache_cvx.reading.decoding import document
from geocache_cvx.reading.documents import parsed
from geocache_cvx.terms.unseen import with_unseen_files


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
