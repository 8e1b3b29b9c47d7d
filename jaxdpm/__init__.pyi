# The public names, for `__init__.py`, type checkers and the manual.

from ._drivers.batch import solve_batch as solve_batch
from ._drivers.ranking import best_settings as best_settings
from ._drivers.shard import shard as shard
from ._drivers.sweep import sweep as sweep
from ._drivers.tune import tune as tune
from ._methods.accelerated import AcceleratedDPM as AcceleratedDPM
from ._methods.adaptive.method import AdaptiveDPM as AdaptiveDPM
from ._methods.adm import ADM as ADM
from ._methods.admm import DecentralizedADMM as DecentralizedADMM
from ._methods.dpm import DPM as DPM
from ._methods.gpm import GPM as GPM
from ._methods.gradient import DGD as DGD
from ._methods.gradient import Choco as Choco
from ._methods.gradient import GradientTracking as GradientTracking
from ._methods.gradient import PushPull as PushPull
from ._methods.multiplier import MultiplierDPM as MultiplierDPM
from ._methods.nids import NIDS as NIDS
from ._methods.pdm import PDM as PDM
from ._methods.pg_extra import PGExtra as PGExtra
from ._methods.sequential import SequentialProjection as SequentialProjection
from ._model.kinds import Agent as Agent
from ._model.problem import Problem as Problem
from ._model.splitting import split_rows as split_rows
from ._solver.adjoints import Implicit as Implicit
from ._solver.adjoints import Unrolled as Unrolled
from ._solver.solution import Solution as Solution
from ._solver.solve import solve as solve
from ._termination.status import Status as Status

__version__: str
__all__: list[str]
