"""Terms from a Python file. That runs code, so no description can ask for it."""

import ast
import inspect
import sys
import traceback
import warnings
from collections.abc import Collection, Mapping
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from geocache_cvx.common.errors import InputError, InputWarning, PathLike, located
from geocache_cvx.common.source import ByteSource
from geocache_cvx.models.own_policies import by_name
from geocache_cvx.models.term_errors import FromFile, Term, named


class TermsFile(NamedTuple):
    """What a file defines under these names. `placements` maps names to rules.

    `wanted` has the functions that a command asked for by name.
    """

    objective: Term | None
    constraints: dict[str, Term]
    placements: dict[str, Any]
    metrics: dict[str, Any] | None = None
    wanted: Mapping[str, Term] = {}


def read_terms(path: PathLike, wanted: Collection[str] = ()) -> TermsFile:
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
    metrics = vars(module).get("metrics")
    if metrics is not None and not _is_of_metrics(metrics):  # the name may have another use
        doubt = f"`metrics` in {name} is ignored, since it does not map names to functions"
        warnings.warn(doubt, InputWarning, stacklevel=2)
        metrics = None
    functions = {label: each for label in wanted if callable(each := vars(module).get(label))}
    if not wanted and all(each is None for each in (objective, constraints, placements, metrics)):
        raise InputError(
            f"{name} defines neither `objective` nor `constraints` nor `placements` nor `metrics`"
        )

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
    if metrics is not None:
        metrics = {str(label): placed(metric, "metrics") for label, metric in metrics.items()}
    own_objective = None if objective is None else placed(objective, "objective")
    found = {label: placed(each, label) for label, each in functions.items()}
    return TermsFile(own_objective, terms, rules, metrics, found)


def _is_of_metrics(defined: Any) -> bool:
    return isinstance(defined, Mapping) and all(map(callable, defined.values()))


def _line(tree: ast.Module, name: str) -> int:
    """Where `name` is last assigned."""
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name) and node.id == name)
    return max((node.lineno for node in names if isinstance(node.ctx, ast.Store)), default=1)
