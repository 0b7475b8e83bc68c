"""`help()` explains every public parameter, and its examples run."""

import doctest
import inspect
import re

import pytest

import geocache_cvx as geo


def public():
    for module in (geo, geo.terms, geo.oracles, geo.plots):
        for name in module.__all__:
            if not inspect.ismodule(thing := getattr(module, name)):
                yield thing
                methods = (
                    inspect.getmembers(thing, inspect.isroutine) if inspect.isclass(thing) else ()
                )
                yield from (
                    method
                    for name, method in methods
                    if name[0] != "_"
                    and callable(method)
                    and str(getattr(method, "__module__", "")).startswith("geocache")
                )


PUBLIC = {f"{thing.__module__}.{thing.__qualname__}": thing for thing in public()}
for handed in geo.Variables, geo.Scene:  # users are handed one, and never make it
    del PUBLIC[f"{handed.__module__}.{handed.__qualname__}"]


def test_every_public_parameter_is_documented():
    missing = []
    for name, thing in PUBLIC.items():
        text = inspect.getdoc(thing) or ""
        entries = re.findall(r"^([\w*, ]+?)(?: : .*)?\n    \S", text, re.MULTILINE)
        explained = {word for entry in entries for word in re.findall(r"\w+", entry)}
        is_bare = inspect.isclass(thing) and not inspect.isfunction(thing.__init__)
        parameters = [] if is_bare else inspect.signature(thing).parameters
        missing += [
            f"{name}({each})"
            for each in parameters
            if each not in {"self", *explained} and each[0] != "_"
        ]
        missing += [name] * (not text)
    assert not missing


@pytest.mark.parametrize(
    "name", [name for name, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")]
)
def test_the_example_runs(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"geo": geo}, name, None, 0)
    assert not doctest.DocTestRunner().run(example).failed
