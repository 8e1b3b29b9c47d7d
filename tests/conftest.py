import os

import jax
from hypothesis import settings

# The suite's time goes to compiling. Tests that start the command, or a worker, still run
# fully optimized code.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
