"""Solve a description over a grid of its fields."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import joblib
import pandas as pd

from geocache_cvx.checking.metrics import Metric
from geocache_cvx.checking.simulate import Draws
from geocache_cvx.common import checks
from geocache_cvx.common.errors import InputError, InputWarning, PathLike
from geocache_cvx.common.progress import progress_bar
from geocache_cvx.common.text import printable
from geocache_cvx.models.description import Source, Subject, as_description
from geocache_cvx.models.own_policies import by_name, placed_by
from geocache_cvx.models.term_errors import Constraints, Term
from geocache_cvx.network.deployment import as_placement
from geocache_cvx.planning.measure import Measure
from geocache_cvx.planning.policies import (
    PLAN,
    Policies,
    checked_policies,
    chosen_policies,
    notes_on_lru,
)
from geocache_cvx.solvers.settings import SolverSettings
from geocache_cvx.stations.policy import (
    SIZING,
    Planned,
    check_sizing,
    evenly_sized,
    planned,
    warn_if_unlike,
)
from geocache_cvx.studies import columns, grid, workers
from geocache_cvx.studies.at_points import Descriptions, forget_files
from geocache_cvx.studies.fingerprints import fingerprints
from geocache_cvx.studies.simulated import Simulator
from geocache_cvx.studies.sweep_file import FIRST_RESULTS, Row, SweepFile, claimed, frame, row_of

Task = tuple[grid.Point, list[str]]  # a point, and the policies still wanted there
_ONE_AT_A_TIME = threading.Lock()  # Dask workers run threads, which cvxpy cannot bear


def sweep(
    subject: Subject | Callable[..., Subject],
    vary: Mapping[str, Iterable[Any]],
    *,
    objective: Term | None = None,
    constraints: Constraints | None = None,
    policies: Iterable[str] = ("OPT",),
    placements: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    solver: str | None = None,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    progress: bool = True,
    metrics: Mapping[str, Metric] | None = None,
    requests: int = 100_000,
    seed: int = 0,
    stations: int = 100,
) -> pd.DataFrame:
    """Solve at every combination of the values in `vary`.

    Parameters
    ----------
    subject : Deployment, Description or function
        The network; or a function that takes the fields of `vary` as keywords and returns one.
    vary : mapping of str to list
        The values of each field. For a network, fields are named as in a description:
        "library.zipf", "tier.small.coverage.radius". On real sites, "budget" or "target" sizes the
        caches as in `plan`; policies other than "PLAN" get that storage spread evenly.
    objective, constraints : optional
        A variant's terms, as for `solve`. Every policy is judged by them.
    policies : list of str, default ["OPT"]
        As for `compare`.
    placements : mapping of str to rule, optional
        Policies of your own, each a function from the deployment at a point to a placement.
    out : str or path, optional
        A CSV file to which rows are saved as they finish. A rerun does only what is missing or
        failed, and is refused if the question or its code has changed, or while another is running.
    jobs : int, optional
        The number of local processes. By default, one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, in place of `jobs`.
    solver, tolerance, time_limit : optional
        As for `solve`.
    progress : bool, default True
        Whether to show a bar on standard error.
    metrics : mapping of str to function, optional
        As for `simulate`, which then runs on every feasible row, with the same random numbers.
        With an empty mapping, it counts only what is built in.
    requests : int, default 100,000
        How many to draw for each row.
    seed, stations : optional
        As for `simulate`.

    Returns
    -------
    pandas.DataFrame
        A row for each point and policy. Its status is "failed" if there is no answer, and
        "infeasible" if the policy breaks a constraint; `reason` then says more. After that come
        `bound`, `proven`, `seconds`, and "price.", "storage.", "measure.", "variable." (for one
        number) and "constraint." (its total price), each with a name. A simulation
        adds "simulated.NAME", with ".low" and ".high" for its interval.
    """
    options = {
        "solver": solver,
        "tolerance": SolverSettings(solver, tolerance, time_limit).tolerance,
    }
    options["time_limit"] = time_limit
    descriptions, points = Descriptions.of(
        subject, vary or {}, objective, constraints, FIRST_RESULTS, apart=SIZING
    )
    if descriptions.apart and not callable(subject):
        check_sizing(as_description(subject).deployment, descriptions.apart)
    own = by_name("placements", placements)
    listed = [policies] if isinstance(policies, str) else list(policies)
    if callable(subject):  # how many tiers there are is only known at each point
        tiers = max([2, *(str(each).count("/") + 1 for each in listed)])
    else:
        tiers = len(as_description(subject).deployment.tiers)
    names = [*chosen_policies(listed, own, tiers), *own]
    if PLAN in names and len(names) > 1 and not callable(subject):
        warn_if_unlike(as_description(subject).deployment)
    if jobs is not None and scheduler is not None:
        raise InputError("give jobs or scheduler, not both")
    jobs = joblib.cpu_count() if jobs is None else checks.whole("jobs", jobs, least=1)

    draws = Draws.of(requests, seed, stations, progress=False)
    simulator = None if metrics is None else Simulator.of(metrics, draws)

    job = Job(descriptions, own, options, simulator)

    def run(tasks: list[Task]) -> workers.Finished:
        if scheduler:
            return workers.on_cluster(job, tasks, scheduler)
        return workers.locally(job, tasks, jobs)

    if out is None:
        rows = _completed(points, names, run, None, progress)
    else:
        rules = {name: fingerprints(rule, ())[0] for name, rule in own.items()}
        settings = {**options, "simulation": simulator and simulator.digest}
        with claimed(out):
            file = SweepFile(out, list(points[0]), _digests(descriptions), settings, rules)
            rows = _completed(points, names, run, file, progress)
    rows.attrs["notes"] = notes_on_lru(names)
    for note in rows.attrs["notes"] if progress else ():
        print(note, file=sys.stderr)
    return rows


def _completed(
    points: list[grid.Point],
    policies: list[str],
    run: Callable[[list[Task]], workers.Finished],
    file: SweepFile | None,
    progress: bool,
) -> pd.DataFrame:
    """A row for each point and policy. Only those that the `file` lacks are `run`."""
    fields = list(points[0])

    def key(row: Row) -> tuple[str, ...]:
        return tuple(row[name] for name in (*fields, "policy"))

    wanted = [(*map(grid.cell, point.values()), name) for point in points for name in policies]
    rows = {key(row): row for row in (file.rows if file else ())}
    for row_key in wanted:
        if row_key in rows and rows[row_key]["status"] == "failed":
            del rows[row_key]
    tasks = []
    for point in points:
        cells = tuple(map(grid.cell, point.values()))
        if missing := [name for name in policies if (*cells, name) not in rows]:
            tasks.append((point, missing))

    if file:
        file.rewrite(rows.values())
    with progress_bar("sweep", len(tasks), progress) as advance, closing(run(tasks)) as finished:
        for (point, missing), done in finished:
            done = done or [_failed(point, name, "it killed its worker") for name in missing]
            if file:
                file.append(done)
            rows |= {key(row): row for row in done}
            advance()
    forget_files()
    ordered = [rows.pop(row_key) for row_key in wanted]
    if file:
        file.rewrite([*rows.values(), *ordered])  # rows of an earlier, other grid stay
    return frame(fields, ordered)


def _digests(descriptions: Descriptions) -> list[str]:
    if isinstance(source := descriptions.source, Source):
        return fingerprints(source.document, source.data_files)
    return fingerprints([source, descriptions.terms], ())


@dataclass(frozen=True)
class Job:
    """What a worker does with a point. `own` has the user's rules; `options` are for a solve."""

    descriptions: Descriptions
    own: dict[str, Any]
    options: dict[str, Any]
    simulator: Simulator | None

    def __call__(self, task: Task) -> list[Row]:
        point, policies = task
        with _ONE_AT_A_TIME, warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # given once, when it was loaded
            try:
                description = self.descriptions.at(point)
                sizing = {name: point[name] for name in self.descriptions.apart}
                lists = cache(partial(planned, description, self.options["time_limit"], **sizing))
                if sizing:
                    description = evenly_sized(description, sizing.get("budget"), lists)
                maker = Policies(description, **self.options)
                measure = Measure(description)
            except Exception as error:
                return [_failed(point, policy, error) for policy in policies]
            rows = []
            for policy in policies:
                try:
                    rows.append(row_of(point, self._results(maker, measure, lists, policy)))
                except Exception as error:  # whatever it is, the other points should still be done
                    rows.append(_failed(point, policy, error))
            return rows

    def _results(
        self, maker: Policies, measure: Measure, plan: Callable[[], Planned], policy: str
    ) -> dict[str, Any]:
        deployment = measure.description.deployment
        started = time.perf_counter()
        results: dict[str, Any]
        if policy == PLAN:
            lists = plan()
            is_proven = lists.is_proven(self.options["tolerance"])
            results = {"status": "optimal" if is_proven else "feasible", "proven": is_proven}
            results |= {"policy": policy, "seconds": time.perf_counter() - started}
            results |= {"gap": lists.gap, "bound": lists.bound}
            results |= columns.of_placement(deployment, lists.shares, lists.score)
            return results | self._simulated(measure, lists.lists)
        if policy not in self.own:
            checked_policies([policy], len(deployment.tiers))
            b, best = maker.placed(policy)
        elif callable(given := self.own[policy]):
            b = placed_by(given, deployment)
            best = None
        else:
            b = as_placement(deployment, given)
            best = None
        results = {"policy": policy, "seconds": time.perf_counter() - started}

        if best is not None and (policy == "OPT" or not measure.description.is_variant):
            return self._simulated(measure, b) | results | columns.of_solution(deployment, best)
        score = measure.of_own(b)
        results |= {"status": "infeasible" if score.broken else "feasible", "proven": False}
        results |= columns.of_placement(deployment, b, score)
        if score.broken:
            return results | {"reason": printable(f"it breaks {' and '.join(score.broken)}")}
        return self._simulated(measure, b) | results

    def _simulated(self, measure: Measure, placement: Any) -> dict[str, Any]:
        return self.simulator.results(measure.description, placement) if self.simulator else {}


def _failed(point: grid.Point, policy: str, cause: Exception | str) -> Row:
    return row_of(point, {"policy": policy, **columns.of_failure(cause)})
