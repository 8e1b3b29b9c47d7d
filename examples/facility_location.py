"""Six towns site one depot. Each keeps its demand and the region it would accept to itself."""

import cvxpy as cp
import jax
import numpy as np

import jaxdpm as jd

jax.config.update("jax_enable_x64", True)

towns = np.array([[0, 0], [9, 1], [10, 7], [4, 9], [-1, 6], [2, 2]])
demand, reach = np.array([5, 1, 1, 2, 1, 3]), np.array([8, 6.5, 7, 7, 8, 6])

problem = jd.Problem(jd.functions.Distance(towns, demand), jd.sets.Ball(towns, reach))
solution = jd.solve(problem, jd.MultiplierDPM(), tol=1e-7)

site = cp.Variable(2)
distances = cp.hstack([cp.norm(site - town) for town in towns])
cp.Problem(cp.Minimize(demand @ distances), [distances <= reach]).solve(solver="SCS", eps=1e-10)
print(f"depot at {solution.mean}; a central planner chooses {site.value}")
assert solution.status == jd.Status.CONVERGED
assert np.abs(solution.x - site.value).max() < 1e-6
