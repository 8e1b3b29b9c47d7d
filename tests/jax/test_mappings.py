"""A process that compiles many programs stays within Linux's limit on memory mappings."""

import subprocess
import sys

import pytest

# In a process of its own, since it empties JAX's caches. The limit leaves room for one solver.
MANY_SHAPES = """
import sys
from pathlib import Path

import jax
import numpy as np

import jaxdpm as jd
from jaxdpm._jax import executables as mappings


def total(points):
    return jd.solve(jd.Problem(jd.functions.SquaredDistance(points)), jd.PDM()).mean.sum()


before = mappings._count()
total(np.ones((4, 1)))
first = mappings._count()
mappings._LIMIT = Path(sys.argv[1])
mappings._LIMIT.write_text(str(first))
for n in range(2, 8):
    points = np.ones((4, n))
    if n % 2:
        np.testing.assert_allclose(total(points), n, rtol=1e-3)
    else:
        np.testing.assert_allclose(jax.jit(jax.grad(total))(points), 1 / 4, rtol=1e-3)
assert mappings._count() < first + (first - before)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_old_programs_make_room_for_new_ones(tmp_path):
    subprocess.run([sys.executable, "-c", MANY_SHAPES, tmp_path / "limit"], check=True)
