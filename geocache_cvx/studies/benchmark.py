"""Instances x models x formulations x solvers x tolerances, judged by the oracles."""

import itertools
import platform
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress
from datetime import date
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from statistics import median
from typing import Any

import joblib
import numpy as np
import pandas as pd
import psutil

from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError, PathLike, located, one_of
from geocache_cvx.common.progress import progress_bar
from geocache_cvx.common.text import printable
from geocache_cvx.models.description import Description, Subject, as_description
from geocache_cvx.models.own_policies import Policy, by_name
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.network.deployment import slots
from geocache_cvx.solvers.backends import backend_named, installed
from geocache_cvx.solvers.settings import SolverSettings
from geocache_cvx.studies.report import COLUMNS, UNJUDGED, Benchmark, prepared_folder
from geocache_cvx.studies.suites import SUITES, Instance, instances_of
from geocache_cvx.studies.trials import ALGORITHM, FORMULATIONS, MODELS, Problem, Trial
from geocache_cvx.studies.variant_trials import VariantJudge, VariantProblem
from geocache_cvx.studies.watchdog import Watchdog

STEADY = 0.25  # a run of so many seconds is not repeated


def benchmark(
    instances: Mapping[str, Subject] | Iterable[Subject] | None = None,
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    algorithms: Mapping[str, Policy] | None = None,
    suite: str = "quick",
    models: Iterable[str] = MODELS,
    formulations: Iterable[str] = FORMULATIONS,
    solvers: Iterable[str] | None = None,
    tolerances: Iterable[float] = (1e-6,),
    repeats: int = 3,
    time_limit: float | None = None,
    memory_limit: float = 4096,
    out: PathLike | None = None,
    progress: bool = True,
) -> Benchmark:
    """Time every combination of instance, model, formulation, solver and tolerance.

    An answer is right if its constraints hold and it is within the tolerance of the closed form, or
    for a variant of the proven bound, whatever the solver says. One that is as good as the best
    found, where that is not proven, is "unjudged".

    Parameters
    ----------
    instances : mapping of str to network, or list of networks, optional
        Deployments or descriptions of your own. By default, those of the `suite`.
    objective, constraints : optional
        A variant's terms, as for `solve`, to put on every instance.
    algorithms : mapping of str to rule, optional
        Your own, each a function from a deployment to a placement. They are timed and judged as
        solvers are, under the formulation "algorithm". With `solvers=[]`, only they are run.
    suite : {"quick", "full"}, default "quick"
        The built-in instances.
    models : list of str, optional
        Of "joint", "reduced", "tier" and "variant". By default, all that apply.
    formulations : list of str, optional
        Of "plain" (as typed into cvxpy), "scaled" and "grouped". By default, all that apply: a
        variant that is not convex has only the last.
    solvers : list of str, optional
        By default, those of Clarabel, ECOS and SCS that are installed.
    tolerances : list of float, default [1e-6]
        What a right answer must meet, relatively.
    repeats : int, default 3
        Times are the median of so many runs.
    time_limit : float, optional
        The seconds after which a run is killed. By default, the suite's, or 30.
    memory_limit : float, default 4096
        The megabytes after which a run is killed.
    out : str or path, optional
        A folder for the rows and a report.
    progress : bool, default True
        Whether to show a bar on standard error.

    Returns
    -------
    Benchmark
    """
    built_in = SUITES[one_of("suite", suite, SUITES)]
    chosen = chosen_instances(instances, suite)
    if time_limit is None:
        time_limit = built_in.time_limit if instances is None else 30
    settings: dict[str, Any] = {
        "repeats": checks.whole("repeats", repeats, least=1),
        "time_limit": checks.positive("time_limit", time_limit),
        "memory_limit": checks.positive("memory_limit", memory_limit),
    }
    names = [
        backend_named(name).name for name in _listed(installed() if solvers is None else solvers)
    ]
    forms = [one_of("formulation", name, FORMULATIONS) for name in _listed(formulations)]
    kinds = [one_of("model", name, MODELS) for name in _listed(models)]
    aims = [SolverSettings(None, tolerance, None).tolerance for tolerance in _listed(tolerances)]
    rules = by_name("algorithms", algorithms)
    if not all(map(callable, rules.values())):
        raise InputError(
            "each of the algorithms must be a function from a deployment to a placement"
        )

    runs = []
    for instance in chosen if aims else ():
        with located(instance.name):
            description = as_description(instance.subject, objective, constraints)
            whole, judge = _whole_problem(description, min(aims))
            its_forms = [
                each for each in forms if isinstance(judge, Problem) or judge.can_run(each)
            ]
        for problem in _problems(instance, whole, kinds):
            ways = itertools.product(its_forms, names, aims)
            its_judge = problem if isinstance(problem, Problem) else judge
            runs += [(instance, Trial(problem, *way), its_judge) for way in ways]
        for (name, rule), aim in itertools.product(rules.items(), aims):
            runs.append((instance, Trial(whole, ALGORITHM, name, aim, rule), judge))
    if not runs:
        raise InputError(
            'there is nothing to run; "joint" and "reduced" need Poisson tiers, and a variant that '
            'is not convex has only the formulation "grouped"'
        )
    if out is not None:
        prepared_folder(out)

    rows = []
    with (
        closing(Watchdog(time_limit, memory_limit)) as watchdog,
        progress_bar("benchmark", len(runs), progress) as advance,
    ):
        for run in runs:
            rows.append(_row(*run, watchdog, repeats))
            advance()
    result = Benchmark(
        pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS), settings, _machine(names)
    )
    if out is not None:
        result.save(out)
    return result


