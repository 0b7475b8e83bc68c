"""The public names. Each is listed here and nowhere else."""

from . import oracles as oracles, plots as plots, terms as terms
from .checking.compare import Comparison as Comparison, compare as compare
from .checking.formula import FormulaCheck as FormulaCheck
from .checking.proof import ProofCheck as ProofCheck, check_proof as check_proof
from .checking.scene import Scene as Scene
from .checking.simulate import simulate as simulate
from .checking.simulation import Simulation as Simulation
from .checking.verification import Verification as Verification
from .checking.verify import verify as verify
from .common.errors import (
    GeocacheError as GeocacheError,
    InfeasibleError as InfeasibleError,
    InputError as InputError,
    InputWarning as InputWarning,
    NotConvexError as NotConvexError,
    SolverFailure as SolverFailure,
)
from .descriptions.loading import example as example, load as load
from .models.description import Description as Description
from .models.function import function as function
from .models.marking import nonconvex as nonconvex
from .models.models import (
    JointModel as JointModel,
    ReducedModel as ReducedModel,
    TierModel as TierModel,
)
from .models.variables import Variables as Variables
from .network.coverage import Coverage as Coverage
from .network.deployment import (
    Deployment as Deployment,
    Tier as Tier,
    hit_probability as hit_probability,
)
from .network.joint import MOrNone as MOrNone, Table as Table
from .network.laws import (
    D2D as D2D,
    Ginibre as Ginibre,
    Interference as Interference,
    Lattice as Lattice,
    Pmf as Pmf,
    Poisson as Poisson,
    Sinr as Sinr,
    Thomas as Thomas,
    Transmitters as Transmitters,
)
from .network.library import Library as Library
from .network.points import Points as Points, Stations as Stations
from .network.requests import Requests as Requests
from .network.sites import Sites as Sites
from .planning.fit import Fit as Fit, fit as fit
from .planning.latex import latex as latex
from .planning.loa import loa as loa
from .planning.solve import solve as solve
from .proofs.certificate import Certificate as Certificate
from .reading.libraries import read_library as read_library
from .reading.lists import read_lists as read_lists
from .reading.placements import read_placement as read_placement
from .reading.points import read_points as read_points
from .reading.requests import read_requests as read_requests
from .replay.backtest import backtest as backtest
from .replay.caches import ReactiveCache as ReactiveCache
from .replay.result import Backtest as Backtest
from .replay.update import update as update
from .results.records import ReducedSolution as ReducedSolution
from .results.solution import Solution as Solution
from .stations.model import StationModel as StationModel
from .stations.place import Caches as Caches, draw_cache as draw_cache, place as place
from .stations.plan import Plan as Plan
from .stations.planner import plan as plan
from .studies.benchmark import benchmark as benchmark
from .studies.export import export as export
from .studies.formula_grid import check_formula as check_formula
from .studies.report import Benchmark as Benchmark
from .studies.sensitivity import sensitivity as sensitivity
from .studies.sweep import sweep as sweep
from .studies.sweep_file import read_sweep as read_sweep
from .studies.tradeoff import tradeoff as tradeoff
from .studies.tune import Tuning as Tuning, tune as tune

__version__: str
