"""Terms from a Python file. That runs code, so no description can ask for it."""

import ast
import sys
import traceback
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

from geocache_cvx.common.errors import InputError, PathLike, located
from geocache_cvx.common.source import ByteSource
from geocache_cvx.models.term_errors import FromFile, Term, named


def read_terms(path: PathLike) -> tuple[Term | None, dict[str, Term]]:
    """The `objective` and the `constraints` that the file defines."""
    name, code = str(path), ByteSource(path).whole()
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
    objective, constraints = vars(module).get("objective"), vars(module).get("constraints")
    if objective is None and constraints is None:
        raise InputError(f"{name} defines neither `objective` nor `constraints`")

    def placed(term: Any, defined_as: str) -> Term:
        own = getattr(term, "__code__", None)
        is_here = own is not None and own.co_filename == name
        return FromFile(
            term, name, own.co_firstlineno if own and is_here else _line(tree, defined_as)
        )

    with located(f"{name}, line {_line(tree, 'constraints')}"):
        listed = named([constraints] if callable(constraints) else constraints)
    terms = {label: placed(term, "constraints") for label, term in listed.items()}
    return None if objective is None else placed(objective, "objective"), terms


def _line(tree: ast.Module, name: str) -> int:
    """Where `name` is last assigned."""
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name) and node.id == name)
    return max((node.lineno for node in names if isinstance(node.ctx, ast.Store)), default=1)
