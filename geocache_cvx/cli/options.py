"""The options and the ways of speaking that commands share."""

import json
import logging
import sys
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import geocache_cvx as geo
from geocache_cvx.common.disk import check_writable
from geocache_cvx.common.folders import files_of
from geocache_cvx.common.text import printable

if TYPE_CHECKING:
    from geocache_cvx.descriptions.terms_file import TermsFile

Description = Annotated[Path | None, Argument(help="A TOML or JSON description.")]
Example = Annotated[str | None, Option(metavar="NAME", help="A built-in description instead.")]
Terms = Annotated[
    Path | None,
    Option(metavar="FILE.py", help="Run this file, and use its terms, rules and metrics."),
]
Solver = Annotated[str | None, Option(help="clarabel, ecos or scs. By default, each in turn.")]
Solvers = Annotated[
    list[str] | None, Option("--solver", help="Repeat it, or use commas. By default, all three.")
]
Tolerance = Annotated[float, Option(help="The relative gap that counts as optimal.")]
TimeLimit = Annotated[float | None, Option(metavar="SECONDS", help="For each solve.")]
Policies = Annotated[
    list[str] | None,
    Option("--policy", help="OPT, PAPER, LOA, H1, H2, H3, UC, MPC, LRU, PLAN, or a mix: OPT/H1."),
]
Placement = Annotated[
    Path | None, Option(help="A placement table or a saved solution, instead of the best.")
]
PlacementOrLists = Annotated[
    Path | None,
    Option("--placement", "--lists", help="Your own placement, solution or stations' lists."),
]
Seed = Annotated[int, Option(help="The same seed gives the same draws.")]
SceneStations = Annotated[int, Option(help="How many of each tier a metric sees: the nearest.")]
Plot = Annotated[Path | None, Option(help="Write a picture: PNG, SVG or PDF.")]
Labels = Annotated[
    list[str] | None,
    Option("--label", metavar="NAME=TEXT", help="In the picture, call a policy or a field so."),
]
Json = Annotated[bool, Option("--json", help="Print JSON instead of a summary.")]


def _log_rounds(wanted: bool) -> None:
    if wanted:
        logging.basicConfig(format="%(relativeCreated)8.0f ms  %(message)s", stream=sys.stderr)
        logging.getLogger("geocache_cvx").setLevel(logging.INFO)


Verbose = Annotated[
    bool, Option("--verbose", "-v", callback=_log_rounds, help="Show each round of the search.")
]


def opened(path: Path | None, example: str | None, terms: Path | None) -> "geo.Description":
    return opened_with_terms(path, example, terms)[0]


def opened_with_terms(
    path: Path | None, example: str | None, terms: Path | None, wanted: Collection[str] = ()
) -> tuple["geo.Description", "TermsFile"]:
    from geocache_cvx.models.description import as_description

    if (path is None) == (example is None):
        raise geo.InputError(
            "give either a description or --example NAME; `geocache example` lists them"
        )
    subject = geo.example(str(example)) if path is None else geo.load(path)
    given = terms_in(terms, wanted)
    return as_description(subject, given.objective, given.constraints), given


def terms_in(path: Path | None, wanted: Collection[str] = ()) -> "TermsFile":
    from geocache_cvx.descriptions.terms_file import TermsFile, read_terms

    return TermsFile(None, {}, {}) if path is None else read_terms(path, wanted)


def labels_in(given: list[str] | None) -> dict[str, str]:
    pairs = [text.partition("=") for text in given or ()]
    for name, equals, _ in pairs:
        if not equals:
            raise geo.InputError(f"--label takes NAME=TEXT, such as OPT=Optimal, not {name!r}")
    return {name.strip(): text for name, _, text in pairs}


def check_outputs(
    description: "geo.Description | None", out: Path | None, plot: Path | None, *inputs: Path | None
) -> None:
    """Refuse a bad destination before the work, not after it. `inputs` must not be overwritten."""
    source = description and description.source
    own = [Path(source.name), *source.data_files] if source else []
    for written in filter(None, (out, plot)):
        check_writable(written)
        named = (Path(file) for path in filter(None, (*own, *inputs)) for file in files_of(path))
        read = (path for path in named if path.is_file())
        if written.exists() and any(map(written.samefile, read)):
            raise geo.InputError(f"cannot write {written}: it is an input of this command")
    if plot is not None:
        geo.plots.check_picture(plot)
        if out is not None and out.resolve() == plot.resolve():
            raise geo.InputError(f"--out and --plot are both {out}")


def split(given: list[str] | None) -> list[str] | None:
    return [part.strip() for each in given for part in each.split(",")] if given else None


def value_in(text: str) -> Any:
    """A TOML value, or else a bare word."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        pass
    try:
        return float(text)  # TOML has no .5 or 5.
    except ValueError:
        return text.strip()


def show(result: Any, as_json: bool) -> None:
    print(json.dumps(result.to_dict()) if as_json else result)


def tell(message: str) -> None:
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr)
