"""A digest of a sweep's question, by which a rerun notices that it has changed."""

import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cvxpy as cp
import numpy as np
from joblib.externals.loky.backend.reduction import dumps

from geocache_cvx.common.errors import explained
from geocache_cvx.models.description import Description
from geocache_cvx.models.function import OwnFunction
from geocache_cvx.models.term_errors import FromFile
from geocache_cvx.studies.grid import plain_value


def fingerprints(description: Any, data_files: Iterable[Path]) -> list[str]:
    """The digest to save, and then one of pickled functions, which older files may hold."""
    contents = []
    for path in data_files:
        with explained("read", path), path.open("rb") as file:
            contents.append(hashlib.file_digest(file, "sha256").digest())
    digests = []
    for seen in (set[int](), None):
        digest = hashlib.sha256()
        for piece in (*_pieces(description, seen), *contents):
            digest.update(piece)
        digests.append(digest.hexdigest())
    return digests


def _pieces(node: Any, seen: set[int] | None) -> Iterator[bytes]:
    """With `seen`, users' code counts by what it does, and not by its name or where it stands."""
    if isinstance(node, FromFile):
        yield from _pieces(node.term, seen)
    elif isinstance(node, dict):
        for name in sorted(node, key=str):
            yield from (repr(name).encode(), b":", *_pieces(node[name], seen), b";")
    elif isinstance(node, list | tuple):
        yield from (b"[", *(piece for entry in node for piece in _pieces(entry, seen)), b"]")
    elif isinstance(node, np.ndarray):
        yield node.tobytes() if node.dtype != object else repr(node.tolist()).encode()
    elif is_dataclass(node) and not isinstance(node, type):
        yield type(node).__name__.encode()
        given = {each.name: getattr(node, each.name) for each in fields(node) if each.compare}
        for each in fields(node):  # a field that format 1 lacked counts only where it is set
            if each.metadata.get("optional") and given[each.name] is None:
                del given[each.name]
        yield from _pieces(given, seen)
        if seen is not None and _is_users(type(node)):
            yield from _pieces(type(node), seen)
    elif node is None or isinstance(node, str | int | float):
        yield repr(plain_value(node)).encode() + b","
    elif seen is None or (parts := _parts(node)) is None:
        with suppress(Exception):  # what cannot be pickled cannot be compared
            yield _pickled(node)
    elif id(node) not in seen:
        seen.add(id(node))
        yield from _pieces(parts, seen)


def _pickled(node: Any) -> bytes:
    """A pickle names a class by its module, and saved digests know this one by its first."""
    if node is not Description:
        return bytes(dumps(node))
    module = Description.__module__
    try:
        Description.__module__ = "geocache_cvx.planning.description"
        return bytes(dumps(node))
    finally:
        Description.__module__ = module


def _parts(node: Any) -> Any:
    """What a function, a class or an object of the user's depends on."""
    if isinstance(node, CodeType):
        return node.co_code.hex(), node.co_consts, node.co_names
    if isinstance(node, FunctionType) and _is_users(node):
        used = {
            name: node.__globals__[name] for name in _names(node.__code__) & {*node.__globals__}
        }
        cells = [cell.cell_contents for cell in node.__closure__ or ()]
        return node.__code__, node.__defaults__, node.__kwdefaults__, cells, used
    if isinstance(node, type) and _is_users(node):
        listed = vars(node).items()
        return {
            name: each for name, each in listed if name == "__call__" or not name.startswith("_")
        }
    if isinstance(node, OwnFunction):
        return node.f, node.on
    if isinstance(node, partial):
        return node.func, node.args, node.keywords
    if isinstance(node, MethodType):
        return node.__func__, node.__self__
    if isinstance(node, set | frozenset):
        return sorted(map(repr, node))
    if isinstance(node, cp.Variable | cp.Parameter):
        return node.shape, node.value if isinstance(node, cp.Parameter) else None
    if isinstance(node, ModuleType):
        return node.__name__
    return (type(node), vars(node)) if _is_users(type(node)) and hasattr(node, "__dict__") else None


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _is_users(defined: Any) -> bool:
    module = str(defined.__module__)
    place = getattr(sys.modules.get(module), "__file__", None) or ""
    package = module.partition(".")[0]
    return package not in (*sys.stdlib_module_names, "geocache_cvx") and "-packages" not in place
