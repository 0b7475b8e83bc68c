"""The rules of CONTRIBUTING.md that a program can check."""

import ast
from pathlib import Path

import pytest

import geocache_cvx as geo

PACKAGE = Path(geo.__file__).parent
ENGINE = ("proofs", "separable", "solvers", "expressions", "engine", "models", "nonconvex")
PLAIN_NUMBERS = {0, 1, 2, 3, 4, 0.5}  # positions, squares and middles


def found_in(pattern, kind):
    for path in PACKAGE.glob(pattern):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, kind):
                yield path, node


@pytest.mark.parametrize("package", ENGINE)
def test_every_threshold_has_a_name(package):
    functions = list(found_in(f"{package}/**/*.py", ast.FunctionDef))
    bare = [
        f"{path.name}:{node.lineno}: {node.value}"
        for path, function in functions
        for statement in function.body
        for node in ast.walk(statement)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float)
        if node.value not in PLAIN_NUMBERS
    ]
    assert functions and bare == []
