"""The commands that solve many times."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import geocache_cvx as geo
from geocache_cvx.cli import options as o
from geocache_cvx.common import limits
from geocache_cvx.common.disk import csv_text
from geocache_cvx.common.text import counted


def sweep(
    vary: Annotated[
        list[str],
        Option(
            metavar="FIELD=VALUES", help="Such as library.zipf=0.6,1 or =FROM:TO:COUNT. Repeat it."
        ),
    ],
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    policies: o.Policies = None,
    out: Annotated[
        Path | None, Option(help="A CSV that grows as rows finish; a rerun resumes.")
    ] = None,
    jobs: Annotated[int | None, Option(help="Local processes. By default, one per core.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    solver: o.Solver = None,
    tolerance: o.Tolerance = 1e-6,
    time_limit: o.TimeLimit = None,
    plot: o.Plot = None,
) -> None:
    """Solve over a grid of a description's fields."""
    grid = dict(map(_axis, vary))
    if len(grid) < len(vary):
        raise geo.InputError("--vary names a field twice; list all its values at once")
    question = o.opened(description, example, terms)
    o.check_outputs(question, out, plot, terms)
    rows = geo.sweep(
        question,
        grid,
        policies=o.split(policies) or ["OPT"],
        out=out,
        jobs=jobs,
        scheduler=scheduler,
        solver=solver,
        tolerance=tolerance,
        time_limit=time_limit,
    )
    print(
        csv_text(rows) if out is None else f"{counted(len(rows), 'row')} of this grid in {out}\n",
        end="",
    )
    failed = rows[rows.status == "failed"]
    if len(failed):
        o.tell(f"{counted(len(failed), 'row')} failed; the first: {failed.reason.iloc[0]}")
    if len(failed) == len(rows):
        raise Exit(1)
    if plot is not None:
        with geo.plots.saved(plot) as ax:
            geo.plots.sweep(rows, ax=ax)


def benchmark(
    descriptions: Annotated[
        list[Path] | None, Argument(help="Instead of a built-in suite.")
    ] = None,
    example: o.Example = None,
    terms: o.Terms = None,
    suite: Annotated[str, Option(help="quick (about a minute) or full.")] = "quick",
    models: Annotated[
        list[str] | None, Option("--model", help="joint, reduced, tier or variant.")
    ] = None,
    formulations: Annotated[
        list[str] | None, Option("--formulation", help="plain, scaled or grouped.")
    ] = None,
    solvers: o.Solvers = None,
    tolerances: Annotated[list[float] | None, Option("--tolerance", help="Repeat it.")] = None,
    repeats: Annotated[int, Option(help="Times are the median of so many runs.")] = 3,
    time_limit: o.TimeLimit = None,
    memory_limit: Annotated[float, Option(metavar="MB", help="For each run.")] = 4096,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the rows and a report.")] = None,
) -> None:
    """Time formulations and solvers, and judge their answers."""
    instances = {str(path): geo.load(path) for path in descriptions or ()}
    if example is not None:
        instances[example] = geo.example(example)
    choices: dict[str, Any] = {"models": o.split(models), "formulations": o.split(formulations)}
    choices |= {"solvers": o.split(solvers), "tolerances": tolerances}
    objective, constraints = o.terms_in(terms)
    result = geo.benchmark(
        instances or None,
        objective=objective,
        constraints=constraints,
        suite=suite,
        repeats=repeats,
        time_limit=time_limit,
        memory_limit=memory_limit,
        out=out,
        **{name: chosen for name, chosen in choices.items() if chosen},
    )
    print(result)
    if out is not None:
        o.tell(f"The report is {out / 'report.md'}")


def _axis(text: str) -> tuple[str, list[Any]]:
    """A field and its values, which are TOML values, bare words, or evenly spaced numbers."""
    field, equals, values = (part.strip() for part in text.partition("="))
    if not (field and equals and values):
        raise geo.InputError(f"--vary takes FIELD=VALUES, such as library.zipf=0.6,1, not {text!r}")
    match [_value(part) for part in values.split(":")]:
        case [int() | float() as first, int() | float() as last, int() as count] if count > 1:
            limits.SWEEP_POINTS.check(count)
            steps = (first + (last - first) * step / (count - 1) for step in range(count))
            return field, [float(f"{value:.12g}") for value in steps]
    listed = _value(f"[{values}]")
    return field, listed if isinstance(listed, list) else [*map(_value, values.split(","))]


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        pass
    try:
        return float(text)  # TOML has no .5 or 5.
    except ValueError:
        return text.strip()
