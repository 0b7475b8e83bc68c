"""The convex models on this checkout and on the last release, side by side.

`python -m benchmarks.beside_release FAMILY FILES [NAME ...]` prints a line of JSON for each model,
from whichever copy of the package comes first on the path.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cvxpy as cp

import geocache_cvx as geo
from benchmarks import variants
from benchmarks.forms import FORMS, random_variant
from benchmarks.literature import FURTHER
from benchmarks.measuring import Result, shown, timed, within
from geocache_cvx.studies.literature import MODELS, network

RELEASE = "dcf9f63"
PATIENCE = 60  # seconds for one model
STEADY = 1.0  # a solve of so many seconds is not repeated
CHECKING = 0.25  # of a solve's time, at the most
TIED = ("soft_hits", "smoothness")  # the two models that do not split by file
ROOT = Path(__file__).parent.parent


def models(family: str, files: int) -> Iterator[tuple[str, dict]]:
    """Each model's name, and its arguments for `solve`."""
    if family == "literature":
        for model in MODELS + FURTHER:
            yield model.__name__, {"subject": network(files), "objective": model}
    elif family == "forms":
        for seed in range(len(FORMS)):
            name, city, objective, constraints = random_variant(seed, files, files + 1)
            yield name, {"subject": city, "objective": objective, "constraints": constraints}
    elif family == "plain":
        yield "paper", {"subject": variants.city(files)[0]}
        for name in variants.OPTIMA:
            yield name, variants.row(name, files)
    else:
        city = variants.city(files)[0]
        for name, ((objective, constraints), _) in variants.built_in(files).items():
            yield name, {"subject": city, "objective": objective, "constraints": constraints}


def measured(arguments: dict) -> dict:
    """The quickest of up to three solves."""
    seconds = []
    while len(seconds) < 3 and sum(seconds) < STEADY:
        started = time.perf_counter()
        try:
            best = geo.solve(**arguments, time_limit=PATIENCE)
        except geo.SolverFailure:
            return {"seconds": time.perf_counter() - started, "value": None, "proven": False}
        seconds.append(time.perf_counter() - started)
    value = best.miss_probability if best.objective is None else best.objective
    return {"seconds": min(seconds), "value": value, "proven": best.proven, "by": best.strategy}


def on_both(family: str, files: int, *names: str) -> Iterator[tuple[str, dict, dict]]:
    """Each model's name, and its record on the release and on this checkout."""
    if not cp.__version__.startswith(("1.8.", "1.9.")):
        sys.exit(f"the release {RELEASE} needs cvxpy 1.8 or 1.9, and this is {cp.__version__}")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "geocache_cvx"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        theirs = _records(folder, family, files, names)
    ours = _records(str(ROOT), family, files, names)
    for old, new in zip(theirs, ours, strict=True):
        yield old["name"], old, new


def _records(package: str, family: str, files: int, names: tuple[str, ...]) -> list[dict]:
    printed = subprocess.check_output(
        [sys.executable, "-P", "-m", __spec__.name, family, str(files), *names],
        env=os.environ | {"PYTHONPATH": os.pathsep.join([package, str(ROOT)])},
        text=True,
    )
    return [json.loads(line) for line in printed.splitlines()]


def _row(name: str, files: int, old: dict, new: dict) -> Result:
    """No proof may be lost, no value may change, and no model may take twice the time."""
    agrees = not old["proven"] or abs(new["value"] - old["value"]) <= 2e-6 * abs(old["value"])
    baseline = f"the release{'' if old['proven'] else ', unproven'}: {shown(old['seconds'])}"
    is_met = new["proven"] and agrees and new["seconds"] <= 2 * old["seconds"] + 0.1
    measure = f"{shown(new['seconds'])}, by {new.get('by')}"
    return Result(f"{name}, {files:,} files", baseline, measure, "2x + 0.1 s", is_met)


def release(files: int = 100_000) -> Iterator[Result]:
    rows = [*on_both("literature", files), *on_both("forms", files)]
    yield from (_row(name, files, old, new) for name, old, new in rows)
    split = [(old, new) for name, old, new in rows if name not in TIED]
    seconds = (sum(pair[side]["seconds"] for pair in split) for side in (0, 1))
    is_proven = all(new["proven"] for _, new in split)
    yield within(f"the {len(split)} that split by file", "the release", *seconds, 0.25, is_proven)
    yield from (_row(name, files, old, new) for name, old, new in on_both("terms", files))


def release_millions(files: int = 1_000_000) -> Iterator[Result]:
    yield from (_row(name, files, old, new) for name, old, new in on_both("plain", files))
    settled = "Miss", "Delay", "AlphaFair(2)", "MaxMin", "StorageCost", "HitFloor", "Budget"
    for name, old, new in on_both("terms", files, *settled, "Pinned", "Barred", "HitTarget"):
        yield _row(name, files, old, new)


def proof_checks(files: int = 100_000) -> Iterator[Result]:
    """What `check_proof` costs beside the solves of the same models."""
    seconds = {}
    for name, arguments in (*models("literature", files), *models("forms", files)):
        solving, best = timed(partial(geo.solve, **arguments, time_limit=PATIENCE), 1)
        checking, found = timed(partial(geo.check_proof, solution=best, **arguments), 1)
        assert found.proven == best.proven
        seconds[name] = solving, checking
    worst = max(seconds, key=lambda name: seconds[name][1] / seconds[name][0])
    sums = map(sum, zip(*seconds.values(), strict=True))
    yield within(f"checking {len(seconds)} proofs", "their solves", *sums, CHECKING, True)
    yield within(f"the costliest, {worst}", "its solve", *seconds[worst], CHECKING, True)


if __name__ == "__main__":
    chosen_family, count, *chosen = sys.argv[1:]
    for model_name, model in models(chosen_family, int(count)):
        if model_name in chosen or not chosen:
            print(json.dumps({"name": model_name, **measured(model)}), flush=True)
