"""The commands that answer one question about one description."""

import json
import zipfile
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import geocache_cvx as geo
from geocache_cvx.cli import options as o
from geocache_cvx.common.disk import csv_text
from geocache_cvx.common.errors import one_of
from geocache_cvx.common.tables import as_text

PICTURES = ("placement", "convergence", "coverage")


def solve(
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    solver: o.Solver = None,
    method: Annotated[str, Option(help="conic, or analytic for the closed forms.")] = "conic",
    tolerance: o.Tolerance = 1e-6,
    time_limit: o.TimeLimit = None,
    grouping: Annotated[bool, Option(help="Let like files share a variable.")] = True,
    out: Annotated[
        Path | None, Option(help="Save the solution or, as .csv, its placement table.")
    ] = None,
    plot: o.Plot = None,
    plot_kind: Annotated[str, Option(help="placement, convergence or coverage.")] = "placement",
    as_json: o.Json = False,
    verbose: o.Verbose = False,
) -> None:
    """Find the best placement, with a proven gap."""
    subject = o.opened(description, example, terms)
    o.check_outputs(subject, out, plot, terms)
    one_of("plot kind", plot_kind, PICTURES)
    how: dict[str, Any] = {"method": method, "solver": solver, "grouping": grouping}
    best = geo.solve(subject, tolerance=tolerance, time_limit=time_limit, **how)
    if out is not None:
        (best.save_placement if out.suffix.lower() == ".csv" else best.save)(out)
    print(json.dumps(best.to_dict()) if as_json else _summary(subject, best))
    if plot is not None:
        shown = {"placement": (subject, best), "convergence": (best,), "coverage": (subject,)}
        with geo.plots.saved(plot) as ax:
            getattr(geo.plots, plot_kind)(*shown[plot_kind], ax=ax)


