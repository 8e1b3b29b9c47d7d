"""Decentralized convex optimization in JAX, built on Konnov's penalty method."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxdpm import channels, examples, extend, functions, networks, plot, sets
    from jaxdpm._drivers.batch import solve_batch
    from jaxdpm._drivers.ranking import best_settings
    from jaxdpm._drivers.shard import shard
    from jaxdpm._drivers.sweep import sweep
    from jaxdpm._drivers.tune import tune
    from jaxdpm._methods.accelerated import AcceleratedDPM
    from jaxdpm._methods.adaptive.method import AdaptiveDPM
    from jaxdpm._methods.adm import ADM
    from jaxdpm._methods.admm import DecentralizedADMM
    from jaxdpm._methods.dpm import DPM
    from jaxdpm._methods.gpm import GPM
    from jaxdpm._methods.gradient import DGD, Choco, GradientTracking, PushPull
    from jaxdpm._methods.multiplier import MultiplierDPM
    from jaxdpm._methods.nids import NIDS
    from jaxdpm._methods.pdm import PDM
    from jaxdpm._methods.pg_extra import PGExtra
    from jaxdpm._methods.sequential import SequentialProjection
    from jaxdpm._model.kinds import Agent
    from jaxdpm._model.problem import Problem
    from jaxdpm._model.splitting import split_rows
    from jaxdpm._solver.adjoints import Implicit, Unrolled
    from jaxdpm._solver.solution import Solution, Status
    from jaxdpm._solver.solve import solve

__version__ = "0.1.0"

# Names load on first use, so that `jaxdpm --help` does not wait for JAX.
_HOMES = {
    "ADM": "_methods.adm",
    "AcceleratedDPM": "_methods.accelerated",
    "AdaptiveDPM": "_methods.adaptive.method",
    "Agent": "_model.kinds",
    "Choco": "_methods.gradient",
    "DGD": "_methods.gradient",
    "DPM": "_methods.dpm",
    "DecentralizedADMM": "_methods.admm",
    "GPM": "_methods.gpm",
    "GradientTracking": "_methods.gradient",
    "Implicit": "_solver.adjoints",
    "MultiplierDPM": "_methods.multiplier",
    "NIDS": "_methods.nids",
    "PDM": "_methods.pdm",
    "PGExtra": "_methods.pg_extra",
    "Problem": "_model.problem",
    "PushPull": "_methods.gradient",
    "SequentialProjection": "_methods.sequential",
    "Solution": "_solver.solution",
    "Status": "_solver.solution",
    "Unrolled": "_solver.adjoints",
    "best_settings": "_drivers.ranking",
    "shard": "_drivers.shard",
    "solve": "_solver.solve",
    "solve_batch": "_drivers.batch",
    "split_rows": "_model.splitting",
    "sweep": "_drivers.sweep",
    "tune": "_drivers.tune",
}

__all__ = [
    "ADM",
    "DGD",
    "DPM",
    "GPM",
    "NIDS",
    "PDM",
    "AcceleratedDPM",
    "AdaptiveDPM",
    "Agent",
    "Choco",
    "DecentralizedADMM",
    "GradientTracking",
    "Implicit",
    "MultiplierDPM",
    "PGExtra",
    "Problem",
    "PushPull",
    "SequentialProjection",
    "Solution",
    "Status",
    "Unrolled",
    "best_settings",
    "channels",
    "examples",
    "extend",
    "functions",
    "networks",
    "plot",
    "sets",
    "shard",
    "solve",
    "solve_batch",
    "split_rows",
    "sweep",
    "tune",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'jaxdpm' has no attribute {name!r}")
        module = importlib.import_module(f"jaxdpm.{_HOMES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
