"""The built-in descriptions. Each file's first line says what it shows."""

from importlib.resources import files

from geocache_cvx.common.errors import one_of


def names() -> list[str]:
    found = (entry.name for entry in files(__name__).iterdir())
    return sorted(name.removesuffix(".toml") for name in found if name.endswith(".toml"))


def text(name: str) -> str:
    return (files(__name__) / f"{one_of('example', name, names())}.toml").read_text("utf-8")
