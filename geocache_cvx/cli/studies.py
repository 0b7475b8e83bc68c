"""The commands that solve many times."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import geocache_cvx as geo
from geocache_cvx.cli import options as o
from geocache_cvx.common import limits
from geocache_cvx.common.disk import csv_text, write_text
from geocache_cvx.common.errors import one_of
from geocache_cvx.common.text import counted

Vary = Annotated[
    list[str] | None,
    Option(metavar="FIELD=VALUES", help="Such as library.zipf=0.6,1 or =FROM:TO:COUNT. Repeat it."),
]
Formulations = Annotated[
    list[str] | None, Option("--formulation", help="plain, scaled or grouped.")
]


def sweep(
    vary: Vary,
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
    labels: o.Labels = None,
    requests: Annotated[
        int | None, Option(help="Simulate so many in each row. With metrics, 100,000 by default.")
    ] = None,
    seed: o.Seed = 0,
    stations: o.SceneStations = 100,
) -> None:
    """Solve over a grid of a description's fields."""
    from geocache_cvx.studies.simulated import DISAGREEMENT

    grid = _grid(vary)
    texts = o.labels_in(labels)
    subject, given = o.opened_with_terms(description, example, terms)
    o.check_outputs(subject, out, plot, terms)
    simulation: dict[str, Any] = {"metrics": given.metrics, "seed": seed, "stations": stations}
    if requests is not None:
        simulation |= {"metrics": given.metrics or {}, "requests": requests}
    rows = geo.sweep(
        subject,
        grid,
        policies=o.split(policies) or ["OPT"],
        placements=given.placements,
        out=out,
        jobs=jobs,
        scheduler=scheduler,
        solver=solver,
        tolerance=tolerance,
        time_limit=time_limit,
        **simulation,
    )
    print(
        csv_text(rows) if out is None else f"{counted(len(rows), 'row')} of this grid in {out}\n",
        end="",
    )
    if subject.deployment.law.layout is not None and (rows.policy == "OPT").any():
        from geocache_cvx.results.summary import BEST_AT_RANDOM

        o.tell(BEST_AT_RANDOM.format("OPT"))
    failed = rows[rows.status == "failed"]
    if len(failed):
        o.tell(f"{counted(len(failed), 'row')} failed; the first: {failed.reason.iloc[0]}")
    if len(failed) == len(rows):
        raise Exit(1)
    if plot is not None:
        with geo.plots.saved(plot) as ax:
            geo.plots.sweep(rows, labels=texts, ax=ax)
    if len(wrong := rows[rows.reason.str.startswith(DISAGREEMENT)]):
        o.tell(f"In {counted(len(wrong), 'row')}, {wrong.reason.iloc[0]}.")
        raise Exit(1)


