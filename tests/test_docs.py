"""Every example in the README and the docs runs as written, and prints what it shows."""

import re
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import geocache_cvx as geo
from geocache_cvx.cli import main
from geocache_cvx.common import limits

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = ("cookbook.md",)
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def steady(output):
    """The words of `output`, less the rounding noise, timings and counts that vary by machine."""
    output = re.sub(r"\S*\de[-+]\d+", "0", output)  # which elsewhere may be exactly 0
    output = re.sub(r"(?<=%) +[\d.]+$|\d+ groups", "", output, flags=re.MULTILINE)
    return output.split()


def printed_by(command, capsys, monkeypatch):
    command, _, target = command.partition(" > ")
    monkeypatch.setattr(sys, "argv", shlex.split(command))
    with pytest.raises(SystemExit, match=r"^0$"):
        main()
    output = capsys.readouterr().out
    if target:
        Path(target).write_text(output)
    return "" if target else output


def marked(page):
    return pytest.param(page, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES), id=page.name)


@pytest.mark.parametrize("page", [*map(marked, PAGES)])
def test_examples(page, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, title, body in BLOCK.findall(page.read_text()):
        if title:
            Path(title).write_text(body)
        if language == "toml":
            assert geo.solve(geo.load(title)).hit_probability > 0
        elif language == "python":
            exec(body, names)
            capsys.readouterr()
            plt.close("all")
        elif language == "console":
            for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", body, re.MULTILINE):
                assert steady(printed_by(command, capsys, monkeypatch)) == steady(shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert (
            not anchor
            or f"# {anchor.replace('-', ' ')}\n"
            in target.read_text().lower().replace("?", "").replace("-", " ")
        )


def test_every_public_name_and_limit_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    for name in [*geo.__all__, *geo.terms.__all__, *geo.plots.__all__]:
        assert re.search(rf"[`.]{name}\b", text), name
    assert all(getattr(geo, name) for name in geo.__all__)
    for limit in vars(limits).values():
        assert not isinstance(limit, limits.Limit) or f"| {limit.most:,} | {limit.what} |" in text
