"""Eight sensors bound a source's distance, one of them wrongly, and links keep failing.

The discs have no common point, so the sensors agree as far as they can.
"""

import cvxpy as cp
import jax
import numpy as np

import jaxdpm as jd

jax.config.update("jax_enable_x64", True)

angles = 2 * np.pi * np.arange(8) / 8
sensors = 5 * np.stack([np.cos(angles), np.sin(angles)], axis=1)
ranges = np.linalg.norm(sensors - [1.0, 0.5], axis=1) + 0.05
ranges[2] -= 1.5

problem = jd.Problem(constraint=jd.sets.Ball(sensors, ranges))
# Lost links jolt the agents by about alpha times their disagreement, so alpha is small.
lossy = jd.channels.Drop(0.2)
solution = jd.solve(
    problem, jd.GPM(alpha=0.0005), channel=lossy, key=0, tol=0.03, max_steps=200_000
)

x = cp.Variable((8, 2))
gaps = x - x[np.roll(np.arange(8), 1)]
cp.Problem(cp.Minimize(cp.sum_squares(gaps)), [cp.norm(x - sensors, axis=1) <= ranges]).solve()
error = np.linalg.norm(solution.x - x.value, axis=1).max()
print(f"{jd.Status(int(solution.status)).name}; {error:.3f} from the central answer")
print(f"source near {solution.mean}; gaps along the edges {solution.conflict.round(2)}")
assert solution.status == jd.Status.INCONSISTENT
assert error < 0.03
