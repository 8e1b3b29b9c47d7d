"""Solve plus gradient beside cvxpylayers, and memory against the number of steps."""

from functools import partial
from typing import Any

import jax
import numpy as np

import jaxdpm as jd
from bench import measure, peers


def total(anchors: jax.Array, method: Any, **options: Any) -> jax.Array:
    return jd.solve(jd.Problem(jd.functions.Distance(anchors)), method, **options).mean.sum()


def against_cvxpylayers() -> None:
    try:
        from cvxpylayers.jax import CvxpyLayer
    except ImportError as error:
        print(f"cvxpylayers skipped: {error}")
        return
    anchors = jax.device_put(2.5 * np.random.default_rng(0).normal(size=(256, 20, 10)))
    problem, z, a = peers.median_model(20, 10)
    layer = CvxpyLayer(problem, [a], [z])
    one = jax.grad(partial(total, method=jd.MultiplierDPM(), tol=1e-6))
    runners = {
        "cvxpylayers": jax.grad(lambda x: layer(x, solver_args={"eps": 1e-7})[0].sum()),
        "jaxdpm, jax.vmap": jax.jit(jax.vmap(one)),
        "jaxdpm, jax.lax.map": jax.jit(partial(jax.lax.map, one)),
    }
    theirs, *ours = (run(anchors) for run in runners.values())
    gaps = [0.0] + [float(np.abs(gradient - theirs).max()) for gradient in ours]
    if not max(gaps) <= 1e-3:
        raise SystemExit(f"the gradients differ by {max(gaps)}")
    times = measure.in_turns([partial(run, anchors) for run in runners.values()], budget=10)[:, 1]
    rows = [
        [name, 1e6 * t / len(anchors), times[0] / t, gap]
        for name, t, gap in zip(runners, times, gaps, strict=True)
    ]
    measure.print_table(
        ["By", "µs per instance", "Times faster", "Largest gap in the gradient"], rows
    )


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
    against_cvxpylayers()
    memory()
