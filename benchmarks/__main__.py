"""`python -m benchmarks [NAME ...]` measures the rows of docs/benchmarks.md, against targets."""

import sys

from benchmarks import (
    accuracy,
    beside_cvxpy,
    beside_release,
    folders,
    formulas,
    functions,
    reading,
    replays,
    simulating,
    solving,
    stations,
    studies,
    variants,
)

CASES = [solving.poisson, solving.millions, solving.other_laws, solving.sweeps]
CASES += [
    reading.logs,
    reading.formats,
    reading.sites,
    folders.small_logs,
    accuracy.random_deployments,
    accuracy.high_degrees,
]
CASES += [accuracy.interference, solving.interference_at_scale]
CASES += [variants.plain_functions, variants.built_in_terms, variants.bounds]
CASES += [variants.random_units, variants.random_edges, stations.plans, replays.backtests]
CASES += [beside_cvxpy.literature, beside_cvxpy.literature_millions, beside_cvxpy.never_slower]
CASES += [beside_cvxpy.chains]
CASES += [formulas.printed_models, formulas.random_formulas, formulas.edge_formulas]
CASES += [functions.special_functions, functions.random_functions]
CASES += [simulating.metrics, studies.sensitivities]
CASES += [beside_release.proof_checks, replays.short_lives]
ONLY_BY_NAME = [beside_release.release, beside_release.release_millions]  # they need an older cvxpy


def main(names: list[str]) -> None:
    by_name = {case.__name__: case for case in (*CASES, *ONLY_BY_NAME)}
    if not set(names) <= set(by_name):
        sys.exit(f"choose from {', '.join(by_name)}")
    print("| Case | Baseline | Measured | Target | Met |\n|---|---|---|---|---|")
    for name in names or [case.__name__ for case in CASES]:
        for *cells, met in by_name[name]():
            print(f"| {' | '.join(cells)} | {'yes' if met else 'NO'} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
