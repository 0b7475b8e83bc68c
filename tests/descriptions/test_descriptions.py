import json
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import geocache_cvx as geo
from geocache_cvx import terms
from geocache_cvx.descriptions import examples
from geocache_cvx.descriptions.terms import KINDS
from tests.cases import deployment, helped, jointly, zipf

LIBRARY = "[library]\npopularity = [5, 3, 2]\n"
A, B = '[[tier]]\nname = "a"\ncapacity = 1\n', '[[tier]]\nname = "b"\ncapacity = 2\n'
BASE = f"{LIBRARY}{A}coverage.mean = 2\n{B}coverage.mean = 1\n"
CITY = deployment([5, 3, 2], [2, 1], [1, 2])
BEFORE = [[0, 0, 1], [0, 1, 1]]
VARIANTS = {
    'kind = "miss"\nby = "byte"': terms.Miss(by="byte"),
    'kind = "delay"\ncosts = { b = 1, a = 2 }\norigin = 9': terms.Delay({"b": 1, "a": 2}, origin=9),
    'kind = "alpha-fair"\nalpha = 2': terms.AlphaFair(2),
    'kind = "max-min"': terms.MaxMin(),
    'kind = "change-cost"\nprevious = "old.csv"\nweight = 0.05\n[[objective]]\nkind = "miss"': (
        0.05 * terms.ChangeCost(BEFORE) + terms.Miss()
    ),
    'kind = "scenarios"\npopularities = [[1, 1, 8], { zipf = 2, files = 3 }]': (
        terms.Scenarios([[1, 1, 8], zipf(2, 3)])
    ),
    'kind = "l1-ball"\nradius = 0.3': terms.L1Ball(0.3),
    'kind = "user-classes"\nclasses = [{ name = "far", coverage.a.mean = 0.1 }]': (
        terms.UserClasses([terms.UserClass("far", coverage={"a": geo.Poisson(mean=0.1)})])
    ),
    'kind = "storage-cost"\ncosts = 0.3\n[[objective]]\nkind = "miss"': (
        terms.StorageCost(0.3) + terms.Miss()
    ),
    'kind = "coded"': terms.Coded(),
    'kind = "hit-floor"\nfiles = [3]\nprobability = 0.9': terms.HitFloor([2], 0.9),
    'kind = "hit-target"\nprobability = 0.5': terms.HitTarget(0.5),
    'kind = "pinned"\ntier = "a"\nfiles = ["3"]': terms.Pinned(0, [2]),
    'kind = "barred"\ntier = "a"\nfiles = ["1"]': terms.Barred(0, [0]),
    'kind = "change-limit"\nprevious = "old.csv"\nlimit = 0.1': terms.ChangeLimit(
        BEFORE, limit=0.1
    ),
    'kind = "budget"\ncosts = { a = 3, b = 1 }\nlimit = 2': terms.Budget({"a": 3, "b": 1}, limit=2),
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"format_version = 1\n{BASE}", CITY),
        (json.dumps(tomllib.loads(BASE)), CITY),
        (BASE.replace("\n", "\r\n").encode("utf-16"), CITY),
        (BASE.encode("utf-8-sig"), CITY),
        (
            f"[library]\nfiles = 1e2\nzipf = 1\nsnr = 10\nseed = 4\n{A}coverage.pmf = [0.5, 0.5]",
            deployment(zipf(1, 100).perturbed(snr=10, seed=4), [geo.Pmf([0.5, 0.5])], [1]),
        ),
        (
            f'{LIBRARY}[coverage]\nmodel = "m-or-none"\nhelpers = 3\n{A}coverage.mean = 2\n{B}',
            helped([5, 3, 2], 2, 3, [1, 2]),
        ),
        (
            f'{LIBRARY}{A}{B}[coverage]\nmodel = "table"\nrows=[{{counts=[1,0],probability=1}}]',
            jointly([5, 3, 2], geo.Table([[1, 0]], [1]), [1, 2]),
        ),
    ],
)
def test_a_description_builds_what_python_would(text, expected, write):
    assert geo.load(write(text, "city.toml")).deployment == expected


def test_paths_are_relative_to_the_description(write):
    write("film;n\nx;3\ny;1\n", "log.csv")
    write("x,y,radio\n0,0,LTE\n5,0,GSM\n", "masts.csv")
    write("x,y,people\n1,1,3\n99,99,1\n", "users.csv")
    text = f"""library = {{ path = "log.csv", item = "film", count = "n" }}
        coverage = {{ model = "sites", crs = "local", users = {{path="users.csv", weight=3}} }}
        {A}coverage = {{ sites = "masts.csv", radius = 10, where.radio = "LTE" }}"""
    assert geo.solve(geo.load(write(text, "city.toml"))).hit_probability == pytest.approx(0.75**2)


