"""Design variables as results, and results in a notebook."""

import shutil
import subprocess
from html.parser import HTMLParser

import cvxpy as cp
import numpy as np
import pytest

import geocache_cvx as geo
from tests.cases import PAPER, deployment, zipf

CITY = deployment(zipf(0.8, 30), [2.5], [4])
AWKWARD = r"<script>$x_1$ & 50% \b{"


def promised(m):
    level = cp.Variable(name="level")
    m.report("miss", m.miss)
    return [cp.Maximize(level + m.popularity @ m.hit), m.hit >= level]


def test_kept_constraints_have_cvxpy_s_dual_values():
    kept = []

    def constraints(b, miss):
        kept[:] = [miss[20:23] <= 0.6, b[0] == 0.3, 1e6 * b[1] <= 2e5]
        return list(kept)

    b = cp.Variable(30, bounds=[0, 1])
    miss = cp.exp(-2.5 * b)
    loss = cp.Minimize(CITY.library.popularity @ miss)
    cp.Problem(loss, [cp.sum(b) <= 4, *constraints(b, miss)]).solve("CLARABEL")
    known = [each.dual_value for each in kept]
    geo.solve(CITY, constraints=[lambda m: constraints(m.placement[0], m.miss)], tolerance=1e-9)
    for constraint, value in zip(kept, known, strict=True):
        np.testing.assert_allclose(constraint.dual_value, value, 2e-3)


def test_a_report_for_each_file_is_saved(tmp_path):
    best = geo.solve(CITY, objective=promised)
    np.testing.assert_allclose(best.measures["miss"], np.exp(-2.5 * best.placement[0]))
    best.save(tmp_path / "best.json")
    assert geo.Solution.load(tmp_path / "best.json") == best
    assert "level" in str(best)


def test_a_sweep_has_variables_and_prices_and_plots_them():
    options = {"objective": promised, "constraints": {"cap": lambda m: m.placement <= 0.2}}
    rows = geo.sweep(CITY, {"tier.a.capacity": [3, 4]}, jobs=1, progress=False, **options)
    best = geo.solve(CITY, **options)
    assert rows["variable.level"][1] == pytest.approx(best.variables["level"])
    assert rows["constraint.cap"][1] == pytest.approx(best.constraints["cap"].price.sum())
    np.testing.assert_allclose(rows["measure.miss"], rows.miss_probability)
    (line,) = geo.plots.sweep(rows, x="variable.level", y="constraint.cap").lines
    np.testing.assert_array_equal(line.get_xydata(), rows[["variable.level", "constraint.cap"]])


def test_the_literature_s_baselines():
    ranked = geo.compare(PAPER, policies=["UC", "MPC", "H1"])
    np.testing.assert_allclose(ranked.placements["UC"], [[0.01] * 100, [0.02] * 100])
    np.testing.assert_array_equal(ranked.placements["MPC"], ranked.placements["H1"])


class Page(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(result._repr_mimebundle_()["text/html"])

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_a_name_stays_text_in_a_notebook():
    city = geo.Deployment(CITY.library, [geo.Tier(AWKWARD, 4, geo.Poisson(mean=2))])
    best = geo.solve(city)
    for result in (city, best, geo.compare(city, placements={AWKWARD: best.placement})):
        page = Page(result)
        assert "table" in page.tags and "script" not in page.tags and AWKWARD in page.text


def test_latex_states_the_problem():
    text = geo.latex(CITY, objective=lambda m: cp.Maximize(m.popularity @ cp.log(m.hit)))
    assert r"\text{maximise}\quad & \sum_{j=1}^{30} a_{j}\,\log(1 - m_{j})" in text
    assert r"\sum_{j=1}^{30} b_{j} \le 4" in text and r"m_{j} = e^{-2.5\,b_{j}}" in text
    assert geo.Description(CITY)._repr_mimebundle_()["text/latex"] == geo.latex(CITY)


def test_latex_does_not_round_to_1():
    assert "0.9999999" in geo.latex(CITY, constraints=[lambda m: m.hit[0] >= 0.9999999])


def test_latex_gives_long_data_a_symbol():
    costs = np.random.default_rng(0).uniform(1, 2, 30)
    text = geo.latex(CITY, constraints=[lambda m: costs @ m.placement[0] <= 3])
    assert r"c_{j}\,b_{j} \le 3" in text and f"{costs[0]:.4f}"[:-1] not in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles_whatever_the_names(tmp_path):
    city = geo.Deployment(CITY.library, [geo.Tier(AWKWARD + "é日", 4, geo.Sinr(-6))])
    body = geo.latex(city, objective=promised, constraints={AWKWARD: geo.terms.HitTarget(0.1)})
    head = r"\documentclass{article}\usepackage{amsmath}\begin{document}"
    (tmp_path / "model.tex").write_text(head + body + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "model.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
