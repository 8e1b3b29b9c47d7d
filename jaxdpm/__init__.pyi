# The public names, for `__init__.py`, type checkers and the manual.

from . import channels as channels
from . import coupling as coupling
from . import examples as examples
from . import extend as extend
from . import functions as functions
from . import networks as networks
from . import plot as plot
from . import sets as sets
from ._cvxpy import CvxpyLayer as CvxpyLayer
from ._cvxpy import CvxpySolver as CvxpySolver
from ._cvxpy import from_cvxpy as from_cvxpy
from ._drivers.batch import solve_batch as solve_batch
from ._drivers.sweeps.entries import Entry as Entry
from ._drivers.sweeps.ranking import best_settings as best_settings
from ._drivers.sweeps.settings import Settings as Settings
from ._drivers.sweeps.sweep import sweep as sweep
from ._drivers.tune import tune as tune
from ._methods.adaptive.method import AdaptiveDPM as AdaptiveDPM
from ._methods.baselines.admm import DecentralizedADMM as DecentralizedADMM
from ._methods.baselines.extra import NIDS as NIDS
from ._methods.baselines.extra import PGExtra as PGExtra
from ._methods.baselines.gradient import DGD as DGD
from ._methods.baselines.gradient import Choco as Choco
from ._methods.baselines.gradient import GradientTracking as GradientTracking
from ._methods.baselines.gradient import PushPull as PushPull
from ._methods.baselines.paper import ADM as ADM
from ._methods.baselines.paper import PDM as PDM
from ._methods.baselines.paper import SequentialProjection as SequentialProjection
from ._methods.centralized.method import Centralized as Centralized
from ._methods.penalty.accelerated import AcceleratedDPM as AcceleratedDPM
from ._methods.penalty.dpm import DPM as DPM
from ._methods.penalty.gpm import GPM as GPM
from ._methods.penalty.multiplier import MultiplierDPM as MultiplierDPM
from ._problem.kinds import Agent as Agent
from ._problem.problem import Problem as Problem
from ._problem.shard import shard as shard
from ._problem.splitting import split_rows as split_rows
from ._solver.adjoints import Implicit as Implicit
from ._solver.adjoints import Unrolled as Unrolled
from ._solver.solution import Solution as Solution
from ._solver.solve import solve as solve
from ._termination.status import Status as Status

__version__: str
__all__: list[str]
