import os

import jax
import jaxlib
import pytest
from hypothesis import settings

from jaxdpm import _backend
from jaxdpm._jax import executables

# The suite's time goes to compiling. Tests that start the command, or a worker, still run
# fully optimized code.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_enable_x64", True)
if jaxlib.__version__ == "0.10.2" and "XLA_FLAGS" not in os.environ:
    # The older code generator takes half the time. XLA reads its flags once, so those
    # processes do not inherit this. `XLA_FLAGS= make test` keeps the usual generator.
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    jax.numpy.zeros(1).block_until_ready()
    del os.environ["XLA_FLAGS"]
os.environ["MPLBACKEND"] = "Agg"
# Set, even to nothing, this keeps the command out of the user's own cache.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", "")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# To stay within its hour, CI runs one in so many of these tests' slow cases.
THINNED = {
    "test_a_batch_of_gradients_holds_no_stack": 4,
    "test_a_draw_of_the_default_method": 2,
    "test_a_method_sends_what_the_manual_lists": 2,
    "test_a_number_times_a_function": 2,
    "test_a_planted_network_lasso": 2,
    "test_against_xla_at_every_width": 2,
    "test_answers_and_gradients_over_the_zoo": 4,
    "test_any_function_on_the_edges": 2,
    "test_batches_of_gradients_in_float32": 3,
    "test_cells_equal_solve": 2,
    "test_cvxpys_own_cases": 4,
    "test_deeper_stacks_agree_with_closed_forms": 4,
    "test_every_function": 6,
    "test_every_function_and_every_set": 4,
    "test_every_function_over_every_set": 4,
    "test_every_model": 6,
    "test_every_set": 4,
    "test_every_term_in_agents_of_two_sizes": 6,
    "test_hard_draws": 4,
    "test_intersections": 2,
    "test_odd_models": 4,
    "test_solve_and_its_gradient_lower_for_accelerators_in_float32": 2,
    "test_sums": 2,
    "test_the_example_in_a_docstring": 2,
    "test_uneven_sizes_and_ends_give_the_answers_of_xla": 2,
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for name, stride in THINNED.items():
        cases = [x for x in items if x.originalname == name and x.get_closest_marker("slow")]
        for case in set(cases) - set(cases[::stride]):
            case.add_marker(pytest.mark.thorough)


@pytest.fixture(autouse=True)
def _x64():
    """A command that ran in this process may have turned it off."""
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _unwarned():
    """A failure of the back end is warned of once in a process."""
    _backend._failures.clear()


@pytest.fixture(autouse=True)
def _room_for_code():
    """Sooner than the solver would, which might be while a test counts compilations."""
    executables.make_room_for_code(full=0.58)  # leaves one test some 15 solvers


@pytest.fixture
def trust_the_sets(monkeypatch):
    """The search for a point of each set is tested elsewhere, and costs a compilation."""
    monkeypatch.setattr("jaxdpm._problem.problem.may_be_empty", lambda terms: False)
