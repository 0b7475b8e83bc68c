"""Exported files, read by the format's specification and solved by Clarabel without cvxpy."""

import gzip

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import geocache_cvx as geo
from tests.cases import PAPER, deployment, helped, zipf

CITY = deployment(zipf(0.8, 12), [3, 1], [2, 3])
ORDER = ["VER", "POWCONES", "OBJSENSE", "VAR", "PSDCON", "CON"]
ORDER += ["OBJACOORD", "OBJBCOORD", "ACOORD", "BCOORD", "HCOORD", "DCOORD"]


def read(text):
    """Each block's lines after its keyword, as words."""
    lines = "\n".join(line for line in text.splitlines() if not line.startswith("#"))
    blocks = [
        [line.split() for line in block.strip().splitlines()] for block in lines.split("\n\n")
    ]
    found = {block[0][0]: block[1:] for block in blocks}
    assert list(found) == [keyword for keyword in ORDER if keyword in found]
    for keyword in (each for each in found if each.endswith("COORD") and each != "OBJBCOORD"):
        count, *entries = found[keyword]
        assert int(count[0]) == len({tuple(entry[:-1]) for entry in entries}) == len(entries)
    return found


def optimum(found):
    """The optimum, the variables, and the kinds of cone."""
    columns, rows = int(found["VAR"][0][0]), int(found["CON"][0][0])
    c, a, b = np.zeros(columns), np.zeros((rows, columns)), np.zeros(rows)
    for target, keyword in ((c, "OBJACOORD"), (a, "ACOORD"), (b, "BCOORD")):
        for *place, value in found.get(keyword, [])[1:]:
            target[tuple(map(int, place))] = float(value)
    weights = np.array(found.get("POWCONES", [0])[1:], float).reshape(-1, 3)[:, 1:]
    plain = {
        "L=": clarabel.ZeroConeT,
        "L+": clarabel.NonnegativeConeT,
        "Q": clarabel.SecondOrderConeT,
    }
    cones, order, kinds = [], [], set()
    for name, size in found["CON"][1:]:
        own = list(range(len(order), len(order) + int(size)))
        order += own[::-1] if name == "EXP" else own
        kinds.add(name.split(":")[-1])
        if name in plain:
            cones.append(plain[name](int(size)))
        elif name == "EXP":
            cones.append(clarabel.ExponentialConeT())
        else:
            first, second = weights[int(name[1:].split(":")[0])]
            cones.append(clarabel.PowerConeT(first / (first + second)))
    a, b = a[order], b[order]
    for number, (side,) in enumerate(found.get("PSDCON", [])[1:]):
        square = np.zeros((int(side), int(side), columns + 1))
        for which, column, i, j, value in found["HCOORD"][1:]:
            square[int(i), int(j), int(column)] += float(value) * (int(which) == number)
        for which, i, j, value in found.get("DCOORD", [])[1:]:
            square[int(i), int(j), -1] += float(value) * (int(which) == number)
        i, j = np.tril_indices(int(side))
        listed = square[i, j] * np.where(i == j, 1, np.sqrt(2))[:, None]
        a, b = np.vstack([a, listed[:, :-1]]), np.append(b, listed[:, -1])
        cones.append(clarabel.PSDTriangleConeT(int(side)))
        kinds.add("PSD")
    sense = 1 if found["OBJSENSE"] == [["MIN"]] else -1
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    nothing = sparse.csc_matrix((columns, columns))
    x = (
        clarabel.DefaultSolver(nothing, sense * c, sparse.csc_matrix(-a), b, cones, settings)
        .solve()
        .x
    )
    return c @ x + float(found.get("OBJBCOORD", [[0]])[0][0]), np.array(x), kinds


def spread(m):
    rows = m.placement[:, :3]
    matrix = cp.bmat([[rows[0, 0], rows[1, 1], 0.2], [rows[1, 1], 1, 0], [0.2, 0, rows[0, 2]]])
    return cp.Minimize(m.total_miss + 0.3 * cp.lambda_max(matrix))


QUESTIONS = {
    "EXP": geo.Description(CITY),
    "L=": geo.Description(CITY, geo.terms.AlphaFair(1), [lambda m: m.storage[1] == 2.5]),
    "Q": geo.Description(deployment(zipf(0.8, 12), [geo.Pmf([0.1, 0.2, 0.3, 0.4])], [3])),
    "POW": geo.Description(
        CITY, lambda m: cp.Maximize(cp.power(m.popularity @ m.hit, 1 / np.pi) + 2)
    ),
    "PSD": geo.Description(CITY, spread),
    "L+": geo.Description(helped(zipf(1, 12), 2, 2, [2, 12])),
}


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["plain", "scaled", "grouped"])
@pytest.mark.parametrize("kind", QUESTIONS)
def test_each_kind_of_cone_gives_our_optimum(kind, formulation, tmp_path):
    geo.export(QUESTIONS[kind], tmp_path / "model.cbf", formulation=formulation)
    value, _, kinds = optimum(read((tmp_path / "model.cbf").read_text()))
    best = geo.solve(QUESTIONS[kind])
    assert kind in kinds
    assert value == pytest.approx(best.objective or best.miss_probability, rel=2e-6)


def test_a_comment_says_where_the_placement_is(tmp_path):
    geo.export(PAPER, tmp_path / "model.cbf.gz")
    text = gzip.decompress((tmp_path / "model.cbf.gz").read_bytes()).decode()
    first = int(text.split("x[")[1].split()[0])
    b = optimum(read(text))[1][first : first + 200].reshape(100, 2).T
    assert geo.hit_probability(PAPER, b) == pytest.approx(0.612521, abs=1e-6)


def test_equal_files_share_their_variables(tmp_path):
    city = deployment(np.repeat([5, 2, 1], 400), [2], [100])
    geo.export(city, tmp_path / "model.cbf", formulation="grouped")
    found = read((tmp_path / "model.cbf").read_text())
    assert int(found["VAR"][0][0]) < 20
    assert optimum(found)[0] == pytest.approx(geo.oracles.exact(city).miss_probability, rel=1e-6)


def test_what_has_no_conic_form_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(geo.NotConvexError, match="not convex"):
        geo.export(helped(zipf(1, 12), 2, 2, [2, 3]), tmp_path / "model.cbf")
    for formulation in ("plain", "scaled"):
        with pytest.raises(geo.InputError, match="known by its tangents"):
            geo.export(
                CITY, tmp_path / "model.cbf", objective=geo.terms.Coded(), formulation=formulation
            )
    assert not list(tmp_path.iterdir())
