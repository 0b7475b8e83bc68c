import json

import pandas as pd
import pytest

import geocache_cvx as geo
from tests.cases import command

AIMS = """
import cvxpy as cp

def first(m):
    return cp.Maximize(m.popularity @ m.hit)

def worst(m):
    return cp.Maximize(cp.min(m.hit))
"""


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "aims.py").write_text(AIMS)
    return lambda *words: command(monkeypatch, capsys, *words)


def test_sensitivity(run, tmp_path):
    status, out, _ = run("sensitivity", "--json", "--out", "rows.csv", "--plot", "bars.svg")
    rows = {row["field"]: row for row in json.loads(out)["rows"]}
    price = geo.oracles.exact(geo.example("paper").deployment).prices[0]
    assert status == 0 and rows["tier.macro.capacity"]["derivative"] == pytest.approx(price, 1e-5)
    assert rows["library.files"]["derivative"] is None
    assert pd.read_csv("rows.csv").field.tolist() == list(rows)
    assert "Zipf exponent" in (tmp_path / "bars.svg").read_text()


@pytest.mark.parametrize(
    ("second", "last"),
    [("worst", 0.283865), ("max-min", 0.283865), ("{kind = 'storage-cost', costs = 2}", 0)],
)
def test_tradeoff(run, second, last):
    words = ["--terms", "aims.py", "--second", second, "--tolerance", "0.1", "--plot", "curve.png"]
    status, out, _ = run("tradeoff", *words, "--json")
    rows = json.loads(out)["rows"]
    assert status == 0 and rows[0]["first"] == pytest.approx(0.612521, abs=1e-3)
    assert rows[-1]["second"] == pytest.approx(last, abs=2e-3)


def test_tune(run):
    status, out, _ = run("tune", "--vary", "library.zipf=0.5:1", "--max-solves", "4", "--json")
    assert status == 0 and json.loads(out)["fields"] == {"library.zipf": 1}


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["tradeoff", "--terms", "aims.py"], "--second: 'second' is no function"),
        (["tune", "--vary", "library.zipf=1"], "FIELD=LOW:HIGH"),
    ],
)
def test_bad_input(run, words, said):
    status, _, err = run(*words)
    assert status == 2 and said in err
