"""The stations' problem as a cvxpy model that users can hold and extend."""

from collections.abc import Iterable

import cvxpy as cp
import numpy as np
from scipy import sparse

from geocache_cvx.common import limits
from geocache_cvx.common.errors import InfeasibleError, InputError, SolverFailure
from geocache_cvx.models.description import Subject, as_description
from geocache_cvx.models.term_errors import Constraints
from geocache_cvx.network.lists import ByStation, as_lists
from geocache_cvx.solvers.settings import COMPILER
from geocache_cvx.stations.task import BARRED, PINNED, Task

_EXACT = 1e-9  # a relative gap
_FRACTION = 1e-5  # a share further from 0 or 1 is no solver's noise


class StationModel:
    """Maximise sum_j a_j sum_r w_r min(1, sum_(s in r) x_sj), within every station's capacity.

    It has a variable for every station and file, so it suits small networks. As a linear program it
    cross-checks the bound of `plan`; with whole files it gives the exact optimum.

    Parameters
    ----------
    subject : Deployment or Description
        A network of real sites.
    constraints : list of terms, optional
        `Pinned` and `Barred` terms.
    whole_files : bool, default False
        Whether each x is 0 or 1, which needs a mixed-integer solver.

    Attributes
    ----------
    stored : cvxpy.Variable
        x, stations x files.
    stations : list of (tier, name)
        What each row of `stored` is.
    hit : cvxpy.Expression
        The hit probability; by byte if the objective is `Miss(by="byte")`.
    problem : cvxpy.Problem
        The model. To extend it, make a new problem from its objective and constraints.
    """

    def __init__(
        self, subject: Subject, *, constraints: Constraints | None = None, whole_files: bool = False
    ) -> None:
        self._task = task = Task.of(as_description(subject, None, constraints), "StationModel")
        regions = task.regions
        rules = task.rules[task.tier_of]
        self.stations = task.labels
        limits.MODEL.check(sum(regions.covers.shape) * len(task.sizes), "use plan, or fewer files")
        self.stored = x = cp.Variable(rules.shape, name="stored", boolean=whole_files)
        self.hit = regions.weights @ cp.minimum(regions.covers.astype(float) @ x, 1) @ task.demand
        held = [x >= (rules == PINNED), x <= (rules != BARRED), x @ task.sizes <= task.capacities]
        self.problem = cp.Problem(cp.Maximize(self.hit), held)

    def solve(
        self, *, constraints: Iterable[cp.Constraint] = (), time_limit: float | None = None
    ) -> float:
        """Solve with HiGHS, and leave the answer in `stored`.

        Parameters
        ----------
        constraints : list of cvxpy constraints, optional
            More linear constraints on `stored`, for this solve.
        time_limit : float, optional
            Seconds.

        Returns
        -------
        float
            The best hit probability, recomputed from `stored`.

        Raises
        ------
        InfeasibleError, SolverFailure
            If the constraints conflict, or the solver stops short of the optimum.
        """
        scale = len(self._task.regions.weights) * len(self._task.sizes)  # to bring costs near 1
        problem = cp.Problem(
            cp.Maximize(scale * self.hit), [*self.problem.constraints, *constraints]
        )
        options = {"mip_rel_gap": _EXACT} if problem.is_mixed_integer() else {"method": "highs-ipm"}
        limit = {"time_limit": time_limit} if time_limit else {}
        try:
            problem.solve(cp.SCIPY, canon_backend=COMPILER, scipy_options=options | limit)
        except cp.SolverError as error:
            raise SolverFailure(f"HiGHS gave no optimum: {error}") from None
        if problem.status == cp.INFEASIBLE:
            raise InfeasibleError("no lists meet these constraints together")
        if problem.status != cp.OPTIMAL:
            raise SolverFailure(f"HiGHS stopped short of the optimum: {problem.status}")
        return float(self.hit.value)

    def read_lists(self) -> ByStation:
        """The lists that `stored` holds after a solve with whole files."""
        if (x := self.stored.value) is None or np.abs(x - x.round()).max() > _FRACTION:
            raise InputError("the model holds no whole files; solve it with whole_files=True")
        return as_lists(sparse.csr_array(x > 0.5), self.stations, self._task.deployment.library)
