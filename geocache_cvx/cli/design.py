"""The commands that ask what the optimum depends on."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import geocache_cvx as geo
from geocache_cvx.cli import options as o
from geocache_cvx.common.disk import FORMAT_VERSION, csv_text, write_text
from geocache_cvx.common.errors import located
from geocache_cvx.common.tables import Table, as_text
from geocache_cvx.common.text import counted, figure, printable

if TYPE_CHECKING:
    import pandas as pd

    from geocache_cvx.descriptions.terms_file import TermsFile
    from geocache_cvx.models.term_errors import Term

Rows = Annotated[Path | None, Option("--out", help="Write the rows as CSV.")]
_AIM = "A function in --terms, a built-in kind such as miss, or its TOML table."


def sensitivity(
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    solver: o.Solver = None,
    tolerance: o.Tolerance = 1e-6,
    time_limit: o.TimeLimit = None,
    out: Rows = None,
    plot: o.Plot = None,
    labels: o.Labels = None,
    as_json: o.Json = False,
) -> None:
    """Rank a description's numbers by their effect on the optimum."""
    texts = o.labels_in(labels)
    subject = o.opened(description, example, terms)
    o.check_outputs(subject, out, plot, terms)
    slopes = geo.sensitivity(subject, solver=solver, tolerance=tolerance, time_limit=time_limit)
    rows = slopes.reset_index()
    if out is not None:
        write_text(out, csv_text(rows))
    notes = [f"{field}: {note}" for field, note in slopes.note.items() if note]
    _show(rows, ["field", "value", "derivative", "elasticity"], notes, as_json)
    if plot is not None:
        with geo.plots.saved(plot) as ax:
            geo.plots.sensitivity(slopes, labels=texts, ax=ax)


def tradeoff(
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    first: Annotated[str, Option(metavar="OBJECTIVE", help=_AIM)] = "first",
    second: Annotated[str, Option(metavar="OBJECTIVE", help="The same.")] = "second",
    tolerance: Annotated[float, Option(help="The band's width, as a share of each range.")] = 1e-3,
    max_solves: Annotated[int, Option(help="Add no point after so many solves.")] = 200,
    solver: o.Solver = None,
    time_limit: o.TimeLimit = None,
    out: Rows = None,
    plot: o.Plot = None,
    labels: o.Labels = None,
    as_json: o.Json = False,
) -> None:
    """Trace what one objective costs in another."""
    texts = o.labels_in(labels)
    subject, given = o.opened_with_terms(description, example, terms, (first, second))
    o.check_outputs(subject, out, plot, terms)
    with located("--first"):
        one = _objective(first, given, subject)
    with located("--second"):
        other = _objective(second, given, subject)
    limits: dict[str, Any] = {"max_solves": max_solves, "time_limit": time_limit}
    rows = geo.tradeoff(subject, one, other, tolerance=tolerance, solver=solver, **limits)
    if out is not None:
        write_text(out, csv_text(rows))
    solves = counted(rows.attrs["solves"], "solve")
    note = f"After {solves}, nothing beats these lines by over {rows.gap.max():.1e} of each range."
    _show(rows, ["first", "second", "gap"], [note], as_json)
    if plot is not None:
        with geo.plots.saved(plot) as ax:
            geo.plots.tradeoff(rows, labels=texts, ax=ax)


def tune(
    vary: Annotated[list[str], Option(metavar="FIELD=LOW:HIGH", help="A range. Repeat it.")],
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    max_solves: Annotated[int, Option(help="Stop after so many solves.")] = 500,
    solver: o.Solver = None,
    tolerance: o.Tolerance = 1e-6,
    time_limit: o.TimeLimit = None,
    out: Rows = None,
    as_json: o.Json = False,
) -> None:
    """Search for the best values of a few fields."""
    ranges = dict(map(_range, vary))
    if len(ranges) < len(vary):
        raise geo.InputError("--vary names a field twice")
    subject = o.opened(description, example, terms)
    o.check_outputs(subject, out, None, terms)
    limits: dict[str, Any] = {"max_solves": max_solves, "time_limit": time_limit}
    found = geo.tune(subject, ranges, solver=solver, tolerance=tolerance, **limits)
    if out is not None:
        write_text(out, csv_text(found.rows))
    o.show(found, as_json)


def _range(text: str) -> tuple[str, tuple[float, float]]:
    field, _, ends = text.partition("=")
    match [o.value_in(end) for end in ends.split(":")]:
        case [int() | float() as low, int() | float() as high]:
            return field.strip(), (low, high)
    raise geo.InputError(f"--vary takes FIELD=LOW:HIGH, such as library.zipf=0.6:1, not {text!r}")


def _objective(text: str, given: "TermsFile", subject: "geo.Description") -> "Term":
    from geocache_cvx.descriptions.builder import Builder
    from geocache_cvx.descriptions.terms import OBJECTIVES, Terms

    if text in given.wanted:
        return given.wanted[text]
    table = {"kind": text} if text in OBJECTIVES else o.value_in(text)
    if not isinstance(table, dict):
        kinds = ", ".join(OBJECTIVES)
        raise geo.InputError(f"{text!r} is no function in --terms, and none of {kinds}")
    objective = Terms(Builder(Path()), subject.deployment).objective(table)
    assert objective is not None
    return objective


def _show(rows: "pd.DataFrame", shown: list[str], notes: list[str], as_json: bool) -> None:
    if as_json:
        records = rows.replace([float("inf"), float("-inf"), float("nan")], None)
        print(json.dumps({"format_version": FORMAT_VERSION, "rows": records.to_dict("records")}))
        return
    cells = [[_cell(value) for value in row] for row in rows[shown].itertuples(index=False)]
    sides = "".join("<" if column == "field" else ">" for column in shown)
    print(as_text([Table([shown, *cells], sides), "\n".join(map(printable, notes))]))


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return value
    return figure(value) if value == value else "-"
