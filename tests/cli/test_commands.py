import json
import shlex
import subprocess
import sys
from typing import NamedTuple

import pytest

import geocache_cvx as geo
from geocache_cvx.cli import main
from geocache_cvx.descriptions import examples

PAPER = examples.text("paper")


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def geocache(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(command):
        monkeypatch.setattr(sys, "argv", ["geocache", *shlex.split(command)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Ran(stopped.value.code, *capsys.readouterr())

    return run


def test_help_does_not_import_cvxpy():
    command = [sys.executable, "-X", "importtime", "-m", "geocache_cvx", "--help"]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "simulate" in ran.stdout and "typer" in ran.stderr
    assert "cvxpy" not in ran.stderr and "pandas" not in ran.stderr


def test_solve_prints_a_summary(geocache):
    ran = geocache("solve --example paper")
    assert (ran.status, ran.err) == (0, "")
    for line in ("hit probability 0.612521", "+0.330585", "macro 1 0.1506 0 30 70"):
        assert line in " ".join(ran.out.split())


@pytest.mark.parametrize(
    ("command", "keys"),
    [
        ("solve", "status hit_probability miss_probability gap solver placement prices"),
        ("verify --solver scs", "ok checks relaxation"),
        ("compare --policy OPT,H1/OPT", "policies"),
        ("place", "lists hit_probability"),
        ("simulate --requests 1000 --seed 3", "hit_probability interval"),
    ],
)
def test_json(command, keys, geocache):
    ran = geocache(f"{command} --example paper --json")
    assert ran.status == 0
    assert json.loads(ran.out).keys() >= {"format_version", *keys.split()}


@pytest.mark.parametrize("saved", ["plan.csv", "best.json"])
def test_what_solve_saves_the_others_read(saved, geocache, write):
    write(geocache("example paper").out, "city.toml")
    assert geocache(f"solve city.toml --out {saved} --plot plan.png").status == 0
    verdict = json.loads(geocache(f"verify city.toml --placement {saved} --json").out)
    assert verdict["placement"]["feasible"] and verdict["placement"]["shortfall"] < 1e-7
    lists = geocache(f"place city.toml --placement {saved} --stations 2").out.splitlines()
    assert (lists[0], len(lists)) == ("tier,station,item", 1 + 2 * (1 + 2))


def test_replay_reads_the_second_log_like_the_first(geocache, write):
    write("who,film\n1,x\n2,x\n3,y\n", "monday.csv")
    write("who,film\n1,x\n2,new\n3,new\n4,y\n", "tuesday.csv")
    tier = '[[tier]]\nname = "a"\ncapacity = 1\ncoverage.pmf = [0, 1]'
    write(f'library = {{ path = "monday.csv", item = "film" }}\n{tier}', "city.toml")
    run = json.loads(geocache("simulate city.toml --replay tuesday.csv --requests 800 --json").out)
    assert (run["expected_hit_probability"], run["unseen"]) == pytest.approx((0.25, 0.5))


def test_sweep(geocache, tmp_path):
    vary = "--vary library.zipf=.5:1:3 --vary tier.small.name=wee,-x"
    assert geocache(f"sweep --example paper {vary} --jobs 1 --out s.csv --plot s.svg").status == 0
    rows = geo.read_sweep(tmp_path / "s.csv")
    assert rows["library.zipf"].unique().tolist() == [0.5, 0.75, 1]
    assert rows["tier.small.name"].unique().tolist() == ["wee", "-x"]
    assert ",'-x," in (tmp_path / "s.csv").read_text()


def test_names_print_as_typed_and_cannot_steer_the_terminal(geocache, write):
    write(PAPER.replace('"macro"', '"[bold]"').replace('"small"', r'"\u001b[2J"'), "city.toml")
    for command in ("solve", "verify --solver scs", "place --out lists.csv"):
        out = geocache(f"{command} city.toml").out
        assert "[bold]" in out and r"\x1b[2J" in out and "\x1b" not in out


def test_a_warning_goes_to_standard_error(geocache, write):
    write("item,views\nx,3\ny,#N/A\n", "log.csv")
    library = 'path = "log.csv"\nskip_bad_rows = true'
    write(PAPER.replace("files = 100\nzipf = 1.0", library), "city.toml")
    ran = geocache("solve city.toml --json")
    assert json.loads(ran.out)["names"] == ["x"]
    assert ran.err.startswith("warning:") and "skipped 1 bad row" in ran.err


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("solve", 2, "either a description or --example"),
        ("solve gone.toml", 2, "cannot read gone.toml"),
        ("solve --example papre", 2, "did you mean 'paper'"),
        ("solve city.toml --solver gurobi", 2, "not installed"),
        ("solve city.toml --out nowhere/best.json", 2, "no folder nowhere"),
        ("solve city.toml --out city.toml", 2, "it is an input"),
        ("solve city.toml --plot plan.doc", 2, "picture format"),
        ("solve typo.toml", 2, "typo.toml: library: unknown key 'zipff'"),
        ("sweep city.toml --vary library.zipf", 2, "FIELD=VALUES"),
        ("benchmark --suite huge", 2, "unknown suite"),
        ("solve greedy.toml", 1, "would have to give"),
    ],
)
def test_errors_are_one_message_and_an_exit_status(command, status, message, geocache, write):
    write(PAPER, "city.toml")
    write(PAPER.replace("zipf", "zipff"), "typo.toml")
    write(f'{PAPER}[[constraint]]\nkind = "hit-target"\nprobability = 0.9', "greedy.toml")
    ran = geocache(command)
    assert (ran.status, ran.out) == (status, "")
    assert ran.err.count("error:") == 1 and message in ran.err


def test_an_infeasible_placement_exits_with_1(geocache, write):
    write("item,macro,small\n1,1,0\n2,1,0\n", "plan.csv")
    ran = geocache("verify --example paper --placement plan.csv --solver clarabel")
    assert ran.status == 1 and "not feasible" in ran.out


@pytest.mark.slow
def test_verbose_shows_the_rounds_beside_clean_json():
    command = [
        sys.executable,
        "-m",
        "geocache_cvx",
        "solve",
        "--example",
        "fair",
        "--json",
        "--verbose",
    ]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    assert ran.stderr.count("relative gap") == len(json.loads(ran.stdout)["attempts"])