def check_proof(
    files: Annotated[
        list[Path],
        Argument(
            metavar="[DESCRIPTION] SOLUTION",
            help="The question, and what solve --out saved. Or a proof file alone.",
        ),
    ],
    example: o.Example = None,
    terms: o.Terms = None,
    tolerance: o.Tolerance = 1e-6,
    out: Annotated[
        Path | None, Option(help="Save the proof as a file that stands alone, such as proof.npz.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Check a saved solution's proof, without a solver."""
    from geocache_cvx.checking.proof import check_proof_file

    *descriptions, saved = files
    if not (descriptions or example or terms) and (
        saved.suffix == ".npz" or zipfile.is_zipfile(saved)
    ):
        o.check_outputs(None, out, None, saved)
        found = check_proof_file(saved, tolerance)
    elif len(descriptions) != (example is None):
        raise geo.InputError(
            "give a description or --example NAME, and then a saved solution; or a proof file alone"
        )
    else:
        subject = o.opened(descriptions[0] if descriptions else None, example, terms)
        o.check_outputs(subject, out, None, terms, saved)
        found = geo.check_proof(subject, geo.Solution.load(saved), tolerance=tolerance)
    o.show(found, as_json)
    if out is not None:
        found.save(out)
    raise Exit(0 if found.proven else 1)


def verify(
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    placement: o.PlacementOrLists = None,
    solvers: o.Solvers = None,
    tolerance: o.Tolerance = 1e-6,
    time_limit: o.TimeLimit = 20,
    as_json: o.Json = False,
    verbose: o.Verbose = False,
) -> None:
    """Check every model on every solver against the closed forms."""
    subject = o.opened(description, example, terms)
    verdict = geo.verify(
        subject,
        placement=_given(placement, subject, lists=True),
        solvers=o.split(solvers),
        tolerance=tolerance,
        time_limit=time_limit,
    )
    o.show(verdict, as_json)
    raise Exit(0 if verdict.ok else 1)


def compare(
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    policies: o.Policies = None,
    placements: Annotated[
        list[Path] | None, Option("--placement", help="Rank your own placement too. Repeat it.")
    ] = None,
    solver: o.Solver = None,
    tolerance: o.Tolerance = 1e-6,
    time_limit: o.TimeLimit = None,
    plot: o.Plot = None,
    labels: o.Labels = None,
    as_json: o.Json = False,
    verbose: o.Verbose = False,
) -> None:
    """Rank the optimum, the paper's heuristics, LRU and your own rules."""
    subject, given = o.opened_with_terms(description, example, terms)
    rules = given.placements
    texts = o.labels_in(labels)
    o.check_outputs(subject, None, plot, terms, *(placements or ()))
    ranking = geo.compare(
        subject,
        policies=o.split(policies),
        placements=rules | {str(path): _given(path, subject) for path in placements or ()},
        solver=solver,
        tolerance=tolerance,
        time_limit=time_limit,
    )
    o.show(ranking, as_json)
    if plot is not None:
        with geo.plots.saved(plot) as ax:
            geo.plots.comparison(ranking, labels=texts, ax=ax)


def place(
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    placement: o.Placement = None,
    stations: Annotated[int | None, Option(help="Per tier, without real sites: 10.")] = None,
    seed: o.Seed = 0,
    out: Annotated[Path | None, Option(help="Write the CSV here, and print a summary.")] = None,
    plot: Annotated[Path | None, Option(help="Write a map of the real sites.")] = None,
    as_json: o.Json = False,
) -> None:
    """List the files that each station stores, as CSV."""
    subject = o.opened(description, example, terms)
    o.check_outputs(subject, out, plot, terms, placement)
    caches = geo.place(subject, _given(placement, subject), stations=stations, seed=seed)
    if out is not None:
        caches.save(out)
    if out is not None or as_json:
        o.show(caches, as_json)
    else:
        print(csv_text(caches.to_frame()), end="")
        o.tell(str(caches))
    if subject.deployment.law.layout is not None:
        o.tell("These lists are drawn at random. `geocache plan` chooses better ones.")
    if subject.deployment.library.sizes is not None:
        o.tell("Files differ in size, so a capacity holds on average, not at every station.")
    if plot is not None:
        with geo.plots.saved(plot) as ax:
            geo.plots.coverage(subject, ax=ax)


def simulate(
    description: o.Description = None,
    example: o.Example = None,
    terms: o.Terms = None,
    placement: o.PlacementOrLists = None,
    requests: Annotated[int, Option(help="How many to draw.")] = 400_000,
    seed: o.Seed = 0,
    replay: Annotated[Path | None, Option(help="Draw requests from this second log.")] = None,
    as_json: o.Json = False,
    stations: o.SceneStations = 100,
) -> None:
    """Check the hit probability, and your own metrics, by Monte Carlo."""
    from geocache_cvx.reading.own_log import read_like

    subject, own = o.opened_with_terms(description, example, terms)
    log = None if replay is None else read_like(subject, replay)
    given = _given(placement, subject, lists=True)
    draws: dict[str, Any] = {"requests": requests, "seed": seed, "stations": stations}
    run = geo.simulate(subject, given, replay=log, metrics=own.metrics, **draws)
    o.show(run, as_json)
    if any(run.metrics[name].disagrees for name in own.metrics or ()):
        raise Exit(1)


def fit(
    description: o.Description = None, example: o.Example = None, as_json: o.Json = False
) -> None:
    """See whether Poisson, Ginibre or Thomas describes your real sites best."""
    o.show(geo.fit(o.opened(description, example, None)), as_json)


def _given(path: Path | None, subject: "geo.Description", *, lists: bool = False) -> Any:
    from geocache_cvx.reading.placements import read_placement_or_lists

    read = read_placement_or_lists if lists else geo.read_placement
    return None if path is None else read(path, subject.deployment)


def _summary(subject: "geo.Description", best: "geo.Solution") -> str:
    from geocache_cvx.network.measured import beside_poisson
    from geocache_cvx.planning.policies import top_files_hit_probability
    from geocache_cvx.results.summary import summary

    deployment = subject.deployment
    extra = []
    if not subject.is_variant:
        top = top_files_hit_probability(deployment)
        gain = round(best.hit_probability - top, 6) + 0.0
        extra.append(("gain over the top files", f"{gain:+.6f} (storing those gives {top:.6f})"))
    if deployment.library.origin:
        extra.append(("library", str(deployment.library)))
    parts = summary(best, extra)
    if deployment.law.layout is not None:
        parts.append(beside_poisson(deployment.law, deployment.tier_names))
    return as_text(parts)