def chosen_instances(instances: Any, suite: str) -> list[Instance]:
    """The user's own, or else those of the `suite`."""
    if instances is None:
        return list(instances_of(SUITES[one_of("suite", suite, SUITES)]))
    if not isinstance(instances, Mapping):
        instances = {f"instance {n}": each for n, each in enumerate(_listed(instances), start=1)}
    return [Instance(str(name), "own", subject) for name, subject in instances.items()]


def _whole_problem(
    description: Description, tolerance: float
) -> tuple[Problem | VariantProblem, Problem | VariantJudge]:
    """The `description` itself, with its judge."""
    if description.is_variant:
        return VariantProblem(description), VariantJudge(description, tolerance)
    slots(description.deployment)
    return (problem := Problem(description.deployment, "joint")), problem


def _problems(
    instance: Instance, whole: Problem | VariantProblem, models: list[str]
) -> Iterator[Problem | VariantProblem]:
    """Those of `models` that apply to `instance`."""
    if isinstance(whole, VariantProblem):
        if "variant" in models or (instance.family == "own" and "joint" in models):
            yield whole
        return
    is_poisson = whole.deployment.law.poisson_means is not None
    for model in models:
        if model == "tier" or (model != "variant" and is_poisson):
            yield whole if model == "joint" else Problem(whole.deployment, model)


def _row(
    instance: Instance,
    trial: Trial,
    judge: Problem | VariantJudge,
    watchdog: Watchdog,
    repeats: int,
) -> dict[str, Any]:
    tiers, files = as_description(instance.subject).deployment.shape
    row = {"instance": instance.name, "family": instance.family, "files": files, "tiers": tiers}
    row |= {"model": trial.problem.model, **vars(trial), "status": "", "wrongly_optimal": False}
    first = watchdog.run(trial)
    row |= {
        "peak_megabytes": first.megabytes,
        "outcome": first.outcome,
        "reason": printable(first.reason),
    }
    if (answer := first.answer) is None:
        return row
    answers = [answer]
    if answer.build_seconds + answer.solve_seconds < STEADY:
        answers += [watchdog.run(trial).answer or answer for _ in range(repeats - 1)]
    row |= {
        "status": answer.status,
        "build_seconds": median(each.build_seconds for each in answers),
        "solve_seconds": median(each.solve_seconds for each in answers),
        "iterations": answer.iterations,
    }
    if answer.values is None or not np.isfinite(answer.values).all():
        return row | {"outcome": "crash", "reason": f"the solver gave no values: {answer.status}"}
    violation, most, least = judge.judged(answer.values)
    row |= {"violation": violation, "error": most}
    if max(violation, most) <= trial.tolerance:
        return row | {"outcome": "right"}
    if max(violation, least) <= trial.tolerance:
        return row | {"outcome": UNJUDGED, "reason": "no optimum was proven to judge it by"}
    return row | {"outcome": "wrong", "wrongly_optimal": answer.status == "optimal"}


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _machine(solvers: list[str]) -> dict[str, str]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name\t: ")[1].split("\n")[0]
    facts = {
        "date": date.today().isoformat(),
        "processor": f"{processor}, {joblib.cpu_count()} cores",
        "memory": f"{psutil.virtual_memory().total / 2**30:.0f} GB",
        "system": platform.system(),
        "python": platform.python_version(),
    }
    for package in ("geocache_cvx", "cvxpy", "numpy", "scipy", *solvers):
        with suppress(PackageNotFoundError):
            facts[package] = version(package)
    return facts
