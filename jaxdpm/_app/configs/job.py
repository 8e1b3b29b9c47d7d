"""Makes a config ready to solve."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxdpm._app.compiling import set_precision
from jaxdpm._app.configs.build import Builder
from jaxdpm._app.configs.schema import Config
from jaxdpm._app.output import say
from jaxdpm._app.progress import solve_with_progress
from jaxdpm._drivers.references import find_reference
from jaxdpm._problem.problem import has_objective

_HISTORY_POINTS = 5000


class Job:
    """Holds a config's problem and the arguments of `solve`, for one seed."""

    def __init__(self, config: Config, path: Path, seed: int, quiet: bool = False) -> None:
        set_precision(config.precision)
        self.builder = Builder(config, path.parent, seed, (lambda _: None) if quiet else say)
        self.problem, channels = self.builder.problem()
        self._settings = settings = config.solve
        x0 = None if settings.x0 is None else self.builder.data(settings.x0, "solve.x0")
        self.options: dict[str, Any] = {
            "x0": x0,
            "tol": settings.tol,
            "max_steps": settings.max_steps,
            "max_rounds": settings.max_rounds,
            "target_error": settings.target_error,
            "channel": channels,
            "key": seed,
        }

    def add_reference(self, quiet: bool = False) -> None:
        """Errors are measured from an accurate solution, if there is one to be had."""
        if not has_objective(self.problem):
            return  # every common point of the sets is as good as any other
        exact, name = find_reference(self.problem, solve_with_progress, x0=self.options["x0"])
        if exact.converged:
            self.options["reference"] = np.asarray(exact.x)
        if not quiet:
            point = ", ".join(f"{value:.6f}" for value in np.asarray(exact.mean)[:12])
            point += ", ..." * (exact.mean.size > 12)
            found = f"objective {float(exact.objective):.6f} at ({point})"
            say(f"Reference, by {name}: {found if exact.converged else 'none found'}")

    def history(self, *needed: str) -> dict[str, Any]:
        default = ["objective", "disagreement"] + ["error"] * ("reference" in self.options)
        every = self._settings.history_every or 1 + self._settings.max_steps // _HISTORY_POINTS
        names = list(dict.fromkeys([*(self._settings.metrics or default), *needed]))
        return {"history": names, "history_every": every}


def jobs_by_seed(config: Config, path: Path) -> list[Job]:
    return [Job(config, path, seed, quiet=i > 0) for i, seed in enumerate(config.each_seed())]