@pytest.mark.parametrize("table", VARIANTS)
def test_a_variant_in_toml_is_the_one_in_python(table, write):
    write("item,a,b\n2,0,1\n3,1,1\n", "old.csv")
    term = VARIANTS[table]
    role = "objective" if isinstance(term, terms.Objective) else "constraint"
    question = {"objective": term} if role == "objective" else {"constraints": [term]}
    described = geo.solve(geo.load(write(f"{BASE}[[{role}]]\n{table}", "city.toml")))
    assert described.objective == pytest.approx(geo.solve(CITY, **question).objective, rel=1e-7)


def test_every_kind_is_covered_above():
    assert {table.split('"')[1] for table in VARIANTS} == set(KINDS)


@pytest.mark.slow
@pytest.mark.parametrize("name", examples.names())
def test_the_examples_solve(name):
    assert 0.3 < geo.solve(geo.example(name)).hit_probability < 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("capacity = 2", "capcity = 2", "tier 'b': unknown key 'capcity'; did you mean 'capacity'"),
        ("capacity = 2", "capacity = -2", "tier 'b': capacity must not be negative"),
        ("capacity = 2", 'capacity = "2"', "tier 'b': capacity must be a number"),
        ("mean = 1", "maen = 1", "tier 'b': coverage: unknown key 'maen'; did you mean 'mean'"),
        ("mean = 1", "mean = 1\ncoverage.pmf = [1]", "mean does not go with pmf"),
        ('"b"', '"a"', "duplicate tier name 'a'"),
        ("[5, 3, 2]", "[5, nan]", r"library: popularity\[1\] must be a finite number"),
        ("[5, 3, 2]", "[5, true]", r"library: popularity"),
        ("popularity = [5, 3, 2]", 'path = "gone.csv"', "library: cannot read .*gone.csv"),
        ("popularity = [5, 3, 2]", "files = 1000000000\nzipf = 1", "past the limit"),
        ("popularity = [5, 3, 2]", "files = 5", "give files and zipf"),
        ("[library]", "format_version = 2\n[library]", "upgrade"),
        ("[library]", "[library", "not valid TOML.*line 1"),
        ('"b"', "\u201cb\u201d", "curly quotes"),
        ("[library]", '[objective]\nkind = "fair"\n[library]', "objective: unknown kind 'fair'"),
        ("[library]", '[objective]\nkind = "l1-ball"\n[library]', "objective: radius is missing"),
        pytest.param("[5, 3, 2]", "[" * 5000 + "]" * 5000, "nesting", id="deep"),
        pytest.param("[5, 3, 2]", "[" * 50 + "]" * 50, "nesting", id="nested"),
    ],
)
def test_a_mistake_names_its_place_and_cause(old, new, message, write):
    with pytest.raises(geo.InputError, match=f"city.toml: .*{message}"):
        geo.load(write(BASE.replace(old, new), "city.toml"))


def test_a_repeated_json_key_is_refused(write):
    with pytest.raises(geo.InputError, match="'library' is repeated"):
        geo.load(write('{"library": 1, "library": 2}', "city.json"))


def leaves(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from leaves(value)


ODD = [
    None,
    True,
    -1,
    0,
    0.5,
    1e308,
    10**400,
    np.nan,
    "",
    "a",
    "\0",
    [],
    [[]],
    ["a"],
    [1],
    {},
    {"a": 1},
]


@pytest.mark.slow
@settings(max_examples=300)
@given(st.sampled_from(list(VARIANTS)), st.integers(0, 999), st.sampled_from(ODD))
def test_any_value_anywhere_gives_an_answer_or_our_error(tmp_path_factory, table, at, value):
    folder = tmp_path_factory.getbasetemp()
    role = "objective" if isinstance(VARIANTS[table], terms.Objective) else "constraint"
    document = tomllib.loads(f"{BASE}[[{role}]]\n{table}")
    node, key = (places := list(leaves(document)))[-at % len(places)]
    node[key] = value
    (folder / "old.csv").write_text("item,a,b\n3,1,1\n")
    (folder / "odd.json").write_text(json.dumps(document))
    try:
        assert 0 <= geo.solve(geo.load(folder / "odd.json"), time_limit=0.3).hit_probability <= 1
    except geo.GeocacheError as error:
        assert str(error)
