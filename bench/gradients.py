"""A gradient's memory against the number of steps."""

from functools import partial
from typing import Any

import jax
import numpy as np

import jaxdpm as jd
from bench import measure


def total(anchors: jax.Array, method: Any, **options: Any) -> jax.Array:
    return jd.solve(jd.Problem(jd.functions.Distance(anchors)), method, **options).mean.sum()


def memory() -> None:
    anchors, rows = jd.examples.example3().objective.center, []
    for steps in (1000, 10_000, 100_000):
        rows.append([steps])
        for adjoint in (jd.Implicit(), jd.Unrolled()):
            loss = partial(total, method=jd.DPM(), tol=0, max_steps=steps, adjoint=adjoint)
            compiled = jax.jit(jax.grad(loss)).lower(anchors).compile()
            assert np.isfinite(compiled(anchors)).all()
            rows[-1].append(compiled.memory_analysis().temp_size_in_bytes // 1000)
    measure.print_table(["Steps", "`Implicit`, kB", "`Unrolled`, kB"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(measure.hardware())
    memory()
