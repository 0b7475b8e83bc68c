"""Terms from a Python file. That runs code, so no description can ask for it."""

import ast
import inspect
import sys
import traceback
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from geocache_cvx.common.errors import InputError, PathLike, located
from geocache_cvx.common.source import ByteSource
from geocache_cvx.models.term_errors import FromFile, Term, named
from geocache_cvx.planning.rules import by_name


class TermsFile(NamedTuple):
    """What a file defines under these names. `placements` maps names to rules."""

    objective: Term | None
    constraints: dict[str, Term]
    placements: dict[str, Any]


def read_terms(path: PathLike) -> TermsFile:
    name = str(path)
    code = ByteSource(path).whole()
    module = ModuleType("geocache_terms")
    module.__file__ = name
    sys.modules[module.__name__] = module  # only for now, so that its functions pickle whole
    sys.path.insert(0, str(Path(path).absolute().parent))
    try:
        tree = ast.parse(code, name)
        with redirect_stdout(sys.stderr):
            exec(compile(tree, name, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        frames = [
            each for each in traceback.extract_tb(error.__traceback__) if each.filename == name
        ]
        line = frames[-1].lineno if frames else getattr(error, "lineno", None) or 1
        cause = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(f"{name}, line {line}: {type(error).__name__}: {cause}") from None
    finally:
        del sys.modules[module.__name__], sys.path[0]
    objective = vars(module).get("objective")
    constraints = vars(module).get("constraints")
    placements = vars(module).get("placements")
    if objective is None and constraints is None and placements is None:
        raise InputError(f"{name} defines neither `objective` nor `constraints` nor `placements`")

    def placed(term: Any, defined_as: str) -> Term:
        own = getattr(inspect.unwrap(term), "__code__", None)
        is_here = own is not None and own.co_filename == name
        return FromFile(
            term, name, own.co_firstlineno if own and is_here else _line(tree, defined_as)
        )

    with located(f"{name}, line {_line(tree, 'constraints')}"):
        listed = named([constraints] if callable(constraints) else constraints)
    terms = {label: placed(term, "constraints") for label, term in listed.items()}
    with located(f"{name}, line {_line(tree, 'placements')}"):
        own = by_name("placements", placements)
    rules = {
        label: placed(rule, "placements") if callable(rule) else rule for label, rule in own.items()
    }
    return TermsFile(None if objective is None else placed(objective, "objective"), terms, rules)


def _line(tree: ast.Module, name: str) -> int:
    """Where `name` is last assigned."""
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name) and node.id == name)
    return max((node.lineno for node in names if isinstance(node.ctx, ast.Store)), default=1)
