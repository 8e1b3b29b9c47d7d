import jax
import pytest

from tests.helpers.cards import has_card, on_path
from tests.helpers.guards import optimized


def pytest_terminal_summary(terminalreporter):
    where = jax.devices()[0].device_kind if has_card() else "the emulation, since JAX finds no card"
    terminalreporter.write_line(f"JAX {jax.__version__} ran the GPU's tests on {where}.")


@pytest.fixture(params=["resident", "wide"])
def path(request):
    return request.param


@pytest.fixture
def launches(path):
    """Runs the test on the path. On the resident one it fails unless it launches a kernel."""
    with optimized(has_card()), on_path(path) as launches:
        yield launches
        assert launches is None or launches, "no kernel was launched"
