"""Models that are not the paper's, beside plain cvxpy: far faster, and never much slower."""

import multiprocessing
from collections.abc import Iterator
from functools import partial

import geocache_cvx as geo
from benchmarks import by_hand
from benchmarks.forms import FORMS, random_variant
from benchmarks.literature import FURTHER
from benchmarks.measuring import Result, faster, peak_megabytes, shown, timed
from benchmarks.units import Model
from geocache_cvx.studies.literature import MODELS, network

PATIENCE = 120  # seconds that each side is given
SHORT_PATIENCE = 10  # and both sides, for each of many models
FAR_FASTER = ("secrecy", "tail_risk", "soft_hits")
SIZES = (100, 1_000, 10_000)


def _plainly(city, objective, constraints, patience: float) -> tuple[float, float | None]:
    """Plain cvxpy's time and optimum. A large model runs in a process that can be stopped."""

    def run() -> tuple[float, float | None]:
        return timed(lambda: by_hand.solved(by_hand.problem(city, objective, constraints)), 1)

    if len(city.library) < 10_000:
        return run()
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=lambda: sender.send(run()))
    child.start()
    found = receiver.recv() if receiver.poll(patience) else (patience, None)
    child.kill()
    child.join()
    return found


def _ours(city, objective, constraints=(), *, optimum, patience: float) -> tuple[float, bool]:
    """Our time, and whether our answer is proven and agrees with plain cvxpy's `optimum`."""
    asked = {"objective": objective, "constraints": list(constraints), "time_limit": patience}
    try:
        ours, best = timed(partial(geo.solve, city, **asked), 1)
    except geo.SolverFailure:
        return patience, False
    agrees = optimum is None or abs(best.objective - optimum) <= 1e-4 * max(abs(optimum), 0.1)
    return ours, best.proven and agrees


def _is_slow(theirs: float, ours: float) -> bool:
    return ours > 2 * theirs + 0.1


def literature(sizes: tuple[int, ...] = (*SIZES, 100_000)) -> Iterator[Result]:
    geo.solve(geo.example("fair"))  # so that no row pays for imports
    for model in (*MODELS, *FURTHER):
        for files in sizes:
            case = f"{model.__name__.replace('_', ' ')}, {files:,} files"
            theirs, optimum = _plainly(network(files), model, (), PATIENCE)
            ours, is_right = _ours(network(files), model, optimum=optimum, patience=PATIENCE)
            name = "plain cvxpy" if optimum is not None else "plain cvxpy, failing"
            if files == 100_000:
                yield faster(
                    case, name, theirs, ours, 20 if model.__name__ in FAR_FASTER else 10, is_right
                )
            else:
                measured = f"{shown(ours)}, {ours / theirs:.2f}x its time"
                is_met = is_right and not _is_slow(theirs, ours)
                yield Result(case, f"{name}: {shown(theirs)}", measured, "2x and 0.1 s", is_met)


def literature_millions() -> Iterator[Result]:
    for name in FAR_FASTER:
        program = "import geocache_cvx as geo; from geocache_cvx.studies.literature import *\n"
        program += f"assert geo.solve(network(10**6), objective={name}).proven"
        seconds, peak = timed(partial(peak_megabytes, program), 1)
        case = f"{name.replace('_', ' ')}, 1,000,000 files"
        yield Result(case, "", f"{shown(seconds)}, {peak:,.0f} MB", "under 4 GB", peak < 4000)


def never_slower() -> Iterator[Result]:
    """How many models take over twice plain cvxpy's time plus 0.1 s, or are not proven."""
    geo.solve(geo.example("fair"))
    for files in SIZES:
        forms = [random_variant(seed, files, files + 1) for seed in range(len(FORMS))]
        questions = {each.form: each[1:] for each in forms}
        baselines = {name: _plainly(*each, SHORT_PATIENCE) for name, each in questions.items()}
        yield _tally(f"{len(FORMS)} forms, {files:,} files", questions, baselines)


def chains(seeds: range = range(6000, 6300)) -> Iterator[Result]:
    """The same, for random chains of functions. Plain cvxpy always gets them in units of 1."""
    geo.solve(geo.example("fair"))
    for files in SIZES:
        models = {f"seed {seed}": Model(seed, files) for seed in seeds if SIZES[seed % 3] == files}
        plain = {
            name: (each.city, partial(each.written, in_units=False))
            for name, each in models.items()
        }
        baselines = {name: _plainly(*each, (), SHORT_PATIENCE) for name, each in plain.items()}
        yield _tally(f"{len(models)} chains, {files:,} files", plain, baselines)

        in_units = {name: (each.city, each.written) for name, each in models.items()}
        scaled = {
            name: (seconds, optimum and optimum * models[name].unit)
            for name, (seconds, optimum) in baselines.items()
        }
        yield _tally("the same, in random units", in_units, scaled)


def _tally(case: str, questions: dict[str, tuple], baselines: dict[str, tuple]) -> Result:
    misses, total = [], [0.0, 0.0]
    for name, question in questions.items():
        theirs, optimum = baselines[name]
        ours, is_right = _ours(*question, optimum=optimum, patience=SHORT_PATIENCE)
        total = [total[0] + theirs, total[1] + ours]
        if _is_slow(theirs, ours) or not is_right:
            remarks = ", not proven" * (not is_right) + ", cvxpy fails" * (optimum is None)
            misses.append(f"{name} ({ours / theirs:.0f}x{remarks})")
    measured = f"{shown(total[1])} in all; {len(misses)} miss: {', '.join(misses)}"
    baseline = f"plain cvxpy: {shown(total[0])} in all"
    return Result(case, baseline, measured.rstrip(": "), "2x and 0.1 s", not misses)
