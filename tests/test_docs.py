"""Every example in the README and the docs runs as written, and prints what it shows."""

import re
import shlex
import sys
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import geocache_cvx as geo
from geocache_cvx.cli import main
from geocache_cvx.common import limits

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK_PAGES = ("README.md", "proofs.md")
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
SMALL = re.compile(r"-?\d(?:\.\d+)?e[-+]\d+")
FIGURE = re.compile(r"-?\d+(?:\.\d+)?")
NOISE = 1e-9  # two figures below it differ by rounding, and either may be exactly 0
SPREAD = 10  # a gap moves by up to this factor between machines and solvers' versions


def steady(output):
    """The words of `output`, less the timings, the counts that vary, and figures such as 1e-8."""
    output = re.sub(r"(?<=%) +[\d.]+$|\d+ groups", "", output, flags=re.MULTILINE)
    output = re.sub(r"(?<=\(clarabel)[^)]*", "", output)  # which method answered
    return ["#" if word == "0" else word for word in SMALL.sub("#", output).split()]


def differ_in_the_last_digit(*words):
    """By one, in a figure of three digits or more. A search may end a hair to either side."""
    if not all(FIGURE.fullmatch(word or "") for word in words):
        return False
    one, other = map(Decimal, words)
    return abs(one - other) <= Decimal(1).scaleb(other.as_tuple().exponent) <= abs(other) / 100


def assert_shows(shown, printed):
    for word, shown_word in zip_longest(steady(printed), steady(shown)):
        assert word == shown_word or differ_in_the_last_digit(word, shown_word), printed
    if "proven optimal" in shown or "Proven." in shown:
        return  # the gap may then be anything under the tolerance
    for figures in zip(SMALL.findall(shown), SMALL.findall(printed), strict=True):
        low, high = sorted(max(abs(float(each)), NOISE) for each in figures)
        assert high <= SPREAD * low, figures


def test_a_wrong_figure_on_a_page_would_be_noticed():
    assert_shows("gap 3.0e-08, error 2e-16", "gap 4.1e-08, error 0e+00")
    assert_shows("260 files at 0.5024", "261 files at 0.5023")
    for shown, printed in [("3.0e-08", "3.0e-06"), ("0.5024", "0.5026"), ("2 tiers", "3 tiers")]:
        with pytest.raises(AssertionError):
            assert_shows(shown, printed)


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
    return pytest.param(
        page, marks=[pytest.mark.slow] * (page.name not in QUICK_PAGES), id=page.name
    )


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
                assert_shows(shown, printed_by(command, capsys, monkeypatch))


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