def check_formula(
    terms: Annotated[Path, Option(metavar="FILE.py", help="Its `placements` name the rules.")],
    description: o.Description = None,
    example: o.Example = None,
    vary: Vary = None,
    rule: Annotated[str | None, Option(metavar="NAME", help="Check only this one.")] = None,
    tolerance: Annotated[float, Option(help="By how much a probability may be off.")] = 1e-4,
    solver: o.Solver = None,
    time_limit: o.TimeLimit = 20,
    out: Annotated[Path | None, Option(help="Write the rows as CSV.")] = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> None:
    """Judge your formula by the conditions of optimality."""
    import pandas as pd

    subject, given = o.opened_with_terms(description, example, terms)
    rules = given.placements
    o.check_outputs(subject, out, plot, terms)
    if not rules:
        raise geo.InputError(f'{terms} must define its rules, as in placements = {{"mine": rule}}')
    options: dict[str, Any] = {"tolerance": tolerance, "solver": solver, "time_limit": time_limit}
    found = {
        name: geo.check_formula(rules[name], subject, _grid(vary) or None, **options)
        for name in (rules if rule is None else [one_of("rule", rule, rules)])
    }
    rows = pd.concat({name: each.rows for name, each in found.items()}, names=["rule"])
    together = geo.FormulaCheck(rows.reset_index("rule").reset_index(drop=True))
    if out is not None:
        write_text(out, csv_text(together.rows))
    if as_json:
        o.show(together, as_json)
    elif len(found) == 1:
        o.show(next(iter(found.values())), as_json)
    else:
        print("\n\n".join(f"{name!r}:\n{each}" for name, each in found.items()))
    if plot is not None:
        from geocache_cvx.plots.style import plain_text

        with geo.plots.saved(plot) as ax:
            name = min(found, key=lambda each: found[each].ok)
            geo.plots.formula(found[name], ax=ax)
            if len(found) > 1:
                ax.set_title(plain_text(name), loc="left", fontsize="medium")
    raise Exit(0 if together.ok else 1)


def export(
    out: Annotated[Path, Option(metavar="FILE.cbf", help="The file to write.")],
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    formulation: Annotated[str, Option(help="plain, scaled or grouped.")] = "plain",
) -> None:
    """Write a convex question in the Conic Benchmark Format."""
    subject = o.opened(description, example, terms)
    o.check_outputs(subject, out, None, terms)
    geo.export(subject, out, formulation=formulation)


def benchmark(
    descriptions: Annotated[
        list[Path] | None, Argument(help="Instead of a built-in suite.")
    ] = None,
    example: o.Example = None,
    terms: o.Terms = None,
    suite: Annotated[str, Option(help="quick (two minutes) or full.")] = "quick",
    models: Annotated[
        list[str] | None, Option("--model", help="joint, reduced, tier or variant.")
    ] = None,
    formulations: Formulations = None,
    solvers: o.Solvers = None,
    tolerances: Annotated[list[float] | None, Option("--tolerance", help="Repeat it.")] = None,
    repeats: Annotated[int, Option(help="Times are the median of so many runs.")] = 3,
    time_limit: o.TimeLimit = None,
    memory_limit: Annotated[float, Option(metavar="MB", help="For each run.")] = 4096,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the rows and a report.")] = None,
    export: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write the instances as CBF. Alone, it runs nothing."),
    ] = None,
) -> None:
    """Time formulations and solvers, and judge their answers."""
    instances = {str(path): geo.load(path) for path in descriptions or ()}
    if example is not None:
        instances[example] = geo.example(example)
    choices: dict[str, Any] = {"models": o.split(models), "formulations": o.split(formulations)}
    choices |= {"solvers": o.split(solvers), "tolerances": tolerances}
    objective, constraints, rules, *_ = o.terms_in(terms)
    if export is not None:
        _export_suite(
            instances or None, suite, export, choices["formulations"], objective, constraints
        )
        if out is None:
            return
    result = geo.benchmark(
        instances or None,
        objective=objective,
        constraints=constraints,
        algorithms=rules,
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


def _export_suite(
    instances: Any, suite: str, folder: Path, formulations: list[str] | None, *terms: Any
) -> None:
    from geocache_cvx.studies.benchmark import chosen_instances
    from geocache_cvx.studies.export import export_suite
    from geocache_cvx.studies.trials import FORMULATIONS

    chosen = chosen_instances(instances, suite)
    written, refusals = export_suite(chosen, folder, formulations or FORMULATIONS, *terms)
    for refusal in refusals:
        o.tell(f"left out {refusal}")
    print(f"{counted(len(written), 'file')} in {folder}")
    if not written:
        raise Exit(1)


def _grid(vary: list[str] | None) -> dict[str, list[Any]]:
    grid = dict(map(_axis, vary or ()))
    if len(grid) < len(vary or ()):
        raise geo.InputError("--vary names a field twice; list all its values at once")
    return grid


def _axis(text: str) -> tuple[str, list[Any]]:
    """A field and its values, which are TOML values, bare words, or evenly spaced numbers."""
    field, equals, values = (part.strip() for part in text.partition("="))
    if not (field and equals and values):
        raise geo.InputError(f"--vary takes FIELD=VALUES, such as library.zipf=0.6,1, not {text!r}")
    match [o.value_in(part) for part in values.split(":")]:
        case [int() | float() as first, int() | float() as last, int() as count] if count > 1:
            limits.SWEEP_POINTS.check(count)
            steps = (first + (last - first) * step / (count - 1) for step in range(count))
            return field, [float(f"{value:.12g}") for value in steps]
    listed = o.value_in(f"[{values}]")
    return field, listed if isinstance(listed, list) else [*map(o.value_in, values.split(","))]
